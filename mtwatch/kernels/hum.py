"""Find and follow steady tones, such as mains hum and its harmonics, at any sample rate.

The tones of a row are (MOST_TONES, 4). Each has a frequency in radians a sample, which is zero
for a free place; the weights of its cosine and sine at the start of the next block; and its unrest,
the running mean of how far each block has moved it, from 0 for steady to 1.
"""

import numpy as np

from mtwatch.kernels.activity import BLOCK, quiet_deviation
from mtwatch.kernels.jit import inner_kernel, inner_summing_kernel, kernel
from mtwatch.model.arrays import Bools, Floats

MOST_TONES = 10
FREQUENCY, COSINE, SINE, UNREST = range(4)
PROMINENCE = 60.0  # of a tone's power over the spectrum beside it
RESOLUTION = 1.5 * 2 * np.pi / BLOCK  # a block cannot tell apart frequencies that are closer
FIT_DEVIATIONS = 4.0  # samples further out take no part in a fit
FREQUENCY_GAIN, UNREST_GAIN, MOST_UNREST = 0.7, 0.15, 0.5
_SEED = 16


def no_tones(rows: int) -> Floats:
    return np.zeros((rows, MOST_TONES, 4))


def add_tones(series: Floats, tones: Floats) -> None:
    """Give free places in `tones` to the sharp lines of `series` (rows, n), strongest first."""
    n = series.shape[1]
    power = np.abs(np.fft.rfft(series * np.hanning(n))) ** 2
    # The taper's main lobe is four bins wide, so the flanks lie outside it.
    peak, flanks = power[:, 4:-4], power[:, :-8] + power[:, 1:-7] + power[:, 7:-1] + power[:, 8:]
    sharp = (4 * peak > PROMINENCE * flanks) & (peak >= power[:, 3:-5]) & (peak > power[:, 5:-3])
    for row in np.flatnonzero(sharp.any(axis=1)):
        bins = 4 + np.flatnonzero(sharp[row] & (peak[row] > PROMINENCE * np.median(power[row])))
        known = tones[row, :, FREQUENCY]
        for line in bins[np.argsort(-power[row, bins])]:
            below, at, above = np.sqrt(power[row, line - 1 : line + 2])
            frequency = 2 * np.pi / n * (line + 2 * (above - below) / (below + 2 * at + above))
            if not known.all() and np.abs(known - frequency).min() > RESOLUTION:
                tones[row, np.argmin(known)] = frequency, 0.0, 0.0, 0.0


@inner_kernel
def _oscillate(frequency: float, cosine: Floats, sine: Floats) -> None:
    """By rotation, in strides long enough to vectorise."""
    cosine[0], sine[0] = 1.0, 0.0
    c, s = np.cos(frequency), np.sin(frequency)
    for i in range(_SEED):
        cosine[i + 1], sine[i + 1] = cosine[i] * c - sine[i] * s, sine[i] * c + cosine[i] * s
    c, s = cosine[_SEED], sine[_SEED]
    for i in range(BLOCK - _SEED):
        x, y = cosine[i], sine[i]
        cosine[i + _SEED], sine[i + _SEED] = x * c - y * s, y * c + x * s


@inner_summing_kernel
def _refit(tone: Floats, cosine: Floats, sine: Floats, used: Floats, residual: Floats) -> None:
    """Fit what is left of one tone in a block by least squares, and take that out as well."""
    cc = cs = ss = rc = rs = 0.0
    for i in range(BLOCK):
        c, s = used[i] * cosine[i], used[i] * sine[i]
        cc, cs, ss = cc + c * c, cs + c * s, ss + s * s
        rc, rs = rc + residual[i] * c, rs + residual[i] * s
    more_c, more_s = (
        (rc * ss - rs * cs) / (cc * ss - cs**2),
        (rs * cc - rc * cs) / (cc * ss - cs**2),
    )
    for i in range(BLOCK):
        residual[i] -= more_c * cosine[i] + more_s * sine[i]
    old_c, old_s = tone[COSINE], tone[SINE]
    c, s = old_c + more_c, old_s + more_s
    moved = (more_c**2 + more_s**2) / (c * c + s * s)
    tone[UNREST] += UNREST_GAIN * ((moved if moved < 1 else 1.0) - tone[UNREST])
    # The phase gained since the last block corrects the frequency, about the block's middle.
    gained = np.arctan2(c * old_s - s * old_c, c * old_c + s * old_s) if moved < 0.9 else 0.0
    turn = BLOCK * tone[FREQUENCY] + FREQUENCY_GAIN * gained / 2
    tone[FREQUENCY] += FREQUENCY_GAIN * gained / BLOCK
    tone[COSINE], tone[SINE] = c, s
    _advance(tone, turn)


@inner_summing_kernel
def _is_mostly_tones(tones: Floats, waves: Floats, residual: Floats, lacks: Bools) -> bool:
    """Whether what is left of a block is the tones' own error, and no spike.

    Harmonics add up to peaks. If those were left out of the fit as spikes, it would run away.
    """
    total = explained = 0.0
    for i in range(BLOCK):
        total += residual[i] ** 2 * (not lacks[i])
    for k in range(MOST_TONES):
        c = s = 0.0
        for i in range(BLOCK if tones[k, FREQUENCY] else 0):
            value = residual[i] * (not lacks[i])
            c, s = c + value * waves[k, 0, i], s + value * waves[k, 1, i]
        explained += 2 * (c * c + s * s) / BLOCK
    return explained > total / 2


@inner_kernel
def _advance(tone: Floats, turn: float) -> None:
    c, s = np.cos(turn), np.sin(turn)
    tone[COSINE], tone[SINE] = tone[COSINE] * c + tone[SINE] * s, tone[SINE] * c - tone[COSINE] * s


@kernel
def cancel(differences: Floats, absent: Bools, start: int, tones: Floats) -> None:
    """Take each row's tones out of the whole blocks from `start` on, and keep track of them.

    They run on through spikes and gaps. One that proves unsteady is given up.
    """
    waves, used = np.empty((MOST_TONES, 2, BLOCK)), np.empty(BLOCK)
    for row in range(len(differences)):
        for first in range(start, differences.shape[1], BLOCK):
            residual, lacks = (
                differences[row, first : first + BLOCK],
                absent[row, first : first + BLOCK],
            )
            live = False
            for k in range(MOST_TONES):
                if tones[row, k, FREQUENCY]:
                    live, cosine, sine = True, waves[k, 0], waves[k, 1]
                    _oscillate(tones[row, k, FREQUENCY], cosine, sine)
                    c, s = tones[row, k, COSINE], tones[row, k, SINE]
                    for i in range(BLOCK):
                        residual[i] -= c * cosine[i] + s * sine[i]
            if not live:
                break
            limit, count = FIT_DEVIATIONS * quiet_deviation(residual, lacks), 0.0
            if _is_mostly_tones(tones[row], waves, residual, lacks):
                limit = np.inf
            for i in range(BLOCK):
                used[i] = (abs(residual[i]) < limit) & (not lacks[i])
                count += used[i]
            for k in range(MOST_TONES):
                tone = tones[row, k]
                if tone[FREQUENCY] and count > 0.6 * BLOCK:
                    _refit(tone, waves[k, 0], waves[k, 1], used, residual)
                elif tone[FREQUENCY]:
                    _advance(tone, BLOCK * tone[FREQUENCY])
                in_range = RESOLUTION / 2 < tone[FREQUENCY] < np.pi - RESOLUTION / 2
                if tone[UNREST] > MOST_UNREST or not in_range:
                    tone[FREQUENCY] = 0.0
