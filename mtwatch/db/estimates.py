"""Stored soundings, with their basis."""

import math
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, RowMapping, delete, func, insert, select

from mtwatch import __version__
from mtwatch.db.bulk import insert_columns
from mtwatch.db.schema import COUNTS, PUBLISHED, estimates, responses
from mtwatch.db.store import Transaction
from mtwatch.kernels.tensors import apparent_resistivity, phase
from mtwatch.model.sounding import Counts, Noise, Response, Sounding

BEST = 0  # the `interval_s` of a best estimate
WIDEST_BEST_SPACING = timedelta(hours=1)
_WORDS = ("output", "grade", "reason", "method")
_FIGURES = ("period_s", "coherence", "residual_power", "replaced_share", "needs_s")
_PRINCIPAL = {"ex": 1, "ey": 0}  # the element of a row of Z that gives its resistivity


def of_site(site: str, interval_s: int, draft: int = PUBLISHED) -> list[ColumnElement[bool]]:
    c = estimates.c
    return [c.site == site, c.draft == draft, c.interval_s == interval_s]


def add_sounding(transaction: Transaction, sounding: Sounding, draft: int = PUBLISHED) -> None:
    """It takes the place of an estimate of the same interval, or of a best one just before it."""
    same = of_site(sounding.site, sounding.interval_s or BEST, draft)
    if sounding.interval_s is None:
        _thin_best(transaction, same, sounding.end)
    else:
        transaction.execute(
            delete(estimates).where(*same, estimates.c.start_time == sounding.start)
        )
    head = {
        "site": sounding.site,
        "interval_s": sounding.interval_s or BEST,
        "start_time": sounding.start,
        "end_time": sounding.end,
        "made_at": datetime.now(UTC),
        "version": __version__,
        "settings": sounding.settings,
        "latitude": sounding.latitude,
        "longitude": sounding.longitude,
        "elevation_m": sounding.elevation_m,
        "draft": draft,
        "corrections": sounding.corrections,
    }
    made = transaction.execute(insert(estimates).returning(estimates.c.id), head).scalar_one()
    if sounding.responses:
        columns = _to_columns(sounding.responses)
        columns["estimate_id"] = [made] * len(sounding.responses)
        insert_columns(transaction, responses, columns)


def _thin_best(transaction: Transaction, same: list[ColumnElement[bool]], end: datetime) -> None:
    """Best estimates are kept a tenth of their span apart, or an hour if that is less."""
    c = estimates.c
    query = select(c.id, c.start_time, c.end_time).where(*same).order_by(c.id.desc()).limit(2)
    newest = transaction.execute(query).all()
    if not newest:
        return
    last, *before = newest
    spacing = min((last.end_time - last.start_time) / 10, WIDEST_BEST_SPACING)
    if end <= last.end_time or (before and last.end_time - before[0].end_time < spacing):
        transaction.execute(delete(estimates).where(c.id == last.id))


def best_sounding(transaction: Transaction, site: str) -> Sounding | None:
    newest = select(func.max(estimates.c.id)).where(*of_site(site, BEST)).scalar_subquery()
    return next(_load(transaction, [estimates.c.id == newest]), None)


def soundings(
    transaction: Transaction,
    site: str,
    interval_s: int,
    since: datetime | None = None,
    until: datetime | None = None,
) -> Iterator[Sounding]:
    """Those that end after `since` and by `until`, oldest first. `interval_s` may be BEST."""
    which = of_site(site, interval_s)
    which += [] if since is None else [estimates.c.end_time > since]
    which += [] if until is None else [estimates.c.end_time <= until]
    return _load(transaction, which)


def interval_lengths_s(transaction: Transaction, sites: Collection[str]) -> list[int]:
    c = estimates.c
    stored = select(c.interval_s).where(c.site.in_(sites), c.draft == PUBLISHED).distinct()
    return sorted(set(transaction.scalars(stored)) - {BEST})


