import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from mtwatch.kernels import activity, stretches
from mtwatch.kernels.activity import BLOCK


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def rough(rng, rows, n):
    """Differences with bursts and lone outliers, and where they are absent."""
    strength = np.repeat(rng.choice([1, 4, 50], (rows, n // 12), p=[0.9, 0.05, 0.05]), 12, axis=1)
    values = rng.normal(size=(rows, n)) * strength + 30 * (rng.random((rows, n)) < 0.003)
    return values, rng.random((rows, n)) < 0.02


def twin_deviation(values, absent):
    sizes = np.where(absent, 0, np.abs(values))
    blocks = np.split(sizes, range(16, len(sizes), 16))
    deviation = 2 * min(block[block > 0].mean() for block in blocks if block.any())
    sizes, before = sizes[sizes > 0], np.inf
    while not abs(deviation - before) < 0.03 * before:
        inner, before = sizes[sizes < 2 * deviation], deviation
        deviation = inner.mean() / 0.7228 if len(inner) >= 0.3 * len(sizes) else 2 * before
    return deviation


def twin_loud(values, absent, deviation):
    size = np.where(absent, 0, np.abs(values)) / deviation
    power = sliding_window_view(np.minimum(size, 6) ** 2, 8).mean(axis=1)
    grouped = np.convolve((power > 3.5**2) & (size[7:] > 3.5), np.ones(8)) > 0
    return (grouped & (size > 2)) | ((size > 6) & (np.arange(len(size)) >= 7))


def test_differences_carry_the_level_across_gaps_and_calls(rng):
    levels = np.where(rng.random((3, 60)) < 0.2, np.nan, rng.normal(size=(3, 60)))
    last, pieces = np.tile([np.nan, 0.0], (3, 1)), []
    for first in (0, 30):
        pieces.append((np.zeros((3, 34)), np.zeros((3, 34), bool)))
        activity.difference(levels, first, last, *pieces[-1], 4)
    differences, absent = (np.hstack([piece[k][:, 4:] for piece in pieces]) for k in (0, 1))
    newest = np.maximum.accumulate(np.where(np.isnan(levels), 0, np.arange(60)), axis=1)
    held = np.take_along_axis(levels, newest, axis=1)
    assert np.array_equal(differences, np.nan_to_num(np.diff(held, prepend=np.nan)))
    assert np.array_equal(absent, np.isnan(np.diff(levels, prepend=np.nan)))


def test_measurements_equal_their_twins(rng):
    values, absent = rough(rng, 3, 12 * BLOCK)
    quiet, logs = np.full((2, 3, 12), np.nan)
    loud, wanted = np.zeros((2, *values.shape), bool)
    activity.measure(values, absent, 9, quiet, logs, loud)
    for row, block in np.ndindex(3, 9):
        stop, block = (block + 4) * BLOCK, block + 3
        x, lacks = values[row, :stop], absent[row, :stop]
        assert logs[row, block] == pytest.approx(np.log10(x[-256:][~lacks[-256:]].var()))
        assert quiet[row, block] == pytest.approx(twin_deviation(x[-BLOCK:], lacks[-BLOCK:]))
        background, reach = np.nanmin(quiet[row, block - 2 : block + 1]), BLOCK + 7
        wanted[row, stop - reach : stop] |= twin_loud(x[-reach:], lacks[-reach:], background)
    assert wanted.sum() > 100
    assert np.array_equal(loud, wanted)


@pytest.mark.parametrize("disturbed", [0, 0.3, 0.65])
def test_the_deviation_is_that_of_the_undisturbed_samples(rng, disturbed):
    values = 3e-7 * rng.normal(size=(100, BLOCK))
    values[:, : round(disturbed * BLOCK)] *= 1000
    found = [activity.quiet_deviation(row, np.zeros(BLOCK, bool)) for row in values]
    assert np.median(found) == pytest.approx(3e-7, rel=0.05)


def test_a_flat_or_mostly_absent_series_has_no_measures():
    zeros, nowhere = np.zeros(BLOCK), np.zeros(BLOCK, bool)
    for measure in (activity.quiet_deviation, activity.log_activity):
        assert np.isnan(measure(zeros, nowhere))
        assert np.isnan(measure(np.arange(BLOCK, dtype=float), np.arange(BLOCK) > 20))


def test_relative_power_equals_its_twin(rng):
    values, absent = rng.normal(size=(4, 50)), np.zeros((4, 50), bool)
    absent[:2, 12], absent[2, 15], values[3] = True, True, 0
    wanted = [*np.mean(np.delete(values[:2, 10:30], 2, axis=1) ** 2, axis=1), np.nan, np.nan]
    found = stretches.relative_power(values, absent, np.full(4, 2.0), 0, 4.0, 10, 30)
    np.testing.assert_allclose(found, np.divide(wanted, [4, 2, 2, 2]))


@pytest.mark.parametrize("bridge", [0, 1, 6])
def test_runs_equal_those_that_scipy_labels(rng, bridge):
    mask = np.vstack([rng.random((3, 301)) < 0.15, np.arange(301) % 2 == 0])
    wanted = []
    for row, line in enumerate(mask):
        labels, _ = ndimage.label(np.convolve(line, np.ones(bridge + 1)))
        wanted += [[row, run.start, run.stop - bridge] for (run,) in ndimage.find_objects(labels)]
    assert activity.find_runs(mask, bridge).tolist() == wanted


def test_correlation_finds_a_late_and_scaled_copy(rng):
    ours, theirs = rng.normal(size=(2, 4, 500))
    assert activity.best_correlation(ours, theirs) < 0.02
    theirs[2] = -1e6 * (np.roll(ours[1], 2) + theirs[2])
    x, y = ours[1, 3:-3], theirs[2]
    wanted = (x @ y[5:-1]) ** 2 / (x @ x) / (y[3:-3] @ y[3:-3]) - 10 / len(x)
    assert activity.best_correlation(ours, theirs) == pytest.approx(wanted)
    assert wanted == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("disturbed", [0, 0.2, 0.5])
def test_trimming_adapts_to_the_share_of_disturbed_windows(rng, disturbed):
    ratios = rng.normal(1.3, 0.05, (40, 192))
    ratios += (rng.random(ratios.shape) < disturbed) * rng.uniform(1, 5, ratios.shape)
    centre, deviation = np.median([activity.trimmed_statistics(row) for row in ratios], axis=0)
    assert centre == pytest.approx(1.3, abs=0.01)
    assert deviation == pytest.approx(0.05, rel=0.1)
