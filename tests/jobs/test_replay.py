"""Results depend on the samples alone: not on packets, order, repeats, lateness or restarts."""

import tempfile

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mtwatch.db.store import Store
from mtwatch.jobs.cleaned_series import cleaned_packets
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.process import process_archive
from mtwatch.model.samples import Stream
from tests.support.live import Live
from tests.support.product import between, config_for
from tests.support.stored import assert_same_results, holds


def jumbled(survey, rng):
    timed = []
    for whole in survey.packets(survey.samples):
        edges = np.unique([0, *rng.integers(1, survey.samples, rng.integers(20, 120))]).tolist()
        for first, stop in zip(edges, [*edges[1:], survey.samples], strict=True):
            packet = whole.between(whole.first + first, whole.first + stop)
            delays = rng.exponential(300, rng.choice([1, 1, 1, 2])) * rng.choice(
                [1, 10], p=[0.97, 0.03]
            )
            timed += [(stop + delay, packet) for delay in delays]
    return [packet for _, packet in sorted(timed, key=lambda pair: pair[0])]


@pytest.mark.slow
@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_packets_order_repeats_and_crashes_change_neither_flags_nor_estimates(
    survey, processed, seed
):
    rng = np.random.default_rng(seed)
    packets = jumbled(survey, rng)
    with tempfile.TemporaryDirectory() as folder, Store.create(f"{folder}/live.db") as store:
        live = Live(store, config_for(survey))
        for batch in np.array_split(np.arange(len(packets)), 30):
            live.take([packets[n] for n in batch], rng.choice([1, 200]), rng.integers(1, 4))
            if rng.random() < 0.2:
                live.replay.checkpoint(
                    rng.choice(["A", "B"], rng.integers(1, 3), replace=False).tolist()
                )
            if rng.random() < 0.15:
                live.restart()
        live.finish()
        assert holds(str(store), survey)
        assert_same_results(str(store), processed, "AB")


@pytest.mark.parametrize("late", ["A", "B"])
def test_a_backlog_is_worked_in_while_live_data_goes_on(
    store, database_url, survey, processed, late
):
    live, other = Live(store, config_for(survey)), "AB".replace(late, "")
    stream = Stream(other, survey.rate_hz)
    live.take(between(survey, 0, 2000), steps=3)
    live.replay.checkpoint("AB")
    live.take(between(survey, 2000, 9000, sites=other) + between(survey, 8500, 9000, sites=late))
    assert live.replay.positions()[stream] <= survey.first + 2000, "it did not wait for its partner"
    live.take([], seconds=121, steps=5)
    assert live.replay.positions()[stream] > survey.first + 8500, "it waited for too long"

    live.take(between(survey, 2000, 8500, sites=late) + between(survey, 9000, 11_000))
    assert live.replay.stale()
    assert live.replay.positions()[stream] > survey.first + 10_500
    live.finish()
    assert_same_results(database_url, processed, "AB")


def test_a_restart_reads_only_what_came_after_the_checkpoint(sqlite_url, survey):
    with Store.create(sqlite_url) as store:
        live = Live(store, config_for(survey))
        live.take(between(survey, 0, 5000), steps=4)
        live.replay.checkpoint("AB")
        reached = live.replay.positions()
        live.restart()
        assert live.replay.positions() == reached
        assert min(reached.values()) > survey.first + 4500


def test_the_cleaned_series_is_the_undisturbed_one(survey, processed):
    stream, span = Stream("A", survey.rate_hz), (survey.first + 1000, survey.first + 7900)
    with Store.open(processed) as store:
        pairs = list(cleaned_packets(store, config_for(survey), stream, *span))
    raw, cleaned = (np.hstack([pair[n].values for pair in pairs]) for n in (0, 1))
    truth = survey.clean["A"][:, 1000:7900]
    np.testing.assert_array_equal(raw, survey.values["A"][:, 1000:7900])
    np.testing.assert_array_equal(cleaned[:, 0], raw[:, 0])
    usual = np.diff(truth).std(axis=1, keepdims=True)
    assert np.nanmax(np.abs(np.diff(raw - truth)) / usual) > 50
    assert np.max(np.abs(np.diff(cleaned - truth)) / usual) < 5


def test_sites_divided_among_cores_give_the_same_results(store, database_url, survey, processed):
    process_archive(store, config_for(survey), import_packets(store, survey.packets(5000)), cores=2)
    assert_same_results(database_url, processed, "AB")
