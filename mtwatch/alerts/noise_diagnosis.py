"""Why channels lost coherence with their references: local noise, and of what sort, or not.

A new gain or a moved sensor leaves the channels coherent once the relations are fitted afresh.
Noise at a remote, or a slipped clock, adds no power here.
"""

from fractions import Fraction
from functools import cached_property

import numpy as np

from mtwatch.alerts import noise_type
from mtwatch.alerts.reference_channels import BAND_EDGES, OWN_ROWS, ReferenceChannels
from mtwatch.alerts.state_machine import Finding
from mtwatch.config import Site
from mtwatch.kernels import coherence_loss as kernel
from mtwatch.kernels.coherence_loss import CELLS, OO, OX, OY, RATIO, RESIDUAL, SHARE, XX, XY, YY
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY, HZ
from mtwatch.streams.calibration.sensors import to_field

LEAST_FREEDOM, FEW_BINS = 6, 14
LEAST_SHARE = 0.017
LOUDER = 4.0  # than the usual residual, over several cells
FADED_SHARE = 0.02
LEAST_IN_PHASE, NEAR_FIELD_SCORE = 0.08, 3.5  # chance gives a score of about 1
# Times the usual power. The vertical field of such a source matches no reference.
ACTIVE_FIELD = 4.0
# A source that is this much stronger at every remote may be far from uniform. In the storm of June
# 2015 it left up to ten times the usual share unexplained, between stations and from B to E.
DISTURBED_FIELD, DISTURBED_SHARES, MOST_SHARE = 1.5, 20.0, 0.9
_BANDS_APART = np.abs(np.subtract.outer(*[np.arange(len(BAND_EDGES) - 1)] * 2))
_LEAKAGE = np.array([0, 1e-2, 3e-4, 3e-5])[_BANDS_APART]  # of the power, through the taper


def _matrices(sums: Complexes) -> Complexes:
    """(..., 3, 3) of the output and the inputs."""
    upper = sums[..., [[OO, OX, OY], [OX, XX, XY], [OY, XY, YY]]]
    return np.where(np.tri(3, k=-1, dtype=bool), upper.conj(), upper)


def _fit(matrices: Complexes) -> Complexes:
    """(..., 2) the least-squares transfer function."""
    inputs = matrices[..., 1:, 1:] * (1 + 1e-6 * np.eye(2)) + 1e-150 * np.eye(2)
    return np.asarray((matrices[..., :1, 1:] @ np.linalg.inv(inputs))[..., 0, :])


def _power(matrices: Complexes, output: float, inputs: Complexes) -> Floats:
    """Of `output` times the output plus `inputs` times the inputs."""
    mix = np.concatenate([np.full_like(inputs[..., :1], output), inputs], axis=-1)
    return np.asarray(np.einsum("...i,...ij,...j->...", mix, matrices, mix.conj()).real + 1e-150)


def _levelled(spectra: Complexes) -> Complexes:
    """No cell louder than the middle one, so that one natural burst does not speak for all."""
    power = np.nan_to_num(np.sum(np.abs(spectra.astype(complex)) ** 2, axis=2)) + 1e-150
    loudness = np.mean(power / np.median(power, axis=0), axis=1)
    scale = np.sqrt(np.minimum(np.median(loudness) / loudness, 1))
    return np.asarray(spectra * scale.astype(np.float32)[:, None, None])


