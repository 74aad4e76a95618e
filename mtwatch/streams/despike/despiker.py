"""One site's despiker: raw blocks in; flags and cleaned differences out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.config import Despike
from mtwatch.kernels.activity import find_runs
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.samples import CHANNELS, Flag
from mtwatch.streams.despike.context import (
    BLOCK,
    LENGTH,
    ROWS,
    Context,
    any_in_columns,
    any_in_rows,
)
from mtwatch.streams.despike.filters import FilterBank
from mtwatch.streams.despike.measurements import HELD, Measurements
from mtwatch.streams.despike.repair import Repairer
from mtwatch.streams.despike.screening import Screening, closing_runs
from mtwatch.streams.despike.trains import TrainCanceller
from mtwatch.streams.state import State, nest, part

DELAY = 2 * BLOCK  # cleaned samples leave this long after the end of their block
LONGEST_BATCH_BLOCKS = 32  # so that a batch stays in the processor's cache
_NEVER = -(2**62)

Run = tuple[int, int, int]  # channel, first and stop, in columns of a context


@dataclass(frozen=True)
class Cleaned:
    """First differences from sample `first` on, each array (5, n).

    Across a long gap the level is held: the differences are `missing`, and zero but for the last,
    which holds the whole change.
    """

    first: int
    differences: Floats
    replaced: Bools
    missing: Bools
    removed: Floats | None = None  # by despiking, apart from the filling of gaps

    @classmethod
    def join(cls, parts: Sequence["Cleaned"]) -> "Cleaned":
        removed = [part.removed for part in parts if part.removed is not None]
        return cls(
            parts[0].first,
            np.concatenate([part.differences for part in parts], axis=1),
            np.concatenate([part.replaced for part in parts], axis=1),
            np.concatenate([part.missing for part in parts], axis=1),
            np.concatenate(removed, axis=1) if len(removed) == len(parts) else None,
        )


class Despiker:
    """Its output depends only on the raw samples of the site and its remotes.

    Blocks are measured a batch at a time. Decisions are taken block by block, each from a context
    that ends with its block, so that the length of the batches can play no part.
    """

    _SAVED = ("_settled", "_waiting", "_unbroken_to", "_heard_to", "_train")

    def __init__(self, position: int, remotes: Sequence[str], settings: Despike) -> None:
        self.position = position  # the next sample wanted; a multiple of BLOCK
        self._names, self._settings = ("", *remotes), settings
        self._measurements = Measurements(len(remotes))
        self.trains = TrainCanceller()
        self._banks = [FilterBank(site) for site in range(len(self._names))]
        self._settled = np.full(ROWS, _NEVER)  # where each channel's last repair ended
        self._waiting = np.full(ROWS, _NEVER)  # the start of a stretch that was put off
        self._unbroken_to = np.full(ROWS, _NEVER)  # where each channel's last gap began, or would
        self._heard_to = np.array(_NEVER)  # the end of the last block with any sample of the site
        self._train = np.zeros(ROWS, np.int64)  # flagged windows in a row
        self._lesson: Context | None = None  # that the filters have yet to learn from

    @property
    def is_empty(self) -> bool:
        """Whether the site has been silent for so long that nothing of it is held."""
        return bool(self._heard_to <= self.position - LENGTH)

    def process(self, levels: Floats) -> tuple[list[Cleaned], list[Flag]]:
        """Take whole blocks, (5 * sites, n) with the site's own rows first and NaN where absent.

        Nothing comes out for the blocks that an empty site passes over in silence.
        """
        if levels.shape[1] % BLOCK or len(levels) != ROWS * len(self._names):
            raise ValueError(f"{levels.shape} is not whole blocks of {len(self._names)} sites")
        levels = np.ascontiguousarray(levels, float)
        heard = any_in_rows(any_in_columns(~np.isnan(levels[:ROWS])).reshape(-1, BLOCK))
        unbroken: list[list[Cleaned]] = [[]]
        flags: list[Flag] = []
        block = 0
        while block < len(heard):
            if not heard[block] and self.is_empty:
                self.skip_to(self.position + BLOCK)
                unbroken.append([])
                block += 1
                continue
            # A silent block may leave the site empty, so it ends the batch.
            ahead = heard[block : block + min(self._measurements.room_blocks, LONGEST_BATCH_BLOCKS)]
            blocks = len(ahead) if all(ahead) else ahead.index(False) + 1
            flags += self._work(levels, block * BLOCK, blocks)
            if heard_blocks := sum(ahead[:blocks]):
                self._heard_to[()] = self.position + heard_blocks * BLOCK
            unbroken[-1].append(Cleaned(self.position - DELAY, *self._measurements.trim()))
            self.position += blocks * BLOCK
            block += blocks
        flags.sort(key=lambda flag: (flag.found_at, flag.first, flag.channel, flag.kind))
        return [Cleaned.join(batches) for batches in unbroken if batches], flags

    def _work(self, levels: Floats, first: int, blocks: int) -> list[Flag]:
        measurements = self._measurements
        own = measurements.extend(levels, first, blocks)
        pulses, late, flags = None, dict[int, Floats](), list[Flag]()
        if self._settings.mode == "samples":
            absent = measurements.absent[:ROWS, HELD:]
            pulses, late, flags = self.trains.take(own, absent, self.position)
        measurements.measure(pulses)
        return flags + self._flag_gaps() + self._decide(blocks, late)

    def skip_to(self, position: int) -> None:
        """Pass over blocks in which an empty site stays silent."""
        self._measurements.interrupt()
        self.trains.interrupt()
        self.position = position

    def _flag_gaps(self) -> list[Flag]:
        """A gap is flagged when samples resume. A lone sample gives no difference, so ends none."""
        flags = []
        for channel, first, stop in find_runs(~self._measurements.absent[:ROWS, HELD:], 0).tolist():
            began, known = int(self._unbroken_to[channel]), self.position + first
            if _NEVER < began < known:
                filled = known - 1 - began <= self._settings.longest_fill_samples
                basis, found_at = "filled" if filled else "left open", (known // BLOCK + 1) * BLOCK
                name = CHANNELS[channel]
                flags.append(Flag(name, began, known - 1, "gap", filled, basis, found_at))
            self._unbroken_to[channel] = self.position + stop
        return flags

    def _decide(self, blocks: int, late_pulses: dict[int, Floats]) -> list[Flag]:
        """Visit those blocks of the batch that have something to repair or to learn."""
        measurements, mode = self._measurements, self._settings.mode
        self.learn()
        # A gap of n samples spoils n + 1 differences.
        gaps = _by_block(measurements.absent[:ROWS], self._settings.longest_fill_samples + 1)
        screening = Screening(measurements, self._banks) if mode == "samples" else None
        flags, lesson = [], self._next_lesson()
        waiting, settled = self._waiting.max() > _NEVER, self._settled - self.position + HELD
        for block in range(blocks):
            if block in late_pulses:
                measurements.subtract_before(block, late_pulses.pop(block))
            unchanged_to = min(max(lesson, block) + 1, blocks, *late_pulses)
            loud = screening.channels_in_doubt(block, unchanged_to, settled) if screening else []
            needs_repair = loud or block in gaps or waiting or mode == "windows"
            if needs_repair or lesson <= block:
                context = measurements.context(block, self.position + (block + 1) * BLOCK)
                if needs_repair:
                    flags += self._repair(context, gaps.get(block, []), loud)
                    if waiting and screening:
                        screening.forget()
                    waiting = self._waiting.max() > _NEVER
                    settled = self._settled - self.position + HELD
                self._lesson = context
                if block < blocks - 1:
                    self.learn()
                    lesson = self._next_lesson()
        return flags

    def _next_lesson(self) -> int:
        """The first block of the batch after which a bank wants one."""
        return -((self.position - min(bank.due for bank in self._banks)) // BLOCK) - 1

    def learn(self) -> None:
        """Train on the last block, which is put off so that its flags need not wait.

        When this is called changes no result.
        """
        context, self._lesson = self._lesson, None
        for bank in self._banks:
            if context is not None and bank.due <= context.position:
                bank.train(context)

    def _repair(self, context: Context, gaps: list[Run], loud: list[int]) -> list[Flag]:
        repairer = Repairer(context, self._banks, self._settings)
        for gap in gaps:
            repairer.fill_gap(*gap)
        origin, waiting = context.origin, self._waiting.tolist()
        for channel in range(ROWS):
            if waiting[channel] > _NEVER or channel in loud:
                waited_from = waiting[channel] - origin if waiting[channel] > _NEVER else LENGTH
                settled = int(self._settled[channel]) - origin
                settled, waits = repairer.fix_channel(channel, settled, waited_from)
                self._settled[channel] = origin + settled
                self._waiting[channel] = _NEVER if waits is None else origin + waits
        if self._settings.mode == "windows":
            repairer.fix_windows(self._train)
        return repairer.flags

    def state(self) -> State:
        self.learn()
        parts = {"own": {name: getattr(self, name).copy() for name in self._SAVED}}
        parts["trains"] = self.trains.state()
        for site, name in enumerate(self._names):
            parts[f"site:{name}"] = self._measurements.state(site)
            parts[f"bank:{name}"] = self._banks[site].state()
        return nest(parts)

    def restore(self, state: State) -> None:
        """Remotes that `state` does not know start afresh."""
        for name, array in part(state, "own").items():
            setattr(self, name, array.copy())
        self.trains.restore(part(state, "trains"))
        for site, name in enumerate(self._names):
            if saved := part(state, f"site:{name}"):
                self._measurements.restore(site, saved)
                self._banks[site].restore(part(state, f"bank:{name}"))


def _by_block(absent: Bools, longest: int) -> dict[int, list[Run]]:
    """The gaps of a batch that are short enough, by the block at which each is known to be over."""
    by_block = defaultdict(list)
    for channel, first, stop, block in closing_runs(absent, 0, longest).tolist():
        by_block[block].append((channel, first - block * BLOCK, stop - block * BLOCK))
    return by_block
