"""Time series as CSV and miniSEED."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mtwatch.config import Site
from mtwatch.formats.output_files import replacing
from mtwatch.formats.payloads import encode_mseed
from mtwatch.model.samples import CHANNELS, Packet, Stream

_FASTEST_IN_MICROSECONDS_HZ = 1000
_SEED_2_STATION = re.compile(r"[A-Za-z0-9]{1,5}")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trace:
    """One stream's samples in order of time. They can be gone through once."""

    label: str  # raw, cleaned, mt or noise
    stream: Stream
    site: Site  # says what the values mean
    rows: list[int]  # of the channels that the stream has
    packets: Iterable[Packet]


def write_mseed(trace: Trace, path: Path) -> None:
    """More programs read version 2, but only version 3 has room for a long name."""
    version = 2 if _SEED_2_STATION.fullmatch(trace.stream.site) else 3
    if version == 3:
        log.warning(
            "%s is miniSEED 3, which ObsPy cannot read: version 2 has room for only five letters "
            "and digits of a site's name; read it with pymseed, or export MTH5 or CSV",
            path.name,
        )
    with replacing(path) as file:
        for packet in trace.packets:
            file.write(encode_mseed(packet, version=version))


def write_csv(trace: Trace, path: Path) -> None:
    names = ["time", *(CHANNELS[row] for row in trace.rows)]
    options = csv.WriteOptions(include_header=False, quoting_style="none")
    with replacing(path) as file:
        file.write(f"{','.join(names)}\n".encode())
        for packet in trace.packets:
            csv.write_csv(pa.table(list(_columns(packet, trace.rows)), names), file, options)


def _columns(packet: Packet, rows: Iterable[int]) -> Iterator[pa.Array]:
    """Of the rows that hold a sample. Their times include the mean lag of the channels."""
    present = ~np.isnan(packet.values)
    kept = np.flatnonzero(present.any(axis=0))
    is_slow = packet.rate_hz <= _FASTEST_IN_MICROSECONDS_HZ
    unit, ticks_per_s = ("us", 10**6) if is_slow else ("ns", 10**9)
    place = kept.astype(float)
    if packet.lag is not None:
        place += (packet.lag * present).sum(axis=0)[kept] / present.sum(axis=0)[kept]
    start, fraction = divmod(packet.first * ticks_per_s / packet.rate_hz, 1)
    ticks = np.rint(float(fraction) + place * float(ticks_per_s / packet.rate_hz)).astype(np.int64)
    text = pa.array(start + ticks, pa.timestamp(unit)).cast(pa.string())
    yield pc.binary_join_element_wise(pc.replace_substring(text, " ", "T"), "Z", "")
    for row in rows:
        yield pa.array(packet.values[row, kept], from_pandas=True)
