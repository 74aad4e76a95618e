from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import sosfilt, sosfreqz

from mtwatch.kernels.cascade import SPREAD
from mtwatch.kernels.spectra import BANDS, BINS, FILTER_REACH, LOW_PASS, WINDOW, WINDOW_HOP
from mtwatch.streams import notches
from mtwatch.streams.buffer import Windows
from mtwatch.streams.cascade import (
    Cascade,
    bin_frequencies_hz,
    colouring,
    window_span,
    windows_between,
)
from mtwatch.streams.despike.despiker import Cleaned
from mtwatch.streams.resampler import grid_rate_hz

LEVELS = 5


def by_level(found):
    return [Windows.join([part for level, part in found if level == k]) for k in range(LEVELS)]


def cleaned(first, differences, replaced=False, missing=False):
    flags = (np.broadcast_to(each, differences.shape) for each in (replaced, missing))
    return Cleaned(first, differences, *flags)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(5, count))


def test_against_numpy():
    series = noise(5000)
    shares = np.abs(noise(5000, 1)) > 2.5
    found = by_level(Cascade(0, LEVELS).push(cleaned(0, series, shares)))
    for windows in found:
        inner = windows[windows.index > 0]
        places = inner.index[:, None] * WINDOW_HOP + np.arange(WINDOW)
        expected = np.fft.fft(series[:, places])[:, :, BINS].transpose(1, 0, 2)
        assert len(inner) >= 15
        np.testing.assert_allclose(inner.coefficients, expected, atol=1e-5)
        np.testing.assert_allclose(inner.replaced, shares[:, places].mean(axis=2).T, atol=1e-7)
        series, shares = (
            np.array([np.convolve(row, taps, "same")[::2] for row in rows])
            for rows, taps in ((series, LOW_PASS), (shares, SPREAD))
        )


def test_what_would_fold_into_the_bins_is_down_by_69_db():
    def gain(cycles):
        offsets = np.arange(-FILTER_REACH, FILTER_REACH + 1)
        return np.abs(np.cos(2 * np.pi * np.outer(cycles, offsets)) @ LOW_PASS)

    kept = np.linspace(BINS[0], BINS[-1], 200) / WINDOW / 2
    assert (gain(0.5 - kept) / gain(kept)).max() < 10 ** (-69 / 20)


def test_a_band_s_taper_is_the_hann_window():
    series = noise(WINDOW)[0]
    hann = np.fft.fft(series * np.sin(np.pi * np.arange(WINDOW) / WINDOW) ** 2)
    for band in BANDS:
        np.testing.assert_allclose(band.taper @ np.fft.fft(series)[BINS], hann[list(band.bins)])


@pytest.mark.parametrize("rate", ["1", "10", "100", "150", "1000", "1/60", "48000/1001"])
@pytest.mark.parametrize("level", [0, 3])
def test_a_sine_has_its_amplitude_and_its_phase_at_the_epoch(rate, level):
    rate_hz, place = Fraction(rate), 4
    first = int(1_700_000_000 * rate_hz)
    cycles = Fraction(bin_frequencies_hz(rate_hz, level)[place]) / rate_hz
    levels = np.cos(2 * np.pi * (float(first * cycles % 1) + np.arange(-1, 3000) * float(cycles)))
    differences = np.tile(np.diff(levels), (5, 1))
    cascade = Cascade(first, LEVELS, rate_hz, notch_lines=False)
    windows = by_level(cascade.push(cleaned(first, differences)))[level]
    found = windows.coefficients[2:, 0] / colouring(rate_hz, (), level)
    assert len(found) > 8
    np.testing.assert_allclose(found - WINDOW / 2 * (BINS[place] == BINS), 0, atol=0.005)


@pytest.mark.parametrize(("rate", "grid"), [(1, 1), (10, 8), (100, 128), (150, 128), (1000, 1024)])
def test_the_grid_is_a_power_of_two_near_the_rate(rate, grid):
    assert grid_rate_hz(Fraction(rate)) == grid


