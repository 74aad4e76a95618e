import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.model.samples import EX, EY, HZ
from mtwatch.simulator import Earth, simulate
from tests.support.browser import browser, visit  # noqa: F401
from tests.support.pages import HOSTILE, add_alert, serving
from tests.support.product import process, run


@pytest.fixture(scope="session")
def campaign():
    """Three hours over 100 ohm m: a whole site, one with no dipoles, and one with holes."""
    made = simulate(dict.fromkeys(["FULL", "TIPPER", "HOLES"], Earth.half_space(100)), 11_400)
    made.add_spikes("FULL", at=[10_000], channels=["ex"], size=(500, 500), length=(5, 5))
    made.values["TIPPER"][[EX, EY]] = np.nan
    made.values["HOLES"][[HZ, EY]] = np.nan
    made.add_gap("HOLES", 9000, 10_140)
    return made


@pytest.fixture(scope="session")
def campaign_store(campaign, tmp_path_factory):
    """With a site that has sent nothing, and markup in its messages. Tests must not change it."""
    sites = {name: {"sample_rate": 1} for name in [*campaign.values, "EMPTY"]}
    sites["FULL"] |= {"latitude": -16.8, "longitude": 179.9}
    sites["HOLES"] |= {"latitude": -16.8, "longitude": -179.9}
    tables = {"sites": sites, "readiness": {"longest_period_s": 100.0}}
    with Store.create(f"sqlite:///{tmp_path_factory.mktemp('web')}/mtwatch.db") as store:
        process(store, parse_config(tables), campaign.packets(campaign.samples), with_studies=True)
        add_alert(store, "TIPPER", severity="critical", message=HOSTILE)
        add_alert(store, "FULL", is_open=False)
        with store.writing() as transaction:
            warn(transaction, "quarantined", HOSTILE, site=HOSTILE)
        yield store


@pytest.fixture
def own_store(campaign_store, sqlite_url):
    """A copy, to write to."""
    run("restore", campaign_store.path, "--db", sqlite_url)
    with Store.open(sqlite_url) as store:
        yield store


@pytest.fixture(scope="session")
def client(campaign_store):
    with serving(campaign_store) as made:
        yield made
