"""How soon alerts fire, and how often they fire falsely.

python -m benchmarks.alerts delays [--starts N] [--rate HZ | --recordings DIR]
python -m benchmarks.alerts changes [--rate HZ | --recordings DIR]
python -m benchmarks.alerts false [--site-days N] [--samples-only] [--rate HZ | --recordings DIR]

Without --recordings the samples are field-like simulations. DIR holds a mtwatch.toml and the files
of an array at one rate. Faults are implanted in the raw values, at each site in turn.
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.api.inputs import read_inputs
from mtwatch.config import Config, parse_config
from mtwatch.model.samples import EX, EY, HX, HY, Packet, Stream
from mtwatch.simulator.field import simulate_field
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.pipeline import same_rate_remotes
from tests.support.offline import run_offline

HOUR_S, DAY_S = 3600, 86400


@dataclass(frozen=True)
class Record:
    config: Config
    rate_hz: Fraction
    first: int
    values: dict[str, np.ndarray]

    @classmethod
    def simulated(cls, rate_hz, duration_s, seed, sites="ABC", hum=0, **options):
        survey = simulate_field(sites, duration_s, rate_hz=rate_hz, seed=seed, **options)
        for site in sites if hum else ():
            survey.add_line(site, 50, hum, harmonics=(1, 0.3), wander=0.001, load_swing=0.3)
        config = parse_config({"sites": {site: {"sample_rate": str(rate_hz)} for site in sites}})
        return cls(config, survey.rate_hz, survey.first, survey.values)

    @classmethod
    def read(cls, folder):
        files = [path for path in sorted(folder.iterdir()) if ".csv" in path.name]
        inputs = read_inputs(files, folder / "mtwatch.toml")
        streams = inputs.samples.streams
        firsts, stops = zip(*map(inputs.samples.extent, streams), strict=True)
        values = {s.site: inputs.samples.read(s, max(firsts), min(stops)).values for s in streams}
        return cls(inputs.config, streams[0].rate_hz, max(firsts), values)

    @property
    def samples(self):
        return next(iter(self.values.values())).shape[1]

    def count(self, time_s):
        return round(time_s * self.rate_hz)

    def part(self, start, stop):
        values = {site: each[:, start:stop].copy() for site, each in self.values.items()}
        return replace(self, first=self.first + start, values=values)

    def packets(self):
        return [Packet(site, self.rate_hz, self.first, each) for site, each in self.values.items()]

    def watched(self, site, blocks=160):
        """The watch on a site's raw samples alone: after each step, its time and new alerts."""
        stream, start = Stream(site, self.rate_hz), -self.first % BLOCK
        watch = SampleWatch(self.config, stream, self.first + start)
        names = [site, *(name for name, _ in same_rate_remotes(self.config, stream))]
        stop = self.samples - (self.samples - start) % BLOCK
        for at in range(start, stop, blocks * BLOCK):
            piece = slice(at, min(at + blocks * BLOCK, stop))
            own, *remotes = (
                Packet(name, self.rate_hz, self.first + at, self.values[name][:, piece])
                for name in names
            )
            yield watch, float(own.stop / self.rate_hz), firings(watch.see(own, remotes, ()))

    def alerts_of_samples(self, site):
        return [alert for _, _, found in self.watched(site) for alert in found]


def firings(transitions):
    """The first transition of each alert."""
    return [each for each in transitions if each.time_s == each.alert.fired_s]


def cause_of(transition):
    return transition.alert.finding.cause


def unrelated(row):
    """A channel's own variations, backwards in time: its spectrum, and no coherence."""
    return np.nancumsum(np.diff(row[::-1], prepend=row[-1]))


def add_noise(values, at, rate_hz):
    values[EX, at:] += 5 * unrelated(values[EX, at:])


def add_near_field(values, at, rate_hz):
    current = 5 * unrelated(values[HX, at:])
    size = 5 * np.nanstd(np.diff(values[EX, at:])) / np.nanstd(np.diff(values[HX, at:]))
    values[:, at:] += np.outer([0.8, 0.6, 0.7, 0.8 * size, 0.6 * size], current)


def flatten(values, at, rate_hz):
    values[EY, at:] = values[EY, at]


def hold_at_rail(values, at, rate_hz):
    noise = 0.02 * np.nanstd(np.diff(values[EY])) * np.random.default_rng(0).normal(size=at)
    values[EY, at:] = 50 * np.nanmax(np.abs(values[EY])) + np.resize(noise, values.shape[1] - at)


