"""What `bmsd status` tells an owner: of each alarm, of where things are, and of the installation."""

import asyncio
import io
import json
import re
import sys
import time
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest

from bmsd.cli import main
from bmsd.cli.demo import SCENARIOS
from bmsd.cli.view import status_text
from bmsd.config.live import LiveConfig
from bmsd.config.load import load_config
from bmsd.config.root import Config, Poll
from bmsd.config.sim import Conditions
from bmsd.daemon.places import places_in
from bmsd.store.database import reading
from bmsd.store.queries import chart
from tests.support import PACK_TOML, bmsd_process, closed_loop, config_of, running, shipped

RELEASES = Path(__file__).parents[1] / "release"
SLOW = {"period_ms": 500}
HOUSE = {"chemistry": "lfp", "cells": 16, "capacity_ah": 100, "nodes": [{"id": 1, "cells": 16}]}
INVERTER = {"dialect": "pylontech", "channel": "can1"}


def shown(daemon, is_whole=False):
    """With the wrapping and the padding taken out."""
    return " ".join(status_text(daemon.status(), is_whole).split())


def clock_from(*moment):
    loop = asyncio.get_running_loop()
    offset_s = datetime(*moment).timestamp() - loop.time()
    return lambda: offset_s + loop.time()


def house(inverter=None, **pack):
    return Config.model_validate(
        {"packs": {"main": HOUSE | pack}, "inverter": INVERTER | (inverter or {}), "poll": SLOW}
    )


async def test_a_fault_says_when_the_value_then_and_now_and_what_clears_it(short_dir):
    async with running(short_dir, wall=clock_from(2030, 6, 1, 12), sim={"noise_mv": 0}, poll=SLOW) as daemon:
        await asyncio.sleep(10)
        daemon.set(cell_reads_v={3: 4.28})
        await asyncio.sleep(60)
        daemon.set(cell_reads_v={3: 4.2})
        await asyncio.sleep(125)
        assert status_text(daemon.status()).splitlines()[0] == "main: FAULT  Cell over-voltage (cell 3)"
        text, [fault] = shown(daemon), daemon.status()["packs"]["main"]["faults"]
    assert "fault Cell over-voltage (cell 3), at node 3 since 12:00:1" in text
    assert "3 min ago then cell 3 reached 4.280 V, above 4.250 V now Cell 3 now reads 4.200 V." in text
    assert f"effect {fault['effect']} clears {fault['clears']} to do {fault['remedy']}" in text
    assert text.count("4.280") == 1  # Nothing else may pass the value at the trip off as the present.


async def test_a_latch_gives_its_command_on_one_line_and_its_date_once_the_day_has_changed(short_dir):
    async with running(short_dir, wall=clock_from(2030, 6, 1, 23, 59, 30), poll=SLOW) as daemon:
        await asyncio.sleep(5)
        daemon.set(cell_reads_v={2: 1.5})
        await asyncio.sleep(60)
        lines = status_text(daemon.status()).splitlines()
    assert lines[0].startswith("main: FAULT  Cell too deep (cell 2)")
    assert f"    run     bmsd reset --pack=main --socket={short_dir / 'sock'}" in lines
    assert any(line.startswith("    since   2030-06-01 23:59:") for line in lines)


async def test_a_warning_near_a_limit_does_not_say_that_the_limit_is_passed(short_dir):
    async with running(short_dir, poll=SLOW, sim={"cell_reads_v": {1: 4.24}}) as daemon:
        await asyncio.sleep(10)
        assert shown(daemon).startswith("main: WARNING Close to cell over-voltage (cell 1)")


