"""Lines at any frequency are found in a series, and notched.

All five channels go through the same notches, which leaves Z and the tipper as they are. So a notch
too many costs a little signal and biases nothing.
"""

import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from mtwatch.kernels import lines
from mtwatch.kernels.cascade import GROUP, LAG, PRESENT
from mtwatch.kernels.lines import SINGLE_DB
from mtwatch.model.arrays import Floats
from mtwatch.streams.notches import NotchFilter, band_stop, gain_db
from mtwatch.streams.state import State, nest, part

SPECTRUM_SAMPLES = 1024
FIRST_SPECTRA = (256, 512, SPECTRUM_SAMPLES)  # a strong line must not wait for a whole one
LOWEST_BIN = 20  # below it a packet of natural pulsations would look as narrow as a line
AVERAGED_SPECTRA = 32
AVERAGE_DB = 3.5  # as SINGLE_DB, for a long average
MOST_NOTCHES, MOST_LINES = 40, 64
PATIENCE_SPECTRA = 16  # for a line to come back, and never more than it has been seen in
NAMED_AFTER_SPECTRA = 4
# A third-order notch one bin wide settles by 13.6 dB in the samples of one spectrum.
ORDER, SETTLING_DB_PER_BIN, SETTLED_DB = 3, 13.6, 10.0
LEAST_WIDTH_BINS, GREATEST_WIDTH = 2.5, 0.16  # the second is a share of the frequency
LEAK_DB, LEAK_GAIN = 4.0, 1 / 8  # power at a notch over that beside it; noise gives 0 dB

Notch = tuple[float, float]  # frequency and width, in cycles a sample


@dataclass
class Line:
    """Frequencies are in cycles a sample, and places are samples, of the series that has it."""

    frequency: float  # the mean of those measured
    prominence_db: float = 0.0  # the greatest
    channels: int = 0  # a bit for each that has shown it
    first: int = 0
    last: int = 0
    seen: int = 0  # in so many spectra
    unseen: int = 0  # since
    centre: float = 0.0  # of its notch
    width: float = 0.0  # of its notch; zero once that has been lifted
    leak_db: float = 0.0


@dataclass(frozen=True)
class Peak:
    frequency: float
    prominence_db: float
    channels: int


