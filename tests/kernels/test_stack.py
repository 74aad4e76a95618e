import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mtwatch.kernels import agreement, events, jackknife, stack

Z = np.array([1 + 2j, -3 + 0.5j])
INPUTS, REFERENCES = np.array([1, 2]), np.array([3, 4])


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.fixture(scope="module")
def values():
    """(200 events, 8 values, output + inputs + references); the first 30 events are outliers."""
    rng = np.random.default_rng(0)
    field = gaussian(rng, 200, 8, 2)
    columns = np.dstack([field @ Z, field, field]) + 0.05 * gaussian(rng, 200, 8, 5)
    columns[:30, :, 0] += 20 * gaussian(rng, 30, 8)
    return columns


@pytest.fixture(scope="module")
def spectra(values):
    return np.ascontiguousarray(values.mT @ values.conj())


def pack(matrices):
    lower = np.tri(matrices.shape[1], dtype=bool)
    return np.where(lower, matrices.real, -matrices.imag).transpose(1, 2, 0).copy()


def plain_solve(spectrum, references):
    return spectrum[0, references] @ np.linalg.inv(spectrum[np.ix_(INPUTS, references)])


def test_taper_is_a_hann_window_and_marks_what_is_absent():
    rng = np.random.default_rng(1)
    samples, replaced = rng.standard_normal((4, 5, 32)), rng.random((4, 5), np.float32)
    coefficients = np.ascontiguousarray(np.fft.rfft(samples)[..., 4:11], np.complex64)
    coefficients[1, 3, 2] = coefficients[2, 3, 0] = np.nan  # only the first lies in the band
    columns, shares = np.empty((1, 4, 3), np.complex64), np.empty((1, 4))
    weights = np.tile([-0.25, 0.5, -0.25], (1, 3, 1))
    index, wanted, place = np.array([3, 5, 6, 9]), np.array([3, 4, 5, 6]), [0, -1, 1, 2]
    events.taper(index, coefficients, replaced, wanted, np.array([3]), weights, 2, columns, shares)
    expected = np.fft.rfft(samples[place, 3] * np.hanning(33)[:32])[:, 7:10]
    assert_allclose(columns[0], expected * [[1], [0], [0], [1]], atol=1e-5)
    assert_array_equal(shares[0], [replaced[0, 3], 1, 1, replaced[2, 3]])


@pytest.mark.parametrize("bins", [2, 3])
def test_cross_spectra(bins):
    rng = np.random.default_rng(2)
    edges = np.append(0, np.cumsum(rng.integers(1, 5, 250)))
    table, weight = gaussian(rng, 6, 2000, bins).astype(np.complex64), rng.random(edges[-1])
    columns, windows = np.array([5, 0, 2]), np.sort(rng.choice(2000, edges[-1], replace=False))
    chosen = table[columns][:, windows].astype(complex)
    each = np.einsum("w,iwb,jwb->wij", weight, chosen, chosen.conj())
    found = events.cross_spectra(table, columns, windows, weight, edges)
    assert_allclose(found, pack(np.add.reduceat(each, edges[:-1])), atol=1e-12)


def test_usable_windows():
    replaced, columns = np.random.default_rng(5).random((4, 50)), np.array([3, 1])
    largest = replaced[columns].max(axis=0)
    rows, shares = events.usable_windows(replaced, columns, 0.5)
    assert_array_equal(rows, np.flatnonzero(largest <= 0.5))
    assert_array_equal(shares, largest[rows])


def test_events_end_at_gaps_on_their_grid_and_at_a_interval():
    index, noisy = np.array([2, 3, 4, 5, 6, 7, 13]), np.array([0, 0, 0, 0, 0.5, 1, 1])
    replaced = np.array([0, 0.5, 0, 0, 0, 0, 0])
    edges, weight, sums, ends = events.group_windows(index, replaced, noisy, 0.0, 2, 1, 1.5)
    assert ends.tolist() == [[2, 4, 6, 13], [3, 5, 7, 13]]
    assert edges.tolist() == [0, 2, 4, 6, 7] and weight[1] == 1 / 16
    assert_allclose(
        sums, [[2, 2, 2, 1], [17 / 16, 2, 2, 1], [3, 3, 3, 1.5], [1 / 34, 0, 0, 0], [0, 0, 1, 1]]
    )


