"""The published tables and experiments, on the shipped configs. The four-cell system's are in tests/daemon."""

import asyncio
import csv
import io
import itertools
import math
import tomllib

import pytest

from bmsd.cli.demo import SCENARIOS
from bmsd.config.chemistry import CHEMISTRIES, chemistry_named
from bmsd.config.root import Config
from tests import lab
from tests.support import Bench, closed_loop, names, shipped


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
@pytest.mark.parametrize("soc_pct", [15, 90])
async def test_a_healthy_pack_of_any_chemistry_runs_and_knows_roughly_how_full_it_is(chemistry, soc_pct):
    async with closed_loop(chemistry=chemistry, sim={"soc_pct": [soc_pct]}) as rig:
        await asyncio.sleep(10)
        estimate = rig.decision.estimate
        assert (rig.plant.outputs, rig.decision.warnings) == ({"charge", "discharge"}, [])
        assert estimate.soc_pct == pytest.approx(soc_pct, abs=max(3, estimate.soc_uncertainty_pct))


@pytest.mark.parametrize(
    ("chemistry", "nominal_v", "working_c"),
    [
        ("lead-acid-2v", 2.0, (-15, 50)),
        ("nicd", 1.2, (-20, 50)),
        ("nimh", 1.2, (-20, 60)),
        ("nmc", 3.6, (-20, 60)),
        ("lipo", 3.7, (-20, 60)),
        ("lfp", 3.2, (-45, 70)),
        ("li-s", 2.5, (-45, 60)),  # published to -60 °C, which no node can report
    ],
)
def test_each_published_working_range_can_be_set_and_is_enforced(chemistry, nominal_v, working_c):
    assert chemistry_named(chemistry).nominal_v == nominal_v
    limits = {"min_temperature_c": working_c[0], "max_temperature_c": working_c[1]}
    for temperature_c, allowed in [(working_c[0], True), (working_c[1], True), (working_c[1] + 1, False)]:
        decision = Bench(chemistry=chemistry, limits=limits).run(2, temperature_c=[temperature_c])
        assert ("discharge" in decision.allowed) == allowed
    assert not Bench(chemistry=chemistry, limits=limits).run(2, temperature_c=[working_c[0] - 1]).allowed


@pytest.mark.parametrize(
    ("chemistry", "full_v", "empty_v", "charge_c"),
    [
        ("lead-acid-2v", 2.40, 1.75, (-20, 50)),
        ("nimh", None, 1.00, (0, 45)),
        ("nicd", None, 1.00, (0, 45)),
        ("nmc", 4.20, 3.0, (0, 45)),
        ("lfp", 3.55, 2.5, (0, 45)),  # Libre Solar's target; 3.60 V is inside the limit too
        ("lto", 2.80, 1.9, (-20, 55)),
        ("sodium-ion", 3.95, 1.8, (-10, 45)),  # TOB's voltages, and Hakadi's temperatures
    ],
)
def test_each_published_end_of_charge_and_discharge_is_reached_without_a_trip(chemistry, full_v, empty_v, charge_c):
    for cell_v in (empty_v, full_v or 1.5):
        assert Bench(chemistry=chemistry).run(10, cell_v=[cell_v] * 4).faults == []
    assert names(Bench(chemistry=chemistry).run(10, cell_v=[0.95 * empty_v] * 4)) == {"cell_under_voltage"}
    assert Bench(chemistry=chemistry).step().limits.charge_v == (full_v and pytest.approx(4 * full_v))
    allowed = [Bench(chemistry=chemistry).run(2, temperature_c=[c]).allowed for c in (charge_c[0] - 1, *charge_c)]
    assert ["charge" in directions for directions in allowed] == [False, True, True]


def test_an_empty_supercapacitor_is_healthy():
    decision = Bench(chemistry="supercap").run(60, cell_v=[0.0] * 4)
    assert (decision.faults, decision.warnings, decision.estimate.soc_pct) == ([], [], 0)
    assert decision.limits.charge_a > 0


@pytest.mark.parametrize(("upper_limit_v", "expected"), [(4.2, []), (3.6, [3, 4]), (3.64, [3, 4]), (3.641, [4])])
def test_the_central_boards_upper_limit_table(upper_limit_v, expected):
    bench = Bench(cells=5, balancing={"strategy": "upper-limit", "upper_limit_v": upper_limit_v})
    assert bench.run(2, cell_v=[3.45, 3.40, 3.64, 3.68, 3.36], current_a=1.0).balancing == expected
    assert bench.run(1, current_a=0.0).balancing == []


