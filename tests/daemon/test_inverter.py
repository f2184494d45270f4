import asyncio
import itertools
import struct
from dataclasses import replace

import pytest

from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.core.control.battery import Battery
from bmsd.core.safety.faults import fault_table
from bmsd.core.types import BOTH, Cause, Fault
from bmsd.devices.inverters.registry import dialect_for
from tests.support import closed_loop, running, swings

PACK = {"chemistry": "lfp", "cells": 4, "capacity_ah": 100, "nodes": [{"id": 1, "cells": 4}]}


def home(*packs, period_ms=100, dialect="pylontech", channel="can1", **inverter_sim):
    packs = {
        f"pack{n}": PACK | {"nodes": [{"id": n, "cells": 4}], "pack_node": n} | pack for n, pack in enumerate(packs, 1)
    }
    document = {"packs": packs, "inverter": {"dialect": dialect, "channel": channel, "sim": inverter_sim}}
    sharing = {"sharing": {"mode": "parallel"}} if len(packs) > 1 else {}
    return Config.model_validate(document | sharing | {"poll": {"period_ms": period_ms}})


def latest(rig, frame_id):
    return next(data for _, seen_id, data in reversed(rig.frames) if seen_id == frame_id)


@pytest.mark.parametrize(("dialect", "count"), [("pylontech", 6), ("victron", 12)])
async def test_frames_go_once_a_second_20_ms_apart_and_stop_with_the_cycle(dialect, count):
    async with closed_loop(home({}, dialect=dialect)) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(9.7)
        times_s = [time_s for time_s, frame_id, _ in rig.frames if frame_id != 0x305 and time_s > 1.5]
        gaps_s = [round(b - a, 3) for a, b in itertools.pairwise(times_s)]
        assert gaps_s[: 2 * count] == ([0.02] * (count - 1) + [round(1 - 0.02 * (count - 1), 3)]) * 2
        rig.kill_master()
        await asyncio.sleep(0.5)
        rig.frames.clear()
        await asyncio.sleep(5)
        assert {frame_id for _, frame_id, _ in rig.frames} == {0x305}


async def test_with_nothing_known_or_a_node_lost_the_limits_are_zero_and_the_voltage_is_sane():
    async with closed_loop(home({"sim": {"silent_nodes": [1]}})) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(5)
        assert rig.sim.inverter.limits == (4 * 3.4, 0, 0)
        assert {frame_id for _, frame_id, _ in rig.frames} == {0x305, 0x351, 0x359, 0x35C, 0x35E}
        rig.set(silent_nodes=[])
        await rig.until(lambda: rig.sim.inverter.limits[2] > 10)
        rig.set(silent_nodes=[1])
        await rig.until(lambda: rig.sim.inverter.limits == (4 * 3.4, 0, 0), limit_s=1.7)


async def test_an_open_thermistor_is_not_passed_on_as_the_coldest_cell():
    async with closed_loop(home({"nodes": [{"id": 1, "cells": 4, "temperatures": 2}]}, dialect="victron")) as rig:
        rig.listen(rig.inverter_wire)
        rig.set(sensor_reads_c={1: -51})
        await asyncio.sleep(3)
        assert int.from_bytes(latest(rig, 0x373)[4:6], "little") == 298  # the other sensor's 25 °C, in kelvins


async def test_with_the_charge_limit_at_zero_ordinary_discharge_raises_nothing():
    async with closed_loop(home({"sim": {"ambient_c": 0.5}}, house_w=500)) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(60)
        assert (rig.sim.inverter.limits[1], rig.plant.current_a < -30, rig.trips) == (0, True, [])
        assert (latest(rig, 0x359)[:2], latest(rig, 0x359)[3] & 1, latest(rig, 0x35C)) == (b"\0\0", 0, b"\x40\0")


