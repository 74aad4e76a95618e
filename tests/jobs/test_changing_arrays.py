"""Sites that join, leave, come back or change their rate while the daemon runs."""

from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.db.store import Store
from mtwatch.model.samples import Packet, Stream
from mtwatch.simulator import simulate
from tests.support.live import Live
from tests.support.product import process
from tests.support.stored import assert_same_results, results

pytestmark = pytest.mark.slow


@pytest.fixture
def store(sqlite_url):
    with Store.create(sqlite_url) as made:
        yield made


def config(estimate=None, **sites):
    tables = {k: v if isinstance(v, dict) else {"sample_rate": v} for k, v in sites.items()}
    return parse_config({"sites": tables, "estimate": {"intervals_s": [3600]} | (estimate or {})})


def part(survey, site, first, stop):
    return Packet(site, survey.rate_hz, survey.first + first, survey.values[site][:, first:stop])


def hours(store, site):
    return [each for each in results(str(store), [site])[1].values() if each.interval_s]


def assert_as_from_files(live, packets, folder):
    live.finish()
    with Store.create(f"{folder}/files.db") as files:
        process(files, live.config, packets)
    assert_same_results(str(live.store), str(files), list(live.config.sites))


def test_a_site_that_comes_back_does_not_set_its_remote_back(store):
    survey, short = simulate("AB", 20_000, seed=1), {"buffer_windows": 512}
    live = Live(store, config(short, A=1, B=1))
    live.take([part(survey, site, 0, 5000) for site in "AB"], steps=6)
    live.replay.checkpoint("AB")
    live.restart(config(short, A=1))
    live.take([part(survey, "A", 5000, 20_000)], steps=20)
    live.replay.checkpoint("A")
    live.restart(config(short, A=1, B=1))
    assert live.replay.positions()[Stream("A", 1)] > survey.first + 19_500
    live.take([], seconds=200, steps=30)
    live.finish()
    assert all(
        row.remotes == ("A",) for row in hours(store, "B")[1].responses if row.output == "hx"
    )


def test_estimates_at_an_earlier_rate_outlive_a_rework(store):
    survey, live = simulate("AB", 9000, seed=1), Live(store, config(A=1, B=1))
    live.take([part(survey, site, 0, 800) for site in "AB"], steps=2)
    live.replay.checkpoint("AB")
    live.take([part(survey, "A", 800, 8000), part(survey, "B", 1100, 8000)])
    live.take([], seconds=200, steps=6)
    live.replay.checkpoint("AB")
    live.restart(config(A=2, B=1))
    live.take([Packet("A", Fraction(2), 2 * (survey.first + 8000), survey.values["A"][:, :2000])])
    live.take([part(survey, "B", 800, 1100)])
    live.finish()
    assert len(hours(store, "A")) == 2


def test_a_site_whose_first_samples_come_during_a_rework(store, tmp_path):
    survey = simulate("ABC", 70_000, seed=1)
    survey.add_spikes("C", 10, span=(66_000, 70_000))
    live = Live(store, config({"intervals_s": [86400]}, A=1, B=1, C=1))
    early = [
        part(survey, "A", 0, 65_000),
        part(survey, "B", 0, 1000),
        part(survey, "B", 1100, 65_000),
    ]
    late, last = [part(survey, "B", 1000, 1100)], [part(survey, s, 65_000, 70_000) for s in "ABC"]
    live.take(early)
    live.take([], seconds=200, steps=8)
    live.take(late)
    live.take([], seconds=3)
    live.take(last)
    live.take([], seconds=3, steps=20)
    assert_as_from_files(live, early + late + last, tmp_path)


def test_a_remote_at_another_rate_whose_first_samples_come_late(store, tmp_path):
    survey = simulate("AB", 17_000, seed=1, rate_hz=2)
    remote = Packet("B", Fraction(1), survey.first // 2, survey.values["B"][:, ::2].copy())
    live = Live(store, config(A=2, B=1))
    live.take([part(survey, "A", 0, 17_000)], steps=6)
    assert len(hours(store, "A")) == 2
    live.take([remote], steps=2)
    assert_as_from_files(live, [part(survey, "A", 0, 17_000), remote], tmp_path)


def test_a_minute_remote_holds_no_span_up(store):
    survey = simulate("AB", 9000, seed=1)
    minutes = Packet(
        "B", Fraction(1, 60), survey.first // 60, np.array(survey.values["B"][:, ::60])
    )
    live = Live(store, config(A={"sample_rate": 1, "remotes": ["B"]}, B="1/60"))
    live.take([part(survey, "A", 0, 9000), minutes], steps=6)
    assert len(hours(store, "A")) == 2


def test_a_remote_whose_backlog_comes_first_keeps_the_windows_of_an_open_span(store, tmp_path):
    survey = simulate(["A", "B"], 4 * 6144, first=6144 * 280_000)
    sites = {"A": {"sample_rate": 1, "remotes": ["B"]}, "B": {"sample_rate": 1, "remotes": []}}
    estimate = {"intervals_s": [6144], "buffer_windows": 512}
    live = Live(store, parse_config({"sites": sites, "estimate": estimate}))
    packets, cut = list(survey.packets(192)), survey.first + 2 * 6144 + 192
    live.take([p for p in packets if p.stop <= cut], steps=40)
    for site in "BA":
        live.take([p for p in packets if p.stop > cut and p.site == site], steps=40)
    assert not live.replay.stale()
    assert_as_from_files(live, packets, tmp_path)
