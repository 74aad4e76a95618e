"""The array as a reference: its two plane-wave modes, as the other sites see them.

A transfer function with the modes' scores as reference is the ratio of the channels' loadings
(Smirnov and Egbert 2012). Made this way, it has the selection and the checks of any other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mtwatch.estimation.events import ELECTRIC, BandData, Columns, Recording
from mtwatch.estimation.modes.band import ArrayBand
from mtwatch.estimation.remotes import Link, link, link_columns
from mtwatch.model.samples import CHANNELS, HX, HY

LEAST_GAIN = 1.25  # in worth, as measured
AMPLE_WORTH = 0.6
LEAST_WINDOWS_TO_START, LEAST_WINDOWS_TO_GO_ON = 384, 48


@dataclass(frozen=True)
class ArrayReference:
    link: Link  # its field is that of its remote, as the modes predict it
    sites: tuple[str, ...]
    without_remote: Columns | None  # the same from third sites alone, if there are any


def array_reference(data: BandData, remotes: Sequence[Recording]) -> ArrayReference | None:
    """None if the sites overlap too little, or no other site has a coherent magnetic field."""
    band = ArrayBand([data.local, *remotes], data.level, data.band)
    solution = band.plane_waves if remotes else None
    if solution is None:
        return None
    coherent = solution.coherent.reshape(-1, len(CHANNELS))
    voices = [n for n in range(1, len(coherent)) if coherent[n].sum() >= 2]
    bases = [n for n in voices if solution.linked.reshape(coherent.shape)[n, [HX, HY]].all()]
    if not bases:
        return None
    base = max(bases, key=lambda n: bool(coherent[n, [HX, HY]].all()))
    matrices = band.matrices(data.index)

    def field(sites: Sequence[int]) -> Columns:
        mixing = data.blocks and band.field_mixing(solution, base, sites, data.blocks)
        return data.append(band.magnetic_field(solution, base, sites, matrices), mixing)

    found = link_columns(data, data.inputs, remotes[base - 1], field(voices))
    if found is None:
        return None
    third = [n for n in voices if n != base]
    names = tuple(remotes[n - 1].site for n in (base, *third))
    return ArrayReference(found, names, field(third) if third else None)


def better_array_references(
    bands: Sequence[BandData], links: Sequence[Sequence[Link]]
) -> Iterator[ArrayReference | None]:
    """For each band, in order of period, the array if it measures clearly better than one remote.

    The modes cost much, so they are sought only if that remote has much noise or many gaps of its
    own, and only in a long record. From there they go on to longer periods while they serve.
    """
    found = None
    for data, serving in zip(bands, links, strict=True):
        least = LEAST_WINDOWS_TO_GO_ON if found else LEAST_WINDOWS_TO_START
        found = None
        if len(data.index) >= least and serving and not _is_ample(data, serving):
            array = array_reference(data, [each.remote for each in serving])
            found = array if array and array.link.worth > LEAST_GAIN * serving[0].worth else None
        yield found


def _is_ample(data: BandData, links: Sequence[Link]) -> bool:
    """Whether the first remote leaves little to gain, or nothing else could add to it."""
    first, *later = links
    least = AMPLE_WORTH / (first.overlap if later else 1)
    if first.coherence > least:
        return True
    references = [each.field for each in later[:1]] + [data.pair(first.remote, ELECTRIC)]
    checks = (link(data, reference, first.remote) for reference in references)
    if not later and not data.count_usable(references[-1]):
        return True
    return any(each and each.coherence > least for each in checks)
