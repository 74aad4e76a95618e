"""The sorts of noise, and the words for them."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from mtwatch.alerts.state_machine import Finding
from mtwatch.config import Site
from mtwatch.model.arrays import Bools, Complexes, Floats

LINE_PROMINENCE = 30.0  # over the median power about it
HARMONICS = 7
BURST = 81  # samples
IMPULSIVE_KURTOSIS = 5.0  # 3 for Gaussian noise
POLARISED_RATIO = 12.0  # of squared powers along and across
IN_PHASE_DEG = 15.0

_CHECKS = {
    "mains": "a generator, an inverter, a power line or a ground loop",
    "near-field": "a DC railway, a protected pipeline, a pump or an earthing fault nearby",
    "impulsive": "electric fences, switched loads, traffic and loose cables",
    "polarised": "a cable, rail or pipe that runs at right angles to that direction",
    "broadband": "a poor electrode, a sensor or cable that moves in the wind, or machinery",
}


def mains_line(steps: Floats, rate_hz: Fraction, site: Site) -> tuple[tuple[float, float], Bools]:
    """Of the strongest mains line in (5, n): where it shows and truly is, and who has it."""
    rate = float(rate_hz)
    power = np.abs(np.fft.rfft(steps * np.hanning(steps.shape[1]))) ** 2
    best, found, carriers = LINE_PROMINENCE, (np.nan, np.nan), np.zeros(len(steps), bool)
    lines_hz = sorted(base * n for base in site.mains_hz for n in range(1, HARMONICS + 1))
    # Far above the rate, a line is either filtered out or could be anywhere.
    for true_hz in (line_hz for line_hz in lines_hz if line_hz < 2 * rate):
        shown_hz = abs(true_hz - rate * round(true_hz / rate))
        place = round(shown_hz / rate * steps.shape[1])
        peak = power[:, max(place - 1, 0) : place + 2].max(axis=1)
        prominence = peak / (np.median(power[:, max(place - 16, 0) : place + 17], axis=1) + 1e-300)
        if prominence.max() > best:
            best, found, carriers = (
                prominence.max(),
                (shown_hz, true_hz),
                prominence > LINE_PROMINENCE,
            )
    return found, carriers


def is_impulsive(steps: Floats) -> bool:
    """By the kurtosis of (channels, n), without the loudest stretch, which may be natural."""
    squares = steps**2
    loudness = np.sum(squares / (squares.mean(axis=1, keepdims=True) + 1e-300), axis=0)
    loudest = int(np.convolve(loudness, np.hanning(BURST), "same").argmax())
    squares = squares[:, np.abs(np.arange(len(loudness)) - loudest) > BURST // 2]
    squares /= squares.mean(axis=1, keepdims=True) + 1e-300
    return bool(np.mean(squares**2, axis=1).max() > IMPULSIVE_KURTOSIS)


def in_phase_part(old: Complexes, new: Complexes, inputs: Complexes) -> tuple[float, bool]:
    """Near a grounded source E is in phase with B, so it adds a real tensor to the impedance.

    Gives that tensor's size relative to `old`, and whether it is nearly all of `new`. Noise in B
    alone, or a moved magnetometer, only mixes the columns. `inputs` is the covariance of B.
    """
    variance, axes = np.linalg.eigh(inputs.real)
    root = axes * np.sqrt(np.maximum(variance, 0))  # a polarised source shows in its direction
    old_rows = np.linalg.norm(old, axis=1, keepdims=True) + 1e-150
    old, new = old / old_rows, new / old_rows @ root
    added = new.real - old.real @ np.linalg.pinv(old.imag) @ new.imag
    size = float(np.linalg.norm(added) / (np.linalg.norm(old @ root) + 1e-150))
    was_deg, is_deg = (
        np.degrees(np.arctan2(np.linalg.norm(z.imag), np.linalg.norm(z.real))) for z in (old, new)
    )
    return size, bool(is_deg < min(IN_PHASE_DEG, was_deg / 2))


def polarisation_deg(squared_covariance: Floats) -> float | None:
    """Clockwise from north, if there is one direction."""
    powers, axes = np.linalg.eigh(squared_covariance)
    if not powers[1] > POLARISED_RATIO * abs(powers[0]):
        return None
    return float(round(np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))) % 180)


def describe(
    channels: Sequence[str],
    periods_s: tuple[float, float],
    sorts: Mapping[str, bool],
    direction_deg: float | None,
    mains_hz: float,
) -> Finding:
    found = [sort for sort, holds in sorts.items() if holds]
    found = (found + ["polarised"] * (direction_deg is not None)) or ["broadband"]
    shortest, longest = (f"{float(f'{period_s:.2g}'):g}" for period_s in periods_s)
    what = f"{', '.join(found)} noise in {', '.join(channels)} from {shortest} to {longest} s"
    if "mains" in found:
        what += f", with a line at {mains_hz:g} Hz"
    if direction_deg is not None:
        what += f", its magnetic field along {direction_deg:.0f} degrees east of north"
    return Finding(found[0], what, f"Check for {_CHECKS[found[0]]}")
