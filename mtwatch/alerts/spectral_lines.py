"""The steady lines in a site's spectrum, for the installation check."""

import numpy as np
from scipy.fft import rfft

from mtwatch.alerts.frames import KEPT
from mtwatch.alerts.noise_type import LINE_PROMINENCE
from mtwatch.alerts.wiring import Verdict
from mtwatch.config import Site
from mtwatch.model.arrays import Floats
from mtwatch.model.samples import CHANNELS
from mtwatch.streams.state import State

SURROUNDINGS = 32  # bins
LEAST_SPECTRA, REMEMBERED = 2, 16
STRONG_DB = 30.0  # from here a line leaks into the bands on either side of its own
MAINS_SLACK = 0.01  # by which a grid or a generator is off its frequency
_TAPER = np.hanning(KEPT).astype(np.float32)


class Lines:
    def __init__(self) -> None:
        # Each bin over the median about it; a mean of logarithms, which no one burst can raise.
        self._height_db = np.zeros((len(CHANNELS), KEPT // 2), np.float32)
        self._count = 0

    def add(self, steps: Floats) -> None:
        """(5, KEPT) first differences."""
        if np.isnan(steps).mean(axis=1).min() > 0.5:
            return
        size = np.abs(rfft(np.where(np.isnan(steps), 0, steps) * _TAPER)[:, :-1]) + 1e-30
        size_db = 20 * np.log10(size).reshape(len(steps), -1, SURROUNDINGS)
        size_db -= np.partition(size_db, SURROUNDINGS // 2)[..., SURROUNDINGS // 2, None]
        self._count = min(self._count + 1, REMEMBERED)
        change = size_db.reshape(len(steps), -1) - self._height_db
        self._height_db = self._height_db + change / np.float32(self._count)

    def verdict(self, site: Site, rate_hz: float) -> Verdict:
        if self._count < LEAST_SPECTRA:
            return Verdict("unknown", "there are too few samples yet")
        height_db, bin_hz = self._height_db.max(axis=0), rate_hz / KEPT
        # At the longest periods the natural spectrum itself is steep.
        height_db[: SURROUNDINGS // 4] = 0
        found: list[tuple[float, bool, str]] = []
        while height_db[place := int(height_db.argmax())] > 10 * np.log10(LINE_PROMINENCE):
            line_hz, peak_db = place * bin_hz, float(height_db[place])
            is_mains = any(
                line_hz > hz / 2 and abs(np.remainder(line_hz + hz / 2, hz) - hz / 2) < slack_hz
                for hz in site.mains_hz
                for slack_hz in [MAINS_SLACK * line_hz + bin_hz]
            )
            channel = CHANNELS[int(self._height_db[:, place].argmax())]
            where = f"{line_hz:.3g} Hz" if line_hz >= 1 else f"{1 / line_hz:.3g} s"
            words = f"{'the mains at ' * is_mains}{where} ({peak_db:.0f} dB in {channel})"
            found.append((peak_db, is_mains, words))
            height_db[max(place - 6, 0) : place + 7] = 0
        if not found:
            return Verdict("passed", f"no line stands out up to {rate_hz / 2:.3g} Hz")
        strong = [
            words for peak_db, is_mains, words in found if peak_db > STRONG_DB and not is_mains
        ]
        if strong:
            check = "check for a generator, an inverter, a railway or a protected pipeline"
            return Verdict("failed", f"strong lines at {', '.join(strong[:4])}; {check}")
        return Verdict("passed", f"lines: {', '.join(words for *_, words in found[:4])}")

    def state(self) -> State:
        return {"height_db": self._height_db, "count": np.array(self._count)}

    def restore(self, state: State) -> None:
        self._height_db, self._count = state["height_db"], int(state["count"])
