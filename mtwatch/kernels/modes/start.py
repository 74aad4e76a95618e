"""Where the iteration starts: the core array, and its robust covariance."""

import numpy as np

from mtwatch.model.arrays import Bools, Complexes, Floats, Ints

HUBER_RADIUS = 1.4
LOUDEST_POWER = 6.0  # of a segment at the start, over the channel's typical power
CORE_MISSING_SHARE = 0.1


def power(values: Complexes) -> Floats:
    size = np.abs(values)
    return np.asarray(size * size)


def segment_weights(values: Complexes, steps: int = 8) -> Floats:
    """Huber's affinely invariant weights (segments,) of complete data (Fig. 2)."""
    size = np.sqrt(power(values).mean(axis=1, keepdims=True))
    values = values / np.where(size > 0, size, 1)
    weight = np.ones(values.shape[1])
    for _ in range(steps):
        weighted = values * weight
        variance, axes = np.linalg.eigh(weighted @ weighted.conj().T)
        whitening = axes.conj().T / np.sqrt(variance + 1e-10 * variance[-1] + 1e-300)[:, None]
        distance = power(whitening @ values).sum(axis=0)
        radius = np.sqrt(distance / (np.mean(distance * weight**2) + 1e-300))
        before, weight = weight, HUBER_RADIUS / np.maximum(radius, HUBER_RADIUS)
        if np.abs(weight - before).max() < 0.02:
            break
    return weight


def robust_modes(values: Complexes, scale: Floats, count: int) -> tuple[Complexes, Floats]:
    """Loadings (channels, count) for scores of unit variance, and the segments' weights (eq. 8).

    `values` have 0 where missing, and each channel is measured against its `scale`.
    """
    scaled = values / scale[:, None]
    # Huber's estimate alone breaks down once a share of 1 / channels is bad in one direction.
    weight = LOUDEST_POWER / np.maximum(power(scaled).max(axis=0), LOUDEST_POWER)
    weight = weight * segment_weights(scaled * weight)
    scaled = scaled * weight
    variance, axes = np.linalg.eigh(scaled @ scaled.conj().T / np.sum(weight**2))
    leading = axes[:, ::-1][:, :count] * np.sqrt(np.abs(variance[::-1][:count]))
    return scale[:, None] * leading, weight


def core_array(present: Bools, site: Ints) -> tuple[Bools, Bools]:
    """The channels and the segments of a large block with next to nothing missing (section 3.5).

    The paper's thresholds are set for each array, and a rolling array has no site that meets
    them. Here the two sites that overlap most are joined by others while the block grows.
    """
    sites = np.unique(site)
    running = np.array([present[site == s].sum(axis=0) >= min(2, np.sum(site == s)) for s in sites])
    overlap = running.astype(float) @ running.T
    np.fill_diagonal(overlap, -1)
    chosen = [int(n) for n in np.unravel_index(np.argmax(overlap), overlap.shape)]
    segments = running[chosen].all(axis=0)
    while len(chosen) < len(sites):
        shared = running[:, segments].sum(axis=1)
        shared[chosen] = -1
        best = int(np.argmax(shared))
        # A third site is worth more than its share: it can tell which of two is at fault.
        worth = (len(chosen) / (len(chosen) + 1)) ** (3 if len(chosen) == 2 else 1)
        if shared[best] <= worth * segments.sum():
            break
        chosen.append(best)
        segments = segments & running[best]
    held = present[:, segments].sum(axis=1)
    fullest = np.array([held[site == s].max() for s in site])
    channels = np.isin(site, sites[chosen]) & (held >= fullest / 2)
    complete = segments & (present[channels].mean(axis=0) >= 1 - CORE_MISSING_SHARE)
    return channels, np.asarray(complete if 2 * complete.sum() > segments.sum() else segments)
