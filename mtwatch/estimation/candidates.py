"""One output channel across all periods: the fits to make, and the candidates they give."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mtwatch.config import Estimate, Method
from mtwatch.estimation import separation
from mtwatch.estimation.array_reference import ArrayReference
from mtwatch.estimation.events import ELECTRIC, EXPONENT, BandData, Columns, gather
from mtwatch.estimation.fit import Fit, curvature_factor, fit
from mtwatch.estimation.minority import Verdict
from mtwatch.estimation.noisy_intervals import NoisyIntervals
from mtwatch.estimation.remotes import CLEAR_EVIDENCE, Link, link
from mtwatch.estimation.selection import select
from mtwatch.estimation.statistical_errors import bootstrap, jackknife
from mtwatch.kernels.events import weakest_coherence
from mtwatch.kernels.mcd import Ellipsoid
from mtwatch.model.arrays import Complexes
from mtwatch.model.sounding import Noise

WEAK_REMOTE = 0.5  # below this worth, a single-site fit is made as well
NATURAL_SWING = 3.0  # in the power of the field, between one part of a record and the rest
DEAD_BAND = (
    0.1  # by how much the remote's noise share must vary, for a second reference to be tried
)
SURER = 1.5  # in variance; a jackknife of 32 blocks gives that to within a fifth
SURER_THAN_ARRAY = 4.0  # whose field has errors of its own in each band, which make T rough
_SPHERE = np.eye(4)

Pair = tuple[float, float]  # of the two inputs


class Candidate(NamedTuple):
    """An estimate by one method."""

    method: str
    remotes: tuple[str, ...]
    fit: Fit
    value: Complexes
    covariance: Complexes  # statistical only
    # The square of the reference's hold on the local field over its error. Near 1 it is chance.
    strength: float = np.inf
    scaling_variance: Pair = (0.0, 0.0)  # the part of each element's that leaves its phase alone


@dataclass
class Row:
    """All that is known of one output channel in one band."""

    data: BandData
    period_s: float
    links: Sequence[Link]
    array: ArrayReference | None
    single: Candidate | None = None
    referenced: Candidate | None = None
    noise: Noise | None = None
    usable_windows: int = 0  # of the fit that came nearest to having enough
    lacking: str | None = None  # what a method that was asked for by name does not have

    @property
    def reference(self) -> Link:
        return self.array.link if self.array else self.links[0]

    @cached_property
    def between_remotes(self) -> Link | None:
        if len(self.links) < 2:
            return None
        return link(self.data, self.links[0].field, self.links[1].remote)

    @cached_property
    def second_reference(self) -> tuple[Columns, str, float] | None:
        """The second remote or the first's electric field; its name; its coherence with the first.

        The electric field may share the magnetic noise, so it only stands in for a weak remote.
        """
        if not self.links:
            return None
        first, found = self.links[0], []
        if self.between_remotes:
            second = self.links[1]
            found.append((second.field, second.remote.site, self.between_remotes.coherence))
        electric = self.data.pair(first.remote, ELECTRIC)
        if (not found or found[0][2] < WEAK_REMOTE) and (
            own := link(self.data, electric, first.remote)
        ):
            found.append((electric, f"{first.remote.site}:electric", own.coherence))
        return max(found, key=lambda each: each[2], default=None)

    @property
    def remote_noise(self) -> float:
        """The most of the first remote's magnetic power that can be noise; 0 if nothing tells."""
        return 1 - self.second_reference[2] if self.second_reference else 0.0


