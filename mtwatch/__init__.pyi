from mtwatch.api.methods import (
    despike,
    invert,
    modes,
    process,
    select_by_distance,
    select_by_polarisation,
    separate,
)
from mtwatch.api.soundings import plot, to_tf, write
from mtwatch.api.survey import Survey, open
from mtwatch.model.errors import MtwatchError

__version__: str
__all__ = [
    "MtwatchError",
    "Survey",
    "__version__",
    "despike",
    "invert",
    "modes",
    "open",
    "plot",
    "process",
    "select_by_distance",
    "select_by_polarisation",
    "separate",
    "to_tf",
    "write",
]
