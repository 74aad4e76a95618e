"""One block's repairs: gaps filled, spikes replaced and steps removed."""

from collections.abc import Sequence

import numpy as np

from mtwatch.config import Despike
from mtwatch.kernels import activity
from mtwatch.model.arrays import Ints
from mtwatch.model.samples import CHANNELS, Flag, FlagKind
from mtwatch.streams.despike.classifier import BASIS_ALONE, BASIS_RATIO, SLACK, Classifier
from mtwatch.streams.despike.context import (
    BLOCK,
    CLOSED,
    EARLIEST,
    LATEST,
    LENGTH,
    LONGEST_SPIKE,
    ROWS,
    Context,
)
from mtwatch.streams.despike.filters import FilterBank
from mtwatch.streams.despike.patch import Patch, disturbed_span, margin_for, tail_stop
from mtwatch.streams.despike.prediction import Predictor

LOUD_BRIDGE = 6  # loud samples this close are one stretch
MOST_STRETCHES = 32  # of one channel in a context; more is lasting noise
STRAIGHT_DEVIATIONS = 8.0  # of the change across one lost sample; more may be a step
JUMP_WANDERS = 30.0  # across a gap, where a natural burst may have passed unseen
LONGEST_TRAIN_WINDOWS = 16  # flagged in a row; more is lasting noise
UNDONE_SHARE = 0.2  # of a jump, that may be left when an earlier one is added

Span = tuple[int, int]
_LONG_AGO, _NOT_YET = (-LENGTH, -LENGTH), (LENGTH, LENGTH)


