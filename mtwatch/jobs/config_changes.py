"""What a new config means for the samples that are stored already."""

import json
import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from mtwatch.config import Config
from mtwatch.config.deployments import is_dated
from mtwatch.config.remotes import distances_km
from mtwatch.db import derived, key_values
from mtwatch.db.alerts import end_alerts_of_finished
from mtwatch.db.archive import holdings
from mtwatch.db.archive_edits import Move, count_values, move_samples
from mtwatch.db.fencing import outdate_engines
from mtwatch.db.locks import register_sites
from mtwatch.db.store import Store, Transaction
from mtwatch.model.errors import ConfigError
from mtwatch.model.spans import ALWAYS, Span, without

# A site's own dipoles are about this long, and a second GPS fix lies well within it.
SAME_PLACE_M = 100.0
_CLEANING = "cleaning/"

log = logging.getLogger(__name__)


class Changes(NamedTuple):
    moves: list[Move]
    spans: list[tuple[str, Span]]  # where a site's engine now sees other samples


def config_in_force(transaction: Transaction) -> Config | None:
    """The one that `run` or `process` last stored."""
    with suppress(ConfigError):
        return key_values.stored_config(transaction)
    return None


def check_config(transaction: Transaction, config: Config) -> Changes:
    """A ConfigError if it cannot be adopted as it stands."""
    old = config_in_force(transaction)
    for site in config.sites:
        if question := position_question(transaction, old, config, site):
            raise ConfigError(question)
    changes = changes_from(transaction, old, config)
    _check_moves(transaction, config, changes.moves)
    return changes


def adopt_config(store: Store, config: Config) -> list[str]:
    """Stores it, and brings the archive in line. Gives the sites that must be processed again."""
    rewound = []
    with store.reading() as transaction:
        changes = check_config(transaction, config)
    register_sites(store, [move.to_site for move in changes.moves])
    with store.writing() as transaction:
        if changes.spans:
            from mtwatch.jobs.rewind import rewind  # the engine is slow to import

            outdate_engines(transaction)
            changes, before = check_config(transaction, config), holdings(transaction)
            move_samples(transaction, changes.moves)
            rewound = rewind(store, transaction, config, changes.spans, before)
        recorded, old = {site for site, _ in holdings(transaction)}, config_in_force(transaction)
        cleaned = {site: _cleaning(config, site) for site in config.sites}
        cleaned |= {
            site: was
            for site in recorded.intersection(cleaned)
            if (was := _cleaned_with(transaction, old, site))
        }
        key_values.remember(transaction, _CLEANING, {f"{s}/": c for s, c in cleaned.items()})
        key_values.store_config(transaction, config)
        end_alerts_of_finished(transaction, config, datetime.now(UTC))
    for move in changes.moves:
        log.warning("the samples of %s %s now belong to %s", move.site, move.span, move.to_site)
    return rewound


def position_question(
    transaction: Transaction, old: Config | None, config: Config, name: str
) -> str | None:
    """Unless the site is where its stored samples were recorded."""
    site, was = config.sites[name], old.sites.get(name) if old else None
    if site.latitude is None or site.longitude is None or not holdings(transaction, [name]):
        return None
    if was and was.latitude is not None and was.longitude is not None:
        position: tuple[float, float] | None = was.latitude, was.longitude
    else:
        position = derived.last_position(transaction, name)
    if position is None or site.mistaken_position == list(position):
        return None
    (apart_km,) = distances_km(np.array(position), np.array([[site.latitude, site.longitude]]))
    if apart_km * 1000 <= SAME_PLACE_M:
        return None
    return (
        f"sites.{name} is now {apart_km:,.1f} km from where its stored samples were "
        f"recorded. If the logger was moved, give {name} its old position and an until, and add a "
        f'new site with a since and sources = [{{topic = "mt/{name}/data"}}] or the logger\'s '
        f"other source. If the old position was wrong, add mistaken_position = {list(position)}"
    )


