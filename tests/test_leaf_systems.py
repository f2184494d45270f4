"""The master against a simulated Leaf pack."""

import asyncio
import contextlib
import tomllib
from itertools import pairwise

import pytest

from bmsd.config.root import Config
from tests.commission.test_bought_live import scanned
from tests.support import closed_loop, config_of

FAMILIES = ["ze0", "aze0", "ze1"]
WIRING = {"relays": {"wiring": "main", "precharge_s": 0.5}, "gpio": {"main": 1, "precharge": 2, "heartbeat": 3}}
SENSORS = {"pack_voltage": True, "interlock": True}
JUST_THE_DRIVER = (
    '[packs.main]\nchemistry = "nmc"\ncells = 96\ncapacity_ah = 66\n[[packs.main.devices]]\ndriver = "leaf"\n'
)


def leaf(family="aze0", more_devices=(), keys=None, **pack):
    devices = [{"driver": "leaf", "sim": {"family": family}} | (keys or {}), *more_devices]
    return closed_loop(config_of(**{"cells": 96, "capacity_ah": 66, "devices": devices} | WIRING | pack))


def alarms(rig):
    return {event.name for event in rig.events if event.kind in ("warning", "trip", "latch")}


def times_of(rig, frame_id):
    return [time_s for time_s, heard_id, _ in rig.frames if heard_id == frame_id]


@pytest.mark.parametrize("family", FAMILIES)
async def test_it_comes_up_and_reads_the_truth(family):
    sim = {"soc_pct": [40, 50, 45], "ambient_c": 31, "charger_a": 7.2, "noise_mv": 0, "isolation_kohm": 906}
    async with leaf(family, sim=sim, sensors=SENSORS | {"isolation": family == "ze1"}) as rig:
        rig.listen()
        await rig.closed(limit_s=4)
        await asyncio.sleep(5)
        readings, [pack] = rig.control_loop.latest.readings["main"], rig.sim.devices
        assert readings.cell_v == pytest.approx([cell.voltage_v for cell in rig.plant.cells], abs=0.002)
        assert readings.pack_v == pytest.approx(rig.plant.voltage_v, abs=0.3)
        assert (readings.current_a, readings.temperature_c, readings.device_soc_pct) == (7, [31, 31], 45)
        assert readings.isolation_ohm == (906_000 if family == "ze1" else None)
        assert (alarms(rig), pack.forbidden, bool(times_of(rig, 0x625))) == (set(), [], family == "ze1")
        assert {round(b - a, 6) for a, b in pairwise(times_of(rig, 0x1D4))} == {0.01}


async def test_the_simulated_pack_forbids_other_services_and_bad_checksums():
    async with leaf() as rig:
        await rig.closed()
        bad = [(0x79B, bytes.fromhex("0414FFFFFF000000")), (0x1D4, bytes(7) + b"\1"), (0x1F2, bytes(8))]
        link = rig.listen()
        for frame in bad:
            link.send(*frame)
        await asyncio.sleep(0.01)
        assert rig.sim.devices[0].forbidden == bad


@pytest.mark.parametrize(("how", "within_s"), [("stops", 0.001), ("hangs", 1.1)])
async def test_every_frame_stops_with_the_daemon(how, within_s):
    async with leaf("ze1") as rig:
        rig.listen()
        await rig.closed()
        since_s = rig.loop.time()
        if how == "stops":
            rig.master_task.cancel()
        else:
            rig.control_loop._cycle = lambda *_: asyncio.Event().wait()
        await asyncio.sleep(6)
        ours = [time_s for time_s, frame_id, _ in rig.frames if frame_id in (0x1D4, 0x1F2, 0x50B, 0x355, 0x79B)]
        assert since_s - 0.011 <= max(ours) <= since_s + within_s
        assert max(times_of(rig, 0x1DB)) > since_s + 5  # The event loop lives.
        assert "main" not in rig.plant.outputs


@pytest.mark.parametrize(
    "conditions",
    [{"device_faults": {"leaf": fault}} for fault in ("silent", "stuck", "garbled", "error")],
    ids=str,
)
async def test_a_failed_pack_opens_and_comes_back_by_itself(conditions):
    async with leaf(sim={"load_a": 10}, more_devices=[{"driver": "ivt-s"}]) as rig:
        await rig.closed()
        rig.set(**conditions)
        await rig.until(lambda: "main" not in rig.plant.outputs, limit_s=0.7)
        rig.set(device_faults={})
        await rig.closed(limit_s=7)


