"""The array as a reference: its two plane-wave modes, as the other sites see them.

A transfer function with the modes' scores as reference is the ratio of the channels' loadings
(Smirnov and Egbert 2012). Made this way, it has the selection and the checks of any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mtwatch.samples import CHANNELS, HX, HY
from mtwatch.streams.estimate.events import BandData, Columns, Recording
from mtwatch.streams.estimate.remotes import Link, link, link_columns
from mtwatch.streams.modes.band import ArrayBand

LEAST_PROMISE = 0.6  # what further remotes would add to the worth of the first
LEAST_GAIN = 1.25  # in worth, as measured
AMPLE_WORTH = 0.6
LEAST_WINDOWS_TO_JUDGE = 48


@dataclass(frozen=True)
class ArrayReference:
    link: Link  # its field is that of its remote, as the modes predict it
    sites: tuple[str, ...]
    without_remote: Columns | None  # the same from third sites alone, if there are any


def array_reference(data: BandData, remotes: Sequence[Recording]) -> ArrayReference | None:
    """None if the sites overlap too little, or no other site's magnetic field follows the modes."""
    band = ArrayBand([data.local, *remotes], data.level, data.band)
    solution = band.plane_waves if remotes else None
    if solution is None:
        return None
    coherent = solution.coherent.reshape(-1, len(CHANNELS))
    voices = [n for n in range(1, len(coherent)) if coherent[n].sum() >= 2]
    base = next((n for n in voices if coherent[n, [HX, HY]].all()), None)
    if base is None:
        return None
    matrices = band.matrices(data.index)

    def field(sites: Sequence[int]) -> Columns:
        return data.append(band.magnetic_field(solution, base, sites, matrices))

    found = link_columns(data, data.inputs, remotes[base - 1], field(voices))
    third = [n for n in voices if n != base]
    names = tuple(remotes[n - 1].site for n in (base, *third))
    return found and ArrayReference(found, names, field(third) if third else None)


def better_array_references(
    bands: Sequence[BandData], links: Sequence[Sequence[Link]]
) -> list[ArrayReference | None]:
    """For each band, if the array serves the site as a whole better than its first remote does.

    The modes cost much, so they are sought only where the remotes fill each other's gaps or are
    noisy each in its own way.
    """
    none: list[ArrayReference | None] = [None] * len(bands)
    judged = [
        n for n, data in enumerate(bands) if links[n] and len(data.index) >= LEAST_WINDOWS_TO_JUDGE
    ]
    worth = sum(links[n][0].worth for n in judged)
    others = sum(each.worth for n in judged for each in links[n][1:])
    if worth >= AMPLE_WORTH * len(judged) or others < LEAST_PROMISE * worth:
        return none
    if sum(_promise(bands[n], links[n]) for n in judged) < LEAST_PROMISE * worth:
        return none
    found = [
        array_reference(data, [each.remote for each in serving]) if len(serving) > 1 else None
        for data, serving in zip(bands, links, strict=True)
    ]
    gained = sum((each.link if (each := found[n]) else links[n][0]).worth for n in judged)
    return found if gained > LEAST_GAIN * worth else none


def _promise(data: BandData, links: Sequence[Link]) -> float:
    """The worth of the later remotes, less what each repeats of the first."""
    total = 0.0
    for later in links[1:]:
        same = link(data, later.field, links[0].remote)
        total += later.worth * (1 - same.coherence**0.5 * same.overlap if same else 1)
    return total
