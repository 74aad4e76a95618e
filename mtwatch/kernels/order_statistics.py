"""Order statistics, and the robust scales built on them."""

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel, summing_kernel
from mtwatch.model.arrays import Floats

QN_CONSISTENCY = 2.21914  # 1 / (sqrt(2) * the normal 5/8 quantile)
TAU_CONSISTENCY = 1.03991  # for c1 = 4.5 and c2 = 3 at the normal distribution


@inner_kernel
def select(work: Floats, count: int, rank: int) -> float:
    """The value of 0-based `rank` among work[:count], which is reordered and holds no NaN."""
    low, high = 0, count
    while high - low > 1:
        a, b, c = work[low], work[(low + high) // 2], work[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        # Swapping always, and advancing by the comparison, leaves no branch to mispredict.
        below = low
        for i in range(low, high):
            value = work[i]
            work[i] = work[below]
            work[below] = value
            below += value < pivot
        if rank < below:
            high = below
        elif below > low:
            low = below
        else:  # the pivot is the least value: set all its ties aside
            for i in range(low, high):
                value = work[i]
                work[i] = work[below]
                work[below] = value
                below += not value > pivot
            if rank < below:
                return float(pivot)
            low = below
    return float(work[rank])


@inner_kernel
def narrow(values: Floats, rank: int, work: Floats) -> tuple[int, int]:
    """Copy to `work` some values, among them those of `rank` and the one before; give their count,
    and how many smaller ones were left out. A sample brackets them (Floyd and Rivest 1975).
    """
    n, low, high = len(values), -np.inf, np.inf
    if n > 400:
        size = int(n ** (2 / 3))
        for i in range(size):
            work[i] = values[i * (n // size)]
        reach = int(1.2 * np.sqrt(size))
        low = select(work, size, max(rank * size // n - reach, 0))
        high = select(work, size, min(rank * size // n + reach, size - 1))
    while True:
        count = below = 0
        for i in range(n):
            value = values[i]
            work[count] = value
            below += value < low
            count += not ((value < low) | (value > high))
        if count == n or below < rank < below + count:
            return count, below
        low, high = -np.inf, np.inf


@kernel
def median(values: Floats) -> float:
    """Of a 1-D array with no NaN; faster than NumPy's."""
    work, middle = np.empty(len(values)), len(values) // 2
    count, below = narrow(values, middle, work)
    upper = select(work, count, middle - below)
    if len(values) % 2:
        return upper
    lower = -np.inf  # selection has left the smaller values in front
    for i in range(middle - below):
        lower = max(lower, work[i])
    return 0.5 * (lower + upper)


@kernel
def typical(values: Floats, weight: Floats) -> float:
    """The weighted upper median, to within one part in the number of positive weights."""
    total, count = 0.0, 0
    for e in range(len(values)):
        total += weight[e]
        count += weight[e] > 0
    # Each value is repeated as often as its weight holds the mean weight.
    chosen, work, step = np.empty(count), np.empty(count), total / count
    reached, taken = 0.5 * step, 0
    for e in range(len(values)):
        reached += weight[e]
        while reached >= step and taken < count:
            chosen[taken] = values[e]
            reached -= step
            taken += 1
    near, below = narrow(chosen[:taken], taken // 2, work)
    return select(work, near, taken // 2 - below)


@kernel
def medians(rows: Floats) -> Floats:
    """Of each row of (rows, n)."""
    found = np.empty(len(rows))
    for i in range(len(rows)):
        found[i] = median(rows[i])
    return found


@inner_kernel
def _pairs_within(ordered: Floats, limit: float) -> int:
    pairs, low = 0, 0
    for high in range(len(ordered)):
        while ordered[high] - ordered[low] > limit:
            low += 1
        pairs += high - low
    return pairs


@inner_kernel
def _pair_distance(ordered: Floats, rank: int, work: Floats) -> float:
    """The `rank`-th smallest (from 1) distance between two values of a sorted row."""
    n = len(ordered)
    low, within_low = 0.0, _pairs_within(ordered, 0.0)
    high, within_high = ordered[n - 1] - ordered[0], n * (n - 1) // 2
    if within_low >= rank:
        return 0.0
    trial = 0.35 * (ordered[3 * n // 4] - ordered[n // 4])  # exact for a normal sample
    while within_high - within_low > len(work):
        if not low < trial < high:
            trial = 0.5 * (low + high)
            if not low < trial < high:
                return float(high)
        within = _pairs_within(ordered, trial)
        if within >= rank:
            high, within_high = trial, within
        else:
            low, within_low = trial, within
        # The count is near linear in the distance; aim a little past, to close the bracket.
        aim = rank + (len(work) // 4 if within < rank else -len(work) // 4)
        trial *= aim / max(within, 1)
        if not 0.02 < (trial - low) / (high - low) < 0.98 and high < 2 * low:
            trial = -1.0
    found, far, near = 0, 0, 0
    for i in range(n):
        while ordered[i] - ordered[far] > high:
            far += 1
        while ordered[i] - ordered[near] > low:
            near += 1
        for j in range(far, near):
            work[found] = ordered[i] - ordered[j]
            found += 1
    return select(work, found, rank - within_low - 1)


@kernel
def qn_of_sorted(rows: Floats) -> Floats:
    """Rousseeuw and Croux's Qn of each sorted row of (rows, n), with no small-sample factor."""
    half = rows.shape[1] // 2 + 1
    scales, work = np.empty(len(rows)), np.empty(2 * rows.shape[1] + 8)
    for i in range(len(rows)):
        scales[i] = QN_CONSISTENCY * _pair_distance(rows[i], half * (half - 1) // 2, work)
    return scales


@summing_kernel
def tau_scale(rows: Floats) -> Floats:
    """Yohai and Zamar's tau scale of each row of (rows, n), with c1 = 4.5 and c2 = 3."""
    n = rows.shape[1]
    scales, deviation = np.zeros(len(rows)), np.empty(n)
    for i in range(len(rows)):
        row = rows[i]
        centre = median(row)
        for j in range(n):
            deviation[j] = abs(row[j] - centre)
        spread = median(deviation)
        if spread == 0:
            continue
        total = weights = 0.0
        for j in range(n):
            weight = max(1 - deviation[j] ** 2 * (1 / (4.5 * spread) ** 2), 0.0) ** 2
            total += weight * row[j]
            weights += weight
        centre, total = total / weights, 0.0
        for j in range(n):
            total += min((row[j] - centre) ** 2 * (1 / spread**2), 9.0)
        scales[i] = TAU_CONSISTENCY * spread * np.sqrt(total / n)
    return scales


@inner_kernel
def smooth_from(values: Floats, first: int, length: int) -> None:
    """Put the running median, over an odd `length`, in the place of values[first:].

    Its ends are mirrored, and it has no NaN. One that is no longer than `length` stays as it is.
    """
    n, half = len(values) - first, length // 2
    if n <= length:
        return
    padded, window = np.empty(n + 2 * half), np.empty((length, n))
    for i in range(len(padded)):
        place = abs(i - half)
        padded[i] = values[first + min(place, 2 * (n - 1) - place)]
    for k in range(length):
        for i in range(n):
            window[k, i] = padded[i + k]
    # Passes of a bubble sort, over all places at once, until the middle is in place.
    for done in range(half + 1):
        for k in range(1, length - done):
            lower, upper = window[k - 1], window[k]
            for i in range(n):
                lower[i], upper[i] = min(lower[i], upper[i]), max(lower[i], upper[i])
    for i in range(n):
        values[first + i] = window[half, i]