async def test_the_central_board_bleeds_through_22_ohms_and_ignores_the_air():
    async with closed_loop(shipped("central-board", soc_pct=[100.5, 95, 95], charger_a=0.18)) as rig:
        rig.set(sensor_reads_c={5: 70})
        await rig.until(lambda: any(rig.plant.bleed_a))
        assert rig.decision.balancing == list(range(1, 21, 3))
        assert rig.plant.bleed_a[0] == pytest.approx(4.2 / 22, rel=0.01)
        rig.set(sensor_reads_c={5: "nothing", 4: 42})
        await asyncio.sleep(3)
        assert rig.plant.outputs == {"charge", "discharge", "fan"}


async def test_the_multi_chemistry_board_pauses_the_charge_to_bleed_one_cell_at_a_time():
    config = shipped("multi-chemistry", period_ms=1000, charger_a=20)
    async with closed_loop(config) as rig:
        seen = []
        rig.control_loop.observers.append(lambda _: seen.append((rig.decision.balancing, rig.plant.current_a)))
        await asyncio.sleep(2000)
        assert {tuple(cells) for cells, _ in seen} == {(), (2,), (4,)}
        assert sum(bool(cells) and current_a > 0 for cells, current_a in seen) < 0.1 * len(seen)
        assert (rig.trips, rig.plant.current_a > 0) == ([], True)
        turns_s = [len(list(run)) for _, run in itertools.groupby(current_a > 0 for _, current_a in seen)]
        assert min(turns_s[2:-1]) >= 60
        # Dividers 2 % and 1.5 % off, calibrated.
        assert rig.decision.cell_v == pytest.approx([cell.voltage_v for cell in rig.plant.cells], rel=0.002)


@pytest.mark.parametrize(
    ("conditions", "left"),
    [
        ({"sensor_reads_c": {1: 39}}, {"charge", "discharge"}),
        ({"sensor_reads_c": {1: 50.5}}, set()),
        ({"sensor_reads_c": {1: -21}}, set()),
        ({"charger_a": 64}, {"charge", "discharge"}),
        ({"charger_a": 66}, {"discharge"}),
        ({"load_a": 54}, {"charge", "discharge"}),
        ({"load_a": 56}, {"charge"}),
    ],
)
async def test_the_multi_chemistry_boards_cutoffs_and_recovery(conditions, left):
    async with closed_loop(shipped("multi-chemistry", soc_pct=[50])) as rig:
        rig.set(**conditions)
        await asyncio.sleep(3)
        assert rig.plant.outputs - {"fan", "alarm"} == left
        rig.set(sensor_reads_c={}, charger_a=0, load_a=0)
        await rig.closed()


async def test_the_active_balancer_lifts_a_battery_from_10v62_to_11v84_in_about_two_hours():
    async with closed_loop(shipped("lead-acid-active", period_ms=2000)) as rig:
        cells, energy_wh = rig.plant.cells, [0.0, 0.0]
        before_v = [cell.ocv_v for cell in cells]

        def meter(cycle):
            energy_wh[0] += cells[0].current_a * cells[0].voltage_v * 2 / 3600
            energy_wh[1] -= sum(cell.current_a * cell.voltage_v for cell in cells[1:]) * 2 / 3600

        rig.control_loop.observers.append(meter)
        took_s = await rig.until(lambda: cells[0].ocv_v >= 11.84, limit_s=20_000, every_s=10)
        assert (before_v[0], took_s / 60) == (pytest.approx(10.62, abs=0.01), pytest.approx(120, rel=0.15))
        assert sum(cell.soc for cell in cells) / 4 == pytest.approx((0.014 + 3 * 0.42) / 4, abs=0.025)
        assert all(11.8 < cell.ocv_v < v for cell, v in zip(cells[1:], before_v[1:], strict=True))
        # The string feeds the converter, battery 1 included: it nets 0.77 - 1/4 of what the others' 3/4 give.
        assert energy_wh[0] / energy_wh[1] == pytest.approx((0.77 - 0.25) / 0.75, rel=0.03)
        assert (rig.trips, rig.sim.nodes["active balancer 1"].moves_under_power) == (["cell_under_voltage"], 0)


