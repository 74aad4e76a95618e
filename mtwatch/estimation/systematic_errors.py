"""The errors that no jackknife sees, because every event shares them."""

from collections.abc import Sequence

import numpy as np

from mtwatch.estimation.candidates import NATURAL_SWING, Candidate, Pair, Row
from mtwatch.estimation.minority import Verdict
from mtwatch.model.arrays import Complexes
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


def power(row: Complexes) -> float:
    """Of a row (2,). On so few numbers Python's own arithmetic is several times faster."""
    return float(abs(row.item(0)) ** 2 + abs(row.item(1)) ** 2)


def variance(covariance: Complexes) -> float:
    return float((covariance.item(0) + covariance.item(3)).real)


def _covariance(xx: float, yy: float, xy: complex = 0j) -> Complexes:
    return np.array(((xx, xy), (xy.conjugate(), yy)), complex)


def _isotropic(each: float) -> Complexes:
    return _covariance(each, each)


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
    (x, y), replaced = candidate.value.tolist(), REPLACEMENT_ERROR**2 * candidate.fit.replaced_share
    along_row = replaced * abs(x) ** 2, replaced * abs(y) ** 2, replaced * x * y.conjugate()
    allowance = _covariance(common + along_row[0], common + along_row[1], along_row[2])
    return np.asarray(widening * candidate.covariance + allowance)


def input_noise_covariance(single: Candidate, bounds: Pair) -> Complexes:
    """For least squares, whose inputs have at most `bounds` times as much noise as signal."""
    xx, yy, xy = single.fit.field
    x, y = (
        (min(INPUT_NOISE_SHARE + bound, 1.0) * bound * abs(value)) ** 2
        for bound, value in zip(bounds, single.value.tolist(), strict=True)
    )
    # What one input's noise takes from its own element, the other input makes up if it can.
    return _covariance(
        x + y * abs(xy / xx) ** 2, y + x * abs(xy / yy) ** 2, -(x / yy + y / xx) * xy.conjugate()
    )


def scaling_variance(single: Candidate, bounds: Pair, allowance: Complexes) -> Pair:
    """The part of that `allowance` which cannot turn the phase of each element.

    The other input makes up for one input's noise with the phase of its own element, but only as
    long as that noise is the weaker part of it.
    """
    (xx, yy, xy), (x, y) = single.fit.field, single.value.tolist()
    across_x, across_y = min(bounds[1], 1) * abs(y * xy) / xx, min(bounds[0], 1) * abs(x * xy) / yy
    return (
        max(allowance.item(0).real - across_x**2, 0.0),
        max(allowance.item(3).real - across_y**2, 0.0),
    )


def shared_noise_covariance(single: Candidate) -> Complexes:
    """For noise in both E and B that is too weak or too steady for selection to find."""
    fit = single.fit
    incoherence = max(1 / max(fit.coherence, 0.1) - 1 - SENSOR_INCOHERENCE, 0)
    share = min(SHARED_NOISE_SHARE * incoherence, MOST_SHARED_NOISE)
    return _isotropic(share**2 * power(single.value))


def leakage_covariance(single: Candidate, beyond: Candidate | None) -> Complexes:
    """For a band beside a spoilt one, by how much less coherent it is than the band `beyond` it.

    A share n of correlated noise moves the response by n (Zn - Z), but leaves a residual of only
    n |Zn - Z|^2. So the bias may be as large as the root of the incoherent share.
    """
    share = max((beyond.fit.coherence if beyond else 1.0) - single.fit.coherence, 0)
    return _isotropic(INPUT_NOISE_SHARE**2 * share * power(single.value))


def input_noise_bounds(row: Row, output: str, electric: Sequence[Row]) -> Pair:
    """The most noise over signal that the inputs of a least-squares fit can have.

    An output says little of an input that it hardly depends on, so the rows of Z are asked too.
    """
    x, y = _noise_to_explain(row)
    if output in INTERSITE_OUTPUTS:
        most = min(MOST_UNSEEN_NOISE, 2 * x, 2 * y)
        if min(x, y) > 0.05 and (between := row.between_remotes):
            most = min(most, 1 / max(between.coherence, 1e-3) - 1)
        return min(x, most), min(y, most)
    witnessed = [_witnessed_noise(row, other) for other in electric if other.single]
    for other_x, other_y in witnessed:
        x, y = min(x, other_x), min(y, other_y)
    if len(witnessed) + (output != "hz") == 2:
        return x, y
    # The natural field has about the same power in both inputs, so a surplus may be noise.
    (xx, yy), least = _field(row), max(min(x, y), MOST_UNSEEN_NOISE)
    return min(x, max(least, xx / yy)), min(y, max(least, yy / xx))


def _witnessed_noise(row: Row, other: Row) -> Pair:
    """What the `other` output says of the noise in the inputs of `row`.

    It may rest on other times. If their field is stronger, it says less. And an input that is much
    stronger beside its partner than at those times may be so by noise that they are free of.
    """
    (xx, yy), (other_xx, other_yy), (x, y) = _field(row), _field(other), _noise_to_explain(other)
    stronger_x, stronger_y = xx / other_xx, yy / other_yy
    return (
        x / min(stronger_x, 1) + max(stronger_x / stronger_y - NATURAL_SWING, 0),
        y / min(stronger_y, 1) + max(stronger_y / stronger_x - NATURAL_SWING, 0),
    )


def _field(row: Row) -> Pair:
    """The mean power of each input in the single-site fit."""
    assert row.single
    fit = row.single.fit
    return fit.field[0] / fit.size, fit.field[1] / fit.size


def _noise_to_explain(row: Row) -> Pair:
    """The noise over signal that each input would need, to make the whole residual alone."""
    assert row.single
    fit = row.single.fit
    (xx, yy, xy), (x, y, *_), left = fit.field, fit.stack.coefficients.tolist(), fit.unexplained
    independent = 1 - abs(xy) ** 2 / (xx * yy)
    return (
        left / max(independent * abs(x) ** 2 * xx, 1e-3 * left),
        left / max(independent * abs(y) ** 2 * yy, 1e-3 * left),
    )