class Repairer:
    """Writes to the context's cleaned rows, and collects the flags. Places are its columns."""

    def __init__(self, context: Context, banks: Sequence[FilterBank], settings: Despike) -> None:
        self._context, self._removes_steps = context, settings.mode != "off"
        self._classifier = Classifier(context, banks, settings)
        self._predictor = Predictor(context, banks, self._classifier)
        self.flags: list[Flag] = []

    def fill_gap(self, channel: int, first: int, stop: int) -> None:
        """The fill meets the level after the gap, unless that has jumped."""
        context = self._context
        change = context.cleaned[channel, first:stop].sum()
        if stop - first == 2 and abs(change) < STRAIGHT_DEVIATIONS * context.background[channel]:
            # Single samples are lost often, and a filter would gain little on a straight line.
            context.cleaned[channel, first:stop] = change / 2
        else:
            patch = Patch(self._predictor.predict(channel, first, stop), first, stop, margin=1)
            jumped = self._removes_steps and abs(patch.shift) > JUMP_WANDERS * patch.wander
            context.cleaned[channel, patch.span] = patch.differences(patch.shift * jumped)
            if jumped:
                self._flag(channel, first - 1, stop, "step", True, BASIS_ALONE)
        context.missing[channel, first:stop] = False
        context.replaced[channel, first:stop] = True

    def fix_channel(self, channel: int, settled: int, waited_from: int) -> tuple[int, int | None]:
        """Mend the loud stretches that have just closed, and those put off from `waited_from` on.

        The channel's last repair ended at `settled`. Gives where it does now, and the start of a
        stretch that must wait for the next block.
        """
        loud = self._context.loud[channel : channel + 1]
        runs = [(first, stop) for _, first, stop in activity.find_runs(loud, LOUD_BRIDGE).tolist()]
        if len(runs) > MOST_STRETCHES:
            return settled, None
        padded = [_LONG_AGO, *runs, _NOT_YET]
        for before, (first, stop), after in zip(padded, runs, padded[2:], strict=False):
            due = stop <= CLOSED and (stop > CLOSED - BLOCK or first >= waited_from)
            # The judge looks a little to each side, and must not see what has been mended.
            stretch = max(first, EARLIEST, settled + SLACK), stop
            if not due or stop - first > LONGEST_SPIKE or stop <= stretch[0]:
                continue
            if basis := self._classifier.local_basis(channel, *stretch):
                repaired_to = self._repair(
                    channel, before, stretch, after, max(settled, EARLIEST), basis
                )
                if repaired_to is None:
                    return settled, first
                settled = repaired_to
        return settled, None

    def _repair(
        self, channel: int, before: Span, stretch: Span, after: Span, earliest: int, basis: str
    ) -> int | None:
        """Gives the column that the repair reached, or None if that cannot be known yet."""
        patch, is_whole = self._plan(channel, stretch, earliest)
        if patch.is_step:
            # Of a square wave's two levels, the briefer one is the pulse.
            brief = after[0] - stretch[1] <= min(stretch[0] - before[1], LONGEST_SPIKE)
            if brief and patch.stop < after[0] and after[1] <= LATEST:
                end, _ = self._plan(channel, after, patch.stop)
                if patch.is_undone_by(end):
                    return self._repair_pulse(patch, end, channel, basis)
        if (patch.is_step or not is_whole) and patch.first - BLOCK >= EARLIEST:
            return None
        if patch.is_step and self._undoes(channel, before, patch):
            # The pulse's start has been kept, so taking out its end alone would make a step.
            self._flag(channel, before[0], patch.stop - 1, "spike", False, basis)
            return patch.stop
        if (stop := tail_stop(patch, min(after[0], LATEST))) > patch.stop:
            patch = self._patch(channel, patch.first, stop)
        replaced = self._apply(channel, (patch, patch.shift * patch.is_step))
        if patch.is_step:  # from the last sample at the old level to the first at the new
            self._flag(channel, patch.first - 1, patch.stop, "step", replaced, basis)
        else:  # a spike of n samples disturbs n + 1 differences
            stop = max(patch.stop - 1, patch.first + 1)
            self._flag(channel, patch.first, stop, "spike", replaced, basis)
        return patch.stop

    def _repair_pulse(self, start: Patch, end: Patch, channel: int, basis: str) -> int:
        """Only the edges are made up. What lies between is moved back, and what follows stays."""
        replaced = self._apply(channel, (start, start.shift), (end, -start.shift))
        self._flag(channel, start.first, end.stop - 1, "spike", replaced, basis)
        return end.stop

    def _undoes(self, channel: int, earlier: Span, patch: Patch) -> bool:
        """Whether the step goes back on a jump that is still in the record."""
        if patch.first - earlier[1] > LONGEST_SPIKE:
            return False
        around = slice(max(earlier[0] - SLACK, 0), min(earlier[1] + SLACK, patch.first))
        kept, size = self._context.cleaned[channel, around], abs(patch.shift)
        is_edge = np.abs(kept).sum() < 2 * size
        return bool(is_edge and abs(kept.sum() + patch.shift) < UNDONE_SHARE * size)

    def fix_windows(self, train: Ints) -> None:
        """As in the paper: the whole window goes, and the rest is shifted to meet it.

        `train` counts each channel's flagged windows in a row.
        """
        first, stop = LENGTH - BLOCK - activity.WINDOW, LENGTH - BLOCK
        for channel in range(ROWS):
            disturbed = self._classifier.window_is_disturbed(channel, age=1)
            train[channel] = (train[channel] + 1) * disturbed
            if 0 < train[channel] <= LONGEST_TRAIN_WINDOWS:
                patch = self._patch(channel, first, stop)
                replaced = self._apply(channel, (patch, patch.shift))
                kind: FlagKind = "step" if patch.is_step else "spike"
                self._flag(channel, first, stop, kind, replaced, BASIS_RATIO)

    def _plan(self, channel: int, stretch: Span, earliest: int) -> tuple[Patch, bool]:
        """The patch, and whether it holds all the faint edges. If they have no end, it has none."""
        patch = self._patch(channel, *stretch)
        first, stop = disturbed_span(patch.prediction, *stretch, earliest)
        if stop > LATEST or stop - first > LONGEST_SPIKE:
            return patch, False
        return patch if (first, stop) == stretch else self._patch(channel, first, stop), True

    def _patch(self, channel: int, first: int, stop: int) -> Patch:
        context = self._context
        margin = margin_for(first, stop, context.spoilt[channel] | context.replaced[channel])
        return Patch(self._predictor.predict(channel, first, stop), first, stop, margin)

    def _apply(self, channel: int, *removals: tuple[Patch, float]) -> bool:
        """Write the patches, each with the shift to remove, if the variance falls (the guard)."""
        context = self._context
        observed = context.cleaned[channel]
        mended = observed.copy()
        for patch, removed in removals:
            mended[patch.span] += patch.differences(removed) - observed[patch.span]
        np.copyto(mended, observed, where=context.missing[channel])  # a long gap stays one
        if not (observed - mended) @ (observed + mended) > 0:
            return False
        context.removed[channel] += observed - mended
        observed[:] = mended
        for patch, _ in removals:
            inside = slice(patch.first, patch.stop)
            context.replaced[channel, inside] = ~context.missing[channel, inside]
        return True

    def _flag(
        self, channel: int, first: int, stop: int, kind: FlagKind, replaced: bool, basis: str
    ) -> None:
        origin, found_at = self._context.origin, self._context.position
        self.flags.append(
            Flag(CHANNELS[channel], origin + first, origin + stop, kind, replaced, basis, found_at)
        )
