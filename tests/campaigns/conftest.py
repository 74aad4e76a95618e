import pytest

from tests.support.campaigns import Campaign


@pytest.fixture
def campaign(tmp_path, database_url):
    return Campaign(tmp_path, database_url)


@pytest.fixture
def on_sqlite(tmp_path, sqlite_url):
    """For what does not depend on the kind of database."""
    return Campaign(tmp_path, sqlite_url)
