"""Which stored estimates go to which files."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from mtwatch.config.inversion import Inversion
from mtwatch.db import memory
from mtwatch.db.estimates import BEST, best_sounding, interval_lengths_s, soundings
from mtwatch.db.export.edi import write_edi
from mtwatch.db.export.emtf_xml import write_emtf_xml
from mtwatch.db.export.files import make_folder
from mtwatch.db.export.modem import write_modem
from mtwatch.db.export.table import write_csv
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store, Transaction
from mtwatch.errors import ConfigError, InputError
from mtwatch.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.streams.rotation import rotate

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    sites: list[str] | None = None
    interval_s: int | None = None  # None for the best estimate
    since: datetime | None = None
    until: datetime | None = None
    azimuth_deg: float | None = None
    without_culled: bool = False


def export_estimates(store: Store, selection: Selection, suffix: str, out: Path) -> Iterator[Path]:
    """A file for each site; in EDI and XML, for each interval too; for ModEM, one for all."""
    written, array = False, []
    with store.reading() as transaction:
        sites = known_sites(transaction, selection.sites)
        lengths_s = interval_lengths_s(transaction, sites)
        if selection.interval_s not in (None, *lengths_s):
            stored = ", ".join(map(str, lengths_s)) or "none yet"
            raise ConfigError(f"--interval: no estimate has that length; there are: {stored}")
        for site in sites:
            found = _selected(transaction, site, selection)
            if not found:
                log.warning("%s has no estimate to export", site)
                continue
            make_folder(out)
            written = True
            if suffix == "modem":
                array += found
            else:
                yield from _write(found, suffix, out)
    if array:
        write_modem(array, path := out / "modem.dat")
        yield path
    if not written:
        raise ConfigError("there is no estimate to export; `mtwatch status` shows what is stored")


def _selected(transaction: Transaction, site: str, selection: Selection) -> list[Sounding]:
    span = selection.since, selection.until
    if selection.interval_s is not None:
        found = list(soundings(transaction, site, selection.interval_s, *span))
    elif any(span):
        found = list(soundings(transaction, site, BEST, *span))[-1:]
    else:
        found = [best] if (best := best_sounding(transaction, site)) else []
    if selection.without_culled:
        settings = memory.stored_config(transaction).inversion
        found = [_culled(sounding, settings) for sounding in found if _has_values(sounding)]
    if selection.azimuth_deg is not None:
        found = [rotate(sounding, selection.azimuth_deg) for sounding in found]
    return [sounding for sounding in found if _has_values(sounding)]


def _has_values(sounding: Sounding) -> bool:
    return any(row.available and row.output in LOCAL_OUTPUTS for row in sounding.responses)


def _culled(sounding: Sounding, settings: Inversion) -> Sounding:
    """The estimate is inverted afresh, since a stored model may be of an older one."""
    from mtwatch.streams.inversion.models import without_culled

    try:
        return without_culled(sounding, settings)
    except InputError as error:
        log.warning("%s; it is exported whole", error)
        return sounding


def _write(found: list[Sounding], suffix: str, out: Path) -> Iterator[Path]:
    stem = found[0].site + (f"_{found[0].interval_s}s" if found[0].interval_s else "")
    if suffix == "csv":
        write_csv(found, path := out / f"{stem}.csv")
        yield path
        return
    for sounding in found:
        time = f"_{sounding.start:%Y%m%dT%H%M%SZ}" if sounding.interval_s else ""
        (write_edi if suffix == "edi" else write_emtf_xml)(
            sounding, path := out / f"{stem}{time}.{suffix}"
        )
        yield path