def changes_from(transaction: Transaction, old: Config | None, new: Config) -> Changes:
    if old is None:
        return Changes([], [])
    moves = [move for move in _moves(old, new) if count_values(transaction, move.site, move.span)]
    spans = [(site, move.span) for move in moves for site in move[:2]]
    for name in sorted(old.sites.keys() & new.sites.keys()):
        was, now = old.sites[name], new.sites[name]
        differing = without(was.spans, now.spans) + without(now.spans, was.spans)
        if was.magnetics_from != now.magnetics_from:
            differing = [ALWAYS]
        spans += [(name, span) for span in differing if count_values(transaction, name, span)]
    # What retention has left of earlier time cannot be made again, so it stays, and is masked.
    raw_from = {h.stream.site: h.start_s for h in holdings(transaction).values() if h.pruned_to}
    raw = (
        (site, span.common(Span.between(raw_from.get(site, span.start_s), span.end_s)))
        for site, span in spans
    )
    return Changes(moves, [(site, span) for site, span in raw if span])


def _moves(old: Config, new: Config) -> list[Move]:
    """Where a logger's new dates give its samples to another site than they were stored at."""
    moves: list[Move] = []
    for logger, served in new.deployments.items():
        earlier = old.deployments.get(logger, []) if is_dated(served) else []
        for was, now in product(earlier, served):
            both = was.stored.common(now.stored)
            # Sites that share one logger's channels each keep their own.
            kept = [each.stored for each in served if each.site == was.site]
            kept += [each.stored for each in earlier if each.site == now.site]
            kept += [move.span for move in moves if move[:2] == (was.site, now.site)]
            if both and was.site in new.sites:
                moves += [Move(was.site, now.site, span) for span in without([both], kept)]
    return moves


def _check_moves(transaction: Transaction, config: Config, moves: list[Move]) -> None:
    for move, cause in _obstacles(transaction, config, moves):
        raise ConfigError(
            f"the samples of {move.site} {move.span} would go to {move.to_site}, but {cause}"
        )


def _obstacles(
    transaction: Transaction, config: Config, moves: list[Move]
) -> Iterator[tuple[Move, str]]:
    for one, other in combinations(moves, 2):
        shares_a_site = one.site == other.site or one.to_site == other.to_site
        if shares_a_site and one.span.common(other.span):
            yield (
                one,
                "several loggers served a site then, and cannot be told apart; check the dates",
            )
    for move in moves:
        held = holdings(transaction, [move.site]).values()
        if any(each.stream.rate_hz not in config.sites[move.to_site].rates_hz for each in held):
            yield move, "that site has another sample rate; correct it, or the dates"
        extent = Span.between(min(h.start_s for h in held), max(h.end_s for h in held))
        leaving = [each.span for each in moves if each.site == move.to_site]
        for span in without(filter(None, [move.span.common(extent)]), leaving):
            if count_values(transaction, move.to_site, span):
                yield move, "that site has samples then; `mtwatch delete` those of one of the two"


def has_other_cleaning(
    transaction: Transaction, old: Config | None, config: Config, site: str
) -> bool:
    """Whether some of the site's stored windows were made with other settings than `config`'s."""
    return _cleaned_with(transaction, old, site) not in (None, _cleaning(config, site))


def note_cleaning(transaction: Transaction, config: Config, sites: Collection[str]) -> None:
    """All of these sites' samples have been worked with `config`."""
    key_values.remember(transaction, _CLEANING, {f"{s}/": _cleaning(config, s) for s in sites})


def forget_cleaning(transaction: Transaction, site: str) -> None:
    derived.remove_keys(transaction, f"{_CLEANING}{site}/")


def _cleaned_with(transaction: Transaction, old: Config | None, site: str) -> str | None:
    noted = key_values.recall(transaction, f"{_CLEANING}{site}/").get("")
    return noted or (_cleaning(old, site) if old and site in old.sites else None)


def _cleaning(config: Config, site: str) -> str:
    """The keys that act before windows are buffered, so that only new work takes them up."""
    periods = {"shortest_period_s", "longest_period_s"}
    keys = {
        **config.despike.model_dump(mode="json", exclude_defaults=True),
        **config.estimate.model_dump(include=periods, exclude_defaults=True),
        **config.sites[site].model_dump(include={"mains_hz"}, exclude_defaults=True),
    }
    return json.dumps(keys, sort_keys=True)
