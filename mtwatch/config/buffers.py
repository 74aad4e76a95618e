"""How many windows an array can afford to keep."""

import math
from collections.abc import Iterable

from mtwatch.config.estimate import Estimate
from mtwatch.config.site import Site

BUDGET_BYTES = 1.8e9
LEAST_WINDOWS = 512
_WINDOW_BYTES = 347  # with a buffer's spare room
_SHORTEST_PERIOD_SAMPLES = 4
_LONGEST_FILLED_S = 20_000  # even the smallest buffer takes over a year to fill beyond it


def affordable_windows(sites: Iterable[Site], settings: Estimate) -> int:
    """`buffer_windows` if it is given; or else its default, halved until all buffers fit."""
    windows = settings.buffer_windows
    if "buffer_windows" in settings.model_fields_set:
        return windows
    shortest_s = (
        max(_SHORTEST_PERIOD_SAMPLES / float(rate_hz), settings.shortest_period_s or 0)
        for site in sites
        for rate_hz in site.rates_hz
    )
    longest_s = min(settings.longest_period_s, _LONGEST_FILLED_S)
    octaves = (math.log2(longest_s / period_s) for period_s in shortest_s)
    buffers = sum(max(math.ceil(each), 1) for each in octaves)
    while windows > LEAST_WINDOWS and buffers * windows * _WINDOW_BYTES > BUDGET_BYTES:
        windows //= 2
    return windows