@pytest.mark.parametrize(("battery", "relays"), [(1, (1, 1, 0)), (2, (1, 0, 0)), (3, (0, 0, 1)), (4, (0, 0, 0))])
async def test_the_selector_is_set_first_then_the_current_ramps_under_feedback(battery, relays):
    soc_pct = [30 if number == battery else 60 for number in range(1, 5)]
    async with closed_loop(shipped("lead-acid-active", soc_pct=soc_pct)) as rig:
        node = rig.sim.nodes["active balancer 1"]
        await rig.until(lambda: rig.decision.transfer.selector is not None)
        assert await rig.until(lambda: node.is_on) >= 0.5
        assert tuple(node.selector >> bit & 1 for bit in range(3)) == relays
        assert rig.plant.transfer[1] < 0.1
        await asyncio.sleep(15)
        assert rig.plant.transfer == (battery - 1, pytest.approx(1.1, abs=0.015))  # though its PWM is 15 % low


@pytest.mark.parametrize(
    ("conditions", "outputs"),
    [
        ({"cell_reads_v": {3: 14.8}, "charger_a": 0.5}, {"charge", "discharge", "fan"}),
        ({"sensor_reads_c": {2: 51}}, {"alarm", "fan"}),
        ({"load_a": 1}, {"charge", "discharge"}),
        ({"silent_balancer": True}, {"charge", "discharge"}),
    ],
)
async def test_a_shunt_heat_a_load_or_a_lapsed_lease_stops_the_active_balancer(conditions, outputs):
    async with closed_loop(shipped("lead-acid-active", soc_pct=[30, 60, 60, 60])) as rig:
        await rig.until(lambda: rig.plant.transfer[1] > 0.3)
        rig.set(**conditions)
        await asyncio.sleep(6)
        assert (rig.sim.nodes["active balancer 1"].is_on, rig.plant.outputs) == (False, outputs)
        assert bool(rig.decision.balancing) == ("cell_reads_v" in conditions)


async def test_two_low_batteries_are_served_in_turn_without_hunting_and_then_it_is_off():
    async with closed_loop(shipped("lead-acid-active", period_ms=2000, soc_pct=[40, 60, 41, 60])) as rig:
        served, transfer = [None], rig.control_loop.controllers["main"].transfer
        rig.control_loop.observers.append(lambda _: transfer.cell == served[-1] or served.append(transfer.cell))
        await asyncio.sleep(8000)
        # Feeding battery 3 draws on battery 1 too, which may then need one more turn.
        assert served in ([None, 0, 2, None], [None, 0, 2, 0, None])
        assert not rig.sim.nodes["active balancer 1"].is_on


@pytest.mark.parametrize(
    ("fault", "within_s"), [({"unreachable_cells": [1]}, 70), ({"self_discharge_a": {1: 0.9}}, 2400)]
)
async def test_it_gives_up_on_a_battery_that_does_not_respond(fault, within_s):
    async with closed_loop(shipped("lead-acid-active", period_ms=1000, soc_pct=[40, 70, 70, 70], **fault)) as rig:
        await rig.until(lambda: rig.decision.warnings, limit_s=within_s, every_s=1)
        assert rig.decision.warnings[0].text.startswith("cell 1 does not respond")
        await asyncio.sleep(100)
        assert not rig.sim.nodes["active balancer 1"].is_on


async def test_the_supercapacitor_charges_from_0v4_to_2v7_in_about_four_minutes_and_then_the_battery_does():
    async with closed_loop(shipped("hybrid")) as rig:
        supercap, battery = rig.sim.plants["supercap"], rig.sim.plants["battery"]
        assert supercap.voltage_v == pytest.approx(0.4, abs=0.01)
        took_s = await rig.until(lambda: supercap.voltage_v > 2.69, limit_s=400)
        assert took_s == pytest.approx(25 * 2.3 / 0.24, rel=0.06)
        await rig.until(lambda: battery.current_a > 1.2, limit_s=100)
        assert (supercap.outputs, battery.outputs, rig.trips) == (set(), {"charge", "discharge"}, [])


async def test_cycling_the_supercapacitor_between_2v7_and_1v0_measures_its_capacity():
    async with closed_loop(shipped("hybrid")) as rig:
        controller = rig.control_loop.controllers["supercap"]
        controller.orders.give("cycle", 2)
        await rig.until(lambda: "cycle" not in controller.orders, limit_s=1000, every_s=1)
        assert controller.cycler.capacities_ah == pytest.approx([25 * 1.7 / 3600] * 2, rel=0.03)


