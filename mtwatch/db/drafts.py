"""Results of work that is done again stay out of sight until all of it has finished."""

from collections.abc import Collection
from enum import IntEnum
from fractions import Fraction

from sqlalchemy import delete, update

from mtwatch.db.estimates import of_site
from mtwatch.db.schema import PUBLISHED, estimates, flags
from mtwatch.db.store import Transaction
from mtwatch.timebase import to_datetime


class Draft(IntEnum):
    REWORK = 1  # the daemon's, for samples that came late
    REPROCESS = 2


def discard(transaction: Transaction, sites: Collection[str], draft: Draft) -> None:
    for table in (flags, estimates):
        transaction.execute(delete(table).where(table.c.site.in_(sites), table.c.draft == draft))


def publish(transaction: Transaction, sites: Collection[str], draft: Draft) -> None:
    """The caller removes what the draft replaces, in the same transaction."""
    for table in (flags, estimates):
        own = table.c.site.in_(sites), table.c.draft == draft
        transaction.execute(update(table).where(*own).values(draft=PUBLISHED))


def remove_intervals(
    transaction: Transaction, site: str, length_s: int, start_s: Fraction | int, end_s: int
) -> None:
    c = estimates.c
    within = c.start_time >= to_datetime(start_s), c.start_time < to_datetime(end_s)
    transaction.execute(delete(estimates).where(*of_site(site, length_s), *within))
