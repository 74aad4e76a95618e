"""Diagnosing a site and moving about, in Chromium."""

import io
import re
import zipfile

import numpy as np
import pytest
from matplotlib.image import imread

from mtwatch.formats.transfer_functions import write_edi
from tests.support.browser import (
    assert_well_drawn,
    card,
    downloaded,
    drag_across,
    expect,
    figure,
    on_both_screens,
)
from tests.support.soundings import make_sounding

pytestmark = pytest.mark.slow


def read_by_keyboard(page, title):
    plot = figure(page, title)
    page.mouse.move(0, 0)
    plot.focus()
    page.keyboard.press("ArrowLeft")
    return plot.locator("..").get_by_role("status")


@on_both_screens
def test_the_plots_that_find_a_cause(visit, client, viewport):
    page = visit(f"{client.url}#/site/FULL", viewport=viewport)
    expect(figure(page, "Amplitude of ey")).to_be_visible()
    expect(read_by_keyboard(page, "Coherence of ey with hx and hy")).to_contain_text(
        re.compile(r"coherence (0\.9|1\.00)")
    )
    page.get_by_label("Coherence with").select_option("With B at HOLES")
    expect(figure(page, "Coherence of hx with hx and hy at HOLES")).to_be_visible()
    page.get_by_label("Remote beside it").select_option("With HOLES")
    expect(figure(page, "ex at HOLES")).to_be_visible()

    def largest_tick():
        expect(figure(page, "hx (nT)")).to_be_visible()
        ticks = figure(page, "hx (nT)").locator(".y-ticks text").all_text_contents()
        return max(abs(float(each.replace("−", "-"))) for each in ticks)  # noqa: RUF001

    page.get_by_label("Filter").select_option("Detrended")
    expect(figure(page, "hx (nT)").locator(".y-ticks")).to_contain_text("0")
    detrended = largest_tick()
    with page.expect_response(re.compile("FULL/series.*longest_s=8")):
        page.get_by_label("Filter").select_option("Band-passed")
        page.get_by_label("to (s)").fill("8")
        page.keyboard.press("Enter")
    assert_well_drawn(page)
    assert largest_tick() < detrended / 5 < 200


@on_both_screens
def test_the_time_axes_move_together_and_a_link_shares_them(visit, client, viewport):
    page = visit(f"{client.url}#/site/FULL", viewport=viewport)

    def shows(start, end):
        expect(card(page, "Series")).to_contain_text(re.compile(f"01 {start} to 2024-01-01 {end}"))
        assert_well_drawn(page)

    shows("02:10", "03:10")
    page.get_by_label("Earlier").click()
    shows("01:40", "02:40")
    drag_across(page, "Amplitude of hx", 0.51, 0.76)
    shows("02:10", "02:25")
    page.get_by_label("A drag").select_option("Drag to pan")
    drag_across(page, "hx (nT)", 0.2, 0.2 + 2 / 3)
    shows("02:00", "02:15")
    expect(read_by_keyboard(page, "Coherence of ex")).to_contain_text("02:07")
    assert page.locator(".cursor[d^=M]").count() > 10
    page.go_back()
    shows("02:10", "02:25")
    page.get_by_label("From", exact=True).fill("2024-01-01T00:20")
    page.get_by_label("To", exact=True).fill("2024-01-01T00:40")
    page.keyboard.press("Enter")
    page.get_by_label("Zoom out").click()
    shows("00:10", "00:50")
    page.get_by_label("Elements").select_option("All four elements")
    page.get_by_label("Share this view").click()
    page = visit(page.get_by_label("Link").input_value(), viewport=viewport)
    shows("00:10", "00:50")
    expect(card(page, "Sounding")).to_contain_text("xyyxxxyy")


