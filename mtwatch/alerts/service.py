"""Alerts that need no samples: on a site's link and housekeeping, and on the service itself."""

from collections.abc import Iterable
from functools import partial
from typing import Literal, NamedTuple

from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.config.alerts import Kind, Limit
from mtwatch.model.timebase import describe_duration

SILENT: Key = ("link_silent", "")
STALE: Key = ("data_stale", "")
REFUSED: Key = ("messages_refused", "")
LEAST_REFUSED_IN_A_ROW = 3  # fewer are a glitch, which `status` counts
LEAST_OPEN_S = 15.0  # longer than the time between two looks, so that no loss is missed

LOSSES: dict[Kind, Finding] = {
    "session_lost": Finding(
        "lost",
        "the broker forgot our session, so whatever it took while we were away is lost",
        "Turn on the broker's persistence, and have the loggers send that span again",
        "critical",
    ),
    "broker_dropped": Finding(
        "dropped",
        "the broker's queue overflowed and it dropped messages, ours or another client's",
        "Raise its max_queued_messages, and have the loggers send that span again",
        "critical",
    ),
}


StaleCause = Literal["old", "refused", "backlog"]


class Refusals(NamedTuple):
    """Of a site's messages, since the last one that brought samples."""

    in_a_row: int
    since_s: float
    reason: str


def watch_silence(
    alerts: SiteAlerts, heard_s: float, listened_s: float, now_s: float, least_s: float
) -> None:
    """`heard_s` is when the last message came, or 0. Only `listened_s` of the time since counts.

    While the daemon was down, asleep, or without its broker or database, no link was silent.
    """
    if alerts.is_open(SILENT):
        alert = alerts.get(SILENT)
        is_silent = alert is not None and heard_s <= alert.since_s
    else:
        allowed_s = max(alerts.rule("link_silent").fire_after_s, least_s)
        is_silent = listened_s >= allowed_s
    what = "no message has come" if heard_s else "no message has ever come"
    check = "Check the logger's power and network, the broker, and the site's topic"
    seen = Observation(heard_s or now_s - listened_s, now_s, float(is_silent))
    alerts.observe(SILENT, seen, lambda: Finding("silent", what, check, "critical"))


def watch_staleness(
    alerts: SiteAlerts, heard_s: float, newest_s: float, cause: StaleCause, allowed_s: float
) -> None:
    """For each message, or batch of them, that came at `heard_s`."""

    def describe() -> Finding:
        if cause == "backlog":
            what = f"a backlog is being stored, {describe_duration(heard_s - newest_s)} behind"
            return Finding(cause, what, "It needs only time; `mtwatch status` shows how it goes")
        if cause == "refused":
            what = "messages come, but they are refused and bring no new sample"
            return Finding("refused", what, "Check why with `mtwatch quarantine`", "critical")
        return Finding(
            "old",
            f"messages come, but the newest sample is {describe_duration(heard_s - newest_s)} old",
            "Check the logger's clock and acquisition, and whether it is sending a backlog",
            "critical",
        )

    seen = Observation(heard_s, heard_s, (heard_s - newest_s) / allowed_s)
    alerts.observe(STALE, seen, describe, revise=True)


def watch_refusals(alerts: SiteAlerts, refusals: Refusals, now_s: float) -> None:
    if 0 < refusals.in_a_row < LEAST_REFUSED_IN_A_ROW:
        return
    what = f"all its messages are refused ({refusals.reason[:300]})"
    check = "They are kept: correct the logger or the config, then `mtwatch quarantine --retry`"
    seen = Observation(refusals.since_s, now_s, float(refusals.in_a_row > 0))
    alerts.observe(REFUSED, seen, lambda: Finding("refused", what, check, "critical"))


def watch_broker(alerts: SiteAlerts, daemon: str, failure: str | None, now_s: float) -> None:
    what = f"the broker cannot be used, so no samples come in ({failure})"
    check = "Check the broker and the network to it. The loggers are not judged meanwhile"
    seen = Observation(now_s, now_s, float(failure is not None))
    alerts.observe(("broker_down", daemon), seen, lambda: Finding("down", what, check, "critical"))


def watch_database(alerts: SiteAlerts, daemon: str, failure: str | None, now_s: float) -> None:
    what = f"the database takes no writes, so no samples are stored or acknowledged ({failure})"
    finding = Finding("down", what, "Check its server, its locks and its disk", "critical")
    seen = Observation(now_s, now_s, float(failure is not None))
    alerts.observe(("database_down", daemon), seen, lambda: finding)


def watch_loss(alerts: SiteAlerts, daemon: str, kind: Kind, lost_at_s: float, now_s: float) -> None:
    """`lost_at_s` is when the last loss of this kind was found, or 0."""
    rule = alerts.rule(kind)
    if now_s - lost_at_s < rule.fire_after_s + max(rule.clear_after_s, LEAST_OPEN_S):
        alerts.observe((kind, daemon), Observation(lost_at_s, now_s, 1.0), lambda: LOSSES[kind])
    else:
        alerts.end((kind, daemon), now_s)


def watch_disk(alerts: SiteAlerts, free_bytes: float, least_bytes: float, now_s: float) -> None:
    finding = Finding(
        "low",
        f"the database's disk has {free_bytes / 1e9:.1f} GB free",
        "Make room, or set retention.raw_days or retention.raw_gigabytes",
        "critical",
    )
    seen = Observation(now_s, now_s, least_bytes / max(free_bytes, 1))
    alerts.observe(("disk_low", alerts.watch), seen, lambda: finding)


def limit_subject(limit: Limit) -> str:
    bounds = {"below": limit.below, "above": limit.above}
    words = [f"{side} {bound:g}" for side, bound in bounds.items() if bound is not None]
    return f"{limit.reading} {' or '.join(words)}"


def watch_limit(alerts: SiteAlerts, limit: Limit, readings: Iterable[tuple[float, float]]) -> None:
    """`readings` are times and values, in order."""
    key: Key = ("housekeeping", limit_subject(limit))
    lowest, highest = limit.range
    for time_s, value in readings:
        is_low = limit.below is not None and value < limit.below
        is_high = limit.above is not None and value > limit.above
        level = 1.0 if is_low or is_high else 0.0 if lowest <= value <= highest else 0.5
        if level >= 1 or alerts.get(key):
            describe = partial(_describe_reading, limit, value, is_low)
            alerts.observe(key, Observation(time_s, time_s, level), describe)


def _describe_reading(limit: Limit, value: float, is_low: bool) -> Finding:
    side, bound = ("below", limit.below) if is_low else ("above", limit.above)
    what = f"{limit.reading} is {value:.4g}, {side} its limit of {bound:g}"
    return Finding(side, what, "Check the site's supply, panels and enclosure", limit.severity)
