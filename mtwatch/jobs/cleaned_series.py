"""The cleaned series. It is not stored, but made again from the archive when it is wanted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtwatch.config import Config
from mtwatch.db.archive import Archive
from mtwatch.db.store import Store
from mtwatch.engine.site_samples import Samples, site_samples
from mtwatch.model.arrays import Floats
from mtwatch.model.samples import CHANNELS, Packet, Stream
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY, Cleaned, Despiker
from mtwatch.streams.pipeline import same_rate_remotes

WARM_UP_SAMPLES = 32_768  # in which the despiker learns its thresholds and filters
_PIECE_SAMPLES = 340 * BLOCK


def cleaned_packets(
    store: Store, config: Config, stream: Stream, first: int, stop: int
) -> Iterator[tuple[Packet, Packet]]:
    return cleaned_samples(Archive(store), config, stream, first, stop)


def cleaned_samples(
    archive: Samples, config: Config, stream: Stream, first: int, stop: int
) -> Iterator[tuple[Packet, Packet]]:
    """Samples first:stop as they came and as cleaned, both in raw units. Silence is passed over.

    The two agree at `first`, and then part by the sum of the steps that were removed.
    """
    seen, baseline = site_samples(config, archive), _Baseline()
    for cleaned in _despiked(seen, config, stream, first - WARM_UP_SAMPLES, stop):
        raw = archive.read(stream, cleaned.first, cleaned.first + cleaned.differences.shape[1])
        levels = replace(raw, values=baseline.levels(raw, cleaned, first))
        if max(first, raw.first) < min(stop, raw.stop):
            yield raw.between(first, stop), levels.between(first, stop)


def _despiked(
    archive: Samples, config: Config, stream: Stream, first: int, stop: int
) -> Iterator[Cleaned]:
    remotes, stop = same_rate_remotes(config, stream), -(-stop // BLOCK) * BLOCK + DELAY
    despiker = Despiker(first - first % BLOCK, [site for site, _ in remotes], config.despike)
    while despiker.position < stop:
        if despiker.is_empty:
            resumes = archive.next_sample(stream, despiker.position)
            if resumes is None or resumes >= stop:
                return
            if resumes - despiker.position >= BLOCK:
                despiker.skip_to(resumes - resumes % BLOCK)
        span = despiker.position, min(despiker.position + _PIECE_SAMPLES, stop)
        levels = np.concatenate([archive.read(each, *span).values for each in (stream, *remotes)])
        yield from despiker.process(levels)[0]


class _Baseline:
    """Takes from the raw levels what the despiker took from their differences."""

    def __init__(self) -> None:
        self._last: Floats = np.zeros((len(CHANNELS), 1))  # the newest raw value of each channel
        self._removed: Floats = np.zeros((len(CHANNELS), 1))

    def levels(self, raw: Packet, cleaned: Cleaned, agree_at: int) -> Floats:
        values = np.hstack([self._last, raw.values])
        newest = np.where(np.isnan(values), 0, np.arange(values.shape[1]))
        held = np.take_along_axis(values, np.maximum.accumulate(newest, axis=1), axis=1)
        taken = np.where(cleaned.missing, 0.0, np.diff(held) - cleaned.differences)
        taken[:, : max(agree_at + 1 - raw.first, 0)] = 0.0
        removed = self._removed + np.cumsum(taken, axis=1)
        self._last, self._removed = held[:, -1:], removed[:, -1:]
        return np.where(np.isnan(raw.values) & cleaned.missing, np.nan, held[:, 1:] - removed)
