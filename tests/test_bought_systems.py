"""The master against simulated bought devices. Times follow from each device's rate, not from the config's sums."""

import asyncio

import pytest

from bmsd.cli.sim import _follow_gpio
from bmsd.config.root import Config
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire
from tests.sim.hardware import BOARDS, BURST_S, CELL_DEVICES, EVERY_S, FAULTS, JK_HANG_S, ON_GPIO, believed_s
from tests.support import closed_loop, config_of, eventually, running, shipped

PERIOD_S, MISSING_S, BOTH = 0.1, 0.5, {"charge", "discharge"}
SHUNT, CHARGER = {"driver": "ivt-s"}, {"driver": "elcon", "bus": "charger"}
METERS = {
    "ivt-s": [SHUNT],
    "little-endian ivt-s": [SHUNT | {"byte_order": "little"}],
    "lem-cab": [{"driver": "lem-cab", "id": 0x3C1}],
}
SYSTEMS = {name: [device, SHUNT] if name in BOARDS else [device] for name, device in CELL_DEVICES.items()}
SYSTEMS |= {name: [CELL_DEVICES["outlander"], *devices] for name, devices in METERS.items()}
UNEVEN = {"soc_pct": [80, 90, 80, 88], "resistance_scale": [0.1]}  # 100 mV and 80 mV ahead


def pack_of(devices, **more):
    buses = {device["bus"]: {"channel": device["bus"]} for device in devices if "bus" in device}
    return closed_loop(config_of(**{"capacity_ah": 20, "devices": devices, "gpio": ON_GPIO, "buses": buses} | more))


def charged_pack(**more):
    return pack_of([*SYSTEMS["bmw-phev"], CHARGER], charging={"current_a": 8}, **more)


def balanced_pack(name, balance=True, **sim):
    """Its cells are so small that a minute's bleed shows."""
    devices = [CELL_DEVICES[name] | {"balance": balance}, SHUNT | {"byte_order": "little"}]
    balancing = {"at_rest": True, "balancer": "resistor", "resistor_ohm": 20}
    return pack_of(devices, capacity_ah=0.05, balancing=balancing, sim=UNEVEN | sim, poll={"period_ms": 200})


def warnings(rig):
    return {event.name for event in rig.events if event.kind == "warning"}


def spread_mv(rig):
    cells_v = [cell.ocv_v for cell in rig.plant.cells]
    return 1000 * (max(cells_v) - min(cells_v))


def boards(rig):
    return [device for device in rig.sim.devices if hasattr(device, "target_v")]


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
async def test_it_comes_up_and_reads_the_truth_while_charging(name, flip):
    sim = {"soc_pct": [40, 50, 45, 55], "charger_a": 7, "ambient_c": 31, "noise_mv": 0}
    async with pack_of(SYSTEMS[name], sim=sim, sensors={"flip_current": flip}) as rig:
        await rig.closed(limit_s=5)
        await asyncio.sleep(5)
        readings = rig.control_loop.latest.readings["main"]
        assert readings.cell_v == pytest.approx([cell.voltage_v for cell in rig.plant.cells], abs=0.002)
        assert readings.temperature_c == pytest.approx([31] * rig.plant.pack.temperatures, abs=0.5)
        assert readings.current_a == pytest.approx(7, abs=0.05)
        assert (rig.trips, warnings(rig)) == ([], set())
        assert not any(device.forbidden for device in rig.sim.devices)


@pytest.mark.parametrize("name", CELL_DEVICES)
@pytest.mark.parametrize("phase_s", [0.02, 0.56, 1.1])
async def test_a_high_cell_stops_the_charge_after_two_samples_and_the_delay(name, phase_s):
    every_s = EVERY_S[name]["cells"]
    async with pack_of(SYSTEMS[name], sim={"charger_a": 7}) as rig:
        await rig.closed()
        await asyncio.sleep(phase_s)
        rig.set(cell_reads_v={3: 4.3})
        taken_s = await rig.until(lambda: "charge" not in rig.plant.outputs, every_s=0.01)
        assert max(0.2, every_s) - 0.01 <= taken_s <= max(0.2, every_s) + max(PERIOD_S, every_s) + 2 * PERIOD_S
        assert (rig.trips, rig.plant.outputs) == (["cell_over_voltage"], {"discharge"})


