"""Warnings where files and the config disagree, though the files can be read."""

import logging
import math
from fractions import Fraction

import numpy as np

from mtwatch.config import Site
from mtwatch.formats.channel_map import Route
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.recordings.stated_setup import (
    NO_DECLINATION,
    stated_setup,
    true_azimuth_deg,
    unused_statements,
)
from mtwatch.formats.series import SAME_PLACE_KM, Column, Position, Series
from mtwatch.formats.units import unit_factor
from mtwatch.model.errors import quoted

# Less than this is the rounding of a number that was typed.
_SAME_SHARE, _SAME_DEG = 0.005, 0.5
_FOLLOWED = "the config differs, and is followed"

log = logging.getLogger(__name__)


class Audit:
    """Says each thing once, however many files show it."""

    def __init__(self) -> None:
        self._said: set[tuple[str, str]] = set()
        self._checked: set[object] = set()
        self._mapped: dict[tuple[str, str], str] = {}
        self._found: set[tuple[str, str | None]] = set()
        self._positions: dict[str, Position] = {}

    def check(self, recording: Recording, route: Route, series: Series) -> None:
        self._mapped |= {(route.name, ours): name for ours, name in route.source.channels.items()}
        remarks, time_s = self._of_position(route, series.position), series.first / series.rate_hz
        for column in series.columns:
            channel = route.channel(column)
            self._found.add((route.name, channel))
            if channel is None or route.site is None:
                continue
            exported = recording.exported and recording.exported.site
            setups = (id(site.setup(channel, time_s)) for site in (route.site, exported) if site)
            case = (route.name, channel, column, series.rate_hz, *setups)
            if case not in self._checked:
                self._checked.add(case)
                comparison = _Comparison(route, channel, column, series.rate_hz, time_s)
                remarks += comparison.with_site(exported) if exported else comparison.remarks()
        for remark in remarks:
            if (route.name, remark) not in self._said:
                self._said.add((route.name, remark))
                recording.warn(remark)

    def _of_position(self, route: Route, position: Position | None) -> list[str]:
        if position is None or not position.is_known:
            return []
        if route.site and route.site.latitude is not None and route.site.longitude is not None:
            self._positions[route.name] = Position(route.site.latitude, route.site.longitude)
        apart_km = position.distance_km(self._positions.setdefault(route.name, position))
        if apart_km <= SAME_PLACE_KM:
            return []
        return [f"it was recorded {apart_km:.0f} km from {route.name}; is it another station's?"]

    def catch_up(self) -> None:
        for (site, channel), name in self._mapped.items():
            if name and (site, channel) not in self._found:
                log.warning("no file has %s, so %s has no %s", quoted(name), site, channel)


class _Comparison:
    """Of one channel at one time."""

    def __init__(
        self, route: Route, channel: str, column: Column, rate_hz: Fraction, time_s: Fraction
    ) -> None:
        assert route.site is not None
        self._name, self._site, self._channel = route.name, route.site, channel
        self._column, self._rate_hz, self._time_s = column, rate_hz, time_s
        self._setup = route.site.setup(channel, time_s)
        self._key = f"sites.{route.name}.channels.{channel}"

    def remarks(self) -> list[str]:
        column, setup = self._column, self._setup
        if setup.ignore:
            lacking = stated_setup(self._channel, column, self._rate_hz).lacking
            return [f"{self._key} is stored, but ignored: {lacking}"] if lacking else []
        remarks = unused_statements(self._channel, column)
        if "declination_deg" in self._site.model_fields_set or self._is_turned():
            remarks = [remark for remark in remarks if remark != NO_DECLINATION]
        if key := self._differing_key():
            return [*remarks, f"it states {key}; {_FOLLOWED}"]
        if column.gain != 1 or column.delay_s or column.response or column.fault:
            stated = stated_setup(self._channel, column, self._rate_hz)
            if stated.site:
                remarks += self.with_site(stated.site, has_azimuths=False)
            elif not setup.response and setup.gain == 1:
                remarks.append(f"its calibration is not used: {stated.lacking}")
        return remarks

    def _is_turned(self) -> bool:
        """Whether the config gives an azimuth of its own."""
        return self._setup.azimuth_deg not in (None, self._column.azimuth_deg)

    def _lies_at(self, *azimuths_deg: float) -> bool:
        own_deg = self._site.azimuth_deg(self._channel, self._time_s)
        return any(abs((own_deg - each + 180) % 360 - 180) <= _SAME_DEG for each in azimuths_deg)

    def _differing_key(self) -> str | None:
        column, dipole_m = self._column, self._setup.dipole_m
        if column.dipole_m and dipole_m and abs(column.dipole_m / dipole_m - 1) > _SAME_SHARE:
            return f"{self._key}.dipole_m = {column.dipole_m:g}"
        azimuth_deg = true_azimuth_deg(self._channel, column)
        if azimuth_deg is None or self._lies_at(azimuth_deg):
            return None
        if column.declination_deg is None:  # it may count from true north or from magnetic north
            if self._lies_at(azimuth_deg + self._site.declination_deg):
                return None
        elif not math.isclose(column.declination_deg, self._site.declination_deg, abs_tol=0.5):
            return f"sites.{self._name}.declination_deg = {column.declination_deg:g}"
        return f"{self._key}.azimuth_deg = {column.azimuth_deg or 0:g}"

    def with_site(self, stated: Site, has_azimuths: bool = True) -> list[str]:
        """By what each makes of the field, so that it does not matter how the keys spell it."""
        from mtwatch.streams.calibration.sensors import sensitivity

        channel, rate_hz, time_s = self._channel, self._rate_hz, self._time_s
        frequency_hz = float(rate_hz) * np.geomspace(1e-5, 0.25, 23)
        own, theirs = (
            sensitivity(site, channel, rate_hz, time_s, frequency_hz)
            / (unit_factor(self._column, channel, site.setup(channel, time_s), rate_hz) or 1)
            for site in (self._site, stated)
        )
        draft = "`mtwatch init --config NEW` drafts it"
        if (np.abs(own - theirs) > _SAME_SHARE * np.abs(theirs)).any():
            return [f"it states a gain, delay or response for {self._key}; {_FOLLOWED}; {draft}"]
        has_azimuths |= stated.setup(channel, time_s).azimuth_deg is not None
        azimuth_deg = stated.azimuth_deg(channel, time_s)
        if has_azimuths and channel != "hz" and not self._lies_at(azimuth_deg):
            return [f"it states {self._key}.azimuth_deg = {azimuth_deg:g}; {_FOLLOWED}"]
        return []
