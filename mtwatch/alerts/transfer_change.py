"""Alerts on a site's interval estimates: a third mode, and a change of the earth."""

import math
import zlib
from collections.abc import Iterable
from fractions import Fraction
from typing import TypedDict

import numpy as np

from mtwatch.alerts.baseline import INTERSITE, Track
from mtwatch.alerts.change_causes import describe_change, describe_intersite, is_rewired
from mtwatch.alerts.interval_fits import Span
from mtwatch.alerts.other_rates import judge_by_other_rates
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation, Transition
from mtwatch.alerts.third_mode import ThirdModeWatch
from mtwatch.config import Config
from mtwatch.estimation.snapshot import Snapshot
from mtwatch.kernels.modes.spectrum import STRONG_SHARE
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import INTERSITE_OUTPUTS, Sounding
from mtwatch.streams.state import State, nest, part

CHANGE: Key = ("transfer_change", "")
POLARITY: Key = ("polarity", "other rates")


class SmallestChange(TypedDict):
    """In the apparent resistivity of both rows at all periods, that would surely raise an alert."""

    percent: float
    within_s: float


class ChangeWatch:
    """Short intervals tell soon, and long ones reach long periods.

    A long one is passed over if a shorter has already told what happened in its time.
    """

    def __init__(self, config: Config, site: str) -> None:
        self._config, self._site, self.pin = config, site, config.alerts.baselines.get(site)
        self.alerts = SiteAlerts(
            config.alerts, site, "estimates", min(config.estimate.intervals_s or [0])
        )
        self._third_mode = ThirdModeWatch(config, site, self.alerts)
        self._tracks: dict[int, Track] = {}  # by length of interval
        self._inspected_to_s: dict[int, float] = {}
        self._troubled_to_s: dict[int, float] = {}

    def see(self, sounding: Sounding, snapshot: Snapshot) -> list[Transition]:
        start_s, end_s = sounding.start.timestamp(), sounding.end.timestamp()
        length_s = round(end_s - start_s)
        if length_s not in self._tracks or not self._still_fits(length_s, sounding):
            self._tracks[length_s] = Track(sounding.period_s, length_s)
        track = self._tracks[length_s]
        past, is_miswired, is_not_plane = track.compare(sounding), False, False
        if not _told(self._inspected_to_s, start_s, length_s):
            self._inspect(sounding, length_s)
        if not (self._is_routine(sounding) and track.is_as_usual(past)):
            span, is_miswired = Span(snapshot.local, snapshot.remotes), is_rewired(past)
            is_not_plane = self._third_mode.see(span, snapshot.rate_hz, start_s, length_s)
        track.rewired = (track.rewired + 1) * is_miswired
        if track.rewired > track.learnt:  # it has been so for longer than it was as it was
            lengths = (length for length in self._tracks if length >= length_s)
            self._tracks |= {n: Track(self._tracks[n].period_s, n) for n in lengths}
        # One odd interval is only left out. Lasting trouble also spoils the runs and longer ones.
        if is_miswired or (is_not_plane and self.alerts.is_open(("third_mode", "source_field"))):
            self._troubled_to_s[length_s] = end_s
            self._tracks[length_s].drop_recent()
            if not self.alerts.is_open(CHANGE):
                self.alerts.end(CHANGE, end_s)
        elif not (is_not_plane or _told(self._troubled_to_s, start_s, length_s)):
            self._follow(sounding, length_s)
        return self.alerts.take_transitions(end_s)

    @property
    def is_fresh(self) -> bool:
        """Whether it has yet to begin a baseline."""
        return not self._tracks

    def learn(self, soundings: Iterable[Sounding]) -> None:
        """Stored intervals, for a baseline that has been pinned to a time that is past."""
        for sounding in soundings:
            if sounding.interval_s and self._is_pinned(sounding):
                fresh = Track(sounding.period_s, sounding.interval_s)
                self._tracks.setdefault(sounding.interval_s, fresh).learn(sounding)

    def smallest_changes(self) -> list[SmallestChange]:
        """The soonest first; each later one is smaller by a fifth or more."""
        threshold = self._config.alerts.change_percent / 100
        delay_s = self.alerts.rule("transfer_change").fire_after_s
        found = sorted(
            # The interval in which a change begins is lost.
            (length_s * (1 + max(each.intervals, math.ceil(delay_s / length_s))), each.share)
            for length_s, track in self._tracks.items()
            for each in track.sensitivities(threshold)
        )
        kept: list[SmallestChange] = []
        for within_s, share in found:
            if not kept or 100 * share < 0.8 * kept[-1]["percent"]:
                kept.append(SmallestChange(percent=math.ceil(1000 * share) / 10, within_s=within_s))
        return kept

    def _still_fits(self, length_s: int, sounding: Sounding) -> bool:
        track = self._tracks[length_s]
        return track.has_baseline or np.array_equal(track.period_s, sounding.period_s)

    def _is_routine(self, sounding: Sounding) -> bool:
        """Most intervals are so plainly in order that their windows need no look."""
        if self.alerts.subjects("third_mode"):
            return False
        between = [row for row in sounding.responses if row.output in INTERSITE_OUTPUTS]
        coherent = [
            (row.coherence or 0) > 1 - STRONG_SHARE
            and abs(row.value[INTERSITE_OUTPUTS.index(row.output)] - 1) < 0.3
            for row in between
        ]
        return sum(coherent) >= 0.75 * len(coherent)

    def _is_pinned(self, sounding: Sounding) -> bool:
        pin = self.pin
        return pin is None or (
            pin.start <= sounding.start and sounding.end <= (pin.end or sounding.end)
        )

    def _follow(self, sounding: Sounding, length_s: int) -> None:
        track, end_s = self._tracks[length_s], sounding.end.timestamp()
        may_learn = self._is_pinned(sounding) and not self.alerts.get(CHANGE)
        if not track.add(sounding, self._config.alerts.change_percent / 100, may_learn):
            return
        if track.level >= self.alerts.rule("transfer_change").clear_below:
            self._troubled_to_s[length_s] = end_s
        worst = max((track for _, track in sorted(self._tracks.items())), key=lambda t: t.level)
        start_s = track.changed_since_s if track.level >= 1 else end_s - length_s

        def describe() -> Finding | None:
            if track.level < 1:
                return None
            if track.changed_output in INTERSITE_OUTPUTS:
                return describe_intersite(track.compare(outputs=INTERSITE), sounding)
            return describe_change(track.compare(), track.changed_output == "hz")

        self.alerts.observe(CHANGE, Observation(start_s, end_s, worst.level), describe)
        if not self.alerts.is_open(CHANGE):
            for each in self._tracks.values():
                each.settle()

    def _inspect(self, sounding: Sounding, length_s: int) -> None:
        if verdict := judge_by_other_rates(self._config, sounding):
            end_s = self._inspected_to_s[length_s] = sounding.end.timestamp()
            seen = Observation(end_s - length_s, end_s, float(bool(verdict.fixes)))
            self.alerts.observe(POLARITY, seen, lambda: verdict.finding(self._site))

    def _fingerprint(self) -> int:
        """Of all in the config that a baseline rests on. Dated changes after it leave it good."""
        site, began_s = self._config.sites[self._site], [t.began_s for t in self._tracks.values()]
        time_s = Fraction(min(*began_s, 2**40, self.alerts.judged_to_s))
        setups = [
            site.setup(name, time_s).model_dump_json(exclude={"changes"}) for name in CHANNELS
        ]
        return zlib.crc32(repr((setups, site.declination_deg, self.pin)).encode())

    def state(self) -> State:
        tracks = {str(length): track.state() for length, track in sorted(self._tracks.items())}
        return {
            "fingerprint": np.array(self._fingerprint()),
            "lengths_s": np.array(sorted(self._tracks), np.int64),
            "inspected_to_s": np.array(sorted(self._inspected_to_s.items()), np.int64),
            "troubled_to_s": np.array(sorted(self._troubled_to_s.items()), np.int64),
            **nest({"alerts": self.alerts.state(), "third": self._third_mode.state(), **tracks}),
        }

    def restore(self, state: State) -> None:
        if not state:
            return
        self.alerts.restore(part(state, "alerts"))
        self._third_mode.restore(part(state, "third"))
        self._inspected_to_s = dict(state["inspected_to_s"].tolist())
        self._troubled_to_s = dict(state["troubled_to_s"].tolist())
        self.alerts.discard(("polarity", ""))  # the first release held it here
        lengths_s = state["lengths_s"].tolist()
        self._tracks = {n: Track.restored(part(state, str(n)), n) for n in lengths_s}
        if int(state["fingerprint"]) != self._fingerprint():
            self._tracks = {}
            self.alerts.discard(CHANGE)
        for length_s in self._tracks.keys() - set(self._config.estimate.intervals_s):
            del self._tracks[length_s]


def _told(to_s: dict[int, float], start_s: float, length_s: int) -> bool:
    return any(time_s > start_s for length, time_s in to_s.items() if length < length_s)