class _Sweep:
    """Fits from short periods to long, handing on the noisy intervals and the last ellipsoid."""

    def __init__(self, settings: Estimate, channel: int) -> None:
        self._settings, self._channel = settings, channel
        self._noisy_intervals = NoisyIntervals()
        self._adjacent: dict[int, tuple[float, Fit]] = {}
        self._first_level: int | None = None

    def fit(self, row: Row, inputs: Sequence[Columns]) -> Fit | None:
        data, parts = row.data, [row.data.output(self._channel), *inputs]
        events = gather(data, parts, self._noisy_intervals)
        usable = data.count_usable(sum(parts, ()))
        row.usable_windows = max(row.usable_windows, usable)
        if events is None:
            return None
        adjacent = partial(self._adjacent_ellipsoid, len(parts), row.period_s)
        resample = bootstrap if row.array and inputs[1:] == [row.array.link.field] else jackknife
        selection = select(events, self._settings, adjacent, data.near_field)
        data.near_field |= selection.verdict is Verdict.NEAR_FIELD
        found = fit(events, selection, resample)
        if found is not None:
            self._adjacent[len(parts)] = (row.period_s, found)
        return found

    def _adjacent_ellipsoid(self, parts: int, at_s: float) -> Ellipsoid | None:
        if parts not in self._adjacent:
            return None
        period_s, found = self._adjacent[parts]
        last = found.selection.ellipsoid or Ellipsoid(found.value.view(float), _SPHERE)
        scale = (period_s / at_s) ** EXPONENT[self._channel]
        return Ellipsoid(last.centre * scale, last.covariance * scale**2)

    def learn(self, level: int, found: Fit) -> None:
        """Single bursts count only at the shortest periods, where they can be placed."""
        events, noisy, bursts = (
            found.events,
            found.selection.in_noisy_interval,
            found.selection.is_burst,
        )
        if noisy is None or bursts is None:
            return
        if self._first_level in (None, level):
            self._first_level, noisy = level, noisy | bursts
        if np.count_nonzero(noisy):
            # An interval that is known already would only be blurred by these longer windows.
            noisy = noisy & ~events.suspect
            noisy[: events.blocks] = False
            self._noisy_intervals.add(level, events.first_window[noisy], events.last_window[noisy])
        if events.has_suspects and not events.exposed:
            self._noisy_intervals.strength = _interval_strength(found)


def _interval_strength(found: Fit) -> float:
    """Zero unless noisy intervals are still rejected, and their field exceeds nature's swings."""
    events, kept = found.events, found.stack.weight > 0
    inside = events.noisy_share > 0.5
    if np.count_nonzero(inside & ~kept) <= np.count_nonzero(inside & kept):
        return 0.0
    field = events.power(1)
    ratio = events.typical(field, inside) / events.typical(field, kept)
    return ratio - 1 if ratio > NATURAL_SWING else 0.0


def fit_local(rows: Sequence[Row], channel: int, method: Method, settings: Estimate) -> None:
    """Fill in the candidates for a row of Z, or the tipper."""
    sweep = _Sweep(settings, channel)
    for row in rows:
        if method != "ss":
            references, names = _references(row, method)
            if references and (found := sweep.fit(row, [row.data.inputs, *references])):
                row.referenced = _referenced(row, names, found)
        weak = row.referenced is None or row.reference.worth < WEAK_REMOTE
        wanted = method == "ss" or (method == "auto" and weak)
        if wanted and (found := sweep.fit(row, [row.data.inputs])):
            row.single = _candidate(row, "ss", (), found)
        # A remote is the surer guide to what is noise, where it covers most of the record.
        guide = row.single
        if row.referenced and (guide is None or row.reference.overlap > 0.5):
            guide = row.referenced
        if guide:
            sweep.learn(row.data.level, guide.fit)
    if method not in ("ss", "rr", "array"):
        _describe_noise(rows, method)
        if method == "auto":
            _separate_where_better(rows, channel, settings)
        else:
            plain = [(row, row.referenced) for row in rows if row.referenced]
            for row, _ in plain:
                row.referenced = None
            for row, separated in _separate(plain, method):
                row.referenced = separated


def fit_intersite(rows: Sequence[Row], channel: int, settings: Estimate) -> None:
    """The local magnetic field as the output of the remote's."""
    sweep = _Sweep(settings, channel)
    for row in rows:
        if not (row.array or row.links):
            continue
        remote = row.reference.remote
        inputs, third = row.data.pair(remote), row.array and row.array.without_remote
        if third and (found := sweep.fit(row, [inputs, third])):
            row.referenced = _referenced(row, (remote.site,), found)
        elif found := sweep.fit(row, [inputs]):
            row.single = _candidate(row, "ls", (remote.site,), found)
        if found:
            sweep.learn(row.data.level, found)


def _referenced(row: Row, remotes: tuple[str, ...], found: Fit) -> Candidate:
    coherence = weakest_coherence(found.whole, 1, found.events.reference)
    strength = found.freedom * coherence / max(1 - coherence, 1e-12)
    return _candidate(row, "array" if row.array else "rr", remotes, found, strength)


