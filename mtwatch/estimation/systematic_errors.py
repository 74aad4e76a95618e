"""The errors that no jackknife sees, because every event shares them."""

from collections.abc import Sequence

import numpy as np

from mtwatch.estimation.candidates import NATURAL_SWING, Candidate, Row
from mtwatch.estimation.minority import Verdict
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.sounding import INTERSITE_OUTPUTS

# Noise in the inputs biases least squares low, by up to the whole incoherent share. One site
# cannot tell how the noise is split, so the 95 % circle is made to reach that far. In much
# noise it reaches further, since the stack then trims strong signal, and so hides incoherence.
INPUT_NOISE_SHARE = 0.7
MOST_UNSEEN_NOISE = 1.0  # over the signal, in an input of which no output tells
# That bias leaves the phase alone. A little noise that E and B share lowers the coherence too, and
# moves both elements in any direction, by about this much of the incoherent share. It is allowed
# for up to 8 %; in a band that is noisier than that, the noise is taken to be incoherent.
SHARED_NOISE_SHARE, MOST_SHARED_NOISE = 0.5, 0.08
SENSOR_INCOHERENCE = 0.004  # that sensors and the width of a band leave at a quiet site
# What a response's curvature across the band leaves, as shares of the row and of its slope.
BAND_WIDTH_ERROR, SLOPE_ERROR = 0.0005, 0.003
# Replaced samples carry a short filter's idea of the response. That puts the gain and phase of the
# whole row out by about this, times the root of their share.
REPLACEMENT_ERROR = 0.006
# A ratio whose denominator is unsure has longer tails than its scatter shows.
WEAK_REFERENCE = 6.0
_IDENTITY = np.eye(2)


def power(row: Complexes) -> float:
    return float(np.vdot(row, row).real)


def variance(covariance: Complexes) -> float:
    return float(covariance[0, 0].real + covariance[1, 1].real)


def common_covariance(candidate: Candidate) -> Complexes:
    """The statistical error with all allowances but that for noise in the inputs."""
    share = BAND_WIDTH_ERROR**2
    events, weight = candidate.fit.events, candidate.fit.stack.weight
    # No clean window could vouch for the rest, unless some were found by their own quiet.
    if (
        events.exposed
        and candidate.method == "ss"
        and candidate.fit.selection.verdict is not Verdict.NEAR_FIELD
    ):
        noise = float(weight @ events.interval_noise / weight.sum())
        share += (noise / (1 + noise)) ** 2
    widening = 1 + WEAK_REFERENCE / max(candidate.strength, 0.1)
    size, slope = power(candidate.value), power(candidate.fit.stack.coefficients[2:])
    common = share * size + SLOPE_ERROR**2 * min(slope, size)
    covariance: Complexes = widening * candidate.covariance + common * _IDENTITY
    if replaced := candidate.fit.replaced_share:
        row = candidate.value
        covariance += REPLACEMENT_ERROR**2 * replaced * row[:, None] * row.conj()
    return covariance


def input_noise_covariance(single: Candidate, bounds: Floats) -> Complexes:
    """For least squares, whose inputs have at most `bounds` (2,) times as much noise as signal."""
    (xx, xy), (yx, yy) = single.fit.whole[1:3, 1:3].tolist()
    # What one input's noise takes from its own element, the other input makes up if it can.
    x, y = (
        min(INPUT_NOISE_SHARE + bound, 1.0) * bound * value
        for bound, value in zip(bounds.tolist(), single.value.tolist(), strict=True)
    )
    bias = np.array([[x, -x * xy / yy], [-y * yx / xx, y]])
    return np.asarray(bias.T.dot(bias.conj()))


def scaling_variance(single: Candidate, bounds: Floats) -> Floats:
    """(2,) the part of that allowance which cannot turn the phase of each element.

    The other input makes up for one input's noise with the phase of its own element, but only as
    long as that noise is the weaker part of it.
    """
    whole = input_noise_covariance(single, bounds).diagonal().real
    (xx, xy), (_, yy) = single.fit.whole[1:3, 1:3].tolist()
    size = np.abs(single.value)
    across = (np.minimum(bounds, 1) * size)[::-1] * abs(xy) / np.real([xx, yy])
    return np.asarray(np.maximum(whole - across**2, 0))


def shared_noise_covariance(single: Candidate) -> Complexes:
    """For noise in both E and B that is too weak or too steady for selection to find."""
    fit = single.fit
    incoherence = max(1 / max(fit.coherence, 0.1) - 1 - SENSOR_INCOHERENCE, 0)
    share = min(SHARED_NOISE_SHARE * incoherence, MOST_SHARED_NOISE)
    return (share**2 * power(single.value) * _IDENTITY).astype(complex)


def leakage_covariance(single: Candidate, beyond: Candidate | None) -> Complexes:
    """For a band beside a spoilt one, by how much less coherent it is than the band `beyond` it.

    A share n of correlated noise moves the response by n (Zn - Z), but leaves a residual of only
    n |Zn - Z|^2. So the bias may be as large as the root of the incoherent share.
    """
    share = max((beyond.fit.coherence if beyond else 1.0) - single.fit.coherence, 0)
    return (INPUT_NOISE_SHARE**2 * share * power(single.value) * _IDENTITY).astype(complex)


def input_noise_bounds(row: Row, output: str, electric: Sequence[Row]) -> Floats:
    """(2,) the most noise over signal that the inputs of a least-squares fit can have.

    An output says little of an input that it hardly depends on, so the rows of Z are asked too.
    """
    own = _noise_to_explain(row)
    if output in INTERSITE_OUTPUTS:
        most = MOST_UNSEEN_NOISE
        if own.min() > 0.05 and (between := row.between_remotes):
            most = min(most, 1 / max(between.coherence, 1e-3) - 1)
        return np.minimum(own, min(most, 2 * own.min()))
    references = [_witnessed_noise(row, other) for other in electric if other.single]
    bounds: Floats = np.minimum.reduce([own, *references])
    if len(references) + (output != "hz") == 2:
        return bounds
    # The natural field has about the same power in both inputs, so a surplus may be noise.
    unseen = np.maximum(_field(row) / _field(row)[::-1], MOST_UNSEEN_NOISE)
    return np.asarray(np.minimum(bounds, np.maximum(bounds.min(), unseen)))


def _witnessed_noise(row: Row, other: Row) -> Floats:
    """(2,) what the `other` output says of the noise in the inputs of `row`.

    It may rest on other times. If their field is stronger, it says less. And an input that is much
    stronger beside its partner than at those times may be so by noise that they are free of.
    """
    stronger = _field(row) / _field(other)
    surplus = np.maximum(stronger / stronger[::-1] - NATURAL_SWING, 0)
    return np.asarray(_noise_to_explain(other) / np.minimum(stronger, 1) + surplus)


def _field(row: Row) -> Floats:
    """(2,) the mean power of each input in the single-site fit."""
    assert row.single
    fit = row.single.fit
    return np.asarray(fit.whole.diagonal()[1:3].real / fit.stack.weight.dot(fit.events.size))


def _noise_to_explain(row: Row) -> Floats:
    """(2,) the noise over signal that each input would need, to make the whole residual alone."""
    assert row.single
    fit = row.single.fit
    (xx, xy), (_, yy) = fit.whole[1:3, 1:3].tolist()
    x, y = fit.value.tolist()
    independent = 1 - abs(xy) ** 2 / (xx * yy).real
    explained = [independent * abs(x) ** 2 * xx.real, independent * abs(y) ** 2 * yy.real]
    return np.array([fit.unexplained / max(each, 1e-3 * fit.unexplained) for each in explained])
