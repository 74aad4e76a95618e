"""`process`: archived files go through the same engine as live samples."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

from mtwatch.arrays import split_evenly
from mtwatch.config import Config
from mtwatch.daemon.conclude import conclude
from mtwatch.daemon.forks import run_beside
from mtwatch.daemon.janitor import sweep
from mtwatch.daemon.vitals import after_batch
from mtwatch.db import memory
from mtwatch.db.locks import register_sites
from mtwatch.db.replay import Replay
from mtwatch.db.store import Store
from mtwatch.db.stored import stored_engine


def work_through(
    store: Store,
    config: Config,
    start_s: dict[str, Fraction],
    progress: Callable[[float], None] = lambda share: None,
    with_studies: bool = False,
    cores: int = 1,
) -> None:
    """Sites are worked again from `start_s`, so the same files can be run with new settings."""
    names = sorted(config.sites)
    register_sites(store, names)
    with store.writing() as transaction:
        memory.store_config(transaction, config)

    def work(sites: Sequence[str], report: Callable[[float], None] = lambda share: None) -> None:
        conclude(Replay(store, config, sites, start_s), progress=report)

    own, *others = split_evenly(names, min(cores, len(names)))
    store.engine.dispose()
    run_beside(partial(work, own, progress), [partial(work, sites) for sites in others])
    if with_studies:
        from mtwatch.daemon.studies import Studies
        from mtwatch.streams.modes.arrays import take_arrays

        Studies(store, config).run(take_arrays(stored_engine(store)))
    after_batch(store, config)
    sweep(store, config)
