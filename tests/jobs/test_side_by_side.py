from dataclasses import replace
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mtwatch.model.samples import Packet, Stream, assemble
from mtwatch.model.side_by_side import side_by_side


def packet(site, rows, first, count, value=1.0):
    values = np.full((5, count), np.nan)
    values[sorted(rows)] = value
    return Packet(site, Fraction(1), first, values)


def test_the_channels_of_one_time_become_one_packet():
    singles = [packet("A", [row], start + row, 100) for start in (0, 100) for row in range(5)]
    assert [(each.first, each.stop) for each in side_by_side(singles)] == [(0, 104), (100, 204)]


def test_packets_far_apart_or_off_the_grid_stay_as_they_are():
    late = replace(packet("A", [2], 10**9, 100), lag=np.full((5, 100), 0.25))
    *apart, last = side_by_side([packet("A", [0], 0, 100), packet("A", [1], 10**9, 100), late])
    assert [each.values.shape[1] for each in apart] == [100, 100] and last is late


rows = st.sets(st.integers(0, 4), min_size=1, max_size=2)
shapes = st.tuples(st.sampled_from("AAAB"), rows, st.integers(0, 9), st.integers(1, 20))


@given(st.lists(shapes, max_size=12))
def test_every_sample_keeps_its_value_and_its_precedence(shapes):
    packets = [packet(*shape, value=n) for n, shape in enumerate(shapes)]
    for stream in (Stream(site, Fraction(1)) for site in "AB"):
        before, after = (
            assemble(stream, 0, 30, [each for each in some if each.stream == stream])
            for some in (packets, side_by_side(packets))
        )
        assert_array_equal(after.values, before.values)
