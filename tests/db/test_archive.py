from datetime import UTC, datetime
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mtwatch.db.append import Appender
from mtwatch.db.archive import CHUNK_SAMPLES, Archive
from mtwatch.db.chunk_format import channel_bits, pack, unpack
from mtwatch.model.samples import LARGEST_VALUE, Packet, Stream
from mtwatch.simulator import simulate

STREAM = Stream("A", Fraction(1))
START = 1_700_000_000 // CHUNK_SAMPLES * CHUNK_SAMPLES - 50


def append(store, *packets):
    with store.writing() as transaction:
        appender = Appender(transaction, {packet.site for packet in packets}, datetime.now(UTC))
        conflicts = [appender.add(packet) for packet in packets]
        appender.write()
    return [conflict for conflict in conflicts if conflict]


@given(
    arrays(
        float,
        st.tuples(st.just(5), st.integers(1, 60)),
        elements=st.floats(-LARGEST_VALUE, LARGEST_VALUE) | st.just(np.nan),
    ),
    st.none() | st.integers(0, 6),
)
def test_packing_changes_no_value(values, decimals):
    values = values if decimals is None else values.round(decimals)
    values[0, 0] = 1.0
    channels = channel_bits(values)
    data = pack(Packet(*STREAM, 7, values), channels)
    back = unpack(STREAM, 7, 7 + values.shape[1], channels, data)
    np.testing.assert_array_equal(back.values, values)


def test_decimals_take_under_a_third_of_the_room():
    values = simulate(["A"], CHUNK_SAMPLES).values["A"].round(3)
    assert len(pack(Packet(*STREAM, 0, values), 31)) < values.nbytes / 3


def test_any_order_overlap_and_repeat_gives_each_sample_once(store):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5, 400))
    values[rng.random(values.shape) < 0.1] = np.nan
    whole, packets = Packet(*STREAM, START, values), []
    for first in range(0, 400, 20):
        for rows in ([0, 1, 2], [2, 3, 4]):
            part = whole.between(START + first, START + first + int(rng.integers(20, 70)))
            some = np.full_like(part.values, np.nan)
            some[rows] = part.values[rows]
            packets += [Packet(*STREAM, part.first, some)] * int(rng.integers(1, 3))
    for batch in np.array_split(rng.permutation(len(packets)), 7):
        assert not append(store, *(packets[n] for n in batch))
    archive = Archive(store)
    np.testing.assert_array_equal(archive.read(STREAM, START, START + 400).values, values)
    assert archive.refresh()[STREAM].value_count == np.isfinite(values).sum()


def test_a_late_backlog_with_repeats_in_one_batch_gives_each_sample_once(store):
    whole = Packet(*STREAM, START, np.random.default_rng(1).normal(size=(5, 3000)))
    assert not append(store, *(whole.between(START + n, START + n + 100) for n in (1500, 2900)))
    backlog = [whole.between(first, first + 25) for first in range(START, whole.stop, 10)]
    assert not append(store, *backlog)
    archive = Archive(store)
    np.testing.assert_array_equal(archive.read(STREAM, START, whole.stop).values, whole.values)
    assert archive.refresh()[STREAM].value_count == whole.values.size


def test_a_conflicting_repeat_overwrites_nothing_and_its_new_samples_are_taken(store):
    append(store, Packet(*STREAM, START, np.ones((5, 10))))
    (conflict,) = append(store, Packet(*STREAM, START + 8, np.full((5, 4), 2.0)))
    assert (conflict.count, conflict.time_s, conflict.stored) == (10, START + 8, 1.0)
    assert Archive(store).read(STREAM, START, START + 12).values[3].tolist() == [1] * 10 + [2] * 2


def test_the_next_sample_is_found_across_years(store):
    append(store, *(Packet(*STREAM, START + gap, np.ones((5, 10))) for gap in (0, 10**8)))
    archive = Archive(store)
    found = [archive.next_sample(STREAM, at and START + at) for at in (None, 4, 10, 10**8 + 10)]
    assert found == [START, START + 4, START + 10**8, None]


def test_a_failed_transaction_leaves_nothing(store):
    with pytest.raises(KeyError), store.writing() as transaction:
        appender = Appender(transaction, ["A"], datetime.now(UTC))
        appender.add(Packet(*STREAM, START, np.ones((5, 10))))
        appender.write()
        raise KeyError
    assert not Archive(store).refresh()


def test_a_repeat_from_a_drifting_clock_falls_on_its_own_samples(store):
    rng, packets = np.random.default_rng(0), []
    for n in range(13):
        time = START + 100 * n + 0.3 + 0.03 * n
        lag = np.full((5, 100), time - round(time))
        packets.append(Packet(*STREAM, round(time), rng.normal(size=(5, 100)), lag))
    set_right = Packet(*STREAM, START + 2000, np.ones((5, 100)))
    assert not append(store, *packets, set_right)
    assert not append(store, *packets[-2:])
    assert Archive(store).refresh()[STREAM].value_count == 5 * 1400