def test_nonsense_in_a_link_is_passed_over_or_named(visit, client):
    state = "from=x&to=9999999-01-01&rotate=1e9&span=-1&compare=span/a/b,site/<b>,x&band=<b>"
    page = visit(f"{client.url}#/site/FULL?{state}", may_fail=True)
    expect(card(page, "Series")).to_contain_text("02:10 to 2024-01-01 03:10")
    expect(card(page, "Sounding")).to_contain_text("'<b>' is not a site")
    assert_well_drawn(page)


@on_both_screens
def test_soundings_are_rotated_and_laid_over_each_other(visit, client, viewport, tmp_path):
    page = visit(
        f"{client.url}#/site/FULL?from=2024-01-01T00:00Z&to=2024-01-01T01:00Z", viewport=viewport
    )
    expect(read_by_keyboard(page, "Phase-tensor ellipses")).to_contain_text(
        re.compile(r"Φmin 4[3-6].* Φmax 4[4-7]")
    )
    expect(figure(page, "Induction arrows")).to_be_visible()
    expect(read_by_keyboard(page, "Resistivity xy at")).to_contain_text(
        re.compile(r"(9[7-9]\.?\d?|10[0-3]) ± ")
    )
    other = make_sounding(outputs=("ex", "ey"), periods_s=np.geomspace(4, 1024, 17))
    write_edi(other, path := tmp_path / "<img src=x>.edi")
    page.get_by_label("A file to compare").set_input_files(path)
    for choice in ("site: HOLES", "method: single site", "the span on view"):
        page.get_by_label("Compare with").select_option(choice)
    tip = read_by_keyboard(page, "Apparent resistivity (Ω m)")
    expect(figure(page, "Apparent resistivity (Ω m)").locator(".overlay")).to_have_count(8)
    expect(read_by_keyboard(page, "Apparent resistivity (Ω m)")).to_contain_text(f"{path.name}: xy")
    expect(tip).to_contain_text(re.compile(r"single site: xy (9\d|10\d)"))
    page.get_by_label("Remove HOLES").click()
    page.get_by_label("Rotate x to").fill("30")
    page.keyboard.press("Enter")
    expect(card(page, "Sounding")).to_contain_text("x is 30° east of north")
    expect(figure(page, "Apparent resistivity (Ω m)").locator(".overlay")).to_have_count(6)
    assert_well_drawn(page)


@on_both_screens
def test_the_array_has_tensors_on_its_map_and_pseudosections(visit, client, viewport):
    page = visit(f"{client.url}#/?period=32", viewport=viewport)
    expect(card(page, "Map").locator("ellipse")).to_have_count(1)  # HOLES has no ey
    expect(read_by_keyboard(page, "Apparent resistivity, xy")).to_contain_text(
        re.compile(r"FULL.*(9\d|10\d)[.\d]* Ω m", re.S)
    )
    page.get_by_label("Period on the map").select_option("Health only")
    expect(card(page, "Map").locator("ellipse")).to_have_count(0)
    page.get_by_label("Download the estimates").click()
    _, archive = downloaded(page, page.get_by_role("dialog").get_by_text("Download"))
    assert "FULL.edi" in zipfile.ZipFile(io.BytesIO(archive)).namelist()
    assert_well_drawn(page)


@on_both_screens
def test_samples_and_plots_are_downloaded(visit, client, viewport):
    page = visit(f"{client.url}#/site/FULL?span=600", viewport=viewport)
    page.get_by_label("Download samples").click()
    _, table = downloaded(page, page.get_by_role("dialog").get_by_text("Download"))
    assert len(re.findall(rb"^2024-01-01T03:0", table, re.M)) == 600
    assert_well_drawn(page)
    name, picture = downloaded(page, page.get_by_label("Save Sounding as a picture"))
    colours = imread(io.BytesIO(picture))[..., :3]
    assert name == "FULL-Sounding.png"
    assert (np.abs(colours - np.array([0, 0x72, 0xB2]) / 255).max(axis=2) < 0.02).sum() > 1000
