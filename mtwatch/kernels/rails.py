"""An amplifier at its rail: the channel rests at its extreme, with only the converter's noise."""

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.model.arrays import Bools, Floats, Ints

PIECE = 12  # steps
PIECES = 16  # in a frame
REMEMBERED = 16  # frames
# At the rail of an EMI MT-1, the steps were 15 times smaller than before it.
QUIETER = 5.0
QUIETER_THAN_EVER = 2.0  # a piece of Gaussian steps is this far below their mean once in 200
LEAST_PINNED = PIECES // 4
LOWEST, HIGHEST, STEP = range(3)


@inner_kernel
def _summarise(steps: Floats, level: Floats, size: Floats, middle: Floats, frame: Floats) -> None:
    """Fill each piece's mean step and level, and the three numbers of the frame."""
    low, high, logarithms, count = np.inf, -np.inf, 0.0, 0
    for piece in range(PIECES):
        moved = total = 0.0
        for step in steps[piece * PIECE : (piece + 1) * PIECE]:
            moved += abs(step)
            level[0] += 0.0 if np.isnan(step) else step
            total += level[0]
        size[piece], middle[piece] = moved / PIECE, total / PIECE
        if moved > 0:
            low, high = min(low, middle[piece]), max(high, middle[piece])
            logarithms, count = logarithms + np.log(size[piece]), count + 1
    frame[LOWEST], frame[HIGHEST] = low, high
    frame[STEP] = np.exp(logarithms / count) if count >= PIECES // 2 else np.nan


@kernel
def find_rails(
    steps: Floats,
    siblings: Ints,
    forgetting: float,
    level: Floats,
    past: Floats,
    quietest: Floats,
    railed: Bools,
) -> None:
    """Fill `railed` (frames, channels) from `steps` (channels, frames * 192), NaN where absent.

    `level` (channels,) is the sum of all steps so far, and `past` (channels, REMEMBERED, 3) holds
    the lowest and highest level and the typical step of the last frames off the rail. `quietest`
    (channels,) is the least typical step of any such frame, raised by the factor `forgetting` in
    each since. All three are updated.

    A piece is pinned if it is far quieter than any of those frames, and lies at the extreme of all
    their levels. It must be quieter than the quietest too, since a channel only goes back to that
    when a storm or some noise ends. A lull in the source quietens every channel, so one must be as
    lively as before at that moment. The first frames may all be shaken by the crew, so until there
    are more, the piece must also be far quieter than the channel's `siblings` (channels,) is now.
    """
    channels = len(steps)
    size, middle = np.empty((channels, PIECES)), np.empty((channels, PIECES))
    now, before = np.empty((channels, 3)), np.empty((channels, 3))
    for frame in range(len(railed)):
        is_lively = np.zeros(PIECES, np.bool_)
        for c in range(channels):
            _summarise(steps[c, frame * PIECES * PIECE :], level[c:], size[c], middle[c], now[c])
            before[c, LOWEST], before[c, HIGHEST] = now[c, LOWEST], now[c, HIGHEST]
            before[c, STEP] = np.inf
            for n in range(REMEMBERED):
                if past[c, n, STEP] > 0:
                    before[c, LOWEST] = min(before[c, LOWEST], past[c, n, LOWEST])
                    before[c, HIGHEST] = max(before[c, HIGHEST], past[c, n, HIGHEST])
                    before[c, STEP] = min(before[c, STEP], past[c, n, STEP])
            for piece in range(PIECES):
                is_lively[piece] |= size[c, piece] > before[c, STEP] / 2
        for c in range(channels):
            low, high, usual = before[c, LOWEST], before[c, HIGHEST], before[c, STEP]
            if not past[c, REMEMBERED // 2, STEP] > 0 and now[siblings[c], STEP] < usual:
                usual = now[siblings[c], STEP]
            quiet, pinned = min(usual / QUIETER, quietest[c] / QUIETER_THAN_EVER), 0
            for piece in range(PIECES):
                off = min(middle[c, piece] - low, high - middle[c, piece])
                is_resting = 0 < size[c, piece] < quiet and off < 2 * usual < high - low
                pinned += is_resting and is_lively[piece]
            railed[frame, c] = pinned >= LEAST_PINNED and before[c, STEP] < np.inf
            if now[c, STEP] > 0 and not railed[frame, c]:
                quietest[c] = min(quietest[c] * forgetting, now[c, STEP])
                for n in range(REMEMBERED):
                    for i in range(3):
                        past[c, n, i] = past[c, n + 1, i] if n + 1 < REMEMBERED else now[c, i]
