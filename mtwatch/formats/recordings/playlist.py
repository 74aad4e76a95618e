"""Files cut into messages, in the order in which their loggers would have sent them."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from mtwatch.config import Config
from mtwatch.formats.recordings.left_out import LeftOut
from mtwatch.formats.recordings.reader import read_packets, recordings
from mtwatch.formats.recordings.recording import ReadOptions, Recording
from mtwatch.model.samples import Packet

# About 200 kB of JSON at most, which a slow link still carries in good time.
MOST_SAMPLES_IN_A_MESSAGE = 2048


def cut(packet: Packet, span_s: float) -> Iterator[Packet]:
    """Pieces of up to `span_s`, cut at the same times at all sites. Empty ones are left out."""
    size = int(max(1, min(span_s * packet.rate_hz, MOST_SAMPLES_IN_A_MESSAGE)))
    for edge in range(-(packet.first % size), packet.values.shape[1], size):
        part = slice(max(edge, 0), edge + size)
        if not np.isnan(values := packet.values[:, part]).all():
            lag = None if packet.lag is None else packet.lag[:, part]
            yield replace(packet, first=packet.first + part.start, values=values, lag=lag)


def _start_s(packet: Packet) -> Fraction:
    return packet.first / packet.rate_hz


def end_s(packet: Packet) -> Fraction:
    return (packet.stop - 1) / packet.rate_hz


class Playlist:
    """Yields pieces by the time of their last sample. Only files that are due are held open."""

    def __init__(
        self, paths: Sequence[Path], config: Config | None, options: ReadOptions, span_s: float
    ) -> None:
        self._span_s = span_s
        self._order = itertools.count()
        # An entry is a piece and those after it, or else a file's next packet and those after it.
        self._heap: list[tuple[Fraction, int, bool, Packet | None, Iterator[Packet]]] = []
        self._total_bytes = 0
        self._passed_bytes = 0.0
        left_out = LeftOut()
        # This look at each file also finds most faults before any is sent.
        for recording in recordings(paths, config, options, None):
            with left_out.passing_over(recording):
                if first := next(read_packets(recording), None):
                    self._total_bytes += recording.path.stat().st_size
                    packets = self._read(recording.anew())
                    heapq.heappush(
                        self._heap, (_start_s(first), next(self._order), False, None, packets)
                    )
        left_out.report()

    @property
    def share_done(self) -> float:
        return min(1.0, self._passed_bytes / max(1, self._total_bytes))

    def _read(self, recording: Recording) -> Iterator[Packet]:
        size, last = recording.path.stat().st_size, 0.0

        def count(share: float) -> None:
            nonlocal last
            self._passed_bytes += (share - last) * size
            last = share

        recording.progress = count
        yield from read_packets(recording)
        count(1.0)

    def _queue_next(self, packets: Iterator[Packet], are_pieces: bool) -> None:
        if packet := next(packets, None):
            due_s = end_s(packet) if are_pieces else _start_s(packet)
            heapq.heappush(self._heap, (due_s, next(self._order), are_pieces, packet, packets))

    def __iter__(self) -> Iterator[Packet]:
        while self._heap:
            _, _, is_piece, packet, following = heapq.heappop(self._heap)
            if packet and is_piece:
                yield packet
            elif packet:
                self._queue_next(cut(packet, self._span_s), are_pieces=True)
            self._queue_next(following, is_piece)
