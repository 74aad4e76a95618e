"""By what angle the rows of a transfer function are turned from those that were expected.

Over any common earth, the impedance is a quarter turn with a phase between 0 and 90 degrees, and
the magnetic field is much the same at a remote. A sensor that is reversed, swapped or turned turns
a row alike at every period, so the evidence of all bands can be pooled.
"""

import math
from typing import NamedTuple

import numpy as np

from mtwatch.alerts.pooled_fits import Fit
from mtwatch.model.arrays import Complexes, Floats

QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])
HALF_SPACE = np.exp(1j * np.pi / 4) * QUARTER_TURN
# How far the phase may be from the expected one. Noise from a grounded source has E in phase with
# B, and a clock offset turns the phase against a remote; either could feign a reversal.
PHASE_SLACK_DEG = 37.0
LEAST_BANDS, LEAST_SHARE_IN_PHASE = 2, 0.6
DEVIATIONS = 3.0
# Distortion in the terms of Groom and Bailey (1989). Within these, a pair is taken to be laid out
# as it seems. At Eskdalemuir and Lerwick, which are sound, the nearest miswiring is further off.
PROPER_TWIST_DEG, MISWIRED_TWIST_DEG, MOST_SHEAR_DEG = 35.0, 25.0, 35.0
QUARTER_TURNED_DEG = 12.0  # for both; that takes two faults, and distortion alone can come near it
NOISY_COHERENCE, NOISE_TURN_DEG = 0.8, 80.0  # the usual turn for each unit of coherence below that
_SIBLINGS = [1, 0, 2, *(n + 1 if n % 2 else n - 1 for n in range(3, 19))]  # rows of a fit


class Turns(NamedTuple):
    """For each row; NaN where too few bands tell."""

    angle_deg: Floats  # clockwise
    error_deg: Floats
    coherence: Floats
    least_gain: Floats  # of the row against the expected one, whatever that noise
    most_gain: Floats
    out_of_phase: Floats  # 1 where it is coherent, but not with the expected phase

    def rows(self, which: slice) -> "Turns":
        return Turns(*(each[which] for each in self))

    @property
    def are_known(self) -> bool:
        return bool(np.all(DEVIATIONS * self.error_deg < 45))

    @property
    def bias_deg(self) -> Floats:
        """The most by which noise in one input turns a row towards the other.

        At Stuart Shelf that was 35 degrees at a coherence of 0.9, and 80 at 0.4.
        """
        return np.asarray(np.degrees(2 * np.sqrt(np.maximum(1 - self.coherence, 0))))


def turns(fit: Fit, expected: Complexes | Floats | Fit) -> Turns:
    """`expected` is (rows, 2) for all bands, or an earlier fit."""
    usable, coherence = fit.is_coherent, fit.coherence
    with np.errstate(all="ignore"):
        new, phase, variance = _directions(fit.value, fit.covariance)
        size = np.linalg.norm(fit.value, axis=-1)
        if isinstance(expected, Fit):
            old, old_phase, old_variance = _directions(expected.value, expected.covariance)
            size /= np.linalg.norm(expected.value, axis=-1)
            usable, variance = usable & expected.is_coherent, variance + old_variance
            coherence, old_coherence = np.minimum(coherence, expected.coherence), expected.coherence
        else:
            old, old_phase, _ = _directions(expected[:, None] + 0j, np.zeros((2, 2), complex))
            old_coherence = np.ones(1)
        # A phase is known only to 180 degrees, with the sign of the direction.
        turned = new * old.conj() * np.sign(np.cos(phase - old_phase))
        off_phase = np.arccos(np.minimum(np.abs(np.cos(phase - old_phase)), 1))
        in_phase = off_phase < math.radians(PHASE_SLACK_DEG)
        # Where a source is polarised and one input is noisy, both rows of a pair fall into line.
        siblings = _SIBLINGS[: len(new)]
        in_line = np.where(usable[siblings], (new * new[siblings].conj()).real ** 2, 0.3)
        weight = np.where(usable, 1 / (variance + (1 - coherence) ** 2 + in_line**2 + 1e-3), 0)
        is_astray = off_phase > math.radians(PHASE_SLACK_DEG) + np.sqrt(variance)
        share = (weight * in_phase).sum(axis=1) / (weight * (in_phase | is_astray)).sum(axis=1)
        weight *= in_phase
        known = (np.count_nonzero(weight, axis=1) >= LEAST_BANDS) & (share > LEAST_SHARE_IN_PHASE)
        weight /= np.where(known, weight.sum(axis=1), np.nan)[:, None]

        def pooled(values: Floats | Complexes, power: int = 1) -> Floats:
            return np.asarray((weight**power * np.where(weight > 0, values, 0)).sum(axis=1))

        angle = np.angle(pooled(turned))
        scatter = pooled(np.angle(turned * np.exp(-1j * angle)[:, None]) ** 2, 2)
        return Turns(
            np.degrees(angle),
            np.degrees(np.sqrt(np.maximum(pooled(variance, 2), scatter))),
            pooled(coherence),
            np.exp(pooled(np.log(size * old_coherence))),
            np.exp(pooled(np.log(size / fit.coherence))),
            1.0 * ((usable.sum(axis=1) >= LEAST_BANDS) & (share <= LEAST_SHARE_IN_PHASE)),
        )


