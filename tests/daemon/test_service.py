"""The daemon as a service: systemd's protocol, reloads, and the files in systemd/."""

import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import aiomqtt
import psycopg
import pytest
import trustme

from mtwatch.db.locks import Ownership
from mtwatch.db.store import Store
from mtwatch.model.errors import OwnedError
from tests.support.product import Daemon, Logger, between, run, write_config
from tests.support.servers import free_port, wait_for
from tests.support.stored import assert_same_results, wait_to_hold

SYSTEMD = Path(__file__).parents[2] / "systemd"


class Supervisor:
    """Systemd's end of the notify socket."""

    def __init__(self, folder):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(f"{folder}/notify")
        self.socket.setblocking(False)
        self.environment = os.environ | {
            "NOTIFY_SOCKET": f"{folder}/notify",
            "WATCHDOG_USEC": "4000000",
        }

    def wait_for(self, wanted):
        def heard():
            with suppress(BlockingIOError):
                while not wanted(lines := self.socket.recv(4096).decode().split("\n")):
                    pass
                return lines

        return wait_for(heard, "a notification")


def test_the_watchdog_is_fed_only_while_the_pipeline_is_alive(mosquitto, postgresql_url):
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        supervisor = Supervisor(folder)
        config = write_config(Path(folder), "AB", postgresql_url, mosquitto.url)
        with supervisor.socket, Daemon("--config", config, env=supervisor.environment) as daemon:
            daemon.start()
            supervisor.wait_for(lambda lines: "READY=1" in lines)
            supervisor.wait_for(lambda lines: "WATCHDOG=1" in lines)
            with psycopg.connect(postgresql_url) as jam:
                jam.execute("LOCK TABLE chunks")
                supervisor.wait_for(lambda lines: lines == ["STATUS=running"])
            supervisor.wait_for(lambda lines: "WATCHDOG=1" in lines)

            daemon.process.send_signal(signal.SIGHUP)
            assert "MONOTONIC_USEC" in supervisor.wait_for(lambda lines: "RELOADING=1" in lines)[1]
            supervisor.wait_for(lambda lines: "READY=1" in lines)
            daemon.process.terminate()
            supervisor.wait_for(lambda lines: "STOPPING=1" in lines)
            assert daemon.process.wait(90) == 0


def test_a_site_joins_by_a_reload_and_a_bad_config_changes_nothing(
    mosquitto, sqlite_url, survey, processed, tmp_path
):
    config, statuses = write_config(tmp_path, "A", sqlite_url, mosquitto.url), []
    with Daemon("--config", config).start() as daemon, Logger(mosquitto.port) as logger:
        logger.client.on_message = lambda _c, _u, message: statuses.append(message.payload)
        logger.client.subscribe("mtwatch/main/status")
        logger.send(between(survey, 0, 2000, sites="A"))
        config.write_text("[sites.A]\nsample_rat = 1\n")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_to_say("did you mean sample_rate")

        write_config(tmp_path, "AB", sqlite_url, mosquitto.url)
        daemon.process.send_signal(signal.SIGHUP)
        logger.send(between(survey, 2000, 6000, sites="A"))
        daemon.wait_to_say("config reloaded")
        logger.send(between(survey, 0, 11_000, sites="B") + between(survey, 6000, 11_000))
        wait_to_hold(sqlite_url, survey)
        assert set(statuses) == {b"online"}
        assert daemon.stop() == 0
        wait_for(lambda: statuses[-1] == b"offline", "the farewell")
    assert_same_results(sqlite_url, processed, "AB")


def test_a_running_daemon_keeps_its_sites_and_takes_up_a_reprocess(
    mosquitto, processed, sqlite_url, tmp_path
):
    run("restore", processed.removeprefix("sqlite:///"), "--db", sqlite_url)
    config = write_config(tmp_path, "AB", sqlite_url, mosquitto.url)
    with Daemon("--config", config).start() as daemon, Store.open(sqlite_url) as store:
        with Ownership(store) as rival, pytest.raises(OwnedError, match="site B is owned"):
            rival.hold(["B"])
        run("reprocess", "--config", config, "--workers", 1)
        daemon.wait_to_say("taking up the results")
        assert daemon.stop() == 0
    assert_same_results(sqlite_url, processed, "AB")


def test_a_site_has_one_owner_in_postgresql(postgresql_url):
    with Store.create(postgresql_url) as store, Ownership(store) as one, Ownership(store) as other:
        one.hold(["A", "B"])
        with pytest.raises(OwnedError, match="site B is owned"):
            other.hold(["C", "B"])
        one.hold(["A", "C"])
        other.hold(["B"])


def test_the_unit_is_valid_and_hardened():
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    unit = SYSTEMD / "mtwatch.service"
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and "mtwatch.service" not in verified.stderr
    report = subprocess.check_output(
        ["systemd-analyze", "security", "--offline=true", unit], text=True
    )
    assert float(re.search(r"exposure level for mtwatch.service: ([\d.]+)", report)[1]) <= 2.0


async def test_the_mosquitto_config_lets_a_logger_write_only_its_own_site(mosquitto_class):
    server = mosquitto_class()
    pem = server.folder / "broker.pem"
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    shutil.copy(SYSTEMD / "mtwatch.acl", server.folder)
    for user in ("mtwatch", "A"):
        server.add_user(user, "secret")
    settings = (SYSTEMD / "mosquitto.conf").read_text()
    settings = re.sub(r"/etc/mosquitto/certs/\S+", str(pem), settings)
    settings = settings.replace("/etc/mosquitto", str(server.folder)).replace(
        "mtwatch.pass", "pass"
    )
    settings = settings.replace("listener 1883 127.0.0.1", "")
    server.settings = settings.replace("listener 8883", f"listener {free_port()} 127.0.0.1")
    with server:
        login = {"hostname": "127.0.0.1", "port": server.port, "password": "secret"}
        async with (
            aiomqtt.Client(**login, username="mtwatch") as monitor,
            aiomqtt.Client(**login, username="A") as logger,
        ):
            await monitor.subscribe("mt/+/data", 1)
            for site in "BA":
                await logger.publish(f"mt/{site}/data", qos=1)
            assert (await anext(monitor.messages)).topic.value == "mt/A/data"
        with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
            async with aiomqtt.Client("127.0.0.1", server.port):
                pass
