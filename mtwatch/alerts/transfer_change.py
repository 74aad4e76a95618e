"""Alerts on a site's interval estimates: its wiring, a third mode, and a change of the earth."""

import zlib
from collections.abc import Iterable
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts.baseline import Track
from mtwatch.alerts.change_causes import describe_change
from mtwatch.alerts.interval_fits import Span
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation, Transition
from mtwatch.alerts.suggested_config import config_lines
from mtwatch.alerts.third_mode import ThirdModeWatch
from mtwatch.alerts.wiring import Inspection, Wiring
from mtwatch.config import Config
from mtwatch.estimation.snapshot import Snapshot
from mtwatch.kernels.modes.spectrum import STRONG_SHARE
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import INTERSITE_OUTPUTS, Sounding
from mtwatch.streams.state import State, nest, part

CHANGE: Key = ("transfer_change", "")
POLARITY: Key = ("polarity", "")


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
        self._was_sound = False  # whether the wiring has ever passed

    def see(self, sounding: Sounding, snapshot: Snapshot) -> list[Transition]:
        start_s, end_s = sounding.start.timestamp(), sounding.end.timestamp()
        length_s = round(end_s - start_s)
        if length_s not in self._tracks or not self._still_fits(length_s, sounding):
            self._tracks[length_s] = Track(sounding.period_s)
        is_miswired = is_not_plane = False
        if self._is_routine(sounding, length_s):
            self._inspected_to_s[length_s] = end_s
        else:
            span = Span(snapshot.local, snapshot.remotes)
            if not _told(self._inspected_to_s, start_s, length_s):
                is_miswired = self._inspect(sounding, span, length_s)
            is_not_plane = self._third_mode.see(span, snapshot.rate_hz, start_s, length_s)
        if is_miswired or is_not_plane:
            self._troubled_to_s[length_s] = end_s
            self._tracks[length_s].drop_recent()
            if not self.alerts.is_open(CHANGE):
                self.alerts.end(CHANGE, end_s)
        elif not _told(self._troubled_to_s, start_s, length_s):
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
                self._tracks.setdefault(sounding.interval_s, Track(sounding.period_s)).learn(
                    sounding
                )

    def _still_fits(self, length_s: int, sounding: Sounding) -> bool:
        track = self._tracks[length_s]
        return track.has_baseline or np.array_equal(track.period_s, sounding.period_s)

    def _is_routine(self, sounding: Sounding, length_s: int) -> bool:
        """Most intervals are so plainly in order that their windows need no look."""
        if not self._was_sound or self.alerts.get(POLARITY) or self.alerts.subjects("third_mode"):
            return False
        between = [row for row in sounding.responses if row.output in INTERSITE_OUTPUTS]
        coherent = [
            (row.coherence or 0) > 1 - STRONG_SHARE
            and abs(row.value[INTERSITE_OUTPUTS.index(row.output)] - 1) < 0.3
            for row in between
        ]
        return sum(coherent) >= 0.75 * len(coherent) and self._tracks[length_s].is_as_usual(
            sounding
        )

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
        start_s = float(track.starts_s[0]) if track.level >= 1 else end_s - length_s

        def describe() -> Finding | None:
            return (
                describe_change(track.compare(), track.is_of_tipper) if track.level >= 1 else None
            )

        self.alerts.observe(CHANGE, Observation(start_s, end_s, worst.level), describe)
        if not self.alerts.is_open(CHANGE):
            for each in self._tracks.values():
                each.settle()

    def _inspect(self, sounding: Sounding, span: Span, length_s: int) -> bool:
        """Gives whether the site has been miswired since its baseline."""
        track, end_s = self._tracks[length_s], sounding.end.timestamp()
        past = track.compare(sounding) if self._was_sound and track.has_baseline else None
        wiring = Inspection(self._config.sites[self._site], sounding, span).verdict(past)
        if wiring is None:
            return self._was_sound and self.alerts.get(POLARITY) is not None
        self._inspected_to_s[length_s] = end_s
        if wiring.level < self.alerts.rule("polarity").clear_below and not self._was_sound:
            self._was_sound = True
            if self.alerts.get(POLARITY):  # what was learnt so far is of the fault
                self._tracks = {length: Track(t.period_s) for length, t in self._tracks.items()}
        seen = Observation(end_s - length_s, end_s, wiring.level)
        self.alerts.observe(POLARITY, seen, partial(self._describe_wiring, wiring), revise=True)
        return self._was_sound and wiring.level >= 1

    def _describe_wiring(self, wiring: Wiring) -> Finding | None:
        alert = self.alerts.get(POLARITY)
        if not wiring.fixes or (self._was_sound and alert is None):
            return None  # the interval in which a sensor was moved holds some of each layout
        since_s = alert.since_s if alert and self._was_sound else None
        lines = config_lines(wiring.fixes, since_s)
        check = f"Check the layout, or mend the results with {lines} in [sites.{self._site}]"
        if since_s is not None:
            check += ", with the exact time"
        if wiring.doubt:
            check += f". But {wiring.doubt}"
            check += f": {config_lines(wiring.others, since_s)}" if wiring.others else ""
        what = ", ".join(dict.fromkeys(each.what for each in wiring.fixes))
        return Finding(wiring.fixes[0].cause, what, check)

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
            "was_sound": np.array(self._was_sound),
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
        self._was_sound = bool(state["was_sound"])
        self._tracks = {n: Track.restored(part(state, str(n))) for n in state["lengths_s"].tolist()}
        if int(state["fingerprint"]) != self._fingerprint():
            self._tracks, self._was_sound = {}, False
            self.alerts.discard(CHANGE)
        for length_s in self._tracks.keys() - set(self._config.estimate.intervals_s):
            del self._tracks[length_s]


def _told(to_s: dict[int, float], start_s: float, length_s: int) -> bool:
    return any(time_s > start_s for length, time_s in to_s.items() if length < length_s)
