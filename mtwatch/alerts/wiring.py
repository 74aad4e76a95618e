"""Sensors that are reversed, swapped, turned or in the wrong units, and how sure that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Literal

import numpy as np

from mtwatch.alerts.orientation import (
    DEVIATIONS,
    HALF_SPACE,
    QUARTER_TURN,
    Turns,
    is_proper,
    layout,
    mixing_of,
    turns,
)
from mtwatch.alerts.pooled_fits import ELECTRIC, TIPPER, Fit, link
from mtwatch.alerts.state_machine import Finding
from mtwatch.alerts.suggested_config import ConfigFix, config_lines, realign, rescale
from mtwatch.config import Site
from mtwatch.model.arrays import Bools, Floats

TURNED_DEG = 10.0
PLAUSIBLE_OHM_M, TYPICAL_OHM_M = (0.01, 1e6), 100.0
# Between Shetland and Devon in a great storm, the field differs by up to this factor.
MOST_FIELD_RATIO = 4.0
WELL_COHERENT = 0.9
DIPOLES = ("ex", "ey")

Outcome = Literal["passed", "failed", "unknown", "skipped"]


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    reason: str
    fixes: list[ConfigFix] = field(default_factory=list)
    doubt: str = ""  # what else would look the same
    others: list[ConfigFix] = field(default_factory=list)  # and would be mended so

    def finding(self, site: str, since_s: float | None = None) -> Finding:
        """With `since_s`, the lines of config leave the record before that time alone."""
        check = f"Check the layout, or correct the results with {config_lines(self.fixes, since_s)}"
        check += f" in [sites.{site}]" + ", with the exact time" * (since_s is not None)
        if self.doubt:
            check += f". But {self.doubt}"
            check += f": {config_lines(self.others, since_s)}" if self.others else ""
        return Finding(self.fixes[0].cause, self.reason, check)


def fault(fixes: list[ConfigFix], doubt: str = "", others: Sequence[ConfigFix] = ()) -> Verdict:
    what = ", ".join(dict.fromkeys(each.what for each in fixes))
    if (other := ", ".join(dict.fromkeys(each.what for each in others))) and other != what:
        what += f", or else {other}"
    return Verdict("failed", what, fixes, doubt, list(others))


def _agrees(pair: Turns) -> Bools:
    return np.asarray(np.abs(pair.angle_deg) + DEVIATIONS * pair.error_deg < 45)


def _may_be_swapped(pair: Turns, mixing: Floats) -> bool:
    """Whether one row is as a swap would leave it, while the other seems reversed."""
    return bool(mixing[0, 0] and np.any(np.abs(pair.angle_deg - [90, -90]) < 30))


def _off_deg(pair: Turns) -> float:
    return float(np.nansum(np.abs(pair.angle_deg)) / 2)


class Inspection:
    def __init__(
        self,
        site: Site,
        remotes: Sequence[str],
        fit: Fit,
        period_s: Floats,
        time_s: Fraction,
        steady_nt: Floats | None = None,
    ) -> None:
        """`steady_nt` is the steady field to the north, east and down, if fluxgates give it."""
        self._site, self._remotes, self._fit, self._period_s = site, remotes, fit, period_s
        self._time_s, self._steady_nt = time_s, steady_nt
        self._has_values = np.asarray(fit.values.any(axis=1))
        expected = np.concatenate([HALF_SPACE, [[1, 0]], *[np.eye(2)] * len(remotes)])
        found = turns(fit, expected)
        self._dipoles = found.rows(ELECTRIC)
        self._sending = [name for n, name in enumerate(remotes) if self._has_values[link(n)].all()]
        self._pairs = {name: found.rows(link(n)) for n, name in enumerate(remotes)}
        self._links = {name: pair for name, pair in self._pairs.items() if pair.are_known}

    @property
    def fault(self) -> Verdict | None:
        """The first that lines of config would correct."""
        return next((v for v in (self.units, self.magnetic, self.electric) if v.fixes), None)

    @property
    def is_complete(self) -> bool:
        outcomes = {self.units.outcome, self.magnetic.outcome, self.electric.outcome}
        return outcomes <= {"passed", "skipped"} and "passed" in outcomes

    def _realign(self, pair: str, mixing: Floats) -> list[ConfigFix]:
        return realign(self._site, pair, mixing, self._time_s)

    @cached_property
    def units(self) -> Verdict:
        fit = self._fit.rows(ELECTRIC)
        rho = 0.2 * self._period_s * np.sum(np.abs(fit.value) ** 2, axis=2)
        rows = zip(DIPOLES, rho, fit.is_coherent, strict=True)
        known = {name: float(np.median(row[good])) for name, row, good in rows if good.sum() >= 2}
        lowest, highest = PLAUSIBLE_OHM_M
        odd = {name: each for name, each in known.items() if not lowest <= each <= highest}
        if magnetic := self._magnetic_units(bool(odd), bool(known)):
            return magnetic
        if odd:
            typical = math.exp(np.mean(np.log(list(odd.values()))))
            factor = 1000.0 ** round(math.log(TYPICAL_OHM_M / typical, 1e6))
            why = f"implausible units: an apparent resistivity of {typical:.2g} ohm m"
            fixes = [rescale(self._site, name, factor, why, self._time_s) for name in odd]
            if self._links or len(odd) < len(known):
                return fault(fixes)
            others = self._rescale_magnetic(1 / factor, why)
            return fault(fixes, "the magnetic units may be wrong instead", others)
        if not (self._has_values[ELECTRIC].any() or self._sending):
            return Verdict("skipped", "there are no dipoles, and no remote at this rate")
        if len(known) < self._has_values[ELECTRIC].sum() or not (known or self._links):
            return Verdict("unknown", "no channel is coherent enough yet to show its scale")
        if known:
            sizes = " and ".join(f"{each:.3g} ohm m from {name}" for name, each in known.items())
            return Verdict("passed", f"the apparent resistivity is about {sizes}")
        return Verdict("passed", f"hx and hy vary about as much as at {' and '.join(self._links)}")

    def _magnetic_units(self, rho_is_odd: bool, has_rho: bool) -> Verdict | None:
        ratios = {}
        for name, pair in self._links.items():
            least, most = pair.least_gain, pair.most_gain
            if (least < MOST_FIELD_RATIO).all() and (most > 1 / MOST_FIELD_RATIO).all():
                return None
            ratios[name] = np.sqrt(least * most)
        if not ratios or (len(ratios) == 1 and has_rho and not rho_is_odd):
            return None  # the remote's are wrong
        other, (x, y) = next(iter(ratios.items()))
        why = f"implausible units: hx and hy vary {x:.2g} and {y:.2g} times as much as at {other}"
        powers = {round(math.log(each, 1000)) for pair in ratios.values() for each in pair}
        if len(powers) > 1 or powers == {0}:
            return Verdict("failed", f"{why}; check their gains")
        doubt = f"the fault may lie at {other}" if not rho_is_odd and len(ratios) == 1 else ""
        return fault(self._rescale_magnetic(1000.0 ** -powers.pop(), why), doubt)

    def _rescale_magnetic(self, factor: float, why: str) -> list[ConfigFix]:
        names = ("hx", "hy", "hz")[: 2 + bool(self._has_values[TIPPER].any())]
        return [rescale(self._site, name, factor, why, self._time_s) for name in names]

    @cached_property
    def _mixings(self) -> dict[str, Floats]:
        """Of hx and hy, against each remote that surely shows one."""
        found = {name: _against_remote(pair) for name, pair in self._pairs.items()}
        return {name: mixing for name, mixing in found.items() if mixing is not None}

    @cached_property
    def magnetic(self) -> Verdict:
        if not self._mixings and (by_main_field := self._by_main_field()):
            return by_main_field
        if not self._sending:
            return self._magnetic_alone()
        agreeing = [name for name, mixing in self._mixings.items() if is_proper(mixing)]
        if agreeing:
            name = min(agreeing, key=lambda each: _off_deg(self._links[each]))
            pair = self._links[name]
            within = np.max(np.abs(pair.angle_deg) + 2 * pair.error_deg)
            why = f"hx and hy point as at {name}, to within {math.ceil(within)} degrees"
            return Verdict("passed", why)
        if not self._mixings:
            names = " or ".join(self._sending)
            return Verdict("unknown", f"hx and hy are not yet coherent enough with {names}")
        name, mixing = next(iter(self._mixings.items()))
        is_shared = len(self._mixings) > 1 and all(
            np.abs(each - mixing).max() < 0.3 for each in self._mixings.values()
        )
        fixes, mended = self._realign("h", mixing), turns(self._z.times(mixing), HALF_SPACE)
        gain_deg = _off_deg(self._dipoles) - _off_deg(mended)
        turn_deg = _off_deg(self._pairs[name])
        if is_shared:
            if gain_deg < -0.5 * turn_deg and all(each.cause == "turned" for each in fixes):
                return fault(fixes + self._realign("e", mixing))  # laid out by the same compass
            return fault(fixes + self._judge_dipoles(mended).fixes)
        doubt = f"the fault may lie at {name}, since no other remote bears it out"
        is_mended = is_proper(layout(mended)) or (
            self._judge_dipoles(self._dipoles).fixes and not self._judge_dipoles(mended).fixes
        )
        if is_mended and gain_deg > 0.5 * turn_deg:
            return fault(fixes, doubt * (turn_deg < 45))
        if len(self._sending) == 1 and not self._has_values[ELECTRIC].any():
            return fault(fixes, doubt)
        why = f"against {name} it seems that {fault(fixes).reason}, but the fault may lie there"
        return Verdict("unknown", why)

    def _by_main_field(self) -> Verdict | None:
        """A fault in the impedance is magnetic if undoing it turns the main field north."""
        electric = self._judge_dipoles(self._dipoles)
        if not electric.others or electric.others[0].channel in DIPOLES or self._steady_nt is None:
            return None
        mixing = _seen_in_magnetic(layout(self._both_dipoles(self._dipoles)))
        (x, y), (north, east) = self._steady_nt[:2], np.linalg.solve(mixing, self._steady_nt[:2])
        return fault(electric.others) if north > abs(east) and x < abs(y) else None

    def _magnetic_alone(self) -> Verdict:
        electric = self._judge_dipoles(self._dipoles)
        if electric.outcome == "passed":
            return Verdict("passed", "hx and hy agree with ex and ey; no remote is there to tell")
        if electric.outcome == "skipped":
            return Verdict("skipped", "there are no dipoles, and no remote at this rate")
        return Verdict("unknown", "with no remote at this rate, only ex and ey can tell")

    @property
    def _z(self) -> Fit:
        return self._fit.rows(ELECTRIC)

    @cached_property
    def electric(self) -> Verdict:
        found = self._judge_dipoles(self._dipoles)
        if self.magnetic.fixes and found.outcome != "skipped":
            return Verdict("unknown", "it can be told once hx and hy are put right")
        if any(fix.channel in DIPOLES for fix in found.others):
            return found
        is_ruled_out = self.magnetic.outcome == "passed" or any(
            all(_agrees(pair)[("hx", "hy").index(fix.channel)] for fix in found.others)
            for pair in self._pairs.values()
        )
        return fault(found.fixes) if found.fixes and is_ruled_out else found

    def _both_dipoles(self, pair: Turns) -> Turns:
        """One that is not recorded is taken to be sound, and as distorted as the other."""
        recorded = self._has_values[ELECTRIC]
        if recorded.all():
            return pair
        lone = Turns(*(each[[recorded.argmax()] * 2] for each in pair))
        angle_deg = np.where(recorded, lone.angle_deg, (lone.angle_deg + 90) % 180 - 90)
        return lone._replace(angle_deg=angle_deg)

    def _judge_dipoles(self, pair: Turns) -> Verdict:
        recorded = self._has_values[ELECTRIC]
        if not recorded.any():
            return Verdict("skipped", "no dipole is recorded")
        pair = self._both_dipoles(pair)
        if pair.out_of_phase.any():
            why = "the phase of the impedance is not the earth's; check for a source of current "
            return Verdict("unknown", why + "nearby, and the sensors' responses")
        mixing = layout(pair)
        if mixing is not None and not is_proper(mixing) and (recorded.all() or mixing[0, 0]):
            if pair.are_known and _may_be_swapped(pair, mixing):
                swapped = self._realign("e", np.eye(2)[::-1])
                doubt = "the two dipoles read much the same, so a swap would look like this too"
                return fault(self._realign("e", mixing), doubt, swapped)
            others = self._realign("h", _seen_in_magnetic(mixing))
            doubt = "until a remote tells, the magnetic side may be at fault"
            return fault(self._realign("e", mixing), doubt, others)
        if mixing is None and not (pair.are_known and pair.coherence.min() > 0.5):
            return Verdict("unknown", "the dipoles are not yet coherent enough with hx and hy")
        rows = zip(DIPOLES, pair.angle_deg, pair.error_deg, recorded, strict=True)
        angles = " and ".join(f"{n} by {a:+.0f} ± {e:.0f}" for n, a, e, has in rows if has)
        angles = f"against a layered earth the field is turned, in {angles} degrees"
        if is_proper(mixing):
            return Verdict("passed", f"the phases lie in their quadrants; {angles}")
        why = "which fits no plain miswiring; distortion can do that, so check the layout"
        return Verdict("unknown", f"{angles}, {why}")


def _seen_in_magnetic(electric: Floats | None) -> Floats:
    """The mixing of hx and hy that does to a layered earth's impedance what this one does."""
    assert electric is not None
    return np.asarray(QUARTER_TURN.T @ electric.T @ QUARTER_TURN)


def _against_remote(pair: Turns) -> Floats | None:
    """The mixing of hx and hy. A turn counts only beyond all that noise or distance could feign."""
    square = layout(pair)
    if square is not None and not is_proper(square):
        return square
    x, y = pair.angle_deg
    is_turned = np.abs(pair.angle_deg) > TURNED_DEG + pair.bias_deg + DEVIATIONS * pair.error_deg
    if not (is_turned.any() and pair.are_known and pair.coherence.min() > WELL_COHERENT):
        return square
    if abs(apart := math.remainder(x - y, 360)) < 1.5 * TURNED_DEG:
        return mixing_of(np.full(2, y + apart / 2))
    mixing = mixing_of(pair.angle_deg * is_turned)
    is_plain = (is_turned | (np.abs(pair.angle_deg) < TURNED_DEG)).all()
    # A row that noise has turned has shrunk as well.
    keeps_size = pair.least_gain.min() > 0.8 * pair.least_gain.max()
    return mixing if is_plain and keeps_size and np.linalg.det(mixing) > 0.5 else square
