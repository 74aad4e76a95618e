"""The example logger through an outage that fills paho's queue."""

import importlib.util
import json
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import paho.mqtt.client as paho
import pytest

from tests.support.product import Logger
from tests.support.servers import wait_for

START_S, OUTAGE_S, PAHO_HOLDS = 1_700_000_000, 300, 100


class DoneError(Exception):
    pass


@pytest.mark.parametrize("most_waiting", [1000, 50])
def test_what_paho_refuses_is_sent_later_or_is_said_to_be_dropped(most_waiting, mosquitto, capsys):
    spec = importlib.util.spec_from_file_location(
        "logger", Path(__file__).parents[1] / "examples/logger.py"
    )
    example, heard_s, subscribed = importlib.util.module_from_spec(spec), [], []
    spec.loader.exec_module(example)
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.max_queued_messages_set(PAHO_HOLDS)
    record, last_s = example.record, START_S + OUTAGE_S + 8

    def record_with_a_link_that_comes_late(first):
        now_s = first // example.RATE_HZ
        if now_s == START_S + OUTAGE_S:
            client.connect("127.0.0.1", mosquitto.port)
            client.loop_start()
        if now_s >= START_S + OUTAGE_S:
            wait_for(lambda: not client._out_messages, "paho to send what it holds")
        if now_s == last_s:
            raise DoneError
        return record(first)

    def listen(listener):
        def note(_client, _data, message):
            heard_s.append(datetime.fromisoformat(json.loads(message.payload)["start"]).timestamp())

        listener.on_connect = lambda *_: listener.subscribe("mt/A/data", qos=1)
        listener.on_subscribe, listener.on_message = lambda *_: subscribed.append(True), note

    example.time = SimpleNamespace(time=lambda: START_S - 1, sleep=lambda seconds: None)
    example.record, example.MOST_WAITING = record_with_a_link_that_comes_late, most_waiting
    with Logger(mosquitto.port, listen):
        wait_for(lambda: subscribed, "the subscription")
        with pytest.raises(DoneError):
            example.run(client, "mt/A/data")
        client.disconnect()
        client.loop_stop()
        wait_for(lambda: last_s - 1 in heard_s, "the last message")
    lost = np.setdiff1d(np.arange(START_S, last_s), heard_s) - START_S
    assert lost.tolist() == list(range(PAHO_HOLDS, OUTAGE_S - most_waiting))
    assert ("dropped" in capsys.readouterr().err) == bool(len(lost))
