"""`mtwatch publish` and the example logger, against a real Mosquitto."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import pytest

from mtwatch.config import Broker
from mtwatch.formats.payloads import Decoder, encode_json
from mtwatch.formats.recordings import ReadOptions
from mtwatch.model.errors import BrokerError, StorageError
from mtwatch.mqtt.folder_publisher import STATE_NAME, FolderPublisher
from mtwatch.mqtt.publisher import Link
from tests.support import formats
from tests.support.formats import assert_holds, config_of, decode, field, joined, saved, table_text
from tests.support.product import COMMAND, run
from tests.support.servers import free_port, wait_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "logger.py"


@pytest.fixture
def heard(mosquitto):
    """All messages so far. The session outlives a restart of the broker."""
    messages, subscribed = [], []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, "listener", clean_session=False)
    client.on_message = lambda _, __, message: messages.append((message.topic, message.payload))
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.reconnect_delay_set(0.1, 0.2)
    client.connect("127.0.0.1", mosquitto.port)
    client.subscribe("mt/#", qos=1)
    client.loop_start()
    wait_for(lambda: subscribed, "the subscription")
    yield messages
    client.disconnect()
    client.loop_stop()


def packets_up_to(heard, second, config=None):
    """Those that were heard, once they reach that far from the start."""

    def arrived():
        packets = decode(config or config_of(), list(heard))
        return any(p.stop / p.rate_hz >= formats.START_S + second for p in packets) and packets

    return wait_for(arrived, f"second {second}")


def count_values(packets):
    return sum(np.isfinite(packet.values).sum() for packet in packets)


@contextmanager
def running(*words, **options):
    with subprocess.Popen(
        list(map(str, words)), stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("payload", ["json", "mseed"])
def test_files_are_played_whole_and_in_the_order_of_time(payload, mosquitto, heard, tmp_path):
    paths = [saved(tmp_path / f"{s}.csv", table_text(field(5000, n))) for n, s in enumerate("AB")]
    run("publish", *paths, "--broker", mosquitto.url, "--speed", 0, "--format", payload)
    config = config_of(names="AB")
    wait_for(lambda: count_values(decode(config, list(heard))) == 50_000, "all samples")
    packets = decode(config, heard)
    assert [packet.stop for packet in packets] == sorted(packet.stop for packet in packets)
    for seed, site in enumerate("AB"):
        assert_holds([packet for packet in packets if packet.site == site], field(5000, seed))


def test_no_sample_is_played_before_its_time(mosquitto, heard, tmp_path):
    path, began_s = saved(tmp_path / "A.csv", table_text(field(200))), time.monotonic()
    run("publish", path, "--broker", mosquitto.url, "--speed", 100)
    assert time.monotonic() - began_s >= 1
    assert_holds(packets_up_to(heard, 200), field(200))


def test_a_broker_that_is_absent_or_refuses_is_named(mosquitto_class, tmp_path):
    path = saved(tmp_path / "A.csv", table_text(field(9)))
    with pytest.raises(BrokerError, match="cannot be reached"):
        run("publish", path, "--broker", f"mqtt://127.0.0.1:{free_port()}")
    closed = mosquitto_class("allow_anonymous false")
    with closed as broker, pytest.raises(BrokerError, match="refused the connection"):
        run("publish", path, "--broker", broker.url)


def test_following_loses_nothing_to_a_restart_a_kill_or_a_dead_link(mosquitto, heard, tmp_path):
    values, path = field(100), tmp_path / "card" / "A.csv"
    lines = table_text(values).splitlines(keepends=True)
    follow = (*COMMAND, "publish", "--follow", path.parent, "--broker", mosquitto.url)

    def log_up_to(second):
        """The next row is half written."""
        saved(path, "".join(lines[: second + 1]) + "".join(lines[second + 1 :][:1])[:-2])

    log_up_to(20)
    with running(*follow, cwd=tmp_path) as publisher:
        packets_up_to(heard, 20)
        log_up_to(21)
        packets_up_to(heard, 21)
        publisher.send_signal(signal.SIGTERM)
        assert publisher.wait(60) == 0
    log_up_to(40)
    with running(*follow, cwd=tmp_path) as publisher:
        assert count_values(packets_up_to(heard, 40)) == 40 * 5  # it sent nothing twice
        mosquitto.stop()
        log_up_to(60)
        assert any("no link" in line for line in publisher.stderr)
        mosquitto.start()
        packets_up_to(heard, 60)
        mosquitto.stop()
        log_up_to(80)
        assert any("no link" in line for line in publisher.stderr)
    with running(*follow, cwd=tmp_path) as publisher:  # the last was killed with samples unsent
        assert any("no link" in line for line in publisher.stderr)
        mosquitto.start()
        log_up_to(100)
        assert_holds(packets_up_to(heard, 100), values)


async def catch_up(broker, folder, config):
    async with Link(Broker(url=broker.url)) as link:
        publisher = FolderPublisher(folder, None, config, ReadOptions(), encode_json)
        await publisher.catch_up(link)
        return publisher


async def test_a_bad_row_or_file_holds_up_nothing(mosquitto, heard, tmp_path, caplog):
    values = field(30)
    rows = table_text(values).splitlines(keepends=True)
    rows[11], values[:, 10] = "garbled\n", np.nan
    saved(tmp_path / "A" / "0.jpg", bytes(range(256)))
    saved(tmp_path / "A" / "1.csv", "".join(rows))
    await catch_up(mosquitto, tmp_path, config_of())
    assert_holds(packets_up_to(heard, 30), values)
    assert "no known format (0.jpg)" in caplog.text and "1.csv: line 12" in caplog.text


async def test_a_file_that_was_replaced_is_read_from_its_start(mosquitto, heard, tmp_path):
    values, path = field(50), tmp_path / "A.csv"
    saved(path, table_text(values[:, :20]))
    publisher = await catch_up(mosquitto, tmp_path, config_of())
    saved(path, table_text(values[:, 20:], start=formats.moments(21)[-1]))
    async with Link(Broker(url=mosquitto.url)) as link:
        await publisher.catch_up(link)
    assert_holds(packets_up_to(heard, 50), values)


async def test_housekeeping_columns_are_published(mosquitto, heard, tmp_path):
    saved(tmp_path / "A" / "202403141300.TXT", formats.lemi_text(field(9)))
    await catch_up(mosquitto, tmp_path, config_of(1, {"housekeeping": {"battery_v": "battery"}}))
    wait_for(lambda: len(heard) == 2, "samples and a reading")
    (reading,) = Decoder(config_of()).decode(*heard[1]).readings
    assert (reading.name, reading.value) == ("battery_v", 12.75)


def test_a_state_file_that_is_none_is_not_overwritten(tmp_path):
    saved(tmp_path / STATE_NAME, "notes")
    with pytest.raises(StorageError, match="not a record of what was published"):
        FolderPublisher(tmp_path, None, None, ReadOptions(), encode_json)
    assert (tmp_path / STATE_NAME).read_text() == "notes"


def test_the_example_logger_is_understood_and_is_the_one_in_the_docs(mosquitto, heard):
    with running(sys.executable, EXAMPLE, "A", "127.0.0.1", mosquitto.port):
        wait_for(lambda: len(heard) >= 2, "two messages")
    whole = joined(decode(config_of(10), heard[:2]))
    assert whole.lag is None and np.isfinite(whole.values).sum() == 5 * 20
    assert abs(whole.first / 10 - time.time()) < 600
    assert EXAMPLE.read_text() in (EXAMPLE.parents[1] / "docs" / "loggers.md").read_text()
