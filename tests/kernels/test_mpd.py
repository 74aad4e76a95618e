import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.kernels.mpd import direction_deg, polarised


def test_the_direction_is_that_of_the_major_axis():
    angle = np.radians([-89, -45, 0, 20, 60, 89])
    major = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    field = major + 0.4j * major[:, ::-1] * [-1, 1]
    x, y = field.T
    assert_allclose(direction_deg(abs(x) ** 2, abs(y) ** 2, (x * y.conj()).real), np.degrees(angle))


@pytest.mark.parametrize("count", [20, 90, 180, 900, 5000])
def test_even_directions_are_kept_and_a_band_is_not(count):
    direction = np.random.default_rng(count).uniform(-89, 89, count)
    assert not polarised(direction).any()
    noisy = np.arange(count) < 0.6 * count
    direction[noisy] = np.where(np.arange(noisy.sum()) % 2, 89.5, -89.5)
    found = polarised(direction)
    assert np.array_equal(found, noisy)


def test_among_many_events_a_lone_one_in_a_full_bin_is_kept():
    direction = np.linspace(-80, 20, 2000)
    direction[:200] = direction[1000] = 45.5
    assert np.flatnonzero(polarised(direction)).tolist() == list(range(200))
