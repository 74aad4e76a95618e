"""One output channel across all periods: the fits to make, and how to combine them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Complexes
from mtwatch.config import Estimate, Method
from mtwatch.kernels.mcd import Ellipsoid
from mtwatch.samples import EX, EY
from mtwatch.sounding import Noise
from mtwatch.streams.estimate import separated
from mtwatch.streams.estimate.events import BandData, Columns, gather, usable_windows
from mtwatch.streams.estimate.fit import Fit, fit
from mtwatch.streams.estimate.remotes import Link
from mtwatch.streams.estimate.selection import select
from mtwatch.streams.estimate.spells import Spells

WEAK_REMOTE = 0.5  # below this worth, a single-site fit is made as well
OWN_WEIGHT_OF_RR = 0.5


@dataclass
class Candidate:
    """An estimate by one method."""

    method: str
    remotes: tuple[str, ...]
    fit: Fit
    value: Complexes
    covariance: Complexes
    noise: Noise | None = None


@dataclass
class Row:
    """All that is known of one output channel in one band."""

    data: BandData
    period_s: float
    links: Sequence[Link]
    single: Candidate | None = None
    referenced: Candidate | None = None
    usable_windows: int = 0
    lacking: str | None = None  # what a method that was asked for by name does not have


class _Sweep:
    """Fits from short periods to long, handing on the noisy spells and the last ellipsoid."""

    def __init__(self, settings: Estimate, exponent: float) -> None:
        self._settings, self._exponent = settings, exponent
        self._spells = Spells()
        self._adjacent: dict[int, tuple[float, Ellipsoid]] = {}
        self._first_level: int | None = None

    def fit(self, row: Row, columns: Sequence[Columns]) -> Fit | None:
        data = row.data
        row.usable_windows = max(row.usable_windows, int(usable_windows(columns).sum()))
        events = gather(data, columns, self._spells.share(data.level, data.index))
        if events is None:
            return None
        adjacent = None
        if len(columns) in self._adjacent:
            period_s, last = self._adjacent[len(columns)]
            scale = (period_s / row.period_s) ** self._exponent
            adjacent = Ellipsoid(last.centre * scale, last.covariance * scale**2)
        selection = select(events, self._settings, adjacent)
        if selection.ellipsoid is not None:
            self._adjacent[len(columns)] = (row.period_s, selection.ellipsoid)
        return fit(events, selection)

    def learn(self, level: int, found: Fit) -> None:
        """Single bursts count only at the shortest periods, where they can be placed."""
        if self._first_level is None:
            self._first_level = level
        noisy = found.selection.in_spell | (found.selection.is_burst & (level == self._first_level))
        # A spell that is known already would only be blurred by these longer windows.
        noisy &= ~found.events.suspect
        self._spells.add(level, found.events.first_window[noisy], found.events.last_window[noisy])


def fit_local(rows: Sequence[Row], channel: int, method: Method, settings: Estimate) -> None:
    """Fill in the candidates for a row of Z, or the tipper."""
    exponent = 0.5 if channel in (EX, EY) else 0.0
    sweep = _Sweep(settings, exponent)
    for row in rows:
        data = row.data
        columns = [data.output(channel), data.pair(data.local, exponent)]
        if method != "ss":
            references, names = _references(row, method, exponent)
            if references and (found := sweep.fit(row, columns + references)):
                row.referenced = Candidate("rr", names, found, found.value, found.covariance)
        weak = row.referenced is None or row.links[0].worth < WEAK_REMOTE
        wanted = method == "ss" or (method == "auto" and weak)
        if wanted and (found := sweep.fit(row, columns)):
            row.single = Candidate("ss", (), found, found.value, found.covariance)
        # A remote is the surer guide to what is noise, where it covers most of the record.
        guide = row.single
        if row.referenced and (guide is None or row.links[0].overlap > 0.5):
            guide = row.referenced
        if guide:
            sweep.learn(data.level, guide.fit)
    if method not in ("ss", "rr"):
        _separate(rows, "sns-ls-ls" if method == "auto" else method, automatic=method == "auto")


def fit_intersite(rows: Sequence[Row], channel: int, settings: Estimate) -> None:
    """The local magnetic field as the output of the remote's."""
    sweep = _Sweep(settings, 0.0)
    for row in rows:
        if row.links:
            remote = row.links[0].remote
            found = sweep.fit(row, [row.data.output(channel), row.data.pair(remote, 0.0)])
            if found:
                row.single = Candidate("ls", (remote.site,), found, found.value, found.covariance)
                sweep.learn(row.data.level, found)


def _references(row: Row, method: Method, exponent: float) -> tuple[list[Columns], tuple[str, ...]]:
    if not row.links:
        row.lacking = "a remote with data at the same time"
        return [], ()
    data, first = row.data, row.links[0].remote
    if method not in ("sns-rr-ls", "sns-rr-rr"):
        return [data.pair(first, exponent)], (first.site,)
    if len(row.links) > 1:
        second = row.links[1].remote
        return [data.pair(first, exponent), data.pair(second, exponent)], (first.site, second.site)
    electric = data.pair(first, 0.0, (EX, EY))
    if not electric.usable.any():
        row.lacking = "a second remote, or electric channels at the first"
        return [], ()
    return [data.pair(first, exponent), electric], (first.site, f"{first.site}:electric")


def _separate(rows: Sequence[Row], method: str, automatic: bool) -> None:
    by_remote: dict[str, list[tuple[Row, Candidate, separated.BandSeparation]]] = {}
    for row in rows:
        if candidate := row.referenced:
            if band := separated.separate_band(row.period_s, candidate.fit, method):
                by_remote.setdefault(candidate.remotes[0], []).append((row, candidate, band))
            if not automatic:
                row.referenced = None
    for group in by_remote.values():
        results = separated.separate([band for _, _, band in group])
        for (row, plain, _), result in zip(group, results, strict=True):
            if np.isfinite(result.covariance).all():
                name = "rr" if automatic and result.own_weight > OWN_WEIGHT_OF_RR else method
                row.referenced = Candidate(
                    name, plain.remotes, plain.fit, result.value, result.covariance, result.noise
                )
