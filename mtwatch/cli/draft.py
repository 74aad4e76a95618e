"""The text of a first config, from what files say about themselves."""

import glob
import os
from collections import defaultdict
from fractions import Fraction

import orjson

from mtwatch.streams.codecs.series import Column
from mtwatch.streams.codecs.units import VOLTAGES, field_factor
from mtwatch.streams.files import ReadOptions
from mtwatch.streams.files.contents import Stream
from mtwatch.streams.files.recording import site_name

_TOP = """\
# Values are taken as nT and mV/km, with x north and y east, unless a channel says otherwise.
database = "sqlite:///mtwatch.db"

[broker]
url = "mqtt://127.0.0.1:1883"
# embedded = true            # run a broker inside mtwatch, if you have none
"""
_EXAMPLE_SITES = """
# A table for each site. Its logger publishes on mt/<site>/data.
[sites.A]
sample_rate = 1.0            # Hz
# channels.ey.gain = -1.0    # physical value = raw value * gain

# A second site serves as the remote reference of the first, and the first as its.
# [sites.B]
# sample_rate = 1.0
"""
_MOST_BURST_RATES = 4


def _string(text: str) -> str:
    return orjson.dumps("".join(filter(str.isprintable, text))[:256]).decode()


def _rate(rate_hz: Fraction) -> str:
    return repr(float(rate_hz)) if Fraction(str(float(rate_hz))) == rate_hz else f'"{rate_hz}"'


class Draft:
    """`tasks` lists what the files leave open. Until that is settled, reading them is refused."""

    def __init__(self, streams: list[Stream], options: ReadOptions) -> None:
        self.tasks: list[str] = []
        self._lines: list[str] = []
        by_site: dict[str, list[Stream]] = defaultdict(list)
        for stream in streams:
            by_site[stream.site].append(stream)
        for site, own in by_site.items():
            self._lines += ["", f"[sites.{site}]"]
            self._add_rates([stream for stream in own if stream.is_field] or own)
            self._add_position(own)
            for channel in dict.fromkeys(stream.channel for stream in own if stream.channel):
                columns = [c for stream in own if stream.channel == channel for c in stream.columns]
                self._add_channel(site, channel, columns)
            self._add_source(site, own, options)
        self.text = _TOP + ("\n".join(self._lines) + "\n" if streams else _EXAMPLE_SITES)

    def _leave_open(self, site: str, task: str) -> None:
        self.tasks.append(f"{site}: {task}")
        self._lines.append(f"# To complete: {task}")

    def _add_rates(self, streams: list[Stream]) -> None:
        lowest, *bursts = sorted({stream.rate_hz for stream in streams})
        self._lines.append(f"sample_rate = {_rate(lowest)}")
        if bursts:
            self._lines.append(
                f"burst_rates = [{', '.join(map(_rate, bursts[:_MOST_BURST_RATES]))}]"
            )

    def _add_position(self, streams: list[Stream]) -> None:
        for place in (stream.position for stream in streams if stream.position):
            if 0 < abs(place.latitude) <= 90 and abs(place.longitude) <= 180:
                self._lines.append(f"latitude = {place.latitude:.6f}")
                self._lines.append(f"longitude = {place.longitude:.6f}")
                if place.elevation_m is not None and abs(place.elevation_m) < 12000:
                    self._lines.append(f"elevation_m = {place.elevation_m:.1f}")
                return

    def _add_channel(self, site: str, channel: str, columns: list[Column]) -> None:
        column, key = columns[0], f"channels.{channel}"
        if len({(c.unit, c.dipole_m, c.azimuth_deg, c.sensor) for c in columns}) > 1:
            self._leave_open(
                site, f"the files differ in how {channel} was set up; this is the first"
            )
        if column.unit is None or (factor := field_factor(column.unit, channel)) == 1:
            return
        if factor:
            self._lines.append(f"{key}.gain = {factor!r}  # from {column.unit}")
        elif column.unit in VOLTAGES and column.dipole_m:
            gain = VOLTAGES[column.unit] / column.dipole_m * 1000
            self._lines.append(f"{key}.gain = {gain!r}  # {column.unit} over {column.dipole_m:g} m")
        else:
            self._leave_open(site, f"{channel} is in {_string(column.unit)}; set {key}.gain")

    def _add_source(self, site: str, streams: list[Stream], options: ReadOptions) -> None:
        keys = []
        paths = list(dict.fromkeys(path for stream in streams for path in stream.paths))
        stations = {stream.station for stream in streams}
        labels = {s.station or path.name.split(".")[0] for s in streams for path in s.paths}
        if any(site_name(label).lower() != site.lower() for label in labels):
            if len(stations) == 1 and (station := stations.pop()):
                keys.append(f"station = {_string(station)}")
            else:
                prefix = os.path.commonprefix(
                    [f"{p.absolute().parent.name}/{p.name}" for p in paths]
                )
                prefix = prefix.rstrip("0123456789-_.")  # later files will have other dates
                keys.append(f"files = {_string(glob.escape(prefix) + '*')}")
        if options.date_order:
            keys.append(f'date_order = "{options.date_order}"')
        has_channels = any(stream.channel for stream in streams)
        unknown = [s.name for s in streams if not s.channel and (s.is_field or not has_channels)]
        if keys or unknown:
            self._lines += ["", f"[[sites.{site}.sources]]", *keys]
        if unknown:
            names = ", ".join(map(_string, dict.fromkeys(unknown)))
            example = f"channels.hx = {_string(unknown[0])}"
            self._leave_open(site, f"say which channels {names} are, as in {example}")
