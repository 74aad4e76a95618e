"""1-D models of each site's best estimate, and of its interval estimates through time."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Integer,
    Select,
    Table,
    Text,
    delete,
    insert,
    select,
)

from mtwatch.db.estimates import BEST, _load, of_site
from mtwatch.db.schema import Utc, estimates, metadata
from mtwatch.db.store import Transaction
from mtwatch.model.sounding import Sounding

MOST_MODELS = 1000  # of one site and length of interval

# No foreign key: a best estimate is replaced every minute, and its model must outlive it.
models = Table(
    "models",
    metadata,
    Column("site", Text, primary_key=True),
    Column("interval_s", Integer, primary_key=True),
    Column("estimate_id", BigInteger, primary_key=True),
    Column("start_time", Utc, nullable=False),
    Column("end_time", Utc, nullable=False),
    Column("settings", Text, nullable=False),
    Column("model", JSON, nullable=False),  # as `mtwatch invert --json` gives a site
)


def _wanted(site: str, interval_s: int) -> Select[Any]:
    c = estimates.c
    if interval_s == BEST:
        return select(c.id).where(*of_site(site, BEST)).order_by(c.id.desc()).limit(1)
    newest_first = select(c.id).where(*of_site(site, interval_s)).order_by(c.start_time.desc())
    return newest_first.limit(MOST_MODELS)


def awaiting_models(
    transaction: Transaction, site: str, interval_s: int, settings: str, most: int
) -> dict[int, Sounding]:
    """By id, newest first, the estimates that have no model made with these settings."""
    c = models.c
    made = select(c.estimate_id).where(c.site == site, c.interval_s == interval_s)
    done = set(transaction.scalars(made.where(c.settings == settings)))
    lacking = [key for key in transaction.scalars(_wanted(site, interval_s)) if key not in done]
    return {key: next(_load(transaction, [estimates.c.id == key])) for key in lacking[:most]}


def add_model(
    transaction: Transaction,
    estimate_id: int,
    sounding: Sounding,
    settings: str,
    model: Mapping[str, object],
) -> None:
    c, interval_s = models.c, sounding.interval_s or BEST
    same = [c.site == sounding.site, c.interval_s == interval_s]
    same += [] if interval_s == BEST else [c.estimate_id == estimate_id]
    transaction.execute(delete(models).where(*same))
    row = {"site": sounding.site, "interval_s": interval_s, "estimate_id": estimate_id}
    span = {"start_time": sounding.start, "end_time": sounding.end}
    transaction.execute(insert(models), row | span | {"settings": settings, "model": model})


def prune_models(transaction: Transaction, site: str, interval_s: int) -> None:
    """Drop those past the limit, and those whose interval estimate was redone or removed."""
    c = models.c
    gone = c.estimate_id.not_in(_wanted(site, interval_s))
    transaction.execute(delete(models).where(c.site == site, c.interval_s == interval_s, gone))


def stored_models(
    transaction: Transaction, site: str, interval_s: int = BEST
) -> list[dict[str, Any]]:
    """Oldest first, each with `start` and `end`. One that could not be made has only `refused`."""
    c = models.c
    query = select(c.start_time, c.end_time, c.model)
    query = query.where(c.site == site, c.interval_s == interval_s).order_by(c.start_time)
    return [
        {"start": start, "end": end} | model for start, end, model in transaction.execute(query)
    ]
