"""Private. Array modes, and the transfer functions within them, from buffered windows."""

__all__: list[str] = []
