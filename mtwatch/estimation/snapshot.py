"""A site's buffers and its remotes' at one moment, from which any thread can make an estimate."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mtwatch.config import Despike, Estimate, Method
from mtwatch.config.remotes import is_close_by
from mtwatch.estimation.estimator import History, fit_rows, responses
from mtwatch.estimation.events import Recording
from mtwatch.estimation.exclusions import Exclusion, excluded
from mtwatch.estimation.missing_reasons import with_obstacles
from mtwatch.estimation.recordings import RawRecording, calibrate
from mtwatch.model.sounding import Sounding
from mtwatch.model.timebase import to_datetime


@dataclass(frozen=True)
class Snapshot:
    """Taking one copies nothing; the thread that first asks for a recording calibrates it."""

    method: Method
    settings: Estimate
    despike: Despike
    raw_local: RawRecording
    raw_remotes: tuple[RawRecording, ...]
    history: History
    start_s: Fraction
    end_s: Fraction
    interval_s: int | None
    corrections: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    @property
    def rate_hz(self) -> Fraction:
        """That of level 0 of the recordings."""
        return self.raw_local.rate_hz

    @cached_property
    def local(self) -> Recording:
        return calibrate(self.raw_local, self.raw_local, self.raw_remotes)

    @cached_property
    def remotes(self) -> tuple[Recording, ...]:
        site = self.raw_local.site
        return tuple(
            replace(
                calibrate(raw, self.raw_local),
                close_by=not site.remotes and is_close_by(site, raw.site),
            )
            for raw in self.raw_remotes
        )

    def excluding(self, exclusions: Iterable[Exclusion]) -> "Snapshot":
        """Each may be of the site or of a remote."""
        recordings = [self.raw_local, *self.raw_remotes]
        for exclusion in exclusions:
            recordings = [excluded(raw, exclusion) for raw in recordings]
        return replace(self, raw_local=recordings[0], raw_remotes=tuple(recordings[1:]))

    def between(self, since_s: Fraction | None, until_s: Fraction | None) -> "Snapshot":
        """Of the windows and spectral blocks that lie wholly in this span."""
        before = [] if since_s is None else [(-np.inf, float(since_s))]
        after = [] if until_s is None else [(float(until_s), np.inf)]
        start_s = self.start_s if since_s is None else max(self.start_s, since_s)
        end_s = self.end_s if until_s is None else min(self.end_s, until_s)
        inside = self.excluding([Exclusion(self.raw_local.name, np.array(before + after))])
        return replace(inside, start_s=start_s, end_s=max(start_s, end_s))

    def estimate(self) -> Sounding:
        name, site, method = self.raw_local.name, self.raw_local.site, self.method
        fitted = fit_rows(self.local, self.remotes, self.rate_hz, method, self.settings)
        found = responses(fitted, self.rate_hz, method, self.history)
        settings = {
            "despike": self.despike.model_dump(mode="json"),
            "estimate": self.settings.model_dump(mode="json") | {"method": method},
            "site": site.summary,
        }
        last_s = self.end_s - 1 / self.rate_hz
        return Sounding(
            name,
            to_datetime(self.start_s),
            to_datetime(self.end_s),
            with_obstacles(found, self.raw_local, last_s, self.settings),
            self.interval_s,
            settings,
            site.latitude,
            site.longitude,
            site.elevation_m,
            corrections=self.corrections,
        )
