"""Private. Alerts that run on data time, inside the engine."""

__all__: list[str] = []
