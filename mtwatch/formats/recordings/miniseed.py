"""Files of miniSEED records."""

import io
from array import array
from collections.abc import Iterator

import numpy as np

from mtwatch.formats.channel_map import configured_rates
from mtwatch.formats.payloads.json_values import MOST_VALUES
from mtwatch.formats.payloads.miniseed import Unpacker, damaged, identify, is_mseed
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Series
from mtwatch.model.arrays import Ints
from mtwatch.model.errors import InputError

_BLOCK_BYTES = 1 << 20
_LONGEST_RECORD_BYTES = 16 << 20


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


def read(recording: Recording) -> Iterator[Series]:
    unpacker = Unpacker(configured_rates(recording.config))
    with recording.open() as file:
        index, source_ids = _index(recording, file)
        stations = recording.choose(identify(source_id)[0] for source_id in sorted(source_ids))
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
