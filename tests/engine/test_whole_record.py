"""The best estimate rests on all that was recorded, however short the buffers are."""

from dataclasses import replace
from fractions import Fraction
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.config import parse_config
from mtwatch.db.estimates import best_sounding
from mtwatch.db.store import Store
from mtwatch.estimation.exclusions import Exclusion
from mtwatch.estimation.spectral_blocks import BLOCK_WINDOWS, BlockSeries, make_blocks
from mtwatch.jobs.reprocess import reprocess
from mtwatch.model.samples import EX, Packet, Stream
from mtwatch.simulator import simulate
from mtwatch.simulator.field import simulate_field
from tests.support.live import Live
from tests.support.offline import run_offline
from tests.support.product import between, process
from tests.support.recordings import misfit, record, scores
from tests.support.stored import assert_same_results

SAMPLES = 98_304  # twelve buffers of the shortest periods
SHORT = {"buffer_windows": 512, "intervals_s": [], "longest_period_s": 12}


def config(a=None, b=None, **estimate):
    sites = {"A": {"sample_rate": 1} | (a or {}), "B": {"sample_rate": 1} | (b or {})}
    return parse_config(
        {"sites": sites, "estimate": SHORT | estimate, "alerts": {"enabled": False}}
    )


def snapshot_of(survey, settings):
    return run_offline(settings, survey.packets(SAMPLES), "A").engine.snapshot("A")


def recalibrated(snapshot, settings):
    local, *remotes = (
        replace(raw, site=settings.sites[raw.name])
        for raw in (snapshot.raw_local, *snapshot.raw_remotes)
    )
    return replace(snapshot, raw_local=local, raw_remotes=tuple(remotes))


@pytest.fixture
def store(sqlite_url):
    with Store.create(sqlite_url) as opened:
        yield opened


@pytest.fixture(scope="module")
def survey():
    return simulate("AB", SAMPLES, seed=1, noise=0.2)


@pytest.fixture(scope="module")
def snapshot(survey):
    return snapshot_of(survey, config())


def test_short_buffers_give_the_result_and_the_errors_of_unbounded_ones(survey, snapshot):
    short, whole = snapshot.estimate(), snapshot_of(survey, config(buffer_windows=8192)).estimate()
    assert np.all(np.abs(short.z - whole.z) < 1.2 * whole.z_err)
    assert np.median(short.z_err / whole.z_err) == pytest.approx(1, abs=0.2)
    assert abs((short.start - whole.start).total_seconds()) < 60
    assert {row.method for row in short.responses if row.output == "ex"} == {"rr"}


