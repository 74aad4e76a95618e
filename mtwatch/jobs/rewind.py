"""Taking the stored results back to before samples that have been removed, moved or re-dated."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db import derived
from mtwatch.db.archive import Holding, holdings
from mtwatch.db.checkpoints import read_pages, to_us, write_pages
from mtwatch.db.fencing import JoinedStore, fenced
from mtwatch.db.locks import Ownership
from mtwatch.db.store import Store, Transaction
from mtwatch.engine.masking import exclusions
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.replay import Replay
from mtwatch.model.errors import OwnedError
from mtwatch.model.masks import Mask
from mtwatch.model.samples import Stream
from mtwatch.model.spans import Span
from mtwatch.streams.buffer import ALL_WINDOWS
from mtwatch.streams.despike.context import BLOCK


def users_of(config: Config, sites: Collection[str]) -> list[str]:
    """The other sites that take one of these as a remote, or borrow its magnetic field."""
    return [
        name
        for name, site in sorted(config.sites.items())
        if name not in sites and {site.magnetics_from, *config.remotes[name]}.intersection(sites)
    ]


def affected_by(config: Config, site: str) -> list[str]:
    """Its users despike with its samples, and their users take the windows that come of that."""
    near = [site, *users_of(config, [site])]
    return sorted(config.sites.keys() & {*near, *users_of(config, near)})


def rewind(
    store: Store,
    transaction: Transaction,
    config: Config,
    changed: Iterable[tuple[str, Span]],
    before: Mapping[Stream, Holding],
) -> list[str]:
    """Removes what came of these spans of these sites. Gives the sites to be processed again.

    `before` is what the archive held before the change, which `transaction` has made.
    """
    held, since_s = holdings(transaction), dict[str, Fraction]()
    for site, span in changed:
        own = [holding for holding in before.values() if holding.stream.site == site]
        own += [holding for holding in held.values() if holding.stream.site == site]
        affected = affected_by(config, site)
        derived.remove_rows(transaction, derived.derived_rows(transaction, site, span, affected))
        derived.remove_keys(transaction, f"alerts/{site}/reading ")
        for holding in own:
            if holding.stream in held:
                _remove_windows(transaction, held[holding.stream], span)
            else:  # no checkpoint may hold a stream that is gone
                began_s = (holding.first - BLOCK) / holding.stream.rate_hz
                derived.remove_checkpoints(transaction, site, to_us(began_s))
        is_pruned = any(holding.pruned_to for holding in own)
        first_s = min((holding.start_s for holding in own), default=span.end_s)
        start_s = span.start_s if is_pruned else max(span.start_s, first_s)
        for name in affected if start_s < span.end_s else ():
            since_s[name] = min(since_s.get(name, start_s), start_s)
    if since_s:  # it stores the checkpoints, buffers and flags that it starts from
        Replay(JoinedStore(store, transaction), config, sorted(since_s), since_s)
    return sorted(since_s)


def _remove_windows(transaction: Transaction, holding: Holding, span: Span) -> None:
    """A rewind leaves those from before the first sample that is still stored."""
    site, rate_hz = holding.stream
    (exclusion,) = exclusions([Mask(site, span, "")], span.start_s, span.end_s)
    kept = [
        (level, held[~exclusion.touches(rate_hz, level, held.index, held.index)], ALL_WINDOWS)
        for level, held in read_pages(transaction, holding.id).items()
    ]
    write_pages(transaction, holding.id, kept)


def work_again(
    store: Store,
    config: Config,
    sites: Collection[str],
    progress: Callable[[float], None] = lambda share: None,
) -> bool:
    """To the end of the archive. False if a daemon owns the sites, and so does it itself."""
    with suppress(OwnedError), Ownership(store) as ownership:
        ownership.hold(sites)
        if sites:
            catch_up(Replay(fenced(store), config, sites, {}), progress=progress)
        return True
    return False
