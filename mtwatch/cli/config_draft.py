"""The text of a first config, from what files say about themselves."""

import glob
import math
import re
from collections import defaultdict
from fractions import Fraction
from itertools import takewhile
from pathlib import Path

import orjson

from mtwatch.config import parse_config
from mtwatch.config.units import field_unit
from mtwatch.formats.recordings import ReadOptions
from mtwatch.formats.recordings.contents import Stream
from mtwatch.formats.recordings.recording import site_name
from mtwatch.formats.series import Column
from mtwatch.formats.units import keys_for, quantity_of
from mtwatch.model.errors import MtwatchError
from mtwatch.model.timebase import iso_exact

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


def _usual_azimuth_deg(channel: str) -> float:
    return 90.0 if channel.endswith("y") else 0.0


def _pattern(paths: list[Path]) -> str:
    """For these files, and for later ones of the same kind."""
    names = [f"{path.absolute().parent.name}/{path.name}" for path in paths]
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    folder, slash, start = "".join(letters[0] for letters in shared).rpartition("/")
    return glob.escape(folder + slash + re.sub(r"[-_.]?\d{4}.*", "", start)) + "*"


def _fault_of_response(channel: str, unit: str, path: Path) -> str | None:
    channels = {channel: {"units": unit, "response": str(path)}}
    try:
        parse_config({"sites": {"A": {"sample_rate": 1, "channels": channels}}})
    except MtwatchError as error:
        return str(error).partition("channels")[2].lstrip(".: ")
    return None


class Draft:
    """`tasks` lists what the files leave open. Until that is settled, reading them is refused."""

    def __init__(self, streams: list[Stream], options: ReadOptions, folder: Path) -> None:
        self._folder = folder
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
                setups = [
                    one for stream in own if stream.channel == channel for one in stream.setups
                ]
                self._add_channel(site, channel, sorted(setups, key=lambda setup: setup[0]))
            self._add_source(site, own, options)
        self.text = _TOP + ("\n".join(self._lines) + "\n" if streams else _EXAMPLE_SITES)

    def _leave_open(self, site: str, task: str) -> None:
        task = "".join(filter(str.isprintable, task))
        if f"{site}: {task}" not in self.tasks:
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

    def _add_channel(self, site: str, channel: str, setups: list[tuple[Fraction, Column]]) -> None:
        """The first setup, and a dated change wherever the files state another."""
        (_, first), *later = setups
        keys = self._keys(site, channel, first)
        self._lines += [f"channels.{channel}.{key} = {value}" for key, value in keys.items()]
        changes, sensor = [], first.sensor
        for start_s, column in later:
            now = self._keys(site, channel, column)
            if column.sensor == sensor:  # each file brings its own copy of the calibration
                now.pop("response", None)
            elif not column.response_file:
                self._leave_open(site, f"{channel} has {column.sensor} from {iso_exact(start_s)}")
            if "azimuth_deg" in keys:
                now.setdefault("azimuth_deg", repr(_usual_azimuth_deg(channel)))
            if news := [f"{key} = {value}" for key, value in now.items() if keys.get(key) != value]:
                changes.append(f"  {{at = {iso_exact(start_s)}, {', '.join(news)}}},")
            keys, sensor = keys | now, column.sensor
        if changes:
            self._lines += [f"channels.{channel}.changes = [", *changes, "]"]

    def _keys(self, site: str, channel: str, column: Column) -> dict[str, str]:
        """Units of the field itself need no key, since they are converted as they are read."""
        keys, quantity = {}, quantity_of(column.unit)
        if channel != "hz" and column.azimuth_deg is not None:
            azimuth_deg = round(column.azimuth_deg % 360, 3)
            if math.isfinite(azimuth_deg) and azimuth_deg != _usual_azimuth_deg(channel):
                keys["azimuth_deg"] = repr(azimuth_deg)
        if column.unit is None or quantity == quantity_of(field_unit(channel)):
            return keys
        if quantity == "voltage" and channel.startswith("e") and column.dipole_m:
            return keys | {"units": f'"{column.unit}"', "dipole_m": repr(round(column.dipole_m, 3))}
        if quantity == "voltage" and column.response_file:
            path = column.response_file.absolute()
            if (fault := _fault_of_response(channel, column.unit, path)) is None:
                path = path.relative_to(self._folder) if path.is_relative_to(self._folder) else path
                return keys | {"units": f'"{column.unit}"', "response": _string(path.as_posix())}
            self._leave_open(site, f"the response of {fault}")
        notes = (column.sensor, f"{column.dipole_m:g} m" if column.dipole_m else None)
        known = "".join(f" ({note})" for note in notes if note)
        needed = keys_for(column.unit, channel)
        self._leave_open(site, f"{channel}{known} is in {column.unit}; give it {needed}")
        return keys

    def _add_source(self, site: str, streams: list[Stream], options: ReadOptions) -> None:
        keys = []
        paths = list(dict.fromkeys(path for stream in streams for path in stream.paths))
        stations = {stream.station for stream in streams}
        labels = {s.station or path.name.split(".")[0] for s in streams for path in s.paths}
        if any(site_name(label).lower() != site.lower() for label in labels):
            if len(stations) == 1 and (station := stations.pop()):
                keys.append(f"station = {_string(station)}")
            else:
                keys.append(f"files = {_string(_pattern(paths))}")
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
