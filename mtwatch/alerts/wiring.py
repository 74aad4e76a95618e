"""Sensors that are reversed, swapped, turned or in the wrong units, from one interval.

The magnetic field is much the same at a remote. Over any common earth, the impedance is a positive
matrix times a quarter turn, with a phase between 0 and 90 degrees. And a site has its own past.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from mtwatch.alerts import change_causes
from mtwatch.alerts.baseline import Comparison
from mtwatch.alerts.interval_fits import Span, is_real, unit_rows
from mtwatch.alerts.suggested_config import ConfigFix, realign, rescale, reverse
from mtwatch.config import Site
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.sounding import Sounding

TURNED_DEG, FAINTLY_TURNED_DEG = 10.0, 35.0  # the second where two sites are hardly coherent
TWISTED_DEG = 40.0  # galvanic distortion turns the electric field too, but seldom as far
PLAUSIBLE_OHM_M, TYPICAL_OHM_M = (0.01, 1e6), 100.0
LEAST_PERIODS = 3
QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])  # the impedance of a half-space


@dataclass(frozen=True)
class Wiring:
    level: float  # from 1 there is a fault
    fixes: list[ConfigFix] = field(default_factory=list)
    doubt: str = ""  # what else would look the same
    others: list[ConfigFix] = field(default_factory=list)  # and would be mended so


def _orthogonal(matrix: Floats, snap_deg: float = 0.0) -> Floats:
    """The nearest turn or reflection; exactly a multiple of 90 degrees if it is close to one."""
    (a, b), (c, d) = matrix
    sign = 1.0 if a * d > b * c else -1.0
    angle = math.atan2(b - sign * c, a + sign * d)
    if abs(rest := math.remainder(angle, math.pi / 2)) < math.radians(snap_deg):
        angle -= rest
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, sin], [-sign * sin, sign * cos]])


def _turn_deg(matrix: Floats) -> float:
    """A reflection counts as the largest turn."""
    (a, b), (c, d) = matrix
    return abs(math.degrees(math.atan2(b - c, a + d))) if a * d > b * c else 180.0


def _alignment(mixing: Floats, snap_deg: float = TURNED_DEG) -> Floats:
    """Of a measured mixing, the part that is due to the sensors."""
    rows = unit_rows(mixing)
    off_deg = np.degrees(np.arccos(np.clip(rows.diagonal(), -1, 1)))
    if off_deg.min() < 0.5 * TURNED_DEG and 2 * TURNED_DEG < off_deg.max() < 70:
        return np.where((off_deg == off_deg.min())[:, None], np.eye(2), rows)  # one of the pair
    return _orthogonal(rows, snap_deg)


def _agreed(matrices: Floats, least: int) -> Floats | None:
    """The mean of (n, 2, 2) with rows of length 1, if they agree and it is far from singular."""
    if len(matrices) < least:
        return None
    mean = unit_rows(matrices).mean(axis=0)
    is_firm = np.linalg.norm(mean, axis=1).min() > 0.85 and abs(np.linalg.det(mean)) > 0.2
    return mean if is_firm else None


def _distortion(impedances: Sequence[Complexes] | Complexes, least: int) -> Floats | None:
    """The real matrix that leads from the impedance of a half-space to these."""
    z = np.array(impedances, complex).reshape(-1, 2, 2)
    z = z / (np.linalg.norm(z, axis=2, keepdims=True) + 1e-300)
    phase = np.angle(np.sum(z**2, axis=(1, 2))) / 2
    earthly = (np.radians(8) < phase) & (phase < np.radians(82))
    if np.count_nonzero(earthly) < 0.75 * len(z):  # noise, or a response that is not allowed for
        return None
    real = (z * np.exp(-1j * phase)[:, None, None]).real
    return _agreed(real[earthly] @ QUARTER_TURN.T, least)


class Inspection:
    def __init__(self, site: Site, sounding: Sounding, span: Span) -> None:
        self._site, self._span = site, span
        self._time_s = Fraction(sounding.end.timestamp()) - Fraction(1, 1000)
        trusted = [
            [sounding.response(p, name).grade in ("good", "fair") for name in ("ex", "ey")]
            for p in sounding.period_s
        ]
        self._z = np.where(np.array(trusted)[..., None], sounding.z, np.nan)
        self._period_s = sounding.period_s
        self._links: dict[int, Floats] = {}
        self._allowed_deg: dict[int, float] = {}
        for remote, links in span.links.items():
            self._allowed_deg[remote] = TURNED_DEG if len(links) >= 2 else FAINTLY_TURNED_DEG
            usable = links if len(links) >= 2 else span.faint_links(remote)
            real = np.array([each.real for each in usable])
            if all(map(is_real, usable)) and _agreed(real, 2) is not None:
                self._links[remote] = real.mean(axis=0)

    def verdict(self, past: Comparison | None) -> Wiring | None:
        """`past` compares the site with a time when it was sound. None if nothing can be told."""
        if units := self._units():
            return units
        magnetic, electric = self._magnetic(), self._electric()
        if magnetic and magnetic.fixes:
            return magnetic
        if past is not None and (changed := self._changed(past, magnetic is not None)):
            return changed
        if electric and electric.fixes and magnetic is not None:
            return Wiring(electric.level, electric.fixes, electric.doubt)
        found = [each for each in (electric, magnetic) if each]
        return max(found, key=lambda each: each.level, default=None)

    def _realign(self, pair: str, mixing: Floats) -> list[ConfigFix]:
        return realign(self._site, pair, mixing, self._time_s)

    def _name(self, remote: int) -> str:
        return self._span.recordings[remote].site

    def _units(self) -> Wiring | None:
        rho = 0.2 * self._period_s[:, None] * np.sum(np.abs(self._z) ** 2, axis=2)
        rows = {name: row[np.isfinite(row)] for name, row in zip(("ex", "ey"), rho.T, strict=True)}
        known = {name: float(np.median(row)) for name, row in rows.items() if len(row) >= 2}
        lowest, highest = PLAUSIBLE_OHM_M
        odd = {name: each for name, each in known.items() if not lowest <= each <= highest}
        sizes = [np.linalg.norm(link) / np.sqrt(2) for link in self._links.values()]
        powers = {round(math.log(size, 1000)) for size in sizes}
        if len(powers) == 1 and powers != {0} and (odd or not known or len(sizes) > 1):
            other = self._name(next(iter(self._links)))
            why = f"implausible units: hx and hy are {sizes[0]:.2g} times those at {other}"
            doubt = f"the fault may lie at {other}" if not odd and len(sizes) == 1 else ""
            return Wiring(1, self._rescale_magnetic(1000.0 ** -powers.pop(), why), doubt)
        if not odd:
            return None
        typical = math.exp(np.mean(np.log(list(odd.values()))))
        factor = 1000.0 ** round(math.log(TYPICAL_OHM_M / typical, 1e6))
        why = f"implausible units: an apparent resistivity of {typical:.2g} ohm m"
        fixes = [rescale(self._site, name, factor, why, self._time_s) for name in odd]
        if sizes or len(odd) < len(known):
            return Wiring(1, fixes)
        others = self._rescale_magnetic(1 / factor, why)
        return Wiring(1, fixes, "the magnetic units may be wrong instead", others)

    def _rescale_magnetic(self, factor: float, why: str) -> list[ConfigFix]:
        has_hz = any(np.isfinite(table[0, 2]).any() for table in self._span.coefficients)
        names = ("hx", "hy", "hz")[: 2 + has_hz]
        return [rescale(self._site, name, factor, why, self._time_s) for name in names]

    def _magnetic(self) -> Wiring | None:
        if not self._links:
            return None
        remote = min(self._links, key=lambda n: _turn_deg(unit_rows(self._links[n])))
        turn_deg = _turn_deg(unit_rows(self._links[remote]))
        level = turn_deg / self._allowed_deg[remote]
        if level < 1:
            return Wiring(level)
        mixing, doubt = _alignment(self._links[remote], self._allowed_deg[remote]), ""
        if len(self._links) == 1:
            blame = self._gain_deg(0, mixing) - self._gain_deg(remote, np.linalg.inv(mixing))
            if blame < -0.5 * turn_deg:
                return Wiring(0)
            if blame < 0.5 * turn_deg:
                doubt = f"the fault may lie at {self._name(remote)}, its only witness"
        fixes = self._realign("h", mixing)
        electric = self._electric(mixing)
        is_turn = 0 < _turn_deg(mixing) < 180 and all(each.cause == "turned" for each in fixes)
        if is_turn and self._gain_deg(0, mixing) < -0.5 * _turn_deg(mixing):
            fixes += self._realign("e", mixing)  # the dipoles were laid out by the same compass
        elif electric:
            fixes += electric.fixes
        return Wiring(level, fixes, doubt)

    def _gain_deg(self, site: int, mixing: Floats) -> float:
        """By how much less a site's impedance is twisted, once its hx and hy are put right."""
        z = self._span.impedances(site)
        before, after = _distortion(z, 2), _distortion([each @ mixing for each in z], 2)
        return 0.0 if before is None or after is None else _turn_deg(before) - _turn_deg(after)

    def _electric(self, magnetic: Floats | None = None) -> Wiring | None:
        z = np.array(self._z if magnetic is None else self._z @ magnetic, complex)
        recorded = np.isfinite(z[..., 0]).any(axis=0)
        if recorded.sum() == 1:  # the other row is taken to be sound, and of the same phase
            lone = z[:, recorded.argmax()]
            phase = np.angle(np.sum(lone**2, axis=1)) / 2
            z[:, recorded.argmin()] = np.exp(1j * phase)[:, None] * QUARTER_TURN[recorded.argmin()]
        distortion = _distortion(z[np.isfinite(z).all(axis=(1, 2))], LEAST_PERIODS)
        if distortion is None:
            return None
        level = _turn_deg(distortion) / TWISTED_DEG
        if level < 1:
            return Wiring(level)
        mixing = _orthogonal(distortion, 0.75 * TWISTED_DEG)
        fixes = self._realign("e", mixing)
        if any(each.cause == "turned" for each in fixes):
            return Wiring(level, fixes, "strong galvanic distortion would look the same")
        others = self._realign("h", QUARTER_TURN.T @ mixing.T @ QUARTER_TURN)
        doubt = "" if self._links else "with no remote to tell, the magnetic side may be at fault"
        return Wiring(level, fixes, doubt, others)

    def _changed(self, past: Comparison, magnetic_is_sound: bool) -> Wiring | None:
        with np.errstate(invalid="ignore"):
            apart = np.linalg.norm(past.new - past.old, axis=2) / np.linalg.norm(past.old, axis=2)
        moved = (apart[:, :2] > math.radians(TURNED_DEG) / 2).any(axis=1)
        if moved.mean() < 0.25 and change_causes.tipper_is_reversed(past):
            return Wiring(1, [reverse(self._site, "hz", self._time_s)])
        compared = np.isfinite(apart[:, :2]).all(axis=1)  # one row would fit any mixing
        if np.count_nonzero(moved & compared) < LEAST_PERIODS:
            return None
        for mixing in change_causes.mixings(past):
            if mixing.explains and not (mixing.pair == "h" and magnetic_is_sound):
                level = _turn_deg(unit_rows(mixing.matrix)) / TURNED_DEG
                fixes = self._realign(mixing.pair, _alignment(mixing.matrix))
                doubt = "if it was put right then, give the site a later start in alerts.baselines"
                return Wiring(level, fixes, doubt) if level >= 1 else None
        return None