def test_covered_share():
    rng = np.random.default_rng(6)
    first, stop = np.cumsum(rng.integers(1, 30, 40)).reshape(-1, 2).T.copy()
    start, edges, weights = np.arange(0, 700, 9), np.arange(0, 21, 5), rng.random(4)
    inside = ((np.arange(800) >= first[:, None]) & (np.arange(800) < stop[:, None])).any(axis=0)
    expected = [inside[at : at + 20].reshape(4, 5).mean(axis=1) @ weights for at in start]
    assert_allclose(events.covered_share(first, stop, start, edges, weights), expected)


def test_incoherent_power(values, spectra):
    expected = [np.linalg.lstsq(each[:, 1:3], each[:, 0])[1][0] for each in values]
    assert_allclose(events.incoherent_power(pack(spectra), 1), expected)
    twins = pack(spectra[:, [0, 1, 1]][:, :, [0, 1, 1]])
    assert_allclose(events.incoherent_power(twins, 1), spectra[:, 0, 0].real)


def test_weakest_coherence():
    rng = np.random.default_rng(3)
    columns = gaussian(rng, 50, 5) @ gaussian(rng, 5, 5)
    near, far = np.linalg.qr(columns[:, 1:3])[0], np.linalg.qr(columns[:, 3:5])[0]
    expected = np.linalg.svd(near.conj().T @ far, compute_uv=False).min() ** 2
    assert events.weakest_coherence(columns.T @ columns.conj(), 1, 3) == pytest.approx(expected)


@pytest.mark.parametrize("references", [INPUTS, REFERENCES])
def test_solve_each(spectra, references):
    expected = [plain_solve(each, references) for each in spectra]
    assert_allclose(stack.solve_each(spectra, 0, INPUTS, references), expected)
    assert_allclose(events.own_responses(pack(spectra), references[0]), expected)
    assert np.isnan(stack.solve_each(0 * spectra, 0, INPUTS, references)).all()


def test_unexplained_power(values, spectra):
    expected = (np.abs(values[0, :, 0] - values[0, :, 1:3] @ Z) ** 2).sum()
    assert stack.unexplained_power(spectra[0], Z, INPUTS) == pytest.approx(expected)


def test_scatter():
    replicates = gaussian(np.random.default_rng(7), 30, 4) + 5
    total, correlation = jackknife.scatter(replicates)
    assert_allclose(total, 28 * np.cov(replicates[:-1, :2].T))
    apart = replicates[:-1, :2] - replicates[:-1, :2].mean(axis=0)
    assert correlation == pytest.approx(np.vdot(apart[:-1], apart[1:]).real / np.trace(total).real)


def test_gaussian_events_agree_with_their_response_and_outliers_do_not(values, spectra):
    power = (np.abs(values[..., 0] - values[..., 1:3] @ Z) ** 2).sum(axis=1)
    members, eights, packed = np.arange(200) >= 30, np.full(200, 8.0), pack(spectra)
    excess, agrees, usual, _ = agreement.excess_power(
        packed, 3, Z, power, eights, eights, 0 * eights, members
    )
    assert usual == pytest.approx(0.05**2 * (1 + np.vdot(Z, Z).real), rel=0.1)
    assert np.all(excess <= power / 8 / usual * (1 + 1e-12))
    assert_array_equal(agrees, members)
    incoherent = events.incoherent_power(packed, 1)
    shares = agreement.cluster_shares(np.ones(200, bool), agrees, incoherent, power, eights)
    assert shares == pytest.approx((0.85, 1), abs=0.05)


