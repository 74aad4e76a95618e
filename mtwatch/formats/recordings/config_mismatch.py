"""Warnings where files and the config disagree, though the files can be read."""

import logging
import math

from mtwatch.formats.channel_map import Route
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Column, Series
from mtwatch.model.errors import quoted

log = logging.getLogger(__name__)


class Audit:
    """Says each thing once, however many files show it."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._mapped: dict[tuple[str, str], str] = {}
        self._found: set[tuple[str, str | None]] = set()

    def check(self, recording: Recording, route: Route, series: Series) -> None:
        self._mapped |= {(route.name, ours): name for ours, name in route.source.channels.items()}
        for column in series.columns:
            channel = route.channel(column)
            self._found.add((route.name, channel))
            key = channel and _differing_key(route, series, column, channel)
            if key and (remark := f"sites.{route.name}.channels.{channel}.{key}") not in self._said:
                self._said.add(remark)
                recording.warn(f"it states {remark}; the config differs, and is followed")

    def catch_up(self) -> None:
        for (site, channel), name in self._mapped.items():
            if name and (site, channel) not in self._found:
                log.warning("no file has %s, so %s has no %s", quoted(name), site, channel)


def _differing_key(route: Route, series: Series, column: Column, channel: str) -> str | None:
    if route.site is None:
        return None
    time_s = series.first / series.rate_hz
    dipole_m = route.site.setup(channel, time_s).dipole_m
    if column.dipole_m and dipole_m and not math.isclose(column.dipole_m, dipole_m, rel_tol=0.005):
        return f"dipole_m = {column.dipole_m:g}"
    if column.azimuth_deg is None or channel == "hz":
        return None
    # A file may count from true north or from magnetic north.
    apart_deg = route.site.azimuth_deg(channel, time_s) - column.azimuth_deg
    turns = ((apart_deg - turn + 180) % 360 - 180 for turn in (0, route.site.declination_deg))
    return f"azimuth_deg = {column.azimuth_deg:g}" if min(map(abs, turns)) > 0.5 else None
