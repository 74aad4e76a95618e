"""What each stage and rule earns: it is turned off in turn, over many records with a known earth.

A folder given with --survey has a mtwatch.toml, recordings, and a truth.npz with `site`, and `z`
(n, 2, 2) at `period_s` (n,) in fine steps over the range that is to be scored.
"""

import argparse
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.field_surveys import SURVEYS
from mtwatch.api.inputs import read_inputs
from mtwatch.config import Config, parse_config
from mtwatch.estimation.minority import Verdict
from mtwatch.jobs.spans import snapshots_of_samples
from mtwatch.model.sounding import Sounding
from tests.support.disturbances import disturbed_survey
from tests.support.offline import MemorySamples
from tests.support.recordings import RADIUS_95


def replaced(name, by):
    return partial(patch, f"mtwatch.{name}", by)


def nothing(*_):
    return None


def unmarked(candidates, *more):
    return [False] * len(more[0] if more else candidates)


def no_allowance(*_):
    return np.zeros((2, 2), complex)


# These act on samples, so the record is processed again. The text is a change to [despike].
STAGES = {
    "Despiking": {"mode": "off"},
    "Notching of lines": {"notch_lines": False},
    "Subtraction of pulse trains": replaced(
        "streams.despike.trains.TrainCanceller._review", nothing
    ),
    "Alignment of clocks": replaced("streams.clock.RemoteClock.aligned", lambda *given: given[2]),
    "Spectral blocks": replaced("engine.record_blocks.RecordBlocks.before_buffers", lambda *_: {}),
}
RULES = {
    "Polarisation (MPD)": replaced("kernels.mpd.polarised", lambda each: each > math.inf),
    "Distance (MD)": replaced("estimation.selection._reject_distant", nothing),
    "Minorities": replaced(
        "estimation.selection.weigh_minorities", lambda *_: (Verdict.MAJORITY, None)
    ),
    "Noisy intervals": replaced("estimation.selection.LEAST_EVENTS_FOR_INTERVALS", math.inf),
    "Their hand-over to longer periods": replaced("estimation.candidates._Sweep.learn", nothing),
    "Stricter agreement beside a near field": replaced(
        "estimation.selection._without_excuse", lambda _, pilot: pilot
    ),
    "Signal weights, single site": replaced("estimation.signal_weights._weights", nothing),
    "Signal weights, by the reference": replaced(
        "estimation.signal_weights._by_reference", lambda _, plain: plain
    ),
    "Cap on leverage": replaced("kernels.stack.leverage_weights", lambda *given: given[3]),
    "Array as reference": replaced("estimation.array_reference._is_ample", lambda *_: True),
    "Separation": replaced("estimation.separation.is_worthwhile", lambda _: False),
    "Its second reference": replaced("estimation.candidates.DEAD_BAND", math.inf),
    "Single site beside a weak remote": replaced("estimation.candidates.WEAK_REMOTE", 0.0),
    "Longest periods from few windows": replaced("estimation.estimator._extend", nothing),
    "Errors for lasting departures": replaced(
        "estimation.statistical_errors.Resampling._persistence", lambda *_: 1.0
    ),
    "Allowance for noise in B": replaced(
        "estimation.systematic_errors.input_noise_covariance", no_allowance
    ),
    "Allowance for shared noise": replaced(
        "estimation.systematic_errors.shared_noise_covariance", no_allowance
    ),
    "Allowance for leakage": replaced(
        "estimation.systematic_errors.leakage_covariance", no_allowance
    ),
    "Mark of a near field": replaced("estimation.grading.is_near_field", lambda *_, **__: False),
    "Mark of two responses": replaced("estimation.grading._ambiguous", unmarked),
    "Mark of a break in the curve": replaced("estimation.grading._breaks", unmarked),
}


