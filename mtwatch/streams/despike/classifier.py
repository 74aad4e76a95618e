"""Is a loud stretch of one channel local, or part of the natural field?"""

import math
from collections.abc import Iterable, Sequence
from enum import Enum

import numpy as np

from mtwatch.config import Despike
from mtwatch.kernels import activity, stretches, wiener
from mtwatch.model.arrays import Floats
from mtwatch.model.samples import EX, EY, HX, HY, HZ
from mtwatch.streams.despike.context import (
    BLOCK,
    HORIZON,
    HORIZONTAL,
    LEAD_IN,
    LENGTH,
    ROWS,
    Context,
    any_in_columns,
    any_in_rows,
    near,
)
from mtwatch.streams.despike.filters import Filter, FilterBank

LEAST_HISTORY_WINDOWS = 8
LOUD_EXCESS = 3.0  # of a reference channel
CORRELATED, CLOSELY_CORRELATED = 0.2, 0.5  # squared correlations with a remote
CERTAIN_RATIO = 10.0  # of excess powers, against a reference channel that is perfectly coherent
OVERWHELMING_RATIO = 1000.0  # against any working sensor
IMPULSE_DEVIATIONS = 10.0
UNREFERENCED_DEVIATIONS = 25.0
TRUSTED_SKILL = 0.8
# Shares of the power that a prediction may leave over.
LEAST_MISFIT, STRICT_MISFIT, MOST_MISFIT, STALE_MISFIT = 0.04, 0.1, 0.5, 0.7
BASIS_RATIO, BASIS_WAVEFORM, BASIS_ALONE = "activity ratio", "waveform", "own history"

OTHER_FIELD = {HX: [EX, EY], HY: [EX, EY], HZ: [HX, HY], EX: [HX, HY], EY: [HX, HY]}
_STAND_IN = {HX: HX, HY: HY, HZ: HX, EX: HY, EY: HX}  # where the remote lacks the channel
SLACK = activity.LARGEST_LAG  # by which a reference channel may be early or late


class Evidence(Enum):
    NONE = "absent, or quiet without being coherent with the natural field"
    SEES = "loud as well, in a way that could be the same event"
    DIFFERS = "loud as well, with another waveform"
    QUIET = "quiet"
    SURELY_QUIET = "quiet, and so coherent that it could hardly miss a natural event"