class Diagnosis:
    """Arrays run over (channels, references, bands); the site's own other field comes first."""

    def __init__(
        self,
        site: Site,
        rate_hz: Fraction,
        time_s: Fraction,
        references: ReferenceChannels,
        spectra: Complexes,
        steps: Floats,
    ) -> None:
        """`spectra` are of the suspect cells, and `steps` their raw first differences."""
        self._site, self._rate_hz, self._time_s, self._steps = site, rate_hz, time_s, steps
        self._spectra = spectra = _levelled(spectra)
        self._bands = references.bands
        self._hz = references.cycles * float(rate_hz)
        each = np.empty((len(spectra), *references.learnt.shape), complex)
        for cell, sums in zip(spectra, each, strict=True):
            kernel.sum_products(cell, references.relations, references.bands, sums)
        each = each.reshape(len(spectra), OWN_ROWS, -1, *each.shape[2:])
        whole = np.isfinite(each.sum(axis=-1)) & (each[..., : YY + 1].real.min(axis=-1) > 0)
        cells = whole.sum(axis=0)
        now = _matrices(np.where(whole[..., None], each, 0).sum(axis=0))
        now /= np.maximum(cells, 1)[..., None, None]
        self._usual = usual = references.usual.reshape(*cells.shape, -1) + 1e-150
        self._freedom = 0.8 * cells * np.diff(references.bands)[:, 0]  # the taper costs some
        self._usable = (usual[..., CELLS] >= kernel.LEAST_CELLS) & (self._freedom >= LEAST_FREEDOM)
        self._usable &= usual[..., SHARE] < kernel.LOOSEST_SHARE

        self._old = _fit(_matrices(references.learnt.reshape(*cells.shape, -1)))
        self._now, self._new = now, _fit(now)
        self._power, self._predicted = now[..., 0, 0].real + 1e-150, _power(now, 0, self._old)
        self._residual = _power(now, 1, -self._old)
        self._left = _power(now, 1, -self._new) / (1 - 2 / np.maximum(self._freedom, 3))
        # A response varies within a band, so some of the natural field is always left over, and
        # most erratically where the bins are few.
        few = 1 + FEW_BINS / np.maximum(self._freedom, LEAST_FREEDOM)
        share = np.maximum(usual[..., SHARE], LEAST_SHARE) * few
        self._limit = self._power * np.minimum(3 * share, 0.4 + 0.4 * usual[..., SHARE])
        self._is_disturbed = self._activity(HX, slice(1, None)) > DISTURBED_FIELD
        if self._is_disturbed:
            share = np.minimum(DISTURBED_SHARES * usual[..., SHARE], MOST_SHARE)
            self._limit = np.maximum(self._limit, self._power * share)
        # Strong pulsations leak from their own band into the others.
        leakage = _LEAKAGE[: len(self._bands), : len(self._bands)]
        by_scale = self._power.reshape(*cells.shape[:2], -1, len(leakage))
        self._limit += (by_scale @ leakage).reshape(cells.shape)

    def _with_every_reference(self, holds: Bools) -> Bools:
        """(channels, bands)"""
        return np.asarray((holds | ~self._usable).all(axis=1) & self._usable.any(axis=1))

    def _breaks(self, residual: Floats) -> Bools:
        loud = residual > LOUDER * self._usual[..., RESIDUAL]
        return self._with_every_reference(loud & (residual > self._limit))

    @cached_property
    def faded(self) -> list[str]:
        """The channels that have nothing left but a little noise of their own."""
        usual = self._usual[..., RESIDUAL] / self._usual[..., SHARE]
        weak = self._power < FADED_SHARE * np.minimum(self._predicted, usual)
        gone = self._with_every_reference(weak & (self._left > 0.5 * self._power)).sum(axis=1)
        judged = self._usable.any(axis=1).sum(axis=1)
        return [CHANNELS[row] for row in np.flatnonzero(2 * gone > judged)]

    def describe_faded(self) -> Finding:
        what = f"{', '.join(self.faded)} is all but flat, and no longer follows the field"
        return Finding("flat", what, "Check its cable, connector and supply", "critical")

    def describe_noise(self) -> Finding | None:
        broken, noisy = self._breaks(self._residual), self._breaks(self._left)
        line_hz, with_line = noise_type.mains_line(
            self._steps[:OWN_ROWS], self._rate_hz, self._site
        )
        at_line = broken & with_line[:, None] & (self._hz[:, 0] <= line_hz[0])
        at_line &= line_hz[0] <= self._hz[:, 1]
        near_field, taken_over = self._near_field(broken)
        noisy = self._local(noisy) | at_line | (broken & taken_over)
        if near_field:  # the site's own references cannot tell which of the two fields has it
            noisy |= broken & noisy.any(axis=0)
        rows, bands = np.flatnonzero(noisy.any(axis=1)), noisy.any(axis=0)
        if not len(rows) or (rows.tolist() == [HZ] and self._activity(HZ, slice(1)) > ACTIVE_FIELD):
            return None
        if (
            bands.sum() < 2
            and not at_line.any()
            and self._may_be_natural(int(bands.argmax()), rows)
        ):
            return None
        sorts = {
            "mains": bool(at_line.any()),
            "near-field": near_field and not at_line.any(),
            "impulsive": noise_type.is_impulsive(self._steps[rows]),
        }
        direction_deg = self._direction_deg(noisy) if {HX, HY} & set(rows) else None
        periods_s = 1 / self._hz[bands, 1].max(), 1 / self._hz[bands, 0].min()
        names = [CHANNELS[row] for row in rows]
        return noise_type.describe(names, periods_s, sorts, direction_deg, line_hz[1])

    def _may_be_natural(self, band: int, rows: Ints) -> bool:
        """Of one band alone. Lightning aliases into the highest band of a decimated scale."""
        scale, place = divmod(band, len(_LEAKAGE))
        excess = self._residual[rows, :, band] / self._usual[rows, :, band, RESIDUAL]
        is_aliased = scale > 0 and place == len(_LEAKAGE) - 1
        # With no remote to tell of a storm, the site's own field does, if it is up in most bands.
        is_lone = self._usable.shape[1] == 1
        is_active = (
            self._activity(EX, slice(1)) > DISTURBED_FIELD if is_lone else self._is_disturbed
        )
        return is_active or (is_aliased and bool(np.median(excess) < LOUDER**2))

    def _local(self, noisy: Bools) -> Bools:
        """Of those that no fit explains, the ones that have the noise themselves."""
        # It is 1 if the channel has the noise, -1 if its reference has, and 0 for a slipped clock.
        excess = (self._power - self._predicted) / self._residual
        own, remote = self._usable[:, 0], self._usable[:, 1:] & noisy[:, None]
        weight = np.where(remote, (self._freedom * self._residual / self._power)[:, 1:], 0)
        weight = np.minimum(weight, self._freedom[:, 1:])
        total = weight.sum(axis=2) + 1e-150
        mean = (weight * excess[:, 1:]).sum(axis=2) / total
        has_excess = (mean > np.maximum(0.4, 3 * np.sqrt(2 / total))).any(axis=1)
        own_weight = np.where(own & noisy, self._freedom[:, 0], 0)
        is_culprit = (own_weight * (excess[:, 0] + 0.5)).sum(axis=1, keepdims=True) > 0
        found = noisy & np.where(own, remote.any(axis=1) | is_culprit, has_excess[:, None])
        if not found.any():  # hz may be all that can show the noise of hx and hy
            found[[HX, HY]] = noisy[HZ] & own[HZ] & (self._usable[[HX, HY]].sum(axis=(0, 1)) == 0)
        return np.asarray(found)

    def _activity(self, channel: int, references: slice) -> float:
        """The power of the calmest of a channel's references, over what is usual there."""
        usual, now = self._usual[channel, references], self._now[channel, references]
        usual_power = usual[..., RESIDUAL] / usual[..., SHARE] / usual[..., RATIO]
        ratios = np.median((now[..., 1, 1] + now[..., 2, 2]).real / usual_power, axis=1)
        return float(min(ratios[ratios > 0], default=0.0))

    @cached_property
    def _to_field(self) -> Complexes:
        """(bands, 5, 5), as it comes wherever the calibration does not reach."""
        found = to_field(self._site, self._rate_hz, self._time_s, self._hz.mean(axis=1))
        return np.where(np.isfinite(found), found, np.eye(OWN_ROWS))

    def _near_field(self, broken: Bools) -> tuple[bool, Bools]:
        """Whether there is such noise, and (bands,) where it drowns the natural field."""
        electric = slice(EX, EY + 1)
        taken_over, scores = np.zeros(len(self._bands), bool), []
        for band in np.flatnonzero(self._usable[electric, 0].all(axis=0) & broken.any(axis=0)):
            field = self._to_field[band]
            old, new = (
                field[electric, electric] @ z[electric, 0, band] @ np.linalg.inv(field[:2, :2])
                for z in (self._old, self._new)
            )
            inputs = field[:2, :2] @ self._now[EX, 0, band, 1:, 1:] @ field[:2, :2].conj().T
            freedom = self._freedom[EX, 0, band]
            left, told = self._left[electric, 0, band], self._predicted[electric, 0, band]
            in_phase, only = noise_type.in_phase_part(old, new, inputs)
            scores.append(in_phase**2 / (LEAST_IN_PHASE**2 + np.mean(left / told) * 2 / freedom))
            taken_over[band] = only and scores[-1] > NEAR_FIELD_SCORE
        is_near = bool(scores and np.mean(sorted(scores)[-4:]) > NEAR_FIELD_SCORE)
        return is_near, taken_over & is_near

    def _direction_deg(self, noisy: Bools) -> float | None:
        """Of the magnetic noise, which is the part of hx and hy that goes with a residual."""
        total = np.zeros((2, 2))
        for band in np.flatnonzero(noisy[: HY + 1].any(axis=0)):
            remotes = np.flatnonzero(self._usable[: HY + 1, 1:, band].all(axis=0))
            reference = int(remotes[0]) + 1 if len(remotes) else 0
            outputs = [HX, HY] if reference else [EX, EY]
            if not self._usable[outputs, reference, band].all():
                continue
            first = OWN_ROWS + 2 * reference - 2 if reference else HX
            cells = self._spectra[:, :, slice(*self._bands[band])].transpose(1, 0, 2)
            values = np.nan_to_num(cells.reshape(len(cells), -1)).astype(complex)
            residual = values[outputs] - self._old[outputs, reference, band] @ values[first:][:2]
            magnetic = self._to_field[band, :2, :2] @ (residual if reference else values[:2])
            shared = magnetic @ residual.conj().T
            square = (shared @ shared.conj().T).real
            total += square / (np.trace(square) + 1e-300) * values.shape[1]
        return noise_type.polarisation_deg(total)