@pytest.mark.parametrize(
    ("sim", "fault"), [({"ambient_c": 0.5}, "charge_limit_ignored"), ({"soc_pct": [100.2]}, "cell_over_voltage")]
)
async def test_an_inverter_that_ignores_the_limits_meets_the_relay(sim, fault):
    async with closed_loop(home({"sim": sim}, solar_peak_w=600, obeys_limits=False)) as rig:
        await rig.until(lambda: rig.trips, limit_s=120)
        await asyncio.sleep(0.2)
        assert (rig.trips, rig.plant.current_a, "discharge" in rig.plant.outputs) == ([fault], 0, True)


async def test_the_voltage_limit_lets_balancing_finish_then_drops_to_float():
    pack = {"sim": {"soc_pct": [97, 97.9, 97, 97], "resistance_scale": [1, 1.5, 1, 1]}}
    async with closed_loop(home(pack, period_ms=2000, solar_peak_w=700)) as rig:
        limits_a = []
        rig.control_loop.observers.append(lambda _: limits_a.append(rig.sim.inverter.limits[1]))
        await rig.until(lambda: rig.decision.balancing, limit_s=600)
        await rig.until(lambda: rig.control_loop.controllers["pack1"].charger.is_full, limit_s=14_000, every_s=2)
        cell_v = [cell.ocv_v for cell in rig.plant.cells]
        assert (max(cell_v) - min(cell_v) < 0.05, min(cell_v) > 3.48, rig.trips) == (True, True, [])
        assert swings(limits_a[5:], 10) <= 2  # up from zero at the start, and down at the knee
        await asyncio.sleep(4)
        assert rig.sim.inverter.limits[0] == 4 * 3.4


async def test_a_pack_joins_only_when_its_voltage_matches():
    small = {"capacity_ah": 20}
    packs = small | {"sim": {"soc_pct": [3]}}, small | {"sim": {"soc_pct": [12]}}
    async with closed_loop(home(*packs, period_ms=500, house_w=100)) as rig:
        low, high = rig.sim.plants.values()
        await asyncio.sleep(30)
        assert (low.outputs, high.outputs) == (set(), {"charge", "discharge"})
        assert rig.decision.why_open["charge"].startswith("waiting until its voltage is within 0.13 V")
        gaps_v = []
        rig.control_loop.observers.append(lambda _: low.outputs or gaps_v.append(high.voltage_v - low.voltage_v))
        await rig.until(lambda: low.outputs, limit_s=1500)
        await asyncio.sleep(10)
        assert (gaps_v[-1] <= 0.13, rig.trips, low.outputs) == (True, [], {"charge", "discharge"})


async def test_packs_in_parallel_are_one_battery_whose_limits_respect_the_weakest():
    async with closed_loop(home({}, {"limits": {"charge_max_a": 20}}, period_ms=500, house_w=500)) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(240)
        assert (rig.sim.inverter.limits[1:], latest(rig, 0x359)[4]) == (pytest.approx((2 * 18, 2 * 180), rel=0.03), 2)
        rig.set(silent_nodes=[1])
        await asyncio.sleep(3)
        assert (rig.sim.inverter.limits[1:], latest(rig, 0x359)[:5]) == ((18, 180), b"\0\0\0\x08\x01")


async def test_the_pack_with_less_resistance_is_not_driven_into_its_trip():
    limits = {"limits": {"discharge_max_a": 40}}
    async with closed_loop(home(limits, limits | {"sim": {"resistance_scale": [2]}}, house_w=2000)) as rig:
        await asyncio.sleep(120)
        assert (rig.trips, rig.plant.current_a) == ([], pytest.approx(-36, abs=2))


async def test_a_dead_inverter_bus_does_not_disturb_the_cells():
    async with closed_loop(home({})) as rig:
        await asyncio.sleep(5)
        assert rig.inverter_status["heartbeat_age_s"] < 1.2
        rig.inverter_wire.links.clear()
        await asyncio.sleep(12)
        assert rig.control_loop.inverter.problem == "the inverter's heartbeat has stopped"
        assert (rig.plant.outputs, rig.control_loop.missed_cycles) == ({"charge", "discharge"}, 0)


