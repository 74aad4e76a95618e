import json

import pytest

from mtwatch.config import parse_config
from mtwatch.db import quarantine
from mtwatch.db.archive import Archive
from mtwatch.db.quarantine import Message
from mtwatch.jobs.ingest_messages import Intake
from tests.support.product import ask, run, write_config

CONFIG = parse_config({"sites": {"A": {"sample_rate": 1}}})


def message(start="2024-03-01T00:00:00Z", values=(1.0, 2.0), rate=1, site="A"):
    payload = {"start": start, "sample_rate": rate, "channels": {"hx": list(values)}}
    return Message(f"mt/{site}/data", json.dumps(payload).encode())


def take(store, *messages):
    intake = Intake(store, CONFIG)
    return intake.commit(intake.decode(messages))


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (message("1777-01-01T00:00:00Z"), "clock is not set"),
        (message("2099-01-01T00:00:00Z"), "in the future"),
        (message("2004-07-16T00:00:00Z"), "jumped back"),
        (message(values=(5.0, 6.0)), "may have jumped back"),
        (message("2024-03-01T00:00:02Z", rate=10), "10 Hz"),
        (message(site="Z"), "Z"),
        (Message("mt/A/data", b'{"start": "\x00\xff'), "JSON"),
    ],
    ids=["1777", "2099", "rollover", "conflict", "rate", "site", "junk"],
)
def test_a_bad_message_is_kept_with_its_cause_and_the_stream_goes_on(
    store, database_url, bad, cause
):
    assert take(store, message(), bad, bad, message("2024-03-01T00:00:02Z", (3.0,))) == 2
    archive = Archive(store)
    ((stream, held),) = archive.refresh().items()
    assert archive.read(stream, held.first, held.stop).values[0].tolist() == [1, 2, 3]
    (kept,) = ask("quarantine", "--db", database_url)["messages"]
    assert cause in kept["reason"] and kept["times"] == 2
    with store.reading() as transaction:
        assert quarantine.messages(transaction, [kept["id"]])[0].payload == bad.payload


def test_quarantined_messages_pass_once_the_config_is_mended(store, database_url, tmp_path):
    take(store, message(site="B"), message("2099-01-01T00:00:00Z"))
    config = write_config(tmp_path, "AB", database_url, "mqtt://127.0.0.1:1")
    run("quarantine", "--retry", "--config", config)
    assert [stream.site for stream in Archive(store).refresh()] == ["B"]
    assert len(ask("quarantine", "--db", database_url)["messages"]) == 1


def test_the_quarantine_is_bounded(store, database_url):
    take(store, *(Message("mt/A/data", b"%d" % n) for n in range(10)))
    with store.writing() as transaction:
        quarantine.trim(transaction, most=3)
        kept = quarantine.messages(transaction, quarantine.ids_awaiting(transaction))
    assert [each.payload for each in kept] == [b"7", b"8", b"9"]


def test_the_first_samples_of_a_site_are_checked_against_the_array(store):
    take(store, message())
    intake = Intake(store, parse_config({"sites": {site: {"sample_rate": 1} for site in "AB"}}))
    assert intake.commit(intake.decode([message("2004-07-16T00:00:00Z", site="B")])) == 1
    assert intake.commit(intake.decode([message(site="B")])) == 0
