"""What the operator should know of the service itself; docs/operations.md explains each kind."""

import logging
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from sqlalchemy import delete, insert, select, update

from mtwatch.db.schema import warnings
from mtwatch.db.store import Transaction

Kind = Literal[
    "broker_down",
    "broker_dropped",
    "config_refused",
    "conflict",
    "database_down",
    "disk_low",
    "failure",
    "notice_dropped",
    "quarantine_full",
    "quarantined",
    "session_lost",
]

MOST_WARNINGS = 10_000
SAME_WITHIN = timedelta(hours=1)

log = logging.getLogger(__name__)


def warn(
    transaction: Transaction, kind: Kind, message: str, site: str | None = None, times: int = 1
) -> bool:
    """Repeats within an hour are counted in one row, and not logged. Gives whether it is new."""
    c, now = warnings.c, datetime.now(UTC)
    same = c.kind == kind, c.site.is_not_distinct_from(site), c.first_at > now - SAME_WITHIN
    again = (
        update(warnings).where(*same).values(last_at=now, times=c.times + times, message=message)
    )
    if transaction.execute(again).rowcount:
        return False
    log.warning("%s: %s%s", kind, f"{site}: " if site else "", message)
    row = {"kind": kind, "site": site, "first_at": now, "last_at": now, "message": message}
    made = transaction.execute(
        insert(warnings).returning(c.id), row | {"times": times}
    ).scalar_one()
    transaction.execute(delete(warnings).where(c.id <= made - MOST_WARNINGS))
    return True


def warn_of_failure(transaction: Transaction, site: str | None, error: Exception) -> None:
    log.error("a step failed, and the rest goes on", exc_info=error)
    message = f"a fault in mtwatch spoilt a result: {error!r:.200}; the samples are safe"
    warn(transaction, "failure", message, site)


def recent_warnings(transaction: Transaction, since: datetime) -> list[dict[str, Any]]:
    c = warnings.c
    query = select(c.kind, c.site, c.first_at, c.last_at, c.times, c.message)
    rows = transaction.execute(query.where(c.last_at >= since).order_by(c.last_at)).mappings()
    return [{str(key): value for key, value in row.items()} for row in rows]