async def test_the_inverter_can_share_the_cells_bus_and_shows_in_the_status(short_dir):
    config = Config.model_validate({"packs": {"main": PACK}, "inverter": {"dialect": "victron", "channel": "can0"}})
    async with running(short_dir, config=config) as service:
        await asyncio.sleep(5)
        status = service.status()
        assert (status["health"], status["inverter"]["heartbeat_age_s"] < 1.2) == ("ok", True)
        assert status["inverter"]["charge_limit_v"] == pytest.approx(14.2, abs=0.02)


async def test_equal_packs_all_join_at_once_whatever_their_noise():
    async with closed_loop(home(*({"sim": {"seed": seed, "noise_mv": 2}} for seed in range(3)))) as rig:
        await rig.until(lambda: all(plant.outputs for plant in rig.sim.plants.values()), limit_s=3)


async def test_a_spent_pack_gives_way_to_a_charged_one_that_could_not_join_it():
    packs = {"capacity_ah": 20, "sim": {"soc_pct": [2.5]}}, {"capacity_ah": 20, "sim": {"silent_nodes": [2]}}
    async with closed_loop(home(*packs, period_ms=500, house_w=100)) as rig:
        spent, charged = rig.sim.plants.values()
        await rig.until(lambda: spent.outputs)
        rig.sim.change("pack2", Conditions(silent_nodes=[]))
        for _ in range(3000):
            await asyncio.sleep(0.1)
            assert not (spent.outputs - {"alarm"} and charged.outputs)
        assert (charged.current_a < -5, spent.outputs) == (True, set())


async def test_a_fault_that_every_pack_has_is_an_alarm():
    async with closed_loop(home({}, {})) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(5)
        for name in rig.sim.plants:
            rig.sim.change(name, Conditions(cell_reads_v={1: 2.4}))
        await asyncio.sleep(6)
        assert latest(rig, 0x359)[:2] == b"\x04\0"


async def test_a_deep_cell_gets_a_tenth_of_c_from_an_inverter_for_a_limited_time():
    async with closed_loop(
        home({"sim": {"soc_pct": [-1, 20, 20, 20], "self_discharge_a": {1: 10}}}, period_ms=2000, solar_peak_w=900)
    ) as rig:
        await asyncio.sleep(100)
        assert rig.plant.current_a == pytest.approx(10)
        assert await rig.until(lambda: "charge_timeout" in rig.faults, limit_s=1800, every_s=2) > 1650


def test_a_lowered_full_voltage_does_not_drag_the_float_onto_the_plateau():
    assert [home({"limits": {"cell_full_v": v}}).packs["pack1"].rest_v for v in (3.45, 3.38)] == [3.4, 3.38]


async def test_a_charge_that_has_grown_vague_asks_pylontech_for_a_full_one(monkeypatch):
    monkeypatch.setattr("bmsd.core.estimation.estimator.VAGUE_FOR_S", 30)
    async with closed_loop(home({"sim": {"soc_pct": [50]}}, period_ms=500)) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(20)
        assert latest(rig, 0x35C)[0] & 0x08 == 0
        await asyncio.sleep(20)
        assert latest(rig, 0x35C)[0] & 0x08


def sma_home(wiring, sim, **inverter_sim):
    pack = {"cells": 16, "nodes": [{"id": 1, "cells": 16}], "relays": {"wiring": wiring}, "sim": sim}
    return home(pack, period_ms=500, dialect="sma", **inverter_sim)


@pytest.mark.parametrize("wiring", ["separate", "main"])
async def test_sma_feeds_the_house_on_a_cold_morning_and_stands_by_for_a_fault_that_stops_both_ways(wiring):
    async with closed_loop(sma_home(wiring, {"ambient_c": -5}, house_w=1000)) as rig:
        await asyncio.sleep(100)
        assert (rig.trips, rig.sim.inverter.limits[1]) == (["charge_under_temperature"], 0)
        assert rig.plant.current_a < -15
        rig.set(silent_nodes=[1])
        await rig.until(lambda: rig.sim.inverter.is_standing_by, limit_s=5)


