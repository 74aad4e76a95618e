import multiprocessing

import sqlalchemy as sa

from mtwatch.daemon.sidecar import Sidecar
from mtwatch.db import schema
from mtwatch.db.replay import stored_engine
from mtwatch.db.store import Store
from tests.product import run
from tests.stored import assert_same_sounding, results


def test_another_process_makes_the_same_estimates_and_its_death_loses_none(processed, sqlite_url):
    run("restore", processed.removeprefix("sqlite:///"), "--db", sqlite_url)
    with Store.open(sqlite_url) as store:
        with store.writing() as transaction:
            transaction.execute(sa.delete(schema.estimates).filter_by(interval_s=0))
        engine, earlier = stored_engine(store), set(multiprocessing.active_children())
        sidecar = Sidecar(store, engine.config)
        sidecar.store_best(engine.snapshot("A"))
        (child,) = set(multiprocessing.active_children()) - earlier
        child.kill()
        child.join()
        sidecar.store_best(engine.snapshot("B"))
    best, wanted = (
        {key: each for key, each in results(url, "AB")[1].items() if key[1] is None}
        for url in (sqlite_url, processed)
    )
    assert best.keys() == wanted.keys()
    for key, sounding in wanted.items():
        assert_same_sounding(best[key], sounding)