def test_a_noisy_ending_that_fills_the_buffers_changes_nothing():
    survey = simulate("AB", SAMPLES // 2, seed=2)
    survey.add_near_field("A", 10, [(30_000, survey.samples)])
    survey.add_noise("A", ("ex", "ey"), 5, (30_000, survey.samples))
    sounding = snapshot_of(survey, config()).estimate()
    assert misfit(survey, sounding) < 0.003 and scores(survey, sounding).max() < 3


def test_a_remote_that_records_on_still_serves_a_site_that_has_ended(survey):
    packets = [*between(survey, 0, 70_000, 10_000, "A"), *between(survey, 0, SAMPLES, 10_000, "B")]
    sounding = run_offline(config(), packets, "A").best("A")
    assert {row.method for row in sounding.responses if row.output == "ex"} == {"rr"}
    assert misfit(survey, sounding) < 0.01


def test_a_remote_at_another_rate_serves_the_whole_record():
    survey = simulate("AB", SAMPLES // 2, seed=3, rate_hz=2)
    survey.add_noise("A", ("hx", "hy"), 1)
    slow = np.fft.irfft(np.fft.rfft(survey.values["B"])[:, : survey.samples // 4 + 1]) / 2
    packets = [
        *between(survey, 0, SAMPLES, SAMPLES, "A"),
        Packet("B", Fraction(1), survey.first // 2, slow),
    ]
    settings = config({"sample_rate": 2}, method="rr", shortest_period_s=4, longest_period_s=6)
    sounding = run_offline(settings, packets, "A").best("A")
    assert sounding.responses[0].start.timestamp() < survey.first / 2 + 100
    assert scores(survey, sounding).max() < 3


def test_gains_and_azimuths_that_are_told_later_apply_to_all_of_it(snapshot):
    channels = {"ex": {"gain": -2.0}, "hx": {"azimuth_deg": 90}, "hy": {"azimuth_deg": 180}}
    before, after = (
        snapshot.estimate(),
        recalibrated(snapshot, config({"channels": channels})).estimate(),
    )
    expected = np.diag([-2, 1]) @ before.z @ np.array([[0, 1], [-1, 0]])
    assert np.all(np.abs(after.z - expected) < 0.3 * after.z_err)


def test_a_coils_response_that_is_told_later_applies_to_all_of_it():
    survey = simulate("AB", SAMPLES // 2, seed=4, noise=0.01)
    channels = survey.record_with_coils("A")
    sounding = recalibrated(
        snapshot_of(survey, config()), config({"channels": channels})
    ).estimate()
    assert misfit(survey, sounding) < 0.002
    assert sounding.responses[0].start.timestamp() < survey.first + 100


def test_a_span_and_a_channel_can_be_left_out_of_old_time(survey, snapshot):
    middle = survey.first + SAMPLES // 2
    first_half = snapshot.between(None, Fraction(middle)).estimate()
    assert first_half.responses[0].end.timestamp() <= middle
    assert np.median(first_half.z_err / snapshot.estimate().z_err) > 1.2
    masked = snapshot.excluding([Exclusion("A", np.array([[0, middle]]), (EX,))]).estimate()
    assert (
        masked.response(4.0, "ey").start.timestamp()
        < middle
        <= masked.response(4.0, "ex").start.timestamp()
    )


def test_blocks_stay_few_and_hold_every_window():
    survey = simulate("A", 4200, seed=5)
    (block, *_) = make_blocks([Stream("A", 1)], [0.0], [record(survey, 1)[0].levels[0][:200]])
    series = BlockSeries()
    for first in range(0, 1000 * BLOCK_WINDOWS, BLOCK_WINDOWS):
        series = series.extended([replace(block, first=first, last=first + 199)], 1024)
        assert len(series.blocks) <= 16 + 4
    assert sum(each.windows for each in series.blocks) == pytest.approx(1000 * block.windows)
    assert_allclose(series.blocks[0].spectra, block.spectra, rtol=1e-4)


def best(store):
    with store.reading() as transaction:
        return best_sounding(transaction, "A")


def test_late_samples_and_a_restart_leave_the_result_of_the_files(survey, store, tmp_path):
    packets = between(survey, 0, 30_000, 1000)
    late = [p for p in packets if p.site == "B" and p.first == survey.first + 9000]
    live = Live(store, config())
    for first in range(survey.first, survey.first + 30_000, 6000):
        live.take([p for p in packets if first <= p.first < first + 6000 and p is not late[0]])
        live.take([], seconds=200, steps=4)
        live.replay.checkpoint("AB")
        if first == survey.first + 12_000:
            live.restart(config())
    live.take(late)
    live.finish()
    with Store.create(f"{tmp_path}/files.db") as files:
        process(files, config(), packets)
    assert_same_results(str(store), str(files), "AB")
    assert best(store).responses[0].start.timestamp() < survey.first + 100


def test_reprocessing_in_pieces_makes_the_old_blocks_anew(store):
    survey = simulate("AB", 40_000, seed=6, first=86400 * 19_000 - 15_000)
    survey.add_spikes("A", 150, span=(2500, 30_000), length=(1, 5))
    spiky = config().model_copy(
        update={"despike": config().despike.model_copy(update={"mode": "off"})}
    )
    process(store, spiky, survey.packets(SAMPLES))
    assert best(store).responses[0].replaced_share == 0
    reprocess(store, config().model_copy(update={"database": str(store)}), ["A", "B"], workers=1)
    row = best(store).responses[0]
    assert row.replaced_share > 0.002 and row.start.timestamp() < survey.first + 100
    assert misfit(survey, best(store)) < 0.003


@pytest.mark.parametrize("buffer_windows", [512, 8192])
def test_rare_strokes_carry_a_noisy_reference_also_from_spectral_blocks(buffer_windows):
    survey = simulate_field("AB", SAMPLES / 64, rate_hz=64, seed=2, strokes_per_s=0.1)
    for site in "AB":
        survey.add_noise(site, ("hx", "hy", "ex", "ey"), 1.5)
    rate = {"sample_rate": 64}
    settings = config(rate, rate, buffer_windows=buffer_windows, longest_period_s=0.15, method="rr")
    snapshot = snapshot_of(survey, settings)
    with patch("mtwatch.estimation.signal_weights.LEAST_EVIDENCE", np.inf):
        unweighted = misfit(survey, snapshot.estimate())
    assert misfit(survey, snapshot.estimate()) < 0.75 * unweighted
