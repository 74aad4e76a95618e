"""The pages in Chromium."""

import re
from dataclasses import replace

import pytest

from mtwatch.config import parse_config
from mtwatch.db import key_values
from mtwatch.db.estimates import add_sounding
from mtwatch.db.store import Store
from mtwatch.jobs.replay import Replay
from mtwatch.jobs.studies import Studies
from mtwatch.model.sounding import Sounding
from tests.support.browser import PHONE, assert_well_drawn, card, downloaded, expect, figure
from tests.support.pages import HOSTILE, add_alert, serving
from tests.support.product import run
from tests.support.servers import free_port
from tests.support.soundings import END, START, make_sounding, two_dimensional, with_row

pytestmark = pytest.mark.slow


def small_store(url, *soundings, sites=("A",)):
    config = parse_config({"sites": {name: {"sample_rate": 1} for name in sites}})
    store = Store.create(url)
    Replay(store, config, sites[:1])
    with store.writing() as transaction:
        key_values.store_config(transaction, config)
        for sounding in soundings:
            add_sounding(transaction, sounding)
    Studies(store, config).run([])
    return store


def test_the_array_shows_the_worst_first_and_text_as_text(visit, client):
    page = visit(client.url, viewport=PHONE)
    expect(page.locator("tbody tr").first).to_contain_text("TIPPERCritical")
    expect(page.locator("tbody tr").last).to_contain_text("OK")
    expect(card(page, "Open alerts").get_by_text(HOSTILE)).to_be_visible()
    expect(card(page, "Service").get_by_text(HOSTILE)).to_have_count(2)
    expect(figure(page, "Mode 2")).to_be_visible()
    west, east = (card(page, "Map").get_by_text(name, exact=True) for name in ("FULL", "HOLES"))
    assert west.bounding_box()["x"] < east.bounding_box()["x"]  # astride the date line
    assert_well_drawn(page)
    west.click()
    expect(page.locator("h1")).to_have_text("FULL")


def test_a_whole_site_has_every_plot_and_its_controls_work(visit, client):
    page = visit(f"{client.url}#/site/FULL")
    expect(card(page, "Readiness")).to_contain_text("Done")
    titles = "Apparent resistivity (Ω m)", "Phase (°), yx", "Tipper", "ey (mV/km)", "Magnetic"
    for title in (*titles, "Change of", "Share of events", "Resistivity of the 1-D", "Phase, det"):
        expect(figure(page, title)).to_be_visible()
    expect(card(page, "Series")).to_contain_text("1 spike")

    page.get_by_label("Kind of estimate").select_option(index=1)
    page.get_by_label("Past estimates").fill("0")
    expect(card(page, "Sounding")).to_contain_text("2024-01-01 00:00 to 2024-01-01 01:00")
    page.get_by_label("Download the estimate").click()
    _, edi = downloaded(page, page.get_by_role("dialog").get_by_text("Download"))
    assert b"ENDDATE=2024-01-01T01:00:00Z" in edi

    figure(page, "Tipper").first.click()
    expect(card(page, "Selection")).to_contain_text(re.compile(r"kept \(\d+\)"))
    assert_well_drawn(page)


@pytest.mark.parametrize(
    ("site", "drawn", "said", "absent"),
    [
        ("EMPTY", [], "No estimate yet", "Tipper"),
        (
            "TIPPER",
            ["Error of the tipper", "Magnetic", "Share of events"],
            "No impedance",
            "Electric",
        ),
        ("HOLES", ["Phase (°), yx", "ex (mV/km)", "Change of"], "No tipper", "ey (mV/km)"),
    ],
)
def test_a_site_shows_what_it_has_on_a_phone(visit, client, site, drawn, said, absent):
    page = visit(f"{client.url}#/site/{site}", viewport=PHONE)
    expect(card(page, "Sounding")).to_contain_text(said)
    for title in drawn:
        expect(figure(page, title)).to_be_visible()
    assert_well_drawn(page)
    expect(figure(page, absent)).to_have_count(0)


