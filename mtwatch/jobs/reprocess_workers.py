"""`reprocess`: pieces of the archive go to local processes, or to a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing, suppress
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db import drafts, key_values
from mtwatch.db.archive import holdings
from mtwatch.db.locks import Ownership, Purpose
from mtwatch.db.store import Store
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.replay import Replay
from mtwatch.jobs.reprocess import Piece, ResumeState, plan, publish, work
from mtwatch.model.errors import ConfigError, MtwatchError, OwnedError

_UNCHANGED = "the old results are still in place"


def reprocess(
    store: Store,
    config: Config,
    sites: Sequence[str],
    span_s: tuple[Fraction | None, Fraction | None] = (None, None),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[Fraction, Fraction]:
    """Gives the span that was rebuilt. A daemon may be running; it takes up the new results."""
    # A worker may have another current folder.
    config = config.model_copy(update={"database": str(store.path or config.database)})
    with Ownership(store, Purpose.REPROCESS) as ownership:
        ownership.hold(sites)
        pieces = plan(store, config, sites, *span_s)
        with store.writing() as transaction:
            drafts.discard(transaction, sites, drafts.Draft.REPROCESS)
        resume_state = ResumeState()
        results = _on_dask(pieces, scheduler) if scheduler else _on_cores(pieces, workers)
        with closing(results):
            for done, more in enumerate(results, 1):
                resume_state.add(more, config.estimate.buffer_windows)
                progress(done / len(pieces))
        publish(store, pieces, resume_state)
    with suppress(OwnedError), Ownership(store) as ownership:
        ownership.hold(sites)
        with store.writing() as transaction:
            key_values.store_config(transaction, config)
        catch_up(Replay(store, config, sites, {}))
    with store.reading() as transaction:
        first_s = min(holding.start_s for holding in holdings(transaction, sites).values())
    return max(pieces[0].start_s, first_s), pieces[0].until_s


def _on_cores(pieces: list[Piece], workers: int | None) -> Generator[ResumeState, None, None]:
    workers = min(workers or os.cpu_count() or 1, len(pieces))
    if workers == 1:
        yield from map(work, pieces)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        for future in as_completed(pool.submit(work, piece) for piece in pieces):
            yield future.result()
    except BrokenExecutor:
        raise MtwatchError(
            f"a worker was killed, perhaps for its memory; {_UNCHANGED}. Try fewer --workers"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_dask(pieces: list[Piece], scheduler: str) -> Generator[ResumeState, None, None]:
    try:
        import distributed
    except ImportError:
        raise ConfigError(
            "--scheduler needs Dask; install mtwatch's dask extra "
            "(pip install '.[dask]' in its folder)"
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise ConfigError(f"--scheduler: {error}; give an address like tcp://HOST:8786") from None
    with client:
        futures = distributed.as_completed(client.map(work, pieces, pure=False))
        try:
            yield from (future.result() for future in futures)
        except distributed.KilledWorker:
            raise MtwatchError(f"one piece killed several Dask workers; {_UNCHANGED}") from None
