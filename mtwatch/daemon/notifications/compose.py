"""The words and the JSON of notices."""

import socket
import textwrap
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, TypeAlias

from mtwatch.config import Config
from mtwatch.db.alerts import PUBLIC, WITHDRAWN
from mtwatch.model.timebase import describe_duration, iso

Notice: TypeAlias = dict[str, Any]
Alert: TypeAlias = Mapping[str, Any]

# Chat services refuse long texts, and brokers large payloads.
MOST_LINES, MOST_ALERTS = 8, 200
PART_CHARACTERS = 1000  # Rocket.Chat's limit in Apprise; Pushover's is 1024
_ANY_HOST = ("0.0.0.0", "::")


def _notice(
    daemon: str, sort: str, title: str, lines: Sequence[str], alerts: Sequence[Alert], now: datetime
) -> Notice:
    title = f"mtwatch {daemon}: {title}"
    if len(lines) > MOST_LINES:
        lines = [*lines[:MOST_LINES], f"And {len(lines) - MOST_LINES} more; see `mtwatch alerts`."]
    severities = {alert["severity"] for alert in alerts if alert["resolved_at"] is None}
    return {
        "id": str(uuid.uuid4()),
        "type": sort,
        "daemon": daemon,
        "time": iso(now),
        "severity": next((each for each in ("critical", "warning") if each in severities), "ok"),
        "title": title,
        "text": "\n".join([title, *lines]),
        "alerts": [
            {
                key: iso(alert[key]) if isinstance(alert[key], datetime) else alert[key]
                for key in (*PUBLIC, "link")
            }
            for alert in alerts[:MOST_ALERTS]
        ],
    }


def page_url(config: Config) -> str | None:
    """The address at which those who get the notices can open the web page, if there is one."""
    web = config.web
    if config.notices.page_url or not web.enabled:
        return config.notices.page_url
    return web.url_at(socket.gethostname()) if web.host in _ANY_HOST else web.url


def _link(alert: Alert, page: str | None) -> str | None:
    if page is None or alert["site"] is None:
        return page
    return f"{page}#/site/{alert['site']}?at={iso(alert['since'])}"


def _line(alert: Alert) -> str:
    if alert["resolved_at"] is None:
        line = f"{alert['severity'].upper()} {alert['kind']} - {alert['message']}"
        return f"{line} {alert['link']}" if alert["link"] else line
    what = alert["message"].partition(", since ")[0]
    if alert["state"] == WITHDRAWN:
        return f"WITHDRAWN {alert['kind']} - {what}; the record no longer shows it."
    lasted = describe_duration(max((alert["resolved_at"] - alert["since"]).total_seconds(), 0))
    return (
        f"RESOLVED {alert['kind']} - {what}; over at {iso(alert['resolved_at'])}, after {lasted}."
    )


def _tally(alerts: Sequence[Alert]) -> str:
    """Such as "link_silent at 12 sites, polarity at A"."""
    parts = []
    for kind in sorted({alert["kind"] for alert in alerts}):
        sites = sorted({alert["site"] for alert in alerts if alert["kind"] == kind} - {None})
        place = f"{len(sites)} sites" if len(sites) > 2 else " and ".join(sites)
        parts.append(f"{kind} at {place}" if place else kind)
    return ", ".join(parts[:3]) + " and more" * (len(parts) > 3)


def _linked_gravest_first(alerts: Sequence[Alert], page: str | None) -> list[Alert]:
    linked = [{**alert, "link": _link(alert, page)} for alert in alerts]
    return sorted(linked, key=lambda a: (a["resolved_at"] is not None, a["severity"] != "critical"))


def of_alerts(
    daemon: str, alerts: Sequence[Alert], now: datetime, page: str | None = None
) -> Notice:
    alerts = _linked_gravest_first(alerts, page)
    new, over = ([a for a in alerts if (a["resolved_at"] is None) == is_open] for is_open in (1, 0))
    title = "; ".join([_tally(new)] * bool(new) + [f"resolved: {_tally(over)}"] * bool(over))
    return _notice(daemon, "alerts", title, [_line(alert) for alert in alerts], alerts, now)


def digest(
    daemon: str,
    sites: Sequence[str],
    alerts: Sequence[Alert],
    fired: Mapping[str, int],
    now: datetime,
    page: str | None,
) -> Notice:
    """`alerts` are the open ones, and `fired` counts those of the last day by kind."""
    alerts, troubled = _linked_gravest_first(alerts, page), {alert["site"] for alert in alerts}
    well = sum(site not in troubled for site in sites)
    counts = ", ".join(f"{count} {kind}" for kind, count in fired.items()) or "none"
    lines = [f"Alerts in the last day: {counts}.", *map(_line, alerts)]
    title = f"daily digest, {well} of {len(sites)} sites have no open alert"
    return _notice(daemon, "digest", title, lines, alerts, now)


def test(daemon: str, now: datetime) -> Notice:
    return _notice(daemon, "test", "test", ["Notices reach this receiver."], [], now)


def in_parts(notice: Notice) -> list[Notice]:
    """Numbered notices with short texts, which between them have all its lines and alerts."""
    if len(notice["text"]) <= PART_CHARACTERS:
        return [notice]
    room = PART_CHARACTERS - len(notice["title"]) - len(" (99/99)\n")
    bodies: list[str] = []
    for line in notice["text"].splitlines()[1:]:
        for piece in textwrap.wrap(line, room, break_on_hyphens=False):
            if bodies and len(bodies[-1]) + len(piece) < room:
                bodies[-1] += f"\n{piece}"
            else:
                bodies.append(piece)
    alerts, count, parts = notice["alerts"], len(bodies), []
    for index, body in enumerate(bodies):
        title = f"{notice['title']} ({index + 1}/{count})"
        own = alerts[index * len(alerts) // count : (index + 1) * len(alerts) // count]
        parts.append(_derived(notice, title, body, own))
    return parts


def of_refusal(notice: Notice) -> Notice:
    """It repeats none of the notice's words, since they may be what the receiver objects to."""
    title = f"mtwatch {notice['daemon']}: a notice was refused"
    body = f"It was made at {notice['time']}, with severity {notice['severity']}."
    return _derived(notice, title, f"{body} See `mtwatch alerts`.", [])


def _derived(notice: Notice, title: str, body: str, alerts: Sequence[Alert]) -> Notice:
    """Its id is its own, and the same on a repeat."""
    key = str(uuid.uuid5(uuid.UUID(notice["id"]), title))
    return notice | {"id": key, "title": title, "text": f"{title}\n{body}", "alerts": alerts}
