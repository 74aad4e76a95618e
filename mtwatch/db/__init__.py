"""Private. The schema, the archive, stored results and exports."""

__all__: list[str] = []
