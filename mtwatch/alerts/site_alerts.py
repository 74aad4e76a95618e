"""The alerts that one watch keeps of one site, and their transitions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from mtwatch.alerts import recurrence
from mtwatch.alerts.rules import rule_for
from mtwatch.alerts.state_machine import (
    Alert,
    Finding,
    Observation,
    Rule,
    Transition,
    advance,
    lapse,
)
from mtwatch.config.alerts import Alerts, Kind
from mtwatch.streams.state import State

Key = tuple[Kind, str]  # with a subject, such as a channel, if a site can have several of the kind
Describe = Callable[[], Finding | None]
# Alerts of these kinds that recur each day are told once, in an alert with this subject.
RECURRING: tuple[Kind, ...] = ("noise_onset", "third_mode")
DAILY = "daily"


class SiteAlerts:
    def __init__(self, settings: Alerts, site: str | None, watch: str, step_s: float = 0.0) -> None:
        """`step_s` is the time between observations while there is data."""
        self._settings, self.site, self.watch, self._step_s = settings, site, watch, step_s
        self._alerts: dict[Key, Alert] = {}
        self._transitions: list[Transition] = []
        self.transitions = 0  # since it was made
        self._episodes: dict[Kind, list[recurrence.Episode]] = {}  # of those that have ended
        self._daily: dict[Kind, Alert] = {}
        self._untold: set[Key] = set()  # open, but on the timetable of a daily alert
        self.judged_to_s = 0.0  # all transitions up to this time have been handed out

    def get(self, key: Key) -> Alert | None:
        """The alert, if it is pending or open."""
        return self._alerts.get(key)

    def is_open(self, key: Key) -> bool:
        return key in self._alerts and self._alerts[key].is_open

    def subjects(self, kind: Kind) -> list[str]:
        return [subject for own, subject in self._alerts if own == kind]

    def rule(self, kind: Kind) -> Rule:
        rule = rule_for(self._settings, kind)
        if rule.no_data_after_s >= 8 * self._step_s:
            return rule
        return replace(rule, no_data_after_s=8 * self._step_s)

    def observe(
        self, key: Key, seen: Observation, describe: Describe, revise: bool = False
    ) -> None:
        """`describe` is asked when the alert would fire, and can hold it back by giving None.

        With `revise` it is asked while the alert fires too, and another cause replaces the old.
        """
        rule = self.rule(key[0])
        if key in self._alerts:
            self._lapse(key, seen.end_s - self._step_s)
        old = self._alerts.get(key)
        new = advance(old, rule, seen)
        if new and new.phase == "firing":
            if new.finding is None:
                finding = describe()
                held_back = Alert("pending", new.since_s, new.heard_s)
                new = replace(new, finding=finding) if finding else held_back
            elif revise and seen.level >= rule.fire_at and (finding := describe()):
                new = new if finding.cause == new.finding.cause else replace(new, finding=finding)
        self._put(key, new, seen.end_s)

    def reword(self, key: Key, finding: Finding, time_s: float) -> None:
        """For an open alert of which more has become known."""
        if self.is_open(key):
            self._put(key, replace(self._alerts[key], finding=finding), time_s)

    def end(self, key: Key, time_s: float) -> None:
        """For an alert that no longer applies."""
        if alert := self._alerts.get(key):
            self._put(key, replace(alert, phase="resolved") if alert.is_open else None, time_s)

    def discard(self, key: Key) -> None:
        """With no transition. Whoever stores the alerts ends one that is no longer held."""
        self._alerts.pop(key, None)
        self._untold.discard(key)

    def take_transitions(self, time_s: float) -> list[Transition]:
        """All has been observed up to `time_s`. Gives what has happened since the last call."""
        for key in list(self._alerts):
            self._lapse(key, time_s)
        for kind in list(self._daily):
            self._end_daily(kind, time_s)
        self.judged_to_s = max(self.judged_to_s, time_s)
        found, self._transitions = self._transitions, []
        return sorted(found, key=lambda each: (each.time_s, each.kind, each.subject))

    def open_alerts(self) -> list[Transition]:
        daily = {(kind, DAILY): alert for kind, alert in self._daily.items()}
        return [
            Transition(self.site, self.watch, *key, self.judged_to_s, alert)
            for key, alert in (self._alerts | daily).items()
            if alert.is_open and key not in self._untold
        ]

    def _lapse(self, key: Key, time_s: float) -> None:
        alert, rule = self._alerts[key], self.rule(key[0])
        self._put(key, lapse(alert, rule, time_s), alert.heard_s + rule.no_data_after_s)

    def _put(self, key: Key, new: Alert | None, time_s: float) -> None:
        if new and new.finding and key[0] in RECURRING:
            self._follow_timetable(key, new, time_s)
        old = self._alerts.pop(key, None)
        if new is None:
            return
        if new.phase != "resolved":
            self._alerts[key] = new
        is_news = old is None or (old.phase, old.finding) != (new.phase, new.finding)
        if key not in self._untold and is_news and new.phase != "pending":
            self._tell(key, new, time_s)
        if new.phase == "resolved":
            self._untold.discard(key)

    def _tell(self, key: Key, alert: Alert, time_s: float) -> None:
        self.transitions += 1
        self._transitions.append(Transition(self.site, self.watch, *key, time_s, alert))

    def _follow_timetable(self, key: Key, new: Alert, time_s: float) -> None:
        kind, since_s = key[0], new.since_s
        self._end_daily(kind, time_s)
        episodes = self._episodes.setdefault(kind, [])
        if new.phase == "resolved":
            recent = [each for each in episodes if each[1] > time_s - recurrence.REMEMBERED_S]
            episode = since_s, new.calm_since_s or time_s
            episodes[:] = [*recent, episode][-recurrence.MOST_EPISODES :]
        elif not self.is_open(key):
            if kind not in self._daily and recurrence.recurs(episodes, since_s):
                assert new.finding is not None
                what = f"{new.finding.what}, {recurrence.describe_timetable(episodes)}"
                check = f"{new.finding.check}. It is told again only outside those hours"
                finding = Finding(DAILY, what, check)
                self._daily[kind] = replace(new, since_s=episodes[0][0], finding=finding)
                self._tell((kind, DAILY), self._daily[kind], time_s)
            if kind in self._daily and recurrence.is_on_time(episodes, since_s):
                self._untold.add(key)
        elif key in self._untold and new.phase == "firing" and new.calm_since_s is None:
            is_overdue = not recurrence.is_on_time(episodes, time_s)
            if is_overdue:
                self._untold.discard(key)
                self._tell(key, new, time_s)
        if key in self._untold:
            self._daily[kind] = replace(self._daily[kind], heard_s=time_s)

    def _end_daily(self, kind: Kind, time_s: float) -> None:
        alert = self._daily.get(kind)
        if alert and (over_s := alert.heard_s + recurrence.OVER_AFTER_S) <= time_s:
            self._tell((kind, DAILY), replace(self._daily.pop(kind), phase="resolved"), over_s)
            self._untold = {key for key in self._untold if key[0] != kind}

    def dumps(self) -> bytes:
        kept = [(*key, vars(alert)) for key, alert in sorted(self._alerts.items())]
        saved: dict[str, object] = {"judged_to_s": self.judged_to_s, "alerts": kept}
        if self._episodes:
            daily = {kind: vars(alert) for kind, alert in self._daily.items()}
            saved |= {"episodes": self._episodes, "daily": daily, "untold": sorted(self._untold)}
        return orjson.dumps(saved, default=list, option=orjson.OPT_SORT_KEYS)

    def loads(self, text: bytes | str) -> None:
        saved = orjson.loads(text)
        self.judged_to_s = saved["judged_to_s"]
        self._alerts = {(kind, subject): _loaded(kept) for kind, subject, kept in saved["alerts"]}
        self._episodes = saved.get("episodes", {})
        self._daily = {kind: _loaded(kept) for kind, kept in saved.get("daily", {}).items()}
        self._untold = {(kind, subject) for kind, subject in saved.get("untold", ())}

    def state(self) -> State:
        return {"book": np.frombuffer(self.dumps(), np.uint8)}

    def restore(self, state: State) -> None:
        self.loads(state["book"].tobytes())


def _loaded(kept: dict[str, Any]) -> Alert:
    kept["finding"] = kept["finding"] and Finding(*kept["finding"])
    return Alert(**kept)