async def test_its_power_limit_and_its_request_to_stop_reach_the_current_limits():
    async with leaf(capacity_ah=170, limits={"discharge_max_a": 450}) as rig:
        await rig.closed()
        await asyncio.sleep(0.3)
        permit = rig.control_loop.controllers["main"].control.permits
        assert permit.max_charge_a == pytest.approx(30_000 / rig.plant.voltage_v, rel=0.01)
        rig.set(switches_off=["charge"])
        await asyncio.sleep(0.3)
        assert (rig.decision.limits.charge_a, rig.decision.limits.discharge_a > 0) == (0, True)
        assert ("main" in rig.plant.outputs, alarms(rig)) == (True, set())


@pytest.mark.parametrize(
    ("fault", "conditions", "within_s"),
    [
        ("cell_over_voltage", {"cell_reads_v": {40: 4.3}}, 2 * 4 + 0.7),  # two answers, their delay, and a cycle
        ("cell_under_voltage", {"cell_reads_v": {96: 2.9}}, 2 * 4 + 0.7),
        ("over_temperature", {"sensor_reads_c": {2: 62}}, 2 * 4 + 0.7),
        ("cell_overheated", {"sensor_reads_c": {1: 85, 2: 85}}, 4 * 4 + 0.7),
        ("missing_reading", {"cell_reads_v": {1: "nothing"}}, 3 * 4 + 0.6 + 0.6),
        ("discharge_over_current", {"load_a": 140}, 0.3),
    ],
)
async def test_the_reaction_times_that_check_prints_hold(fault, conditions, within_s, bmsd, write):
    _, out, _ = await asyncio.to_thread(bmsd, "check", "--config", write("a.toml", JUST_THE_DRIVER))
    [row] = [line for line in out.splitlines() if line.startswith(f"  {fault} ")]
    assert row.endswith(f" {within_s:.1f} s")
    async with leaf() as rig:
        await rig.closed()
        rig.listen()
        # The worst moment is just after the pack has measured.
        request = b"\x02\x21\x04" if "sensor_reads_c" in conditions else b"\x02\x21\x02"
        await rig.until(lambda: any(data.startswith(request) for _, _, data in rig.frames[-20:]), every_s=0.01)
        rig.set(**conditions)
        assert 0.5 * within_s < await rig.until(lambda: fault in rig.faults, every_s=0.01) <= within_s


async def test_an_open_interlock_counts_only_if_declared():
    for is_declared in (False, True):
        async with leaf(sensors={"interlock": is_declared}) as rig:
            await rig.closed()
            rig.set(interlock_open=True)
            await asyncio.sleep(0.3)
            assert rig.trips == ["interlock_open"] * is_declared


@pytest.mark.parametrize("more_devices", [[], [{"driver": "ivt-s"}]], ids=["alone", "with a shunt"])
async def test_load_steps_during_every_answer_raise_no_alarm(more_devices):
    async with leaf(more_devices=more_devices, sensors=SENSORS, sim={"resistance_scale": [2]}) as rig:
        await rig.closed()
        rig.listen()
        for number in range(5):
            await rig.until(lambda: any(data[:3] == b"\x02\x21\x02" for *_, data in rig.frames[-20:]), every_s=0.01)
            rig.set(load_a=0 if number % 2 else 100.2)
            await asyncio.sleep(1)
        assert rig.control_loop.latest.readings["main"].current_a == pytest.approx(
            -100.2 if more_devices else -100, abs=0.1
        )
        assert alarms(rig) == set()


async def test_a_real_mismatch_of_the_sum_still_trips():
    async with leaf(sensors=SENSORS) as rig:
        await rig.closed()
        rig.set(sensor_errors={"pack voltage": {"offset": 10}})
        await rig.until(lambda: "cell_sum_mismatch" in rig.faults, limit_s=3 * 4 + 0.7)  # A jump spoils one answer.


async def test_the_offset_of_a_real_pack_raises_no_alarm():
    """A captured pack read 1.5 A with its relays open."""
    async with leaf(sim={"current_offset_a": 1.5}) as rig:
        await rig.closed()
        await asyncio.sleep(2)
        assert (alarms(rig), rig.decision.current_a) == (set(), 0)


async def test_scan_only_listens_and_drafts_a_config_that_works(capsys):
    async with leaf("ze0") as rig:
        rig.master_task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await rig.master_task
        rig.listen()
        pack, text = await scanned(rig.wire, capsys)
        assert {frame_id for _, frame_id, _ in rig.frames} == {0x1DB, 0x1DC, 0x55B, 0x5C0}
    assert (pack["devices"], pack["cells"], "a ZE0" in text) == ([{"driver": "leaf"}], 96, True)
    before, after = text.replace('""', '"nmc"').replace("_ah = 0", "_ah = 66").split("next nine lines.")
    async with closed_loop(Config.model_validate(tomllib.loads(before + after.replace("\n# ", "\n", 9)))) as rig:
        await rig.closed(limit_s=10)
