"""Signs of life of the sites, and their housekeeping readings."""

from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import func, select

from mtwatch.db.archive import holdings
from mtwatch.db.schema import quarantine, readings
from mtwatch.db.store import Transaction
from mtwatch.model.timebase import to_datetime

READINGS_AT_ONCE = 20_000


class LastHeard(NamedTuple):
    """Seconds since the epoch; 0 for never."""

    taken_s: float = 0.0  # when a message last brought samples, be they new or repeated
    refused_s: float = 0.0  # when one was last put in quarantine
    newest_s: float = 0.0  # the stamp at the end of the newest sample


def last_heard(transaction: Transaction, sites: Collection[str]) -> dict[str, LastHeard]:
    found = dict.fromkeys(sites, LastHeard())
    for stream, holding in holdings(transaction).items():
        if old := found.get(stream.site):
            taken_s = max(old.taken_s, holding.received_at.timestamp())
            found[stream.site] = LastHeard(taken_s, 0.0, max(old.newest_s, float(holding.end_s)))
    last = select(quarantine.c.site, func.max(quarantine.c.received_at))
    moment: datetime
    for site, moment in transaction.execute(last.group_by(quarantine.c.site)):
        if site in found:
            found[site] = found[site]._replace(refused_s=moment.timestamp())
    return found


def readings_after(
    transaction: Transaction, site: str, name: str, time_s: float
) -> list[tuple[float, float]]:
    """The next few times and values."""
    c = readings.c
    query = select(c.time, c.value).where(c.site == site, c.name == name)
    query = query.where(c.time > to_datetime(time_s)).order_by(c.time).limit(READINGS_AT_ONCE)
    return [(time.timestamp(), value) for time, value in transaction.execute(query)]
