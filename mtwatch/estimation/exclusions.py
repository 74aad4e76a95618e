"""Leaving spans of time out of an estimate, in all channels or some."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mtwatch.estimation.recordings import RawRecording
from mtwatch.estimation.spectral_blocks import SpectralBlock, block_channels
from mtwatch.model.arrays import Bools, Floats, Ints
from mtwatch.model.samples import CHANNELS
from mtwatch.streams.buffer import Windows
from mtwatch.streams.cascade import window_span
from mtwatch.streams.resampler import grid_rate_hz, reach_s


@dataclass(frozen=True, eq=False)
class Exclusion:
    site: str
    spans_s: Floats  # (n, 2) starts and ends from the epoch, in any order; they may be infinite
    channels: tuple[int, ...] = tuple(range(len(CHANNELS)))  # as recorded, before any rotation

    def touches(self, rate_hz: Fraction, level: int, first: Ints, last: Ints) -> Bools:
        """Whether each run of windows, from `first` to `last`, draws on a sample in a span."""
        grid_hz, margin_s = float(grid_rate_hz(rate_hz)), float(reach_s(rate_hz))
        (low, high), hop = (
            window_span(level, 0),
            window_span(level, 1)[0] - window_span(level, 0)[0],
        )
        start_s = (first * hop + low) / grid_hz - margin_s - float(1 / rate_hz)  # a difference
        end_s = (last * hop + high) / grid_hz + margin_s
        starts_s, ends_s = np.sort(np.reshape(self.spans_s, (-1, 2)), axis=0).T
        return np.asarray(starts_s.searchsorted(end_s) > ends_s.searchsorted(start_s, "right"))


def excluded(raw: RawRecording, exclusion: Exclusion) -> RawRecording:
    """Without the windows and spectral blocks that it touches, in its channels."""
    streams = {
        rate_hz: {k: _windows(held, exclusion, rate_hz, k) for k, held in levels.items()}
        for rate_hz, levels in (raw.streams if exclusion.site == raw.name else {}).items()
    }
    blocks = {
        rate_hz: {
            k: [left for block in held if (left := _block(block, exclusion, rate_hz, k))]
            for k, held in levels.items()
        }
        for rate_hz, levels in raw.blocks.items()
    }
    return replace(raw, streams=streams or raw.streams, blocks=blocks)


def _windows(held: Windows, exclusion: Exclusion, rate_hz: Fraction, level: int) -> Windows:
    touched = exclusion.touches(rate_hz, level, held.index, held.index)
    if len(set(exclusion.channels)) == len(CHANNELS):
        return held[~touched]
    coefficients = held.coefficients.copy()
    coefficients[np.ix_(touched.nonzero()[0], np.array(exclusion.channels))] = np.nan
    return replace(held, coefficients=coefficients)


def _block(
    block: SpectralBlock, exclusion: Exclusion, rate_hz: Fraction, level: int
) -> SpectralBlock | None:
    if not exclusion.touches(rate_hz, level, np.array([block.first]), np.array([block.last]))[0]:
        return block
    named = [
        block.sources[source].site == exclusion.site and channel in exclusion.channels
        for source, channel in block_channels(len(block.sources))
    ]
    if all(named[: len(CHANNELS)]):
        return None
    return replace(block, replaced=np.where(named, 1.0, block.replaced))