def _candidate(
    row: Row, method: str, remotes: tuple[str, ...], found: Fit, strength: float = np.inf
) -> Candidate:
    value = found.value * curvature_factor(row.data.band, found.stack.coefficients)
    return Candidate(method, remotes, found, value, found.covariance, strength)


def _references(row: Row, method: Method) -> tuple[list[Columns], tuple[str, ...]]:
    if row.array and not method.startswith("sns"):
        return [row.array.link.field], row.array.sites
    if method == "array":
        row.lacking = "more windows in common with a site that follows the same field"
        return [], ()
    if not row.links:
        row.lacking = "a remote with data at the same time"
        return [], ()
    data, first = row.data, row.links[0].remote
    if method not in ("sns-rr-ls", "sns-rr-rr"):
        return [data.pair(first)], (first.site,)
    if row.second_reference is None:
        row.lacking = "a second remote, or electric channels at the first"
        return [], ()
    second, name, _ = row.second_reference
    return [data.pair(first), second], (first.site, name)


def _describe_noise(rows: Sequence[Row], method: Method) -> None:
    described = [
        (row, noise)
        for row in rows
        if row.referenced and (noise := separation.describe_noise(row.referenced.fit, method))
    ]
    period_s, noises = [row.period_s for row, _ in described], [noise for _, noise in described]
    for (row, _), noise in zip(
        described, separation.mark_near_field(period_s, noises), strict=True
    ):
        row.noise = noise


def _separate_where_better(rows: Sequence[Row], channel: int, settings: Estimate) -> None:
    """Whether there is noise to separate is decided for all periods at once, on much data."""
    plain = [(row, row.referenced) for row in rows if row.referenced]
    if not any(separation.is_worthwhile(candidate.fit) for _, candidate in plain):
        return
    found = list(_separate(plain, "sns-ls-ls"))
    if (
        np.ptp([row.remote_noise for row, _ in plain if len(row.data.index) > 100] or [0])
        > DEAD_BAND
    ):
        sweep, doubly = _Sweep(settings, channel), []
        for row, _ in plain:
            references, names = _references(row, "sns-rr-rr")
            if references and (fitted := sweep.fit(row, [row.data.inputs, *references])):
                doubly.append((row, _referenced(row, names, fitted)))
                sweep.learn(row.data.level, fitted)
        found += _separate(doubly, "sns-rr-rr")
    # Each method that assumes more, or has more to estimate, must be clearly surer.
    for row, separated in found:
        assert row.referenced
        factor = SURER_THAN_ARRAY if row.referenced.method == "array" else SURER
        if factor * np.trace(separated.covariance).real < np.trace(row.referenced.covariance).real:
            row.referenced = separated


def _separate(
    plain: Sequence[tuple[Row, Candidate]], method: str
) -> Iterator[tuple[Row, Candidate]]:
    """From remote-reference fits. T is smoothed over the bands that share a remote."""
    by_remote: dict[str, list[tuple[Row, Candidate, separation.BandSeparation]]] = {}
    for row, candidate in plain:
        if band := separation.separate_band(row.period_s, candidate.fit, method, row.remote_noise):
            by_remote.setdefault(candidate.remotes[0], []).append((row, candidate, band))
    for group in by_remote.values():
        results = separation.separate([band for _, _, band in group])
        # Smoothing carries T into bands where the remote is weak, but only from others.
        related = max(candidate.strength for _, candidate, _ in group) > CLEAR_EVIDENCE
        for (row, candidate, band), result in zip(group, results, strict=True):
            fitted, covariance = candidate.fit, result.covariance
            if method == "sns-rr-ls":  # the remote's noise shrinks G, and not T
                bias = row.remote_noise * (result.value - band.noise_response[-1])
                covariance = covariance + np.outer(bias, bias.conj())
            if np.isfinite(covariance).all():
                value = result.value * curvature_factor(row.data.band, fitted.stack.coefficients)
                yield (
                    row,
                    Candidate(
                        method,
                        candidate.remotes,
                        fitted,
                        value,
                        covariance,
                        result.strength * related,
                    ),
                )