@dataclass
class Case:
    name: str
    config: Config
    samples: object
    end_s: object
    site: str
    truth: Callable  # Z at these periods
    scored_s: tuple[float, float]

    def snapshot(self, **despike):
        settings = self.config.despike.model_copy(update=despike)
        config = self.config.model_copy(update={"despike": settings})
        return snapshots_of_samples(config, self.samples, [self.site], self.end_s)[self.site]

    def score(self, sounding: Sounding):
        """The typical misfit, rows that are trusted but wrong, and elements covered and given."""
        steps = np.arange(*np.ceil(2 * np.log2(self.scored_s) - 1e-6))
        rows = [r for r in sounding.responses if r.output in ("ex", "ey") and r.available]
        rows = [r for r in rows if self.scored_s[0] <= r.period_s * 1.001 < self.scored_s[1]]
        misfits, wrong, covered = [], 0, 0
        for row, z in zip(rows, self.truth(np.array([r.period_s for r in rows])), strict=True):
            apart = np.abs(row.value - z[int(row.output == "ey")])
            error, size = np.sqrt(row.covariance.diagonal().real), np.linalg.norm(z)
            misfits.append(min(math.sqrt(2) * np.linalg.norm(apart) / size, 1))
            is_far = ((apart > 4 * error) & (apart > 0.03 * size)).any()
            wrong += is_far and row.grade in ("good", "fair")
            covered += np.count_nonzero(apart < RADIUS_95 * error)
        misfits += [1.0] * max(2 * len(steps) - len(rows), 0)
        return math.exp(np.mean(np.log(misfits))), wrong, covered, 2 * len(rows)


def simulated(name, survey, longest_samples):
    rate = {"sample_rate": str(survey.rate_hz)}
    tables = {"sites": dict.fromkeys(survey.values, rate), "estimate": {"buffer_windows": 2048}}
    end_s = (survey.first + survey.samples) / survey.rate_hz
    scored_s = 4 / float(survey.rate_hz), longest_samples / float(survey.rate_hz)
    samples = MemorySamples(survey.packets(survey.samples))
    truth = survey.earths["A"].impedance
    return Case(name, parse_config(tables), samples, end_s, "A", truth, scored_s)


def from_folder(folder):
    with np.load(folder / "truth.npz") as given:
        site, period_s, z = str(given["site"]), given["period_s"], given["z"]
    files = sorted(set(folder.iterdir()) - {folder / "mtwatch.toml", folder / "truth.npz"})
    inputs = read_inputs(files, folder / "mtwatch.toml")

    def truth(wanted_s):
        return z[np.abs(np.log(wanted_s[:, None] / period_s)).argmin(axis=1)]

    basis = inputs.config, inputs.samples, inputs.samples.end_s
    return Case(folder.name, *basis, site, truth, (period_s.min(), period_s.max()))


def scores_of(case, with_stages):
    """By what is turned off; None for nothing."""
    snapshot = case.snapshot()
    found = {None: case.score(snapshot.estimate())}
    for name, switch in RULES.items():
        with switch():
            found[name] = case.score(replace(snapshot).estimate())
    for name, switch in STAGES.items() if with_stages else ():
        despike = switch if isinstance(switch, dict) else {}
        with nullcontext() if despike else switch():
            found[name] = case.score(case.snapshot(**despike).estimate())
    return found


def print_table(results):
    print("| Turned off | Misfit, mean factor | Greatest factor | More wrong rows | Covered % |")
    print("|---|--:|---|--:|--:|")
    for name in (None, *STAGES, *RULES):
        cases = [case for case, found in results.items() if name in found]
        if not cases:
            continue
        whole, without = (np.array([results[c][key] for c in cases]) for key in (None, name))
        factors = without[:, 0] / whole[:, 0]
        wrong = without[:, 1].sum() - whole[:, 1].sum() * (name is not None)
        print(
            f"| {name or 'Nothing'} | {np.exp(np.log(factors).mean()):.2f} "
            f"| {factors.max():.2f}, {cases[factors.argmax()]} | {wrong:.0f} "
            f"| {100 * without[:, 2].sum() / without[:, 3].sum():.1f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--disturbed", type=int, default=60, help="short, randomly spoilt records")
    parser.add_argument("--survey", type=Path, nargs="*", default=[], metavar="DIR")
    options, results = parser.parse_args(), {}
    for name, make in SURVEYS.items():
        survey = make(seed=1)
        results[name] = scores_of(simulated(name, survey, survey.samples / 32), with_stages=True)
        print(f"{name}: typical misfit {100 * results[name][None][0]:.2f} %", flush=True)
    for seed in range(options.disturbed):
        survey, kinds = disturbed_survey(seed)
        name = f"{' and '.join(kinds).replace('_', ' ')} {seed}"
        results[name] = scores_of(simulated(name, survey, 512), with_stages=False)
    for folder in options.survey:
        results[f"survey {folder.name}"] = scores_of(from_folder(folder), with_stages=False)
    print_table(results)


if __name__ == "__main__":
    main()
