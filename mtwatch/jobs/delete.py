"""`delete`: samples go, with all that came of them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from mtwatch.config import Config
from mtwatch.db import archive_edits, derived, key_values
from mtwatch.db.archive import holdings
from mtwatch.db.fencing import outdate_engines
from mtwatch.db.locks import Ownership, Purpose
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store, Transaction
from mtwatch.jobs.config_changes import config_in_force, forget_cleaning
from mtwatch.jobs.rewind import affected_by, rewind, users_of, work_again
from mtwatch.jobs.stored_blocks import forget_blocks
from mtwatch.model.errors import OwnedError
from mtwatch.model.spans import ALWAYS, Span


@dataclass(frozen=True)
class Deletion:
    """What goes."""

    values: int  # summed over channels
    rows: dict[str, int]  # by table
    other_sites: list[str]  # whose results are made again
    has_record: bool  # whether the span has samples, or had some before retention took them


def plan_deletion(transaction: Transaction, site: str, span: Span) -> Deletion:
    known_sites(transaction, [site])
    config = config_in_force(transaction)
    affected = affected_by(config, site) if config else []
    rows = derived.derived_rows(transaction, site, span, affected)
    if span == ALWAYS:
        own = derived.all_rows(site)
        rows = own | {table: own.get(table, which) | which for table, which in rows.items()}
    values = archive_edits.count_values(transaction, site, span)
    others = [name for name in affected if name != site]
    pruned_s = (h.start_s for h in holdings(transaction, [site]).values() if h.pruned_to)
    has_record = values > 0 or any(span.start_s < time_s for time_s in pruned_s)
    return Deletion(values, derived.count_rows(transaction, rows), others, has_record)


def delete(
    store: Store, site: str, span: Span, progress: Callable[[float], None] = lambda share: None
) -> bool:
    """In one transaction. Gives False if a daemon is left to make the new results."""
    with store.reading() as transaction:
        config = config_in_force(transaction)
    with Ownership(store, Purpose.REPROCESS) as reprocessing:
        reprocessing.hold([site, *(affected_by(config, site) if config else ())])
        with store.writing() as transaction:
            outdate_engines(transaction)
            config = config and key_values.stored_config(transaction)
            rewound = _remove(store, transaction, config, site, span)
    is_done = config is None or work_again(store, config, rewound, progress)
    if span == ALWAYS:
        # A daemon's lock is on the site's number, which must not be given to another meanwhile.
        with suppress(OwnedError), Ownership(store) as ownership:
            ownership.hold([site])
            with store.writing() as transaction:
                derived.remove_site(transaction, site)
    return is_done


def _remove(
    store: Store, transaction: Transaction, config: Config | None, site: str, span: Span
) -> list[str]:
    before = holdings(transaction)
    archive_edits.remove_samples(transaction, site, span)
    if config and any(holding.pruned_to for holding in before.values()):  # no rewind reaches there
        forget_blocks(transaction, config, site, users_of(config, [site]), span.start_s, span.end_s)
    rewound = rewind(store, transaction, config, [(site, span)], before) if config else []
    if not holdings(transaction, [site]):
        forget_cleaning(transaction, site)
    if span == ALWAYS:
        derived.remove_rows(transaction, derived.all_rows(site))
        derived.remove_keys(transaction, f"alerts/{site}/")
    return rewound