@pytest.mark.parametrize(
    ("pack", "cell", "cell_place", "probe", "probe_place"),
    [
        ({}, 3, "node 3", 4, "node 4"),
        ({"nodes": [{"id": 7, "count": 2, "cells": 2, "temperatures": 3}]}, 3, "node 8, cell 1", 5, "node 8, sensor 2"),
        (
            {
                "cells": 22,
                "devices": [{"driver": "bmw-i3", "boards": [5, 2], "cells": [10, 12], "temperatures": [1, 3]}],
            },
            *(11, "bmw-i3 board 2, cell 1", 4, "bmw-i3 board 2, sensor 3"),
        ),
        (
            {"cells": 10, "nodes": [{"id": 1, "cells": 2}], "devices": [{"driver": "outlander", "boards": [3]}]},
            *(10, "outlander board 3, cell 8", 2, "outlander board 3, sensor 1"),
        ),
        (
            {"devices": [{"driver": "jk", "address": 2, "temperatures": [2, 5]}]},
            4,
            "JK BMS 2, cell 4",
            2,
            "JK BMS 2, sensor 5",
        ),
        ({"devices": [{"driver": "daly"}]}, 2, "Daly BMS 1, cell 2", 1, "Daly BMS 1, its hottest sensor"),
    ],
)
async def test_an_alarm_names_the_place_of_its_cell_or_probe(pack, cell, cell_place, probe, probe_place, short_dir):
    async with running(short_dir, poll=SLOW, **pack) as daemon:
        await asyncio.sleep(8)
        daemon.set(cell_reads_v={cell: 4.28}, sensor_reads_c={probe: 50})
        await asyncio.sleep(12)
        status, text = daemon.status()["packs"]["main"], shown(daemon, is_whole=True)
    places = {fault["name"]: fault["place"] for fault in status["faults"]}
    assert (places["cell_over_voltage"], places["charge_over_temperature"]) == (cell_place, probe_place)
    assert (status["cells"][cell - 1]["place"], status["probes"][probe - 1]["place"]) == (cell_place, probe_place)
    assert (f"at {cell_place} " in text, f"°C cell {probe_place}" in text) == (True, True)


@pytest.mark.parametrize(
    ("pack", "cell_place", "probe_place"),
    [
        ({"cells": 96, "devices": [{"driver": "leaf"}]}, "Leaf pack, cell 2", "Leaf pack, its coldest sensor"),
        (
            {"chemistry": "lfp", "cells": 15, "devices": [{"driver": "pylontech"}]},
            "pylontech battery, cell 2",
            "pylontech battery",
        ),
        (
            {"cells": 2, "devices": [{"driver": "dbc", "dbc": "jk", "cells": ["A.X", "A.Y"], "temperatures": ["B.T"]}]},
            *("jk, A.Y", "jk, B.T"),
        ),
    ],
)
def test_whole_packs_and_a_users_own_device_have_places_too(pack, cell_place, probe_place):
    places = places_in(LiveConfig(config_of(capacity_ah=50, **pack).packs["main"]))
    assert (places.of("cell 2"), places.probes[-1].text) == (cell_place, probe_place)
    assert places.of("cells 1 and 2").endswith(f" and {cell_place}")
    assert [places.of(subject) for subject in ("cell 97", "current", "node 1")] == [None] * 3


async def test_at_96_cells_the_rows_follow_the_boards(short_dir):
    async with running(short_dir, config=shipped("used-car-pack", period_ms=500, cell_reads_v={40: 4.0})) as daemon:
        await asyncio.sleep(8)
        rows = [line.split() for line in status_text(daemon.status()).splitlines() if line.startswith("  bmw-phev")]
        assert "highest cell 40 4.000 V" in shown(daemon)
        assert "on bmw-phev board 2 cell 33 " in shown(daemon, is_whole=True)
    assert [(row[2], row[3], row[5]) for row in rows] == [(f"{n}", f"{16 * n + 1}", f"{16 * n + 16}") for n in range(6)]
    assert rows[2][4].index("█") == 7


