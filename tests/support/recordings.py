"""Simulated surveys taken straight to the estimator, with no despiker in between."""

from fractions import Fraction

import numpy as np

from mtwatch.config import Estimate
from mtwatch.estimation.block_calibration import band_blocks
from mtwatch.estimation.estimator import fit_rows, responses
from mtwatch.estimation.events import Recording
from mtwatch.estimation.spectral_blocks import BLOCK_WINDOWS, BlockSeries, make_blocks
from mtwatch.model.samples import Stream
from mtwatch.model.sounding import Sounding
from mtwatch.model.timebase import to_datetime
from mtwatch.streams.buffer import Windows
from mtwatch.streams.cascade import Cascade, windows_within
from mtwatch.streams.despike.despiker import Cleaned

RADIUS_95 = np.sqrt(-np.log(0.05))  # of a circular complex Gaussian, in standard errors


def record(survey, levels=6):
    """The recordings of all sites, in the survey's order."""
    recordings = []
    for site, values in survey.values.items():
        differences = np.diff(values, prepend=np.nan)
        missing = np.isnan(differences)
        cleaned = Cleaned(survey.first, np.nan_to_num(differences), missing & False, missing)
        found = Cascade(survey.first, levels).push(cleaned)
        windows = {k: Windows.join([w for level, w in found if level == k]) for k in range(levels)}
        recordings.append(Recording(site, windows))
    return recordings


def cut(survey, recordings, first, stop):
    """The windows within these samples of the survey."""
    span = survey.first + first, survey.first + stop
    return [
        Recording(
            each.site,
            {k: w.between(*windows_within(k, *span)) for k, w in each.levels.items()},
        )
        for each in recordings
    ]


def bounded(recordings, capacity):
    """With buffers of so many windows, and the site's earlier time in spectral blocks."""
    local, *remotes = recordings
    sources = [Stream(each.site, Fraction(1)) for each in recordings]
    levels, blocks, unit = dict(local.levels), {}, np.eye(5)[..., None] * np.ones(7, complex)
    for level, windows in local.levels.items():
        if len(windows) <= capacity:
            continue
        series = BlockSeries()
        for first in np.unique(windows.index // BLOCK_WINDOWS) * BLOCK_WINDOWS:
            parts = [
                each.levels[level].between(first, first + BLOCK_WINDOWS) for each in recordings
            ]
            series = series.extended(make_blocks(sources, [0.0] * len(sources), parts), capacity)
        if held := series.before(int(windows.index[-capacity])):
            levels[level] = windows[windows.index > max(block.last for block in held)]
            with_setups = [(block, (0,) * len(sources)) for block in held]
            found = band_blocks(with_setups, [site for site, _ in sources], lambda *_: unit)
            blocks |= {(level, band): each for band, each in found.items()}
    newest = [{k: w[-capacity:] for k, w in each.levels.items()} for each in remotes]
    return [
        Recording(local.site, levels, blocks),
        *map(Recording, (r.site for r in remotes), newest),
    ]


def estimate(survey, recordings=None, method="auto", history=None, **settings):
    """The sounding of the first site, with the others as its remotes."""
    local, *remotes = recordings or record(survey)
    rate_hz = survey.rate_hz
    fitted = fit_rows(local, remotes, rate_hz, method, Estimate(**settings))
    span = (to_datetime((survey.first + n) / rate_hz) for n in (0, survey.samples))
    return Sounding(local.site, *span, responses(fitted, rate_hz, method, history or {}))


def misfit(survey, sounding):
    """RMS over periods of Z's relative error; one that is missing or further off counts as 1."""
    truth = survey.earths[sounding.site].impedance(sounding.period_s)
    error = np.linalg.norm(sounding.z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return float(np.sqrt(np.mean(np.fmin(error, 1) ** 2)))


def scores(survey, sounding):
    """(periods, 3, 2) true errors over stated ones, of the two rows of Z and the tipper."""
    earth, period_s = survey.earths[sounding.site], sounding.period_s
    truth = np.concatenate([earth.impedance(period_s), earth.tipper(period_s)[:, None]], axis=1)
    return np.abs(sounding.values("ex", "ey", "hz") - truth) / sounding.errors("ex", "ey", "hz")


def coverage(found_scores):
    flat = np.ravel(found_scores)
    return float(np.mean(flat[~np.isnan(flat)] < RADIUS_95))
