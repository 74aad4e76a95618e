"""Private. From alerts to notices, and on to those who must know."""

__all__: list[str] = []
