"""A site's estimates through time, in few enough numbers to draw."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy import ColumnElement, func, literal, select

from mtwatch.db.estimates import _load, of_site
from mtwatch.db.schema import COUNTS, estimates, responses
from mtwatch.db.store import Transaction
from mtwatch.model.arrays import Floats
from mtwatch.model.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.model.spans import ALWAYS, Span


@dataclass(frozen=True)
class History:
    """Arrays are (LOCAL_OUTPUTS, intervals, periods), and NaN where there is no value."""

    starts: list[datetime]
    period_s: list[float]
    rho_ohm_m: Floats  # of xy, of yx, and none for the tipper; none where untrustworthy
    rho_err_ohm_m: Floats
    rejected_share: Floats

    def median_rho_ohm_m(self) -> Floats:
        """(LOCAL_OUTPUTS, periods), over the intervals."""
        by_period = self.rho_ohm_m.swapaxes(1, 2)
        medians, known = np.full(by_period.shape[:2], np.nan), np.isfinite(by_period).any(axis=2)
        if known.any():
            medians[known] = np.nanmedian(by_period[known], axis=1)
        return medians


def estimate_ends(transaction: Transaction, site: str, interval_s: int) -> list[datetime]:
    c = estimates.c
    query = select(c.end_time).where(*of_site(site, interval_s)).order_by(c.end_time)
    return list(transaction.scalars(query))


def count_estimates(
    transaction: Transaction, site: str, interval_s: int, span: Span = ALWAYS
) -> int:
    query = select(func.count()).where(*of_site(site, interval_s), *_touching(span))
    return transaction.execute(query).scalar_one()


def _touching(span: Span) -> list[ColumnElement[bool]]:
    return [estimates.c.end_time > span.start, estimates.c.start_time < span.end]


def sounding_at(
    transaction: Transaction, site: str, interval_s: int, until: datetime | None
) -> Sounding | None:
    """The last one that ends by `until`."""
    c = estimates.c
    query = select(c.id).where(*of_site(site, interval_s))
    query = query if until is None else query.where(c.end_time <= until)
    last = query.order_by(c.id.desc() if not interval_s else c.start_time.desc()).limit(1)
    return next(_load(transaction, [c.id == transaction.scalar(last)]), None)


def history(
    transaction: Transaction, site: str, interval_s: int, newest: int, span: Span = ALWAYS
) -> History:
    e, r = estimates.c, responses.c
    query = select(e.id, e.start_time).where(*of_site(site, interval_s), *_touching(span))
    heads = transaction.execute(query.order_by(e.start_time.desc()).limit(newest)).all()[::-1]
    place = {head.id: n for n, head in enumerate(heads)}
    rejected = sum((r[f"rejected_by_{stage}"] for stage in COUNTS), literal(0))
    keys = r.estimate_id, r.period_s, r.output, r.grade
    rows = transaction.execute(
        select(*keys, r.rho_ohm_m, r.rho_err_ohm_m, rejected, r.events).where(
            r.estimate_id.in_(place), r.output.in_(LOCAL_OUTPUTS), r.events > 0
        )
    ).all()
    periods_s = sorted({row.period_s for row in rows})
    table = np.full((3, len(LOCAL_OUTPUTS), len(heads), len(periods_s)), np.nan)
    for key, period_s, output, grade, rho, rho_err, lost, events in rows:
        trusted = (None, None) if grade == "untrustworthy" else (rho, rho_err)
        cell = LOCAL_OUTPUTS.index(output), place[key], periods_s.index(period_s)
        table[:, *cell] = *trusted, lost / events
    return History([head.start_time for head in heads], periods_s, *table)
