"""A real-time magnetotelluric monitor.

The names in `__all__` are its Python interface, which docs/python.md describes. Every module of
this package is private and may change in any release.
"""

from importlib import import_module

__version__ = "0.1.0"

# Type checkers and editors read the same names from __init__.pyi.
_HOMES = {
    "MtwatchError": "model.errors",
    **dict.fromkeys(("Survey", "open"), "api.survey"),
    **dict.fromkeys(("plot", "to_tf", "write"), "api.soundings"),
    **dict.fromkeys(("process", "despike", "separate", "modes", "invert"), "api.methods"),
    **dict.fromkeys(("select_by_distance", "select_by_polarisation"), "api.methods"),
}
__all__ = sorted(["__version__", *_HOMES])


def __getattr__(name: str) -> object:
    """Each name is imported when it is first used, so that `import mtwatch` is quick."""
    if name not in _HOMES:
        raise AttributeError(f"module 'mtwatch' has no attribute {name!r}")
    return getattr(import_module(f"mtwatch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
