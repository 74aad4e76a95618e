"""Finding and removing what was made of some samples."""

from collections.abc import Collection

from sqlalchemy import ColumnElement, Table, and_, delete, func, literal, or_, select

from mtwatch.db import schema
from mtwatch.db.alerts import alerts
from mtwatch.db.archive import holdings
from mtwatch.db.earth_models import models
from mtwatch.db.modes import modes
from mtwatch.db.schema import checkpoints, estimates, flags, memory, responses, warnings
from mtwatch.db.store import Transaction
from mtwatch.model.spans import EARLIEST, Span
from mtwatch.model.timebase import to_datetime

_LINK = "link"  # the one watch of a site whose alerts do not come of what it recorded

Rows = dict[Table, ColumnElement[bool]]


def derived_rows(transaction: Transaction, site: str, span: Span, users: Collection[str]) -> Rows:
    """What rests on a site's samples in a span, there and at the `users` of that site.

    A user's results from before retention cut its samples cannot be made again, so of those only
    the estimates that name the site are meant.
    """

    def overlapping(table: Table) -> ColumnElement[bool]:
        return and_(table.c.start_time < span.end, table.c.end_time > span.start)

    def names_site(names: ColumnElement[str]) -> ColumnElement[bool]:
        return (literal(",") + names + ",").contains(f",{site},", autoescape=True)

    whole_from = dict.fromkeys([*users, site], EARLIEST)
    for holding in holdings(transaction, users).values():
        if holding.pruned_to and holding.stream.site != site:
            whole_from[holding.stream.site] = to_datetime(holding.start_s)

    def remade(table: Table, start: str) -> ColumnElement[bool]:
        c = table.c
        return or_(*(and_(c.site == name, c[start] >= time) for name, time in whole_from.items()))

    e, a = estimates.c, alerts.c
    referenced = select(responses).where(
        responses.c.estimate_id == e.id, names_site(responses.c.remotes)
    )
    used = or_(
        remade(estimates, "start_time"),
        and_(e.site.in_(users), or_(e.interval_s == 0, referenced.exists())),
    )
    lasted = a.since < span.end, or_(a.resolved_at.is_(None), a.resolved_at > span.start)
    return {
        flags: and_(flags.c.site == site, overlapping(flags)),
        estimates: and_(used, overlapping(estimates)),
        alerts: and_(remade(alerts, "since"), a.watch != _LINK, *lasted),
        models: and_(models.c.site.in_(whole_from), overlapping(models)),
        modes: and_(names_site(modes.c.sites), overlapping(modes)),
        warnings: and_(warnings.c.site == site, warnings.c.kind == "conflict"),
    }


def all_rows(site: str) -> Rows:
    """Of every table that names a site, but for its samples."""
    tables = schema.all_tables().sorted_tables
    return {t: t.c.site == site for t in tables if "site" in t.c and t is not schema.streams}


def count_rows(transaction: Transaction, rows: Rows) -> dict[str, int]:
    """By the name of the table."""
    return {
        table.name: transaction.scalar(select(func.count()).select_from(table).where(which)) or 0
        for table, which in rows.items()
    }


def remove_rows(transaction: Transaction, rows: Rows) -> None:
    for table, which in rows.items():
        transaction.execute(delete(table).where(which))


def remove_checkpoints(transaction: Transaction, site: str, from_us: int) -> None:
    own = checkpoints.c.site == site, checkpoints.c.time_us >= from_us
    transaction.execute(delete(checkpoints).where(*own))


def remove_keys(transaction: Transaction, prefix: str) -> None:
    # LIKE would ignore case in SQLite.
    transaction.execute(delete(memory).where(func.substr(memory.c.key, 1, len(prefix)) == prefix))


def remove_site(transaction: Transaction, site: str) -> None:
    """Its name, once nothing else is left of it."""
    transaction.execute(delete(schema.sites).where(schema.sites.c.name == site))


def last_position(transaction: Transaction, site: str) -> tuple[float, float] | None:
    """The latitude and longitude of its newest estimate that has them."""
    c = estimates.c
    placed = c.site == site, c.latitude.is_not(None), c.longitude.is_not(None)
    query = select(c.latitude, c.longitude).where(*placed).order_by(c.id.desc()).limit(1)
    row = transaction.execute(query).first()
    return row and (row.latitude, row.longitude)
