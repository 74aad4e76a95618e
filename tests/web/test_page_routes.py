"""What the page alone asks for: who may write, and the values behind its plots."""

import http.client
import ssl
import subprocess

import numpy as np
import pytest

from mtwatch.config.web import Web
from mtwatch.model.errors import ConfigError
from tests.support.pages import serving

NOTE = "sites/FULL/notes", {"text": "a fence"}
WRITES = [
    ("POST", "sites/FULL/masks"),
    ("DELETE", "sites/FULL/masks/1"),
    ("POST", "sites/FULL/notes"),
    ("DELETE", "sites/FULL/notes/1"),
    ("POST", "silences"),
    ("DELETE", "silences/1"),
]


@pytest.mark.parametrize(("method", "path"), WRITES)
def test_writing_is_off_unless_it_is_allowed(client, method, path):
    reply = client.send(path, {}, method)
    assert (reply.status, "allow_writes" in reply.text) == (403, True)


def test_only_our_own_page_with_the_token_may_write(own_store, tmp_path):
    (tmp_path / "token").write_text(token := "0123456789abcdef")
    bearer = {"Authorization": f"Bearer {token}"}
    with serving(own_store, allow_writes=True, token_file=tmp_path / "token") as client:
        for method, path in WRITES:
            assert client.send(path, {}, method).status == 401
            as_a_form = client.get(f"/page/{path}", method, '{"text": "x"}', **bearer)
            foreign = client.send(path, {}, method, **bearer, **{"Sec-Fetch-Site": "same-site"})
            assert as_a_form.status == foreign.status == 403
        asking = client.get(f"/page/{NOTE[0]}", "OPTIONS", Origin="http://other.test", **bearer)
        assert not any(name.lower().startswith("access-control") for name in asking.headers)
        assert client.send(*NOTE, **bearer).status == 200


def test_bad_writes_are_refused_with_the_cause_and_store_nothing(own_store):
    with serving(own_store, allow_writes=True) as client:
        for path, content, status, cause in [
            ("sites/NONE/notes", {"text": "x"}, 404, "not a site"),
            ("sites/FULL/notes", {"text": "\x1b[2J"}, 400, "plain text"),
            ("sites/FULL/masks", {"reason": "x", "since": "soon"}, 400, "not a time"),
            ("sites/FULL/masks", {"reason": "x", "periods": [8, 2]}, 400, "shortest"),
            ("sites/FULL/masks", {"reason": "x", "daily": "late"}, 400, "late"),
            ("silences", {"site": None, "kind": "nois", "hours": 1}, 400, "nois"),
        ]:
            reply = client.send(path, content)
            assert (reply.status, cause in reply.text) == (status, True), reply.text
        huge = client.get(f"/page/{NOTE[0]}", "POST", **{"Content-Length": str(10**9)})
        assert huge.status == 413
        site = client.json("sites/FULL", "page")
        assert site["masks"] == site["notes"] == site["silences"] == []


def test_a_mask_changes_the_next_sounding(own_store):
    with serving(own_store, allow_writes=True) as client:
        before = client.json("sites/FULL/sounding", "page")
        mask = {"reason": "a pump", "channels": ["ey"], "periods": [1, 20]}
        assert client.send("sites/FULL/masks", mask).status == 200
        after = client.json("sites/FULL/sounding", "page")
    n = before["period"].index(16)
    assert [each["grades"]["ey"][n] for each in (before, after)] == ["good", "unavailable"]
    assert after["grades"]["ex"][n] == "good"


def test_a_quarter_turn_exchanges_xy_and_yx(client):
    plain, turned = (client.json(f"sites/FULL/sounding?rotate={a}", "page") for a in (0, 90))
    rho, rho_turned = (np.array(each["rho"][:8], float) for each in (plain, turned))
    np.testing.assert_allclose(rho[:, 0, 1], rho_turned[:, 1, 0], rtol=1e-4)
    azimuths = (each["arrows"]["real"]["azimuth_deg"][:8] for each in (plain, turned))
    np.testing.assert_allclose(*azimuths, atol=0.01)


def test_a_file_that_is_no_sounding_is_refused(client):
    reply = client.send("sounding-file?name=../a.edi", "nothing")
    assert (reply.status, "it is not EDI" in reply.text) == (400, True)


@pytest.fixture
def certificate(tmp_path):
    files = {"tls_cert_file": tmp_path / "cert.pem", "tls_key_file": tmp_path / "key.pem"}
    command = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=localhost",
        "-addext",
    ]
    command += ["subjectAltName=IP:127.0.0.1", "-out", files["tls_cert_file"]]
    subprocess.run([*command, "-keyout", files["tls_key_file"]], check=True, capture_output=True)
    return files


def test_the_server_speaks_tls(campaign_store, certificate):
    trust = ssl.create_default_context(cafile=certificate["tls_cert_file"])
    with serving(campaign_store, **certificate) as client:
        connection = http.client.HTTPSConnection("127.0.0.1", client.port, context=trust)
        connection.request("GET", "/healthz")
        assert connection.getresponse().status == 200
        connection.close()


def test_a_certificate_that_cannot_serve_is_refused_at_once(certificate):
    cert, key = certificate.values()
    for files, cause in [
        ({"tls_cert_file": cert}, "matching pair"),
        ({"tls_key_file": key}, "needs its certificate"),
        ({"tls_cert_file": cert.with_name("absent")}, "cannot be read"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            Web(**files).check_tls()