def _load(transaction: Transaction, which: list[ColumnElement[bool]]) -> Iterator[Sounding]:
    order = estimates.c.end_time, estimates.c.id
    heads = transaction.execute(select(estimates).where(*which).order_by(*order)).all()
    for first in range(0, len(heads), 200):
        some, c = heads[first : first + 200], responses.c
        query = select(responses).where(c.estimate_id.in_([head.id for head in some]))
        rows = transaction.execute(query.order_by(c.estimate_id, c.period_s, c.output)).mappings()
        by_estimate = groupby(rows, lambda row: row["estimate_id"])
        found = {key: tuple(map(_from_row, group)) for key, group in by_estimate}
        for head in some:
            yield Sounding(
                head.site,
                head.start_time,
                head.end_time,
                found.get(head.id, ()),
                head.interval_s or None,
                head.settings,
                head.latitude,
                head.longitude,
                head.elevation_m,
                corrections=head.corrections or {},
            )


def _to_columns(found: Sequence[Response]) -> dict[str, list[Any]]:
    nothing = complex(np.nan, np.nan)
    values, covariance = np.array([r.value for r in found]), np.array([r.covariance for r in found])
    errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2).real)
    noise = np.array([r.noise.value if r.noise else (nothing, nothing) for r in found])
    principal = np.arange(len(found)), [_PRINCIPAL.get(r.output, 0) for r in found]
    z = np.where([r.output in _PRINCIPAL for r in found], values[principal], nothing)
    rho = apparent_resistivity(z, errors[principal], np.array([r.period_s for r in found]))
    shares = np.array([r.phase_share for r in found])
    angle = phase(z, (errors * shares)[principal])
    numbers = {
        "x_err": errors[:, 0],
        "y_err": errors[:, 1],
        "x_phase_share": shares[:, 0],
        "y_phase_share": shares[:, 1],
        "rho_ohm_m": rho[0],
        "rho_err_ohm_m": rho[1],
        "phase_deg": angle[0],
        "phase_err_deg": np.where(np.isnan(z), np.nan, angle[1]),
    }
    pairs = {"x": values[:, 0], "y": values[:, 1], "covariance": covariance[:, 0, 1]}
    for name, column in (pairs | {"noise_x": noise[:, 0], "noise_y": noise[:, 1]}).items():
        numbers |= {f"{name}_re": column.real, f"{name}_im": column.imag}
    for name in _FIGURES:
        numbers[name] = np.array([getattr(r, name) for r in found], float)
    for name in ("signal_coherence", "noise_coherence"):
        numbers[name] = np.array([r.noise and getattr(r.noise, name) for r in found], float)
    table = np.array(list(numbers.values()))
    with_nulls = table.astype(object)
    with_nulls[~np.isfinite(table)] = None
    return {
        **dict(zip(numbers, with_nulls.tolist(), strict=True)),
        **{name: [getattr(r, name) for r in found] for name in _WORDS},
        **{f"rejected_by_{s}": [int(getattr(r.counts, s)) for r in found] for s in COUNTS},
        "events": [int(r.counts.events) for r in found],
        "remotes": [",".join(r.remotes) for r in found],
        "start_time": [r.start for r in found],
        "end_time": [r.end for r in found],
        "near_field": [r.noise and bool(r.noise.near_field) for r in found],
        "correlation": [r.correlation.astype("<c16").tobytes() for r in found],
    }


def _from_row(row: RowMapping) -> Response:
    def number(name: str) -> float:
        return math.nan if row[name] is None else float(row[name])

    def pair(name: str) -> complex:
        return complex(number(f"{name}_re"), number(f"{name}_im"))

    noise, between = None, pair("covariance")
    if row["near_field"] is not None:
        shares = number("signal_coherence"), number("noise_coherence")
        noise = Noise(np.array([pair("noise_x"), pair("noise_y")]), *shares, row["near_field"])
    return Response(
        **{name: row[name] for name in (*_WORDS, *_FIGURES)},
        value=np.array([pair("x"), pair("y")]),
        covariance=np.array(
            [[number("x_err") ** 2, between], [between.conjugate(), number("y_err") ** 2]]
        ),
        correlation=np.frombuffer(row["correlation"], "<c16"),
        remotes=tuple(filter(None, row["remotes"].split(","))),
        counts=Counts(row["events"], *(row[f"rejected_by_{stage}"] for stage in COUNTS)),
        start=row["start_time"],
        end=row["end_time"],
        noise=noise,
        phase_share=np.nan_to_num([number("x_phase_share"), number("y_phase_share")], nan=1.0),
    )
