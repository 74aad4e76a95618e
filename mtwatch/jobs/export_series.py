"""Which time series go to which files, and the writers of CSV and miniSEED."""

import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mtwatch.db import key_values
from mtwatch.db.archive import holdings
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store
from mtwatch.formats.output_files import Folder, replacing
from mtwatch.formats.payloads import encode_mseed
from mtwatch.formats.recordings.mth5_writer import require_mth5, write_mth5
from mtwatch.jobs.traces import Kind, Span, Trace, traces
from mtwatch.model.errors import ConfigError, MtwatchError
from mtwatch.model.samples import CHANNELS, Packet

log = logging.getLogger(__name__)

_FASTEST_IN_MICROSECONDS_HZ = 1000
_SEED_2_STATION = re.compile(r"[A-Za-z0-9]{1,5}")


def export_series(
    store: Store, sites: list[str] | None, kind: Kind, span_s: Span, file_format: str, out: Folder
) -> Iterator[Path]:
    """In CSV and miniSEED a file for each site and rate; in MTH5 one for all."""
    if file_format == "mth5":
        require_mth5()
    by_label: dict[str, list[Trace]] = {}
    written = False
    for trace in _selected(store, sites, kind, span_s):
        written = True
        if file_format == "mth5":
            by_label.setdefault(trace.label, []).append(trace)
        else:
            path = out.place(f"{_stem(trace)}.{file_format}")
            (_write_csv if file_format == "csv" else _write_mseed)(trace, path)
            yield path
    for label, alike in by_label.items():
        write_mth5(alike, path := out.place(f"{label}.h5"))
        yield path
    if not written:
        raise ConfigError("there is no series to export; `mtwatch status` shows what is stored")


def _selected(store: Store, named: list[str] | None, kind: Kind, span_s: Span) -> Iterator[Trace]:
    with store.reading() as transaction:
        config, sites = key_values.stored_config(transaction), known_sites(transaction, named)
        held = holdings(transaction, sites)
    for site in sites:
        own = [held[stream] for stream in sorted(held) if stream.site == site]
        try:
            if site not in config.sites:
                raise ConfigError(f"{site} has left the config; put it back to export its series")
            found = [trace for each in own for trace in traces(store, config, each, kind, span_s)]
        except MtwatchError as error:
            if named:
                raise
            log.warning("%s", error)  # one site that cannot be exported must not stop the rest
            continue
        if not found:
            log.warning("%s has no samples to export", site)
        yield from found


def _stem(trace: Trace) -> str:
    """The site comes before the first dot, which is where `mtwatch process` looks for it."""
    name, rate_hz = trace.stream
    is_continuous = rate_hz == trace.site.sample_rate
    return f"{name}.{trace.label}" + ("" if is_continuous else f".{float(rate_hz):.10g}Hz")


def _write_mseed(trace: Trace, path: Path) -> None:
    """More programs read version 2, but only version 3 has room for a long name."""
    version = 2 if _SEED_2_STATION.fullmatch(trace.stream.site) else 3
    with replacing(path) as file:
        for packet in trace.packets:
            file.write(encode_mseed(packet, version=version))


def _write_csv(trace: Trace, path: Path) -> None:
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