@pytest.mark.parametrize("name", [*METERS, "jk", "dbc"])
async def test_too_much_current_stops_the_load_after_two_samples(name):
    async with pack_of(SYSTEMS[name], limits={"discharge_max_a": 30}) as rig:
        await rig.closed()
        rig.set(load_a=36)
        assert await rig.until(lambda: "discharge" not in rig.plant.outputs, every_s=0.01) <= 0.2 + 2 * PERIOD_S
        assert rig.trips == ["discharge_over_current"]


async def test_one_wrong_sample_from_a_jk_is_no_trip_though_it_stands_for_fifteen_cycles():
    async with pack_of(SYSTEMS["jk"]) as rig:
        await rig.closed()
        rig.set(cell_reads_v={1: 4.3})
        await rig.until(lambda: rig.control_loop.latest.readings["main"].cell_v[0] == 4.3)
        rig.set(cell_reads_v={})
        await asyncio.sleep(5)
        assert rig.trips == []


@pytest.mark.parametrize(("name", "fault"), [(name, fault) for name in EVERY_S for fault in FAULTS[name]])
async def test_a_device_that_fails_opens_both_relays_until_it_is_mended(name, fault):
    soonest_s = believed_s(min(EVERY_S[name].values())) + JK_HANG_S * ((name, fault) == ("jk", "stuck"))
    async with pack_of(SYSTEMS[name], sim={"load_a": 5}) as rig:
        await rig.closed()
        rig.set(device_faults={name: fault})
        assert await rig.until(lambda: not rig.plant.outputs, every_s=0.01) <= soonest_s + MISSING_S + 2 * PERIOD_S
        await asyncio.sleep(10)
        assert not rig.plant.outputs
        assert set(rig.trips) <= {"node_lost", "missing_reading"}
        rig.set(device_faults={})
        await rig.closed(limit_s=15)


async def test_the_shipped_pack_charges_and_names_the_one_board_that_falls_silent():
    async with closed_loop(shipped("used-car-pack")) as rig:
        await rig.until(lambda: rig.plant.current_a == pytest.approx(8, abs=0.2), limit_s=20)
        assert rig.plant.worst_inrush_v < 0.05 * rig.plant.voltage_v
        assert [board.fault_word for board in boards(rig)] == [0] * 6
        rig.set(device_faults={"bmw-phev 4": "silent"})
        await rig.until(lambda: not rig.plant.outputs, limit_s=1.3)
        assert [fault.cause.subject for fault in rig.decision.faults] == ["bmw-phev board 4"]


async def test_an_elcon_fills_the_pack_and_stops():
    devices = [CELL_DEVICES["bmw-i3"], *METERS["lem-cab"], CHARGER]
    charging, poll = {"current_a": 8, "tail_a": 4}, {"period_ms": 1000}
    async with pack_of(devices, capacity_ah=10, charging=charging, sim={"soc_pct": [91]}, poll=poll) as rig:
        await rig.until(lambda: rig.plant.charger_a > 7)
        await rig.until(lambda: rig.plant.charger_a == 0, limit_s=900, every_s=1)
        assert min(cell.soc for cell in rig.plant.cells) > 0.95
        assert (rig.trips, "discharge" in rig.plant.outputs) == ([], True)


@pytest.mark.parametrize(
    "faults", [*({"elcon": fault} for fault in FAULTS["elcon"]), {"bus charger": "silent"}], ids=str
)
async def test_a_charger_that_fails_only_warns(faults):
    async with charged_pack(sim={"load_a": 2}) as rig:
        await rig.until(lambda: rig.plant.charger_a > 7)
        rig.set(device_faults=faults)
        await asyncio.sleep(10)
        assert (rig.trips, warnings(rig), rig.plant.current_a) == ([], {"accessory_lost"}, -2)
        rig.set(device_faults={})
        await rig.until(lambda: rig.plant.charger_a > 7)


async def test_a_dead_master_leaves_no_relay_closed_and_no_charger_running():
    async with charged_pack() as rig:
        await rig.until(lambda: rig.plant.charger_a > 7)
        rig.kill_master()
        await rig.until(lambda: not rig.plant.outputs, limit_s=1.2)
        await rig.until(lambda: rig.plant.setpoint == (0, 0), limit_s=4.2)


