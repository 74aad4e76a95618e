"""Spectral blocks as the estimator wants them: calibrated, and with the same channels in each."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from itertools import groupby

import numpy as np

from mtwatch.estimation.events import MOST_REPLACED_SHARE, BandBlocks
from mtwatch.estimation.spectral_blocks import SpectralBlock, block_channels
from mtwatch.kernels.events import unpack_matrices
from mtwatch.kernels.spectra import BANDS, BINS, Band
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.samples import CHANNELS

# A block has a value and a slope for each band, so a calibration is applied as a straight line in
# ln(frequency). A coil's departs from that by 1 %, which only adds a little noise. One that departs
# by more than this, as by a delay of two samples that was told afterwards, cannot be applied.
MOST_CURVATURE = 0.1

# For a source of a block, and its setup: (5, 5, 7) weights from raw channels to the field, by bin.
# None if the site is no longer wanted.
Calibration = Callable[[SpectralBlock, int, Fraction], Complexes | None]


def band_blocks(
    blocks: Sequence[tuple[SpectralBlock, tuple[Fraction | None, ...]]],
    sites: Sequence[str],
    calibration: Calibration,
) -> dict[Band, BandBlocks]:
    """Each block comes with the start of each source's setup; None if that changes within it."""
    named = (
        (block.sources[source].site, channel)
        for block, _ in blocks
        for source, channel in block_channels(len(block.sources))
    )
    channels = tuple(each for each in dict.fromkeys(named) if each[0] in sites)
    parts: dict[Band, list[tuple[Floats, Complexes]]] = {band: [] for band in BANDS}
    for (_, _, setups_s), group in groupby(blocks, lambda b: (b[0].sources, b[0].delays_s, b[1])):
        alike = [block for block, _ in group]
        weights = _weights(alike[0], setups_s, channels, calibration)
        spectra = np.array([block.spectra for block in alike], float)
        replaced = np.array([block.replaced for block in alike])
        for place, band in enumerate(BANDS):
            parts[band].append(_calibrated(weights, band, replaced, spectra[:, place]))
    first, last, windows = (
        np.array([getattr(block, name) for block, _ in blocks])
        for name in ("first", "last", "windows")
    )
    return {
        band: BandBlocks(
            channels, first, last, windows, *map(np.concatenate, zip(*each, strict=True))
        )
        for band, each in parts.items()
    }


def _weights(
    block: SpectralBlock,
    setups_s: Sequence[Fraction | None],
    channels: Sequence[tuple[str, int]],
    calibration: Calibration,
) -> Complexes:
    """(channels, the block's channels, 7); NaN in the row of a channel that cannot be had."""
    held = block_channels(len(block.sources))
    weights = np.full((len(channels), len(held), len(BINS)), complex(np.nan))
    for source, setup_s in enumerate(setups_s):
        if setup_s is None or (matrix := calibration(block, source, setup_s)) is None:
            continue
        own = {channel: place for place, (of, channel) in enumerate(held) if of == source}
        others = [channel for channel in range(len(CHANNELS)) if channel not in own]
        for channel in own:
            if not matrix[channel, others].any():
                row = channels.index((block.sources[source].site, channel))
                weights[row] = 0
                weights[row, list(own.values())] = matrix[channel, list(own)]
    return weights


def _calibrated(
    weights: Complexes, band: Band, replaced: Floats, packed: Floats
) -> tuple[Floats, Complexes]:
    bins, offset, weight, fit = _line_fit(band)
    weights = weights[..., bins]
    line = np.nan_to_num(weights) @ fit.T  # (channels, held, 2)
    misfit = np.abs(weights - line[..., :1] - line[..., 1:] * offset) ** 2 @ weight
    known = misfit.sum(axis=1) <= MOST_CURVATURE**2 * (np.abs(weights) ** 2 @ weight).sum(axis=1)
    mixing = np.stack([line, np.nan_to_num(weights * offset) @ fit.T], axis=1)
    mixing = (mixing * known[:, None, None, None]).reshape(2 * len(weights), -1)
    # A channel is spoilt only by those that have a part in it.
    share = (replaced[:, None] * (weights != 0).any(axis=2)).max(axis=2)
    share = np.where(known & (share <= MOST_REPLACED_SHARE), share, 1.0)
    return share, mixing @ unpack_matrices(packed) @ mixing.conj().T


@cache
def _line_fit(band: Band) -> tuple[slice, Floats, Floats, Floats]:
    """The band's untapered bins, their ln(frequency), and weights, and (2, bins) to fit a line."""
    used = np.flatnonzero(band.taper.any(axis=0))
    bins = slice(used[0], used[-1] + 1)
    offset, root = np.log(BINS[bins] / band.centre_bin), np.linalg.norm(band.taper[:, bins], axis=0)
    fit = np.linalg.pinv(np.stack([root, root * offset], axis=1)) * root
    return bins, offset, root**2, fit
