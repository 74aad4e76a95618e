"""Which stored estimates go to which files."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mtwatch.config import Config
from mtwatch.config.inversion import Inversion
from mtwatch.db import key_values
from mtwatch.db.estimates import interval_lengths_s, soundings
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store, Transaction
from mtwatch.estimation.rotation import rotate
from mtwatch.formats.output_files import Folder
from mtwatch.formats.transfer_functions import csv_table, edi, emtf_xml, modem
from mtwatch.jobs.soundings import Present, present_soundings, require_some, warn_if_out_of_date
from mtwatch.model.errors import ConfigError, InputError
from mtwatch.model.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.model.spans import ALWAYS, Span

log = logging.getLogger(__name__)

_ONE_SOUNDING_A_FILE = {
    "edi": (edi.write_edi, edi.SIGNATURE),
    "xml": (emtf_xml.write_emtf_xml, emtf_xml.SIGNATURE),
}


@dataclass(frozen=True)
class Selection:
    sites: list[str] | None = None
    interval_s: int | None = None  # None for the best estimate
    span: Span = ALWAYS
    azimuth_deg: float | None = None
    without_culled: bool = False
    config: Config | None = None  # by default the stored one


def export_estimates(
    store: Store, selection: Selection, suffix: str, out: Folder
) -> Iterator[Path]:
    """A file for each site; in EDI and XML, for each interval too; for ModEM, one for all."""
    written, array, best = False, [], {}
    if selection.interval_s is None:
        best = present_soundings(store, selection.sites, selection.span, selection.config)
        require_some(best, selection.span)
    with store.reading() as transaction:
        sites = known_sites(transaction, selection.sites)
        lengths_s = interval_lengths_s(transaction, sites)
        if selection.interval_s not in (None, *lengths_s):
            stored = ", ".join(map(str, lengths_s)) or "none yet"
            raise ConfigError(f"--interval: no estimate has that length; there are: {stored}")
        present = Present(transaction, selection.config)
        for site in sites:
            if selection.interval_s is None:
                found = list(filter(None, [best.get(site)]))
            else:
                span = selection.span.since, selection.span.until
                found = list(
                    present.marked(soundings(transaction, site, selection.interval_s, *span))
                )
            warn_if_out_of_date(found)
            found = _prepared(transaction, found, selection)
            if not found:
                log.warning("%s has no estimate to export", site)
                continue
            written = True
            if suffix == "modem":
                array += found
            else:
                yield from _write(found, suffix, out)
    if array:
        modem.write_modem(array, path := out.place("modem.dat", modem.SIGNATURE))
        yield path
    if not written:
        raise ConfigError("there is no estimate to export; `mtwatch status` shows what is stored")


def _prepared(
    transaction: Transaction, found: list[Sounding], selection: Selection
) -> list[Sounding]:
    if selection.without_culled:
        settings = key_values.stored_config(transaction).inversion
        found = [_culled(sounding, settings) for sounding in found if _has_values(sounding)]
    if selection.azimuth_deg is not None:
        found = [rotate(sounding, selection.azimuth_deg) for sounding in found]
    return [sounding for sounding in found if _has_values(sounding)]


def _has_values(sounding: Sounding) -> bool:
    return any(row.available and row.output in LOCAL_OUTPUTS for row in sounding.responses)


def _culled(sounding: Sounding, settings: Inversion) -> Sounding:
    """The estimate is inverted afresh, since a stored model may be of an older one."""
    from mtwatch.inversion.models import without_culled

    try:
        return without_culled(sounding, settings)
    except InputError as error:
        log.warning("%s; it is exported whole", error)
        return sounding


def _write(found: list[Sounding], suffix: str, out: Folder) -> Iterator[Path]:
    stem = found[0].site + (f"_{found[0].interval_s}s" if found[0].interval_s else "")
    if suffix == "csv":  # SITE.csv is the usual name of a recording
        csv_table.write_csv(found, path := out.place(f"{stem}.estimates.csv", csv_table.SIGNATURE))
        yield path
        return
    write, signature = _ONE_SOUNDING_A_FILE[suffix]
    for sounding in found:
        time = f"_{sounding.start:%Y%m%dT%H%M%SZ}" if sounding.interval_s else ""
        write(sounding, path := out.place(f"{stem}{time}.{suffix}", signature))
        yield path
