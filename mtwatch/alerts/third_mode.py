"""A third strong mode among a site and its remotes: coherent noise, or a source that is not plane.

The robust analysis is costly, so it runs only where plain eigenvalues hint at such a mode.
"""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import orjson

from mtwatch.alerts.interval_fits import Span, is_real
from mtwatch.alerts.noise_type import IN_PHASE_DEG
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.config import Config
from mtwatch.estimation.modes.analysis import array_modes
from mtwatch.estimation.modes.results import KINDS, LEAST_JUDGED_WINDOWS, Verdict, verdicts
from mtwatch.kernels.levelling import levelled_products
from mtwatch.kernels.modes.spectrum import STRONG_POWER, STRONG_SHARE
from mtwatch.model.arrays import Complexes
from mtwatch.streams.state import State

ANALYSED_EVERY_S = 6 * 3600  # while the hint lasts and the verdict stays the same

_CHECKS = {
    "coherent_noise": "Check for a railway, a pipeline or a power line that these sites share or "
    "lie near, and avoid them as remotes",
    "source_field": "Check the space weather, and for a large source of current in the region; "
    "transfer_change is held back meanwhile",
}


class ThirdModeWatch:
    def __init__(self, config: Config, site: str, alerts: SiteAlerts) -> None:
        self._config, self._site, self._alerts = config, site, alerts
        self._found: dict[int, dict[str, str]] = {}  # by length of interval: messages, by kind
        self._due_s: dict[int, float] = {}
        self._shown_to_s: dict[int, float] = {}

    def see(self, span: Span, rate_hz: Fraction, start_s: float, length_s: int) -> bool:
        """Gives whether the source was not a plane wave in this interval."""
        end_s = start_s + length_s
        if not self._config.modes.enabled or not _can_judge(span):
            return False
        if any(to_s > start_s for length, to_s in self._shown_to_s.items() if length < length_s):
            self._found[length_s] = {}  # a shorter interval has told of it
        elif sum(map(_hints_at_third_mode, span.coefficients)) < 2:
            self._found[length_s], self._due_s[length_s] = {}, 0.0
        elif end_s >= self._due_s.get(length_s, 0.0):
            found = {str(each.kind): each.message for each in self._analyse(span, rate_hz)}
            is_settled = length_s in self._due_s and self._due_s[length_s] > 0
            is_settled &= found.keys() == self._found.get(length_s, {}).keys()
            self._found[length_s] = found
            self._due_s[length_s] = end_s + ANALYSED_EVERY_S * is_settled
        if self._found[length_s]:
            self._shown_to_s[length_s] = end_s
        for kind in KINDS:
            messages = [found[kind] for _, found in sorted(self._found.items()) if kind in found]
            seen = Observation(start_s, end_s, len(messages))
            self._alerts.observe(("third_mode", kind), seen, partial(_describe, kind, messages))
        return "source_field" in self._found[length_s]

    def _analyse(self, span: Span, rate_hz: Fraction) -> list[Verdict]:
        recordings = [
            replace(each, levels={k: w for k, w in each.levels.items() if k in span.levels})
            for each in span.recordings
        ]
        modes = array_modes(recordings, rate_hz, self._config.estimate, self._config.modes.count)
        found = verdicts(modes.bands if modes else ())
        if not span.shares_field():
            # Two sites that share nothing have four modes as well. Then the phase tells the fault.
            z = span.impedances(0)
            culprits = (self._site,) if z and all(is_real(each, IN_PHASE_DEG) for each in z) else ()
            found = [
                replace(each, kind="coherent_noise", sites=culprits)
                if each.kind == "source_field"
                else each
                for each in found
            ]
        return [each for each in found if self._site in each.sites]

    def state(self) -> State:
        kept = [sorted(each.items()) for each in (self._found, self._due_s, self._shown_to_s)]
        return {"found": np.frombuffer(orjson.dumps(kept), np.uint8)}

    def restore(self, state: State) -> None:
        kept = map(dict, orjson.loads(state["found"].tobytes()))
        self._found, self._due_s, self._shown_to_s = kept


def _describe(kind: str, messages: list[str]) -> Finding:
    return Finding(kind, messages[0], _CHECKS[kind])


def _can_judge(span: Span) -> bool:
    """A slipped clock also spreads the field over more modes."""
    if len(span.levels) < 2 or len(span.recordings) < 2:
        return False
    return all(is_real(each) for links in span.links.values() for each in links)


def _hints_at_third_mode(coefficients: Complexes) -> bool:
    """By the eigenvalues, in units of the part of each channel that no other explains."""
    values = coefficients.reshape(-1, coefficients.shape[-1])
    values = values[np.count_nonzero(np.abs(values) > 0, axis=1) > 0.7 * values.shape[1]]
    products, windows = levelled_products(values)
    if len(values) < 4 or windows < max(LEAST_JUDGED_WINDOWS, 2 * len(values)):
        return False
    size = np.sqrt(products.diagonal().real)
    products = products / size / size[:, None] + 1e-9 * np.eye(len(values))
    freedom = 1 - len(values) / windows
    scale = np.sqrt(np.linalg.inv(products).diagonal().real * freedom)
    third, second = np.linalg.eigvalsh(products * np.outer(scale, scale))[-3:-1]
    return bool(third > 0.6 * max(STRONG_POWER, 0.5 * STRONG_SHARE * second))
