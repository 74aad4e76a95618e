import base64
import signal
import socket
import subprocess
import sys

import pytest

from mtwatch.config import parse_config
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError
from mtwatch.web import server
from mtwatch.web.server import WebServer
from tests.support.pages import Client, in_thread, serving
from tests.support.product import run
from tests.support.servers import free_port, is_listening, wait_for

TOKEN = "0123456789abcdef:more"
LEAN_MAIN = """
import sys, mtwatch.daemon.service, mtwatch.cli.main
assert not {"fastapi", "uvicorn"} & set(sys.modules), "the daemon's start loads the web framework"
mtwatch.cli.main.main()
"""
ROUTES = "/", "/healthz", "/metrics", "/api/array", "/api/openapi.json", "/api/sites/FULL/edi"


def config_with(**web):
    return parse_config({"sites": {"A": {"sample_rate": 1}}, "web": web})


def basic(login):
    return "Basic " + base64.b64encode(login.encode()).decode()


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:80", "127.0.0.1:9", "[::1]:8765"])
def test_with_no_token_this_machine_is_served(client, host):
    assert client.get("/healthz", Host=host).status == 200


@pytest.mark.parametrize(
    "host", ["example.org", "localhost.example.org", "127.0.0.1.example.org:80", "", "[::1", "0"]
)
def test_with_no_token_another_name_for_it_is_refused(client, host):
    assert {client.get(route, Host=host).status for route in ROUTES} == {403}


def test_a_token_is_needed_on_every_route(campaign_store, tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    wrong = "", "Bearer", f"Bearer {TOKEN}x", basic(f"{TOKEN}:"), "Basic é=", "Bearer é", TOKEN
    with serving(campaign_store, token_file=tmp_path / "token") as client:
        assert {client.get(route).status for route in ROUTES} == {401}
        assert {client.get("/", Authorization=each).status for each in wrong} == {401}
        assert client.get("/").headers["WWW-Authenticate"].startswith("Basic")
        for right in (f"Bearer {TOKEN}", basic(f"crew:{TOKEN}")):
            replies = [
                client.get(each, Authorization=right, Host="camp.example") for each in ROUTES
            ]
            assert {(reply.status, TOKEN in reply.text) for reply in replies} == {(200, False)}


def test_nothing_can_be_changed_framed_or_loaded_from_elsewhere(client):
    assert client.get("/api/array", method="POST").status == 405
    for route in ("/", "/api/sites/NONE"):
        headers = client.get(route).headers
        policy = headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
        assert headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "camp.example"])
def test_beyond_loopback_it_will_not_start_without_a_token(campaign_store, host):
    with pytest.raises(ConfigError, match="needs a token"):
        WebServer(campaign_store, config_with(host=host))
    WebServer(campaign_store, config_with(host=host, enabled=False))


def test_a_weak_token_is_refused_and_not_repeated(campaign_store, monkeypatch):
    monkeypatch.setenv("WEB_TOKEN", "hunter2")
    with pytest.raises(ConfigError, match="16 or more") as refusal:
        WebServer(campaign_store, config_with(token_env="WEB_TOKEN"))
    assert "hunter2" not in str(refusal.value)


def test_a_busy_port_is_one_warning_and_is_taken_when_free(campaign_store, monkeypatch):
    said = []
    monkeypatch.setattr(server, "RETRY_S", 0.01)
    monkeypatch.setattr(server.log, "warning", lambda text, cause, **_: said.append(cause))
    with socket.create_server(("127.0.0.1", 0)) as other:
        client = Client(other.getsockname()[1])
        with in_thread(WebServer(campaign_store, config_with(port=client.port))) as thread:
            wait_for(lambda: said, "the warning")
            thread.join(0.2)
            other.close()
            wait_for(lambda: is_listening(client.port), "the page")
            assert client.get("/healthz").status == 200
    assert len(said) == 1 and client.url in said[0]
    # As after a reload, the next server has the port at once.
    with serving(campaign_store, client.port):
        assert client.get("/healthz").status == 200


def test_a_database_that_is_down_is_503_and_its_password_is_not_told():
    down = Store(f"postgresql://mt:s3cret@127.0.0.1:{free_port()}/mt")
    with down, serving(down) as client:
        replies = [client.get(route) for route in ("/healthz", "/metrics", "/api/array")]
    assert {(reply.status, "s3cret" in reply.text) for reply in replies} == {(503, False)}


def test_serve_needs_only_a_database_and_ends_on_a_signal(campaign_store, tmp_path):
    client = Client(free_port())
    words = ["serve", "--db", campaign_store.path, "--port", str(client.port)]
    with subprocess.Popen(
        [sys.executable, "-c", LEAN_MAIN, *words], cwd=tmp_path, stderr=subprocess.PIPE
    ) as process:
        try:
            assert client.url in process.stderr.readline().decode()
            assert len(client.json("array")["sites"]) == 4
        finally:
            process.send_signal(signal.SIGTERM)
        assert (process.wait(60), process.stderr.read()) == (0, b"")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["serve", "--host", "0.0.0.0"], "needs a token"),
        (["report", "NONE"], "'NONE' is not a site; there are EMPTY, FULL"),
        (["report", "--out", "mtwatch.db"], "ends in .html"),
    ],
)
def test_a_command_refuses_and_writes_nothing(campaign_store, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConfigError, match=cause):
        run(*words, "--db", campaign_store.path)
    assert list(tmp_path.iterdir()) == []
