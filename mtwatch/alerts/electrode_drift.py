"""An electrode that dries out or loses contact: its dipole's offset runs ever faster.

Sound electrodes drift too, by up to 100 mV/km an hour at Stuart Shelf as the ground warms each
day. So a dipole is judged against its own earlier days.
"""

from functools import partial

import numpy as np

from mtwatch.alerts.frames import Scale
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

HOUR_S, DAY_S = 3600, 86400
RECENT_HOURS, DAYS = 6, 14
FASTER = 4.0  # than the fastest drift of a usual day
_ROWS = [HX, HY, EX, EY]


class DriftWatch:
    def __init__(self, alerts: SiteAlerts, frame_s: float) -> None:
        self._alerts, self._frames = alerts, max(round(HOUR_S / frame_s), 1)
        self._hour_s = self._frames * frame_s  # a whole number of frames
        self._hours_in_day = max(round(DAY_S / self._hour_s), RECENT_HOURS)
        self._moved = np.zeros(len(_ROWS))  # in this hour so far
        self._hours = np.full((RECENT_HOURS, len(_ROWS)), np.nan)
        # The fastest drift of each day; today's is last.
        self._days = np.full((DAYS + 1, len(_ROWS)), np.nan)
        self._count = 0  # of hours with samples

    def see(self, scale: Scale, ends: range, heard: Bools, unusable: Bools) -> None:
        steps = scale.before_each(ends, BLOCK)[_ROWS]
        steps[:2] = np.abs(steps[:2])  # of the magnetic field, only its activity matters
        moved = np.where(unusable[:, _ROWS], np.nan, np.nansum(steps, axis=2, dtype=float).T)
        for frame in np.flatnonzero(heard).tolist():
            self._moved = self._moved + moved[frame]
            if (count := ends[frame] // ends.step) % self._frames == 0:
                self._close_hour(count // self._frames * self._hour_s)

    def _close_hour(self, end_s: float) -> None:
        self._hours = np.vstack([self._hours[1:], self._moved])
        self._moved, self._count = np.zeros(len(_ROWS)), self._count + 1
        # A jump is no drift, and the field goes back and forth: all hours but one must run one way.
        ordered = np.sort(self._hours, axis=0)
        drift = np.maximum(np.maximum(ordered[1], -ordered[-2]), 0)
        drift[np.isnan(ordered[-1])] = np.nan
        self._days[-1] = np.fmax(self._days[-1], np.median(np.abs(self._hours), axis=0))
        known = np.sum(~np.isnan(self._days[:-1]), axis=0)
        if known.any():
            usual = np.sort(self._days[:-1], axis=0)[known // 2, np.arange(len(_ROWS))]
            ratio = drift / (usual + 1e-300)
            storm = np.fmax.reduce([1.0, *ratio[:2]])
            for row, faster in zip((EX, EY), ratio[2:].tolist(), strict=True):
                key: Key = "electrode_drift", CHANNELS[row]
                if faster >= FASTER * storm or (faster >= 0 and self._alerts.get(key)):
                    seen = Observation(end_s - self._hour_s, end_s, faster / storm / FASTER)
                    self._alerts.observe(key, seen, partial(_describe, key[1], faster))
        if self._count % self._hours_in_day == 0:
            self._days = np.vstack([self._days[1:], np.full(len(_ROWS), np.nan)])

    def state(self) -> State:
        arrays: dict[str, Floats] = {"moved": self._moved, "hours": self._hours}
        return arrays | {"days": self._days.copy(), "count": np.array(self._count)}

    def restore(self, state: State) -> None:
        self._moved, self._hours = state["moved"], state["hours"]
        self._days, self._count = state["days"].copy(), int(state["count"])


def _describe(name: str, faster: float) -> Finding:
    what = f"the offset of {name} drifts {faster:.0f} times as fast as it ever does on a usual day"
    return Finding("drift", what, "Check whether its electrodes have dried out, flooded or leaked")
