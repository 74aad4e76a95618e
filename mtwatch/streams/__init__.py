"""Private. Samples in; flags, events and estimates out. No sockets, clock or database."""

__all__: list[str] = []