async def test_a_fuses_probe_is_no_cells_temperature_in_the_status_or_the_history(short_dir):
    sensors = {"probes": [{"temperature": 2, "role": "fuse", "max_temperature_c": 100}]}
    async with running(short_dir, poll=SLOW, sensors=sensors, sim={"sensor_reads_c": {2: 70}}) as daemon:
        await asyncio.sleep(20)
        status = daemon.status()
        assert re.search(r" 2\d\.\d to 2\d\.\d °C fuse 70\.0 °C ", shown(daemon))
    assert [probe["role"] for probe in status["packs"]["main"]["probes"]] == ["cell", "fuse", "cell", "cell"]
    with reading(short_dir / "state") as database:
        stored = chart(database, "main", status["unix_s"] - 30, status["unix_s"], ["temp_max_c", "temp2_c"])["channels"]
    highest_c = {name: max(filter(None, channel["max"])) for name, channel in stored.items()}
    assert highest_c == pytest.approx({"temp_max_c": 25, "temp2_c": 70}, abs=0.5)


@pytest.mark.parametrize(
    ("config", "order", "row"),
    [
        (house(limits={"charge_max_a": 50}), None, "charge at 45.0 A: 90 % of charge_max_a"),
        (house({"max_current_a": 20}), None, "discharge at 20.0 A: the inverter's max_current_a"),
        (house(), {"order": "charge-current", "value": 7}, "charge at 7.0 A: charge at 7 A or less"),
        (house(), {"order": "hold-charge"}, "charge at 0.0 A: on hold by an operator's order"),
        (house(sim={"sensor_reads_c": {1: 4}}), None, "A: the coldest cell is at 4.0 °C charge to"),
        (
            house(sim={"sensor_reads_c": {1: 41}}, limits={"charge_max_temperature_c": 45}),
            None,
            "hottest cell is at 41",
        ),
        (house(sim={"soc_pct": [50, 99.8]}), None, "A: keeps the highest cell under 3.55 V charge to"),
        (house(sim={"soc_pct": [99.8], "load_a": 3}), None, "under 3.55 V, allowing for its rebound after this load"),
        (house(sim={"soc_pct": [1.8]}), None, "A: keeps the lowest cell over 2.73 V discharge to"),
        (house(soc_limits={"max_pct": 50}, sim={"soc_pct": [99]}), None, "0.0 A: the charge is at its ceiling of 50 %"),
        (house(sim={"sensor_reads_c": {1: -5}}), None, "charge at 0.0 A: charge under-temperature (temperature 1)"),
    ],
)
async def test_each_limit_that_the_inverter_is_sent_says_what_binds_it(config, order, row, short_dir):
    async with running(short_dir, config=config) as daemon:
        await asyncio.sleep(70)
        if order:
            daemon.manual(order)
        await asyncio.sleep(3)
        assert row in shown(daemon, is_whole=True).partition("inverter (pylontech): heard")[2]
        assert "constant current" not in shown(daemon, is_whole=True)  # There is no sun.


async def test_an_inverter_that_has_fallen_silent_is_said_to_have(short_dir):
    async with running(short_dir, config=house()) as daemon:
        await asyncio.sleep(5)
        assert daemon.status()["inverter"]["heard"] is True
        daemon.inverter_wire.links.clear()
        await asyncio.sleep(30)
        inverter = daemon.status()["inverter"]
        assert (inverter["heard"], inverter["level"]) == (False, "warning")
        assert "inverter (pylontech): not heard for 3" in shown(daemon)


async def test_outputs_the_ceiling_and_the_vehicles_mode_each_have_a_row(short_dir):
    heater = {"signal": "lowest_temperature_c", "on_below": 30, "off_above": 35}
    pack = {"outputs": {"heater": heater}, "soc_limits": {"max_pct": 80}, "vehicle": {}, "sim": {"key_on": True}}
    async with running(short_dir, poll=SLOW, relays={"wiring": "main", "precharge_s": 1}, **pack) as daemon:
        await asyncio.sleep(15)
        text = shown(daemon)
    rows = ["vehicle drive mode: key on, plug out", "charge limits ceiling 80 %", "heater on: lowest_temperature_c is"]
    assert [row for row in rows if row not in text] == []


