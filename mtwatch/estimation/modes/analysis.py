"""The modes of an array at every period, from its sites' recordings."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from mtwatch.config import Estimate
from mtwatch.estimation.events import Recording
from mtwatch.estimation.modes.band import ArrayBand
from mtwatch.estimation.modes.results import LEAST_JUDGED_WINDOWS, ArrayModes, BandModes
from mtwatch.kernels.modes.solve import Solution, solve_modes
from mtwatch.kernels.modes.spectrum import extra_mode, scaled_covariance
from mtwatch.kernels.spectra import BANDS
from mtwatch.model.arrays import Complexes, Floats, Ints
from mtwatch.model.samples import CHANNELS, HX, HY
from mtwatch.model.timebase import to_datetime
from mtwatch.streams.cascade import window_span

LEAST_WINDOWS = 16


def _bands(
    recordings: Sequence[Recording], rate_hz: Fraction, settings: Estimate
) -> Iterator[ArrayBand]:
    for level in sorted({level for recording in recordings for level in recording.levels}):
        for band in BANDS:
            period_s = band.period_s(level, rate_hz)
            if (settings.shortest_period_s or 0) <= period_s <= settings.longest_period_s:
                yield ArrayBand(recordings, level, band)


def array_modes(
    recordings: Sequence[Recording],
    rate_hz: Fraction,
    settings: Estimate,
    count: int,
    before_band: Callable[[], object] = lambda: None,
) -> ArrayModes | None:
    """Of sites at one rate, with at most `count` modes. None if no two share a field."""
    bands, edges = [], []
    for data in _bands(recordings, rate_hz, settings):
        before_band()
        if found := _band_modes(data, data.band.period_s(data.level, rate_hz), count):
            bands.append(found)
            edges += [window_span(data.level, int(data.index[n]))[n] for n in (0, -1)]
    if not bands:
        return None
    start, end = (to_datetime(edge / rate_hz) for edge in (min(edges), max(edges)))
    return ArrayModes(tuple(recording.site for recording in recordings), start, end, tuple(bands))


def _band_modes(data: ArrayBand, period_s: float, count: int) -> BandModes | None:
    if len(data.fitted) < LEAST_WINDOWS or data.plane_waves is None:
        return None
    values = data.levelled(data.plane_waves)
    solution = solve_modes(values, data.site, count, data.plane_waves)
    if solution is None:
        return None
    rows = np.flatnonzero(solution.linked)
    matrix, floor = scaled_covariance(values, data.site, solution)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    judged = len(data.fitted) >= LEAST_JUDGED_WINDOWS
    extra = extra_mode(matrix, data.site[rows]) if judged else None
    sites = [recording.site for recording in data.recordings]
    names = [f"{site}.{channel}" for site in sites for channel in CHANNELS]
    return BandModes(
        period_s=period_s,
        windows=len(data.fitted),
        channels=tuple(names[row] for row in rows),
        eigenvalues=np.maximum(eigenvalues[::-1], 0),
        noise=np.sqrt(np.minimum(solution.noise[rows] / (floor * matrix.diagonal().real), 1)),
        maps=_maps(vectors[:, ::-1][:, :count], floor, rows % len(CHANNELS)),
        set_aside={names[row]: why for row, why in _set_aside(values, solution)},
        kind=extra.kind if extra else None,
        carriers=tuple(sites[n] for n in extra.sites) if extra else (),
    )


def _set_aside(values: Complexes, solution: Solution) -> Iterator[tuple[int, str]]:
    for row in np.flatnonzero(~solution.coherent):
        if solution.linked[row]:
            yield int(row), "incoherent with the other sites"
        elif np.isfinite(values[row]).any():
            yield int(row), "too little overlap with the other sites"
        else:
            yield int(row), "absent or flat"


def _maps(vectors: Complexes, floor: Floats, channel: Ints) -> Complexes:
    """(modes, channels) in physical units.

    The first two are mixed so that the array's mean magnetic field is 1 nT north, then east. The
    others have a largest magnetic component of 1 nT.
    """
    maps = (vectors * np.sqrt(floor)[:, None]).T.copy()
    if HX in channel and HY in channel:
        mean = np.stack([maps[:2, channel == axis].mean(axis=1) for axis in (HX, HY)], axis=1)
        maps[:2] = np.linalg.pinv(mean) @ maps[:2]
    magnetic = np.char.startswith(np.array(CHANNELS)[channel], "h")
    for mode in maps[2:]:
        part = mode[magnetic] if magnetic.any() else mode
        mode /= part[np.argmax(np.abs(part))] or 1
    return np.asarray(maps)
