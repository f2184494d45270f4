import asyncio
import itertools

import pytest

from tests.support import Bench, closed_loop

SLOW = {"period_ms": 2000}


def record_stages(rig):
    charger, rows = rig.control_loop.controllers["main"].charger, []
    rig.control_loop.observers.append(lambda _: rows.append((charger.stage, rig.plant.current_a)))
    return charger, rows


async def test_a_deep_cell_is_precharged_then_cc_then_cv_then_stopped_and_restarted():
    async with closed_loop(cells=1, poll=SLOW, charging={"current_a": 2}, sim={"soc_pct": [0]}) as rig:
        charger, rows = record_stages(rig)
        await rig.until(lambda: charger.stage == "done", limit_s=9000, every_s=10)
        stages = {stage: [a for _, a in group] for stage, group in itertools.groupby(rows, lambda row: row[0])}
        assert list(stages) == ["precharge", "constant current", "constant voltage", "done"]
        assert (max(stages["precharge"]), max(stages["constant current"])) == (0.25, 2)
        assert stages["constant voltage"][-1] == pytest.approx(0.125, abs=0.02)
        await asyncio.sleep(100)
        assert (rig.plant.current_a, rig.plant.cells[0].soc > 0.99) == (0, True)
        rig.set(load_a=1)
        assert await rig.until(lambda: rig.decision.charger, limit_s=2000) == pytest.approx(0.25 * 3600, rel=0.15)


async def test_a_cell_that_does_not_recover_in_precharge_latches():
    sim = {"soc_pct": [0], "self_discharge_a": {1: 0.25}}
    async with closed_loop(cells=1, poll=SLOW, charging={"current_a": 2, "precharge_s": 300}, sim=sim) as rig:
        assert await rig.until(lambda: "charge_timeout" in rig.faults, limit_s=400) == pytest.approx(300, abs=10)
        await asyncio.sleep(100)
        assert (rig.plant.current_a, "charge" in rig.decision.allowed) == (0, False)


@pytest.mark.parametrize(("ambient_c", "float_v"), [(25, 13.62), (5, 13.62 + 20 * 0.018), (35, 13.62 - 10 * 0.018)])
async def test_lead_acid_floats_at_a_voltage_that_follows_temperature(ambient_c, float_v):
    pack = {"chemistry": "lead-acid-12v", "cells": 1, "charging": {"current_a": 0.5}}
    async with closed_loop(**pack, poll=SLOW, sim={"soc_pct": [97], "ambient_c": ambient_c}) as rig:
        charger, _ = record_stages(rig)
        await rig.until(lambda: charger.stage == "float", limit_s=9000, every_s=10)
        await asyncio.sleep(10)
        assert (rig.decision.charger.voltage_v, rig.trips) == (pytest.approx(float_v, abs=0.02), [])


@pytest.mark.parametrize(("resistor_ohm", "spread_closes"), [(47, True), (5000, False)])
async def test_one_high_cell_cannot_keep_the_charge_from_ending_and_the_spread_closes(resistor_ohm, spread_closes):
    pack = {"cells": 2, "capacity_ah": 1, "charging": {"current_a": 0.8, "tail_a": 0.1, "absorption_s": 4500}}
    balancing = {"balancer": "resistor", "resistor_ohm": resistor_ohm}
    async with closed_loop(**pack, balancing=balancing, poll=SLOW, sim={"soc_pct": [85, 95]}) as rig:
        charger, _ = record_stages(rig)
        await rig.until(lambda: charger.stage == "done", limit_s=5500, every_s=10)
        low, high = (cell.ocv_v for cell in rig.plant.cells)
        assert (rig.trips, high - low < 0.05) == ([], spread_closes)


async def test_an_operator_sets_the_charge_current_within_the_limit_for_a_while():
    async with closed_loop(charging={"current_a": 1}) as rig:
        orders = rig.control_loop.controllers["main"].orders
        for ordered_a, expected_a in [(0.3, 0.3), (2.5, 2.25), (0, 0)]:
            orders.give("charge-current", ordered_a, 5)
            await asyncio.sleep(1)
            assert rig.plant.current_a == expected_a
        await asyncio.sleep(5)
        assert rig.plant.current_a == 1


async def test_a_fault_abandons_a_test_cycle_and_a_dead_charger_is_only_a_warning():
    async with closed_loop(charging={"current_a": 1}) as rig:
        orders = rig.control_loop.controllers["main"].orders
        orders.give("cycle", 3)
        rig.set(silent_charger=True)
        await asyncio.sleep(2)
        assert (rig.plant.outputs, [cause.name for cause in rig.decision.warnings]) == ({"charge"}, ["accessory_lost"])
        rig.set(sensor_reads_c={1: 50})
        await asyncio.sleep(2)
        assert ("cycle" in orders, "discharge" in rig.plant.outputs) == (False, True)


def test_a_long_pause_for_balancing_lets_the_charge_in_for_a_minute():
    bench = Bench(poll=SLOW, balancing={"pause_charge": True})
    bench.seconds_until(lambda decision: "charge" not in decision.allowed, cell_v=[3.6, 3.8, 3.6, 3.6], current_a=1.0)
    assert bench.seconds_until(lambda decision: "charge" in decision.allowed, current_a=0.0) == pytest.approx(
        1800, abs=3
    )
    assert bench.seconds_until(lambda decision: "charge" not in decision.allowed, current_a=1.0) == pytest.approx(
        60, abs=3
    )


async def test_a_pack_drained_in_mid_absorption_is_precharged_and_an_absent_charger_does_not_time_it_out():
    async with closed_loop(
        cells=1, poll=SLOW, charging={"current_a": 2, "precharge_s": 60}, sim={"soc_pct": [96]}
    ) as rig:
        charger, _ = record_stages(rig)
        await rig.until(lambda: charger.stage == "constant voltage", limit_s=300)
        rig.set(silent_charger=True, cell_reads_v={1: 2.5})
        await asyncio.sleep(300)
        rig.set(silent_charger=False)
        await asyncio.sleep(30)
        assert (rig.plant.current_a, rig.faults) == (0.25, {"cell_under_voltage"})
