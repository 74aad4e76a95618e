"""One site's despiker: raw hops in; flags and cleaned differences out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Bools, Floats
from mtwatch.config import Despike
from mtwatch.samples import CHANNELS, Flag, FlagKind
from mtwatch.streams.despike import repair
from mtwatch.streams.despike.context import (
    ACTIVITY_WINDOW,
    HOP,
    LENGTH,
    ROWS,
    Context,
    runs,
    shift_in,
)
from mtwatch.streams.despike.filters import FilterBank
from mtwatch.streams.despike.judge import BASIS_RATIO, Judge
from mtwatch.streams.state import State, nest, part

LONGEST_SPIKE = 256  # anything longer is lasting noise, which is left to selection
LONGEST_TRAIN_WINDOWS = 16
LOUD_BRIDGE = 6
CLOSED = LENGTH - 48  # a disturbance that ends by here is known to be over
DELAY = 2 * HOP  # cleaned samples leave this long after the end of their hop
_FINAL = slice(HOP, 2 * HOP)
_NEVER = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Cleaned:
    """First differences from sample `first` on, each array (5, n).

    Across a long gap the level is held: the differences are zero, and `missing`.
    """

    first: int
    differences: Floats
    replaced: Bools
    missing: Bools

    @classmethod
    def join(cls, parts: Sequence["Cleaned"]) -> "Cleaned":
        return cls(
            parts[0].first,
            np.hstack([part.differences for part in parts]),
            np.hstack([part.replaced for part in parts]),
            np.hstack([part.missing for part in parts]),
        )


class Despiker:
    """Its output depends only on the raw samples of the site and its partners."""

    _SAVED = ("_cleaned", "_replaced", "_missing", "_settled", "_last_present", "_train")

    def __init__(self, position: int, partners: Sequence[str], settings: Despike) -> None:
        self.position = position  # the next sample wanted; a multiple of HOP
        self._partners, self._settings = tuple(partners), settings
        self._context = Context(len(partners))
        self._banks = [FilterBank(site) for site in range(1, len(partners) + 1) or [0]]
        self._judge = Judge(self._context, self._banks, settings)
        self._cleaned: Floats = np.zeros((ROWS, LENGTH))
        self._replaced: Bools = np.zeros((ROWS, LENGTH), bool)
        self._missing: Bools = np.ones((ROWS, LENGTH), bool)
        self._settled = np.full(ROWS, _NEVER // 2)  # spikes are dealt with up to this sample
        self._last_present = np.full(ROWS, _NEVER)
        self._train = np.zeros(ROWS, np.int64)  # flagged windows in a row

    @property
    def is_empty(self) -> bool:
        """Whether the site has been silent for so long that nothing of it is held."""
        return bool(self._last_present.max() < self.position - LENGTH)

    def process(self, levels: Floats) -> tuple[list[Cleaned], list[Flag]]:
        """Take whole hops, (5 * sites, n) with the site's own rows first and NaN where absent.

        Nothing comes out for the hops that an empty site passes over in silence.
        """
        unbroken: list[list[Cleaned]] = [[]]
        flags: list[Flag] = []
        for first in range(0, levels.shape[1], HOP):
            hop = np.ascontiguousarray(levels[:, first : first + HOP])
            if self.is_empty and np.isnan(hop[:ROWS]).all():
                self.skip_to(self.position + HOP)
                unbroken.append([])
            else:
                cleaned, raised = self._step(hop)
                unbroken[-1].append(cleaned)
                flags += raised
        return [Cleaned.join(hops) for hops in unbroken if hops], flags

    def _step(self, levels: Floats) -> tuple[Cleaned, list[Flag]]:
        context = self._context
        context.push(levels)
        self.position += HOP
        shift_in(self._cleaned, context.differences[:ROWS, -HOP:])
        shift_in(self._missing, context.absent[:ROWS, -HOP:])
        shift_in(self._replaced, np.zeros((ROWS, HOP), bool))

        flags = self._flag_gaps(levels[:ROWS])
        for channel in np.flatnonzero(self._missing[:, HOP:].any(axis=1)).tolist():
            self._fill_gaps(channel)
        if self._settings.mode == "samples":
            for channel in np.flatnonzero(context.loud[:ROWS, CLOSED - HOP :].any(axis=1)).tolist():
                flags += self._repair_spikes(channel)
        elif self._settings.mode == "windows":
            flags += self._repair_windows()

        spoilt = self._replaced.any(axis=0)
        for bank in self._banks:
            bank.train(context, spoilt)
        cleaned = Cleaned(
            self.position - DELAY - HOP,
            self._cleaned[:, _FINAL].copy(),
            self._replaced[:, _FINAL].copy(),
            self._missing[:, _FINAL].copy(),
        )
        return cleaned, flags

    def skip_to(self, position: int) -> None:
        """Pass over hops in which an empty site stays silent."""
        self._context.interrupt()
        self.position = position

    @property
    def _origin(self) -> int:
        """The sample in the context's first column."""
        return self.position - LENGTH

    def _flag(
        self, channel: int, first: int, stop: int, kind: FlagKind, replaced: bool, basis: str
    ) -> Flag:
        return Flag(CHANNELS[channel], first, stop, kind, replaced, basis, self.position)

    def _flag_gaps(self, levels: Floats) -> list[Flag]:
        """A gap is known, and flagged, when samples resume."""
        present, first = ~np.isnan(levels), self.position - HOP
        if present.all() and (self._last_present == first - 1).all():
            self._last_present += HOP
            return []
        flags = []
        for channel in np.flatnonzero(present.any(axis=1)).tolist():
            for start, stop in runs(present[channel]):
                after = int(self._last_present[channel]) + 1
                if _NEVER + 1 < after < first + start:
                    filled = first + start - after <= self._settings.longest_fill_samples
                    basis = "filled" if filled else "left open"
                    flags.append(self._flag(channel, after, first + start, "gap", filled, basis))
                self._last_present[channel] = first + stop - 1
        return flags

    def _fill_gaps(self, channel: int) -> None:
        for first, stop in runs(self._missing[channel]):
            # A gap of n samples spoils n + 1 differences.
            short = stop - first <= self._settings.longest_fill_samples + 1
            if short and first > HOP and CLOSED - HOP < stop <= CLOSED:
                prediction = self._predict(channel, first, stop)
                differences, _ = repair.replacement(prediction, first, stop, margin=1)
                self._cleaned[channel, first - 1 : stop + 1] = differences
                self._missing[channel, first:stop] = False
                self._replaced[channel, first:stop] = True

    def _repair_spikes(self, channel: int) -> list[Flag]:
        flags = []
        for first, stop in runs(self._context.loud[channel], LOUD_BRIDGE):
            settled = max(int(self._settled[channel]) - self._origin, HOP + 16)
            if stop <= settled or stop - first > LONGEST_SPIKE or stop > CLOSED:
                continue
            first = max(first, settled)
            basis = self._judge.local_basis(channel, first, stop)
            if basis is None:
                self._settled[channel] = self._origin + stop
                continue
            prediction = self._predict(channel, first, stop)
            first, stop = repair.widen(prediction, first, stop, earliest=settled)
            if stop > CLOSED and stop - first <= LONGEST_SPIKE:
                break  # it may go on into the next hop
            self._settled[channel] = self._origin + stop
            if stop - first <= LONGEST_SPIKE:
                prediction = self._predict(channel, first, stop)
                flags.append(self._replace(channel, first, stop, prediction, basis))
        return flags

    def _repair_windows(self) -> list[Flag]:
        """As in the paper: the whole window goes, and the rest is shifted to meet it."""
        stop = LENGTH - HOP
        first = stop - ACTIVITY_WINDOW
        disturbed = np.array([self._judge.window_is_disturbed(row, age=1) for row in range(ROWS)])
        self._train = (self._train + 1) * disturbed
        return [
            self._replace(channel, first, stop, self._predict(channel, first, stop), BASIS_RATIO)
            for channel in np.flatnonzero(disturbed).tolist()
            if self._train[channel] <= LONGEST_TRAIN_WINDOWS
        ]

    def _predict(self, channel: int, first: int, stop: int) -> repair.Prediction:
        context = self._context
        found = repair.best_filter(context, self._banks, self._judge, channel, first, stop)
        return repair.predict_around(context, self._cleaned[channel], found, channel, first, stop)

    def _replace(
        self, channel: int, first: int, stop: int, prediction: repair.Prediction, basis: str
    ) -> Flag:
        whole = self._settings.mode == "windows"
        margin = repair.splice_margin(first, stop)
        differences, is_step = repair.replacement(prediction, first, stop, margin, whole)
        span = slice(first - margin, stop + margin)
        observed = self._cleaned[channel, span]
        # The paper's guard. A long gap must stay one, so nothing is written over it either.
        quieter = bool(differences @ differences < observed @ observed)
        if quieter:
            self._cleaned[channel, span] = np.where(
                self._missing[channel, span], observed, differences
            )
            self._replaced[channel, first:stop] = True
        # A spike of n samples disturbs n + 1 differences.
        stop = stop if is_step or whole else max(stop - 1, first + 1)
        kind: FlagKind = "step" if is_step else "spike"
        return self._flag(channel, self._origin + first, self._origin + stop, kind, quieter, basis)

    def state(self) -> State:
        own = {name: getattr(self, name).copy() for name in self._SAVED}
        sites = {
            f"site:{name}": self._context.state(site) for site, name in enumerate(self._names())
        }
        banks = {f"bank:{self._names()[bank.partner]}": bank.state() for bank in self._banks}
        return nest({"own": own, **sites, **banks})

    def restore(self, state: State) -> None:
        """Partners that `state` does not know start afresh."""
        for name, array in part(state, "own").items():
            setattr(self, name, array.copy())
        for site, name in enumerate(self._names()):
            if saved := part(state, f"site:{name}"):
                self._context.restore(site, saved)
        for bank in self._banks:
            if saved := part(state, f"bank:{self._names()[bank.partner]}"):
                bank.restore(saved)

    def _names(self) -> tuple[str, ...]:
        return ("", *self._partners)
