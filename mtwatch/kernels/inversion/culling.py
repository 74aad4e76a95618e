"""The loop of inversion, culling and re-inversion, round any back end (Matsuno and others 2014)."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from mtwatch.model.arrays import Bools, Floats

MOST_PASSES = 15

Model = TypeVar("Model")


@dataclass(frozen=True)
class Data:
    """Apparent resistivities as log10 of ohm m, and phases in degrees (45 over a half-space)."""

    site: NDArray[np.str_]
    period_s: Floats
    element: NDArray[np.str_]  # rho_ or phase_, then the response: det, xy, yx, te or tm
    value: Floats
    error: Floats

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: Bools) -> "Data":
        return Data(*(getattr(self, part.name)[which] for part in fields(self)))

    @staticmethod
    def join(parts: list["Data"]) -> "Data":
        return Data(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Data)))

    @property
    def is_phase(self) -> Bools:
        return np.char.startswith(self.element, "phase")

    @property
    def elements(self) -> list[str]:
        return list(dict.fromkeys(self.element.tolist()))

    def residual(self, predicted: Floats) -> Floats:
        """In errors; phases differ the short way round."""
        apart = self.value - predicted
        return np.where(self.is_phase, (apart + 180) % 360 - 180, apart) / self.error


@dataclass(frozen=True)
class Fit:
    data: Data
    predicted: Floats  # by the last model, for the culled data too
    culled: Bools
    first_predicted: Floats  # by the model of all the data
    passes: int

    def __getitem__(self, which: Bools) -> "Fit":
        parts = (self.predicted[which], self.culled[which], self.first_predicted[which])
        return Fit(self.data[which], *parts, self.passes)

    @property
    def rms(self) -> float:
        """Of the data that are kept; NaN if there are none."""
        return _rms(self.data.residual(self.predicted)[~self.culled])

    @property
    def first_rms(self) -> float:
        return _rms(self.data.residual(self.first_predicted))


# All that the loop asks of an inversion: given the data and which of them to use, return a model
# and its prediction of every datum, used or not.
Backend: TypeAlias = Callable[[Data, Bools], tuple[Model, Floats]]


@dataclass(frozen=True)
class Outcome(Generic[Model]):
    model: Model
    first_model: Model
    fit: Fit


def invert_robustly(backend: Backend[Model], data: Data, cull: bool = True) -> Outcome[Model]:
    """Every pass judges all the data, each element by itself, so a culled point can return.

    The loop ends when it comes to a set of outliers that it has tried already.
    """
    from mtwatch.kernels.inversion.outliers import find_outliers  # SciPy is slow to load

    culled = np.zeros(len(data), bool)
    model, predicted = first_model, first_predicted = backend(data, ~culled)
    tried = {culled.tobytes()}
    while cull and len(tried) < MOST_PASSES:
        residual, found = data.residual(predicted), np.zeros(len(data), bool)
        for element in data.elements:
            members = data.element == element
            found[members] = find_outliers(residual[members])
        if found.tobytes() in tried:
            break
        culled = found
        tried.add(culled.tobytes())
        model, predicted = backend(data, ~culled)
    return Outcome(model, first_model, Fit(data, predicted, culled, first_predicted, len(tried)))


def _rms(residual: Floats) -> float:
    return float(np.sqrt(np.mean(residual**2))) if len(residual) else np.nan
