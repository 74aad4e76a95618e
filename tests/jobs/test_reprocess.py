import os
import signal
import threading
from datetime import timedelta
from fractions import Fraction

import pytest

from mtwatch.db.store import Store
from mtwatch.jobs import reprocess as pieces
from mtwatch.jobs.reprocess import reprocess
from mtwatch.model.errors import ConfigError
from mtwatch.model.timebase import to_datetime
from mtwatch.simulator import simulate
from tests.support.product import config_for, process, run, write_config
from tests.support.servers import wait_for
from tests.support.stored import assert_same_results, results

pytestmark = pytest.mark.slow

NO_STUDIES = {"modes": {"enabled": False}, "inversion": {"enabled": False}}
DAILY = {"estimate": {"intervals_s": [86400], "longest_period_s": 3000.0}, **NO_STUDIES}


@pytest.fixture(scope="module")
def days():
    """Four days, and so four pieces, with a sample each 16 s."""
    made = simulate(["A", "B"], 4 * 5400, rate_hz=Fraction(1, 16), seed=8)
    made.add_spikes("A", 40)
    return made


@pytest.fixture(scope="module")
def undespiked(days, tmp_path_factory):
    path = tmp_path_factory.mktemp("undespiked") / "mtwatch.db"
    with Store.create(str(path)) as store:
        process(store, config_for(days, despike={"mode": "off"}, **DAILY), days.packets(5400))
    return str(path)


def rebuilt(undespiked, url, days, **options):
    run("restore", undespiked, "--db", url)
    with Store.open(url) as store:
        reprocess(store, config_for(days, database=url, **DAILY), ["A", "B"], **options)
    return url


@pytest.fixture(scope="module")
def serial(undespiked, days, tmp_path_factory):
    return rebuilt(
        undespiked, str(tmp_path_factory.mktemp("serial") / "mtwatch.db"), days, workers=1
    )


def test_new_settings_give_what_they_would_have_given_from_the_start(
    serial, undespiked, days, sqlite_url
):
    with Store.create(sqlite_url) as store:
        process(store, config_for(days, **DAILY), days.packets(5400))
    assert not results(undespiked, "AB")[0]
    assert len(results(serial, "AB")[0]) >= 35
    assert_same_results(serial, sqlite_url, "AB")


def test_local_processes_give_the_serial_results(serial, undespiked, days, sqlite_url):
    assert_same_results(rebuilt(undespiked, sqlite_url, days, workers=2), serial, "AB")


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_results(
    serial, undespiked, days, postgresql_url
):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        process_ids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            busy = wait_for(
                lambda: [at for at, tasks in client.processing().items() if tasks], "work"
            )
            os.kill(process_ids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        rebuilt(undespiked, postgresql_url, days, scheduler=cluster.scheduler_address)
        killer.join()
    assert killed
    assert_same_results(postgresql_url, serial, "AB")


def test_the_old_results_stay_until_all_is_done_and_a_piece_may_run_twice(
    undespiked, serial, days, sqlite_url
):
    run("restore", undespiked, "--db", sqlite_url)
    with Store.open(sqlite_url) as store:
        planned, _ = pieces.plan(
            store, config_for(days, database=sqlite_url, **DAILY), ["A", "B"], None, None
        )
        for piece in [*planned, planned[1]]:
            pieces.work(piece)
        assert_same_results(sqlite_url, undespiked, "AB")
        pieces.publish(store, planned, pieces.ResumeState())
    assert results(sqlite_url, "AB")[0] == results(serial, "AB")[0]


def test_only_the_span_and_the_sites_that_are_named_change(undespiked, days, sqlite_url):
    run("restore", undespiked, "--db", sqlite_url)
    start_s = days.first / days.rate_hz + 86400
    with Store.open(sqlite_url) as store:
        config = config_for(days, database=sqlite_url, **DAILY)
        reprocess(store, config, ["A"], (start_s, start_s + 86400), workers=1)
    start, (flags, estimates) = to_datetime(start_s), results(sqlite_url, "AB")
    new = [key for key, each in estimates.items() if each.settings["despike"]["mode"] != "off"]
    # The last day was not closed at the checkpoint, so it is made with the settings in force.
    days_after = [(site, (end - start).days) for site, length_s, end in new if length_s]
    assert days_after == [("A", 1), ("A", 3)]
    before_the_end = [flag["start"] for flag in flags if flag["start"] < start + timedelta(days=2)]
    assert len(before_the_end) >= 8
    assert all(-0.1 < (time - start) / timedelta(days=1) < 1 for time in before_the_end)


@pytest.mark.parametrize("span", [("--since", "2025-01-01"), ("--until", "2023-01-01")])
def test_a_span_with_nothing_in_it_is_refused_with_the_one_that_has(processed, tmp_path, span):
    config = write_config(tmp_path, "AB", processed, "mqtt://127.0.0.1:1")
    with pytest.raises(ConfigError, match=r"begin at 2024-01-01T00:00:00Z.* is at 2024-01-01T0"):
        run("reprocess", "--config", config, *span)


def test_the_span_that_is_told_begins_with_the_samples(sqlite_url, tmp_path):
    late = simulate(["A", "B"], 4000, first=1_704_067_200 + 7200)
    config = write_config(tmp_path, "AB", sqlite_url, "mqtt://127.0.0.1:1")
    with Store.create(sqlite_url) as store:
        with pytest.raises(ConfigError, match="no checkpoint"):
            run("reprocess", "--config", config)
        process(store, config_for(late), late.packets(4000))
    assert "from 2024-01-01T02:00:00Z to" in run("reprocess", "--config", config)
