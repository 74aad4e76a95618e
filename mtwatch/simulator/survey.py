"""A simulated array, and the ways in which it can be disturbed."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mtwatch.model.arrays import Floats
from mtwatch.model.samples import CHANNELS, EX, HZ, FlagKind, Packet
from mtwatch.simulator import source, waveforms
from mtwatch.simulator.earth import Earth

Span = tuple[int, int]
HORIZONTAL = ("hx", "hy", "ex", "ey")
NEAR_FIELD_INTERVAL_SAMPLES = 4096
# A grounded dipole's E over B, in units of the earth's impedance at a period of 16 samples.
_NEAR_FIELD_COUPLING = np.array([[-0.7, 1.9], [-1.4, 0.5]])
_NEAR_FIELD_TIPPER = np.array([-0.5, 0.7])
COIL_MV_PER_NT = 300.0


class Implant(NamedTuple):
    """A disturbance that a flag should name. Like a flag's, its samples count from the epoch."""

    site: str
    channel: str
    first: int
    stop: int
    kind: FlagKind


class Survey:
    """`values` holds (5, n) a site, and `clean` the same before any disturbance.

    The methods disturb `values` in place, and repeat exactly for one seed and order of calls.
    Their spans and places, and `bursts` of the natural field, count samples from the survey's
    start. A size is in deviations of the channel's clean first differences, and a strength is an
    amplitude relative to the usual natural field.
    """

    def __init__(
        self,
        rate_hz: Fraction,
        first: int,
        values: dict[str, Floats],
        earths: dict[str, Earth],
        bursts: list[Span],
        rng: np.random.Generator,
    ) -> None:
        self.rate_hz, self.first, self.values, self.earths = rate_hz, first, values, earths
        self.samples = int(next(iter(values.values())).shape[1])
        self.clean = {site: array.copy() for site, array in values.items()}
        self.bursts = bursts
        self.implanted: list[Implant] = []
        self._rng = rng

    def packets(self, samples_each: int) -> Iterator[Packet]:
        """Every site's samples in order of time. A packet that lies wholly in a gap is not sent."""
        for start in range(0, self.samples, samples_each):
            for site, values in self.values.items():
                piece = values[:, start : start + samples_each]
                if not np.isnan(piece).all():
                    yield Packet(site, self.rate_hz, self.first + start, piece.copy())

    def add_spikes(
        self,
        site: str,
        count: int = 0,
        *,
        at: Sequence[int] = (),
        channels: Sequence[str] = HORIZONTAL,
        size: tuple[float, float] = (50.0, 1000.0),
        length: tuple[int, int] = (1, 80),
        span: Span | None = None,
    ) -> None:
        """`count` spikes spread over `span`, and one at each of `at`, each in one of `channels`."""
        for first in [*self._places(count, length[1], span), *at]:
            samples = int(self._rng.integers(length[0], length[1] + 1))
            channel = str(self._rng.choice(channels))
            shape = _spike_shape(self._rng, samples) * self._amplitude(site, channel, size)
            self._add_transient(site, channel, first, shape)

    def add_steps(
        self,
        site: str,
        count: int = 0,
        *,
        at: Sequence[int] = (),
        channels: Sequence[str] = HORIZONTAL,
        size: tuple[float, float] = (50.0, 1000.0),
        span: Span | None = None,
    ) -> None:
        """Lasting jumps of the baseline, placed as `add_spikes` places spikes."""
        for first in [*self._places(count, 1, span), *at]:
            channel = str(self._rng.choice(channels))
            jump = self._amplitude(site, channel, size)
            self.values[site][CHANNELS.index(channel), first:] += jump
            self._note(site, channel, first, first + 1, "step")

    def add_pulses(
        self,
        site: str,
        every: int = 150,
        length: int = 30,
        *,
        channels: Sequence[str] = HORIZONTAL,
        size: float = 100.0,
        span: Span | None = None,
    ) -> None:
        """A pipeline's cathodic protection: like pulses, in all of `channels` at once."""
        start, stop = span or (0, self.samples)
        shape = 1 - 0.4 * np.exp(-np.arange(length) / 1.5)
        for channel in channels:
            pulse = shape * self._amplitude(site, channel, (0.7 * size, 1.4 * size))
            for first in range(start + every // 2, stop - length, every):
                self._add_transient(site, channel, first, pulse)

    def add_near_field(
        self,
        site: str,
        strength: float,
        spans: Sequence[Span] | None = None,
        *,
        share: float = 1.0,
        direction_deg: float | None = None,
        impulsive: bool = False,
    ) -> list[Span]:
        """A grounded source nearby, whose E is in phase with its B at every period.

        It is on during `spans`, or else in random intervals that make up `share` of the record;
        they are returned. With a direction, clockwise from north, its magnetic field is
        polarised.
        """
        spans = self._noisy_intervals(share) if spans is None else list(spans)
        gate = np.zeros(self.samples)
        for first, stop in spans:
            gate[first:stop] = strength
        if impulsive:
            surges = source.swings(self._rng, self.samples, 40, 0.9)
            gate *= surges / np.sqrt(np.mean(surges**2))
        if direction_deg is None:
            magnetic = self._red_noise(gate, 2)
        else:
            angle = np.radians(direction_deg)
            magnetic = np.outer([np.cos(angle), np.sin(angle)], self._red_noise(gate, 1))
        coupling = self.near_field_impedance(site)
        self.values[site] += np.vstack([np.eye(2), _NEAR_FIELD_TIPPER, coupling]) @ magnetic
        return spans

    def near_field_impedance(self, site: str) -> Floats:
        """(2, 2), the transfer function of what `add_near_field` adds."""
        impedance = self.earths[site].impedance(16 / float(self.rate_hz))
        return np.asarray(_NEAR_FIELD_COUPLING * np.linalg.norm(impedance) / np.sqrt(2))

    def add_noise(
        self, site: str, channels: Sequence[str], strength: float, span: Span | None = None
    ) -> None:
        """Noise that no two channels share, with the spectrum of each channel's signal."""
        gate = np.zeros(self.samples)
        gate[slice(*span or (0, self.samples))] = strength
        period_s = self._periods_s()
        for row in map(CHANNELS.index, channels):
            noise = self._red_noise(gate, 1)[0]
            if row >= HZ:
                earth = self.earths[site]
                tensor = (
                    earth.impedance(period_s)[:, row - EX] if row > HZ else earth.tipper(period_s)
                )
                gain = np.linalg.norm(tensor, axis=1)
                noise = np.fft.irfft(np.fft.rfft(noise) * gain, self.samples)
            self.values[site][row] += noise

    def add_hum(
        self, site: str, frequency_hz: float, size: float, span: Span | None = None
    ) -> None:
        """A steady line in all channels, as the mains give. `size` is as a spike's."""
        place = np.arange(*span or (0, self.samples))
        for row, channel in enumerate(CHANNELS):
            angle = 2 * np.pi * (frequency_hz * place / float(self.rate_hz) + self._rng.random())
            amplitude = self._amplitude(site, channel, (size, size))
            self.values[site][row, place] += amplitude * np.sin(angle)

    def add_line(
        self,
        site: str,
        frequency_hz: float,
        size: float,
        *,
        harmonics: Sequence[float] = (1.0,),
        wander: float = 0.0,
        load_swing: float = 0.0,
        channels: Sequence[str] = CHANNELS,
        span: Span | None = None,
    ) -> None:
        """The mains, a railway or a pump, with a size and a phase of its own in each channel.

        `harmonics` are amplitudes from the fundamental on. `wander` and `load_swing` are the
        deviations of the logarithms of its frequency and its amplitude.
        """
        start, stop = span or (0, self.samples)
        cycles = frequency_hz / float(self.rate_hz)
        wave = waveforms.line(self._rng, stop - start, cycles, harmonics, wander, load_swing)
        for channel in channels:
            angle = self._rng.uniform(-0.5, 0.5)
            # Differences are smaller than levels by this factor.
            amplitude = self._coupling(site, channel, size) / abs(2 * np.sin(np.pi * cycles))
            turned = np.cos(angle) * wave[0] + np.sin(angle) * wave[1]
            self.values[site][CHANNELS.index(channel), start:stop] += amplitude * turned

    def add_fence(
        self,
        site: str,
        every_s: float = 1.2,
        size: float = 100.0,
        *,
        decay_s: float = 0.015,
        width_s: float = 0.0,
        jitter: float = 0.003,
        size_spread: float = 0.0,
        channels: Sequence[str] = CHANNELS,
        span: Span | None = None,
    ) -> Floats:
        """An electric fence or, with a width, a pipeline's switched current. Gives the times.

        Pulses fall between samples. `jitter` and `size_spread` are the deviations of the logarithms
        of their intervals and their sizes.
        """
        (start, stop), rate = span or (0, self.samples), float(self.rate_hz)
        intervals = self._rng.lognormal(0, jitter, int((stop - start) / (every_s * rate)) + 8)
        times = start + (np.cumsum(intervals) - 0.5) * every_s * rate
        times = times[times < stop]
        sizes = self._rng.lognormal(0, size_spread, len(times))
        train = waveforms.pulses(self.samples, times, sizes, decay_s * rate, width_s * rate)
        for channel in channels:
            self.values[site][CHANNELS.index(channel)] += train * self._coupling(
                site, channel, size
            )
        return times

    def add_uneven_source(self, strength: float, span: Span | None = None) -> None:
        """A source too close to be a plane wave: its field grows evenly from site to site.

        Each earth answers it as it would a plane wave, but for a vertical field and an electric
        one that is a tenth weaker.
        """
        gate = np.zeros(self.samples)
        gate[slice(*span or (0, self.samples))] = strength
        field = np.fft.rfft(self._red_noise(gate, 1)[0])
        period_s = self._periods_s()
        for site, share in zip(self.values, np.linspace(0.3, 1.7, len(self.values)), strict=True):
            earth = self.earths[site]
            magnetic = earth.magnetic(period_s)[:, :, 0] * share
            vertical = np.sum(earth.tipper(period_s) * magnetic, axis=1, keepdims=True) + 0.3
            electric = 0.9 * np.einsum("fij,fj->fi", earth.impedance(period_s), magnetic)
            response = np.hstack([magnetic, vertical, electric]).T
            self.values[site] += np.fft.irfft(response * field, self.samples)

    def change_earth(self, site: str, earth: Earth, first: int, ramp: int = 1) -> None:
        """From `first` on, the electric field is that of `earth`; reached in `ramp` samples."""
        period_s = self._periods_s()
        change = earth.impedance(period_s) - self.earths[site].impedance(period_s)
        magnetic = self.clean[site][:HZ]
        # Made periodic, so that its ends do not ring through the transform.
        line = np.linspace(magnetic[:, 0], magnetic[:, -1], self.samples, axis=1)
        added = np.fft.irfft(
            np.einsum("fij,jf->if", change, np.fft.rfft(magnetic - line)), self.samples
        )
        share = np.clip((np.arange(self.samples) - first) / ramp, 0, 1)
        self.values[site][EX:] += (added - added[:, first, None]) * share

    def slip_clock(self, site: str, samples: int, first: int = 0) -> None:
        """From `first` on, its stamps are late by this many samples."""
        taken = np.arange(first, self.samples) - samples
        exists = (taken >= 0) & (taken < self.samples)
        self.values[site][:, first:] = np.where(
            exists, self.values[site][:, taken * exists], np.nan
        )

    def drift_clock(
        self, site: str, gain_s_per_day: float, offset_s: float = 0.0, first: int = 0
    ) -> None:
        """From `first` on, its stamps are late by `offset_s` and growing. Add gaps afterwards."""
        place = np.arange(first, self.samples)
        late = offset_s * float(self.rate_hz) + (place - first) * gain_s_per_day / 86400
        self.values[site][:, first:] = waveforms.sampled_at(self.values[site], place - late)

    def fail_electrode(
        self, site: str, channel: str, span: Span, *, gain: float = 1.0, noise: float = 0.0
    ) -> None:
        """During `span` a dipole reads `gain` of the field, under `noise` times its own signal."""
        row, part = CHANNELS.index(channel), slice(*span)
        clean = self.clean[site][row]
        spectrum = np.abs(np.fft.rfft(clean - np.linspace(clean[0], clean[-1], self.samples)))
        phases = np.exp(2j * np.pi * self._rng.random(len(spectrum)))
        added = noise * np.fft.irfft(spectrum * phases, self.samples) + (gain - 1) * clean
        change = np.zeros(self.samples)
        change[part] = np.diff(added, prepend=added[0])[part]
        self.values[site][row] += change.cumsum()

    def record_with_coils(self, site: str, corner_hz: float = 1.0) -> dict[str, Any]:
        """Turn its magnetic channels into coils' mV, after all else but gaps has been added.

        Gives the `channels` of the site's config.
        """
        s = 1j / (self._periods_s() * corner_hz)
        for values in (self.values[site], self.clean[site]):
            field = values[:EX] - np.linspace(values[:EX, 0], values[:EX, -1], self.samples, axis=1)
            field -= field.mean(axis=1, keepdims=True)
            values[:EX] = np.fft.irfft(
                np.fft.rfft(field) * COIL_MV_PER_NT * s / (1 + s), self.samples
            )
        poles = [[-2 * np.pi * corner_hz, 0]]
        response = {"units": "mV/nT", "factor": COIL_MV_PER_NT, "zeros": [[0, 0]], "poles": poles}
        return {channel: {"units": "mV", "response": response} for channel in CHANNELS[:EX]}

    def mix(self, site: str, channels: Sequence[str], matrix: ArrayLike, first: int = 0) -> None:
        """From `first` on, these channels vary as `matrix` times what they should."""
        rows = [CHANNELS.index(channel) for channel in channels]
        values = self.values[site][rows, first:]
        self.values[site][rows, first:] = values[:, :1] + np.asarray(matrix) @ (
            values - values[:, :1]
        )

    def add_gap(self, site: str, first: int, stop: int, channels: Sequence[str] = CHANNELS) -> None:
        for channel in channels:
            self.values[site][CHANNELS.index(channel), first:stop] = np.nan
            self._note(site, channel, first, stop, "gap")

    def _periods_s(self) -> Floats:
        """Of the terms of the record's rfft."""
        terms = np.maximum(np.arange(self.samples // 2 + 1), 1)
        return np.asarray(self.samples / terms / float(self.rate_hz))

    def _places(self, count: int, length: int, span: Span | None) -> list[int]:
        """One in each of `count` equal slots, and clear of the slot's ends."""
        start, stop = span or (0, self.samples)
        slot = (stop - start) / max(count, 1)
        if count and slot <= length:
            raise ValueError(f"{count} disturbances of {length} samples do not fit in the span")
        within = self._rng.uniform(0.15, 0.85, count) * (slot - length)
        return [int(start + index * slot + offset) for index, offset in enumerate(within)]

    def _noisy_intervals(self, share: float) -> list[Span]:
        count = max(self.samples // NEAR_FIELD_INTERVAL_SAMPLES, 10)
        edges = np.linspace(0, self.samples, count + 1).astype(int).tolist()
        chosen = sorted(self._rng.choice(count, round(share * count), replace=False))
        return [(edges[spell], edges[spell + 1]) for spell in chosen]

    def _amplitude(self, site: str, channel: str, size: tuple[float, float]) -> float:
        """Of either sign, and even in its logarithm between the two sizes."""
        record = self.clean[site][CHANNELS.index(channel)]
        stride = max(self.samples // 2000, 1)
        deviation = np.std(record[1::stride] - record[:-1:stride])
        factor = np.exp(self._rng.uniform(*np.log(size)))
        return float(self._rng.choice([-1, 1]) * factor * deviation)

    def _coupling(self, site: str, channel: str, size: float) -> float:
        """A grounded source stands out further in the electric channels than in the magnetic."""
        size *= 3 if CHANNELS.index(channel) >= EX else 1
        return self._amplitude(site, channel, (0.6 * size, 1.4 * size))

    def _red_noise(self, gate: Floats, rows: int) -> Floats:
        drive = self._rng.standard_normal((rows, self.samples)) * gate
        return np.fft.irfft(source.red_spectrum(drive, float(self.rate_hz)), self.samples)

    def _add_transient(self, site: str, channel: str, first: int, shape: Floats) -> None:
        stop = min(first + len(shape), self.samples)
        self.values[site][CHANNELS.index(channel), first:stop] += shape[: stop - first]
        self._note(site, channel, first, stop, "spike")

    def _note(self, site: str, channel: str, first: int, stop: int, kind: FlagKind) -> None:
        self.implanted.append(Implant(site, channel, self.first + first, self.first + stop, kind))


def _spike_shape(rng: np.random.Generator, samples: int) -> Floats:
    """A discharge, a ringing circuit, a switched load or a crackle, with a peak of 1."""
    age = np.arange(samples) / samples
    shapes = (
        np.exp(-5 * age) * (1 - age),
        np.exp(-3 * age) * (1 - age) * np.cos(2 * np.pi * rng.uniform(2, 6) * age),
        np.ones(samples),
        rng.standard_normal(samples),
    )
    shape = shapes[rng.integers(len(shapes))]
    return np.asarray(shape / np.abs(shape).max())
