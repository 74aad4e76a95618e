import numpy as np
import pytest

from mtwatch.web.series import envelope, spectrum

RATE_HZ = 8.0


def test_an_envelope_holds_every_extreme_and_passes_over_gaps():
    values = np.array([[1, 9, 2, np.nan, -4, np.nan, np.nan, np.nan, np.nan, 5]])
    np.testing.assert_array_equal(envelope(values, 3)[0], [[1, 9], [-4, -4], [np.nan] * 2, [5, 5]])


@pytest.mark.parametrize("gap_each", [None, 500])
def test_a_random_walk_has_its_known_spectrum_despite_gaps(gap_each):
    walk = 2e4 + np.cumsum(np.random.default_rng(0).normal(0, 3, (1, 200_000)), axis=1)
    if gap_each:
        walk[:, np.arange(walk.shape[1]) % gap_each < 150] = np.nan
    period_s, (density,) = spectrum(walk, RATE_HZ)
    true = 3 * np.sqrt(2 / RATE_HZ) / (2 * np.sin(np.pi / (period_s * RATE_HZ)))
    assert density[period_s < 20] == pytest.approx(true[period_s < 20], rel=0.15)


def test_a_line_stands_at_its_period():
    noise = np.random.default_rng(0).normal(size=(1, 20_000))
    period_s, (density,) = spectrum(noise + np.sin(np.arange(20_000) * np.pi / RATE_HZ), RATE_HZ)
    assert period_s[np.argmax(density)] == pytest.approx(2, rel=0.06)


def test_no_samples_give_no_spectrum():
    assert np.isnan(spectrum(np.full((1, 1000), np.nan), RATE_HZ)[1]).all()
    assert spectrum(np.ones((5, 1)), RATE_HZ)[1].shape == (5, 0)
