"""Cascade decimation by two, and the Fourier transform of each window as it fills."""

from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Floats
from mtwatch.kernels import spectra
from mtwatch.kernels.spectra import FILTER_REACH, WINDOW, WINDOW_HOP
from mtwatch.streams.buffer import Windows
from mtwatch.streams.despike.context import ROWS
from mtwatch.streams.despike.despiker import Cleaned
from mtwatch.streams.state import State, nest, part

# A gap that is small beside the period does no harm, since the level is carried across it.
MOST_MISSING_SHARE = 0.015
_SIGNAL, _FLAWS = slice(0, ROWS), slice(ROWS, 3 * ROWS)
_MEMORY = 4 * WINDOW  # more than a stage ever holds


def window_span(level: int, window: int) -> tuple[int, int]:
    """First and past-last raw sample that has any part in a window, through every filter."""
    reach = FILTER_REACH * (2**level - 1)
    first = window * WINDOW_HOP * 2**level
    return first - reach, first + (WINDOW - 1) * 2**level + reach + 1


def windows_within(level: int, first: int, stop: int) -> tuple[int, int]:
    """First and past-last window that draws on no raw sample outside first:stop."""
    (low, high), hop = window_span(level, 0), WINDOW_HOP << level
    return -((low - first) // hop), (stop - high) // hop + 1


@dataclass(frozen=True)
class _Piece:
    """Rows 0-4 are differences, 5-9 their replaced shares, 10-14 their missing shares."""

    first: int
    values: Floats


def _nothing(count: int) -> Floats:
    values = np.zeros((3 * ROWS, count))
    values[2 * ROWS :] = 1.0
    return values


class _Stage:
    """Holds the samples that its next window and its next decimated value still need."""

    def __init__(self, stop: int) -> None:
        self.restart(stop)

    def restart(self, stop: int) -> None:
        self.stop, self.held = stop, _nothing(WINDOW)

    @property
    def next_output(self) -> int:
        return -((FILTER_REACH - self.stop) // 2)

    @property
    def next_window(self) -> int:
        return (self.stop - WINDOW) // WINDOW_HOP + 1

    def push(self, values: Floats) -> tuple[Windows | None, _Piece]:
        series, origin = np.concatenate([self.held, values], axis=1), self.stop - WINDOW
        window, output = self.next_window, self.next_output
        self.stop += values.shape[1]
        self.held = series[:, -WINDOW:].copy()

        tail = np.ascontiguousarray(series[:, 2 * output - FILTER_REACH - origin :])
        signal = spectra.decimate(tail[_SIGNAL], spectra.LOW_PASS)
        flaws = spectra.decimate(tail[_FLAWS], spectra.SPREAD)
        piece = _Piece(output, np.concatenate([signal, flaws]))
        if window * WINDOW_HOP + WINDOW > self.stop:
            return None, piece
        return _transform(window, series[:, window * WINDOW_HOP - origin :]), piece


def _transform(first_window: int, series: Floats) -> Windows:
    coefficients = spectra.window_spectra(np.ascontiguousarray(series[_SIGNAL]))
    count = len(coefficients)
    halves = np.ascontiguousarray(series[_FLAWS, : (count + 1) * WINDOW_HOP])
    halves = halves.reshape(2 * ROWS, count + 1, WINDOW_HOP).sum(axis=2)
    shares = (halves[:, :-1] + halves[:, 1:]).T / WINDOW
    unusable = (shares[:, ROWS:] > MOST_MISSING_SHARE) | ~coefficients.any(axis=2)
    coefficients[unusable] = np.nan
    some = ~unusable.all(axis=1)
    index = first_window + np.arange(count)
    return Windows(index[some], coefficients[some], shares[some, :ROWS].astype(np.float32))


class Cascade:
    """Sample j of level k is centred on raw sample j * 2^k, so all sites line up."""

    def __init__(self, position: int, levels: int) -> None:
        self._stages = [_Stage(position)]
        while len(self._stages) < levels:
            self._stages.append(_Stage(self._stages[-1].next_output))

    def push(self, cleaned: Cleaned) -> list[tuple[int, Windows]]:
        """New windows by level. Samples that were skipped since the last call are missing."""
        values = np.vstack([cleaned.differences, cleaned.replaced, cleaned.missing], dtype=float)
        return self._push(_Piece(cleaned.first, values))

    def skip_to(self, position: int) -> list[tuple[int, Windows]]:
        """All up to `position` is missing. Long windows from before the gap may yet fill."""
        return self._push(_Piece(position, _nothing(0)))

    def next_window(self, level: int) -> int:
        return self._stages[level].next_window

    def _push(self, piece: _Piece) -> list[tuple[int, Windows]]:
        pieces, found = [piece], []
        for level, stage in enumerate(self._stages):
            results = []
            for piece in pieces:
                if piece.first > stage.stop:
                    results.append(stage.push(_nothing(min(piece.first - stage.stop, _MEMORY))))
                if piece.first > stage.stop:
                    stage.restart(piece.first)
                    results.append((None, _Piece(stage.next_output, _nothing(0))))
                if piece.values.size:
                    results.append(stage.push(piece.values))
            found += [(level, windows) for windows, _ in results if windows]
            pieces = [piece for _, piece in results]
            if not pieces:
                break
        return found

    def state(self) -> State:
        stages = enumerate(self._stages)
        return nest({str(k): {"stop": np.array(s.stop), "held": s.held.copy()} for k, s in stages})

    def restore(self, state: State) -> None:
        for level, stage in enumerate(self._stages):
            if saved := part(state, str(level)):
                stage.stop, stage.held = int(saved["stop"]), saved["held"].copy()
