"""Which remote serves each band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.kernels.separation import invert_2x2
from mtwatch.streams.estimate.events import LEAST_WINDOWS, BandData, Recording

# Evidence is the weaker canonical coherence times the independent values behind it. Unrelated
# fields give about a half.
CLEAR_EVIDENCE = 12.0
POOLED_EVIDENCE = 3.0
PREFERENCE = 0.7  # an earlier remote keeps its place unless it falls below this share of the best
OVERRIDE = 2.5  # one band takes another remote only if that is this many times better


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


def link(data: BandData, remote: Recording) -> Link | None:
    local, other = data.pair(data.local, 0.5), data.pair(remote, 0.5)
    common = local.usable & other.usable
    count = int(common.sum())
    if count < LEAST_WINDOWS:
        return None
    fields = np.stack([local.values[common][:, :, :2], other.values[common][:, :, :2]], axis=2)
    # Every window counts alike, so that no burst at either site decides.
    power = (fields.real**2 + fields.imag**2).sum(axis=1, keepdims=True)
    fields /= np.sqrt(np.median(power, axis=0))
    fields /= np.sqrt((fields.real**2 + fields.imag**2).sum(axis=(1, 3), keepdims=True))
    flat = fields.reshape(-1, 4)
    s = flat.T @ flat.conj()
    with np.errstate(invalid="ignore"):
        product = invert_2x2(s[:2, :2]) @ s[:2, 2:] @ invert_2x2(s[2:, 2:]) @ s[2:, :2]
    if not np.isfinite(product).all():
        return None
    coherence = float(np.clip(np.linalg.eigvals(product).real.min(), 0, 1))
    evidence = coherence * count * data.band.freedom
    return Link(remote, coherence, count / int(local.usable.sum()), evidence)


def rank_remotes(
    bands: Sequence[BandData], remotes: Sequence[Recording], keep_useless: bool
) -> list[list[Link]]:
    """For each band, the remotes that can serve it, the one to use first.

    The ranking is made for the site as a whole and has wide margins, so it does not flap between
    remotes that are about as good, and needs no memory of earlier choices.
    """
    table = [[link(data, remote) for data in bands] for remote in remotes]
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
