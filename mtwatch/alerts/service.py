"""Alerts that need no samples: on a site's link, on its housekeeping, and on the disk."""

from collections.abc import Iterable
from functools import partial

from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.config.alerts import Limit
from mtwatch.model.timebase import describe_duration

SILENT: Key = ("link_silent", "")
STALE: Key = ("data_stale", "")


def watch_silence(
    alerts: SiteAlerts, heard_s: float, listening_since_s: float, now_s: float, least_s: float
) -> None:
    """`heard_s` is when the last message came, or 0. While nobody listened, no link was silent."""
    if alerts.is_open(SILENT):
        alert = alerts.get(SILENT)
        is_silent = alert is not None and heard_s <= alert.since_s
    else:
        allowed_s = max(alerts.rule("link_silent").fire_after_s, least_s)
        is_silent = now_s - max(heard_s, listening_since_s) >= allowed_s
    what = "no message has come" if heard_s else "no message has ever come"
    check = "Check the logger's power and network, the broker, and the site's topic"
    seen = Observation(heard_s or listening_since_s, now_s, float(is_silent))
    alerts.observe(SILENT, seen, lambda: Finding("silent", what, check, "critical"))


def watch_staleness(
    alerts: SiteAlerts, heard_s: float, newest_s: float, is_refused: bool, allowed_s: float
) -> None:
    """For each message, or batch of them, that came at `heard_s`."""

    def describe() -> Finding:
        if is_refused:
            what = "messages come, but they are refused and bring no new sample"
            return Finding("refused", what, "Check why with `mtwatch quarantine`", "critical")
        return Finding(
            "old",
            f"messages come, but the newest sample is {describe_duration(heard_s - newest_s)} old",
            "Check the logger's clock and acquisition, and whether it is sending a backlog",
            "critical",
        )

    alerts.observe(STALE, Observation(heard_s, heard_s, (heard_s - newest_s) / allowed_s), describe)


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
