"""Files of miniSEED records."""

import io
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mtwatch.config.responses.files import content_of
from mtwatch.config.responses.stationxml import channels_of
from mtwatch.formats.channel_map import configured_rates
from mtwatch.formats.payloads.json_values import MOST_VALUES
from mtwatch.formats.payloads.miniseed import Unpacker, damaged, identify, is_mseed
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Column, Series, seed_channel
from mtwatch.model.arrays import Ints
from mtwatch.model.errors import InputError

_BLOCK_BYTES = 1 << 20
_LONGEST_RECORD_BYTES = 16 << 20
_NUMBERED = {"1": "N", "2": "E", "3": "Z"}


def recognises(recording: Recording) -> bool:
    return is_mseed(recording.head)


def _index(recording: Recording, file: io.BufferedIOBase) -> tuple[Ints, set[str]]:
    """The start time, offset and length of each whole record, as (n, 3), and their source ids."""
    from pymseed import MiniSEEDError, MS3Record
    from pymseed.clib import clibmseed

    entries, source_ids = array("q"), set()
    offset = file.seek(recording.offset)
    rest = b""
    while more := file.read(_BLOCK_BYTES):
        data, used = rest + more, 0
        try:
            for record in MS3Record.from_buffer(data):
                entries.extend((record.starttime, offset + used, record.reclen))
                source_ids.add(record.sourceid)
                used += record.reclen
        except (MiniSEEDError, ValueError) as error:
            status = getattr(error, "status_code", None)
            is_cut = status == clibmseed.MS_ENDOFFILE or len(data) - used < 64
            is_padding = not data[used:].strip(b"\0")
            if not (is_cut or is_padding) or len(data) > _LONGEST_RECORD_BYTES:
                raise InputError(f"at byte {offset + used}: {damaged(error)}") from None
        offset, rest = offset + used, data[used:]
    if rest.strip(b"\0") and not recording.growing:
        recording.warn("the last record is cut short and was left out")
    return np.frombuffer(entries, np.int64).reshape(-1, 3), source_ids


def _described(path: Path) -> set[str]:
    """The channels of a StationXML file, as NET.STA.LOC.CHA."""
    with suppress(InputError, ValueError, OSError), path.open("rb") as file:
        if b"FDSNStationXML" in file.read(4096) and not isinstance(root := content_of(path), str):
            return {name for name, _ in channels_of(root)}
    return set()


def _with_response(recording: Recording, codes: list[str], column: Column) -> Column:
    """A StationXML that gives a channel's azimuth also settles which of a numbered pair it is."""
    place, code, around = ".".join(codes[:3]), "".join(codes[3:]), recording.surroundings
    for path in (*around.beside(recording.path, "*.xml"), *around.given("*.xml")):
        if f"{place}.{code}" in around.load(path, _described):
            usual = seed_channel(code[:2] + _NUMBERED.get(code[2:], "?"))
            return replace(
                column, usual_channel=usual, response=({"file": str(path), "code": place},)
            )
    return column


def _names(recording: Recording, source_ids: list[str]) -> dict[str, tuple[str, Column]]:
    """The station and column of each. A code that several networks use is told apart by theirs."""
    codes = {source_id: source_id.removeprefix("FDSN:").split("_") for source_id in source_ids}
    networks = Counter(station for _, station in {(c[0], identify(s)[0]) for s, c in codes.items()})
    names = {}
    for source_id, parts in codes.items():
        station, column = identify(source_id)
        if station and (column.channel or column.doubtful):
            column = _with_response(recording, parts, column)
        is_shared = station and networks[station] > 1
        names[source_id] = f"{parts[0]}_{station}" if is_shared else station, column
    return names


def read(recording: Recording) -> Iterator[Series]:
    with recording.open() as file:
        index, source_ids = _index(recording, file)
        names = _names(recording, sorted(source_ids))
        stations = recording.choose(station for station, _ in names.values())
        unpacker = Unpacker(
            configured_rates(recording.config), lambda key: names.get(key) or identify(key)
        )
        # Archives often hold one channel after another. Played in that order, most would be late.
        if not recording.followed and not recording.is_compressed:
            index = index[np.argsort(index[:, 0], kind="stable")]
        blocks = np.cumsum(index[:, 2]) // _BLOCK_BYTES
        for block in np.split(index, np.flatnonzero(np.diff(blocks)) + 1):
            records = []
            for _, offset, length in block.tolist():
                file.seek(offset)
                records.append(file.read(length))
            found = unpacker.unpack(b"".join(records), 2 * MOST_VALUES)
            wanted = (series for series in found if series.station in stations)
            yield from sorted(wanted, key=lambda series: series.first / series.rate_hz)
            recording.reach(recording.offset + int(block[:, 2].sum()))