@pytest.mark.parametrize("rate", [1, 10, 100])
def test_windows_between_two_times_draw_on_nothing_outside(rate):
    inside, rate_hz = np.ones(6000, bool), Fraction(rate)
    inside[:1003] = inside[4777:] = False
    runs = [
        by_level(Cascade(0, LEVELS, rate_hz).push(cleaned(0, noise(6000) + outside * ~inside)))
        for outside in (0, 1e9 * noise(6000, 1))
    ]
    for level, (quiet, loud) in enumerate(zip(*runs, strict=True)):
        span = windows_between(rate_hz, level, 1003 / rate_hz, 4777 / rate_hz)
        same = quiet.index[(quiet.coefficients == loud.coefficients).all(axis=(1, 2))]
        assert set(range(*span)) <= set(same) and len(same) <= span[1] - span[0] + 2


def test_a_gap_costs_only_the_windows_that_it_is_large_in():
    missing = np.zeros((5, 8000), bool)
    missing[4, 4000:4002] = True
    found = by_level(Cascade(0, LEVELS).push(cleaned(0, noise(8000) * ~missing, missing=missing)))
    for level, windows in enumerate(found):
        whole = windows[windows.index > 0]
        assert np.isfinite(whole.coefficients[:, :4]).all()
        lost = whole.index[np.isnan(whole.coefficients[:, 4, 0])]
        assert bool(len(lost)) == (level < 3)
        assert all(
            first < 4002 and stop > 4000 for first, stop in (window_span(level, w) for w in lost)
        )


def test_a_channel_that_goes_flat_is_unusable_even_behind_the_notches():
    series = noise(4000)
    series[3, 1000:] = 0
    cascade = Cascade(0, LEVELS, Fraction(256), (50.0,))
    windows = by_level(cascade.push(cleaned(0, series)))[0]
    assert np.isnan(windows.coefficients[windows.index * WINDOW_HOP > 1100, 3]).all()


@settings(max_examples=20)
@given(
    st.sampled_from([1, 10, 256, 1000]),
    st.sets(st.integers(0, 9000), max_size=12),
    st.sampled_from([1, 30, 100, 3000]),
)
def test_cuts_and_restarts_change_no_bit(rate, cuts, gap):
    series, lag = noise(9000), noise(9000, 1) / 10
    replaced = np.abs(noise(9000, 2)) > 3.3

    def run(edges):
        arguments = LEVELS, Fraction(rate), (50.0,)
        cascade, found = Cascade(0, *arguments), []
        for first, stop in pairwise(edges):
            if 3000 <= first < 3000 + gap:
                found += cascade.skip_to(stop)
            else:
                piece = cleaned(first, series[:, first:stop], replaced[:, first:stop])
                found += cascade.push(piece, lag[:, first:stop])
            state, cascade = cascade.state(), Cascade(stop, *arguments)
            cascade.restore(state)
        return by_level(found + cascade.skip_to(10**6))

    least = {0, 3000, 3000 + gap, 9000}
    for whole, cut in zip(run(sorted(least)), run(sorted(least | cuts)), strict=True):
        assert len(whole) and whole.index.tobytes() == cut.index.tobytes()
        np.testing.assert_array_equal(whole.coefficients, cut.coefficients)
        np.testing.assert_array_equal(whole.replaced, cut.replaced)


def test_the_notches_against_scipy():
    rate_hz, lines = Fraction(1024), (50.0, 60.0)
    sections, series = notches.mains_sections(rate_hz, lines), np.tile(noise(2000), (5, 1))
    expected = sosfilt(sections, series)
    notches.NotchFilter(sections).apply(series, 0, 2000)
    for rows in (slice(5), slice(20, 25)):  # the signal, and what was removed from it
        np.testing.assert_allclose(series[rows], expected[rows], atol=1e-9)

    drifted = np.outer([49.95, 50.05, 59.94, 60.06], np.arange(1, 7)).ravel()
    assert np.abs(sosfreqz(sections, drifted, fs=1024)[1]).max() < 0.007
    below = np.array([5.0, 40.0])
    expected = sosfreqz(sections, below, fs=1024)[1]
    np.testing.assert_allclose(notches.mains_response_below(rate_hz, lines, below), expected)
