"""Chromium. A test fails on a console error, a dialog or a request to elsewhere."""

import re
import shutil

import pytest

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=60_000)

PHONE = {"width": 360, "height": 740}
on_both_screens = pytest.mark.parametrize(
    "viewport", [{"width": 1280, "height": 800}, PHONE], ids=["desktop", "phone"]
)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    contexts, faults = [], []

    def open_page(url, may_fail=False, **options):
        contexts.append(browser.new_context(**options))
        page, home = contexts[-1].new_page(), url.partition("#")[0]
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on(
            "request",
            lambda sent: sent.url.startswith((home, "data:", "blob:")) or faults.append(sent.url),
        )
        if not may_fail:
            page.on("console", lambda said: said.type == "error" and faults.append(said.text))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def figure(page, title):
    return page.get_by_role("group", name=title)


def assert_well_drawn(page):
    expect(page.locator("[aria-busy=true]")).to_have_count(0)
    assert not re.search(r"NaN|undefined|null|Infinity|\[object", page.inner_html("main"))
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.locator("main img, main script").count() == 0
    # Where an axis holds names and not a scale, it has as many ticks as names.
    scales = page.locator("section:not([aria-label='Array modes']) svg[role=group]")
    expect(scales.filter(has_not=page.locator(".y-ticks text + text"))).to_have_count(0)


def drag_across(page, title, from_share, to_share):
    """By shares of the width of the plot's frame."""
    frame = figure(page, title).locator(".frame")
    frame.evaluate("frame => frame.scrollIntoView({block: 'center'})")
    box = frame.bounding_box()
    page.mouse.move(box["x"] + from_share * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + to_share * box["width"], box["y"] + 20, steps=3)
    page.mouse.up()


def downloaded(page, control):
    with page.expect_download() as download:
        control.click()
    return download.value.suggested_filename, download.value.path().read_bytes()