def lose_contact(values, at, rate_hz):
    values[EX, at:] = values[EX, at] + 0.1 * (values[EX, at:] - values[EX, at])


def late_by(time_s):
    def slip(values, at, rate_hz):
        samples = round(time_s * rate_hz)
        values[:, at:] = values[:, at - samples : -samples].copy()

    return slip


def drift_clock(values, at, rate_hz):
    place = np.arange(at, values.shape[1])
    values[:, at:] = values[:, place - (place - at) * 30 // DAY_S]


def drifting_by(ranges):
    """After a day, the offset runs through so many times the channel's whole range in each hour."""

    def drift(values, at, rate_hz):
        hours = np.arange(values.shape[1] - at) / float(rate_hz) / HOUR_S
        values[EX, at:] += ranges * (np.nanmax(values[EX]) - np.nanmin(values[EX])) * hours**2 / 48

    return drift


def add_daily_noise(values, at, rate_hz):
    """A source close by, for four hours of each day."""
    for first in range(at, values.shape[1], round(DAY_S * rate_hz)):
        stop = first + round(4 * HOUR_S * rate_hz)
        last = values[:, :stop][:, -1:].copy()
        add_near_field(values[:, :stop], first, rate_hz)
        values[:, stop:] += np.nan_to_num(values[:, :stop][:, -1:] - last)


def mixed(rows, matrix):
    def miswire(values, at, rate_hz):
        values[rows, at:] = np.array(matrix) @ values[rows, at:]

    return miswire


class Fault(NamedTuple):
    kind: str  # of the alert that is right
    spoil: Callable
    from_start: bool = False
    spans_s: tuple[int, int] | None = None  # before and after, for one that takes days
    cause: str | None = None  # if no other will do


FAULTS = {
    "Noise in ex": Fault("noise_onset", add_noise),
    "A source close by": Fault("noise_onset", add_near_field),
    "The same each day": Fault(
        "noise_onset", add_daily_noise, spans_s=(6 * HOUR_S, 52 * HOUR_S), cause="daily"
    ),
    "ey flat": Fault("dead_channel", flatten),
    "ey at its rail": Fault("dead_channel", hold_at_rail),
    "ex at a tenth of its gain": Fault("dead_channel", lose_contact),
    "ex drifting slowly": Fault("electrode_drift", drifting_by(1), spans_s=(30 * HOUR_S, DAY_S)),
    "ex drifting fast": Fault("electrode_drift", drifting_by(5), spans_s=(30 * HOUR_S, DAY_S)),
    "Clock 18 s late": Fault("clock_offset", late_by(18)),
    "Clock drifting by 30 s a day": Fault("clock_offset", drift_clock),
    "ex reversed": Fault("polarity", mixed([EX], [[-1]]), True),
    "ex and ey swapped": Fault("polarity", mixed([EX, EY], [[0, 1], [1, 0]]), True),
    "hy reversed": Fault("polarity", mixed([HY], [[-1]]), True),
}


def pieces(record, length, count):
    """Of this many samples, spread over the record, each with the site that is to be judged."""
    starts = np.linspace(0, record.samples - length, count).astype(int).tolist()
    for start, site in zip(starts, itertools.cycle(record.values)):
        yield record.part(start, start + length), site


def print_row(name, delays_s, count, others=()):
    minutes = np.array(delays_s or [np.nan]) / 60
    also = ", ".join(f"{n} {kind}" for kind, n in Counter(others).items())
    figures = f"{len(delays_s)} of {count} | {np.median(minutes):.0f} | {minutes.max():.0f}"
    print(f"| {name} | {figures} | {also} |", flush=True)


def delays(record, before_s, after_s, starts):
    print("| Fault | Told | Median, min | Longest, min | Other alerts |\n|---|--:|--:|--:|---|")
    for name, fault in FAULTS.items():
        before, after = map(record.count, fault.spans_s or (before_s, after_s))
        at, found, others = 0 if fault.from_start else before, [], []
        if at + after > record.samples:
            continue
        for piece, site in pieces(record, at + after, starts):
            untouched = {(each.kind, each.time_s) for each in piece.alerts_of_samples(site)}
            fault.spoil(piece.values[site], at, piece.rate_hz)
            new = [a for a in piece.alerts_of_samples(site) if (a.kind, a.time_s) not in untouched]
            began_s = float((piece.first + at) / piece.rate_hz)
            right = (a for a in new if a.kind == fault.kind and fault.cause in (None, cause_of(a)))
            found += [each.time_s - began_s for each in right][:1]
            others += {each.kind for each in new if each.kind != fault.kind}
        print_row(name, found, starts, others)
    found, failed = [], []
    for piece, site in pieces(record, record.count(after_s), starts):
        for watch, time_s, _ in piece.watched(site, max(int(piece.rate_hz) // 8, 1)):
            states = {check["check"]: check["state"] for check in watch.installation()}
            if set(states.values()) <= {"passed", "skipped"}:
                found.append(time_s - float(piece.first / piece.rate_hz))
                break
        else:
            failed += [f"{key} {state}" for key, state in states.items() if state[0] in "fu"]
    print_row("None: the installation check passes", found, starts, failed)


def changes(record, shares):
    """A change of just the size that a site says it could see, at these shares of the record."""
    print("| Site | After, h | Says it sees | Fired after, h |\n|---|--:|---|--:|")
    for site, share in itertools.product(record.values, shares):
        at = round(share * record.samples)
        engine = run_offline(record.config, record.part(0, at).packets(), [site]).engine
        left_s, after_h = float((record.samples - at) / record.rate_hz), at / record.count(HOUR_S)
        stated = engine.stations[site].change_watch.smallest_changes()
        if not stated:
            print(f"| {site} | {after_h:.0f} | nothing | |")
            continue
        each = ([each for each in stated if each["within_s"] <= left_s] or stated[:1])[-1]
        piece = record.part(0, at + record.count(each["within_s"] + HOUR_S))
        electric = piece.values[site][EX:, at:]
        electric += (np.sqrt(1 + each["percent"] / 100) - 1) * (electric - electric[:, :1])
        found = firings(run_offline(piece.config, piece.packets(), [site]).findings.alerts)
        began_s = float((record.first + at) / record.rate_hz)
        delays_h = [(a.time_s - began_s) / HOUR_S for a in found if a.kind == "transfer_change"]
        fired = (
            f"{delays_h[0]:.0f}"
            if delays_h
            else f"not in {(piece.samples - at) / record.count(HOUR_S):.0f}"
        )
        says = f"{each['percent']:g} % within {each['within_s'] / HOUR_S:g} h"
        print(f"| {site} | {after_h:.0f} | {says} | {fired} |", flush=True)


def false_alerts(records, site_days, samples_only):
    done, count = 0.0, 0
    for record in records:
        if samples_only:
            found = [alert for site in record.values for alert in record.alerts_of_samples(site)]
        else:
            found = firings(run_offline(record.config, record.packets()).findings.alerts)
        for each in found:
            print(f"{each.kind}: {each.message}", flush=True)
        count += len(found)
        if (done := done + len(record.values) * record.samples / record.count(DAY_S)) >= site_days:
            break
    print(f"{count} alerts in {done:.3g} site-days")


def untouched_simulations(rate_hz):
    """Of one to three sites. Every other one has a storm, and half of the fast ones heavy hum."""
    duration_s = 4 * DAY_S if rate_hz <= 1 else HOUR_S * min(256 / rate_hz, 1) ** 0.5
    for seed in itertools.count(1000):
        samples = round(duration_s * rate_hz)
        storm = [(samples // 2, samples * 5 // 8)] * (seed % 2)
        hum = 300 * (rate_hz > 100 and seed % 4 > 1)
        yield Record.simulated(rate_hz, duration_s, seed, "ABC"[: 1 + seed % 3], hum, active=storm)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("delays", "changes", "false"))
    parser.add_argument("--rate", type=Fraction, default=Fraction(1))
    parser.add_argument("--recordings", type=Path, metavar="DIR")
    parser.add_argument("--starts", type=int, default=12)
    parser.add_argument("--site-days", type=float, default=60)
    parser.add_argument("--samples-only", action="store_true", help="ten times as fast")
    options = parser.parse_args()
    real = options.recordings and Record.read(options.recordings)
    if options.what == "false":
        records = [real] if real else untouched_simulations(options.rate)
        return false_alerts(records, options.site_days, options.samples_only)
    is_fast = options.rate > 1
    record = real or Record.simulated(options.rate, 2 * HOUR_S if is_fast else 4 * DAY_S, seed=1)
    if options.what == "changes":
        return changes(record, (0.3, 0.55))
    spans_s = (HOUR_S / 4, HOUR_S * 0.6) if is_fast else (8 * HOUR_S, 8 * HOUR_S)
    return delays(record, *spans_s, options.starts)


if __name__ == "__main__":
    main()