async def test_the_supercapacitor_takes_the_load_while_the_battery_cannot_and_stops_at_1v0():
    async with closed_loop(shipped("hybrid")) as rig:
        supercap, battery = rig.sim.plants["supercap"], rig.sim.plants["battery"]
        await rig.until(lambda: battery.current_a > 1, limit_s=400, every_s=1)
        rig.set(sensor_reads_c={1: 65}, silent_charger=True)
        await rig.until(lambda: "discharge" in supercap.outputs, limit_s=3)
        await rig.until(lambda: "discharge" not in supercap.outputs, limit_s=200)
        assert supercap.voltage_v == pytest.approx(1.0, abs=0.03)
        rig.set(sensor_reads_c={})
        await rig.until(lambda: "discharge" in battery.outputs, limit_s=10)


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_has_a_story_and_starts(name, bmsd):
    packs = tomllib.loads(SCENARIOS[name].read_text())["packs"].values()
    story = next(pack["sim"]["steps"][0]["say"] for pack in packs if "steps" in pack["sim"])
    status, out, _ = bmsd("demo", name, "--duration", 0.05)
    assert (status, story in out) == (0, True)


@pytest.mark.lab
@pytest.mark.parametrize(
    ("log", "pack", "most_pct"),
    [
        ("lead_acid_12v/cycling_10days", '"lead-acid-12v"\ncapacity_ah = 20.29', 10),
        ("supercap_maxwell_25f/discharge_0p3a", '"supercap"\ncapacity_ah = 0.02\nlimits.cell_max_v = 3.05', 8),
        ("supercap_maxwell_25f/discharge_3a", '"supercap"\ncapacity_ah = 0.02\nlimits.cell_max_v = 3.05', 8),
    ],
)
def test_measured_logs_replay_with_no_false_trip_and_a_sensible_charge(log, pack, most_pct, bmsd, write):
    path = lab.DATA / f"{log}.csv"
    out = bmsd("replay", path, "--config", write("a.toml", f"[packs.main]\ncells = 1\nchemistry = {pack}"))[1]
    pairs = list(zip(csv.DictReader(io.StringIO(out)), csv.DictReader(io.StringIO(path.read_text())), strict=True))
    assert {ours["faults"] for ours, _ in pairs} == {""}
    errors = [float(ours["soc_pct"]) - 100 * float(row["soc_ref"]) for ours, row in pairs if row["soc_ref"]]
    assert math.sqrt(sum(error**2 for error in errors) / len(errors)) < most_pct


# The rules that infer a fault, as against those that compare a reading with a limit.
DOUBTS = {"cell_sinking", "reading_stuck", "hidden_over_voltage", "current_mismatch", "temperature_runaway"}
DOUBTS |= {"cell_too_deep", "cell_overheated", "cold_charge_over_current", "probe_failed"}
HEALTHY = {
    "panasonic_18650pf": '"nmc"\ncapacity_ah = 2.9',
    "a123_lfp": '"lfp"\ncapacity_ah = 1.1',
    "lead_acid_12v": '"lead-acid-12v"\ncapacity_ah = 20',
    "supercap_maxwell_25f": '"supercap"\ncapacity_ah = 0.02\nlimits.cell_max_v = 3.05',
}


@pytest.mark.lab
@pytest.mark.parametrize("cell", HEALTHY)
def test_no_check_of_the_readings_doubts_a_healthy_laboratory_cell(cell, bmsd, write):
    config = write("a.toml", f"[packs.main]\ncells = 1\nchemistry = {HEALTHY[cell]}")
    logs = sorted((lab.DATA / cell).glob("*.csv"))
    assert logs
    for path in logs:
        rows = csv.DictReader(io.StringIO(bmsd("replay", path, "--config", config)[1]))
        assert {name for row in rows for name in f"{row['faults']} {row['warnings']}".split()} & DOUBTS == set(), path


@pytest.mark.parametrize("name", SCENARIOS)
async def test_no_check_of_the_readings_doubts_a_shipped_system(name):
    document = tomllib.loads(SCENARIOS[name].read_text())
    document["poll"] = {"period_ms": 1000}
    async with closed_loop(Config.model_validate(document)) as rig:
        raised = set()
        rig.control_loop.observers.append(
            lambda cycle: raised.update(e.name for d in cycle.decisions.values() for e in d.events)
        )
        await asyncio.sleep(400 if rig.sim.devices else 1200)  # Their frames are many, and their story is short.
        assert raised
        assert raised & DOUBTS == set()
