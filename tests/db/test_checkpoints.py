import re
import zlib
from itertools import pairwise

import numpy as np
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st

from mtwatch.db import checkpoints, schema
from mtwatch.db.store import Store
from mtwatch.jobs.process import process_archive
from mtwatch.jobs.replay import Replay
from tests.support.product import config_for, run
from tests.support.stored import assert_same_results

# A digest of the names and types in a checkpoint of each format.
LAYOUTS = {1: "c7210d89", 2: "837c4839", 3: "c4ddc5c9"}


def test_a_new_layout_of_the_state_has_a_new_format(processed):
    with Store.open(processed) as store, store.reading() as transaction:
        newest = checkpoints.list_checkpoints(transaction, ["A"])["A"][-1]
        state = checkpoints.read_state(transaction, newest)
    layout = sorted(
        {(re.sub(r"\d+", "", name), a.dtype.str[:2], a.ndim) for name, a in state.items()}
    )
    digest = f"{zlib.crc32(repr(layout).encode()):08x}"
    assert digest == LAYOUTS[checkpoints.FORMAT], "raise checkpoints.FORMAT, and add it here"


def test_work_goes_on_from_format_2(processed, sqlite_url, survey):
    run("restore", processed.removeprefix("sqlite:///"), "--db", sqlite_url)
    with Store.open(sqlite_url) as store:
        with store.writing() as transaction:
            for site, stored in checkpoints.list_checkpoints(transaction, ["A", "B"]).items():
                for each in stored:
                    state = checkpoints.read_state(transaction, each)
                    assert state.pop("samples/health/quietest").shape == (5,), site
                    checkpoints.rewrite_state(transaction, each, state)
            transaction.execute(sa.update(schema.checkpoints).values(format=2))
            transaction.execute(sa.delete(schema.chunks))  # so that it cannot start afresh
        engine = Replay(store, config_for(survey), ["A", "B"]).engine
    assert all(pipeline.has_windows for pipeline in engine.pipelines())
    assert np.isinf(engine.stations["A"].state()["samples/health/quietest"]).all()


def test_checkpoints_of_another_format_are_rebuilt_from_the_archive(processed, sqlite_url, survey):
    run("restore", processed.removeprefix("sqlite:///"), "--db", sqlite_url)
    with Store.open(sqlite_url) as store:
        with store.writing() as transaction:
            transaction.execute(sa.update(schema.checkpoints).values(format=0, data=b"old"))
            transaction.execute(sa.update(schema.pages).values(data=b"old"))
        process_archive(store, config_for(survey), {})
    assert_same_results(sqlite_url, processed, "AB")


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=300))
def test_thinning_leaves_few_and_no_new_gap_longer_than_its_age(steps):
    times = np.cumsum(steps).tolist()
    kept = sorted(checkpoints.thinned(times))
    assert (kept[0], kept[-1]) == (0, len(times) - 1)
    assert len(kept) <= 2 * np.log2(times[-1]) + 3
    for older, newer in pairwise(kept):
        assert newer == older + 1 or times[newer] - times[older] <= times[-1] - times[newer]
