"""Smooth 2-D inversion of the TE and TM modes along a profile. SimPEG does the modelling."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.joint import gather, offsets_m
from mtwatch.inversion.models import SiteModel, site_model
from mtwatch.kernels.inversion.culling import Data, Fit, invert_robustly
from mtwatch.kernels.inversion.layered import (
    MU0,
    Layers,
    investigation_depth_m,
    skin_depths_m,
    typical_resistivity,
)
from mtwatch.kernels.inversion.smooth import invert_smooth, roughness
from mtwatch.model.arrays import Bools, Complexes, Floats
from mtwatch.model.errors import InputError, MtwatchError

LEAST_SITES = 3
MOST_DATA, MOST_PERIODS, MOST_CELLS = 6000, 100, 12_000  # the Jacobian is dense
AIR_S_PER_M = 1e-8
_CELLS_BETWEEN_SITES = 3
_GROWTH_DOWN, _GROWTH_OUT = 1.25, 2.0


@dataclass(frozen=True)
class Section:
    edge_m: Floats  # (columns + 1,) along the profile
    depth_m: Floats  # (layers + 1,)
    resistivity_ohm_m: Floats  # (layers, columns)


@dataclass(frozen=True)
class Profile:
    strike_deg: float  # distance along the profile grows 90 degrees clockwise of it
    distance_m: dict[str, float]
    section: Section
    models: list[SiteModel]
    fit: Fit
    refused: dict[str, str]

    def document(self) -> dict[str, object]:
        return {
            "strike": self.strike_deg,
            "distance": self.distance_m,
            "edges": self.section.edge_m.tolist(),
            "depth": self.section.depth_m[:-1].tolist(),
            "resistivity": self.section.resistivity_ohm_m.tolist(),
            "rms": self.fit.rms,
        }


def invert_profile(
    impedances: Sequence[Impedance], strike_deg: float | None, error_floor: float, cull: bool = True
) -> Profile:
    """Without a strike, the profile is taken to cross it at right angles."""
    offsets = offsets_m(impedances)
    if strike_deg is None:
        north, east = np.linalg.svd(offsets)[2][0]
        strike_deg = float(np.degrees(np.arctan2(east, north)) % 180 - 90)
    along = offsets @ [-np.sin(np.radians(strike_deg)), np.cos(np.radians(strike_deg))]
    survey = gather(impedances, ("te", "tm"), error_floor, strike_deg)
    places = zip(impedances, (along - along.min()).tolist(), strict=True)
    distance_m = {each.site: at for each, at in places if each.site not in survey.refused}
    backend = ProfileBackend(survey.data, distance_m)
    outcome = invert_robustly(backend, survey.data, cull)
    columns = backend.columns(outcome.fit)
    models = [site_model(each, columns[each.site], outcome.fit, 2) for each in survey.sites]
    return Profile(strike_deg, distance_m, outcome.model, models, outcome.fit, survey.refused)


class ProfileBackend:
    """Each pass starts from the model of the one before."""

    def __init__(self, data: Data, distance_m: Mapping[str, float]) -> None:
        self._distance_m = distance_m
        self._edge_m, self._depth_m = _grid(data, np.array(list(distance_m.values())))
        self._shape = (len(self._depth_m) - 1, len(self._edge_m) - 1)
        self._model = np.full(np.prod(self._shape), np.median(typical_resistivity(data)[1]))
        sizes = (len(data), len(np.unique(data.period_s)), len(self._model))
        if np.any(np.array(sizes) > (MOST_DATA, MOST_PERIODS, MOST_CELLS)):
            raise InputError(
                f"the profile has {sizes[0]} data, {sizes[1]} different periods and {sizes[2]} "
                f"cells, and the limits are {MOST_DATA}, {MOST_PERIODS} and {MOST_CELLS}; "
                "use fewer sites or periods, or an outside program"
            )
        self._forward = Simulation(self._edge_m, self._depth_m, data, distance_m)

    def __call__(self, data: Data, used: Bools) -> tuple[Section, Floats]:
        penalty = roughness(*self._shape)
        self._model, predicted = invert_smooth(
            self._forward, data, used, penalty, self._model, tolerance=0.02
        )
        resistivity_ohm_m = 10 ** self._model.reshape(self._shape)
        return Section(self._edge_m, self._depth_m, resistivity_ohm_m), predicted

    def columns(self, fit: Fit) -> dict[str, Layers]:
        """The last model beneath each site, and how deep that site's own data see."""
        slope = self._forward(self._model)[1]() / fit.data.error[:, None]
        by_layer = slope.reshape(-1, *self._shape).sum(axis=2)
        resistivity_ohm_m, tops_m = 10 ** self._model.reshape(self._shape), self._depth_m[:-1]
        return {
            site: Layers(
                tops_m,
                resistivity_ohm_m[:, np.searchsorted(self._edge_m, at) - 1],
                investigation_depth_m(tops_m, by_layer[(fit.data.site == site) & ~fit.culled]),
            )
            for site, at in self._distance_m.items()
        }


def _growing(first: float, growth: float, reach: float) -> Floats:
    """Widths that grow from `first` until they add up to `reach`."""
    count = np.ceil(np.log1p(reach * (growth - 1) / first) / np.log(growth))
    return np.asarray(first * growth ** np.arange(max(count, 3)))


