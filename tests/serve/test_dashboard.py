"""The page, in a real browser."""

import re
import shutil
import signal
import time

import pytest

from tests.support import PACK
from tests.weeks import failing, remember

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=30_000)

CHROMIUM = shutil.which("chromium")
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]
NAME = "=<img src=x><b>\"a\" & 'b'</b> #1+2"
DAY_S = 86_400

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no chromium is on PATH; apt install chromium")


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def page(browser):
    """Any script error, or breach of the Content-Security-Policy, fails the test."""
    errors, page = [], browser.new_page(locale="en-GB")
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("console", lambda message: "Security Policy" in message.text and errors.append(message.text))
    yield page
    page.close()
    assert errors == []


def test_values_change_a_trip_opens_onto_its_lead_up_and_a_stopped_daemon_shows(site, page):
    site.start_daemon({NAME: PACK})
    site.serve()
    page.goto(site.url)
    expect(page.locator(".verdict h2")).to_have_text(f"{NAME}: OK")
    expect(page.locator("#flow")).to_have_text("at rest")
    site.set(load_a=2)
    expect(page.locator("#current")).to_have_text(re.compile(r"\u2212(1\.9|2\.0)\d\sA"))

    site.set(cell_reads_v={3: 4.3})
    expect(page.locator(".verdict")).to_contain_text(re.compile(r"FaultCell 3 reached 4\.300 V"))
    expect(page.locator("#cells li").nth(2)).to_contain_text("too high")
    expect(page.locator("#charts .canvas").first).to_have_attribute("aria-label", re.compile(r"to 4\.300"))
    page.locator("summary", has_text="cell 3 reached").click()
    expect(page.locator(".lead-up .canvas").first).to_have_attribute(
        "aria-label", re.compile(r"from 3\.\d+\sV to 4\.3")
    )
    expect(page.locator("summary bdi").first).to_have_text(NAME)
    expect(page.locator("main img")).to_have_count(0)

    site.set(cell_reads_v={2: "nothing"})
    expect(page.locator("#voltage")).to_have_text("unknown")
    expect(page.locator("#cells li").nth(1)).to_contain_text("no reading")

    site.daemon.send_signal(signal.SIGSTOP)  # A hung daemon gives no error to pass on.
    expect(page.locator("#stale")).to_be_visible()
    site.daemon.send_signal(signal.SIGCONT)
    expect(page.locator("#stale")).to_be_hidden()
    site.daemon.terminate()
    expect(page.locator("#stale")).to_contain_text("No daemon answers")
    expect(page.locator(".verdict h2")).to_have_text(f"{NAME}: Unknown")
    expect(page).to_have_title(re.compile("No live data"))


def test_with_no_daemon_history_zooms_and_keeps_its_gaps_and_a_big_pack_then_fits_a_phone(site, page):
    site.store_days(NAME, [time.time() - days * DAY_S for days in (6, 5, 2)])
    site.serve("--state-dir", site.folder)
    page.goto(site.url)
    expect(page.locator("#stale")).to_be_visible()
    with page.expect_response(lambda response: "history" in response.url and response.json()["unix_s"]) as fetched:
        page.get_by_role("button", name="Week").click()
    expect(page.locator("#charts .canvas").first).to_have_attribute("aria-label", re.compile(r"1\.000\sV to 3\.000"))
    gaps = "async (h) => (await import('./static/timeline.js')).storedRows(h, 0).filter((row) => !row.soc_pct).length"
    assert page.evaluate(gaps, fetched.value.json()) == 1

    box = page.locator(".u-over").first.bounding_box()
    with page.expect_response(re.compile("history")) as fetched:
        page.mouse.move(box["x"] + box["width"] / 7, box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 3 * box["width"] / 7, box["y"] + 20, steps=3)
        page.mouse.up()
    zoomed = fetched.value.json()
    assert zoomed["to_unix_s"] - zoomed["from_unix_s"] == pytest.approx(2 * DAY_S, rel=0.05)

    nodes = [{"id": 10 + n, "cells": 20} for n in range(10)]
    site.start_daemon({NAME: PACK, "big": PACK | {"cells": 200, "nodes": nodes, "pack_node": 2}})
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("button", name="big").click()
    expect(page.locator("#cells li")).to_have_count(200)
    page.locator("#cells li").nth(149).click()
    expect(page.locator("#cell-detail")).to_contain_text("Cell 150: ")
    expect(page.locator("#charts figcaption").first).to_contain_text("cell 150")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_cells_health_shows_each_finding_and_marks_its_cell(site, page):
    house = failing("nmc").live(10)
    remember(house, site.folder)
    site.start_daemon({"main": house.settings}, period_ms=20)
    site.serve()
    page.goto(site.url)
    texts = ["^Cell 2 loses 0.[34]", "^Cell 5 holds 1. % less", "^Cell 7 has .* more resistance"]
    expect(page.locator("#findings b")).to_have_text(list(map(re.compile, texts)))
    expect(page.locator("#comparisons .found")).to_have_text(["2", "5", "7"])


def test_a_fuse_is_listed_apart_from_the_cells(site, page):
    probes = [{"temperature": 2, "role": "fuse", "max_temperature_c": 90}]
    site.start_daemon({"main": PACK | {"sensors": {"ambient": 1, "probes": probes}}})
    site.serve()
    page.goto(site.url)
    expect(page.locator("#temperature-note")).to_contain_text("2 sensors")
    expect(page.locator("#equipment")).to_contain_text("Fuse probe")
    hottest_c = page.evaluate(
        """async () => {
            const { liveRow } = await import("./static/timeline.js");
            const { onCells } = await import("./static/temperatures.js");
            const roles = ["ambient", "fuse", "cell", "cell"];
            const row = liveRow(0, { cells: [], temperatures_c: [80, 21, 23], temperature_roles: roles });
            return [row.temp_max_c[0], Math.max(...onCells([40, 80, 21, 23], roles))];
        }"""
    )
    assert hottest_c == [23, 23]
