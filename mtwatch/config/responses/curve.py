"""A measured response: its rows as a file has them, and the checks that they must pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mtwatch.config.responses.filter import MOST_ROWS
from mtwatch.config.units import Ratio, parse_ratio
from mtwatch.model.arrays import Floats

COIL_UNITS = "V/(nT Hz)"
# No filter's amplitude leaps this much from one gentle slope to another while its phase stands.
_LEAP, _GENTLE_SLOPE, _STEADY_DEG = 3.0, 2.5, 10.0
_ROWS_PER_DECADE = 10


@dataclass(frozen=True)
class Curve:
    rows: Floats  # (n, 3) Hz, amplitude and degrees, in any order
    places: list[str]  # of the rows, such as "line 12"
    units: str | None  # as the file states them

    def as_filter(self, units: str | None, extend_to_hz: float | None) -> dict[str, Any]:
        """The keys of a Filter. `units` are the config's, which hold over the file's."""
        if (units := units or self.units) is None:
            raise ValueError(
                f'it states no units; add units, such as "mV/nT", "{COIL_UNITS}", '
                'or "1" for a plain ratio'
            )
        ratio = parse_ratio(units)
        rows, places = self._sorted()
        if ratio.per_hz:
            rows[:, 1] *= rows[:, 0]
        slope = np.diff(np.log(rows[:, 1])) / np.diff(np.log(rows[:, 0]))
        _check_for_leaps(rows, slope, places)
        _check_rise(rows, float(slope[0]), ratio)
        if extend_to_hz is not None and extend_to_hz < rows[0, 0]:
            rows = np.vstack([_coil_below(rows[0], extend_to_hz), rows])
        return {"units": str(ratio._replace(per_hz=False)), "table": rows.tolist()}

    def _sorted(self) -> tuple[Floats, list[str]]:
        if len(self.rows) > MOST_ROWS:
            raise ValueError(f"it has more than {MOST_ROWS} rows; is it a response?")
        for row, place in zip(self.rows, self.places, strict=True):
            if not (np.isfinite(row).all() and row[0] >= 0 and (row[1] > 0 or row[0] == 0)):
                raise ValueError(
                    f"{place} needs a frequency and an amplitude above zero, and a phase; "
                    "correct or remove it"
                )
        order: list[int] = []
        for i in np.argsort(self.rows[:, 0], kind="stable").tolist():
            if order and self.rows[i, 0] == self.rows[order[-1], 0]:
                if not np.allclose(self.rows[i], self.rows[order[-1]], rtol=1e-3, atol=0):
                    raise ValueError(
                        f"{self.places[order[-1]]} and {self.places[i]} give two values at "
                        f"{self.rows[i, 0]:g} Hz; keep one curve in a file"
                    )
            elif self.rows[i, 0] > 0:  # 0 Hz has no logarithm, and no band needs it
                order.append(i)
        if len(order) < 2:
            raise ValueError("it has fewer than two rows of a response; is it the right file?")
        return self.rows[order], [self.places[i] for i in order]


def _check_for_leaps(rows: Floats, slope: Floats, places: list[str]) -> None:
    for i in range(len(slope)):
        beside = [slope[k] for k in (i - 1, i + 1) if 0 <= k < len(slope)]
        if not beside or np.abs(beside).max() > _GENTLE_SLOPE or abs(slope[i]) <= _GENTLE_SLOPE:
            continue
        leap = (rows[i + 1, 0] / rows[i, 0]) ** (slope[i] - np.mean(beside))
        if max(leap, 1 / leap) > _LEAP and abs(rows[i + 1, 2] - rows[i, 2]) < _STEADY_DEG:
            raise ValueError(
                f"the amplitude leaps by a factor of {leap:.2g} from {places[i]} to "
                f"{places[i + 1]} while the phase does not move, so the rows on one side have "
                "the wrong scale; correct or remove them"
            )


def _check_rise(rows: Floats, slope: float, ratio: Ratio) -> None:
    """Where the phase leads by 90 degrees, the amplitude rises in proportion to frequency."""
    if np.abs(rows[:2, 2] - 90).max() > 10:
        return
    if abs(slope) < 0.3 and not ratio.per_hz:
        raise ValueError(
            f"its amplitudes are level where the phase is 90 degrees, so they are divided by "
            f'frequency, and not in {ratio}; give units with Hz, such as "{COIL_UNITS}"'
        )
    if abs(slope - 2) < 0.3 and ratio.per_hz:
        raise ValueError(
            f"its amplitudes already rise with frequency, so they are not in {ratio}; "
            'give units without Hz, such as "mV/nT"'
        )


def _coil_below(lowest: Floats, down_to_hz: float) -> Floats:
    """Rows of the high-pass of first order that has the amplitude and phase of the lowest row."""
    lowest_hz, amplitude, degrees = lowest
    if not 45 <= degrees <= 90:
        raise ValueError(
            f"extend_to_hz needs a coil that leads by 45 to 90 degrees in its lowest row, not by "
            f"{degrees:.4g}; remove the key"
        )
    count = int(_ROWS_PER_DECADE * np.log10(lowest_hz / down_to_hz)) + 2
    share = np.geomspace(down_to_hz / lowest_hz, 1, count)
    shape = 1j * share / (1 + 1j * share / np.tan(np.radians(degrees)))
    size = amplitude * np.abs(shape / shape[-1])
    return np.column_stack([lowest_hz * share, size, np.angle(shape, deg=True)])[:-1]
