"""The text of a first config, from what files say about themselves."""

import glob
import os
import re
from collections import defaultdict
from fractions import Fraction
from itertools import takewhile
from pathlib import Path
from typing import Any

from mtwatch.formats.recordings import ReadOptions
from mtwatch.formats.recordings.contents import Stream
from mtwatch.formats.recordings.folders import folder_name, undated
from mtwatch.formats.recordings.recording import site_name
from mtwatch.formats.recordings.stated_setup import (
    stated_setup,
    true_azimuth_deg,
    unused_statements,
    usual_azimuth_deg,
)
from mtwatch.formats.series import SAME_PLACE_KM, Column, Keys
from mtwatch.formats.toml_text import toml_lines, toml_value
from mtwatch.formats.units import quantity_of
from mtwatch.model.timebase import iso_exact, to_datetime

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
_DEFAULTS: Keys = {"gain": 1.0, "delay_s": 0.0, "response": [], "ignore": False}
_LONGEST_LABEL = 256


def _pattern(paths: list[Path]) -> str:
    """For these files, and for later ones of the same kind."""
    names = [f"{path.absolute().parent.name}/{path.name}" for path in paths]
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    folder, slash, start = "".join(letters[0] for letters in shared).rpartition("/")
    return glob.escape(folder + slash + re.sub(r"[-_.]?\d{4}.*", "", start)) + "*"


def _channel_of(stream: Stream) -> str | None:
    return stream.channel or stream.column.usual_channel


def _at_each_rate(responses: dict[Fraction, list[Keys]], rates_hz: list[Fraction]) -> list[Keys]:
    """One response, or one for each rate where they differ, as with a chopper."""
    first = next(iter(responses.values()))
    if all(response == first for response in responses.values()):
        return first
    stages: list[Keys] = []
    for rate_hz in rates_hz:
        stages += [stage | {"rates": [rate_hz]} for stage in responses.get(rate_hz, first) or [{}]]
    return stages