@pytest.mark.parametrize("wiring", ["separate", "main"])
async def test_sma_recharges_an_empty_pack(wiring):
    async with closed_loop(sma_home(wiring, {"soc_pct": [-0.2]})) as rig:
        await asyncio.sleep(30)  # By now a single contactor has given up waiting for a charge.
        assert (rig.trips, rig.sim.inverter.limits[2], rig.sim.inverter.is_standing_by) == (
            ["cell_under_voltage"],
            0,
            False,
        )
        rig.sim.inverter.conditions = rig.sim.inverter.conditions.model_copy(update={"solar_peak_w": 2000})
        await rig.until(lambda: not rig.faults, limit_s=1500, every_s=2)
        assert rig.plant.current_a > 5


async def test_every_fault_that_blocks_one_direction_is_no_alarm_for_sma_unless_a_limit_will_not_do():
    config = sma_home("separate", {})
    async with closed_loop(config) as rig:
        await asyncio.sleep(2)
        battery = Battery(config.inverter, {"pack1": rig.control_loop.controllers["pack1"].control})
        rules, alarms = fault_table(config.packs["pack1"], config.poll), set()
        for rule in rules:
            fault = Fault(Cause(rule.name, "", None, None, ""), rule.blocks, latched=False)
            decision = replace(rig.decision, faults=[fault], allowed=BOTH - rule.blocks)
            flags = dict(dialect_for(config.inverter).frames(battery.step({"pack1": decision}, 1)))[0x35A]
            alarms |= {rule.name} if flags[:4] != b"\xaa\xaa\xaa\x02" else set()
    both_ways = {rule.name for rule in rules if rule.blocks == BOTH}
    assert alarms == both_ways | {"charge_limit_ignored", "discharge_over_current"}


async def test_a_fault_that_keeps_a_single_contactor_open_is_an_alarm_for_sma():
    async with closed_loop(sma_home("main", {}, solar_peak_w=8000, obeys_limits=False)) as rig:
        await rig.until(lambda: rig.sim.inverter.is_standing_by, limit_s=20)
        assert rig.trips == ["charge_over_current"]


async def test_a_pack_that_starts_full_reads_98_until_a_charge_has_ended():
    async with closed_loop(home({"sim": {"soc_pct": [99.4]}}, period_ms=1000, dialect="victron")) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(60)
        assert rig.decision.estimate.soc_pct > 99
        assert struct.unpack("<HxxH", latest(rig, 0x355)) == (98, 9800)
        rig.sim.inverter.conditions = rig.sim.inverter.conditions.model_copy(update={"solar_peak_w": 700})
        await rig.until(lambda: rig.control_loop.controllers["pack1"].charger.is_full, limit_s=600)
        assert {data[0] for _, frame_id, data in rig.frames[:-30] if frame_id == 0x355} == {98}
        await asyncio.sleep(40)
        assert struct.unpack("<HxxH", latest(rig, 0x355)) == (100, pytest.approx(10_000, abs=50))


async def test_a_full_pack_that_is_sent_as_98_is_not_due_a_full_charge(monkeypatch):
    monkeypatch.setattr("bmsd.core.control.battery.FULL_EVERY_S", 5)
    for soc_pct, request in [(99.4, 0), (50, 0x08)]:
        async with closed_loop(home({"sim": {"soc_pct": [soc_pct]}}, period_ms=500)) as rig:
            rig.listen(rig.inverter_wire)
            await asyncio.sleep(10)
            assert latest(rig, 0x35C)[0] & 0x08 == request


@pytest.mark.parametrize(
    ("chemistry", "limits", "soc_pct"), [("lto", {"cell_full_v": 2.7, "cell_max_v": 2.75}, 94), ("sodium-ion", {}, 96)]
)
async def test_a_charge_to_the_voltage_that_init_gives_is_seen_to_be_full(chemistry, limits, soc_pct):
    pack = {"chemistry": chemistry, "limits": limits, "sim": {"soc_pct": [soc_pct]}}
    async with closed_loop(home(pack, period_ms=2000, solar_peak_w=400)) as rig:
        await rig.until(
            lambda: rig.control_loop.controllers["pack1"].estimator.tracker.is_full, limit_s=2000, every_s=2
        )
        assert (rig.decision.estimate.soc_pct > 99, rig.trips) == (True, [])
