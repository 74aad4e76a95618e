import copy
import signal
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from mtwatch.db import archive_edits, schema
from mtwatch.db.archive import Archive, holdings
from mtwatch.db.checkpoints import read_pages
from mtwatch.db.fencing import OutdatedError, fenced
from mtwatch.db.store import Store
from mtwatch.jobs import rewind
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.replay import Replay
from mtwatch.model.errors import ConfigError, InputError
from mtwatch.model.samples import EX, Stream
from mtwatch.model.spans import Span
from tests.support.campaigns import HOUR, Campaign, half_spaces, rho, time_at, write_csv
from tests.support.product import Daemon, Logger, between
from tests.support.servers import wait_for
from tests.support.stored import assert_same_results, holds, wait_to_hold

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def spoilt():
    """In the second hour A has spikes and a dead ex."""
    survey = half_spaces(3 * HOUR, A=100, B=10)
    survey.add_spikes("A", 6, span=(HOUR + 100, 2 * HOUR - 100))
    survey.values["A"][EX, HOUR + 500 : 2 * HOUR - 200] = 1.0
    return survey


def without(survey, first, stop):
    left = copy.deepcopy(survey)
    left.values["A"][:, first:stop] = np.nan
    return left


def packets(survey):
    """As from files, which begin and end with a sample."""
    for packet in survey.packets(survey.samples):
        present = packet.first + np.flatnonzero(np.isfinite(packet.values).any(axis=0))
        yield packet.between(int(present[0]), int(present[-1]) + 1)


def everything(url):
    with Store.read(url) as store, store.reading() as transaction:
        tables = schema.all_tables().sorted_tables
        return {t.name: sorted(map(repr, transaction.execute(sa.select(t)))) for t in tables}


def windows(url):
    with Store.read(url) as store, store.reading() as transaction:
        return {
            (stream.site, level): (held.index.tolist(), held.coefficients.tobytes())
            for stream, holding in holdings(transaction).items()
            for level, held in read_pages(transaction, holding.id).items()
        }


def never_recorded(tmp_path, left):
    (folder := tmp_path / "reference").mkdir()
    return Campaign(folder, f"sqlite:///{folder}/x.db").configure(A="", B="").process(packets(left))


def alerts(campaign):
    found = campaign.ask("alerts")["alerts"]
    return [(each["site"], each["kind"], each["state"], each["fired_at"]) for each in found]


@pytest.mark.parametrize(
    ("database_url", "first", "stop"),
    [("sqlite", HOUR, 2 * HOUR), ("postgresql", None, 2 * HOUR), ("sqlite", HOUR, None)],
    indirect=["database_url"],
)
def test_a_deleted_span_leaves_what_never_recording_it_would(
    campaign, spoilt, tmp_path, first, stop
):
    campaign.configure(A="", B="").process(packets(spoilt))
    assert "dead_channel" in str(alerts(campaign))
    ends = {"--since": first, "--until": stop}
    span = [word for key, at in ends.items() if at for word in (key, time_at(spoilt, at))]
    before = everything(campaign.url)
    with pytest.raises(ConfigError, match="nothing was deleted"):
        campaign.run("delete", "A", *span)
    assert everything(campaign.url) == before

    said = campaign.run("delete", "A", *span, "--yes")
    assert f"raw values: {spoilt.values['A'][:, first:stop].size:,}" in said and "of B" in said
    reference = never_recorded(tmp_path, left := without(spoilt, first, stop))
    assert holds(campaign.url, left)
    assert_same_results(campaign.url, reference.url, "AB")
    assert windows(campaign.url) == windows(reference.url)
    assert alerts(campaign) == alerts(reference)


def test_a_deleted_site_leaves_no_row_and_no_trace_at_its_neighbour(campaign, spoilt, tmp_path):
    campaign.configure(A="", B="").process(packets(spoilt))
    campaign.run("note", "A", "a note")
    campaign.run("delete", "A", "--yes")
    rows = everything(campaign.url)
    assert [name for name in rows if name != "memory" and "'A'" in str(rows[name])] == []
    (folder := tmp_path / "reference").mkdir()
    reference = Campaign(folder, f"sqlite:///{folder}/x.db").configure(A="", B="")
    reference.process(packet for packet in packets(spoilt) if packet.site == "B")
    assert_same_results(campaign.url, reference.url, "B")
    assert list(campaign.ask("show")["sites"]) == ["B"]


def test_a_deletion_is_whole_or_not_at_all_and_fences_off_an_engine(campaign, spoilt, monkeypatch):
    before = everything(campaign.configure(A="", B="").process(packets(spoilt)).url)
    words = "delete", "A", "--since", time_at(spoilt, HOUR), "--yes"

    def fails_last(*arguments):
        Replay(*arguments)
        raise OSError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(rewind, "Replay", fails_last)
        campaign.run(*words)
    assert everything(campaign.url) == before

    with Store.open(campaign.url) as store:
        running = Replay(fenced(store), campaign.config, ["A", "B"])
        campaign.run(*words)
        after = everything(campaign.url)
        with pytest.raises(OutdatedError):
            catch_up(running)
    assert everything(campaign.url) == after


