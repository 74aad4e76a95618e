"""Logins and TLS, against a real Mosquitto."""

import pytest
import trustme

from mtwatch.config import parse_config
from mtwatch.daemon.checks import run_checks


@pytest.fixture
def guarded(mosquitto_class):
    """A broker that wants TLS, a client certificate and a password; and the keys that fit it."""
    server, authority = mosquitto_class(), trustme.CA()
    files = {
        name: str(server.folder / f"{name}.pem") for name in ("ca", "server", "client", "other")
    }
    authority.cert_pem.write_to_path(files["ca"])
    trustme.CA().cert_pem.write_to_path(files["other"])
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files["server"])
    authority.issue_cert("mtwatch").private_key_and_cert_chain_pem.write_to_path(files["client"])
    server.add_user("mtwatch", "open sesame")
    (server.folder / "secret").write_text("open sesame\n")
    server.settings = (
        f"cafile {files['ca']}\ncertfile {files['server']}\nkeyfile {files['server']}\n"
        f"require_certificate true\npassword_file {server.folder}/passwords"
    )
    keys = {
        "url": f"mqtts://127.0.0.1:{server.port}",
        "username": "mtwatch",
        "password_file": str(server.folder / "secret"),
        "ca_file": files["ca"],
        "cert_file": files["client"],
    }
    with server:
        yield keys, files


def check_broker(keys, tmp_path):
    table = {"broker": {k: v for k, v in keys.items() if v}, "database": str(tmp_path / "a.db")}
    return run_checks(parse_config(table | {"sites": {"A": {"sample_rate": 1}}}))[1]


def test_tls_with_a_client_certificate_and_a_password(guarded, tmp_path, monkeypatch):
    keys, files = guarded
    assert check_broker(keys, tmp_path).passed
    monkeypatch.setenv("SECRET", "open barley")
    wrong = [
        ({"password_file": None, "password_env": "SECRET"}, "check the login"),
        ({"ca_file": files["other"]}, "CERTIFICATE_VERIFY_FAILED"),
        ({"ca_file": None}, "CERTIFICATE_VERIFY_FAILED"),
        ({"url": keys["url"].replace("127.0.0.1", "localhost")}, "name on the broker's"),
        ({"url": keys["url"].replace("mqtts", "mqtt")}, "use mqtts://"),
        ({"cert_file": None}, "client certificate"),
    ]
    for change, cause in wrong:
        check = check_broker(keys | change, tmp_path)
        assert not check.passed and cause in check.message, change
        assert "sesame" not in check.message and "barley" not in check.message
