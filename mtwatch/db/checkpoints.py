"""The engine's state on disk: checkpoints of each site, and its window buffers in pages.

Where retention has removed samples, neither can be rebuilt. So if the layout of a released format
changes, FORMAT goes up and the old one stays readable. Format 1 has no spectral blocks: they are
made from its buffers when work goes on. Format 2 lacks each channel's quietest level, which is
learnt afresh.
"""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import orjson
import zstandard
from sqlalchemy import bindparam, delete, insert, or_, select, update

from mtwatch.db import schema
from mtwatch.db.schema import checkpoints, pages
from mtwatch.db.store import Transaction
from mtwatch.streams.buffer import Windows
from mtwatch.streams.state import State

FORMAT = 3
READABLE_FORMATS = (1, 2, 3)
PAGE_WINDOWS = 64
_EMPTY = Windows.allocate(0)
_RECORD = np.dtype(
    [
        ("index", "<i8"),
        ("coefficients", "<c8", _EMPTY.coefficients.shape[1:]),
        ("replaced", "<f4", _EMPTY.replaced.shape[1:]),
    ]
)


class Checkpoint(NamedTuple):
    time_us: int  # it rests on no sample from this time on
    id: int


class Progress(NamedTuple):
    """What a site's newest checkpoint has allowed for."""

    seen_chunk: int  # the serial of the newest chunk
    stale_from_s: Fraction | None  # the time of late samples that have yet to be worked in


def write_progress(transaction: Transaction, site: str, progress: Progress) -> None:
    stale_s = progress.stale_from_s
    values = {"seen_chunk": progress.seen_chunk, "stale_from_us": stale_s and to_us(stale_s)}
    transaction.execute(update(schema.sites).where(schema.sites.c.name == site), values)


def read_progress(transaction: Transaction, sites: Collection[str]) -> dict[str, Progress]:
    c = schema.sites.c
    query = select(c.name, c.seen_chunk, c.stale_from_us).where(c.name.in_(sites))
    return {
        site: Progress(seen, None if stale_us is None else Fraction(stale_us, 1_000_000))
        for site, seen, stale_us in transaction.execute(query)
    }


def to_us(time_s: Fraction) -> int:
    return math.floor(time_s * 1_000_000)


def pack_state(state: State) -> bytes:
    layout = [(name, array.dtype.str, array.shape) for name, array in state.items()]
    parts = [orjson.dumps(layout), b"\n", *(array.tobytes() for array in state.values())]
    return zstandard.ZstdCompressor(1, write_checksum=True).compress(b"".join(parts))


def unpack_state(data: bytes) -> State:
    layout, _, body = zstandard.decompress(data).partition(b"\n")
    state, offset = {}, 0
    for name, dtype, shape in orjson.loads(layout):
        state[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += state[name].nbytes
    return state


def list_checkpoints(
    transaction: Transaction, sites: Collection[str]
) -> dict[str, list[Checkpoint]]:
    """Oldest first, for the sites that have any."""
    c = checkpoints.c
    query = select(c.site, c.time_us, c.id).where(c.site.in_(sites), c.format.in_(READABLE_FORMATS))
    rows = transaction.execute(query.order_by(c.site, c.time_us, c.id))
    by_site = groupby(rows, lambda row: row.site)
    return {site: [Checkpoint(*row[1:]) for row in group] for site, group in by_site}


def read_state(transaction: Transaction, checkpoint: Checkpoint) -> State:
    query = select(checkpoints.c.data).where(checkpoints.c.id == checkpoint.id)
    return unpack_state(transaction.execute(query).scalar_one())


def rewrite_state(transaction: Transaction, checkpoint: Checkpoint, state: State) -> None:
    own = update(checkpoints).where(checkpoints.c.id == checkpoint.id)
    transaction.execute(own.values(data=pack_state(state), format=FORMAT))


def write_checkpoints(
    transaction: Transaction, site: str, valid_to_us: int, new: Sequence[tuple[int, bytes]]
) -> None:
    """`new` are times with packed states. They replace all that is stored after `valid_to_us`."""
    c = checkpoints.c
    outdated = or_(
        c.time_us > valid_to_us, c.time_us >= new[0][0], c.format.not_in(READABLE_FORMATS)
    )
    transaction.execute(delete(checkpoints).where(c.site == site, outdated))
    rows = [{"site": site, "time_us": us, "format": FORMAT, "data": data} for us, data in new]
    transaction.execute(insert(checkpoints), rows)
    stored = list_checkpoints(transaction, [site])[site]
    kept = thinned([checkpoint.time_us for checkpoint in stored])
    dropped = [checkpoint.id for i, checkpoint in enumerate(stored) if i not in kept]
    transaction.execute(delete(checkpoints).where(c.id.in_(dropped)))


def thinned(times: Sequence[int]) -> set[int]:
    """Which of these ascending times to keep, so that no gap is longer than its age.

    Going back by any length of time then costs at most twice that length.
    """
    kept = [len(times) - 1]
    for i in range(len(times) - 2, -1, -1):
        newer = times[kept[-1]]
        if i == 0 or newer - times[i - 1] > times[-1] - newer:
            kept.append(i)
    return set(kept)


def read_pages(transaction: Transaction, stream_id: int) -> dict[int, Windows]:
    query = select(pages.c.level, pages.c.data).where(pages.c.stream_id == stream_id)
    rows = transaction.execute(query.order_by(pages.c.level, pages.c.page))
    levels = {}
    for level, group in groupby(rows, lambda row: row.level):
        records = np.frombuffer(b"".join(row.data for row in group), _RECORD)
        levels[level] = Windows(records["index"], records["coefficients"], records["replaced"])
    return levels


def write_pages(
    transaction: Transaction, stream_id: int, changed: Sequence[tuple[int, Windows, int]]
) -> None:
    """For each level: its whole buffer, and the first window that may differ from the stored."""
    removals, rows = [], []
    for level, windows, first_changed in changed:
        page = windows.index // PAGE_WINDOWS
        first_page = first_changed // PAGE_WINDOWS
        oldest = int(page[0]) if len(page) else first_page
        removals.append({"of_level": level, "oldest": oldest, "first_page": first_page})
        start = int(np.searchsorted(page, first_page))
        new, page = windows[start:], page[start:]
        records = np.empty(len(new), _RECORD)
        records["index"], records["replaced"] = new.index, new.replaced
        records["coefficients"] = new.coefficients
        edges = [*np.unique(page, return_index=True)[1].tolist(), len(page)]
        place = {"stream_id": stream_id, "level": level}
        rows += [
            place | {"page": int(page[a]), "data": records[a:b].tobytes()}
            for a, b in pairwise(edges)
        ]
    c = pages.c
    outside = or_(c.page < bindparam("oldest"), c.page >= bindparam("first_page"))
    removal = delete(pages).where(
        c.stream_id == stream_id, c.level == bindparam("of_level"), outside
    )
    for statement, parameters in ((removal, removals), (insert(pages), rows)):
        if parameters:
            transaction.execute(statement, parameters)