async def test_todays_energy_outlasts_a_restart_and_begins_again_at_midnight(short_dir):
    """Four cells at about 3.67 V give 14.7 W for each amp."""
    wall, pack = clock_from(2030, 6, 1, 23, 50), {"poll": {"period_ms": 1000}, "capacity_ah": 50, "sim": {"load_a": 6}}
    for _ in range(2):
        async with running(short_dir, wall=wall, **pack) as daemon:
            await asyncio.sleep(240)
            before = daemon.status()["packs"]["main"]
            assert "out, since 23:50:0" in shown(daemon)
    assert before["discharged_today_wh"] == pytest.approx(6 * 14.7 * 480 / 3600, rel=0.07)
    async with running(short_dir, wall=wall, **pack) as daemon:
        await asyncio.sleep(120 + 300)
        after = daemon.status()["packs"]["main"]
        assert "energy today 0 Wh in, 7.3 Wh out energy in all 0 Wh in, 2" in shown(daemon)
    assert after["discharged_today_wh"] == pytest.approx(6 * 14.7 * 300 / 3600, rel=0.03)


async def test_a_restart_keeps_todays_energy_although_the_stored_counters_are_rounded(short_dir):
    wall = clock_from(2030, 6, 1, 23, 59, 50)
    async with running(short_dir, wall=wall, poll=SLOW, sim={"load_a": 2}) as daemon:
        await asyncio.sleep(1)
        daemon.control_loop.controllers["main"].estimator.energy.charged_wh = 1.0004
        await asyncio.sleep(130)
    async with running(short_dir, wall=wall, poll=SLOW) as daemon:
        await asyncio.sleep(2)
        assert "energy today 0 Wh in, 0.9" in shown(daemon)


@pytest.mark.parametrize("stored", ["text", {"main": [1, "2", 3]}, {"main": [time.time(), 1e9, 1e9]}])
async def test_a_damaged_or_impossible_start_of_the_day_is_replaced(stored, short_dir):
    async with running(short_dir, poll=SLOW) as daemon:
        daemon.store.remember("", "energy_today", stored)
    async with running(short_dir, poll=SLOW) as daemon:
        await asyncio.sleep(2)
        assert daemon.status()["packs"]["main"]["charged_today_wh"] == 0


async def test_several_packs_are_one_bank_and_each_has_its_own_reason_for_a_limit(short_dir):
    packs = {name: HOUSE | {"nodes": [{"id": n, "cells": 16}], "pack_node": n} for n, name in enumerate("ab", 1)}
    inverter = INVERTER | {"sim": {"house_w": 2000}}
    config = Config.model_validate(
        {"packs": packs, "sharing": {"mode": "parallel"}, "inverter": inverter, "poll": SLOW}
    )
    async with running(short_dir, config=config) as daemon:
        await asyncio.sleep(70)
        daemon.simulator.change("b", Conditions(sensor_reads_c={1: -5}))
        await asyncio.sleep(10)
        status, text = daemon.status(), shown(daemon, is_whole=True)
    assert re.match(r"all packs: FAULT Discharging at (1\.9|2\.0)\d kW; 1 of 2 may charge, 2 may discharge", text)
    assert status["headline"] == "b: Charge under-temperature (temperature 1)"
    assert status["bank"]["current_a"] == pytest.approx(-2000 / 52.5, rel=0.03)
    assert "a: 90 % of charge_max_a; b: charge under-temperature (temperature 1)" in text


@pytest.mark.parametrize("release", ["0.1.1", "0.2.0"])
@pytest.mark.parametrize("is_whole", [False, True])
def test_the_document_of_an_older_daemon_is_still_read(release, is_whole):
    status = json.loads((RELEASES / release / "status.json").read_text())
    [pack], text = status["packs"].values(), status_text(status, is_whole)
    words = " ".join(text.split())
    assert [fault for fault in pack["faults"] if fault["text"] not in words] == []
    assert (" V" in text.splitlines()[0], "run bmsd reset" in words, "restart it" in words) == (False, True, True)
    assert "charge relay told to open" in words


