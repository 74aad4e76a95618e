"""Simulated surveys taken through the despiker, and scored against what was implanted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtwatch.config import Despike
from mtwatch.model.samples import CHANNELS
from mtwatch.simulator import Survey, simulate
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY, Cleaned, Despiker

HORIZONTAL = ("hx", "hy", "ex", "ey")


def survey_of(sites, blocks=160, **options):
    """Its samples count from 0, so that places in the survey are those of the flags."""
    return simulate(sites, blocks * BLOCK, first=0, **options)


def levels_of(survey, site):
    """The site's rows, then its remotes', then enough silence to push every sample through."""
    rows = np.vstack([survey.values[site], *(v for s, v in survey.values.items() if s != site)])
    return np.pad(rows, ((0, 0), (0, DELAY + BLOCK)), constant_values=np.nan)


def despike(survey, site="A", **settings):
    remotes = [name for name in survey.values if name != site]
    stretches, flags = Despiker(0, remotes, Despike(**settings)).process(levels_of(survey, site))
    whole, span = Cleaned.join(stretches), slice(DELAY, DELAY + survey.samples)
    cleaned = Cleaned(
        0, whole.differences[:, span], whole.replaced[:, span], whole.missing[:, span]
    )
    return Outcome(survey, site, cleaned, flags)


def transform(survey, site, change):
    """Put another instrument at the site: `change` maps (5, n) levels to what it records."""
    survey.values[site], survey.clean[site] = (
        change(levels[site]) for levels in (survey.values, survey.clean)
    )


def coil(levels):
    """Induction coils record the change of the magnetic field."""
    return np.vstack([np.diff(levels[:3], prepend=levels[:3, :1]), levels[3:]])


def coarse(levels, count=2):
    """A digitiser whose `count` is so many times the usual change between samples."""
    return np.round(levels / (count * 1.5 * np.median(np.abs(np.diff(levels)), axis=1)[:, None]))


def add_hum(survey, site, size, cycles_a_sample=50 / 1024, harmonics=(1, 3, 5, 7), seed=0):
    """Mains that wanders by 0.02 %, `size` times the natural field's differences."""
    rng, place = np.random.default_rng(seed), np.arange(survey.samples)
    phase = 2 * np.pi * cycles_a_sample * np.cumsum(1 + 2e-4 * np.sin(place / 9000))
    waves = (np.sin(k * phase + rng.uniform(0, 7, (5, 1))) / k**2 for k in harmonics)
    hum = sum(waves) / (2 * np.pi * cycles_a_sample)
    hum *= size * np.diff(survey.clean[site]).std(axis=1, keepdims=True)
    transform(survey, site, lambda levels: levels + hum)
    return hum


@dataclass
class Outcome:
    survey: Survey
    site: str
    cleaned: Cleaned
    flags: list

    @cached_property
    def implanted(self):
        return [x for x in self.survey.implanted if x.site == self.site and x.kind != "gap"]

    @cached_property
    def raised(self):
        return [flag for flag in self.flags if flag.kind != "gap"]

    @cached_property
    def missed(self):
        return _untouched(self.implanted, self.raised)

    @cached_property
    def false(self):
        return _untouched(self.raised, self.implanted)

    def error(self, lag=1, hum=0.0, first=0):
        """RMS error of the cleaned level's change over `lag` samples, as a share of the true one.

        It is that of the worst channel, from sample `first` on.
        """
        truth = self.survey.clean[self.site]
        wrong = np.cumsum(self.cleaned.differences - np.diff(truth, prepend=truth[:, :1]), axis=1)
        sizes = [
            np.std(x[:, first + lag :] - x[:, first:-lag], axis=1) for x in (wrong, truth - hum)
        ]
        return float(np.nanmax(sizes[0] / sizes[1]))


def _untouched(these, those):
    last = max((x.stop for x in [*these, *those]), default=0)
    covered = {channel: np.zeros(last, bool) for channel in CHANNELS}
    for x in those:
        covered[x.channel][max(x.first, 0) : x.stop] = True
    return [x for x in these if not covered[x.channel][max(x.first, 0) : x.stop].any()]
