"""Private. Array modes from buffered windows."""

__all__: list[str] = []
