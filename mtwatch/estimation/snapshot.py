"""A site's buffers and its remotes' at one moment, from which any thread can make an estimate."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from mtwatch.config import Despike, Estimate, Method
from mtwatch.estimation.estimator import History, fit_rows, responses
from mtwatch.estimation.events import Recording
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

    @property
    def rate_hz(self) -> Fraction:
        """That of level 0 of the recordings."""
        return self.raw_local.rate_hz

    @cached_property
    def local(self) -> Recording:
        return calibrate(self.raw_local, self.raw_local)

    @cached_property
    def remotes(self) -> tuple[Recording, ...]:
        return tuple(calibrate(remote, self.raw_local) for remote in self.raw_remotes)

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
        )
