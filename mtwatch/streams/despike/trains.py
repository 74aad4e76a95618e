"""A train of like pulses, as from a fence or a pipeline, is found, learnt and subtracted.

Strokes of lightning are alike too, but come at random. So it is the rhythm that marks a train.
"""

from dataclasses import astuple, dataclass, fields

import numpy as np

from mtwatch.kernels import pulses
from mtwatch.kernels.activity import LOUD_SAMPLE
from mtwatch.kernels.pulses import AHEAD, TIMING_TOLERANCE
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.samples import CHANNELS, Flag
from mtwatch.streams.despike.context import BLOCK, ROWS
from mtwatch.streams.despike.template import LONGEST_LEAD, SLACK, Layout, Template, learn
from mtwatch.streams.state import State, nest, part

LATE = LONGEST_LEAD + AHEAD  # columns of a block that a pulse in the next may reach back into
REVIEW_SAMPLES = 8 * BLOCK  # all learning happens at multiples of this
KEPT_EVENTS, KEPT_TRAINS = 512, 16
LEAST_PULSES, RECORDED_SAMPLES = 24, 65_536  # to learn from; the second bounds the memory
LEAST_SIZE = 0.2  # of the mean pulse
# Shares of its whitened power that a pulse may leave: if it is on time, and whenever it comes.
MISFIT_ON_TIME, MISFIT_ANY_TIME = 0.5, 0.02
MOST_LEVERAGE = 16.0  # the waveform's error is then four times the noise
TRIAL_PERIODS, LEAST_SHARE_FOUND = 32, 0.5  # or else the train has ended, or has changed
_HELD = 2 * AHEAD + pulses.EVENT_REACH


@dataclass
class Train:
    """Places and lengths are in samples."""

    period: float
    span: int
    previous: int = 0  # the last pulse seen
    first: int = 0  # and the first and last that were subtracted
    last: int = 0
    subtracted: int = 0
    channels: int = 0  # a bit for each in which it stands out
    strongest: int = 0  # of them
    flagged: int = 0  # pulses that its flag tells of
    expected: float = 0.0  # since the last trial
    found: int = 0
    recorded: int = 0
    learnt_from: int = 0

    def flag(self, position: int) -> Flag:
        names = " ".join(name for row, name in enumerate(CHANNELS) if self.channels >> row & 1)
        basis = f"{self.subtracted} pulses, {self.period:.4g} samples apart, in {names}"
        channel = CHANNELS[self.strongest]
        return Flag(channel, self.first, self.last + 1, "train", True, basis, position)


