"""Private. The web page and its API."""

__all__: list[str] = []
