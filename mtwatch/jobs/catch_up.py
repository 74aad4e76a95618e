"""Working off all that the archive holds, as `process` does and as the daemon does at its end."""

import math
import time
from collections.abc import Callable
from fractions import Fraction

from mtwatch.jobs.best_estimate import store_best
from mtwatch.jobs.replay import Replay

LAST_ESTIMATES_S = 15.0  # past the deadline


def catch_up(
    replay: Replay,
    deadline_s: float = math.inf,
    progress: Callable[[float], None] = lambda share: None,
) -> None:
    """Leaves a checkpoint at the end of the samples, and a best estimate that has them all.

    What is not done by `deadline_s`, on the steady clock, waits for the next start.
    """
    engine = replay.engine
    held = [
        holding for stream, holding in replay.archive.refresh().items() if stream in engine.readers
    ]
    if not held:
        return
    end_s = max(holding.end_s for holding in held)
    limits = {holding.stream: math.floor(end_s * holding.stream.rate_hz) for holding in held}

    def left_s() -> Fraction:
        return sum((max(end_s - p.time_s, Fraction(0)) for p in engine.pipelines()), Fraction(0))

    total_s, finished = left_s(), False
    while not finished and time.monotonic() < deadline_s:
        finished = not replay.advance(limits)
        progress(0.9 * float(1 - left_s() / total_s) if total_s else 0.9)
    replay.checkpoint(engine.sites)
    # The flush takes the record to end here, so nothing that it does may reach a checkpoint.
    for findings in engine.flush(end_s) if finished else ():
        replay.record(findings)
    for done, site in enumerate(engine.sites, 1):
        if time.monotonic() < deadline_s + LAST_ESTIMATES_S and (snapshot := engine.snapshot(site)):
            store_best(replay.store, snapshot)
        progress(0.9 + 0.1 * done / len(engine.sites))
