"""The files of `mtwatch export`, for a browser."""

import io
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from mtwatch.db.archive import Holding, holdings
from mtwatch.db.store import Store
from mtwatch.formats.output_files import Folder
from mtwatch.formats.transfer_functions import write_csv, write_edi, write_emtf_xml
from mtwatch.formats.transfer_functions.modem import write_modem
from mtwatch.jobs.export_estimates import Selection, export_estimates
from mtwatch.jobs.export_series import export_series
from mtwatch.jobs.traces import Kind
from mtwatch.model.errors import InputError
from mtwatch.model.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.model.spans import Span
from mtwatch.web.documents import AbsentError

EstimateFormat = Literal["edi", "xml", "modem", "csv"]
SeriesFormat = Literal["csv", "mseed", "mth5"]

MOST_SAMPLES = 2**20  # as CSV about 100 MB, which the server holds in memory
MOST_FILES = 1000


class Download(NamedTuple):
    name: str
    content: bytes


def of_sounding(sounding: Sounding | None, file_format: EstimateFormat) -> Download:
    rows = sounding.responses if sounding else ()
    if sounding is None or not any(r.available and r.output in LOCAL_OUTPUTS for r in rows):
        raise AbsentError("there is no such estimate to export")

    def write(folder: Folder) -> list[Path]:
        suffix = {"modem": "dat", "csv": "estimates.csv"}.get(file_format, file_format)
        path = folder.place(f"{sounding.site}.{suffix}")
        if file_format in ("edi", "xml"):
            (write_edi if file_format == "edi" else write_emtf_xml)(sounding, path)
        else:
            (write_modem if file_format == "modem" else write_csv)([sounding], path)
        return [path]

    return _packed(write, sounding.site)


def of_estimates(store: Store, selection: Selection, file_format: EstimateFormat) -> Download:
    if file_format == "modem" and selection.interval_s is not None:
        raise InputError("a ModEM file holds one estimate of each site; choose another format")
    return _packed(lambda out: export_estimates(store, selection, file_format, out), "estimates")


def of_series(
    store: Store, site: str, kind: Kind, span: Span, file_format: SeriesFormat
) -> Download:
    with store.reading() as transaction:
        count = sum(_samples_within(each, span) for each in holdings(transaction, [site]).values())
    if count > MOST_SAMPLES:
        raise InputError(
            f"the span holds up to {count} samples, and the page can give {MOST_SAMPLES}; "
            "choose a shorter one, or use `mtwatch export --series`"
        )
    span_s = span.start_s if span.since else None, span.end_s if span.until else None
    return _packed(lambda out: export_series(store, [site], kind, span_s, file_format, out), site)


def _samples_within(holding: Holding, span: Span) -> int:
    """At most. Bursts fill only a part of their span."""
    first, stop = span.samples(holding.stream.rate_hz)
    overlap = max(min(stop, holding.stop) - max(first, holding.first), 0)
    return min(overlap, holding.value_count // max(holding.channels.bit_count(), 1))


def _packed(write: Callable[[Folder], Iterable[Path]], stem: str) -> Download:
    """Several files go in a ZIP archive."""
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        for path in write(Folder(Path(folder))):
            paths.append(path)
            if len(paths) > MOST_FILES:
                raise InputError(
                    f"that is over {MOST_FILES} files; choose CSV, or use `mtwatch export`"
                )
        if len(paths) == 1:
            return Download(paths[0].name, paths[0].read_bytes())
        return Download(f"{stem}.zip", _zipped(paths))


def _zipped(paths: Sequence[Path]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for path in paths:
            archive.write(path, path.name)
    return content.getvalue()