def _directions(value: Complexes, covariance: Complexes) -> tuple[Complexes, Floats, Floats]:
    """Each row as a phase times a real direction: north + i east, the phase, and the variance."""
    phase = np.angle(np.sum(value**2, axis=-1)) / 2
    real = (value * np.exp(-1j * phase)[..., None]).real
    power = np.sum(real**2, axis=-1)
    across = real[..., ::-1] * [-1, 1]
    variance = np.einsum("...i,...ij,...j", across, covariance.real, across) / (2 * power**2)
    return (real[..., 0] + 1j * real[..., 1]) / np.sqrt(power), phase, variance


def mixing_of(angles_deg: Floats) -> Floats:
    """(2, 2) from the true field to what a pair gives whose sensors are turned by these angles."""
    azimuth = np.radians(angles_deg + np.array([0.0, 90.0]))
    return np.stack([np.cos(azimuth), np.sin(azimuth)], axis=1).round(12)


# As laid out, each reversal, the two swaps, and the two quarter turns.
_LAYOUTS_DEG = np.array(
    [(0, 0), (180, 0), (0, 180), (180, 180), (90, -90), (-90, 90), (90, 90), (-90, -90)], float
)
_MOST_DEG = [(PROPER_TWIST_DEG, MOST_SHEAR_DEG), *[(MISWIRED_TWIST_DEG, MOST_SHEAR_DEG)] * 5]
_MOST_DEG += [(QUARTER_TURNED_DEG, QUARTER_TURNED_DEG)] * 2


def layout(pair: Turns) -> Floats | None:
    """The mixing of the one layout at right angles that the pair surely has, if it has one."""
    off_deg = (pair.angle_deg - _LAYOUTS_DEG + 180) % 360 - 180
    nearest = int(np.argmin(np.sum(off_deg**2, axis=1)))
    reach_deg = DEVIATIONS * np.hypot(*pair.error_deg) / 2
    if pair.are_known and max(_twist_and_shear(off_deg[nearest])) + reach_deg < 45:
        # Strong noise turns a row as distortion does, but it cannot mirror the pair.
        usual_bias_deg = NOISE_TURN_DEG * np.maximum(NOISY_COHERENCE - pair.coherence, 0)
        rest_deg = off_deg[nearest] - np.clip(off_deg[nearest], -usual_bias_deg, usual_bias_deg)
        twist, shear = _twist_and_shear(rest_deg)
        most_twist, most_shear = _MOST_DEG[nearest]
        if twist < most_twist and shear < most_shear:
            return mixing_of(_LAYOUTS_DEG[nearest])
    # No sound site turns a row right round, whatever it does to the other.
    short_deg = 180 - np.abs(pair.angle_deg)
    is_reversed = (short_deg < MISWIRED_TWIST_DEG) & (short_deg + DEVIATIONS * pair.error_deg < 45)
    return mixing_of(180.0 * is_reversed) if is_reversed.any() else None


def _twist_and_shear(angles_deg: Floats) -> tuple[float, float]:
    x, y = angles_deg.tolist()
    return abs(x + y) / 2, abs(x - y) / 2


def is_proper(mixing: Floats | None) -> bool:
    return mixing is not None and bool((mixing == np.eye(2)).all())
