"""Which time series go to which files."""

import logging
from collections.abc import Iterator
from pathlib import Path

from mtwatch.db import key_values
from mtwatch.db.archive import holdings
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store
from mtwatch.formats.output_files import Folder
from mtwatch.formats.recordings.exported_site import write_exported_site
from mtwatch.formats.recordings.mth5_writer import require_mth5, write_mth5
from mtwatch.formats.recordings.writers import Trace, write_csv, write_mseed
from mtwatch.jobs.traces import Kind, Span, traces
from mtwatch.model.errors import ConfigError, MtwatchError

log = logging.getLogger(__name__)


def export_series(
    store: Store, sites: list[str] | None, kind: Kind, span_s: Span, file_format: str, out: Folder
) -> Iterator[Path]:
    """In CSV and miniSEED a file for each site and rate, beside its config; in MTH5 one file."""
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
            (write_csv if file_format == "csv" else write_mseed)(trace, path)
            write_exported_site(trace.stream.site, trace.label, trace.site, out)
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
