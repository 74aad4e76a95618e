"""Alerts, open and past."""

import logging
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, TypeAlias

from sqlalchemy import (
    Column,
    ColumnElement,
    Index,
    Row,
    Table,
    Text,
    delete,
    func,
    insert,
    or_,
    select,
    update,
)

from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.db import unstored_alerts
from mtwatch.db.schema import SERIAL, Utc, metadata
from mtwatch.db.store import Transaction
from mtwatch.model.timebase import to_datetime

WITHDRAWN = "withdrawn"  # the state of an alert that did not come again when its time was reworked
MOST_LISTED, MOST_KEPT = 10_000, 100_000

log = logging.getLogger(__name__)

alerts = Table(
    "alerts",
    metadata,
    Column("id", SERIAL, primary_key=True),
    Column("site", Text),  # null for what concerns a whole array or daemon
    Column("watch", Text, nullable=False),  # the part of mtwatch that raised it
    Column("kind", Text, nullable=False),
    Column("subject", Text, nullable=False),  # tells apart the alerts of one site and kind
    Column("cause", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("severity", Text, nullable=False),
    Column("since", Utc, nullable=False),
    Column("fired_at", Utc, nullable=False),
    Column("changed_at", Utc, nullable=False),
    Column("resolved_at", Utc),
    Column("message", Text, nullable=False),
    Column("daemon", Text, nullable=False),  # whose notices tell of it
    Column("told", Text, nullable=False),  # what they have said: nothing, firing or resolved
    Index("alerts_by_time", "site", "fired_at"),
    Index("alerts_by_end", "resolved_at"),
    Index("alerts_by_telling", "told"),
    sqlite_autoincrement=True,
)

AlertRow: TypeAlias = Row[Any]

PUBLIC = (
    *("id", "site", "kind", "subject", "cause", "state", "severity"),
    *("since", "fired_at", "resolved_at", "message"),
)


def list_alerts(
    transaction: Transaction, sites: Collection[str] | None = None, open_only: bool = False
) -> list[dict[str, Any]]:
    """The open ones and then the past, newest first. Those of no one site are always included.

    `state` is firing, no_data (both are open) or resolved; `severity` is warning or critical.
    """
    c = alerts.c
    query = select(*(c[name] for name in PUBLIC)).where(c.state != WITHDRAWN)
    if sites is not None:
        query = query.where(or_(c.site.in_(sites), c.site.is_(None)))
    if open_only:
        query = query.where(c.resolved_at.is_(None))
    order = c.resolved_at.is_not(None), c.fired_at.desc(), c.site, c.kind, c.subject
    rows = transaction.execute(query.order_by(*order).limit(MOST_LISTED))
    return unstored_alerts.shown(transaction) + [dict(zip(PUBLIC, r, strict=True)) for r in rows]


def as_listed(transition: Transition) -> dict[str, Any]:
    """An open alert that has no row yet, and so has the id 0."""
    listed = _described(transition) | {"id": 0, "state": "firing", "resolved_at": None}
    return {name: listed[name] if name in listed else getattr(transition, name) for name in PUBLIC}


def _described(transition: Transition) -> dict[str, Any]:
    alert = transition.alert
    assert alert.finding is not None and alert.fired_s is not None
    return {
        "cause": alert.finding.cause,
        "severity": alert.finding.severity,
        "message": transition.message,
        "since": to_datetime(alert.since_s),
        "fired_at": to_datetime(alert.fired_s),
    }


def count_fired(transaction: Transaction, daemon: str, since: datetime) -> dict[str, int]:
    """By kind."""
    c = alerts.c
    recent = c.daemon == daemon, c.fired_at >= since, c.state != WITHDRAWN
    query = (
        select(c.kind, func.count().label("fired")).where(*recent).group_by(c.kind).order_by(c.kind)
    )
    return {row.kind: row.fired for row in transaction.execute(query)}


def daemon_of(config: Config, site: str | None) -> str:
    return config.sites[site].daemon or "main" if site and config.is_shared else config.name


def find_row(transaction: Transaction, transition: Transition) -> AlertRow | None:
    """An alert is known by what it concerns and when it fired."""
    c, fired_at = alerts.c, to_datetime(transition.alert.fired_s or 0)
    same = c.site == transition.site, c.kind == transition.kind, c.subject == transition.subject
    return transaction.execute(select(alerts).where(*same, c.fired_at == fired_at)).first()


def row_by_id(transaction: Transaction, alert_id: int) -> AlertRow | None:
    return transaction.execute(select(alerts).where(alerts.c.id == alert_id)).first()


def fired_after(transaction: Transaction, time: datetime) -> Sequence[AlertRow]:
    query = select(alerts).where(alerts.c.state != WITHDRAWN, alerts.c.fired_at > time)
    return transaction.execute(query).all()


def write_transition(
    transaction: Transaction, config: Config, transition: Transition, row: AlertRow | None
) -> None:
    """`row` is the alert's, if it has one. What that already shows to be past changes nothing."""
    alert, time = transition.alert, to_datetime(transition.time_s)
    values: dict[str, Any] = _described(transition) | {"daemon": daemon_of(config, transition.site)}
    if row is None or not alert.is_open or time >= row.changed_at or row.state == WITHDRAWN:
        resolved_at = None if alert.is_open else time
        values |= {"state": alert.phase, "changed_at": time, "resolved_at": resolved_at}
        if row is None or (alert.is_open and row.told == "resolved"):
            values["told"] = "nothing"
    if site := config.sites.get(transition.site or ""):
        if row is None and not site.is_recording(values["fired_at"]):
            return
        if alert.is_open and site.is_finished(datetime.now(UTC)):
            ended = max(site.spans[-1].end, values["fired_at"])
            values |= {"state": "resolved", "changed_at": ended, "resolved_at": ended}
            values |= {} if row is None else {"told": row.told}
    state = values.get("state")
    if state and (row is None or (row.state, row.message) != (state, transition.message)):
        _log(transition.kind, state, transition.message)
    if row is not None:
        transaction.execute(update(alerts).where(alerts.c.id == row.id), values)
        return
    values |= {name: getattr(transition, name) for name in ("site", "watch", "kind", "subject")}
    made = transaction.execute(insert(alerts).returning(alerts.c.id), values).scalar_one()
    old = alerts.c.id <= made - MOST_KEPT, alerts.c.resolved_at.is_not(None)
    transaction.execute(delete(alerts).where(*old))


def _log(kind: str, state: str, message: str) -> None:
    """Every alert passes through here, whichever watch or process raised it."""
    level = logging.WARNING if state == "firing" else logging.INFO
    log.log(level, "%s: %s", kind if state == "firing" else f"{kind} ({state})", message)


def record_transitions(
    transaction: Transaction, config: Config, transitions: Iterable[Transition]
) -> None:
    for transition in transitions:
        write_transition(transaction, config, transition, find_row(transaction, transition))


def end_alert(transaction: Transaction, row: AlertRow, time: datetime, state: str) -> None:
    _log(row.kind, state, row.message)
    ended = {"state": state, "changed_at": time, "resolved_at": time}
    transaction.execute(update(alerts).where(alerts.c.id == row.id), ended)


def end_alerts_of_finished(transaction: Transaction, config: Config, now: datetime) -> None:
    finished = {name: site for name, site in config.sites.items() if site.is_finished(now)}
    for row in open_rows(transaction, alerts.c.site.in_(finished)) if finished else ():
        end_alert(transaction, row, max(finished[row.site].spans[-1].end, row.fired_at), "resolved")


def open_rows(transaction: Transaction, *which: ColumnElement[bool]) -> Sequence[AlertRow]:
    return transaction.execute(select(alerts).where(alerts.c.resolved_at.is_(None), *which)).all()


def settle(transaction: Transaction, config: Config, alert_sets: Collection[SiteAlerts]) -> None:
    """Up to the time that these have judged, the open alerts become those that they hold."""
    held = [
        each for watched in alert_sets for each in watched.open_alerts() if config.alerts.enabled
    ]
    keys = {(t.site, t.kind, t.subject, to_datetime(t.alert.fired_s or 0)): t for t in held}
    judged_to = {
        (watched.site, watched.watch): to_datetime(watched.judged_to_s) for watched in alert_sets
    }
    own = alerts.c.site.in_(
        {watched.site for watched in alert_sets if watched.site}
    ) | alerts.c.site.is_(None)
    for row in open_rows(transaction, own):
        time = judged_to.get((row.site, row.watch))
        is_held = keys.pop((row.site, row.kind, row.subject, row.fired_at), None)
        if time and not is_held and (row.fired_at <= time or not config.alerts.enabled):
            end_alert(transaction, row, max(time, row.changed_at), "resolved")
    record_transitions(transaction, config, keys.values())
