"""Channels that are flat, clipped, at a rail or missing."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.alerts.wiring import Verdict
from mtwatch.config import Site
from mtwatch.kernels.rails import REMEMBERED, find_rails
from mtwatch.model.arrays import Bools, Floats, Ints
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

LEAST_RAILED = BLOCK // 16
CLIPPED_SHARE_OF_BLOCKS = 0.1
# A channel whose last digit changes less often than this can rest for minutes by nature.
COARSE_SHARE, COARSE_PATIENCE_S = 0.2, 3 * 3600
QUIETEST_DOUBLES_S = 86400  # so it outlasts a day's noise, and a change of gain is soon forgotten
# Counted for each channel: blocks of five sorts, then steps and changes in the blocks that move.
_PRESENT, _MISSING, _FLAT, _CLIPPED, _GRAZING, _STEPS, _CHANGES = range(7)
COUNTS = _CHANGES + 1

_SIBLINGS = np.array([HY, HX, HX, EY, EX])
_IGNORE = "if it is not in use, set `channels.{}.ignore = true`"
_CHECKS = {
    "missing": "Check that the logger records and sends it; " + _IGNORE,
    "flat": "Check its cable, connector and supply; " + _IGNORE,
    "clipped": "Check the gain and offset of {}, its cable, and its electrodes or its levelling",
}


def count_blocks(values: Floats) -> Ints:
    """(blocks, COUNTS, 5) from whole blocks of (5, n)."""
    blocks = values.reshape(len(values), -1, BLOCK)
    steps = blocks[..., 1:] - blocks[..., :-1]
    counts = np.zeros((COUNTS, *blocks.shape[:2]), np.int64)
    counts[_PRESENT], counts[_STEPS], counts[_CHANGES] = 1, BLOCK - 1, BLOCK - 1
    odd = ~(np.abs(steps).min(axis=2) > 0)  # those with a repeated or an absent sample
    if odd.any():
        blocks, steps = blocks[odd], steps[odd]
        rests, moves = steps == 0, np.abs(steps) > 0
        resting, moving = rests.sum(axis=1), moves.sum(axis=1)
        extremes = (
            reduce(blocks, axis=1, keepdims=True) for reduce in (np.fmin.reduce, np.fmax.reduce)
        )
        at_rail = np.logical_or(*(blocks[:, 1:] == extreme for extreme in extremes))
        railed, roaming = (rests & at_rail).sum(axis=1), (moves & ~at_rail).sum(axis=1)
        counts[_PRESENT, odd] = ~np.isnan(blocks).all(axis=1)
        counts[_FLAT, odd] = (moving == 0) & (resting >= BLOCK // 4)
        # Coarse digits repeat everywhere, but a clipped channel only at its extremes.
        excess = np.where(roaming >= 8, railed - 3 * (resting - railed), 0)
        counts[_CLIPPED, odd], counts[_GRAZING, odd] = excess >= LEAST_RAILED, excess >= 2
        counts[_STEPS, odd], counts[_CHANGES, odd] = (resting + moving) * (moving > 0), moving
    counts[_MISSING] = counts[_PRESENT].any(axis=0) & (counts[_PRESENT] == 0)
    return counts.transpose(2, 0, 1)


class HealthWatch:
    def __init__(self, site: Site, alerts: SiteAlerts, frame_s: float) -> None:
        self._site, self._alerts, self._frame_s = site, alerts, frame_s
        self._totals = np.zeros((COUNTS, len(CHANNELS)), np.int64)
        self._level = np.zeros(len(CHANNELS))
        self._past = np.full((len(CHANNELS), REMEMBERED, 3), np.nan)
        self._quietest = np.full(len(CHANNELS), np.inf)

    def see(self, counts: Ints, steps: Floats, ends_s: Sequence[float]) -> tuple[Bools, Bools]:
        """Whether each frame has samples, and (frames, 5) the useless channels.

        `steps` (5, n) are those of the frames' own scale.
        """
        railed = np.empty((len(counts), len(CHANNELS)), bool)
        forgetting = 2 ** (self._frame_s / QUIETEST_DOUBLES_S)
        learnt = self._level, self._past, self._quietest
        find_rails(np.ascontiguousarray(steps), _SIBLINGS, forgetting, *learnt, railed)
        totals = self._totals + counts.cumsum(axis=0)
        self._totals = totals[-1]
        present = counts[:, _PRESENT]
        known = (totals[:, _PRESENT] > 0) | [name in self._site.channels for name in CHANNELS]
        faults = {
            "missing": (present == 0) & (counts[:, _MISSING] > 0) & known,
            "flat": (present > 0) & (counts[:, _FLAT] == present),
            "clipped": (counts[:, _CLIPPED] > CLIPPED_SHARE_OF_BLOCKS * present) | railed,
        }
        bad = faults["missing"] | faults["flat"] | faults["clipped"]
        ignored = self._ignored(ends_s)
        alarming, heard = bad & ~ignored, present.sum(axis=1) > 0
        watched = self._alerts.subjects("dead_channel")
        for row, name in enumerate(CHANNELS):
            if name not in watched and not alarming[:, row].any():
                continue
            for frame in np.flatnonzero(heard).tolist():
                end_s, level = ends_s[frame], float(alarming[frame, row])
                if level or self._alerts.get(("dead_channel", name)):
                    causes = (cause for cause, found in faults.items() if found[frame, row])
                    describe = partial(self._describe, name, next(causes, ""), totals[frame], end_s)
                    seen = Observation(end_s - self._frame_s, end_s, level)
                    self._alerts.observe(("dead_channel", name), seen, describe)
        return heard, bad | ignored | (counts[:, _GRAZING] > CLIPPED_SHARE_OF_BLOCKS * present)

    def _ignored(self, ends_s: Sequence[float]) -> Bools:
        times_s = ends_s if self._site.change_times_s else ends_s[:1]
        setups = ([self._site.setup(name, Fraction(t)) for name in CHANNELS] for t in times_s)
        return np.array([[setup.ignore for setup in row] for row in setups])

    def _describe(self, name: str, cause: str, totals: Ints, time_s: float) -> Finding | None:
        steps, changes = totals[[_STEPS, _CHANGES], CHANNELS.index(name)]
        if cause == "flat" and changes < COARSE_SHARE * steps:
            pending = self._alerts.get(("dead_channel", name))
            if pending is None or time_s - pending.since_s < COARSE_PATIENCE_S:
                return None
        what = f"{name} is {cause}" + ", at the end of its range" * (cause == "clipped")
        return Finding(cause, what, _CHECKS[cause].format(name), "critical")

    def recorded(self, time_s: float) -> list[str]:
        """The channels that have had samples, and are not to be ignored."""
        used = (self._totals[_PRESENT] > 0) & ~self._ignored([time_s])[0]
        return [name for name, is_used in zip(CHANNELS, used, strict=True) if is_used]

    def verdict(self, time_s: float) -> Verdict:
        subjects = sorted(self._alerts.subjects("dead_channel"))
        alerts = (self._alerts.get(("dead_channel", subject)) for subject in subjects)
        if found := [alert.finding.what for alert in alerts if alert and alert.finding]:
            return Verdict("failed", ", ".join(found))
        if doubtful := [name for name in subjects if name in CHANNELS]:
            return Verdict("unknown", f"{', '.join(doubtful)} may be flat, clipped or missing")
        names = self.recorded(time_s)
        if lacking := [name for name in CHANNELS[:2] if name not in names]:
            return Verdict("failed", f"no transfer function can be made without {lacking[0]}")
        return Verdict("passed", f"{', '.join(names)} are recorded and vary")

    def state(self) -> State:
        learnt = {"level": self._level, "past": self._past, "quietest": self._quietest}
        return {"totals": self._totals} | {name: each.copy() for name, each in learnt.items()}

    def restore(self, state: State) -> None:
        self._totals = state["totals"]
        self._level = state.get("level", self._level).copy()
        self._past = state.get("past", self._past).copy()
        self._quietest = state.get("quietest", self._quietest).copy()
