"""The work that flags do not wait for."""

import threading
from collections import Counter

import pytest

from mtwatch.db.modes import modes
from mtwatch.db.store import Store
from mtwatch.engine.engine import CLOSED_AT_ONCE, Engine, Findings
from mtwatch.engine.site_arrays import take_arrays
from mtwatch.jobs.studies import Studies
from mtwatch.simulator import simulate
from mtwatch.streams.despike.context import BLOCK
from tests.support.offline import MemorySamples, run_offline
from tests.support.product import config_for
from tests.support.stored import assert_same_sounding

pytestmark = pytest.mark.slow


def test_sites_may_be_despiked_between_the_parts_of_a_step():
    made = simulate(list("ABCDEF"), 12 * BLOCK, first=BLOCK * 8_875_100, seed=3)
    for site in made.values:
        made.add_spikes(site, 4)
    config, samples = config_for(made), MemorySamples(made.packets(made.samples))
    whole, parted = (Engine(config, samples, list(made.values)) for _ in range(2))
    streams, wanted, found = sorted(samples.packets), Findings(), Findings()
    for stop in range(made.first + BLOCK, made.first + made.samples + 1, BLOCK):
        limits = dict.fromkeys(streams, stop)
        found.add(parted.despike(limits | dict.fromkeys(streams[3:], stop - BLOCK)))
        found.add(parted.transform(2))
        found.add(parted.despike(limits))
        found.add(parted.transform(1))
        found.add(parted.finish_step())
        assert not parted.transform().moved
        for engine, findings in ((whole, wanted), (parted, found)):
            while (step := engine.advance(limits)).moved:
                findings.add(step)
    assert Counter(found.flags) == Counter(wanted.flags) and len(wanted.flags) > 10
    for site in made.values:
        assert_same_sounding(parted.snapshot(site).estimate(), whole.snapshot(site).estimate())


def test_flags_go_on_while_spans_queue_and_no_span_loses_a_window():
    sites = [f"S{number:02d}" for number in range(5 * CLOSED_AT_ONCE)]
    made = simulate(sites, 90 * BLOCK, first=3600 * 473_352, seed=4)
    made.add_spikes(sites[-1], 40)
    config = config_for(made, estimate={"buffer_windows": 512}, alerts={"enabled": False})
    packets = list(made.packets(made.samples))
    engine, found = Engine(config, MemorySamples(packets), sites), Findings()
    streams = [packet.stream for packet in packets]

    def advance(stop):
        found.add(step := engine.advance(dict.fromkeys(streams, made.first + stop)))
        return step

    while not found.intervals:
        advance(22 * BLOCK)
    advance(23 * BLOCK)
    assert len(found.intervals) < len(sites)
    assert {pipeline.position for pipeline in engine.pipelines()} == {made.first + 23 * BLOCK}

    while advance(made.samples).moved:
        pass
    alone = run_offline(config, packets, sites[-1:]).findings.intervals
    ours = [sounding for sounding in found.intervals if sounding.site == sites[-1]]
    assert len(ours) == len(alone) == 4
    for pair in zip(ours, alone, strict=True):
        assert_same_sounding(*pair)


def test_studies_wait_out_a_pause(sqlite_url):
    made = simulate(["A", "B"], 2000)
    config = config_for(made)
    arrays = take_arrays(run_offline(config, made.packets(2000)).engine)

    def stored():
        with store.reading() as transaction:
            return transaction.execute(modes.select()).all()

    with Store.create(sqlite_url) as store:
        studies = Studies(store, config)
        arrays[0].modes()  # so that nothing is left to compile
        round_of_studies = threading.Thread(target=studies.run, args=[arrays])
        with studies.paused():
            round_of_studies.start()
            round_of_studies.join(1)
            assert not stored()
        round_of_studies.join()
        assert stored()
