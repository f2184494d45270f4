"""The page, in a real browser."""

import contextlib
import csv
import json
import re
import shutil
import signal
import tempfile
import time
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest

from bmsd.client import ask
from bmsd.config.root import Config
from bmsd.core.estimation.outliers.document import summary_of_cells
from tests import truth
from tests.serve.conftest import Site
from tests.serve.documents import documents_after, on_a_thread
from tests.support import PACK, config_of, shipped, wait_for
from tests.weeks import failing, remember

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=30_000)

CHROMIUM = shutil.which("chromium")
FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]
NAME = "=<img src=x><b>\"a\" & 'b'</b> #1+2"
DAY_S = 86_400
PHONE = {"width": 375, "height": 740}
# This takes the place of the stream, so that a test can show the page any status. The rest of the page is real.
FAKE_STREAM = """
window.EventSource = class extends EventTarget {
  constructor() { super(); window.stream = this; }
  close() {}
};
window.tell = (status) => {
  const send = () => {
    status.cycle.number = window.told = (window.told ?? 0) + 1;
    stream.dispatchEvent(new MessageEvent("status", { data: JSON.stringify(status) }));
  };
  clearInterval(window.repeating);
  window.repeating = setInterval(send, 500);
  send();
  return document.body.innerText;
};
"""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no chromium is on PATH; apt install chromium")


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def page(browser):
    """Any script error, breach of the Content-Security-Policy, request to another host, or tooltip fails the test."""
    errors, page = [], browser.new_page(locale="en-GB", timezone_id="UTC", has_touch=True)
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("console", lambda message: "Security Policy" in message.text and errors.append(message.text))
    page.on("request", lambda request: urlsplit(request.url).hostname == "127.0.0.1" or errors.append(request.url))
    yield page
    tooltips = page.locator("[title]").count()
    page.close()
    assert (errors, tooltips) == ([], 0)


