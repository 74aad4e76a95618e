import dataclasses
from datetime import timedelta
from fractions import Fraction

import numpy as np
import sqlalchemy as sa

from mtwatch.db import retention, schema
from mtwatch.db.archive import CHUNK_SAMPLES, Archive
from mtwatch.db.estimates import BEST, add_sounding, soundings
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.maintenance import disk_warning, sweep
from mtwatch.jobs.process import process_archive
from mtwatch.model.samples import Stream
from mtwatch.simulator import simulate
from tests.support.product import between, config_for, process
from tests.support.stored import holds, results

QUICK = {"estimate": {"intervals_s": []}, "modes": {"enabled": False}}
QUICK["inversion"] = {"enabled": False}
STREAM = Stream("A", Fraction(1))


def count(store, table):
    with store.reading() as transaction:
        return transaction.scalar(sa.select(sa.func.count()).select_from(table))


def test_small_chunks_are_merged_and_no_value_changes(store, database_url, survey):
    for packet in between(survey, 0, 1000, 20):
        import_packets(store, [packet])
    assert count(store, schema.chunks) == 100
    process_archive(store, config_for(survey, **QUICK), {})
    assert count(store, schema.chunks) <= 4
    assert holds(database_url, survey, 1000)


def test_samples_are_kept_for_their_time_or_size_and_the_estimate_outlives_them(
    store, database_url
):
    record = simulate(["A"], 5 * CHUNK_SAMPLES, first=200_000 * CHUNK_SAMPLES)
    process(store, config_for(record, **QUICK), record.packets(CHUNK_SAMPLES))
    assert holds(database_url, record)
    before = results(database_url, "A")[1]

    sweep(store, config_for(record, retention={"raw_days": 2.5 * CHUNK_SAMPLES / 86400}))
    held = Archive(store).refresh()[STREAM]
    assert (held.first, held.value_count) == (
        record.first + 2 * CHUNK_SAMPLES,
        5 * 3 * CHUNK_SAMPLES,
    )

    sweep(store, config_for(record, retention={"raw_gigabytes": held.byte_count / 2 / 1e9}))
    archive = Archive(store)
    assert archive.refresh()[STREAM].first == record.first + 4 * CHUNK_SAMPLES
    left = archive.read(
        STREAM, record.first + 4 * CHUNK_SAMPLES, record.first + 5 * CHUNK_SAMPLES
    ).values
    np.testing.assert_array_equal(left, record.values["A"][:, -CHUNK_SAMPLES:])

    process_archive(store, config_for(record, **QUICK), {})
    ((key, after),) = results(database_url, "A")[1].items()
    np.testing.assert_array_equal(after.z, before[key].z)


def test_samples_that_have_not_been_worked_are_never_removed(store, database_url):
    record = simulate(["A"], 3 * CHUNK_SAMPLES)
    import_packets(store, record.packets(CHUNK_SAMPLES))
    sweep(store, config_for(record, retention={"raw_days": 0.001, "raw_gigabytes": 1e-9}))
    assert holds(database_url, record)


def test_old_estimates_are_thinned_by_the_stated_rule(store, survey, processed):
    model = next(iter(results(processed, "A")[1].values()))
    start = model.start.replace(hour=0, minute=0, second=0)
    with store.writing() as transaction:
        for hours in range(6, 240, 6):
            end = start + timedelta(hours=hours)
            best = dataclasses.replace(model, start=start, end=end, interval_s=None, responses=())
            hour = dataclasses.replace(best, start=end - timedelta(hours=1), interval_s=3600)
            add_sounding(transaction, best)
            add_sounding(transaction, hour)
    list(retention.thin_estimates(store, config_for(survey), most=10))
    with store.reading() as transaction:
        best, hourly = (
            [(each.end - start) // timedelta(hours=1) for each in soundings(transaction, "A", n)]
            for n in (BEST, 3600)
        )
    assert best == [18, 42, 60, *range(66, 240, 6)]
    assert hourly == list(range(180, 240, 6))


def test_the_disk_warning_comes_two_weeks_ahead(survey):
    config = config_for(survey, sites={"A": {"sample_rate": 1024}})
    assert "raw_days" in disk_warning(config, 20 * 10**9)
    assert disk_warning(config, 50 * 10**9) is None
