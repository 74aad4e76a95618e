"""Which remote serves each band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.estimation.events import LEAST_WINDOWS, BandData, Columns, Recording, as_array
from mtwatch.kernels.events import cross_spectra, levelled_sum, weakest_coherence

# Evidence is the weaker canonical coherence times the independent values behind it. Unrelated
# fields give about a half.
CLEAR_EVIDENCE = 12.0
POOLED_EVIDENCE = 3.0
PREFERENCE = 0.7  # an earlier remote keeps its place unless it falls below this share of the best
OVERRIDE = 2.5  # one band takes another remote only if that is this many times better


@dataclass(frozen=True)
class Link:
    """How coherent a remote's magnetic field is with the local one in one band."""

    remote: Recording
    field: Columns
    coherence: float  # squared, of the polarisation that is least coherent
    overlap: float  # share of the local windows
    evidence: float

    @property
    def worth(self) -> float:
        """The variance of a single-site estimate over that of one with this remote."""
        return self.coherence * self.overlap


def link(data: BandData, own: Columns, remote: Recording) -> Link | None:
    if data.count_usable(own[:2]) < LEAST_WINDOWS:
        return None
    return link_columns(data, own, remote, data.pair(remote))


def link_columns(data: BandData, own: Columns, remote: Recording, field: Columns) -> Link | None:
    """Of the magnetic columns `own` with `field`, which stands for the remote's."""
    columns = own[:2] + field[:2]
    count = data.count_usable(columns)
    if count < LEAST_WINDOWS:
        return None
    common, each = data.usable(columns)[0], 4 if count >= 192 else 1
    edges = np.minimum(np.arange(0, len(common) + each, each), len(common))
    spectra = cross_spectra(data.table, as_array(columns), common, np.ones(len(common)), edges)
    weight, blocks = np.ones(len(edges) - 1), data.usable_blocks(columns)[0]
    if data.blocks is not None and len(blocks):
        earlier = data.block_spectra(columns, blocks)
        spectra = np.ascontiguousarray(np.concatenate([earlier, spectra], axis=2))
        weight = np.concatenate([data.blocks.windows[blocks] / each, weight])
    coherence = weakest_coherence(levelled_sum(spectra, weight), 0, 2)
    overlap = count / data.count_usable(columns[:2])
    return Link(remote, field, coherence, overlap, coherence * count * data.band.freedom)


def rank_remotes(
    bands: Sequence[BandData], remotes: Sequence[Recording], keep_useless: bool
) -> list[list[Link]]:
    """For each band, the remotes that can serve it, the one to use first.

    The ranking is made for the site as a whole and has wide margins, so it does not flap between
    remotes that are about as good, and needs no memory of earlier choices.
    """
    table = [[link(data, data.inputs, remote) for data in bands] for remote in remotes]
    table = [row for row in table if keep_useless or _is_coherent(row)]
    # Noise that a neighbour shares makes it the most coherent, so it serves only if no other can.
    distant = [row for row in table if any(_serves_from_afar(found) for found in row)]
    table = [row for row in table if not (distant and any(f and f.remote.close_by for f in row))]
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


def _serves_from_afar(found: Link | None) -> bool:
    if found is None or found.remote.close_by:
        return False
    return found.evidence > CLEAR_EVIDENCE and found.overlap > 1 / OVERRIDE


def _is_coherent(row: Sequence[Link | None]) -> bool:
    evidence = [found.evidence for found in row if found]
    pooled = len(evidence) >= 4 and float(np.mean(evidence)) > POOLED_EVIDENCE
    return pooled or max(evidence, default=0.0) > CLEAR_EVIDENCE
