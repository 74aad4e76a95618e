"""Private. Streaming despiking after Kappler (2012); docs/methods.md gives the reasoning."""

__all__: list[str] = []
