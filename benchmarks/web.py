"""The cost of the array page with many sites and years of record.

Only the newest estimate of a site has its rows, and old days are one chunk each. The page reads
neither, so they are there to make the indexes deep.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
from sqlalchemy import BigInteger, Column, MetaData, Table, insert, literal, select, text, true

from mtwatch.config import parse_config
from mtwatch.db import key_values, schema
from mtwatch.db.estimates import add_sounding
from mtwatch.db.store import Store
from mtwatch.model.sounding import LOCAL_OUTPUTS, Response, Sounding
from mtwatch.web import metrics
from mtwatch.web.documents import Documents, encode

NOW = datetime.now(UTC).replace(microsecond=0)
DAY_S, CHUNK_SAMPLES = 86400, 8192
UNMERGED_CHUNKS = 300  # of a second each: what waits, on average, for the next sweep
SPIKES_IN_LAST_DAY = 100


def add_to_each_site(transaction, table, spans_s, **columns):
    """A row for each stream and each (start, end), given in seconds before now."""
    kinds = {"first": BigInteger, "stop": BigInteger, "start": schema.Utc, "end": schema.Utc}
    spans = Table("spans", MetaData(), *(Column(name, kind) for name, kind in kinds.items()))
    spans.create(transaction)
    times = [[NOW - timedelta(seconds=ago_s) for ago_s in span] for span in spans_s]
    rows = [(*(int(each.timestamp()) for each in span), *span) for span in times]
    transaction.execute(insert(spans), [dict(zip(kinds, row, strict=True)) for row in rows])
    known = {
        "stream_id": schema.streams.c.id,
        "site": schema.streams.c.site,
        "first": spans.c.first,
        "stop": spans.c.stop,
        "value_count": 5 * (spans.c.stop - spans.c.first),
        "start_time": spans.c.start,
        "end_time": spans.c.end,
        "made_at": spans.c.end,
    }
    values = {name: value for name, value in known.items() if name in table.c}
    values |= {name: literal(value, table.c[name].type) for name, value in columns.items()}
    query = select(*values.values()).select_from(schema.streams.join(spans, true()))
    transaction.execute(insert(table).from_select(list(values), query))
    spans.drop(transaction)


def fill(store, count, days):
    places = {f"S{n:04d}": divmod(n, 40) for n in range(count)}
    sites = {
        name: {"sample_rate": 1, "latitude": row / 2 - 35, "longitude": column / 2 + 125}
        | {"daemon": f"d{row % 4}"}
        for name, (row, column) in places.items()
    }
    stop, daily = int(NOW.timestamp()), [((n + 1) * DAY_S, n * DAY_S) for n in range(days, 0, -1)]
    stream = {"rate_hz": "1", "first": stop - (days + 1) * DAY_S, "stop": stop, "channels": 31}
    stream |= {"value_count": 5 * (days + 1) * DAY_S, "byte_count": 0, "lag": 0, "pruned_to": 0}
    edges = [*range(DAY_S, UNMERGED_CHUNKS, -CHUNK_SAMPLES), *range(UNMERGED_CHUNKS, -1, -1)]
    recent = [(ago_s + 2, ago_s) for ago_s in range(0, DAY_S - 2, DAY_S // SPIKES_IN_LAST_DAY)]
    flag = {"rate_hz": "1", "channel": "ex", "kind": "spike", "replaced": True, "basis": ""}
    row = Response(1.0, "ex", "good", "", np.ones(2, complex), 1e-4 * np.eye(2), start=NOW, end=NOW)
    rows = [
        replace(row, period_s=2 ** (2 + k / 2), output=o) for k in range(25) for o in LOCAL_OUTPUTS
    ]
    with store.writing() as transaction:
        key_values.store_config(transaction, parse_config({"sites": sites}))
        transaction.execute(insert(schema.sites), [{"name": name} for name in sites])
        streams = [stream | {"site": name, "received_at": NOW} for name in sites]
        transaction.execute(insert(schema.streams), streams)
        chunks = [*daily, *pairwise(edges)]
        add_to_each_site(transaction, schema.chunks, chunks, channels=31, data=b"")
        add_to_each_site(transaction, schema.flags, daily + recent, **flag, found_at=0, draft=0)
        for interval_s in (0, DAY_S):
            head = {"interval_s": interval_s, "version": "", "settings": {}, "draft": 0}
            add_to_each_site(transaction, schema.estimates, daily, **head)
        for name in sites:
            add_sounding(transaction, Sounding(name, NOW - timedelta(days=9), NOW, tuple(rows)))
        for daemon in {site["daemon"] for site in sites.values()}:
            key_values.note_heartbeat(transaction, daemon)
        if not store.path:  # as autovacuum would have done
            transaction.execute(text("ANALYZE"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--years", type=float, default=2)
    parser.add_argument("--db", help="an empty database; by default a temporary SQLite file")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Store.create(given.db or f"{folder}/db") as store:
        answers = Documents(store)
        if answers.array()["sites"]:
            parser.error("--db must be empty")
        fill(store, given.sites, round(365 * given.years))
        work = {
            "/api/array, first": lambda: encode(answers.array()),
            "/api/array, again": lambda: encode(answers.array()),
            "/metrics": lambda: metrics.render(answers.array()),
            "/api/sites/S0000": lambda: encode(answers.site("S0000")),
        }
        for route, make in work.items():
            cpu_s, wall_s, size = time.process_time(), time.perf_counter(), len(make())
            cpu_s, wall_s = time.process_time() - cpu_s, time.perf_counter() - wall_s
            print(f"{route:18} {cpu_s:6.2f} s of CPU {wall_s:6.2f} s in all {size / 1e3:6.0f} kB")


if __name__ == "__main__":
    main()
