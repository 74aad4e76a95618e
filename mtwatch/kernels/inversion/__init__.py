"""Private. Robust inversion (Matsuno and others 2014), and a smooth inversion for it to wrap."""

__all__: list[str] = []
