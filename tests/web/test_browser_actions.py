"""Masks, notes and silences from the page, in Chromium."""

import re

import pytest

from tests.support.browser import (
    assert_well_drawn,
    card,
    drag_across,
    expect,
    figure,
    on_both_screens,
)
from tests.support.pages import HOSTILE, serving
from tests.support.product import ask

pytestmark = pytest.mark.slow


def fill_in(page, verb, **fields):
    form = page.get_by_role("dialog")
    for name, text in fields.items():
        form.get_by_label(name).fill(text)
    form.get_by_role("button", name=verb, exact=True).click()
    return form


@on_both_screens
def test_a_drag_masks_a_span_and_the_sounding_follows(visit, own_store, viewport):
    with serving(own_store, allow_writes=True) as client:
        page = visit(f"{client.url}#/site/FULL?span=1000000000000", viewport=viewport)
        expect(figure(page, "hx (nT)")).to_be_visible()
        assert_well_drawn(page)
        page.get_by_label("A drag").select_option("Drag to mask")
        drag_across(page, "hx (nT)", 0.25, 0.75)
        fill_in(page, "Add mask", Reason=HOSTILE)
        expect(card(page, "Masks and notes")).to_contain_text(HOSTILE)
        expect(card(page, "Sounding")).to_contain_text("before the masks changed")
        expect(figure(page, "hx (nT)").locator(".masked")).to_have_count(1)
        (mask,) = ask("mask", "--db", own_store.path)["masks"]
        assert re.match("2024-01-01T00:4[6-8].*2024-01-01T02:2[1-3]", mask["since"] + mask["until"])
        assert_well_drawn(page)
        page.get_by_label("Lift mask 1").click()
        fill_in(page, "Lift")
        expect(card(page, "Masks and notes")).to_contain_text("None")
        page.close()


@on_both_screens
def test_notes_and_silences_are_added_and_removed(visit, own_store, viewport):
    with serving(own_store, allow_writes=True) as client:
        page = visit(f"{client.url}#/site/TIPPER", viewport=viewport, may_fail=True)
        page.get_by_text("Add note").click()
        form = fill_in(page, "Add note", Note="  ")
        expect(form.get_by_role("alert")).to_contain_text("The note is needed")
        fill_in(page, "Add note", Note=HOSTILE, Time="2024-01-01T03:00")
        expect(card(page, "Masks and notes")).to_contain_text(f"03:00 UTCRemove{HOSTILE}")
        page.get_by_label("Silence noise onset").click()
        fill_in(page, "Silence", Reason=HOSTILE)
        expect(page.locator(".silences")).to_contain_text(HOSTILE)
        expect(card(page, "Alerts")).to_contain_text(", silenced")
        assert_well_drawn(page)
        for name, verb in (("End silence 1", "End"), ("Remove note 1", "Remove")):
            page.get_by_label(name).click()
            fill_in(page, verb)
            expect(page.get_by_label(name)).to_have_count(0)
        page.close()


def test_a_page_that_only_reads_offers_nothing_else(visit, client):
    page = visit(f"{client.url}#/site/TIPPER")
    expect(card(page, "Masks and notes")).to_contain_text("--allow-writes")
    expect(page.get_by_text(re.compile("^(Add mask|Silence|Drag to mask)$"))).to_have_count(0)
