"""Results of work that is done again stay out of sight until all of it has finished."""

from collections.abc import Collection
from enum import IntEnum

from sqlalchemy import delete, select, tuple_, update

from mtwatch.db.schema import PUBLISHED, estimates, flags
from mtwatch.db.store import Transaction


class Draft(IntEnum):
    REWORK = 1  # the daemon's, for samples that came late
    REPROCESS = 2


def discard(transaction: Transaction, sites: Collection[str], draft: Draft) -> None:
    for table in (flags, estimates):
        transaction.execute(delete(table).where(table.c.site.in_(sites), table.c.draft == draft))


def publish(transaction: Transaction, sites: Collection[str], draft: Draft) -> None:
    """Each estimate takes the place of that of its span. The caller removes the old flags."""
    c = estimates.c
    span = c.site, c.interval_s, c.start_time
    drafted = select(*span).where(c.site.in_(sites), c.draft == draft).correlate(None)
    old = c.site.in_(sites), c.draft == PUBLISHED, tuple_(*span).in_(drafted)
    transaction.execute(delete(estimates).where(*old))
    for table in (flags, estimates):
        own = table.c.site.in_(sites), table.c.draft == draft
        transaction.execute(update(table).where(*own).values(draft=PUBLISHED))
