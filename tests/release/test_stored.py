"""What a release has stored must open, whole, in every later one."""

import asyncio
import contextlib
import json
import shutil
import sqlite3
import tomllib
from pathlib import Path

import pytest

from bmsd.config.load import load_config
from tests.release.surface import RELEASE, lost, rows_of
from tests.support import running

NMC_NOMINAL_V = 3.6
EXPORTED = {
    "0.1.1": ["--to", "2023-11-14T22:16:00+00:00"],
    "0.2.0": ["--from", "2023-11-14T22:24:00+00:00", "--to", "2023-11-14T22:26:00+00:00"],
}


@pytest.fixture
def state_dir(short_dir):
    with contextlib.closing(sqlite3.connect(short_dir / "bmsd.sqlite3")) as database:
        database.executescript(Path(__file__).with_name("format-1.sql").read_text())
    return short_dir


async def test_format_1_keeps_its_latch_hold_counters_events_and_history(state_dir, bmsd):
    async with running(state_dir, state_dir, cells=2) as service:
        await asyncio.sleep(1)
        pack = service.status()["packs"]["main"]
    assert [(fault["name"], fault["value"], fault["latched"]) for fault in pack["faults"]] == [
        ("cell_too_deep", 1.5, True)
    ]
    assert [order["name"] for order in pack["orders"]] == ["hold-charge"]
    assert pack["discharged_ah"] == pytest.approx(14 / 3600, abs=0.0005)  # 1 A, until the trip

    def rows(*command):
        return rows_of(bmsd(*command, "--state-dir", state_dir)[1])

    assert "discharge relay opened: cell 2 reached 1.500 V" in bmsd("events", "--state-dir", state_dir)[1]
    assert [row["cell2_v"] for row in rows("events", "--lead-up", 4)][-4:] == ["1.5"] * 4
    history = rows("export", "--to", "2024-01-01")
    assert (len(history), history[5]["current_a"], history[-1]["cell2_v"]) == (19, "-1.0", "1.5")


@pytest.mark.parametrize("is_restored", [False, True], ids=["as it is", "from a backup"])
@pytest.mark.parametrize("version", EXPORTED)
async def test_a_state_folder_opens_whole_and_stays_so(version, is_restored, short_dir, bmsd):
    release = RELEASE.with_name(version)
    folder = shutil.copytree(release / "state", short_dir / "state")
    if is_restored:
        backup, old, folder = short_dir / "backup", folder, short_dir / "restored"
        assert bmsd("export", "--backup", backup, "--state-dir", old, "--socket", short_dir / "sock")[0] == 0
        assert bmsd("export", "--restore", backup, "--state-dir", folder)[0] == 0
    last_status = json.loads((release / "status.json").read_text())
    before, stopped_s = last_status["packs"]["main"], last_status["unix_s"]
    stored_before = stored_state(folder)
    loop = asyncio.get_running_loop()

    def read(*command):
        status, out, err = bmsd(*command, "--state-dir", folder)
        assert status == 0, err
        return out

    def assert_nothing_is_lost():
        events = json.loads((release / "events.json").read_text())["events"]
        assert_same_rows(events, json.loads(read("events", "--json"))["events"][: len(events)])
        latch = next(event for event in events if event["kind"] == "latch")
        lead_up = rows_of(read("events", "--lead-up", latch["id"]))
        assert_same_rows(rows_of((release / "lead-up.csv").read_text()), lead_up)
        history = rows_of(read("export", *EXPORTED[version]))
        assert_same_rows(rows_of((release / "export.csv").read_text()), history)

    assert_nothing_is_lost()
    config = load_config(release / "site.toml")
    async with running(short_dir, folder, lambda: stopped_s + 60 + loop.time(), config) as service:
        await asyncio.sleep(1)
        status = service.status()
    assert_nothing_is_lost()

    pack = status["packs"]["main"]
    assert (status["warnings"], pack["charge_allowed"], pack["discharge_allowed"]) == ([], False, False)
    assert_same_rows([fault for fault in before["faults"] if fault["latched"]], pack["faults"])
    assert [order["name"] for order in pack["orders"]] == ["hold-charge"]
    for key in ("charged_ah", "discharged_ah"):
        assert pack[key] == pytest.approx(before[key], abs=0.0015)  # Both are rounded.
    for then, now in zip(before["cells"], pack["cells"], strict=True):
        assert now["resistance_mohm"] == pytest.approx(then["resistance_mohm"], abs=0.01)
    # The two simulated cells are alike, so only the stored estimate can tell them apart.
    then_pct, now_pct = ([cell["soc_pct"] for cell in each["cells"]] for each in (before, pack))
    assert now_pct == pytest.approx(then_pct, abs=0.5)

    stored = stored_state(folder)
    assert stored["estimate"]["version"] == 4
    for way in ("charged", "discharged"):
        nominal_wh = stored_before["estimate"][f"{way}_ah"] * len(pack["cells"]) * NMC_NOMINAL_V
        assert nominal_wh > 0
        assert stored["estimate"][f"{way}_wh"] == pytest.approx(nominal_wh, abs=0.001)
    if version != "0.1.1":  # That release kept no evidence of cell health.
        assert stored["cell_health"]["points"] == stored_before["cell_health"]["points"] != []


def stored_state(folder):
    with contextlib.closing(sqlite3.connect(folder / "bmsd.sqlite3")) as database:
        return {key: json.loads(text) for key, text in database.execute("SELECT key, json FROM state")}


def assert_same_rows(then, now):
    """Rows may gain keys."""
    assert len(now) == len(then)
    assert lost(dict(enumerate(then)), dict(enumerate(now))) == []


def test_a_fitted_model_loads_with_every_value():
    written = tomllib.loads((RELEASE / "cell.toml").read_text())
    loaded = load_config(RELEASE / "site.toml").packs["main"].model.model_dump()
    assert_same_rows(written.pop("branches"), loaded["branches"])
    assert lost(written, loaded) == []