class LineSearch:
    """The lines in consecutive spectra of a series, and in the mean of their logarithms.

    That mean is moved little by a spectrum with a spike or a stroke of lightning in it.
    """

    def __init__(self, highest: float, lowest_bin: int = LOWEST_BIN) -> None:
        self.lines: list[Line] = []
        self.held = np.zeros((GROUP, SPECTRUM_SAMPLES), np.float32)
        self.filled = 0
        self._highest, self._lowest_bin = highest, lowest_bin
        self._average = np.zeros((GROUP, SPECTRUM_SAMPLES // 2 + 1), np.float32)
        self._spectra = np.zeros(GROUP, np.int64)  # in each row's average

    @property
    def room(self) -> int:
        """Samples until the next search."""
        sizes = FIRST_SPECTRA[-1:] if any(self._spectra.tolist()) else FIRST_SPECTRA
        return next(size for size in sizes if size > self.filled) - self.filled

    def take(self, values: Floats) -> bool:
        """No more than there is room for. Gives whether a search is due."""
        due, stop = values.shape[1] == self.room, self.filled + values.shape[1]
        self.held[:, self.filled : stop], self.filled = values[:GROUP], stop
        return bool(due)

    def search(self, position: int, gain: Floats) -> list[tuple[Line, Peak]]:
        """The lines that show in the samples held, which end at `position`."""
        count = self.filled
        power = lines.spectrum_db(self.held[:, :count])
        gain = np.ascontiguousarray(gain[:: SPECTRUM_SAMPLES // count])
        bins = self._lowest_bin, int(self._highest * count)
        found = [lines.find_peaks(power, gain, *bins, SINGLE_DB)]
        if count == SPECTRUM_SAMPLES:
            self.filled, live = 0, power[:, LOWEST_BIN] > lines.NO_POWER_DB + 1
            self._spectra += live
            share = live / np.minimum(np.maximum(self._spectra, 1), AVERAGED_SPECTRA)
            self._average += (power - self._average) * share[:, None].astype(np.float32)
            if spectra := min(self._spectra[live].tolist(), default=0):
                least_db = AVERAGE_DB + (SINGLE_DB - AVERAGE_DB) / math.sqrt(
                    min(spectra, 2 * AVERAGED_SPECTRA)
                )
                found.append(lines.find_peaks(self._average, gain, *bins, least_db))
        return self._match(_merged(found, count), position, count)

    def _match(self, peaks: list[Peak], position: int, count: int) -> list[tuple[Line, Peak]]:
        matched = []
        for line in self.lines:
            line.unseen += 1
        for peak in peaks:
            near = [each for each in self.lines if _is_near(each, peak.frequency, count)]
            if near:
                line = min(near, key=lambda each: abs(each.centre - peak.frequency))
                if not line.unseen:
                    continue
            else:
                line = Line(peak.frequency, first=position - count, centre=peak.frequency)
                self.lines.append(line)
            line.seen, line.unseen, line.last = line.seen + 1, 0, position
            line.frequency += (peak.frequency - line.frequency) / min(line.seen, AVERAGED_SPECTRA)
            line.prominence_db = max(line.prominence_db, peak.prominence_db)
            line.channels |= peak.channels
            matched.append((line, peak))
        self.lines = [
            line for line in self.lines if line.seen >= min(line.unseen, NAMED_AFTER_SPECTRA)
        ]
        if len(self.lines) > MOST_LINES:
            self.lines.sort(key=lambda line: (not line.width, line.unseen, -line.prominence_db))
            del self.lines[MOST_LINES:]
        return matched

    def state(self) -> State:
        return {
            "held": self.held[:, : self.filled].copy(),
            "average": self._average.copy(),
            "spectra": self._spectra.copy(),
            "lines": np.array([astuple(line) for line in self.lines], float),
        }

    def restore(self, state: State) -> None:
        self.filled = state["held"].shape[1]
        self.held[:, : self.filled] = state["held"]
        self._average, self._spectra = state["average"].copy(), state["spectra"].copy()
        self.lines = [
            Line(row[0], row[1], *map(int, row[2:7]), *row[7:]) for row in state["lines"].tolist()
        ]


def _merged(found: list[Floats], count: int) -> list[Peak]:
    """One peak for all rows and spectra that have it. The newest and strongest gives its place."""
    peaks: list[Peak] = []
    for table in found:
        for place, prominence_db, row in sorted(table.tolist(), key=lambda peak: -peak[1]):
            for i, peak in enumerate(peaks):
                if abs(peak.frequency * count - place) < lines.LEAST_REACH_BINS:
                    peaks[i] = Peak(
                        peak.frequency, peak.prominence_db, peak.channels | 1 << int(row)
                    )
                    break
            else:
                peaks.append(Peak(place / count, prominence_db, 1 << int(row)))
    return peaks


def _is_near(line: Line, frequency: float, count: int) -> bool:
    reach = max(lines.LEAST_REACH_BINS / count, line.width / 2)
    return abs(frequency - line.centre) < reach


class LineFilter:
    """Notches the lines of one series. Its output does not depend on how the series is cut up."""

    def __init__(self, highest: float) -> None:
        """Lines are looked for up to `highest` cycles a sample."""
        self.search = LineSearch(highest)
        self.notches: tuple[Notch, ...] = ()
        self._filter = NotchFilter(sections_of(()))
        self._output = np.zeros((GROUP, 0), np.float32)  # what became of the samples held

    def apply(self, series: Floats, first: int, gain: Floats) -> Iterator[int]:
        """Filter `series` (25, n) in place. Yields columns, before which `notches` were in use.

        `gain` (513,) is that of earlier notches, in decibels. Each yield but the last is followed
        by a change of the notches.
        """
        for start, stop in runs_of_presence(series):
            if not series[PRESENT:LAG, start].any():
                self.interrupt()
                continue
            while start < stop:
                piece = series[:GROUP, start : min(stop, start + self.search.room)]
                filled, due = self.search.filled, self.search.take(piece)
                if self.notches or self._filter.is_owing:
                    self._filter.apply(series, start, start + piece.shape[1])
                if self.notches:
                    self._output[:, filled : self.search.filled] = piece
                start += piece.shape[1]
                if due:
                    count = self.search.filled
                    if (wanted := self._revise(first + start, gain)) != self.notches:
                        yield start
                        self._change_to(wanted, count)
        yield series.shape[1]

    def interrupt(self) -> None:
        self.search.filled = 0
        self._filter.interrupt()

    def _revise(self, position: int, gain: Floats) -> tuple[Notch, ...]:
        """A notch starts narrow, moves with its line, and widens while the line leaks past it."""
        count = self.search.filled
        matched = self.search.search(position, gain)
        known = self.search.lines
        if self.notches and count == SPECTRUM_SAMPLES:
            power = lines.spectrum_db(self._output)
            gain = gain + _neighbours_db(self.notches)
            for line in (line for line in known if line.width):
                leak_db = lines.leak_db(power, gain, line.centre * count, line.width * count)
                line.leak_db += LEAK_GAIN * (leak_db - line.leak_db)
                if line.leak_db > LEAK_DB:
                    line.width, line.leak_db = _bounded(line.centre, 1.5 * line.width), 0.0
                if line.unseen > min(line.seen, PATIENCE_SPECTRA):
                    line.width = 0.0
        free = MOST_NOTCHES - sum(line.width > 0 for line in known)
        for line, peak in matched:
            is_early = position - line.first <= SPECTRUM_SAMPLES  # longer spectra refine it
            if (line.width and is_early) or (not line.width and (free := free - 1) >= 0):
                bins = max(
                    (peak.prominence_db + SETTLED_DB) / SETTLING_DB_PER_BIN, LEAST_WIDTH_BINS
                )
                line.centre, line.width = peak.frequency, _bounded(peak.frequency, bins / count)
            elif line.width:
                # A line that has come so far since the last spectrum may go as far by the next.
                needed = abs(peak.frequency - line.centre) / _slack(peak.prominence_db)
                if needed > line.width:
                    width = min(needed, 1.5 * line.width) if needed > 2 * line.width else line.width
                    line.centre, line.width = peak.frequency, _bounded(peak.frequency, width)
        return _notches_of(known)

    def _change_to(self, notches: tuple[Notch, ...], count: int) -> None:
        """The new notches first settle on the samples that are held."""
        self.notches = notches
        output = self._filter.change_to(sections_of(notches), self.search.held[:, :count])
        self._output = np.zeros((GROUP, SPECTRUM_SAMPLES * bool(notches)), np.float32)
        if notches:
            self._output[:, :count] = output

    def state(self) -> State:
        parts = {"search": self.search.state(), "filter": self._filter.state()}
        return nest(parts) | {"output": self._output[:, : self.search.filled].copy()}

    def restore(self, state: State) -> None:
        if not state:  # a checkpoint from before lines were looked for
            return
        self.search.restore(part(state, "search"))
        self.notches = _notches_of(self.search.lines)
        self._filter = NotchFilter(sections_of(self.notches))
        self._filter.restore(part(state, "filter"))
        self._output = np.zeros((GROUP, SPECTRUM_SAMPLES * bool(self.notches)), np.float32)
        self._output[:, : state["output"].shape[1]] = state["output"]


def runs_of_presence(series: Floats) -> Iterator[tuple[int, int]]:
    """Spans of columns, in which by turns some channel is present and none is."""
    if series[PRESENT].all():
        return iter([(0, series.shape[1])] if series.size else [])
    present = np.asarray(series[PRESENT:LAG].any(axis=0))
    return pairwise([0, *(np.flatnonzero(np.diff(present)) + 1).tolist(), len(present)])


def _notches_of(known: list[Line]) -> tuple[Notch, ...]:
    return tuple(sorted((line.centre, line.width) for line in known if line.width))


def _slack(prominence_db: float) -> float:
    """How far from its centre, in widths, a notch still takes a line down to its surroundings."""
    return float(0.5 * 10 ** (-prominence_db / (20 * ORDER)))


def _bounded(frequency: float, width: float) -> float:
    widest = max(GREATEST_WIDTH * frequency, 2 * LEAST_WIDTH_BINS / SPECTRUM_SAMPLES)
    return min(width, widest, 1.8 * (0.5 - frequency))


def sections_of(notches: tuple[Notch, ...]) -> Floats:
    return np.concatenate([np.empty((0, 6)), *(band_stop(*notch, ORDER) for notch in notches)])


@lru_cache(maxsize=256)
def _neighbours_db(notches: tuple[Notch, ...]) -> Floats:
    return gain_db(sections_of(notches), np.fft.rfftfreq(SPECTRUM_SAMPLES))
