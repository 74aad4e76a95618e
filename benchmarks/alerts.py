"""How soon alerts fire, how often they fire falsely, and what they cost.

python -m benchmarks.alerts delays [--seeds N] [--rate HZ]
python -m benchmarks.alerts false [--site-days N]
python -m benchmarks.alerts cost
"""

import argparse
import itertools
import time
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.optimize import brentq

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.config import parse_config
from mtwatch.model.samples import CHANNELS, Packet, Stream
from mtwatch.simulator import simulate
from tests.support.offline import run_offline

HOUR, DAY = 3600, 86400
NOISE = 0.05  # of each channel's own, as a share of its signal
ARRAYS = ("A", "AB", "ABC")


def config_of(survey):
    rate = {"sample_rate": str(survey.rate_hz)}
    return parse_config({"sites": dict.fromkeys(survey.values, rate)})


def fired(survey, sites=None):
    """The first transition of each alert."""
    found = run_offline(config_of(survey), survey.packets(survey.samples), sites).findings.alerts
    return [each for each in found if each.time_s == each.alert.fired_s]


def near_field(**options):
    return lambda survey, at: survey.add_near_field("A", 1.0, [(at, survey.samples)], **options)


def flatten(survey, at):
    survey.values["A"][4, at:] = survey.values["A"][4, at]


def change_at_depth(survey, at):
    """The earth below about 10 km changes, so that rho changes by 5 % at most up to 45 s."""
    earth, period_s = survey.earths["A"], np.geomspace(4, 45, 8)

    def changed(factor):
        scale = np.array([1, 1, factor, factor])
        along, across = (tuple(scale * each) for each in (earth.along_ohm_m, earth.across_ohm_m))
        return replace(earth, along_ohm_m=along, across_ohm_m=across)

    def power(each):
        return np.sum(np.abs(each.impedance(period_s)) ** 2, axis=2)

    factor = brentq(lambda f: np.abs(power(changed(f)) / power(earth) - 1).max() - 0.05, 0.01, 1)
    survey.change_earth("A", changed(factor), at)


# By name: the kind and the cause that are right, hours of record before and after, and the fault.
FAULTS = {
    "near-field noise": ("noise_onset", "near-field", 2, 1, near_field()),
    "polarised near field": ("noise_onset", "near-field", 2, 1, near_field(direction_deg=70)),
    "noise in ex": (
        *("noise_onset", "broadband", 2, 1),
        lambda survey, at: survey.add_noise("A", ["ex"], 1.0, (at, survey.samples)),
    ),
    "noise in all channels": (
        *("noise_onset", "broadband", 2, 1),
        lambda survey, at: survey.add_noise("A", CHANNELS, 1.0, (at, survey.samples)),
    ),
    "flat channel": ("dead_channel", "flat", 1, 1, flatten),
    "missing channel": (
        *("dead_channel", "missing", 1, 1),
        lambda survey, at: survey.add_gap("A", at, survey.samples, ["hy"]),
    ),
    "slip of 2 samples": ("clock_offset", "late", 1, 2, lambda s, at: s.slip_clock("A", 2, at)),
    "5 % by gain": (
        *("transfer_change", "gain", 8, 7),
        lambda survey, at: survey.mix("A", ["ex"], [[1.05**0.5]], at),
    ),
    "5 % at depth": ("transfer_change", "depth", 8, 7, change_at_depth),
    "reversed hy": ("polarity", "reversed", 5, 4, lambda s, at: s.mix("A", ["hy"], [[-1]], at)),
}


def delays(seeds, rate_hz):
    print(f"{'fault':24}{'fired':>7}{'right cause':>13}{'median':>9}{'longest':>9}  (minutes)")
    for name, (kind, cause, before_h, after_h, spoil) in FAULTS.items():
        found, others = [], Counter()
        for seed in range(seeds):
            arrays = ARRAYS[kind == "clock_offset" :]
            samples = int((before_h + after_h) * HOUR * rate_hz)
            sites = list(arrays[seed % len(arrays)])
            survey = simulate(sites, samples, rate_hz=rate_hz, seed=seed, noise=NOISE)
            at = int((before_h - np.random.default_rng(seed).random()) * HOUR * rate_hz)
            at = max(at, int(HOUR * rate_hz / 2))
            spoil(survey, at)
            alerts = fired(survey, ["A"])
            others.update(each.kind for each in alerts if each.kind != kind)
            for first in [each for each in alerts if each.kind == kind][:1]:
                delay_s = first.time_s - float((survey.first + at) / rate_hz)
                found.append((delay_s / 60, first.alert.finding.cause == cause))
        minutes, right = np.array(found or [(np.nan, 0)]).T
        print(
            f"{name:24}{f'{len(found)}/{seeds}':>7}{int(right.sum()):13}"
            f"{np.median(minutes):9.1f}{minutes.max():9.1f}  {dict(others) or ''}",
            flush=True,
        )


def false_alerts(site_days):
    """Surveys of four days. Of every four, one has a storm and one a daily cycle of 1 to 5."""
    done, alarms = 0, 0
    for seed in itertools.count(1000):
        sites, sort = list(ARRAYS[seed % len(ARRAYS)]), seed % 4
        extra = {1: {"storm": (2 * DAY, 2 * DAY + 12 * HOUR)}, 2: {"daily_cycle": 5.0}}.get(
            sort, {}
        )
        survey = simulate(sites, 4 * DAY, seed=seed, noise=NOISE, **extra)
        if sort == 3 and len(sites) > 1:  # a lost remote, and so a change of method
            survey.add_gap(sites[-1], 2 * DAY, 3 * DAY)
        for each in fired(survey):
            alarms += 1
            print(f"seed {seed}: {each.kind}: {each.message}", flush=True)
        done += 4 * len(sites) - (sort == 3 and len(sites) > 1)
        if done >= site_days:
            print(f"{alarms} false alerts in {done} site-days")
            return


def cost():
    """Of the watch on the samples of one site with two remotes, in CPU time."""
    for rate_hz, seconds, blocks in ((1, 2 * DAY, 160), (1, DAY, 1), (1024, 600, 5)):
        survey = simulate(list("ABC"), seconds * rate_hz, rate_hz=rate_hz, noise=NOISE)
        step, first = 192 * blocks, survey.first - survey.first % 192
        pieces = [
            [
                Packet(site, Fraction(rate_hz), first + start, values[:, start : start + step])
                for site, values in survey.values.items()
            ]
            for start in range(0, survey.samples - survey.samples % 192, step)
        ]
        times_s = []
        for _ in range(5):
            watch = SampleWatch(config_of(survey), Stream("A", Fraction(rate_hz)), first)
            began_s = time.process_time()
            for own, *remotes in pieces:
                watch.see(own, remotes, ())
            times_s.append(time.process_time() - began_s)
        print(
            f"{seconds} s at {rate_hz} Hz, {step} samples a call: {1e3 * min(times_s):.0f} ms, "
            f"or {100 * min(times_s) / seconds:.2g} % of a core"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("delays", "false", "cost"))
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--rate", type=Fraction, default=Fraction(1))
    parser.add_argument("--site-days", type=int, default=300)
    options = parser.parse_args()
    if options.what == "delays":
        delays(options.seeds, options.rate)
    elif options.what == "false":
        false_alerts(options.site_days)
    else:
        cost()


if __name__ == "__main__":
    main()
