import json
import re
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from mtwatch.model.samples import EX
from tests.support.pages import HOSTILE
from tests.support.product import ask, run

DOCS = Path(__file__).parents[2] / "docs" / "web.md"


def test_the_array_has_a_row_for_each_site(client):
    array = client.json("array")
    rows = {row["site"]: row for row in array["sites"]}
    assert list(rows) == ["EMPTY", "FULL", "HOLES", "TIPPER"]
    assert [rows[site]["health"] for site in ("FULL", "TIPPER")] == ["ok", "critical"]
    assert rows["HOLES"]["channels"] == ["hx", "hy", "ex"]
    assert rows["HOLES"]["availability"] == pytest.approx(0.9)
    assert rows["FULL"]["spikes_per_hour"] == pytest.approx(3600 / 11_400)
    assert rows["FULL"]["readiness"] == {"state": "done", "needs_s": 0}
    assert rows["FULL"]["end"] == "2024-01-01T03:10:00Z"
    assert HOSTILE in [alert["message"] for alert in array["alerts"]]


def test_what_is_not_known_is_null(client):
    empty = client.json("sites/EMPTY")
    assert (empty["health"], empty["readiness"]["state"]) == ("no_data", "waiting")
    unknown = "end", "latency_s", "availability", "spikes_per_hour", "longest_good_period", "model"
    assert [empty[key] for key in unknown] == [None] * len(unknown)
    assert client.json("sites/FULL")["latency_s"] is None  # files have none


def test_it_agrees_with_the_commands(client, campaign_store):
    shown, status = (ask(name, "--db", campaign_store.path)["sites"] for name in ("show", "status"))
    for row in client.json("array")["sites"]:
        assert client.json(f"sites/{row['site']}/estimate") == shown[row["site"]]
        for key in ("samples", "longest_good_period"):
            assert row[key] == status[row["site"]][key]


def test_the_edi_is_the_exported_one(client, campaign_store, tmp_path):
    run("export", "FULL", "--db", campaign_store.path, "--out", tmp_path)
    reply = client.get("/api/sites/FULL/edi")
    undated = (
        re.sub("FILEDATE=.*", "", text)
        for text in (reply.text, (tmp_path / "FULL.edi").read_text())
    )
    assert len(set(undated)) == 1
    assert reply.headers["Content-Disposition"] == 'attachment; filename="FULL.edi"'


def test_past_estimates_are_found_by_their_end(client):
    stored = {each["interval_s"]: each["ends"] for each in client.json("sites/FULL")["estimates"]}
    assert stored[3600][:2] == ["2024-01-01T01:00:00Z", "2024-01-01T02:00:00Z"]
    path = "sites/FULL/estimate?interval_s=3600&at=2024-01-01T"
    assert client.json(path + "02:00:00Z")["start"] == "2024-01-01T01:00:00Z"
    assert client.json(path + "01:59:59Z")["start"] == "2024-01-01T00:00:00Z"
    assert client.json(path + "00:59:59Z")["period"] == []


def test_a_spike_is_in_the_raw_series_and_not_in_the_cleaned(client, campaign):
    series = client.json("sites/FULL/series?span_s=3600")
    raw, cleaned = (np.array(series["channels"]["ex"][kind]) for kind in ("raw", "cleaned"))
    given, true = (values["FULL"][EX, -3600:] for values in (campaign.values, campaign.clean))
    assert (raw.shape, series["step_s"]) == ((600, 2), 6)
    assert (raw.min(), raw.max()) == (given.min(), given.max())
    assert np.ptp(raw) > 3 * np.ptp(true)
    assert np.ptp(cleaned) == pytest.approx(np.ptp(true), rel=0.2)
    assert [(flag["channel"], flag["kind"]) for flag in series["flags"]] == [("ex", "spike")]


def test_the_selection_adds_up_to_the_estimate(client):
    found = client.json("sites/FULL/selection?period=15&output=ey")
    (row,) = (
        row
        for row in client.json("sites/FULL/estimate")["responses"]
        if (row["period"], row["output"]) == (16, "ey")
    )
    counts = dict(zip(found["stages"], np.bincount(found["stage"], minlength=6), strict=True))
    assert counts == row["rejected"] | {"kept": row["events"] - sum(row["rejected"].values())}
    real, imaginary = np.median(np.array(found["own_value"], float)[:, 0], axis=0)
    assert complex(real, imaginary) == pytest.approx(-np.sqrt(5 * 100 / 16 * 1j), rel=0.03)
    assert "no band near" in client.json("sites/FULL/selection?period=1e-3")["refused"]


def test_models_and_modes_are_those_of_the_earth(client):
    model = client.json("sites/FULL")["model"]
    assert np.median(model["resistivity"]) == pytest.approx(100, rel=0.1)
    hourly = client.json("sites/FULL/history")["models"]
    assert [np.median(each["resistivity"]) for each in hourly[:3]] == pytest.approx([100] * 3, 0.1)
    first, second, third = client.json("sites/HOLES/modes")["modes"][2]["eigenvalues"][:3]
    assert first > second > 100 * third
    assert client.json("sites/EMPTY/modes")["modes"] == []


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("sites/NONE", 404, "'NONE' is not a site"),
        ("sites/%3Cb%3E%00/edi", 404, "is not a site"),
        ("sites/EMPTY/edi", 404, "no such estimate"),
        ("sites/EMPTY/series", 404, "no samples"),
        ("sites/FULL/series?sample_rate=2", 404, "at that rate"),
        ("sites/FULL/series?span_s=nan", 400, "span_s"),
        ("sites/FULL/series?span_s=0", 400, "span_s"),
        ("sites/FULL/series?until=yesterday", 400, "until: 'yesterday' is not a time"),
        ("sites/FULL/estimate?at=9999-12-31T23:59:59-10:00", 400, "is not a time"),
        ("sites/FULL/estimate?interval_s=99999999999999999999", 400, "interval_s"),
        ("sites/FULL/selection", 400, "period"),
        ("sites/FULL/selection?period=10&output=hx", 400, "output"),
    ],
)
def test_a_bad_question_gets_one_line(client, path, status, cause):
    reply = client.get(f"/api/{path}")
    assert (reply.status, reply.headers["Content-Type"]) == (status, "application/json")
    assert cause in json.loads(reply.text)["detail"]


def test_metrics_parse_and_leave_out_what_is_not_known(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert found["mtwatch_site_stored_values", "FULL"] == 5 * 11_400
    assert found["mtwatch_site_newest_sample_timestamp_seconds", "FULL"] == 1_704_067_200 + 11_400
    assert found["mtwatch_open_alerts", "noise_onset", "TIPPER"] == 1
    assert [found["mtwatch_site_ready", site] for site in ("FULL", "EMPTY")] == [1, 0]
    assert ("mtwatch_site_availability_ratio", "EMPTY") not in found


def test_every_route_and_metric_is_documented(client):
    metrics = re.findall(r"# TYPE (mtwatch_\w+)", client.get("/metrics").text)
    names = [*client.json("openapi.json")["paths"], *metrics, *client.json("sites/FULL")]
    assert len(names) > 30
    assert [name for name in names if f"`{name}`" not in DOCS.read_text()] == []
