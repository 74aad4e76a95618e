"""The state machine of every alert. It has no clock: time comes with each observation."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from mtwatch.config.alerts import Kind, Severity
from mtwatch.model.timebase import iso, to_datetime

Phase = Literal["pending", "firing", "no_data", "resolved"]


@dataclass(frozen=True)
class Rule:
    """A level between the two thresholds neither starts an alert nor ends one."""

    fire_at: float
    clear_below: float
    fire_after_s: float
    clear_after_s: float
    no_data_after_s: float


class Observation(NamedTuple):
    start_s: float
    end_s: float
    level: float


class Finding(NamedTuple):
    cause: str  # one word, for programs
    what: str
    check: str
    severity: Severity = "warning"


@dataclass(frozen=True)
class Alert:
    phase: Phase
    since_s: float
    heard_s: float  # the end of the newest observation
    fired_s: float | None = None
    calm_since_s: float | None = None
    finding: Finding | None = None

    @property
    def is_open(self) -> bool:
        return self.phase in ("firing", "no_data")


@dataclass(frozen=True)
class Transition:
    """What an alert that has fired is from `time_s` on."""

    site: str | None
    watch: str
    kind: Kind
    subject: str
    time_s: float
    alert: Alert

    @property
    def message(self) -> str:
        """Where, what, since when, and what to check."""
        finding, since = self.alert.finding, iso(to_datetime(int(self.alert.since_s)))
        assert finding is not None
        place = f"{self.site}: " if self.site else ""
        return f"{place}{finding.what}, since {since}. {finding.check}."


def advance(alert: Alert | None, rule: Rule, seen: Observation) -> Alert | None:
    """None is no alert at all."""
    if alert is None or not alert.is_open:
        if seen.level < rule.fire_at:
            return None
        since_s = alert.since_s if alert and alert.phase == "pending" else seen.start_s
        if seen.end_s - since_s < rule.fire_after_s:
            return Alert("pending", since_s, seen.end_s)
        return Alert("firing", since_s, seen.end_s, fired_s=seen.end_s)
    calm_since_s = None
    phase: Phase = "firing"
    if seen.level < rule.clear_below:
        calm_since_s = seen.start_s if alert.calm_since_s is None else alert.calm_since_s
        phase = "resolved" if seen.end_s - calm_since_s >= rule.clear_after_s else "firing"
    return Alert(phase, alert.since_s, seen.end_s, alert.fired_s, calm_since_s, alert.finding)


def lapse(alert: Alert, rule: Rule, time_s: float) -> Alert | None:
    """Nothing has been observed up to `time_s`. That is never taken for a recovery."""
    if time_s - alert.heard_s < rule.no_data_after_s:
        return alert
    return replace(alert, phase="no_data", calm_since_s=None) if alert.is_open else None
