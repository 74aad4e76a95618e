"""Private. Arrays in, arrays out; no state and no I/O."""

__all__: list[str] = []
