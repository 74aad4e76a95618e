import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mtwatch.streams.buffer import ALL_WINDOWS, WindowBuffer, Windows

CAPACITY = 40


def numbered(index):
    windows = Windows.allocate(len(index))
    windows.index[:] = index
    windows.coefficients[:], windows.replaced[:] = index[:, None, None], index[:, None]
    return windows


@given(st.lists(st.integers(0, 3 * CAPACITY), max_size=30))
def test_it_keeps_the_newest_and_never_changes_what_it_handed_out(counts):
    buffer, total, handed_out = WindowBuffer(CAPACITY), 0, []
    for count in counts:
        buffer.extend(numbered(3 * np.arange(total, total + count)))
        total += count
        lost = max(total - CAPACITY, 0)
        assert buffer.complete_from == (3 * lost - 2 if lost else ALL_WINDOWS)
        handed_out.append((buffer.windows, numbered(3 * np.arange(lost, total))))
        store = buffer.windows.index.base
        assert store is None or len(store) <= CAPACITY * 9 // 8 + 4
    for found, expected in handed_out:
        np.testing.assert_array_equal(found.index, expected.index)
        np.testing.assert_array_equal(found.coefficients, expected.coefficients)
        np.testing.assert_array_equal(found.replaced, expected.replaced)
