"""Private. Figures saved as files; they need no display."""

__all__: list[str] = []