def test_jackknife_sums(spectra):
    weight = np.random.default_rng(4).random(200) * (np.arange(200) % 2)
    blocks = (weight[:, None, None] * spectra).reshape(10, 20, 5, 5).sum(axis=1)
    expected = [*(blocks.sum(axis=0) - blocks), blocks.sum(axis=0)]
    assert_allclose(jackknife.jackknife_sums(pack(spectra), weight, np.ones(200), 10), expected)


def test_a_large_event_is_a_jackknife_block_of_its_own(spectra):
    size = np.where(np.arange(200) < 2, 1000.0, 1.0)
    sums = jackknife.jackknife_sums(pack(spectra), np.ones(200), size, 4)
    parts = [*spectra[:2], spectra[2:101].sum(axis=0), spectra[101:].sum(axis=0)]
    assert_allclose(sums[-1] - sums[:-1], parts, atol=1e-9)


def test_packing(spectra):
    assert_allclose(events.pack(spectra).transpose(1, 2, 0), pack(spectra))
    assert_allclose(events.unpack_matrices(events.pack(spectra)), spectra, atol=1e-12)


def test_leverage_weights(spectra):
    members, boosted = np.arange(200) > 0, spectra.copy()
    boosted[50] *= 1e4
    power = boosted[:, REFERENCES, REFERENCES].real
    leverage = (power / np.median(power[members], axis=0)).sum(axis=1)
    expected = members * np.minimum(1, 199 / 8 * np.median(leverage[members]) / leverage)
    assert_allclose(stack.leverage_weights(pack(boosted), 3, np.ones(200), 1.0 * members), expected)
    assert expected[50] < 0.01


def plain_stack(values, spectra, references, prior):
    def fit(weight):
        z = plain_solve(np.tensordot(weight, spectra, 1), references)
        return z, values[..., 0] - values[..., 1:3] @ z

    def reweigh(weight):
        power = (np.abs(fit(weight)[1]) ** 2).mean(axis=1)
        scale = np.median(power[prior > 0]) / (1 - 1 / 72) ** 3
        return scale, np.maximum(np.sqrt(power / scale) / (1 + 0.75 / np.sqrt(8)), 1)

    weight, previous = prior, np.inf
    for _ in range(stack.MOST_ITERATIONS):
        scale, excess = reweigh(weight)
        weight, change, previous = prior / excess, abs(scale - previous), scale
        if change < stack.SETTLED * scale:
            break
    for _ in range(stack.TUKEY_ITERATIONS):
        scale, excess = reweigh(weight)
        weight = prior / excess * np.maximum(1 - ((excess - 1) / 3) ** 2, 0) ** 2
    bases = np.linalg.qr(values[..., references])[0]
    departure = (np.abs(bases.conj().mT @ fit(weight)[1][..., None]) ** 2).sum(axis=(1, 2))
    weight = weight * np.sqrt(np.minimum(stack.CONSISTENCY_LIMIT * 2 * scale / departure, 1))
    return fit(weight)[0], weight, scale


@pytest.mark.parametrize("references", [INPUTS, REFERENCES])
def test_robust_stack(values, references):
    values = values.copy()
    values[40:50, :, 0] += 0.3 * values[40:50, :, 1]  # for the consistency step
    spectra = np.ascontiguousarray(values.mT @ values.conj())
    prior, eights = 1.0 * (np.arange(200) != 100), np.full(200, 8.0)
    z, weight, power, scale = stack.robust_stack(
        pack(spectra), INPUTS, references, eights, eights, prior
    )
    assert_allclose(power, (np.abs(values[..., 0] - values[..., 1:3] @ z) ** 2).sum(axis=1))
    expected = plain_stack(values, spectra, references, prior)
    for found, wanted in zip((z, weight, scale), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-6)
    assert not weight[:30].any()
    assert np.abs(z - Z).max() < 0.03 < np.abs(plain_solve(spectra.sum(0), references) - Z).max()
