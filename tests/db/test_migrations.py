from datetime import UTC, datetime

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from mtwatch.db import schema
from mtwatch.db.migrations import HEAD, REVISIONS
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError, StorageError
from tests.support.servers import free_port
from tests.support.stored import assert_same_results, holds


def test_the_migrations_build_the_schema_that_the_code_uses(store):
    with store.reading() as transaction:
        assert compare_metadata(MigrationContext.configure(transaction), schema.all_tables()) == []


@pytest.mark.parametrize("revision", REVISIONS[:-1])
def test_a_database_of_each_earlier_revision_opens_whole(revision, database_url, processed, survey):
    kept = {}
    with Store(database_url).upgrade(revision) as old, Store.open(processed) as source:
        with source.reading() as reading, old.writing() as writing:
            inspector = sa.inspect(writing)
            for table in filter(
                lambda t: inspector.has_table(t.name), schema.all_tables().sorted_tables
            ):
                columns = [table.c[column["name"]] for column in inspector.get_columns(table.name)]
                query = sa.select(*columns).order_by(*table.primary_key)
                kept[query] = reading.execute(query).all()
                if kept[query]:
                    writing.execute(sa.insert(table), [row._asdict() for row in kept[query]])
        assert old.revision() == revision
    with Store.open(database_url) as store:
        assert store.revision() == HEAD
        with store.reading() as transaction:
            for query, rows in kept.items():
                assert sorted(map(repr, transaction.execute(query))) == sorted(map(repr, rows))
    assert holds(database_url, survey)
    assert_same_results(database_url, processed, "AB")


def test_a_database_of_a_later_release_is_refused(store, database_url):
    with store.writing() as transaction:
        transaction.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(ConfigError, match="later mtwatch"):
        Store.open(database_url)


def test_reading_makes_no_database(tmp_path):
    with pytest.raises(ConfigError, match="no such database"):
        Store.open(f"sqlite:///{tmp_path}/absent.db")
    assert not list(tmp_path.iterdir())


def test_an_error_never_shows_the_password():
    with pytest.raises(StorageError) as raised:
        Store.open(f"postgresql://mt:sesame@127.0.0.1:{free_port()}/mt")
    assert "sesame" not in str(raised.value)


def test_times_come_back_in_utc(store):
    moment = datetime(2024, 3, 1, 1, 2, 3, 456789, UTC)
    with store.writing() as transaction:
        transaction.execute(
            schema.readings.insert().values(site="A", name="v", time=moment, value=1)
        )
        assert (
            transaction.scalar(sa.select(schema.readings.c.time)).isoformat() == moment.isoformat()
        )
