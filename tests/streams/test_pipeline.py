from fractions import Fraction

import numpy as np

from mtwatch.config import parse_config
from mtwatch.db.estimates import best_sounding, soundings
from mtwatch.db.store import Store
from mtwatch.model.samples import HX, HY, Packet, Stream
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.pipeline import Pipeline
from tests.support.fields import START_S, Field, packet
from tests.support.offline import run_offline
from tests.support.product import process


def test_lags_stay_with_their_samples_through_cuts_gaps_and_restarts():
    config = parse_config({"sites": {"A": {"sample_rate": 150}}})
    stream, count = Stream("A", Fraction(150)), 30 * BLOCK
    values, lag = (
        np.random.default_rng(0).normal(size=(5, count)).cumsum(axis=1),
        np.zeros((5, count)),
    )
    values[:, 10 * BLOCK + 7 : 18 * BLOCK] = np.nan
    lag[:, 20 * BLOCK : 23 * BLOCK] = 0.4

    def level_0(blocks, lag):
        pipeline = Pipeline(config, stream, 0)
        for first in range(0, count, blocks * BLOCK):
            span = slice(first, first + blocks * BLOCK)
            own_lag = lag[:, span] if lag[:, span].any() else None
            pipeline.despike(Packet(*stream, first, values[:, span], own_lag), [])
            pipeline.transform()
            buffers, pipeline = (
                pipeline.buffers,
                Pipeline.restored(config, stream, pipeline.state()),
            )
            pipeline.buffers = buffers
        return pipeline.buffers[0].windows

    whole, on_the_grid = level_0(30, lag), level_0(30, 0 * lag)
    np.testing.assert_array_equal(level_0(1, lag).coefficients, whole.coefficients)
    turned = whole.index[(whole.coefficients != on_the_grid.coefficients).any(axis=(1, 2))]
    middles = (turned[[0, -1]] + 1) * 16 * 150 / 128
    np.testing.assert_allclose(middles, [20 * BLOCK, 23 * BLOCK], atol=19)


def test_a_remote_with_unlike_instruments_still_tells_a_spike_from_a_storm():
    field, spike, onset = Field(8192), 7000, 6000
    storm = np.where(np.arange(8192) < onset, 1, 10)

    def coil(frequency_hz):
        return 4e5j * frequency_hz / (0.04 + 1j * frequency_hz)

    own, other = (
        np.cumsum(np.diff(values, prepend=values[:, :1]) * storm, axis=1)
        for values in (
            field.record(),
            field.record(azimuths_deg=(30, 120, 0, 90), hx=coil, hy=coil),
        )
    )
    own[HX, spike] += 100 * np.diff(own[HX, onset:]).std()
    other[HY + 1 :] = np.nan
    sites = {name: {"sample_rate": 1} for name in "AB"}
    config = parse_config({"sites": sites, "estimate": {"intervals_s": []}})
    found = run_offline(config, [packet("A", own), packet("B", other)], ["A"]).findings.flags
    assert [(flag.channel, flag.first - START_S) for _, flag in found] == [("hx", spike)]


def test_bursts_and_a_slow_remote_go_through_the_database(sqlite_url):
    field = Field(2400, 32)
    fast = field.record(64)
    packets = [packet("A", fast[:, 64 * s : 64 * (s + 20)], 64, s) for s in range(100, 2400, 600)]
    packets += [packet("A", field.record(10), 10), packet("B", field.record(1))]
    sites = {"A": {"sample_rate": 10, "burst_rates": [64]}, "B": {"sample_rate": 1}}
    estimate = {"intervals_s": [1200], "longest_period_s": 20}
    with Store.create(sqlite_url) as store:
        process(store, parse_config({"sites": sites, "estimate": estimate}), packets)
        with store.reading() as transaction:
            best, halves = best_sounding(transaction, "A"), list(soundings(transaction, "A", 1200))
    assert (best.period_s[0], len(best.period_s), len(halves)) == (1 / 16, 17, 2)
    for sounding in (best, *halves):
        assert field.misfit(sounding) < 0.02
        assert sounding.response(8.0, "hx").remotes == ("B",)
