"""Private. From buffered Fourier coefficients to a sounding; docs/methods.md has the reasoning."""

__all__: list[str] = []
