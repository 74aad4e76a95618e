import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from mtwatch.db.store import Store
from mtwatch.simulator import simulate
from tests.support.product import config_for, process
from tests.support.servers import Mosquitto, Postgres

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips((yield))


def _no_skips(report):
    """CI installs every server and extra, so there a skipped test is a failure."""
    if report.skipped and os.environ.get("MTWATCH_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture
def mosquitto_class():
    if Mosquitto.PROGRAM is None:
        pytest.skip("Mosquitto is not installed")
    return Mosquitto


@pytest.fixture
def mosquitto(mosquitto_class):
    with mosquitto_class() as broker:
        yield broker


@pytest.fixture(scope="session")
def postgres():
    if Postgres.PROGRAMS is None:
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as server:
        yield server


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path}/mtwatch.db"


@pytest.fixture
def postgresql_url(postgres):
    return postgres.new_database()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture(scope="session")
def survey():
    """Three hours at two sites, with all that the despiker flags. Tests must not change it."""
    made = simulate(["A", "B"], 11_000, seed=41)
    made.add_spikes("A", 12)
    made.add_spikes("B", 5)
    made.add_steps("A", 2)
    made.add_gap("A", 4000, 4005)
    made.add_gap("B", 6000, 6900)
    made.add_gap("A", 8000, 8300, ["ex"])
    for values in made.values.values():
        values[:] = values.round(4)
    return made


@pytest.fixture(scope="session")
def processed(survey, tmp_path_factory):
    """The URL of a database that `process` made of the survey. Tests must not change it."""
    url = f"sqlite:///{tmp_path_factory.mktemp('processed')}/mtwatch.db"
    with Store.create(url) as made:
        process(made, config_for(survey), survey.packets(survey.samples))
    return url


@pytest.fixture
def store(database_url):
    with Store.create(database_url) as made:
        yield made