@pytest.fixture(scope="module")
def archive():
    """A server with no daemon. In the last week, the pack NAME has history for two days, a gap, and one more day."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        site = Site(Path(folder), stack)
        site.store_days(NAME, [time.time() - days * DAY_S for days in (6, 5, 2)])
        site.store_days("shed", [time.time() - 2 * DAY_S], cells=6)
        site.serve("--state-dir", folder)
        yield site


@pytest.fixture
def show(archive, page):
    """Shows a status document on the page, and returns the text that the page then has."""
    page.add_init_script(FAKE_STREAM)
    page.goto(archive.url)
    return lambda status: page.evaluate("(text) => tell(JSON.parse(text))", json.dumps(status))


def row(page, title):
    """A row of the relays, the inverter, the equipment or the energy, or a fact about an alarm."""
    return page.locator("dl > div:visible").filter(has=page.get_by_role("term").get_by_text(title, exact=True))


def chart(page, title):
    return page.locator("#charts figure", has_text=title).locator(".canvas")


def expect_span(canvas, pattern):
    expect(canvas).to_have_attribute("aria-label", re.compile(pattern))


def colour(locator):
    return locator.evaluate("(node) => getComputedStyle(node).color")


def query(page):
    return {name: value for name, (value,) in parse_qs(urlsplit(page.evaluate("location.href")).query).items()}


def open_tab(page, title):
    page.get_by_role("link", name=title, exact=True).click()


def choose_cell(page, number):
    page.locator(".cell-picker select:visible").first.select_option(index=number)


def clock_text(unix_s):
    return time.strftime("%H:%M:%S", time.gmtime(unix_s))


def expect_to_fit_a_phone(page):
    page.set_viewport_size(PHONE)
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], 10)


# With a running daemon


def test_values_change_a_trip_opens_onto_its_lead_up_and_a_stopped_daemon_shows(site, page):
    site.start_daemon({NAME: PACK})
    site.serve()
    page.goto(site.url + "?range_s=60")
    expect(page.locator(".verdict h2")).to_have_text(f"{NAME}: OK")
    expect(page.locator("#flow")).to_have_text("resting")
    site.set(load_a=2)
    expect(page.locator("#current")).to_have_text(re.compile(r"\u2212(1\.9|2\.0)\d\sA"))

    site.set(cell_reads_v={3: 4.3})
    expect(page.locator(".verdict")).to_contain_text("FaultCell over-voltage (cell 3)")
    expect(page.locator("#cells li").nth(2)).to_contain_text("too high")
    expect_span(chart(page, "Cell voltage"), r"to 4\.300")
    open_tab(page, "Events")
    page.locator("summary", has_text="cell 3 reached").click()
    expect_span(page.locator(".lead-up .canvas").first, r"from 3\.\d+\sV to 4\.3")
    expect(page.locator("summary bdi").first).to_have_text(NAME)
    expect(page.locator("main img")).to_have_count(0)

    open_tab(page, "Overview")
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
    expect(page.locator(".verdict")).to_contain_text("When last heard")
    expect(row(page, "At that time").first).to_be_visible()
    expect(row(page, "Now")).to_have_count(0)
    expect(page).to_have_title(re.compile("No live data"))


def test_a_release_does_not_look_like_a_trip_and_each_pack_has_its_own_events(site, page):
    shed = PACK | {"nodes": [{"id": 10, "cells": 4}], "pack_node": 2}
    site.start_daemon({NAME: PACK | {"delays": {"release_s": 1}}, "shed": shed})
    site.serve()
    site.until_healthy()
    page.goto(site.url + "?tab=events")
    site.set(sensor_reads_c={3: 50})
    trip, release = (page.locator(".event", has_text=word).first for word in ("Tripped", "Released"))
    expect(trip).to_contain_text("temperature 3 reached")
    opening = page.locator(".event", has_text="Told to open").first
    expect(opening).to_contain_text("charge relay: temperature 3 reached")  # It might be welded, so not "opened".
    site.set(sensor_reads_c={})
    expect(release).to_contain_text("cleared (was: temperature 3")
    assert colour(release.locator(".kind")) == colour(page.locator(".verdict.ok .health").first)
    assert colour(release.locator(".kind")) != colour(trip.locator(".kind"))

    open_tab(page, "shed")
    expect(page.locator(".event bdi").first).to_have_text("shed")
    assert set(page.locator(".event bdi").all_inner_texts()) == {"shed"}
    expect(page.locator(".event", has_text="Start")).to_be_visible()  # The daemon's own belong to every pack.


def test_the_last_minute_shows_what_happened_before_the_page_opened_and_before_it_was_written(site, page):
    site.start_daemon({"main": PACK | {"sim": {"load_a": 2}}}, history={"max_mb": 0})  # None is written.
    site.serve()
    wait_for(lambda: -2.1 < min(filter(None, history_means(site, "current_a")), default=0) < -1.9)
    site.set(load_a=0)
    wait_for(lambda: site.get("/api/status").json["packs"]["main"]["activity"]["state"] == "resting")
    page.goto(site.url + "?tab=history")
    with page.expect_response(
        lambda response: "history?" in response.url and response.json()["step_s"][0] < 2
    ) as fetched:
        page.get_by_role("button", name="Minute").click()
    drawn = fetched.value.json()
    assert drawn["to_unix_s"] - drawn["from_unix_s"] == pytest.approx(60)
    assert min(filter(None, drawn["channels"]["current_a"]["min"])) == pytest.approx(-2, abs=0.1)
    assert drawn["unix_s"][-1] > drawn["to_unix_s"] - 10
    expect(page.locator("#charts .empty:visible")).to_have_count(0)


def history_means(site, channel):
    answer = site.get("/api/history", channels=channel).json
    return answer["channels"][channel]["mean"] if "channels" in answer else []


def test_a_hot_fuse_is_listed_apart_and_is_in_no_chart_of_the_cells(site, page):
    sensors = {"ambient": 1, "probes": [{"temperature": 2, "role": "fuse", "max_temperature_c": 90}]}
    site.start_daemon({"main": PACK | {"sensors": sensors, "sim": {"sensor_reads_c": {2: 80}}}})
    site.serve()
    page.goto(site.url + "?range_s=60")
    expect(row(page, "Fuse probe")).to_contain_text(re.compile(r"80\.0\s°Cnode 2"))
    expect(page.locator("#temperature")).to_have_text(re.compile(r"2\d\.\d\s°C"))
    expect(page.locator("#temperature-note")).to_contain_text("2 sensors")
    cells_only = r"from 2\d\.\d\s°C to 2\d\.\d\s°C"
    expect_span(chart(page, "Cell temperature"), cells_only)

    ask(site.folder / "sock", "save")  # What is stored must agree with what came before it was stored.
    page.reload()
    expect_span(chart(page, "Cell temperature"), cells_only)

    site.set(cell_reads_v={3: 4.3})
    open_tab(page, "Events")
    page.locator("summary", has_text="cell 3 reached").click()
    expect_span(page.locator(".lead-up .canvas").last, cells_only)


def test_the_cells_health_comes_from_stored_evidence_after_a_restart_and_each_cell_shows_its_own(site, page):
    house = failing("nmc").live(10)
    remember(house, site.folder)
    site.start_daemon({"main": house.settings}, period_ms=20)
    site.serve()
    page.goto(site.url + "?tab=health")
    expect(page.locator("#health-verdict")).to_have_text(re.compile("compared|3 findings"))
    expect(page.locator("#health")).not_to_contain_text("7 days")
    texts = ["^Cell 2 loses 0.[34].*node 1", "^Cell 5 holds 1. % less", "^Cell 7 has .* more resistance"]
    expect(page.locator("#findings b")).to_have_text(list(map(re.compile, texts)))
    expect(page.locator("#comparisons .found .number")).to_have_text(["Cell 2", "Cell 5", "Cell 7"])
    expect(page.locator("#comparisons .found").nth(1)).to_contain_text(re.compile(r"1\d\.\d\s%"))

    choose_cell(page, 5)
    expect(row(page, "Capacity lost")).to_contain_text(re.compile(r"1\d\.\d\s%Uncertain by.*The limit is.*so it lacks"))
    assert colour(row(page, "Capacity lost").locator("b")) != colour(row(page, "Self-discharge").locator("b"))
    expect_to_fit_a_phone(page)


# With the daemon down


def test_with_no_daemon_cells_can_be_picked_and_the_history_keeps_its_gaps(archive, page):
    page.goto(archive.url)
    expect(page.locator("#stale")).to_be_visible()
    with page.expect_response(lambda response: "history" in response.url and response.json()["unix_s"]) as fetched:
        page.get_by_role("button", name="Week").click()
    expect_span(chart(page, "Cell voltage"), r"1\.000\sV to 3\.000")
    gaps = "async (h) => (await import('./static/timeline.js')).historyRows(h, 0).filter((row) => !row.soc_pct).length"
    assert page.evaluate(gaps, fetched.value.json()) == 1

    open_tab(page, "shed")
    with page.expect_response(re.compile("cell6_v")) as fetched:
        choose_cell(page, 6)
    assert set(fetched.value.json()["channels"]["cell6_v"]["mean"]) == {2}
    expect(page.locator("#charts figcaption").first).to_contain_text("cell 6")


def test_reload_back_and_a_shared_link_keep_the_pack_the_tab_the_range_and_the_cells(archive, page):
    def expect_place(tab, cells):
        expect(page.locator("nav [aria-current]")).to_have_text([NAME, tab])
        expect(page.locator("#ranges [aria-pressed=true]")).to_have_text("Week")
        expect(page.locator(".cell-picker button:visible")).to_have_text([f"Cell {cell} ✕" for cell in cells])

    page.goto(archive.url + "?pack=shed&cells=5")
    open_tab(page, NAME)
    page.get_by_role("button", name="Week").click()
    choose_cell(page, 3)
    open_tab(page, "History")
    choose_cell(page, 1)
    assert query(page) == {"pack": NAME, "tab": "history", "range_s": "604800", "cells": "3,1"}
    link = page.url
    page.reload()
    expect_place("History", [3, 1])
    page.go_back()
    expect_place("History", [3])
    page.go_back()
    expect_place("Overview", [3])
    page.goto("about:blank")
    page.goto(link)
    expect_place("History", [3, 1])

    page.get_by_role("button", name="Earlier").click()
    shown = page.locator("#history-note").inner_text()
    page.reload()
    expect(page.locator("#history-note")).to_have_text(shown)


def test_a_link_that_makes_no_sense_gives_the_defaults(archive, page):
    page.goto(archive.url + "?pack=constructor&tab=toString&range_s=NaN&to_unix_s=1e99&cells=0,-1,1.5,x,99,2")
    expect(page.locator("nav [aria-current]")).to_have_text([NAME, "Overview"])
    expect(page.locator("#ranges [aria-pressed=true]")).to_have_text("Hour")
    expect(page.locator(".cell-picker button:visible")).to_have_text(["Cell 2 ✕"])


def test_the_download_holds_the_range_and_the_cells_in_view_and_only_numbers(archive, page):
    end_s = round(time.time()) - 5 * DAY_S
    page.goto(f"{archive.url}?range_s={DAY_S // 2}&to_unix_s={end_s}&cells=2")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert re.fullmatch(r"history-[\w-]+\.csv", download.value.suggested_filename)
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert len(rows) == 12
    for each in rows:
        assert end_s - DAY_S / 2 <= float(each["unix_s"]) < end_s
        assert each.pop("time")[11:] == clock_text(float(each["unix_s"])) + "+00:00"
        assert [each[f"cell2_v_{name}"] for name in ("min", "mean", "max")] == ["1.0", "2.0", "3.0"]
        assert all(re.fullmatch(r"\w+", name) and float(value) for name, value in each.items())


@pytest.mark.parametrize(
    ("fingers", "days", "ends_days_ago"),
    [
        (None, 2, 4),  # The mouse, from the end of the first day to the end of the third
        ([(1, 3)], 2, 4),
        ([(3, 2), (4, 5)], 7 / 3, 7 / 3),  # Two fingers move from one day apart to three, about the middle.
    ],
    ids=["mouse", "one finger", "pinch"],
)
def test_a_week_is_zoomed_by_a_drag_or_a_pinch(archive, page, fingers, days, ends_days_ago):
    page.set_viewport_size(PHONE)
    page.goto(f"{archive.url}?tab=history&range_s={7 * DAY_S}")
    expect_span(chart(page, "Cell voltage"), r"3\.000")
    box = page.locator(".u-over").first.bounding_box()

    def at(day):
        return {"x": box["x"] + box["width"] * day / 7, "y": box["y"] + 20}

    if fingers:
        screen = page.context.new_cdp_session(page)
        for step in range(6):
            points = [at(start + (end - start) * step / 5) | {"id": n} for n, (start, end) in enumerate(fingers)]
            screen.send(
                "Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": points}
            )
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    else:
        page.mouse.move(**at(1))
        page.mouse.down()
        page.mouse.move(**at(3), steps=3)
        page.mouse.up()
    expect(page).to_have_url(re.compile("to_unix_s"))
    assert float(query(page)["range_s"]) == pytest.approx(days * DAY_S, rel=0.05)
    assert time.time() - float(query(page)["to_unix_s"]) == pytest.approx(ends_days_ago * DAY_S, rel=0.05)


def test_a_tap_on_a_chart_gives_its_values(archive, page):
    page.goto(f"{archive.url}?tab=history&range_s={7 * DAY_S}")
    expect_span(chart(page, "Cell voltage"), r"3\.000")
    page.locator(".u-over").first.tap(position={"x": 120, "y": 20})
    expect(page.locator("#charts figcaption").first).to_contain_text("highest 2.000")


# With the status of a simulated installation


def test_a_fault_is_shown_whole_and_the_banner_gives_its_time_and_no_old_reading(show, page):
    steps = (10, {}), (20, {"cell_reads_v": {3: 4.3}}), (40, {"cell_reads_v": {3: 4.22}}), (1, {"cell_reads_v": {}})
    *_, lower, gone = documents_after(config_of(), *steps)
    [fault] = lower["packs"]["main"]["faults"]
    show(lower)
    expect(page.locator(".verdict")).to_contain_text(re.compile(f"Since .*{clock_text(fault['since_unix_s'])}"))
    expect(page.locator(".verdict")).not_to_contain_text("4.3")
    expect(page.locator(".alarm.fault .heading")).to_contain_text("Cell over-voltage (cell 3)node 3")
    facts = {
        "Began": rf"{clock_text(fault['since_unix_s'])}, \d\d s ago",
        "At that time": r"4\.300 V",
        "Now": r"4\.220 V",
        "Effect": "Charging is not allowed",
        "Clears": r"\d+ s after the reading is below",
        "What to do": re.escape(fault["remedy"]),
    }
    for title, pattern in facts.items():
        expect(row(page, title).first).to_contain_text(re.compile(pattern))
    show(gone)
    expect(row(page, "Clears").first).to_contain_text(re.compile(r"clears by itself in \d"))


def test_a_welded_relay_is_not_called_open_and_its_latch_gives_the_command(show, page):
    config = Config.model_validate({"packs": {NAME: PACK | {"sensors": {"relay_feedback": True}}}})
    steps = (10, {"load_a": 2}), (20, {"welded": ["discharge"], "sensor_reads_c": {1: 70}})
    _, welded = documents_after(config, *steps)
    show(welded)
    expect(row(page, "Discharge relay").locator("b")).to_have_text("Welded")
    expect(page.locator(".verdict")).to_contain_text(re.compile(r"Discharging at (1\.9|2\.0)"))
    command = next(fault["command"] for fault in welded["packs"][NAME]["faults"] if fault["latched"])
    expect(page.locator(".alarm").first.locator("code:visible")).to_have_text(command)
    expect(page.locator("main img")).to_have_count(0)
    expect_to_fit_a_phone(page)


def test_a_house_shows_its_inverter_its_energy_and_an_open_precharge_relay_in_no_colour(show, page):
    [status] = documents_after(shipped("home-storage", 1000), (120, {}))
    show(status)
    expect(row(page, "Precharge relay").locator("b")).to_have_text("Open")
    assert colour(row(page, "Precharge relay").locator("b")) == colour(page.locator("body"))
    expect(row(page, "Link")).to_contain_text(re.compile(r"pylontechheard \d s ago"))
    for limit in status["inverter"]["limits"]:
        shown = row(page, limit["title"])
        assert float(shown.locator("b").inner_text().split()[0]) == pytest.approx(limit["value"], abs=0.051)
        expect(shown).to_contain_text(limit["bound_by"])
    for title, key in {"Today": "charged_today_wh", "In all": "charged_wh"}.items():
        shown_wh = float(re.match(r"([\d.]+)\sWh\sin, ", row(page, title).locator("b").inner_text())[1])
        assert 0 < shown_wh == pytest.approx(status["packs"]["main"][key], rel=0.01)


def test_a_pack_that_is_fuller_than_most_of_its_cells_says_why(show, page):
    show(*documents_after(config_of(sim={"soc_pct": [80, 80, 96, 80]}), (10, {})))
    expect(page.locator("#soc-note")).to_contain_text(re.compile(r"Most cells are near \d+ %\. Cell 3 is at 9"))


def test_no_text_of_the_page_contradicts_the_current_or_the_feedback_under_any_simulated_fault(show, page):
    found = {}
    for label, status in on_a_thread(truth.documents):
        pack, text = status["packs"]["main"], show(status)
        assert pack["activity"]["text"] in text
        assert all(f"{name} relay\n{relay['state']}" in text.lower() for name, relay in pack["relays"].items())
        found[label] = truth.contradictions(pack, text) + re.findall(r"undefined|NaN|\bnull\b", text)
    assert {label: phrases for label, phrases in found.items() if phrases} == {}

    # The judge does see a lie on this page.
    status = next(status for _, status in truth.documents() if "welded" in relay_states(status))
    lie = json.loads(json.dumps(status).replace('"state": "welded"', '"state": "open"'))
    assert truth.contradictions(lie["packs"]["main"], show(lie))


def relay_states(status):
    return [relay["state"] for relay in status["packs"]["main"]["relays"].values()]


def test_at_96_cells_the_rows_follow_the_boards_and_a_silent_charger_is_not_said_to_charge(show, page):
    silence = {"device_faults": {"bus charger": "silent"}}
    charging, silent = documents_after(shipped("used-car-pack", 200), (20, {}), (15, silence))
    show(charging)
    expect(row(page, "Charger")).to_contain_text("constant current")
    expect(page.locator(".board h3")).to_have_text([f"bmw-phev board {number}" for number in range(6)])
    expect_to_fit_a_phone(page)
    tops = page.locator("#cells li").evaluate_all("(items) => items.map((item) => item.getBoundingClientRect().top)")
    assert [tops.count(top) for top in sorted(set(tops))] == [16] * 6
    page.locator("#cells li").nth(39).tap()
    expect(page.locator("#cell-details")).to_contain_text(
        re.compile(r"Cell 40 \(bmw-phev board 2, cell 8\): 3\.\d+\sV")
    )
    page.get_by_text("Each temperature sensor").click()
    expect(row(page, "Temperature 4 (cell)")).to_contain_text("bmw-phev board 1, sensor 1")

    show(silent)
    expect(row(page, "Charger")).not_to_contain_text("constant current")
    assert colour(row(page, "Charger").locator(".note")) == colour(page.locator(".verdict.warning .health"))


def test_two_hundred_cells_fit_a_phone(show, page):
    config = config_of({"period_ms": 500}, cells=200, nodes=[{"id": 10, "count": 10, "cells": 20}])
    show(*documents_after(config, (3, {})))
    expect(page.locator("#cells li")).to_have_count(200)
    expect_to_fit_a_phone(page)


def test_outputs_the_ceiling_the_vehicle_and_a_lock_out_are_shown(show, page):
    heater = {"signal": "lowest_temperature_c", "on_below": 30, "off_above": 35}
    show(*documents_after(config_of(outputs={"heater": heater}, soc_limits={"max_pct": 80}), (10, {})))
    expect(row(page, "heater")).to_contain_text(re.compile("^heateron"))
    expect(page.locator("#equipment")).to_contain_text("80 %")

    show(*documents_after(shipped("vehicle", 200), (10, {"key_on": True})))
    expect(row(page, "Vehicle")).to_contain_text("driv")

    show(
        *documents_after(
            config_of(), (3, {}), before=lambda daemon: daemon.control_loop.controllers["main"].protection.lock_out()
        )
    )
    expect(page.locator("#equipment")).to_contain_text(re.compile("lock", re.IGNORECASE))
    expect(page.locator(".alarm code:visible")).to_contain_text("bmsd manual unlock")


def test_several_packs_are_one_bank_and_no_fault_is_hidden_behind_another_pack(show, page):
    _, status = documents_after(shipped("hybrid"), (20, {"load_a": 0.3}), (10, {"sensor_reads_c": {1: 65}}))
    show(status)
    open_tab(page, "supercap")
    expect(page.locator("#bank")).to_contain_text(f"Bank of 2 packs {status['bank']['soc_pct']:.0f}\xa0%")
    expect(page.locator("#bank")).to_contain_text(status["bank"]["text"])
    expect(page.locator("#bank-energy")).to_have_text(re.compile(r"Today \d.*\sIn all \d"))
    expect(page.locator("#voltage-note")).to_contain_text("supercap")
    expect(page.locator(".alarm h2").first).to_contain_text("battery: Over-temperature")
    expect_to_fit_a_phone(page)


def test_no_cell_is_called_sound_when_none_was_judged_or_one_is_over_its_limit(show, page):
    [status] = documents_after(config_of(cells=8), (10, {}))
    show(status)
    open_tab(page, "Cell health")
    expect(page.locator("#health-verdict")).to_have_text("Too little to tell")

    diagnosis = failing("nmc").live(10).diagnosis()
    diagnosis.findings.clear()  # The figures stay over their limits, as when the evidence is too noisy for a finding.
    status["packs"]["main"]["cell_health"] = summary_of_cells(diagnosis)
    show(status)
    expect(page.locator("#health-verdict")).to_contain_text("not certain")
    expect(page.locator("#findings li")).to_have_count(3)
    expect(page.locator("#health")).not_to_contain_text(re.compile("stands out"))


def test_the_status_of_a_daemon_from_before_an_upgrade_still_gives_the_readings(show, page):
    [status] = documents_after(config_of(), (10, {"cell_reads_v": {3: 4.3}}))
    shape = json.loads((Path(__file__).parents[1] / "release/0.1.1/served.json").read_text())["/api/status"]
    show(as_released(status, shape))
    expect(page.locator(".verdict")).to_contain_text("Restart bmsd")
    expect(page.locator("#cells li").nth(2)).to_contain_text("too high")
    expect(page.locator("main")).not_to_contain_text(re.compile("undefined|NaN|null"))


def as_released(value, shape):
    """Without the keys that have been added since."""
    if isinstance(value, list) and isinstance(shape, dict):
        return [as_released(each, shape.get("[]")) for each in value]
    if isinstance(value, dict) and isinstance(shape, dict):
        return {key: as_released(each, shape[key]) for key, each in value.items() if key in shape}
    return value
