"""What the pulses of a train look like in all channels, learnt from many of them.

A pulse's waveform is a linear function of a few scores, the principal components of its first
samples. They take up its size, where it fell between two samples, and slight changes of shape. The
scores are measured after whitening all channels together, which nearly cancels the natural field,
since that obeys E = ZB and the pulse does not.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtwatch.model.arrays import Floats
from mtwatch.streams.state import State

LONGEST_SPAN, LONGEST_LEAD = 2048, 64
SLACK = 3  # samples by which a recorded pulse may be moved to line it up with the rest
MOST_SCORES = 10  # a shift of up to one sample takes six, for an error of 1e-4
LEAST_EXPLAINED = 0.5  # of the whitened power of a typical pulse


@dataclass(frozen=True)
class Layout:
    """Lengths in samples about a pulse's peak, for a train of one period."""

    span: int  # that is recorded of each pulse

    @classmethod
    def for_period(cls, period: float) -> "Layout":
        return cls(min(int(period), LONGEST_SPAN))

    @property
    def before(self) -> int:
        """Of the span, the part before the peak."""
        return min(max(self.span // 5, 10), 4 * LONGEST_LEAD)

    @property
    def lead(self) -> int:
        """Of that, the part that is subtracted."""
        return min(self.before, LONGEST_LEAD)

    @property
    def order(self) -> int:
        """Of the whitening filter."""
        return min(self.before // 2, 8)

    @property
    def onset(self) -> tuple[int, int]:
        """The samples before and from the peak that are scored, with those that whitening needs."""
        return 2 * self.order, min(self.span // 3, 16)


@dataclass(frozen=True)
class Template:
    whitener: Floats  # (5, 5, order + 1), from each channel's samples, oldest first
    taps: Floats  # (5, onset) of the matched filter, which gives 1 for the mean pulse
    axes: Floats  # (scores, 5 * whitened samples)
    waveforms: Floats  # (1 + scores, 5, length) first differences; the first is a constant term
    precision: Floats  # (1 + scores, 1 + scores), which gives a pulse's leverage in their fit
    misfit: Floats  # () the whitened power that the scores leave of a typical pulse
    sizes: Floats  # (5,) the mean pulse's largest difference, in deviations of each channel

    def fit(self, onset: Floats) -> tuple[Floats, float, float]:
        """For (5, onset): the terms, the share of the power left beyond the usual, the leverage."""
        white = _whitened(self.whitener, onset[None])[0]
        terms = np.concatenate([[1.0], self.axes @ white])
        power = white @ white + 1e-300
        left = (power - terms[1:] @ terms[1:] - self.misfit) / power
        return terms, float(left), float(terms @ self.precision @ terms)

    def waveform(self, terms: Floats) -> Floats:
        return np.asarray(np.einsum("k,kcn->cn", terms, self.waveforms))

    def state(self) -> State:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def learn(records: Floats, layout: Layout) -> Template | None:
    """From (pulses, 5, span + 2 SLACK) first differences. None if they share no waveform."""
    records = records.astype(float)
    whitener, deviation = _whitener(
        records[:, :, SLACK + layout.before + 2 * layout.span // 5 :], layout
    )
    early, late = layout.onset
    records = np.pad(records, ((0, 0), (0, 0), (early, 0)))
    onset = slice(layout.before, layout.before + early + late)
    moved = [
        _whitened(whitener, records[:, :, shift:][:, :, onset]) for shift in range(2 * SLACK + 1)
    ]
    choices, each = np.stack(moved, axis=1), np.arange(len(records))
    shifts = np.full(len(records), SLACK)
    for _ in range(3):
        shifts = (choices @ np.median(choices[each, shifts], axis=0)).argmax(axis=1)
    white = choices[each, shifts]
    pulses = sliding_window_view(records[:, :, early:], layout.span, axis=2)[each, :, shifts]

    axes, weight = _principal_axes(white)
    scores, power = white @ axes.T, np.sum(white**2, axis=1)
    left = power - np.sum(scores**2, axis=1)
    mean = weight @ white / weight.sum()
    if not len(axes) or np.median(left / (power + 1e-300)) > 1 - LEAST_EXPLAINED:
        return None
    # A stroke of lightning anywhere in a record would otherwise be subtracted with every pulse.
    terms = np.c_[np.ones(len(scores)), scores]
    flat = pulses.reshape(len(pulses), -1)
    for _ in range(3):
        precision = np.linalg.pinv(terms.T * weight @ terms, rcond=1e-14, hermitian=True)
        waveforms = precision @ (terms.T * weight) @ flat
        noise = np.sum(
            ((flat - terms @ waveforms).reshape(pulses.shape) / deviation[:, None]) ** 2, (1, 2)
        )
        weight = np.minimum(weight, _capped(noise))
    waveforms = waveforms.reshape(-1, *pulses.shape[1:])
    typical = np.einsum("k,kcn->cn", np.median(terms, axis=0), waveforms)
    return Template(
        whitener,
        _unwhitened(whitener, mean / (mean @ mean)),
        axes,
        _returning(waveforms, layout),
        precision,
        np.array(np.median(left)),
        np.abs(typical).max(axis=1) / deviation,
    )


def _capped(power: Floats) -> Floats:
    """Weights that bring any power above the median down to it."""
    usual = np.median(power) + 1e-300
    return np.asarray(usual / np.maximum(power, usual))


def _whitener(calm: Floats, layout: Layout) -> tuple[Floats, Floats]:
    """An autoregression of all channels on (pulses, 5, n), and each channel's deviation."""
    calm = calm[-max(8192 // calm.shape[2], 12) :]
    calm, channels = calm - np.median(calm, axis=0), calm.shape[1]
    deviation = np.mean(np.abs(calm), axis=(0, 2)) * np.sqrt(np.pi / 2)
    deviation[deviation == 0] = np.inf  # a channel that is absent
    lagged = sliding_window_view(calm / deviation[:, None], layout.order + 1, axis=2)
    rows = lagged.transpose(0, 2, 3, 1).reshape(-1, channels * (layout.order + 1))
    weight = _capped(np.sum(rows**2, axis=1))
    covariance = rows.T * weight @ rows / weight.sum() + 1e-6 * np.eye(rows.shape[1])
    # The last rows of the inverse Cholesky factor give the newest samples' innovations.
    innovations = np.linalg.inv(np.linalg.cholesky(covariance))[-channels:]
    whitener = innovations.reshape(channels, -1, channels).transpose(0, 2, 1) / deviation[:, None]
    return np.ascontiguousarray(whitener), deviation


def _whitened(whitener: Floats, onsets: Floats) -> Floats:
    """(pulses, 5 * (n - order)) from (pulses, 5, n)."""
    length = whitener.shape[2]
    lagged = onsets[:, :, np.arange(length)[:, None] + np.arange(onsets.shape[2] - length + 1)]
    white = whitener.reshape(len(whitener), -1) @ lagged.reshape(len(onsets), -1, lagged.shape[3])
    return np.asarray(white.reshape(len(onsets), -1))


def _unwhitened(whitener: Floats, weights: Floats) -> Floats:
    """The taps on raw samples that do what `weights` do on whitened ones."""
    weights = weights.reshape(len(whitener), -1)
    taps = np.zeros((len(whitener), weights.shape[1] + whitener.shape[2] - 1))
    for lag in range(whitener.shape[2]):
        taps[:, lag : lag + weights.shape[1]] += whitener[:, :, lag].T @ weights
    return taps


def _principal_axes(white: Floats) -> tuple[Floats, Floats]:
    """Those that most pulses have more of than noise would, and a weight for each pulse."""
    count, size = white.shape
    # Noise alone gives eigenvalues up to this (Marchenko and Pastur), and a median of 0.45 of them.
    noise = (1 + np.sqrt(size / count)) ** 2
    weight = _capped(np.sum(white**2, axis=1))
    for _ in range(3):
        axes = np.linalg.eigh(white.T * weight @ white)[1].T[::-1][: min(MOST_SCORES, count // 3)]
        axes = axes[np.median((white @ axes.T) ** 2, axis=0) > noise]
        weight = _capped(np.sum((white - white @ axes.T @ axes) ** 2, axis=1))
    return np.ascontiguousarray(axes), weight


def _returning(waveforms: Floats, layout: Layout) -> Floats:
    """Made to end at the level at which they began, or their errors would add up to a random walk.

    Every weight is smooth, so that strong short periods of the noise leak into no long ones.
    """
    level, place = waveforms.cumsum(axis=2), np.arange(layout.span)
    quiet, last = max(layout.before - 12, layout.before // 2), layout.span // 5
    ends = np.zeros((2, layout.span))
    ends[0, :quiet], ends[1, -last:] = (np.hanning(n + 2)[1:-1] for n in (quiet, last))
    ends /= ends.sum(axis=1, keepdims=True)
    (first_at, last_at), heights = ends @ place, level @ ends.T
    share = (place - first_at) / (last_at - first_at)
    level -= heights[..., :1] * (1 - share) + heights[..., 1:] * share
    start = layout.before - layout.lead
    fade = np.minimum((place - start + 1) / (quiet - start + 1), (layout.span - 1 - place) / last)
    level *= np.sin(np.pi / 2 * np.clip(fade, 0, 1)) ** 2
    return np.ascontiguousarray(np.diff(level, prepend=0)[:, :, start:])