def test_culled_periods_are_marked_and_a_reason_stays_text(visit, sqlite_url):
    periods_s = [4 * 2 ** (k / 2) for k in range(20)]
    rows = []
    for row in make_sounding(outputs=("ex", "ey"), periods_s=periods_s).responses:
        z = two_dimensional([row.period_s], *[900 if row.period_s == 64 else 100] * 2)[0]
        rows.append(replace(row, value=z[("ex", "ey").index(row.output)]))
    sounding = Sounding("A", START, END, tuple(rows))
    sounding = with_row(sounding, 256, "ex", grade="untrustworthy", reason=HOSTILE)
    with small_store(sqlite_url, sounding) as store, serving(store) as client:
        page = visit(f"{client.url}#/site/A")
        for title in ("Apparent resistivity (Ω m)", "Apparent resistivity, det"):
            expect(figure(page, title).locator(".culled")).to_have_count(1 + ("(" in title))
        expect(card(page, "Readiness")).to_contain_text(HOSTILE)
        assert_well_drawn(page)
        page.close()


def test_it_updates_itself_and_says_when_it_cannot(visit, sqlite_url):
    names, port = [f"S{n}" for n in range(1000)], free_port()
    with Store.create(sqlite_url) as store:
        with serving(store, port) as client:
            page = visit(client.url, may_fail=True)
            page.clock.install()
            page.reload()
            expect(card(page, "Sites")).to_contain_text("No sites yet")
        page.clock.fast_forward(3000)
        expect(page.locator("#link")).to_contain_text("Not updated since")
        with store.writing() as transaction:
            sites = {name: {"sample_rate": 1} for name in names}
            key_values.store_config(transaction, parse_config({"sites": sites}))
        add_alert(store, "S777", "dead_channel")
        with serving(store, port):
            page.clock.fast_forward(3000)
            expect(card(page, "Sites")).to_contain_text("25 of 1000 sites")
            expect(page.locator("#link")).to_contain_text("Updated")
            page.get_by_label("Find").fill("dead")
            expect(page.locator("tbody tr")).to_have_text([re.compile("^S777")])
            page.close()


def test_the_token_is_the_password(visit, campaign_store, tmp_path):
    (tmp_path / "token").write_text(token := "0123456789abcdef")
    with serving(campaign_store, token_file=tmp_path / "token") as client:
        page = visit(client.url, http_credentials={"username": "crew", "password": token})
        expect(figure(page, "Mode 2")).to_be_visible()
        page.close()


def test_a_report_is_the_page_in_one_file(visit, campaign_store, tmp_path):
    path = tmp_path / "day.html"
    run("report", "FULL", "EMPTY", "--db", campaign_store.path, "--out", path)
    page = visit(path.as_uri(), offline=True)
    expect(card(page, "Open alerts").get_by_text(HOSTILE)).to_be_visible()
    expect(figure(page, "Mode 2")).to_be_visible()
    expect(page.locator("tbody").get_by_role("link")).to_have_text(["EMPTY", "FULL"])
    page.locator("tbody").get_by_text("FULL").click()
    for title in ("Phase (°), yx", "ey (mV/km)", "Electric", "Change of", "Polarisation of B"):
        expect(figure(page, title)).to_be_visible()
    assert downloaded(page, page.get_by_label("Download the estimate"))[1].startswith(b">HEAD")
    page.get_by_label("Kind of estimate").select_option(index=1)
    page.get_by_label("Past estimates").fill("1")
    expect(card(page, "Sounding")).to_contain_text("2024-01-01 01:00 to 2024-01-01 02:00")
    page.get_by_label("Span", exact=True).select_option(index=1)
    expect(card(page, "Series")).to_contain_text("2024-01-01 00:00 to 2024-01-01 03:10")
    assert_well_drawn(page)