class Classifier:
    def __init__(self, context: Context, banks: Sequence[FilterBank], settings: Despike) -> None:
        """`banks` has the site's own bank, then one for each remote."""
        self._context, self._banks, self._settings = context, banks, settings
        self._correlations: dict[int, float] = {}

    def correlation(self, remote: int) -> float:
        """From 0 to 1, how closely a remote's calm samples match the site's just now."""
        if remote not in self._correlations:
            rows = np.concatenate([HORIZONTAL, ROWS * remote + HORIZONTAL])
            calm = ~self._context.spoilt[rows, :HORIZON]
            series = self._context.differences[rows, :HORIZON] * calm
            mean = series.sum(axis=1) / np.maximum(calm.sum(axis=1), 1)  # two drifts are no sign
            series = np.ascontiguousarray((series - mean[:, None]) * calm)
            self._correlations[remote] = activity.best_correlation(series[:4], series[4:])
        return self._correlations[remote]

    def ratio_is_outlier(self, channel: int, remote: int, ages: Iterable[int]) -> bool:
        """The paper's test: is the site's side too active in a window that many blocks old?"""
        history = self._context.log_activity
        counterpart = ROWS * remote + channel
        if np.isnan(history[counterpart, -2]):
            counterpart = ROWS * remote + _STAND_IN[channel]
        log_ratio = history[channel] - history[counterpart]
        known = log_ratio[~np.isnan(log_ratio)]
        if len(known) < LEAST_HISTORY_WINDOWS:
            return False
        centre, deviation = activity.trimmed_statistics(known)
        settings = self._settings
        deviations = settings.electric_deviations if channel >= EX else settings.magnetic_deviations
        threshold = max(deviations * deviation, settings.threshold_floor)
        return any(log_ratio[-1 - age] - centre > threshold for age in ages)

    def window_is_disturbed(self, channel: int, age: int) -> bool:
        """By the vote of the remotes that are coherent with the natural field."""
        activities = self._context.log_activity[:, -1 - age].reshape(-1, ROWS)
        votes = [
            self.ratio_is_outlier(channel, remote, [age])
            for remote in range(1, len(self._banks))
            if not np.isnan(activities[remote]).all() and self.correlation(remote) > CORRELATED
        ]
        return votes.count(True) > votes.count(False)

    def local_basis(self, channel: int, first: int, stop: int) -> str | None:
        """The evidence that first:stop of `channel` is a local disturbance, or None to keep it."""
        context = self._context
        own = context.differences[channel], context.absent[channel], context.background[channel]
        usual, peak = stretches.usual_deviation(*own, first, stop)
        if not peak:
            return None
        span = slice(first - SLACK, stop + SLACK)
        excess = context.excess(channel, usual, span)
        return self._weigh(channel, span, excess, peak)

    def _weigh(self, channel: int, span: slice, excess: Floats, peak: float) -> str | None:
        """Hear the remotes, and the site's other field. In doubt the samples are kept."""
        ratios = [_ratio(excess, channel, bank.rows[ROWS:]) for bank in self._banks[1:]]
        own = self._filter(self._banks[0], channel, OTHER_FIELD[channel], span)
        induced = self.explains(own, channel, span)
        if induced and not any(ratio > CERTAIN_RATIO for ratio in ratios):
            return None
        heard = [
            self._evidence(bank, channel, span, ratio, excess[channel], peak)
            for bank, ratio in zip(self._banks[1:], ratios, strict=True)
        ]
        for evidence, ratio in zip(heard, ratios, strict=True):
            if evidence is Evidence.SURELY_QUIET and (
                ratio > OVERWHELMING_RATIO or not self.explains(own, channel, span, strictly=True)
            ):
                return BASIS_RATIO
        if induced or Evidence.SEES in heard:
            return None
        if Evidence.QUIET in heard:
            return BASIS_RATIO
        if Evidence.DIFFERS in heard:
            basis = BASIS_WAVEFORM
        elif _stands_alone(channel, excess, peak, self._present_skill(own, channel, span)):
            basis = BASIS_ALONE
        else:
            return None
        return None if self._another_is_to_blame(channel, span, excess) else basis

    def _evidence(
        self, bank: FilterBank, channel: int, span: slice, ratio: float, excess: float, peak: float
    ) -> Evidence:
        """`ratio` is that of the channel's `excess` to the remote's."""
        if math.isnan(ratio):
            return Evidence.NONE
        found = None
        if ratio < OVERWHELMING_RATIO:
            found = self._filter(bank, channel, bank.rows[ROWS:], span)
            if self.explains(found, channel, span):
                return Evidence.SEES
        # A natural event raises a reference's excess by at least this share of the site's own.
        correlation = self.correlation(bank.remote)
        certain = ratio * max(correlation, CORRELATED) > CERTAIN_RATIO
        if certain and correlation > CLOSELY_CORRELATED:
            return Evidence.SURELY_QUIET
        if certain or (
            ratio > 10**self._settings.threshold_floor
            and self.ratio_is_outlier(channel, bank.remote, _ages(span))
        ):
            return Evidence.QUIET if correlation > CORRELATED else Evidence.NONE
        comparable = peak > IMPULSE_DEVIATIONS and correlation > CORRELATED
        if comparable and self._present_skill(found, channel, span) > TRUSTED_SKILL:
            return Evidence.DIFFERS
        return Evidence.SEES if excess / ratio > LOUD_EXCESS else Evidence.NONE

    def _another_is_to_blame(self, channel: int, span: slice, excess: Floats) -> bool:
        """Whether a natural burst shows once the site's loudest channel is left out."""
        loudest = int(np.nanargmax(excess[:ROWS]))
        rest = [row for row in range(ROWS) if row != loudest]
        return loudest != channel and any(
            self.explains(self._filter(self._banks[0], row, rest, span), row, span, strictly=True)
            for row in rest
            if CERTAIN_RATIO * excess[row] > excess[channel]
        )

    def _filter(self, bank: FilterBank, target: int, rows: list[int], span: slice) -> Filter | None:
        """From those of `rows` that have no gap within the filter's reach."""
        if not self._context.has_gaps:
            return bank.filter(target, rows)
        reach = slice(span.start - wiener.REACH, span.stop + wiener.REACH)
        broken = any_in_rows(self._context.absent[:, reach])
        return bank.filter(target, [row for row in rows if not broken[row]])

    def _present_skill(self, found: Filter | None, row: int, span: slice) -> float:
        """That of its training, or none if it has stopped working, as after a change of gain."""
        if found is None:
            return 0.0
        context, lead_in = self._context, slice(span.start - LEAD_IN, span.start)
        calm = ~near(any_in_columns(context.spoilt[[row, *found.rows]]), wiener.REACH)[lead_in]
        observed = context.differences[row, lead_in][calm]
        residual = observed - found.predict(context, lead_in)[calm]
        return found.skill if residual @ residual <= STALE_MISFIT * (observed @ observed) else 0.0

    def explains(self, found: Filter | None, row: int, span: slice, strictly: bool = False) -> bool:
        """Whether the filter predicts `span` about as well as it does the natural field."""
        if found is None:
            return False
        return found.unexplained_share(self._context, row, span) < allowed_misfit(found, strictly)


def allowed_misfit(found: Filter, strictly: bool = False) -> float:
    return min(LEAST_MISFIT + 4 * (1 - found.skill), STRICT_MISFIT if strictly else MOST_MISFIT)


def _stands_alone(channel: int, excess: Floats, peak: float, skill: float) -> bool:
    """With no remote to ask: would the site's other channels have shown a natural event?

    `skill` is that of the filter from the other field, which has failed to explain the stretch.
    """
    if peak < IMPULSE_DEVIATIONS:
        return False
    over_all = _ratio(excess, channel, [row for row in range(ROWS) if row not in (channel, HZ)])
    over_other_field = _ratio(excess, channel, OTHER_FIELD[channel])
    if math.isnan(over_other_field):
        return peak > UNREFERENCED_DEVIATIONS and not over_all < 2 * CERTAIN_RATIO
    if skill > TRUSTED_SKILL and peak > UNREFERENCED_DEVIATIONS:
        return True
    hearing = max(skill, CERTAIN_RATIO / OVERWHELMING_RATIO)
    return over_all > 2 * CERTAIN_RATIO or over_other_field * hearing > CERTAIN_RATIO


def _ratio(excess: Floats, channel: int, references: list[int]) -> float:
    """The channel's excess over the greatest among the reference channels; NaN if there is none."""
    values = excess.tolist()
    heard = [values[row] for row in references if not math.isnan(values[row])]
    return float(values[channel]) / max(*heard, 1.0) if heard else math.nan


def _ages(span: slice) -> list[int]:
    """The activity windows, counted back from the newest, that overlap `span`."""
    ends = enumerate(range(LENGTH, BLOCK, -BLOCK))
    return [age for age, end in ends if span.start < end and end - activity.WINDOW < span.stop]