def test_an_older_daemons_inverter_and_charger_are_only_said_to_be_told():
    status = json.loads((RELEASES / "0.2.0" / "status.json").read_text())
    limits = {"charge_limit_v": 56.8, "charge_limit_a": 54, "discharge_limit_a": None, "discharge_limit_v": 44}
    status["inverter"] = {"dialect": "sma", "heartbeat_age_s": None} | limits
    status["packs"]["main"]["charger"] = {"stage": "constant current", "voltage_v": 16.8, "current_a": 1}
    words = " ".join(status_text(status, is_whole=True).split())
    assert "inverter (sma): never heard charge at 54.0 A charge to 56.8 V discharge at ? A" in words
    assert ("charger told to give 16.80 V and 1.00 A" in words, "constant current" in words) == (True, False)


async def test_an_ascii_terminal_gets_no_question_marks(short_dir, monkeypatch):
    async with running(short_dir, poll=SLOW, sim={"sensor_reads_c": {1: 65}}) as daemon:
        await asyncio.sleep(10)
        status = daemon.status()
    monkeypatch.setattr("bmsd.cli.status.ask", lambda *_: status)
    for command in (["status", "--all"], ["events", "--state-dir", str(short_dir / "state")]):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
        main(command)
        text = sys.stdout.buffer.getvalue().decode()
        assert ("reached 65.0 C" in text, "?" in text) == (True, False)


async def test_a_pack_whose_charge_differs_from_its_cells_says_why(short_dir):
    async with running(short_dir, config=shipped("four-cell", period_ms=500)) as daemon:
        await asyncio.sleep(10)
        assert re.search(
            r"Most cells are near 8\d %\. Cell 3 is at 9\d %, and the pack is full when it is", shown(daemon)
        )
    async with running(short_dir, short_dir / "other", poll=SLOW) as daemon:
        await asyncio.sleep(10)
        assert daemon.status()["packs"]["main"]["soc_note"] is None


async def test_in_the_first_demo_the_charge_never_falls_while_the_pack_is_charging():
    config = load_config(SCENARIOS["four-cell"]).model_copy(update={"poll": Poll(**SLOW)})
    samples = []
    async with closed_loop(config) as rig:
        for _ in range(135):
            await asyncio.sleep(20)
            samples.append((rig.decision.current_a > 1, rig.decision.estimate.soc_pct))
    rises = [after - before for (was_on, before), (is_on, after) in pairwise(samples) if was_on and is_on]
    assert (len(rises) > 25, min(rises) >= 0) == (True, True)


def test_a_restarted_demo_continues_its_clock_and_deletes_nothing(bmsd, write, short_dir):
    script = "[poll]\nperiod_ms = 1000\n[packs.main.sim]\ndemo_speed = 10000\nsteps = [{ at_s = 300 }]"
    config, kept = write("a.toml", PACK_TOML + script), short_dir / "notes.txt"
    kept.write_text("mine")
    for _ in range(2):
        with bmsd_process("demo", config, "--state-dir", short_dir, "--listen", "127.0.0.1:0") as demo:
            demo.communicate()
    events = json.loads(bmsd("events", "--json", "--state-dir", short_dir)[1])["events"]
    times_s = [event["unix_s"] for event in events]
    assert ([event["kind"] for event in events].count("start"), times_s, kept.read_text()) == (
        2,
        sorted(times_s),
        "mine",
    )
    with reading(short_dir) as database:
        query = "SELECT min(start_s), max(end_s) FROM history GROUP BY run ORDER BY min(id)"
        (_, first_end_s), (second_start_s, _) = database.execute(query)
    assert first_end_s < second_start_s