class TrainCanceller:
    """It follows one train at a time. What it gives for a block rests on no later sample."""

    def __init__(self) -> None:
        self.ended: list[Train] = []
        self.train: Train | None = None
        self._template: Template | None = None
        self._scale: Floats = np.zeros(ROWS)
        self._signature: Floats = np.zeros(ROWS)
        self._events: Floats = np.zeros((0, 1 + ROWS))
        self._unsearched = 0
        self._held: Floats = np.zeros((ROWS, _HELD))
        self._absent: Bools = np.ones((ROWS, _HELD), bool)
        self._tail: Floats = np.zeros((ROWS, 0))  # of pulses, that is yet to be subtracted
        self._open: list[int] = []  # pulses whose records are not complete
        self._records: list[Floats] = []

    def take(
        self, differences: Floats, absent: Bools, position: int
    ) -> tuple[Floats | None, dict[int, Floats], list[Flag]]:
        """For whole blocks (5, n) from `position` on: what to subtract from them, if anything.

        Then, by block, what else to subtract from the LATE columns before it; and the flags.
        """
        waves, late, flags = None, dict[int, Floats](), list[Flag]()
        start, count = 0, differences.shape[1]
        while start < count:
            stop = min(count, start + REVIEW_SAMPLES - (position + start) % REVIEW_SAMPLES)
            self._held = np.concatenate([self._held, differences[:, start:stop]], axis=1)
            self._absent = np.concatenate([self._absent, absent[:, start:stop]], axis=1)
            found = self._find(position + start, position + stop)
            if found or self._tail.size:
                waves = np.zeros(differences.shape) if waves is None else waves
                for block, early in self._draw(
                    found, waves[:, start:stop], position + start
                ).items():
                    late[block + start // BLOCK] = early
            self._record(position + stop)
            if (position + stop) % REVIEW_SAMPLES == 0:
                flags += self._flags(position + stop)
                self._review()
            start = stop
        if absent[:, -BLOCK:].all():
            flags += self._flags(position + count)
        return waves, late, flags

    def interrupt(self) -> None:
        self._held[:], self._absent[:], self._tail, self._open = 0.0, True, self._tail[:, :0], []

    def _find(self, first: int, stop: int) -> list[tuple[int, Floats]]:
        """The pulses that can be subtracted once the samples first:stop have come."""
        train, template, origin = self.train, self._template, stop - self._held.shape[1]
        if train is None or template is None:
            events = pulses.find_events(self._held, first - origin, self._scale)
            events[:, 0] += origin
            if train is None:
                self._events = np.concatenate([self._events, events])[-KEPT_EVENTS:]
                self._unsearched += len(events)
                return []
            alike = pulses.are_alike(self._signature[None], events[:, 1:])[0]
            for peak in events[alike, 0].astype(int).tolist():
                train.found += self._note(train, peak)
            return []
        (early, late), found = Layout(train.span).onset, []
        columns = first - AHEAD - origin, stop - AHEAD - origin
        for column in pulses.match(self._held, *columns, template.taps, early, LEAST_SIZE).tolist():
            onset = slice(column - early, column + late)
            if _is_broken(self._absent[:, onset]):
                continue
            terms, misfit, leverage = template.fit(self._held[:, onset])
            if misfit < MISFIT_ON_TIME and origin + column - train.previous > 0.4 * train.period:
                on_time = self._note(train, origin + column)
                if (on_time or misfit < MISFIT_ANY_TIME) and leverage < MOST_LEVERAGE:
                    train.previous, train.found = origin + column, train.found + 1
                    found.append((origin + column, template.waveform(terms)))
        return found

    def _note(self, train: Train, peak: int) -> bool:
        """Whether a pulse keeps the rhythm. One that is early is taken for something else."""
        periods = (peak - train.previous) / train.period
        if periods < 1 - TIMING_TOLERANCE:
            return False
        train.previous = peak
        if round(periods) > 3 or abs(periods - round(periods)) > TIMING_TOLERANCE:
            return False
        train.period += (periods / round(periods) - 1) * train.period / TRIAL_PERIODS
        self._open.append(peak)
        return True

    def _draw(
        self, found: list[tuple[int, Floats]], waves: Floats, first: int
    ) -> dict[int, Floats]:
        """Into `waves`, whose first column is the sample `first`. Gives what comes too late."""
        count, late = waves.shape[1], dict[int, Floats]()
        longest = max([self._tail.shape[1], *(count + wave.shape[1] for _, wave in found[-1:])])
        drawn = np.zeros((ROWS, max(longest, count)))
        drawn[:, : self._tail.shape[1]] = self._tail
        for peak, wave in found:
            assert self.train
            block, start = (
                (peak + AHEAD - first) // BLOCK,
                peak - Layout(self.train.span).lead - first,
            )
            if (passed := block * BLOCK - start) > 0:
                early = late.setdefault(block, np.zeros((ROWS, LATE)))
                early[:, LATE - passed :][:, : wave.shape[1]] += wave[:, :passed]
                wave, start = wave[:, passed:], start + passed
            drawn[:, start : start + wave.shape[1]] += wave
            self.train.first = self.train.first if self.train.subtracted else peak
            self.train.last, self.train.subtracted = peak, self.train.subtracted + 1
        waves[:], self._tail = drawn[:, :count], drawn[:, count:]
        return late

    def _record(self, stop: int) -> None:
        """Keep the pulses that are now whole, and no more samples than later ones will need."""
        train, kept = self.train, _HELD
        if train:
            layout, origin = Layout(train.span), stop - self._held.shape[1]
            length = train.span + 2 * SLACK
            while self._open and (first := self._open[0] - layout.before - SLACK) + length <= stop:
                span = slice(first - origin, first - origin + length)
                if first >= origin and not _is_broken(self._absent[:, span]):
                    self._records.append(self._held[:, span].astype(np.float32))
                    train.recorded += 1
                del self._open[0]
            del self._records[: -_capacity(train)]
            kept += length
        self._held, self._absent = self._held[:, -kept:], self._absent[:, -kept:]

    def _flags(self, position: int) -> list[Flag]:
        train = self.train
        if not train or train.flagged == train.subtracted:
            return []
        train.flagged = train.subtracted
        return [train.flag(position)]

    def _review(self) -> None:
        train = self.train
        if train is None:
            if self._unsearched >= max(len(self._events) // 4, 4):
                self._unsearched = 0
                if rhythm := pulses.find_rhythm(self._events):
                    period, self._signature = rhythm
                    self.train = Train(period, Layout.for_period(period).span)
                    self._events = self._events[:0]
            return None
        train.expected += REVIEW_SAMPLES / train.period
        if train.expected >= TRIAL_PERIODS:
            if train.found < LEAST_SHARE_FOUND * train.expected:
                return self._end(train)
            train.expected, train.found = 0.0, 0
        due = train.learnt_from + min(train.learnt_from // 2, _capacity(train))
        if train.recorded >= max(due, LEAST_PULSES):
            self._template = learn(np.array(self._records), Layout(train.span))
            if self._template is None:
                return self._end(train)
            sizes, train.learnt_from = self._template.sizes, train.recorded
            train.strongest = int(sizes.argmax())
            stands_out = sizes >= min(LOUD_SAMPLE / 2, sizes.max())
            train.channels = sum(1 << row for row in np.flatnonzero(stands_out).tolist())
        return None

    def _end(self, train: Train) -> None:
        self.ended = [*self.ended, train][-KEPT_TRAINS:] if train.subtracted else self.ended
        self.train, self._template, self._open, self._records = None, None, [], []
        self._held, self._absent = self._held[:, -_HELD:], self._absent[:, -_HELD:]

    _ARRAYS = ("_scale", "_signature", "_events", "_held", "_absent", "_tail")

    def state(self) -> State:
        trains = {"ended": self.ended, "train": [self.train] if self.train else []}
        return {
            **{name: getattr(self, name).copy() for name in self._ARRAYS},
            **{name: np.array(list(map(astuple, each)), float) for name, each in trains.items()},
            "counters": np.array([self._unsearched, *self._open]),
            "records": np.array(self._records, np.float32),
            **nest({"template": self._template.state() if self._template else {}}),
        }

    def restore(self, state: State) -> None:
        if not state:  # a checkpoint from before trains were looked for
            return
        for name in self._ARRAYS:
            setattr(self, name, state[name].copy())
        self.ended = [_train(row) for row in state["ended"].tolist()]
        self.train = next(map(_train, state["train"].tolist()), None)
        self._unsearched, *self._open = state["counters"].tolist()
        self._records = list(state["records"])
        self._template = Template(**saved) if (saved := part(state, "template")) else None


def _train(row: list[float]) -> Train:
    return Train(*(each.type(value) for each, value in zip(fields(Train), row, strict=True)))  # type: ignore[operator]


def _capacity(train: Train) -> int:
    return min(max(RECORDED_SAMPLES // train.span, 2 * LEAST_PULSES), 256)


def _is_broken(absent: Bools) -> bool:
    """Whether a gap begins or ends here. A channel that the site lacks is none."""
    return bool((absent != absent[:, :1]).any())
