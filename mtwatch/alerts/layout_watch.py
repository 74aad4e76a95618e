"""A site's wiring from its first samples on, and then its sensors against their own past.

All evidence is pooled until the layout is known. After that each new stretch is compared with the
pool, which is far keener and does not depend on the earth, and joins it if nothing has moved.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts import change_causes
from mtwatch.alerts.baseline import Comparison
from mtwatch.alerts.frames import Scale
from mtwatch.alerts.installation import PATIENCE_FRAMES
from mtwatch.alerts.orientation import DEVIATIONS, Turns, layout, mixing_of, turns
from mtwatch.alerts.pooled_fits import ELECTRIC, LOCAL, TIPPER, Fit, Pooling, solve
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.alerts.suggested_config import realign, reverse
from mtwatch.alerts.wiring import DIPOLES, TURNED_DEG, Inspection, Verdict, fault
from mtwatch.config import Config
from mtwatch.model.arrays import Bools, Complexes, Floats
from mtwatch.model.samples import CHANNELS, Stream
from mtwatch.streams.state import State

POLARITY: Key = ("polarity", "")
WEAK: Key = ("dead_channel", "gain")
# Each look adds an eighth to the evidence, so a new site is judged at every frame.
GROWTH, MOST_FRAMES_BETWEEN = 8, 16
INSPECTED_EVERY = 8  # looks, once the layout is known
LONGEST_STRETCH = 24  # looks; one that has shown nothing by then is given up
WEAK_GAIN = 0.7  # halves the apparent resistivity; smaller changes are for `transfer_change`


class LayoutWatch:
    def __init__(
        self,
        config: Config,
        stream: Stream,
        remotes: Sequence[str],
        alerts: SiteAlerts,
        factors: Sequence[int],
        frame: int,
    ) -> None:
        self._name, self._rate_hz, self._remotes = stream.site, stream.rate_hz, remotes
        self._sites = [config.sites[name] for name in (stream.site, *remotes)]
        self._alerts, self._frame = alerts, frame
        self._pooling = Pooling(self._sites, stream.rate_hz, factors)
        pin = config.alerts.baselines.get(stream.site)
        self._pinned_at = math.ceil(pin.start.timestamp() * stream.rate_hz) if pin else -1
        self._begin(-1)

    def _begin(self, position: int) -> None:
        self._pool, self._stretch = self._pooling.empty(), self._pooling.empty()
        self._began = self._done = self._stretch_from = self._calm_to = position
        self._due = self._looks = self._stretch_looks = self._told = self.frames = 0
        self._is_known = False
        self._moved = np.zeros(len(self._pool), bool)  # the rows that the last stretch found so

    @property
    def period_s(self) -> Floats:
        return self._pooling.period_s

    @property
    def looked_at(self) -> int:
        return self._done

    def fit(self) -> Fit:
        return solve(self._pool, self._pooling.bins)

    def inspect(self, steady_nt: Floats | None, sums: Complexes | None = None) -> Inspection:
        fit = solve(self._pool if sums is None else sums, self._pooling.bins)
        time_s = (self._done - 1) / self._rate_hz
        return Inspection(self._sites[0], self._remotes, fit, self.period_s, time_s, steady_nt)

    def verdicts(self, steady_nt: Floats | None) -> dict[str, Verdict]:
        """For the installation check."""
        found = self.inspect(steady_nt)
        verdicts = {
            "levels": found.units,
            "magnetic_orientation": found.magnetic,
            "electric_orientation": found.electric,
        }
        alert = self._alerts.get(POLARITY)
        if alert and alert.finding and not found.fault:  # the pool is from before the fault
            is_electric = alert.finding.what.startswith("e")
            name = "electric_orientation" if is_electric else "magnetic_orientation"
            verdicts[name] = Verdict("failed", alert.finding.what)
        return verdicts

    def see(
        self,
        scales: Sequence[Scale],
        ends: range,
        heard: Bools,
        unusable: Bools,
        steady_nt: Callable[[int], Floats | None],
    ) -> list[int]:
        """`steady_nt` gives the steady field in a frame. Gives the frames at which it looked."""
        looked = []
        for frame in np.flatnonzero(heard).tolist():
            end = ends[frame]
            if self._began < 0 or self._began < self._pinned_at <= end - self._frame:
                self._begin(end - self._frame)
            self.frames += 1
            if end >= self._due:
                new = self._pooling.sums(scales, self._first(), self._done, end, unusable[frame])
                self._look(new, end, partial(steady_nt, frame))
                since = self._calm_to if self._moved.any() else self._began
                frames = min(max((end - since) // self._frame // GROWTH, 1), MOST_FRAMES_BETWEEN)
                self._due = end + frames * self._frame
                looked.append(frame)
        return looked

    def _first(self) -> int:
        """Cells from before a sensor was moved must not reach into a later stretch."""
        return self._stretch_from if self._moved.any() else self._began

    def _look(self, new: Complexes, end: int, steady_nt: Callable[[], Floats | None]) -> None:
        self._done, self._looks, self._stretch_looks = end, self._looks + 1, self._stretch_looks + 1
        self._stretch += new
        if self._is_known:
            self._compare(steady_nt)
        else:
            self._pool += new
            self._establish(steady_nt())
        if self._stretch_looks >= LONGEST_STRETCH:
            self._next_stretch()

    def _next_stretch(self) -> None:
        self._stretch, self._stretch_from = self._pooling.empty(), self._done
        self._stretch_looks = 0

    def _establish(self, steady_nt: Floats | None) -> None:
        found = self.inspect(steady_nt)
        if (found.fault or not found.is_complete) and self._stretch_from > self._began:
            # The crew may have put it right, or the noise may have paused.
            newest = self.inspect(steady_nt, self._stretch)
            if newest.is_complete:
                found, self._pool = newest, self._stretch
            elif newest.fault:
                self._next_stretch()
        elif found.fault:
            self._next_stretch()
        if found.fault:
            self._tell(found.fault, self._began, is_dated=False)
        elif found.is_complete or (self.frames > PATIENCE_FRAMES and not self._told):
            # A distorted site may never pass, but it can be compared with its own past.
            self._observe(POLARITY, None)
            self._is_known, self._calm_to, self._told = True, self._done, 0
            self._next_stretch()

    def _compare(self, steady_nt: Callable[[], Floats | None]) -> None:
        old, new = self.fit(), solve(self._stretch, self._pooling.bins)
        turned = turns(new, old)
        off_deg, reach_deg = np.abs(turned.angle_deg), DEVIATIONS * turned.error_deg
        has_turned = off_deg - reach_deg > np.hypot(TURNED_DEG, turned.bias_deg)
        # Noise turns the rows of a pair towards each other, and never both the same way.
        if turned.angle_deg[0] * turned.angle_deg[1] > 0:
            least_deg = np.maximum(TURNED_DEG, turned.bias_deg / 2)
            has_turned[ELECTRIC] |= (off_deg - reach_deg > least_deg)[ELECTRIC].all()
        is_weak = (turned.most_gain < WEAK_GAIN) & (reach_deg < 20) & ~has_turned
        is_weak[2:] = False
        has_turned[TIPPER] &= off_deg[TIPPER] > 135  # a slight tilt turns a small tipper far
        moved = has_turned | is_weak
        same = (off_deg + reach_deg < 45) & ~moved
        if self._moved.any():
            if (moved & self._moved).any():
                self._explain(old, new, turned, has_turned, is_weak, steady_nt())
            elif same[self._moved].all():
                self._moved[:], self._calm_to = False, self._done
                self._observe(POLARITY, None)
                self._observe(WEAK, None)
                self._told = 0
                self._next_stretch()
        elif moved.any():  # this stretch holds some of each layout, so the next must tell
            self._moved, self._calm_to = moved, max(self._calm_to, self._stretch_from)
            self._next_stretch()
        else:
            # The start of a slight turn must not be taken for calm, or be learnt.
            is_near = off_deg > TURNED_DEG / 2 + reach_deg + turned.bias_deg / 4
            joins = (same & ~is_near) | (old.is_coherent.sum(axis=1) < 2)
            self._pool[joins] += self._stretch[joins]
            self._stretch[joins] = 0
            if same.any() and not is_near.any():
                self._calm_to = self._done
            if self._looks % INSPECTED_EVERY == 0 and self.inspect(steady_nt()).fault:
                self._is_known = False

    def _explain(
        self,
        old: Fit,
        new: Fit,
        turned: Turns,
        has_turned: Bools,
        is_weak: Bools,
        steady_nt: Floats | None,
    ) -> None:
        found = self.inspect(steady_nt, self._stretch)
        verdict = found.magnetic if found.magnetic.fixes and has_turned[3:].any() else None
        verdict = verdict or self._moved_sensors(old, new, turned, has_turned)
        is_sound_here = turned.rows(ELECTRIC).are_known or found.magnetic.outcome == "passed"
        if verdict:
            self._tell(verdict, self._calm_to, is_dated=True)
        elif is_weak.any() and not has_turned[LOCAL].any() and self._is_electric(old, new):
            self._observe(WEAK, _weak(turned.rows(ELECTRIC), is_weak[ELECTRIC]), self._calm_to)
        elif is_sound_here and not (has_turned | is_weak)[LOCAL].any():  # a remote has moved
            self._pool[has_turned], self._moved[has_turned] = self._stretch[has_turned], False
        else:
            return
        self._next_stretch()

    def _is_electric(self, old: Fit, new: Fit) -> bool:
        """A rise in the gain of hx or hy lowers the impedance too."""
        best, other = change_causes.mixings(_comparison(self.period_s, old, new))
        return best.pair == "e" or other.misfit < 2 * best.misfit

    def _moved_sensors(
        self, old: Fit, new: Fit, turned: Turns, has_turned: Bools
    ) -> Verdict | None:
        site, time_s = self._sites[0], (self._done - 1) / self._rate_hz
        doubt = "if it was put right then, give the site a later start in alerts.baselines"
        dipoles = turned.rows(ELECTRIC)
        if not has_turned[ELECTRIC].any():
            is_alone = not has_turned[3:].any() and (dipoles.are_known or not new.values[:2].any())
            is_reversed = has_turned[TIPPER].any() and is_alone
            return fault([reverse(site, "hz", time_s)], doubt) if is_reversed else None
        if not dipoles.are_known:
            return None
        links = turned.rows(slice(3, None))
        agreeing = (np.abs(links.angle_deg) + DEVIATIONS * links.error_deg < 45) & ~has_turned[3:]
        magnetic_is_sound = agreeing.reshape(-1, 2).all(axis=1).any()
        if new.values[3:].any() and old.is_coherent[3:].any() and not magnetic_is_sound:
            return None  # the remotes will tell
        for each in change_causes.mixings(_comparison(self.period_s, old, new)):
            keeps_size = np.abs(np.log(np.linalg.svd(each.matrix)[1] + 1e-9)).max() < 0.7
            if each.explains and keeps_size and not (each.pair == "h" and magnetic_is_sound):
                mixing = _sensors_part(each.matrix)
                if fixes := realign(site, each.pair, mixing, time_s):
                    return fault(fixes, doubt)
        return None

    def _tell(self, verdict: Verdict, since: int, is_dated: bool) -> None:
        since_s = float(math.floor(since / self._rate_hz)) if is_dated else None
        signature = zlib.crc32(repr([each[:2] for each in verdict.fixes + verdict.others]).encode())
        finding = verdict.finding(self._name, since_s)
        if signature != self._told:
            self._alerts.reword(POLARITY, finding, float(self._done / self._rate_hz))
        self._observe(POLARITY, finding, since)
        self._told = signature

    def _observe(self, key: Key, finding: Finding | None, since: int | None = None) -> None:
        start_s, end_s = (float(each / self._rate_hz) for each in (since or self._done, self._done))
        seen = Observation(start_s, end_s, float(finding is not None))
        self._alerts.observe(key, seen, lambda: finding)

    def _fingerprint(self) -> int:
        """Of all in the config that the pool rests on. Dated changes after it leave it good."""
        time_s = Fraction(self._began) / self._rate_hz
        setups = [
            (site.setup(name, time_s).model_dump_json(exclude={"changes"}), site.declination_deg)
            for site in self._sites
            for name in (CHANNELS if site is self._sites[0] else CHANNELS[:2])
        ]
        return zlib.crc32(repr((setups, self._pinned_at)).encode())

    _NUMBERS = (
        *("_began", "_done", "_stretch_from", "_calm_to", "_due"),
        *("_looks", "_stretch_looks", "_told", "frames", "_is_known"),
    )

    def state(self) -> State:
        numbers = [self._fingerprint(), *(getattr(self, name) for name in self._NUMBERS)]
        sums = {"pool": self._pool.copy(), "stretch": self._stretch.copy()}
        return sums | {"numbers": np.array(numbers, np.int64), "moved": self._moved.copy()}

    def restore(self, state: State) -> None:
        fingerprint, *numbers = state["numbers"].tolist()
        for name, number in zip(self._NUMBERS, numbers, strict=True):
            setattr(self, name, number)
        self._pool, self._stretch = state["pool"].copy(), state["stretch"].copy()
        self._moved = state["moved"].copy()
        if fingerprint != self._fingerprint():
            self._begin(-1)
            self._alerts.discard(POLARITY)
            self._alerts.discard(WEAK)


def _comparison(period_s: Floats, old: Fit, new: Fit) -> Comparison:
    old, new = old.rows(LOCAL), new.rows(LOCAL)
    variance = np.einsum("...ii", old.covariance + new.covariance).real / 2
    bias = 1 - np.minimum(old.coherence, new.coherence)
    variance += (bias**2 + 0.02**2) * np.sum(np.abs(old.value) ** 2, axis=-1)
    variance[~(old.is_coherent & new.is_coherent)] = np.nan
    return Comparison(period_s, old.value.swapaxes(0, 1), new.value.swapaxes(0, 1), variance.T)


def _sensors_part(matrix: Floats) -> Floats:
    """Of a measured mixing: a layout at right angles, one turn of both, or a turn of one."""
    angle_deg = (np.degrees(np.arctan2(matrix[:, 1], matrix[:, 0])) - [0, 90] + 180) % 360 - 180
    square = layout(Turns(angle_deg, np.zeros(2), *np.ones((4, 2))))
    if square is not None and np.abs(angle_deg).max() > 60:
        return square
    if abs(apart := math.remainder(angle_deg[0] - angle_deg[1], 360)) < TURNED_DEG:
        angle_deg = np.full(2, angle_deg[1] + apart / 2)
    return mixing_of(np.where(np.abs(angle_deg) >= TURNED_DEG, angle_deg, 0))


def _weak(dipoles: Turns, is_weak: Bools) -> Finding:
    gains = np.sqrt(dipoles.least_gain * dipoles.most_gain)
    rows = zip(DIPOLES, gains, is_weak, strict=True)
    what = " and ".join(f"{name} reads {gain:.2g}" for name, gain, weak in rows if weak)
    check = "Check the electrodes' contact, the cables and the gain; to accept it, give the site "
    return Finding(
        "weak", f"{what} of the field that it did", check + "a later start in alerts.baselines"
    )
