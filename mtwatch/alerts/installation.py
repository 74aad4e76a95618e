"""The installation check: what is known so far of whether a site was set up well."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np

from mtwatch.alerts.pooled_fits import ELECTRIC, Fit, link
from mtwatch.alerts.wiring import DIPOLES, Outcome, Verdict
from mtwatch.config.alerts import CHECKS
from mtwatch.model.arrays import Floats

COHERENT = 0.4  # in one band, with another beyond chance
# Every start of the Stuart Shelf sites, in a very quiet June, is coherent within half of this.
PATIENCE_FRAMES = 256
WELL_COHERENT, HARDLY_COHERENT, AMPLE_VALUES = 0.8, 0.15, 50


class Check(TypedDict):
    check: str
    state: Outcome
    reason: str


def as_checks(verdicts: Mapping[str, Verdict]) -> list[Check]:
    """In the order of CHECKS. Those that are not given are not known."""
    early = Verdict(
        "unknown", "too few samples have come since the start, or since the config changed"
    )
    found = ((name, verdicts.get(name, early)) for name in CHECKS)
    return [Check(check=name, state=v.outcome, reason=v.reason) for name, v in found]


def _coherence(fit: Fit) -> Floats:
    """(rows,) that of the best band, if a second bears it out."""
    best = np.where(fit.is_coherent, fit.coherence, 0).max(axis=1)
    return np.asarray(best * (fit.is_coherent.sum(axis=1) > 1))


def _best(fit: Fit, row: int, period_s: Floats) -> str:
    coherence = np.where(fit.is_coherent[row], fit.coherence[row], 0)
    if not coherence.any():
        return "no more than chance"
    return f"{coherence.max():.2f} at {float(f'{period_s[coherence.argmax()]:.2g}'):g} s"


def judge_coherence(fit: Fit, period_s: Floats, recorded: Sequence[str], frames: int) -> Verdict:
    """Of the electric field with the magnetic."""
    fit, rows = fit.rows(ELECTRIC), [n for n, name in enumerate(DIPOLES) if name in recorded]
    if not rows:
        return Verdict("skipped", "no dipole is recorded")
    best = "the best coherence: " + ", ".join(
        f"{_best(fit, n, period_s)} in {DIPOLES[n]}" for n in rows
    )
    lacking = [n for n in rows if _coherence(fit)[n] < COHERENT]
    if not lacking:
        return Verdict("passed", best)
    # Where one dipole shows a strong signal, the other has no excuse.
    shown = (fit.coherence[::-1] > WELL_COHERENT) & (fit.values > AMPLE_VALUES)
    is_deaf = ((fit.coherence < HARDLY_COHERENT) & shown).sum(axis=1) >= 2
    if frames < PATIENCE_FRAMES and not (is_deaf & (_coherence(fit) < HARDLY_COHERENT)).any():
        return Verdict("unknown", f"{best}; it takes {COHERENT}, and a second band")
    names = " and ".join(DIPOLES[n] for n in lacking)
    return Verdict("failed", f"{best}; check the electrodes, cables and gain of {names}")


def judge_remotes(fit: Fit, period_s: Floats, remotes: Sequence[str], frames: int) -> Verdict:
    """One coherent remote is enough."""
    words, is_coherent, is_sending = [], False, False
    for n, name in enumerate(remotes):
        pair = fit.rows(link(n))
        if pair.values.any():
            coherence = _coherence(pair)
            is_coherent, is_sending = is_coherent or coherence.min() >= COHERENT, True
            words.append(f"with {name} {_best(pair, int(coherence.argmin()), period_s)}")
        else:
            words.append(f"{name} has sent nothing for this time")
    if not is_sending:
        return Verdict("skipped", ", ".join(words) or "there is no remote at this rate")
    words[0] = f"the best coherence: {words[0]}"
    if is_coherent:
        return Verdict("passed", ", ".join(words))
    if frames < PATIENCE_FRAMES:
        return Verdict("unknown", f"{', '.join(words)}; it takes {COHERENT}, and a second band")
    return Verdict("failed", f"{', '.join(words)}; check the clocks, and hx and hy for noise")