def _grid(data: Data, distance_m: Floats) -> tuple[Floats, Floats]:
    places = np.unique(distance_m.round())
    if len(places) < LEAST_SITES:
        raise InputError(
            f"a profile needs usable sites at {LEAST_SITES} or more places across the strike, "
            f"and there are {len(places)}"
        )
    skin_m = np.concatenate([skin_depths_m(data[data.site == s]) for s in np.unique(data.site)])
    width = float(np.median(np.diff(places))) / _CELLS_BETWEEN_SITES
    centres = [places[:1] - width]
    for left, right in zip(places, [*places[1:], places[-1] + 2 * width], strict=True):
        count = int(np.clip(round((right - left) / width), 2, 4 * _CELLS_BETWEEN_SITES))
        centres.append(np.linspace(left, right, count, endpoint=False))
    middle = np.concatenate(centres)
    core = (middle[1:] + middle[:-1]) / 2
    padding = np.cumsum(_growing(width, _GROWTH_OUT, 3 * skin_m.max()))
    edge_m = np.concatenate([core[0] - padding[::-1], core, core[-1] + padding])
    thickness = _growing(min(skin_m.min() / 40, width), _GROWTH_DOWN, 3 * skin_m.max())
    return edge_m, np.append(0, np.cumsum(thickness))


class Simulation:
    """From log10 resistivity of the cells, layer by layer from the top, to `data`."""

    def __init__(
        self, edge_m: Floats, depth_m: Floats, data: Data, distance_m: Mapping[str, float]
    ) -> None:
        try:
            from discretize import TensorMesh
            from simpeg import maps
            from simpeg.electromagnetics import natural_source
            from simpeg.utils.solver_utils import SolverLU
        except ImportError:
            raise MtwatchError(
                "a 2-D inversion needs SimPEG; install mtwatch's simpeg extra "
                "(pip install '.[simpeg]' in its folder)"
            ) from None

        air = _growing(depth_m[1], 2.5, float(max(depth_m[-1], np.ptp(edge_m) / 2)))
        heights = np.append(np.diff(depth_m)[::-1], air)
        mesh = TensorMesh([np.diff(edge_m), heights], origin=[edge_m[0], -depth_m[-1]])
        earth = mesh.cell_centers[:, 1] < 0
        conductivity = maps.ExpMap(mesh) * maps.InjectActiveCells(mesh, earth, np.log(AIR_S_PER_M))
        # SimPEG counts layers from the bottom.
        self._flip = np.arange(earth.sum()).reshape(len(depth_m) - 1, -1)[::-1].ravel()

        period_s, period = np.unique(data.period_s, return_inverse=True)
        sites, site = np.unique(data.site, return_inverse=True)
        places = np.array([(distance_m[name], 0.0) for name in sites])
        self._data = data
        shape = (2, len(period_s), len(sites))
        self._rows = np.ravel_multi_index(
            (np.char.endswith(data.element, "tm"), period, site), shape
        )
        # SimPEG's x runs along the profile, so its yx is the TE mode.
        self._modes: list[Any] = []
        for orientation, kind in (
            ("yx", natural_source.Simulation2DMagneticField),
            ("xy", natural_source.Simulation2DElectricField),
        ):
            parts = [
                natural_source.receivers.Impedance(places, None, orientation, part)
                for part in ("real", "imag")
            ]
            sources = [natural_source.sources.Planewave(parts, 1 / each_s) for each_s in period_s]
            survey = natural_source.Survey(sources)
            with warnings.catch_warnings(action="ignore"):  # advice to install other solvers
                self._modes.append(
                    kind(mesh, survey=survey, sigmaMap=conductivity, solver=SolverLU)
                )

    def __call__(self, model: Floats) -> tuple[Floats, Callable[[], Floats]]:
        """The Jacobian can be had until the next call."""
        with warnings.catch_warnings(action="ignore"):
            solved = [(mode, mode.fields(-np.log(10) * model[self._flip])) for mode in self._modes]
        cases = [(mode, f, source) for mode, f in solved for source in mode.survey.source_list]
        z = np.concatenate([_impedance(*case) for case in cases])[self._rows]
        is_phase = self._data.is_phase

        def jacobian() -> Floats:
            slope = np.vstack([_impedance_slope(*case) for case in cases])
            slope = -slope[np.ix_(self._rows, self._flip)] / z[:, None]  # d ln Z / d ln resistivity
            of_phase = np.degrees(slope.imag) * np.log(10)
            return np.asarray(np.where(is_phase[:, None], of_phase, 2 * slope.real))

        log_rho = np.log10(np.abs(z) ** 2 * self._data.period_s / (2 * np.pi * MU0))
        phase_deg = (np.degrees(np.angle(z)) + 45) % 180 - 45  # the modes have opposite signs
        return np.where(is_phase, phase_deg, log_rho), jacobian


def _impedance(mode: Any, fields: Any, source: Any) -> Complexes:
    real, imaginary = (part.eval(source, mode.mesh, fields) for part in source.receiver_list)
    return np.ravel(real + 1j * imaginary)


def _impedance_slope(mode: Any, fields: Any, source: Any) -> Complexes:
    """(sites, cells) by the adjoint method, since SimPEG's own getJ fails in 2-D.

    The side boundaries are held fixed, which is right for all but the outermost cells.
    """
    receiver, frequency = source.receiver_list[0], source.frequency
    by_field, direct = receiver.evalDeriv(
        source, mode.mesh, fields, v=np.eye(receiver.nD), adjoint=True
    )
    adjoint = mode.Ainv[mode.survey.frequencies.index(frequency)] * by_field
    solution = fields[source, next(iter(fields.knownFields))]
    return np.asarray(direct - mode.getADeriv(frequency, solution, adjoint, adjoint=True)).T
