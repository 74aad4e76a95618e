"""What is known of an array's modes, and the verdict on a third one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from statistics import median
from typing import Any, Self

import numpy as np

from mtwatch.kernels.modes.spectrum import Kind
from mtwatch.model.arrays import Complexes, Floats

KINDS: tuple[Kind, ...] = ("coherent_noise", "source_field")
LEAST_JUDGED_WINDOWS = 40  # with fewer, the noise is too uncertain to call a mode strong
LEAST_BANDS = 3  # one band can be a fluke, and neighbours share data


@dataclass(frozen=True)
class BandModes:
    period_s: float
    windows: int
    channels: tuple[str, ...]  # SITE.hx and so on
    eigenvalues: Floats  # descending, as signal-to-noise power
    noise: Floats  # (channels,) share of the power that no other site explains, as an amplitude
    maps: Complexes  # (modes, channels) in nT and mV/km for a mode of 1 nT
    set_aside: dict[str, str]  # the reason, by channel
    kind: Kind | None  # of a strong third mode,
    carriers: tuple[str, ...]  # and the sites that carry it

    def document(self) -> dict[str, Any]:
        """As `mtwatch modes --json` prints it."""
        pairs = np.stack([self.maps.real, self.maps.imag], axis=2).tolist()
        return {
            "period": self.period_s,
            "eigenvalues": self.eigenvalues.tolist(),
            "windows": self.windows,
            "channels": list(self.channels),
            "noise": self.noise.tolist(),
            "maps": pairs,
            "set_aside": self.set_aside,
            "third_mode": self.kind and {"kind": self.kind, "sites": list(self.carriers)},
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        third = document["third_mode"] or {"kind": None, "sites": ()}
        return cls(
            document["period"],
            document["windows"],
            tuple(document["channels"]),
            np.array(document["eigenvalues"]),
            np.array(document["noise"]),
            np.array(document["maps"]) @ np.array([1, 1j]),
            document["set_aside"],
            third["kind"],
            tuple(third["sites"]),
        )


@dataclass(frozen=True)
class ArrayModes:
    sites: tuple[str, ...]
    start: datetime
    end: datetime
    bands: tuple[BandModes, ...]  # periods ascend; a band with no common field is absent

    def near(self, period_s: float | None) -> BandModes:
        """The band nearest to a period; by default the middle one."""
        if period_s is None:
            return self.bands[len(self.bands) // 2]
        return min(self.bands, key=lambda band: abs(np.log(band.period_s / period_s)))

    def document(self) -> dict[str, Any]:
        found = [vars(verdict) | {"message": verdict.message} for verdict in verdicts(self.bands)]
        return {"modes": [band.document() for band in self.bands], "verdicts": found}


@dataclass(frozen=True)
class Verdict:
    kind: Kind  # `source_field` is a source that is not a plane wave
    sites: tuple[str, ...]
    strength: float  # the third eigenvalue, as the median over the bands that show it
    periods: tuple[float, float]  # the shortest and longest of those, in s

    @property
    def message(self) -> str:
        what = (
            f"coherent noise at {', '.join(self.sites)}"
            if self.kind == "coherent_noise"
            else f"the source is not a plane wave across {', '.join(self.sites)}"
        )
        return (
            f"{what}: a third mode has {self.strength:.0f} times the power of the noise, "
            f"from {self.periods[0]:.4g} to {self.periods[1]:.4g} s"
        )


def can_judge(bands: Sequence[BandModes]) -> bool:
    """Whether there are data enough for the lack of a verdict to mean anything."""
    return sum(band.windows >= LEAST_JUDGED_WINDOWS for band in bands) >= LEAST_BANDS


def verdicts(bands: Sequence[BandModes]) -> list[Verdict]:
    """At most one of each kind; none if two plane waves explain the array."""
    found = []
    for kind in KINDS:
        votes = Counter(site for band in bands if band.kind == kind for site in band.carriers)
        sites = sorted(site for site, count in votes.items() if count >= LEAST_BANDS)
        if showing := [b for b in bands if b.kind == kind and set(b.carriers) & set(sites)]:
            strength = median(float(band.eigenvalues[2]) for band in showing)
            periods_s = (showing[0].period_s, showing[-1].period_s)
            found.append(Verdict(kind, tuple(sites), strength, periods_s))
    return found
