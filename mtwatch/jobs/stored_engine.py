"""The engine's present state, for commands that only read."""

from collections.abc import Collection
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db import key_values
from mtwatch.db.archive import Archive
from mtwatch.db.store import Store
from mtwatch.engine.engine import Engine
from mtwatch.jobs.resume import resume
from mtwatch.model.errors import ConfigError, quoted


def stored_engine(
    store: Store, sites: Collection[str] | None = None, config: Config | None = None
) -> Engine:
    """The engine of `config`, by default the stored one, taken to the end of the archive."""
    with store.reading() as transaction:
        config = config or key_values.stored_config(transaction)
    for site in sites or ():
        if site not in config.sites:
            raise ConfigError(f"{quoted(site)} is not a site; there are {', '.join(config.sites)}")
    archive = Archive(store)
    engine = resume(store, archive, config, sites or list(config.sites), {}).engine
    for station in engine.stations.values():
        station.intervals.stop()
    ends_s = [held.end_s for stream, held in archive.refresh().items() if stream in engine.readers]
    for _ in engine.flush(max(ends_s, default=Fraction(0))):
        pass
    return engine