@pytest.mark.parametrize(("lost", "left"), [("bus", "second"), ("bus other", "main")])
async def test_a_lost_bus_stops_only_the_pack_on_it(lost, left):
    def pack(devices, gpio):
        return {"chemistry": "nmc", "cells": 4, "capacity_ah": 20, "devices": devices, "gpio": gpio}

    on_the_other = [device | {"bus": "other"} for device in SYSTEMS["bmw-phev"]]
    lines = {name: line + 10 for name, line in ON_GPIO.items()}
    packs = {"main": pack(SYSTEMS["bmw-phev"], ON_GPIO), "second": pack(on_the_other, lines)}
    async with closed_loop(Config.model_validate({"packs": packs, "buses": {"other": {"channel": "can1"}}})) as rig:
        await rig.until(lambda: all(plant.outputs == BOTH for plant in rig.sim.plants.values()))
        rig.set(device_faults={lost: "silent"})
        await asyncio.sleep(5)
        assert {name: plant.outputs for name, plant in rig.sim.plants.items() if plant.outputs} == {left: BOTH}


async def test_a_jk_with_no_relays_is_advised_and_switches_by_itself():
    sim = {"soc_pct": [99], "charger_a": 18, "charger_cell_v": 5}
    async with pack_of(SYSTEMS["jk"], gpio={}, sim=sim) as rig:
        await rig.until(lambda: "cell_over_voltage" in rig.faults, limit_s=200)
        assert rig.plant.current_a == 18
        await rig.until(lambda: rig.plant.current_a == 0, limit_s=200)
        assert not any(device.forbidden for device in rig.sim.devices)


@pytest.mark.parametrize("name", BOARDS)
async def test_boards_do_not_bleed_unless_asked(name):
    async with balanced_pack(name, balance=False) as rig:
        await asyncio.sleep(20)
        assert [cell.soc for cell in rig.plant.cells] == [0.8, 0.9, 0.8, 0.88]


@pytest.mark.parametrize("name", BOARDS)
async def test_boards_that_are_asked_level_the_pack_with_no_false_alarm(name):
    async with balanced_pack(name) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        await rig.until(lambda: spread_mv(rig) < 50, limit_s=200)
        await asyncio.sleep(30)
        assert not any(rig.plant.bleed_a)
        assert min(cell.soc for cell in rig.plant.cells) > 0.795
        assert (rig.trips, warnings(rig) - {"cell_imbalance"}) == ([], set())


@pytest.mark.parametrize("name", BOARDS)
async def test_a_high_cell_is_seen_after_a_burst_of_bleeding_at_the_latest(name):
    async with balanced_pack(name) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        rig.set(cell_reads_v={1: 4.3})
        await rig.until(lambda: "charge" not in rig.plant.outputs, limit_s=BURST_S + 0.6)


@pytest.mark.parametrize("name", BOARDS)
@pytest.mark.parametrize(("soc_pct", "min_v"), [([80, 90, 80, 88], 3.97), ([20, 50, 20, 20], 3.6)])
async def test_a_killed_master_leaves_boards_bleeding_to_a_safe_target_only(name, soc_pct, min_v):
    """That is the lowest cell, or the nominal voltage if that is higher."""
    async with balanced_pack(name, soc_pct=soc_pct) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        rig.kill_master()
        await asyncio.sleep(3)
        assert any(rig.plant.bleed_a)
        assert min(board.target_v for board in boards(rig)) >= min_v - 0.003


@pytest.mark.parametrize("name", BOARDS)
@pytest.mark.parametrize("how", ["stopped", "killed and restarted"])
async def test_a_master_that_stops_or_starts_ends_the_bleed(name, how):
    async with balanced_pack(name) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        if how == "stopped":
            rig.master_task.cancel()
        else:
            rig.restart_master()
        await asyncio.sleep(0.2)
        await eventually(lambda: not any(rig.plant.bleed_a), limit_s=1)


@pytest.mark.real_time
async def test_a_simulator_apart_follows_the_daemons_gpio_relays_and_drops_them_without_it(short_dir):
    config = config_of(capacity_ah=20, devices=[CELL_DEVICES["dbc"]], gpio=ON_GPIO)
    apart = Simulator(config, Wire().attach())
    tasks = [asyncio.create_task(job) for job in (apart.run(), _follow_gpio(apart, short_dir / "sock", PERIOD_S))]
    async with running(short_dir, config=config):
        await eventually(lambda: apart.plants["main"].outputs == BOTH)
    await eventually(lambda: not apart.plants["main"].outputs)
    assert all(task.cancel() for task in tasks)
