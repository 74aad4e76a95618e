import csv
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import mtwatch
from mtwatch.db.store import Store
from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.jobs.maintenance import sweep
from mtwatch.model.errors import ConfigError
from mtwatch.model.samples import EX, EY
from tests.support import product
from tests.support.campaigns import HOUR, Campaign, as_dataset, half_spaces, rho, time_at, z_of
from tests.support.pages import serving
from tests.support.stored import holds


@pytest.fixture(scope="module")
def changed():
    """A has 100 ohm m for an hour from midnight, and seems to have 400 for two more."""
    survey = half_spaces(3 * HOUR, A=100, B=10)
    assert survey.first % 86400 == 0
    electric = survey.values["A"][EX : EY + 1]
    electric[:, HOUR:] = 2 * electric[:, HOUR:] - electric[:, HOUR, None]
    return survey


def stored(campaign, survey, tables=""):
    return campaign.configure(tables, A="latitude = 1.0\nlongitude = 2.0", B="").process(
        survey.packets(survey.samples)
    )


@pytest.fixture(scope="module")
def unmasked(changed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spans")
    return stored(Campaign(folder, f"sqlite:///{folder}/mtwatch.db"), changed)


def test_a_span_is_shown_and_exported_as_process_makes_it(campaign, changed, tmp_path):
    stored(campaign, changed)
    span = "--since", time_at(changed, 300), "--until", time_at(changed, HOUR)
    shown = campaign.show("A", *span)
    assert rho(campaign.show("A")) > 300 and rho(shown) == approx(100, rel=0.05)
    assert span[1] <= shown["start"] < shown["end"] <= span[3]

    alone = Campaign(tmp_path, f"sqlite:///{tmp_path}/alone.db")
    packets = (p.between(p.first + 300, p.first + HOUR) for p in changed.packets(changed.samples))
    campaign.run("export", "A", *span, "--out", tmp_path)
    wanted = alone.configure(A="", B="").process(packets).show("A")
    assert shown["period"] == wanted["period"]
    np.testing.assert_allclose(z_of(shown), z_of(wanted), rtol=1e-6)
    np.testing.assert_allclose(read_impedance(tmp_path / "A.edi").z, z_of(wanted), rtol=1e-5)


def test_every_reader_takes_a_span_or_hours_of_the_day(unmasked, changed):
    until = time_at(changed, HOUR)
    assert rho(unmasked.show("A", "--daily", "23:00-01:00")) == approx(100, rel=0.05)
    assert rho(unmasked.show("A", "--daily", "01:00-23:00")) == approx(400, rel=0.05)
    model = unmasked.ask("invert", "--site", "A", "--until", until)["sites"]["A"]
    assert np.median(model["resistivity"]) == approx(100, rel=0.15)
    events = [
        int(next(line for line in text.splitlines() if "events" in line).split()[-1])
        for text in (
            unmasked.run("explain", "A", "--period", 8, *span) for span in ((), ("--until", until))
        )
    ]
    assert 0 < events[1] < events[0]
    with Store.read(unmasked.url) as store, serving(store) as api:
        assert rho(api.json(f"sites/A/estimate?until={until}")) == approx(100, rel=0.05)
        assert "Limited to: daily 00" in api.get("/api/sites/A/edi?daily=0-1").text
        assert api.get("/api/sites/A/estimate?daily=night").status == 400


def test_a_span_of_a_read_only_file_changes_nothing(unmasked, changed, tmp_path):
    unmasked.run("backup", copy := tmp_path / "copy.db")
    copy.chmod(0o444)
    before = copy.read_bytes()
    shown = product.ask("show", "--db", copy, "--since", time_at(changed, HOUR))["sites"]["A"]
    assert rho(shown) == approx(400, rel=0.05)
    assert product.ask("mask", "--db", copy) == {"masks": []}
    assert product.ask("note", "--db", copy) == {"notes": []}
    with pytest.raises(ConfigError, match="add --yes"):
        product.run("delete", "A", "--db", copy)
    assert copy.read_bytes() == before and list(tmp_path.iterdir()) == [copy]


def test_a_mask_applies_at_once_alters_no_sample_and_can_be_lifted(campaign, changed, tmp_path):
    before = stored(campaign, changed).show("A")
    campaign.run("mask", "A", "--since", time_at(changed, HOUR), "--reason", "new electrodes")
    campaign.run("note", "A", "cable chewed", "--at", time_at(changed, HOUR))
    shown = campaign.show("A")
    assert rho(shown) == approx(100, rel=0.05) and holds(campaign.url, changed)
    assert shown["masks"] == campaign.ask("mask")["masks"] != []
    assert shown["notes"][0]["text"] == "cable chewed"
    assert [mask["site"] for mask in campaign.show("B")["masks"]] == ["A"]  # its remote
    with Store.read(campaign.url) as store, store.reading() as transaction:
        best = "SELECT max(estimate_id) FROM soundings WHERE site = 'A' AND interval_s = 0"
        query = (
            f"SELECT avg(rho_ohm_m) FROM soundings WHERE period_s < 30 AND estimate_id = ({best})"
        )
        assert transaction.exec_driver_sql(query).scalar() == approx(100, rel=0.05)

    for kind in ("edi", "xml", "csv", "modem"):
        path = campaign.run("export", "A", "--format", kind, "--out", tmp_path / kind).strip()
        text = Path(path).read_text()
        assert all(
            word in text for word in (["masks 1"] if kind == "modem" else ["electrodes", "chewed"])
        )
    campaign.run("export", "A", "--format", "csv", "--interval", HOUR, "--out", tmp_path)
    with (tmp_path / "A_3600s.estimates.csv").open() as file:
        stale = {row["start"]: "Out of date" in row["remarks"] for row in csv.DictReader(file)}
    assert list(stale.values()) == [False, True, True]

    campaign.run("mask", "--lift", 1)
    campaign.run("note", "--remove", 1)
    assert campaign.show("A") == before


def test_a_mask_of_a_channel_a_band_or_hours_leaves_the_rest_alone(on_sqlite, changed):
    before = stored(on_sqlite, changed).show("A")
    on_sqlite.run("mask", "A", "--daily", "01:00-23:00", "--channel", "Ex", "--reason", "pump")
    shown = on_sqlite.show("A")
    assert rho(shown) == approx(100, rel=0.05)
    assert rho(shown, (1, 0)) == approx(rho(before, (1, 0)), rel=0.01)

    on_sqlite.run("mask", "--lift", 1)
    on_sqlite.run("mask", "A", "--periods", "7-15", "--reason", "fence")
    on_sqlite.run(
        "mask", "A", "--periods", "15-30", "--since", time_at(changed, HOUR), "--reason", "x"
    )
    shown = on_sqlite.show("A")
    assert shown["period"] == [period for period in before["period"] if not 7 <= period <= 15]
    assert {row["reason"] for row in shown["responses"] if 7 <= row["period"] <= 15} == {
        "masked: fence"
    }
    for period, z, ohm_m in zip(shown["period"], shown["z"], shown["rho"], strict=True):
        if 15 < period < 30:
            assert ohm_m[0][1] == approx(100, rel=0.1)
        else:
            assert z == before["z"][before["period"].index(period)]
    with pytest.raises(ConfigError, match=r"that band is masked.*fence"):
        on_sqlite.run("explain", "A", "--period", 10)


def test_a_site_that_is_masked_whole_has_no_value_and_serves_nobody(on_sqlite, changed):
    stored(on_sqlite, changed).run("mask", "A", "--reason", "a test in the yard")
    assert on_sqlite.show("A")["period"] == [] and "a test in the yard" in on_sqlite.run("show")
    assert {tuple(row["remotes"]) for row in on_sqlite.show("B")["responses"]} == {()}
    assert on_sqlite.ask("modes")["modes"] == []


def test_spans_masks_and_deletion_reach_time_whose_samples_retention_took(on_sqlite):
    survey = half_spaces(14 * HOUR, A=100)
    survey.values["A"][EX : EY + 1, : 5 * HOUR] *= 2
    tables = "[estimate]\nbuffer_windows = 512\nintervals_s = []\n[retention]\nraw_days = 0.1"
    on_sqlite.configure(tables, A="").process(survey.packets(survey.samples))
    with Store.open(on_sqlite.url) as store:
        sweep(store, on_sqlite.config)
    assert on_sqlite.ask("status")["sites"]["A"]["start"] > time_at(survey, 8 * HOUR)
    early, late = (("--until", time_at(survey, hours * HOUR)) for hours in (5, 9))
    assert rho(on_sqlite.show("A", *early)) == approx(400, rel=0.05)

    on_sqlite.run("mask", "A", "--since", early[1], "--reason", "x")
    assert rho(on_sqlite.show("A")) == approx(400, rel=0.05)
    on_sqlite.run("delete", "A", *early, "--yes")
    assert on_sqlite.show("A")["period"] == []
    on_sqlite.run("mask", "--lift", 1)
    assert rho(on_sqlite.show("A", *late)) == approx(100, rel=0.05)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("show --since 2031-01-01", "too few samples from 2031"),
        ("export --until 2001-01-01", "too few samples until 2001"),
        ("explain A --period 8 --since 2031-01-01", "too few samples from 2031"),
        ("show --daily 25:00-03:00", "not a part of the day"),
        ("show --daily 03:00-03:00", "not a part of the day"),
        ("export --series raw --daily 1-2", "not for --series"),
        ("mask A --since 2024-03-01", "--reason is needed"),
        ("mask --reason x", "name the site"),
        ("mask Z --reason x", "not a site"),
        ("mask A --channel ez --reason x", "not one of"),
        ("mask A --periods 9-3 --reason x", "not a band"),
        ("mask A --reason \x1b[2J", "plain text"),
        ("mask --lift 99999999999999999999", "no mask"),
        ("note A text --at noon", "not a time"),
        ("note --remove 4", "no note 4"),
        ("delete A --since 2031-01-01 --yes", "has nothing from 2031"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(unmasked, words, message):
    with pytest.raises(ConfigError, match=message):
        unmasked.run(*words.split())


def test_python_gives_the_span_that_arrays_give(unmasked, changed):
    wanted = mtwatch.process({site: as_dataset(changed, site, HOUR) for site in "AB"})["A"]
    with mtwatch.open(unmasked.url) as survey:
        np.testing.assert_allclose(survey.sounding("A", time_at(changed, HOUR)).z, wanted.z, 1e-6)
