"""Samples that came late are worked in by a second engine, while the live one goes on."""

import logging
import math
from fractions import Fraction

from mtwatch.jobs.replay import Replay
from mtwatch.model.samples import Extent
from mtwatch.model.timebase import iso, to_datetime

# A backlog comes as many messages, so wait for a lull; but not for ever.
LULL_S, LONGEST_PUT_OFF_S = 2.0, 60.0

log = logging.getLogger(__name__)


class Rework:
    def __init__(self, live: Replay) -> None:
        self._live = live
        self._shadow: Replay | None = None
        self._stale: dict[str, Fraction] = {}
        self._pending_since_s = self._last_late_s = -math.inf
        self._late_polls = 0

    def step(self, extents: list[Extent], now_s: float, at_once: bool = False) -> list[str] | None:
        """One bounded step. Gives the sites that it has finished, or None if it had no work."""
        live = self._live
        if live.late_polls > self._late_polls:
            self._last_late_s, self._late_polls = now_s, live.late_polls
        if self._shadow is None:
            if not (stale := live.stale()):
                self._pending_since_s = now_s
                return None
            in_lull = now_s - self._last_late_s >= LULL_S
            if not (at_once or in_lull or now_s - self._pending_since_s >= LONGEST_PUT_OFF_S):
                return None
            self._stale, self._shadow = stale, self._begin(stale)
        else:
            self._shadow.notice(extents)

        shadow, limits = self._shadow, live.positions()
        if shadow.advance(limits) and any(
            position < limits.get(stream, position)
            for stream, position in shadow.positions().items()
        ):
            return []
        live.adopt(shadow, self._stale)
        self._shadow, self._pending_since_s = None, now_s
        return shadow.engine.sites

    def _begin(self, stale: dict[str, Fraction]) -> Replay:
        live = self._live
        sites = [site for site in live.engine.sites if site in stale]
        start = iso(to_datetime(min(stale.values())))
        log.info(
            "samples came late, or with a long backlog; processing %s again from %s",
            ", ".join(sites[:10]),
            start,
        )
        return Replay(live.store, live.engine.config, sites, stale, is_rework=True)
