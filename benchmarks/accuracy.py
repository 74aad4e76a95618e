"""The estimator on simulated noise, up to and past where it fails; with --speed, its cost.

The samples go straight to the cascade, so the despiker plays no part.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mtwatch.simulator import Survey, simulate
from tests.support.recordings import coverage, cut, estimate, misfit, record, scores

SAMPLES = 172_800
LEVELS = 8  # 4 to 724 s at 1 Hz
MAGNETIC = ("hx", "hy")


def _near_field(strength: float, **options: float) -> Callable[[Survey], object]:
    return lambda survey: survey.add_near_field("A", strength, **options)


def _shared(survey: Survey) -> None:
    survey.add_near_field("A", 5)
    survey.values["B"] += survey.values["A"] - survey.clean["A"]


def _noisy_magnetometers(survey: Survey) -> None:
    survey.add_noise("A", MAGNETIC, 1)
    survey.add_noise("B", MAGNETIC, 3)


CASES: dict[str, tuple[str, Callable[[Survey], object]]] = {
    "Quiet, with a remote": ("AB", lambda survey: None),
    "Quiet, alone": ("A", lambda survey: None),
    "Magnetic noise 0.5, with a remote": ("AB", lambda s: s.add_noise("A", MAGNETIC, 0.5)),
    "Magnetic noise 0.5, alone": ("A", lambda s: s.add_noise("A", MAGNETIC, 0.5)),
    "Electric noise 1, alone": ("A", lambda s: s.add_noise("A", ("ex", "ey"), 1)),
    "Magnetic noise 8 at the remote": ("AB", lambda s: s.add_noise("B", MAGNETIC, 8)),
    "Magnetic noise 1 at the site and 3 at the remote": ("AB", _noisy_magnetometers),
    "Near field 5 for 40 % of the time, alone": ("A", _near_field(5, share=0.4)),
    "Near field 5 for 90 % of the time, alone": ("A", _near_field(5, share=0.9)),
    "Near field 5 throughout, alone": ("A", _near_field(5)),
    "Near field 0.3 throughout, alone": ("A", _near_field(0.3)),
    "Near field 2 throughout, with a remote": ("AB", _near_field(2, impulsive=True)),
    "Near field 30 throughout, with a remote": ("AB", _near_field(30)),
    "Near field 5 at the site and the remote alike": ("AB", _shared),
}


def print_accuracy(seeds: range) -> None:
    print("| Case | Misfit % | Covered % | Untrustworthy % |\n|---|--:|--:|--:|")
    for name, (sites, disturb) in CASES.items():
        misfits, found, doubted = [], [], []
        for seed in seeds:
            survey = simulate(sites, SAMPLES, seed=seed)
            disturb(survey)
            sounding = estimate(survey, record(survey, LEVELS))
            misfits.append(misfit(survey, sounding))
            found.append(scores(survey, sounding)[:, :2])
            doubted += [sounding.grade(each) == "untrustworthy" for each in sounding.period_s]
        figures = 100 * np.array([np.median(misfits), coverage(found), np.mean(doubted)])
        print("| {} | {:.1f} | {:.0f} | {:.0f} |".format(name, *figures), flush=True)


def print_speed() -> None:
    for name in ("Quiet, with a remote", "Near field 2 throughout, with a remote"):
        sites, disturb = CASES[name]
        survey = simulate(sites, SAMPLES)
        disturb(survey)
        buffers = record(survey, 12)
        for recording in buffers:
            recording.levels[0] = recording.levels[0][-8192:]
        hour = cut(survey, record(survey, 4), 7200, 10800)
        best_ms, hour_ms = (_least_ms(partial(estimate, survey, each)) for each in (buffers, hour))
        print(f"{name}: two days {best_ms:.0f} ms, one hour {hour_ms:.1f} ms")
    survey = simulate("ABC", 16 * 8193)
    full = record(survey, 1)
    for recording in full:  # the first level stands in for the others
        held = recording.levels[0]
        for level in range(1, 12):
            index = held.index - held.index[0] + (held.index[0] >> level)
            recording.levels[level] = replace(held, index=index)
    full_ms = _least_ms(partial(estimate, survey, full))
    print(f"Quiet, with two remotes: twelve full buffers {full_ms:.0f} ms")


def _least_ms(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(8):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return 1e3 * min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6, help="how many")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if options.speed:
        print_speed()
    else:
        print_accuracy(range(options.seeds))


if __name__ == "__main__":
    main()
