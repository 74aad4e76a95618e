"""`process`: archived files go through the same engine as live samples."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

from mtwatch.config import Config
from mtwatch.db.archive import holdings
from mtwatch.db.fencing import fenced
from mtwatch.db.locks import register_sites
from mtwatch.db.store import Store
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.config_changes import adopt_config, note_cleaning
from mtwatch.jobs.maintenance import sweep
from mtwatch.jobs.processes import run_beside
from mtwatch.jobs.replay import Replay
from mtwatch.jobs.service_alerts import after_batch
from mtwatch.jobs.stored_engine import stored_engine
from mtwatch.model.arrays import split_evenly


def process_archive(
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
    adopt_config(store, config)
    store = fenced(store)

    def work(sites: Sequence[str], report: Callable[[float], None] = lambda share: None) -> None:
        catch_up(Replay(store, config, sites, start_s), progress=report)

    own, *others = split_evenly(names, min(cores, len(names)))
    store.engine.dispose()
    run_beside(partial(work, own, progress), [partial(work, sites) for sites in others])
    with store.writing() as transaction:
        held = holdings(transaction, start_s).values()
        in_part = {h.stream.site for h in held if h.start_s < start_s[h.stream.site]}
        note_cleaning(transaction, config, start_s.keys() - in_part)
    if with_studies:
        from mtwatch.engine.site_arrays import take_arrays
        from mtwatch.jobs.studies import Studies

        Studies(store, config).run(take_arrays(stored_engine(store)))
    after_batch(store, config)
    sweep(store, config)