class Draft:
    """`tasks` lists what the files leave open, and `remarks` what they state that it cannot use."""

    def __init__(self, streams: list[Stream], options: ReadOptions, folder: Path) -> None:
        self._folder = folder
        self.tasks: list[str] = []
        self.remarks: list[str] = []
        self._lines: list[str] = []
        self._sites: dict[str, list[Stream]] = defaultdict(list)
        for stream in streams:
            self._sites[stream.site].append(stream)
        for site, own in self._sites.items():
            self._lines += ["", f"[sites.{site}]"]
            if exported := next((stream.exported for stream in own if stream.exported), None):
                self._lines += toml_lines(self._without_absent_sites(site, exported.table))
            else:
                self._add_site(site, own)
            self._add_source(site, own, options)
        self.text = _TOP + ("\n".join(self._lines) + "\n" if streams else _EXAMPLE_SITES)

    def _note(self, site: str, text: str, is_task: bool = True) -> None:
        text = "".join(filter(str.isprintable, text))
        notes, heading = (self.tasks, "To complete") if is_task else (self.remarks, "To check")
        if f"{site}: {text}" not in notes:
            notes.append(f"{site}: {text}")
            self._lines.append(f"# {heading}: {text}")

    def _without_absent_sites(self, site: str, table: Keys) -> Keys:
        table, others = dict(table), self._sites.keys() - {site}
        if table.get("magnetics_from") not in (None, *others):
            self._note(site, f"it takes its magnetic field from {table.pop('magnetics_from')}")
        if not others.issuperset(table.get("remotes") or ()):
            table["remotes"] = [name for name in table["remotes"] if name in others] or None
            self._note(site, "its remotes are not all among these files", is_task=False)
        if not others:
            table.pop("method", None)
        return table

    def _add_site(self, site: str, streams: list[Stream]) -> None:
        fields = [stream for stream in streams if stream.is_field] or streams
        rates_hz = sorted({stream.rate_hz for stream in fields})
        self._lines += toml_lines({"sample_rate": rates_hz[0], "burst_rates": rates_hz[1:] or None})
        self._add_position(site, streams)
        stated = (column.declination_deg for stream in streams for _, column in stream.setups)
        declination_deg = next((each for each in stated if each is not None), 0.0)
        self._lines += toml_lines({"declination_deg": round(declination_deg, 3) or None})
        for channel in dict.fromkeys(filter(None, map(_channel_of, streams))):
            own = [stream for stream in streams if _channel_of(stream) == channel]
            timeline = self._timeline(site, channel, own, rates_hz, declination_deg)
            self._add_channel(channel, timeline)

    def _add_position(self, site: str, streams: list[Stream]) -> None:
        places = [place for stream in streams for place in stream.positions]
        if not places:
            return
        place = places[0]
        self._lines += [f"latitude = {place.latitude:.6f}", f"longitude = {place.longitude:.6f}"]
        if place.elevation_m is not None and abs(place.elevation_m) < 12000:
            self._lines.append(f"elevation_m = {place.elevation_m:.1f}")
        if (apart_km := max(map(place.distance_km, places))) > SAME_PLACE_KM:
            self._note(
                site,
                f"its files were recorded up to {apart_km:.0f} km apart; give each station a site, "
                "with a source that names its files",
            )

    def _timeline(
        self,
        site: str,
        channel: str,
        streams: list[Stream],
        rates_hz: list[Fraction],
        declination_deg: float,
    ) -> dict[Fraction, Keys]:
        """All keys of the channel from each time at which a file begins."""
        events = sorted(
            ((start_s, stream, column) for stream in streams for start_s, column in stream.setups),
            key=lambda event: event[0],
        )
        stated = [self._keys(site, channel, stream, column) for _, stream, column in events]
        responses: dict[Fraction, list[Keys]] = {}
        for (_, stream, _), keys in zip(events, stated, strict=True):
            responses.setdefault(stream.rate_hz, keys.get("response", []))
        timeline, sensors = {}, dict[Fraction, str | None]()
        for (start_s, stream, column), keys in zip(events, stated, strict=True):
            before = sensors.setdefault(stream.rate_hz, column.sensor)
            # Each file may bring its own copy of one sensor's calibration.
            if column.sensor is None or column.sensor != before or not responses[stream.rate_hz]:
                responses[stream.rate_hz] = keys.get("response", [])
            if column.sensor != before and not column.response:
                self._note(site, f"{channel} has {column.sensor} from {iso_exact(start_s)}")
            sensors[stream.rate_hz] = column.sensor
            azimuth_deg = true_azimuth_deg(channel, column)
            if azimuth_deg is not None and abs(azimuth_deg) < 1e6:
                keys["azimuth_deg"] = round((azimuth_deg - declination_deg) % 360, 3)
            timeline[start_s] = keys | {"response": _at_each_rate(responses, rates_hz)}
        return timeline

    def _keys(self, site: str, channel: str, stream: Stream, column: Column) -> Keys:
        for remark in unused_statements(channel, column):
            self._note(site, remark, is_task=False)
        stated = stated_setup(channel, column, stream.rate_hz)
        stages = [self._from_config(stage) for stage in stated.keys.get("response", ())]
        keys: Keys = stated.keys | {"response": stages}
        if stated.lacking is None:
            return keys
        if not (stream.is_from_folder or column.fault or keys.get("gain") or stages):
            self._note(site, stated.lacking)  # until it is settled, the reading is refused
            return {}
        # All else can be read, so the channel is archived now and used once it is settled.
        self._note(site, f"{stated.lacking}; then remove ignore")
        if quantity_of(keys.get("units")) is None:
            keys.pop("units", None)
        return keys | {"ignore": True}

    def _from_config(self, stage: Keys) -> Keys:
        """With its file named from the config's folder, if it lies within that."""
        if "file" not in stage:
            return stage
        path = Path(os.path.normpath(stage["file"]))
        path = path.relative_to(self._folder) if path.is_relative_to(self._folder) else path
        return stage | {"file": path.as_posix()}

    def _add_channel(self, channel: str, timeline: dict[Fraction, Keys]) -> None:
        """The first setup, and a dated change wherever the files state another."""
        in_force = _DEFAULTS | {"azimuth_deg": usual_azimuth_deg(channel)}
        usual, setups = dict(in_force), list[Keys]()
        for start_s, keys in timeline.items():
            news = {
                key: value for key, value in (usual | keys).items() if in_force.get(key) != value
            }
            if news or not setups:
                setups.append({"at": to_datetime(start_s)} | news if setups else news)
            in_force |= news
        table = setups[0] | {"changes": setups[1:] or None}
        self._lines += toml_lines(table, f"channels.{channel}.")

    def _add_source(self, site: str, streams: list[Stream], options: ReadOptions) -> None:
        keys: dict[str, Any] = {}
        if not all(self._names_site(site, s, path) for s in streams for path in s.paths):
            stations = {stream.station for stream in streams}
            if len(stations) == 1 and (station := stations.pop()):
                keys["station"] = station[:_LONGEST_LABEL]
            else:
                paths = list(dict.fromkeys(path for stream in streams for path in stream.paths))
                keys["files"] = _pattern(paths)
        keys |= {"date_order": options.date_order, "header": options.header}
        keys["start"] = None if options.start_s is None else to_datetime(options.start_s)
        has_channels = any(map(_channel_of, streams))
        unknown = [
            s.name for s in streams if not _channel_of(s) and (s.is_field or not has_channels)
        ]
        sockets = (s for s in streams if not s.channel and s.column.usual_channel)
        keys["channels"] = {stream.column.usual_channel: stream.name for stream in sockets}
        if (lines := list(toml_lines(keys))) or unknown:
            self._lines += ["", f"[[sites.{site}.sources]]", *lines]
        if unknown:
            names = [toml_value(name[:_LONGEST_LABEL]) for name in dict.fromkeys(unknown)]
            example = f"channels.hx = {names[0]}"
            self._note(site, f"say which channels {', '.join(names)} are, as in {example}")

    @staticmethod
    def _names_site(site: str, stream: Stream, path: Path) -> bool:
        """Whether the file finds its site without a source."""
        stem = path.name.split(".")[0]
        labels = [stream.station] if stream.station else [stem, undated(stem), folder_name(path)]
        labels += [stream.exported.name] if stream.exported else []
        return any(label and site_name(label).lower() == site.lower() for label in labels)
