"""A database in which a large array holds a long record already.

Processing a month of 1000 sites would take hours, so one group of three is processed, and its
checkpoints, buffers and newest samples are copied under the other groups' names.
"""

from fractions import Fraction

import numpy as np
import sqlalchemy as sa

from mtwatch.config import Config, parse_config
from mtwatch.db import schema
from mtwatch.db.archive import CHUNK_SAMPLES
from mtwatch.db.checkpoints import pack_state, unpack_state
from mtwatch.db.store import Store
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.process import process_archive
from mtwatch.jobs.processes import usable_cores
from mtwatch.simulator import Survey

MEMBERS = "ABC"


def group_names(group: int) -> list[str]:
    return [f"G{group:04d}{member}" for member in MEMBERS]


def site_tables(groups: int, rate: int) -> dict[str, dict]:
    """The members of a group are each other's remotes."""
    return {
        site: {"sample_rate": rate, "remotes": [other for other in names if other != site]}
        for names in map(group_names, range(groups))
        for site in names
    }


def fill(database: str, survey: Survey, stop: int, config: Config) -> None:
    """With the samples before `stop` of `survey`, whose sites are the first group of `config`."""
    tables = {"sites": site_tables(1, int(survey.rate_hz))}
    own = parse_config(tables | {"estimate": {"buffer_windows": config.estimate.buffer_windows}})
    with Store.create(database) as store:
        packets = (each.between(each.first, stop) for each in survey.packets(survey.samples))
        start_s: dict[str, Fraction] = import_packets(store, packets)
        process_archive(store, own, start_s, cores=usable_cores())
        with store.writing() as transaction:
            _copy_group(transaction, len(config.sites) // len(MEMBERS), stop)


def _copy_group(transaction: sa.Connection, groups: int, stop: int) -> None:
    def rows(table: sa.Table, *conditions: sa.ColumnElement[bool]) -> list[dict]:
        return [
            dict(row) for row in transaction.execute(table.select().where(*conditions)).mappings()
        ]

    def add(table: sa.Table, new: list[dict]) -> None:
        transaction.execute(
            table.insert(), [{k: v for k, v in r.items() if k != "id"} for r in new]
        )

    kept_from = stop - stop % CHUNK_SAMPLES - CHUNK_SAMPLES  # as if retention had taken the rest
    sites, streams, pages = rows(schema.sites), rows(schema.streams), rows(schema.pages)
    chunks = rows(schema.chunks, schema.chunks.c.first >= kept_from)
    newest = {row["site"]: row for row in sorted(rows(schema.checkpoints), key=lambda r: r["id"])}
    for group in range(1, groups):
        names = dict(zip(group_names(0), group_names(group), strict=True))
        add(schema.sites, [row | {"name": names[row["name"]]} for row in sites])
        for stream in streams:
            site, row = names[stream["site"]], newest[stream["site"]]
            copy = stream | {"site": site, "pruned_to": kept_from, "id": None}
            stream_id = transaction.execute(schema.streams.insert(), copy).inserted_primary_key[0]
            for table, held in ((schema.chunks, chunks), (schema.pages, pages)):
                own = (each for each in held if each["stream_id"] == stream["id"])
                add(table, [each | {"stream_id": stream_id} for each in own])
            add(schema.checkpoints, [row | {"site": site, "data": _renamed(row["data"], group)}])
    seen = transaction.scalar(sa.select(sa.func.max(schema.chunks.c.id)))
    transaction.execute(schema.sites.update().values(seen_chunk=seen))


def _renamed(checkpoint: bytes, group: int) -> bytes:
    old, new = (group_names(each)[0][:-1] for each in (0, group))
    state = {key.replace(old, new): array for key, array in unpack_state(checkpoint).items()}
    for key, array in state.items():
        if array.dtype.kind == "U":
            state[key] = np.char.replace(array, old, new)
        elif key.endswith("/partners"):
            state[key] = np.frombuffer(
                array.tobytes().replace(old.encode(), new.encode()), np.uint8
            )
    return pack_state(state)
