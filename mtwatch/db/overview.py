"""What the array page needs of every site. No query reads the old samples, flags or intervals."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import bindparam, func, select

from mtwatch.db.archive import Holding
from mtwatch.db.modes import modes
from mtwatch.db.schema import PUBLISHED, chunks, flags, responses
from mtwatch.db.store import Transaction
from mtwatch.estimation.modes.results import ArrayModes, BandModes
from mtwatch.model.sounding import Grade
from mtwatch.model.timebase import to_datetime

RECENT_S = 86400
MOST_RECENT_SAMPLES = 2**20  # a day at a high rate is too many chunks to count at each look

_VALUES = select(func.sum(chunks.c.value_count), func.min(chunks.c.first)).where(
    chunks.c.stream_id == bindparam("stream_id"), chunks.c.stop > bindparam("first")
)
_SPIKES = select(func.count()).where(
    flags.c.site == bindparam("site"),
    flags.c.draft == PUBLISHED,
    flags.c.start_time >= bindparam("since"),
    flags.c.kind.in_(("spike", "step")),
)


@dataclass(frozen=True)
class Activity:
    availability: float
    spikes_per_hour: float  # steps too


class Precision(NamedTuple):
    """As much of one row of an estimate as tells how well it is known."""

    period_s: float
    output: str
    grade: Grade
    reason: str
    rho_ohm_m: float | None
    rho_err_ohm_m: float | None
    x_err: float | None
    y_err: float | None
    start_time: datetime | None
    end_time: datetime | None
    needs_s: float | None
    events: int


_PRECISIONS = (
    select(*(responses.c[name] for name in Precision._fields))
    .where(responses.c.estimate_id == bindparam("estimate_id"))
    .order_by(responses.c.period_s, responses.c.output)
)
_IMPEDANCE = _PRECISIONS.where((responses.c.output == "ex") | (responses.c.output == "ey"))
_TIPPER = _PRECISIONS.where(responses.c.output == "hz")


def recent_activity(transaction: Transaction, holding: Holding) -> Activity | None:
    """Over the day before the stream's newest sample. None if retention has left nothing."""
    site, rate_hz = holding.stream
    first = max(holding.stop - min(int(RECENT_S * rate_hz), MOST_RECENT_SAMPLES), holding.first)
    span = {"stream_id": holding.id, "first": first}
    values, earliest = transaction.execute(_VALUES, span).one()
    if not values:
        return None
    first = min(first, earliest)  # whole chunks were counted
    since = to_datetime(first / rate_hz)
    spikes = transaction.execute(_SPIKES, {"site": site, "since": since}).scalar_one()
    availability = values / ((holding.stop - first) * holding.channels.bit_count())
    recorded_h = availability * (holding.stop - first) / float(rate_hz) / 3600
    return Activity(availability, spikes / recorded_h)


def precisions(transaction: Transaction, estimate_id: int) -> list[Precision]:
    """In order of period: the rows of Z, or the tipper's at a site with no electric channels."""
    for query in (_IMPEDANCE, _TIPPER):
        if rows := transaction.execute(query, {"estimate_id": estimate_id}).all():
            break
    return list(map(Precision._make, rows))


def mode_arrays(transaction: Transaction) -> list[list[str]]:
    """The sites of each array whose modes are stored."""
    listed = transaction.scalars(select(modes.c.sites).order_by(modes.c.daemon, modes.c.number))
    return [names.split(",") for names in listed]


def modes_of(transaction: Transaction, site: str) -> ArrayModes | None:
    """Of the first array that has the site. The others' are not read, as they are large."""
    members = next((names for names in mode_arrays(transaction) if site in names), None)
    if members is None:
        return None
    row = transaction.execute(select(modes).where(modes.c.sites == ",".join(members))).all()[0]
    bands = tuple(map(BandModes.from_document, row.bands))
    return ArrayModes(tuple(members), row.start_time, row.end_time, bands)
