"""What the engine sees of the stored samples."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from mtwatch.config import Config
from mtwatch.model.masks import Mask
from mtwatch.model.samples import CHANNELS, HX, HY, Packet, Stream, assemble
from mtwatch.streams.pipeline import same_rate_remotes


class Samples(Protocol):
    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        """Exactly first:stop, NaN where there is no sample."""

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        """The stream is silent from `first` up to here; None if it stays so."""


def streams_read_for(config: Config, stream: Stream) -> tuple[Stream, ...]:
    """The other streams whose raw samples go into this one's windows."""
    lender = config.sites[stream.site].magnetics_from
    return (
        *same_rate_remotes(config, stream),
        *([Stream(lender, stream.rate_hz)] if lender else []),
    )


def date_masks(config: Config, sites: Iterable[str]) -> list[Mask]:
    return [
        Mask(site, span, "outside the site's dates")
        for site in sites
        for span in config.sites[site].idle_spans
    ]


def site_samples(config: Config, samples: Samples) -> Samples:
    """Only those within each site's dates, and with the magnetic field that it borrows."""
    if masks := date_masks(config, config.sites):
        samples = MaskedSamples(samples, masks)
    lenders = {name: s.magnetics_from for name, s in config.sites.items() if s.magnetics_from}
    return _WithBorrowedMagnetics(samples, lenders) if lenders else samples


class MaskedSamples:
    """Masked samples are absent, at all periods."""

    def __init__(self, samples: Samples, masks: Iterable[Mask]) -> None:
        self._samples, self._masks = samples, dict[str, list[Mask]]()
        for mask in masks:
            self._masks.setdefault(mask.site, []).append(mask)

    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        packet = self._samples.read(stream, first, stop)
        if masked := list(self._masked(stream, first, stop)):
            packet = replace(packet, values=packet.values.copy())
            for mask, start, end in masked:
                rows = [CHANNELS.index(channel) for channel in mask.channels or CHANNELS]
                packet.values[rows, start - first : end - first] = np.nan
        return packet

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        whole = [mask.span for mask in self._masks.get(stream.site, ()) if not mask.channels]
        unbroken = [span.samples(stream.rate_hz) for span in whole if span.daily is None]
        while (first := self._samples.next_sample(stream, first)) is not None:
            if not (stops := [stop for start, stop in unbroken if start <= first < stop]):
                break
            first = max(stops)
        return first

    def _masked(self, stream: Stream, first: int, stop: int) -> Iterator[tuple[Mask, int, int]]:
        rate_hz = stream.rate_hz
        for mask in self._masks.get(stream.site, ()):
            for start_s, end_s in mask.span.pieces_s(first / rate_hz, stop / rate_hz):
                yield mask, math.ceil(start_s * rate_hz), math.ceil(end_s * rate_hz)


class _WithBorrowedMagnetics:
    def __init__(self, samples: Samples, lenders: dict[str, str]) -> None:
        self._samples, self._lenders = samples, lenders

    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        own = self._samples.read(stream, first, stop)
        if stream.site not in self._lenders:
            return own
        lent = self._samples.read(Stream(self._lenders[stream.site], stream.rate_hz), first, stop)
        is_lent = np.isin(range(len(CHANNELS)), (HX, HY))[:, None]
        kept = np.where(is_lent, np.nan, own.values)
        taken = np.where(is_lent & ~np.isnan(kept).all(axis=0), lent.values, np.nan)
        return assemble(
            stream, first, stop, [replace(own, values=kept), replace(lent, values=taken)]
        )

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        return self._samples.next_sample(stream, first)
