"""Changing the spectral blocks that a site's checkpoints hold."""

from collections.abc import Callable, Iterable
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db.checkpoints import list_checkpoints, read_state, rewrite_state
from mtwatch.db.store import Transaction
from mtwatch.engine.record_blocks import RecordBlocks
from mtwatch.engine.station import with_changed_blocks


def change_blocks(
    transaction: Transaction, config: Config, site: str, change: Callable[[RecordBlocks], None]
) -> None:
    """In every checkpoint, since late samples may send the engine back to any."""
    for checkpoint in list_checkpoints(transaction, [site]).get(site, []):
        state = with_changed_blocks(config, site, read_state(transaction, checkpoint), change)
        rewrite_state(transaction, checkpoint, state)


def forget_blocks(
    transaction: Transaction,
    config: Config,
    site: str,
    users: Iterable[str],
    start_s: Fraction | None,
    end_s: Fraction | None,
) -> None:
    """Take a span of `site` out of its own blocks, and out of those of the sites that use it."""
    for holder in {site, *users} & config.sites.keys():
        change_blocks(transaction, config, holder, lambda each: each.forget(site, start_s, end_s))
