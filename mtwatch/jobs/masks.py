"""Adding and lifting masks, and making the best estimates that they change."""

from dataclasses import replace

from mtwatch.db import masks
from mtwatch.db.fencing import outdate_engines
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store
from mtwatch.jobs.config_changes import config_in_force
from mtwatch.jobs.rewind import users_of, work_again
from mtwatch.model.errors import ConfigError
from mtwatch.model.masks import Mask


def add_mask(store: Store, mask: Mask, estimate_again: bool = True) -> Mask:
    with store.writing() as transaction:
        outdate_engines(transaction)
        known_sites(transaction, [mask.site])
        mask = replace(mask, number=masks.add_mask(transaction, mask))
    if estimate_again:
        _estimate_again(store, mask.site)
    return mask


def lift_mask(
    store: Store, number: int, site: str | None = None, estimate_again: bool = True
) -> Mask:
    with store.writing() as transaction:
        outdate_engines(transaction)
        mask = next((each for each in masks.list_masks(transaction) if each.number == number), None)
        if mask is None or site not in (None, mask.site):
            raise ConfigError(
                f"{site or 'the database'} has no mask {number}; `mtwatch mask` lists them"
            )
        masks.remove_mask(transaction, number)
    if estimate_again:
        _estimate_again(store, mask.site)
    return mask


def _estimate_again(store: Store, site: str) -> None:
    """For the page and the SQL views, which show what is stored."""
    with store.reading() as transaction:
        config = config_in_force(transaction)
    if config is not None:
        work_again(store, config, sorted(config.sites.keys() & {site, *users_of(config, [site])}))
