"""Which remote serves each band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.kernels.events import cross_spectra, weakest_coherence
from mtwatch.streams.estimate.events import LEAST_WINDOWS, MOST_REPLACED_SHARE, BandData, Recording

# Evidence is the weaker canonical coherence times the independent values behind it. Unrelated
# fields give about a half.
CLEAR_EVIDENCE = 12.0
POOLED_EVIDENCE = 3.0
PREFERENCE = 0.7  # an earlier remote keeps its place unless it falls below this share of the best
OVERRIDE = 2.5  # one band takes another remote only if that is this many times better
_SAME_SITE = np.kron(np.eye(2), np.ones((2, 2)))


@dataclass(frozen=True)
class Link:
    """How well a remote's magnetic field follows the local one in one band."""

    remote: Recording
    coherence: float  # squared, of the polarisation that follows worst
    overlap: float  # share of the local windows
    evidence: float

    @property
    def worth(self) -> float:
        """The variance of a single-site estimate over that of one with this remote."""
        return self.coherence * self.overlap


def link(data: BandData, site: Recording, remote: Recording) -> Link | None:
    columns = data.pair(site)[:2] + data.pair(remote)[:2]
    (common,) = (data.replaced(columns) <= MOST_REPLACED_SHARE).nonzero()
    count = len(common)
    if count < LEAST_WINDOWS:
        return None
    edges = np.append(np.arange(0, count, 4 if count >= 192 else 1), count)
    spectra = cross_spectra(data.table, np.array(columns), common, np.ones(count), edges)
    # Every event counts alike, so that no burst at either site decides.
    power = spectra.diagonal(axis1=1, axis2=2).real
    usual = np.partition(power, len(power) // 2, axis=0)[len(power) // 2]
    scale = 1 / np.sqrt((power / usual) @ _SAME_SITE * usual)
    balanced = (spectra * (scale[:, :, None] * scale[:, None, :])).sum(axis=0)
    coherence = weakest_coherence(balanced, 0, 2)
    overlap = count / data.count_usable(columns[:2])
    return Link(remote, coherence, overlap, coherence * count * data.band.freedom)


def rank_remotes(
    bands: Sequence[BandData], remotes: Sequence[Recording], keep_useless: bool
) -> list[list[Link]]:
    """For each band, the remotes that can serve it, the one to use first.

    The ranking is made for the site as a whole and has wide margins, so it does not flap between
    remotes that are about as good, and needs no memory of earlier choices.
    """
    table = [[link(data, data.local, remote) for data in bands] for remote in remotes]
    table = [row for row in table if keep_useless or _follows(row)]
    worth = [sum(found.worth for found in row if found) for row in table]
    best = max(worth, default=0.0)
    order = sorted(range(len(table)), key=lambda i: -min(worth[i], PREFERENCE * best))
    ranked = []
    for column in range(len(bands)):
        links = [found for i in order if (found := table[i][column])]
        top = max(links, key=lambda found: found.worth, default=None)
        if top and top.evidence > CLEAR_EVIDENCE and top.worth > OVERRIDE * links[0].worth:
            links = [top, *(found for found in links if found is not top)]
        ranked.append(links)
    return ranked


def _follows(row: Sequence[Link | None]) -> bool:
    evidence = [found.evidence for found in row if found]
    pooled = len(evidence) >= 4 and float(np.mean(evidence)) > POOLED_EVIDENCE
    return pooled or max(evidence, default=0.0) > CLEAR_EVIDENCE
