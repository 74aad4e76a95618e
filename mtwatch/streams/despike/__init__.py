"""Private. Streaming despiking after Kappler (2012); docs/despiking.md gives the reasoning."""

__all__: list[str] = []
