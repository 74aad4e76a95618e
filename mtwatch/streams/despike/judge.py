"""Is a loud stretch of one channel local, or part of the natural field?"""

from collections.abc import Sequence

import numpy as np

from mtwatch.config import Despike
from mtwatch.kernels.activity import trimmed_statistics
from mtwatch.kernels.wiener import REACH
from mtwatch.samples import EX, EY, HX, HY, HZ
from mtwatch.streams.despike.context import ACTIVITY_WINDOW, HOP, LENGTH, ROWS, Context
from mtwatch.streams.despike.filters import Filter, FilterBank

LEAST_HISTORY_WINDOWS = 8
CERTAIN_RATIO = 20.0  # of excess powers; this much needs no support from the window's ratio
IMPULSE_DEVIATIONS = 10.0
UNWITNESSED_DEVIATIONS = 25.0
TRUSTED_SKILL = 0.8
BASIS_RATIO, BASIS_WAVEFORM, BASIS_ALONE = "activity ratio", "waveform", "own history"

_HORIZONTAL = np.array([HX, HY, EX, EY])
_OTHER_FIELD = {HX: (EX, EY), HY: (EX, EY), HZ: (HX, HY), EX: (HX, HY), EY: (HX, HY)}
_STAND_IN = {HX: HX, HY: HY, HZ: HX, EX: HY, EY: HX}  # where the partner lacks the channel


class Judge:
    def __init__(self, context: Context, banks: Sequence[FilterBank], settings: Despike) -> None:
        self._context, self._banks, self._settings = context, banks, settings

    def ratio_is_outlier(self, channel: int, partner: int, ages: Sequence[int]) -> bool:
        """The paper's test: is the site's side too active in a window that many hops old?"""
        history = self._context.log_activity
        counterpart = ROWS * partner + channel
        if np.isnan(history[counterpart, -1]):
            counterpart = ROWS * partner + _STAND_IN[channel]
        log_ratio = history[channel] - history[counterpart]
        known = log_ratio[np.isfinite(log_ratio)]
        if len(known) < LEAST_HISTORY_WINDOWS:
            return False
        centre, deviation = trimmed_statistics(known)
        settings = self._settings
        deviations = settings.electric_deviations if channel >= EX else settings.magnetic_deviations
        threshold = max(deviations * deviation, settings.threshold_floor)
        return any(log_ratio[-1 - age] - centre > threshold for age in ages)

    def window_is_disturbed(self, channel: int, age: int) -> bool:
        """By the vote of the partners that follow the natural field."""
        votes = [
            self.ratio_is_outlier(channel, bank.partner, [age])
            for bank in self._banks
            if np.isfinite(self._context.log_activity[ROWS * bank.partner + HX, -1 - age])
            and bank.follows
        ]
        return _is_minority(seeing=votes.count(False), witnesses=len(votes))

    def local_basis(self, channel: int, first: int, stop: int) -> str | None:
        """The evidence that first:stop of `channel` is a local disturbance, or None to keep it."""
        context = self._context
        around = slice(first - 2, stop + 2)
        excess = context.excess(around.start, around.stop)
        peak = np.abs(context.differences[channel, first:stop]).max() / context.background[channel]
        # Only a channel with no gap within the filters' reach can predict.
        whole = ~context.absent[:, around.start - REACH : around.stop + REACH].any(axis=1)
        impulsive = peak > IMPULSE_DEVIATIONS

        present, seeing, basis = 0, 0, None
        for bank in self._banks:
            rows = ROWS * bank.partner + _HORIZONTAL
            theirs = np.fmax.reduce(excess[rows])
            if bank.partner == 0 or np.isnan(theirs):
                continue
            ratio = excess[channel] / max(theirs, 1.0)
            if ratio > CERTAIN_RATIO or (
                ratio > 10**self._settings.threshold_floor
                and self.ratio_is_outlier(channel, bank.partner, _ages(first, stop))
            ):
                present += bank.follows
                basis = BASIS_RATIO if bank.follows else basis
            elif impulsive and _is_trusted(bank.filter(channel, rows[whole[rows]])):
                # Both are loud. They are spikes at two sites unless the waveforms agree, below.
                present, basis = present + 1, basis or BASIS_WAVEFORM
            else:
                present, seeing = present + 1, seeing + 1
        if present and not _is_minority(seeing, present):
            return None

        other = [row for row in _OTHER_FIELD[channel] if np.isfinite(excess[row])]
        own_filter = self._own_filter(channel, [row for row in other if whole[row]])
        if basis is None:
            if not impulsive or (not other and peak < UNWITNESSED_DEVIATIONS):
                return None
            shared = other and excess[channel] < CERTAIN_RATIO * max(excess[other].max(), 1.0)
            if shared and not _is_trusted(own_filter):
                return None
        if self._explains(own_filter, channel, around):
            return None
        for bank in self._banks:
            rows = ROWS * bank.partner + _HORIZONTAL
            if bank.follows:
                found = bank.filter(channel, rows[whole[rows]])
                if self._explains(found, channel, around):
                    return None
        return basis or BASIS_ALONE

    def is_natural_at_partner(self, bank: FilterBank, span: slice) -> bool:
        """Whether a partner's electric field follows its magnetic field over a loud span."""
        base = ROWS * bank.partner
        return all(
            self._explains(bank.filter(base + row, [base + HX, base + HY]), base + row, span)
            for row in (EX, EY)
        )

    def _own_filter(self, channel: int, rows: list[int]) -> Filter | None:
        filters = (bank.filter(channel, rows) for bank in self._banks)
        return next((found for found in filters if found is not None), None)

    def _explains(self, found: Filter | None, row: int, span: slice) -> bool:
        if found is None:
            return False
        present = ~self._context.absent[row, span]
        observed = self._context.differences[row, span][present]
        residual = observed - found.predict(self._context, span.start, span.stop)[present]
        allowed = min(0.04 + 4 * (1 - found.skill), 0.5)
        return bool(residual @ residual < allowed * (observed @ observed))


def _is_trusted(found: Filter | None) -> bool:
    return found is not None and found.skill > TRUSTED_SKILL


def _is_minority(seeing: int, witnesses: int) -> bool:
    """Whether the site, with the witnesses that see the same, is short of a majority of all."""
    return witnesses > 0 and 2 * (1 + seeing) <= 1 + witnesses


def _ages(first: int, stop: int) -> list[int]:
    """The activity windows, counted back from the newest, that overlap first:stop."""
    ends = (LENGTH - age * HOP for age in range(3))
    return [age for age, end in enumerate(ends) if first < end and end - ACTIVITY_WINDOW < stop]
