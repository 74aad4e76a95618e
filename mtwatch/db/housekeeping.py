"""The newest housekeeping values of the sites, such as their batteries' voltages."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Integer, func, literal, select

from mtwatch.db import schema
from mtwatch.db.store import Transaction

MOST_READINGS = 32  # names at a site


def newest_readings(
    transaction: Transaction, sites: Collection[str]
) -> dict[str, dict[str, dict[str, Any]]]:
    """By site and name, the `time` and `value`. It hops along the key, and scans no old rows."""
    site, one, last = schema.sites.c.name, schema.readings.alias(), schema.readings.alias()
    first = select(func.min(one.c.name)).where(one.c.site == site).scalar_subquery()
    names = (
        select(site.label("site"), first.label("name"), literal(1, Integer).label("number"))
        .where(site.in_(sites))
        .cte(recursive=True)
    )
    later = one.c.site == names.c.site, one.c.name > names.c.name
    following = select(func.min(one.c.name)).where(*later).scalar_subquery()
    names = names.union_all(
        select(names.c.site, following, names.c.number + 1).where(
            names.c.name.is_not(None), names.c.number < MOST_READINGS
        )
    )
    own = select(last).where(last.c.site == names.c.site, last.c.name == names.c.name)
    own = own.order_by(last.c.time.desc()).limit(1)
    newest = (own.with_only_columns(each).scalar_subquery() for each in (last.c.time, last.c.value))
    query = select(names.c.site, names.c.name, *newest).where(names.c.name.is_not(None))
    found: dict[str, dict[str, dict[str, Any]]] = {each: {} for each in sites}
    for each, name, time, value in transaction.execute(query):
        found[each][name] = {"time": time, "value": value}
    return found
