"""Alerts, open and past."""

from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Column, Index, Table, Text, or_, select

from mtwatch.config import Config
from mtwatch.db.schema import SERIAL, Utc, metadata
from mtwatch.db.store import Transaction
from mtwatch.streams.alerts.machine import Transition

WITHDRAWN = "withdrawn"  # the state of an alert that did not come again when its time was reworked
MOST_LISTED = 10_000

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
    Index("alerts_by_telling", "told"),
    sqlite_autoincrement=True,
)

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
    return [dict(zip(PUBLIC, row, strict=True)) for row in rows]


def record_transitions(
    transaction: Transaction, config: Config, transitions: Sequence[Transition], is_rework: bool
) -> None:
    """Work that is done again brings the same transitions again."""


def settle_alerts(
    transaction: Transaction, config: Config, engine: object, sites: Collection[str]
) -> None:
    """Called when these sites' stations have been restored, or replaced by a rework's."""
