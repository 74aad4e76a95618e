"""The alerts that one watch keeps of one site, and their transitions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import orjson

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


class SiteAlerts:
    def __init__(self, settings: Alerts, site: str | None, watch: str, step_s: float = 0.0) -> None:
        """`step_s` is the time between observations while there is data."""
        self._settings, self.site, self.watch, self._step_s = settings, site, watch, step_s
        self._alerts: dict[Key, Alert] = {}
        self._transitions: list[Transition] = []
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

    def end(self, key: Key, time_s: float) -> None:
        """For an alert that no longer applies."""
        if alert := self._alerts.get(key):
            self._put(key, replace(alert, phase="resolved") if alert.is_open else None, time_s)

    def discard(self, key: Key) -> None:
        """With no transition. Whoever stores the alerts ends one that is no longer held."""
        self._alerts.pop(key, None)

    def take_transitions(self, time_s: float) -> list[Transition]:
        """All has been observed up to `time_s`. Gives what has happened since the last call."""
        for key in list(self._alerts):
            self._lapse(key, time_s)
        self.judged_to_s = max(self.judged_to_s, time_s)
        found, self._transitions = self._transitions, []
        return sorted(found, key=lambda each: (each.time_s, each.kind, each.subject))

    def open_alerts(self) -> list[Transition]:
        return [
            Transition(self.site, self.watch, *key, self.judged_to_s, alert)
            for key, alert in self._alerts.items()
            if alert.is_open
        ]

    def _lapse(self, key: Key, time_s: float) -> None:
        alert, rule = self._alerts[key], self.rule(key[0])
        self._put(key, lapse(alert, rule, time_s), alert.heard_s + rule.no_data_after_s)

    def _put(self, key: Key, new: Alert | None, time_s: float) -> None:
        old = self._alerts.pop(key, None)
        if new is None:
            return
        if new.phase != "resolved":
            self._alerts[key] = new
        is_news = old is None or (old.phase, old.finding) != (new.phase, new.finding)
        if is_news and new.phase != "pending":
            self._transitions.append(Transition(self.site, self.watch, *key, time_s, new))

    def dumps(self) -> bytes:
        kept = [(*key, vars(alert)) for key, alert in sorted(self._alerts.items())]
        return orjson.dumps({"judged_to_s": self.judged_to_s, "alerts": kept}, default=list)

    def loads(self, text: bytes | str) -> None:
        saved = orjson.loads(text)
        self.judged_to_s = saved["judged_to_s"]
        self._alerts = {
            (kind, subject): Alert(
                **kept | {"finding": kept["finding"] and Finding(*kept["finding"])}
            )
            for kind, subject, kept in saved["alerts"]
        }

    def state(self) -> State:
        return {"book": np.frombuffer(self.dumps(), np.uint8)}

    def restore(self, state: State) -> None:
        self.loads(state["book"].tobytes())
