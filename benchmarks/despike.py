"""The despiker on simulated disturbances, up to and past where it fails; or its cost."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from mtwatch.config import Despike
from mtwatch.simulator import Survey
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import Despiker
from tests.support.despiking import (
    HORIZONTAL,
    add_hum,
    coarse,
    coil,
    despike,
    levels_of,
    survey_of,
    transform,
)

BLOCKS = 450  # a day at 1 Hz
SEEDS = 4
LONG_LAG = 256
LEARNT_AT = 1500  # errors count from here on; misses count from the start


def _spikes(survey: Survey, **options: object) -> None:
    survey.add_spikes("A", 100, **options)


def _everywhere(survey: Survey, sites: str = "A") -> None:
    for site in sites:
        for channel in HORIZONTAL:
            survey.add_spikes(site, at=range(700, survey.samples - 700, 857), channels=[channel])


def _spikes_and(change: Callable[[Survey], object]) -> Callable[[Survey], None]:
    def disturb(survey: Survey) -> None:
        _spikes(survey)
        change(survey)

    return disturb


def _no_electrics(survey: Survey) -> None:
    survey.values["B"][3:] = np.nan


def _hum(survey: Survey) -> np.ndarray:
    _everywhere(survey)
    add_hum(survey, "B", 100, seed=1)
    return add_hum(survey, "A", 100)


def _unrelated(survey: Survey) -> None:
    survey.values["B"] = survey_of("B", BLOCKS, seed=99).values["B"]


CASES: dict[str, tuple[str, float, Callable[[Survey], object]]] = {
    "Quiet": ("AB", 0.03, lambda survey: None),
    "Quiet, alone": ("A", 0.03, lambda survey: None),
    "Quiet, noise 1": ("AB", 1.0, lambda survey: None),
    "Quiet, noise 1, alone": ("A", 1.0, lambda survey: None),
    "Spikes": ("AB", 0.03, _spikes),
    "Spikes, noise 0.3": ("AB", 0.3, _spikes),
    "Spikes, noise 1": ("AB", 1.0, _spikes),
    "Spikes, alone": ("A", 0.03, _spikes),
    "Spikes, noise 1, alone": ("A", 1.0, _spikes),
    "Spikes of 15 to 50": ("AB", 0.03, partial(_spikes, size=(15, 50))),
    "Spikes of 5 to 15": ("AB", 0.03, partial(_spikes, size=(5, 15))),
    "Spikes of 150 to 240 samples": ("AB", 0.03, partial(_spikes, length=(150, 240))),
    "Spikes in four channels at once": ("AB", 0.03, _everywhere),
    "The same, alone": ("A", 0.03, _everywhere),
    "The same at two sites of three": ("ABC", 0.03, partial(_everywhere, sites="AB")),
    "The same at both of two sites": ("AB", 0.03, partial(_everywhere, sites="AB")),
    "The same under mains hum of 100": ("AB", 0.03, _hum),
    "Steps": ("AB", 0.03, lambda survey: survey.add_steps("A", 100)),
    "Steps, alone": ("A", 0.03, lambda survey: survey.add_steps("A", 100)),
    "Pipeline pulses": ("AB", 0.03, lambda survey: survey.add_pulses("A")),
    "Pipeline pulses, alone": ("A", 0.03, lambda survey: survey.add_pulses("A")),
    "Spikes, coils at the partner": ("AB", 0.03, _spikes_and(lambda s: transform(s, "B", coil))),
    "Spikes, coarse partner": ("AB", 0.03, _spikes_and(lambda s: transform(s, "B", coarse))),
    "Spikes, magnetic partner": ("AB", 0.03, _spikes_and(_no_electrics)),
    "Spikes, unrelated partner": ("AB", 0.03, _spikes_and(_unrelated)),
}


def print_detection() -> None:
    print(
        "| Case | Implanted | Missed | False | Error % | Long error % |\n|---|--:|--:|--:|--:|--:|"
    )
    for name, (sites, noise, disturb) in CASES.items():
        counts, errors = np.zeros(3, int), []
        for seed in range(SEEDS):
            survey = survey_of(sites, BLOCKS, seed=seed, noise=noise)
            added = disturb(survey)
            hum = 0.0 if added is None else added
            outcome = despike(survey)
            counts += [len(outcome.implanted), len(outcome.missed), len(outcome.false)]
            errors.append([outcome.error(lag, hum, LEARNT_AT) for lag in (1, LONG_LAG)])
        figures = *counts, *(100 * np.median(errors, axis=0))
        print("| {} | {} | {} | {} | {:.0f} | {:.0f} |".format(name, *figures), flush=True)


def _cpu_s(survey: Survey, blocks_a_call: int, sites: int = 1) -> float:
    """For each site. They take turns, as they do live, so that none stays in the cache."""
    levels, step = levels_of(survey, "A"), blocks_a_call * BLOCK
    calls = [levels[:, first : first + step].copy() for first in range(0, survey.samples, step)]
    despikers = [Despiker(0, list(survey.values)[1:], Despike()) for _ in range(sites)]
    start = time.process_time()
    for call in calls:
        for despiker in despikers:
            despiker.process(call)
    return (time.process_time() - start) / sites


def print_speed() -> None:
    for name in ("Quiet", "Spikes", "Spikes in four channels at once"):
        survey = survey_of("AB", 2 * BLOCKS)
        CASES[name][2](survey)
        least_ms = 1e3 * min(_cpu_s(survey, 160) for _ in range(5))
        print(f"{name}, {len(survey.implanted)} disturbances: two days in {least_ms:.0f} ms")
    survey = survey_of("ABC", 320)
    for name in ("quiet", "with hum"):
        cores = 100 * _cpu_s(survey, 5, sites=20) * 1024 / survey.samples
        print(f"100 sites at 1024 Hz, {name}: {cores:.2f} cores")
        for seed, site in enumerate(survey.values):
            add_hum(survey, site, 100, seed=seed)
    survey = survey_of("ABC", 80)
    print(f"1000 sites at 1 Hz: {1000 * _cpu_s(survey, 1, sites=50) / survey.samples:.4f} cores")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["detection", "speed"], nargs="?", default="detection")
    {"detection": print_detection, "speed": print_speed}[parser.parse_args().what]()