def test_an_import_in_the_wrong_zone_can_be_replaced(campaign, tmp_path):
    survey = half_spaces(2 * HOUR, A=100, B=10)
    files = [
        write_csv(tmp_path / "A.csv", survey, "A", shift_s=HOUR, zone=""),
        write_csv(tmp_path / "B.csv", survey, "B"),
    ]
    campaign.configure(A="", B="").run("process", *files)
    campaign.configure(A="sources = [{utc_offset_h = 1}]", B="")
    with pytest.raises(InputError, match="stored already, 1 h later") as raised:
        campaign.run("process", *files)
    assert campaign.ask("status")["sites"]["A"]["start"] == time_at(survey, HOUR)

    campaign.run(*str(raised.value).split("`")[1].split()[1:], "--yes")
    campaign.run("process", *files)
    shown = campaign.show("A")
    assert holds(campaign.url, survey) and rho(shown) == approx(100, rel=0.05)
    assert ["B"] in [row["remotes"] for row in shown["responses"]]
    assert "clock_offset" not in str(alerts(campaign))


def test_a_second_import_is_refused_whether_or_not_it_overlaps_the_first(store):
    first, other = (next(half_spaces(600, seed, A=1).packets(600)) for seed in (1, 2))
    import_packets(store, [first])
    with pytest.raises(InputError, match=r"conflict with stored samples.*mtwatch delete A"):
        import_packets(store, [other])
    with pytest.raises(InputError, match=r"stored already, 9\.5 h earlier.*mtwatch delete A"):
        import_packets(store, [replace(first, first=first.first + 34_200)])

    dead = replace(first, first=first.first + HOUR, values=np.ones_like(first.values))
    for packet in (dead, replace(dead, first=dead.first + HOUR), first):
        import_packets(store, [packet])
    with store.reading() as transaction:
        assert [each.value_count for each in holdings(transaction).values()] == [3 * 5 * 600]


def test_files_that_contradict_each_other_can_be_processed_again(on_sqlite):
    first, second = (next(half_spaces(600, seed, A=1).packets(600)) for seed in (1, 2))
    for _ in range(2):
        on_sqlite.configure(A="").process([first, second])
    assert holds(on_sqlite.url, half_spaces(600, 1, A=1))


def test_deleting_beside_a_daemon(tmp_path, sqlite_url, mosquitto, spoilt):
    tables = f'[web]\nenabled = false\n[broker]\nurl = "{mosquitto.url}"\n[estimate]\nevery_s = 0.2'
    campaign = Campaign(tmp_path, sqlite_url).configure(tables, A="", B="")
    sent = 2 * HOUR + 1800
    with Daemon("--config", campaign.path).start() as daemon, Logger(mosquitto.port) as logger:
        logger.send(between(spoilt, 0, sent))
        wait_to_hold(sqlite_url, spoilt, sent)
        wait_for(lambda: "dead_channel" in str(alerts(campaign)), "the alert")
        span = "--since", time_at(spoilt, HOUR), "--until", time_at(spoilt, 2 * HOUR)
        assert "daemon" in campaign.run("delete", "A", *span, "--yes")
        logger.send(between(spoilt, sent, spoilt.samples))
        wait_to_hold(sqlite_url, left := without(spoilt, HOUR, 2 * HOUR))
        assert daemon.stop(signal.SIGTERM) == 0
    reference = never_recorded(tmp_path, left)
    assert_same_results(sqlite_url, reference.url, "AB")
    assert windows(sqlite_url) == windows(reference.url)
    assert "dead_channel" not in str(alerts(campaign))


@settings(max_examples=12)
@given(st.integers(-50, 9000), st.integers(1, 9000), st.sampled_from([37, 1000, 9000]))
def test_exactly_the_span_is_counted_and_removed(tmp_path_factory, first, count, each):
    survey = half_spaces(9000, A=1)
    survey.add_gap("A", 4000, 4100, ["ex"])
    span = Span.between(survey.first + first, survey.first + first + count)
    left = without(survey, max(first, 0), max(first + count, 0)).values["A"]
    with Store.create(str(tmp_path_factory.mktemp("cut") / "x.db")) as store:
        import_packets(store, survey.packets(each))
        with store.writing() as transaction:
            counted = archive_edits.count_values(transaction, "A", span)
            archive_edits.remove_samples(transaction, "A", span)
            stored = sum(holding.value_count for holding in holdings(transaction).values())
        read = Archive(store).read(Stream("A", survey.rate_hz), survey.first, survey.first + 9000)
    np.testing.assert_array_equal(read.values, left)
    assert stored == np.isfinite(left).sum() == np.isfinite(survey.values["A"]).sum() - counted
