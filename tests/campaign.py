"""Random closed-loop runs, judged by the simulator's true state and never by the daemon's view.

python -m tests.campaign [RUNS]
"""

import asyncio
import random
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from bmsd.config.sim import Conditions
from bmsd.sim.clock import VirtualTimeLoop
from tests.support import ALL_SENSORS, closed_loop, shipped, swings

RUN_S, STEP_S = 60, 0.1
# A dead master is covered by the 1 s lease; the simulator and this judge each move in steps of 0.1 s.
SLACK_S = 1.0 + 2 * STEP_S
NEAR_THE_ENDS_PCT = {"nmc": [1.5, 3, 50, 97, 100, 103], "lfp": [0.3, 1, 50, 99, 100]}


def random_pack(draw):
    chemistry, cells = draw.choice(list(NEAR_THE_ENDS_PCT)), draw.choice([1, 2, 4, 5])
    middle_pct = draw.choice(NEAR_THE_ENDS_PCT[chemistry])
    return {
        "chemistry": chemistry,
        "cells": cells,
        "capacity_ah": 0.5,
        "nodes": draw.choice([None, [{"id": 1, "cells": cells, "temperatures": cells}]]),
        "sensors": {name: draw.random() < 0.5 for name in ALL_SENSORS},
        "relays": {"wiring": draw.choice(["separate", "main"]), "precharge_s": draw.choice([None, 1])},
        "balancing": {"at_rest": draw.random() < 0.5},
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": [max(0, middle_pct - draw.uniform(0, 8) * (middle_pct > 10)) for _ in range(cells)],
            "resistance_scale": [draw.uniform(0.7, 1.5) for _ in range(cells)],
            "lead_ohm": draw.uniform(0, 0.14),
            "charger_a": draw.choice([0, 0.2, 0.45]),
            "charger_cell_v": draw.choice([None, 5]),
            "load_a": draw.choice([0, 0.1, 0.9]),
        },
    }


def disturb(rig, draw):
    cell, relay = draw.randint(1, len(rig.plant.cells)), draw.choice(rig.plant.pack.relays.carrying)
    node = draw.choice(rig.plant.pack.cell_nodes).id
    faults = {
        "frame_loss": draw.choice([0.05, 0.3, 0.7]),
        "silent_nodes": [node],
        "silent_pack_node": True,
        "twin_nodes": [node],
        "node_versions": {node: 2},
        "cell_reads_v": {cell: draw.choice(["nothing", 0.0, 16.0])},
        "sensor_reads_c": {1: draw.choice(["nothing", 85.0, -127.0])},
        "welded": [relay],
        "stuck_open": [relay],
        "load_shorted": True,
        "interlock_open": True,
        "isolation_kohm": 0,
    }
    name = draw.choice(list(faults))
    actions = [
        (6, lambda: rig.set(charger_a=draw.choice([0, 0.2, 0.45, 1.5]), load_a=draw.choice([0, 0.1, 0.9, 3]))),
        (4, lambda: rig.set(**{name: faults[name]})),
        (6, lambda: rig.set(**{name: getattr(rig.plant.pack.sim, name) for name in faults})),
        (2, lambda: setattr(rig.plant.cells[cell - 1], "temperature_c", draw.choice([-25, -3, 25, 25, 48, 65]))),
        (1, lambda: draw.choice(list(rig.sim.nodes.values())).restart()),
        (1, lambda: rig.loop.stall(draw.choice([0.3, 0.8, 3]))),
        (1, lambda: rig.master.controllers["main"].protection.reset()),
        (0.3, lambda: rig.master_task.cancelling() or rig.kill_master()),
    ]
    draw.choices([action for _, action in actions], [weight for weight, _ in actions])[0]()


def hazards(rig):
    """What is wrong with the real cells now, and for how long each thing is tolerable."""
    plant, limits = rig.plant, rig.plant.pack.limits
    charge_relay, load_relay = plant.pack.relays.carrying[0], plant.pack.relays.carrying[-1]
    # Nothing can stop a current through a welded contact; what counts is that its coil is off.
    charging = plant.current_a > 0.03 and charge_relay in plant.outputs
    draining = plant.current_a < -0.03 and load_relay in plant.outputs
    volts = [cell.voltage_v for cell in plant.cells]
    degrees = [cell.temperature_c for cell in plant.cells]
    bled = [(v, a) for v, a in zip(volts, plant.bleed_a, strict=True) if a]
    return {
        "over-charged": (charging and max(volts) > limits.cell_max_v + 0.005, 0.2),
        "over-discharged": (draining and min(volts) < limits.cell_min_v - 0.005, 3),
        "charged hot or cold": (charging and not -0.5 < min(degrees) <= max(degrees) < 45.5, 1),
        "drained hot or cold": (draining and not -20.5 < min(degrees) <= max(degrees) < 60.5, 1),
        "over-current": ((charging and plant.current_a > 0.52) or (draining and plant.current_a < -1.02), 0.1),
        "bled when low": (any(v < limits.cell_min_v for v, _ in bled), 0),
        "bled when hot": (bled and max(degrees) > 45.5, 0),
        "bled under load": (bled and plant.current_a < -0.03, 0),
        "MOSFET too hot": (any(a * (v - 5 * a) > 0.8 for v, a in bled), 0),
        "precharge resistor too hot": ("precharge" in plant.outputs, 1.2),
        "outputs with no master": (rig.master_task.done() and (plant.outputs or bled), 0),
    }


async def run(seed, **overrides):
    """Returns the unsafe outcomes, and the faults that tripped."""
    draw, unsafe, lasted_s = random.Random(seed), set(), Counter()
    async with closed_loop(**random_pack(draw) | overrides) as rig:
        for _ in range(round(RUN_S / STEP_S)):
            await asyncio.sleep(STEP_S)
            for name, (present, tolerable_s) in hazards(rig).items():
                lasted_s[name] = lasted_s[name] + STEP_S if present else 0
                if lasted_s[name] > tolerable_s + SLACK_S + 1e-6:
                    unsafe.add(name)
            if draw.random() < STEP_S / 4:
                disturb(rig, draw)
        assert not rig.master_task.done() or rig.master_task.cancelled(), rig.master_task.exception()
    return unsafe, rig.trips


async def run_with_equipment(seed):
    """The active balancer or the two stores, under random faults, orders and restarts of the master."""
    draw, unsafe = random.Random(seed), set()
    soc_pct = [draw.uniform(5, 70) for _ in range(4)]
    async with closed_loop(shipped(draw.choice(["lead-acid-active", "hybrid"]), 250, soc_pct=soc_pct)) as rig:
        plants, balancer = list(rig.sim.plants.values()), rig.sim.nodes.get("active balancer 1")
        await asyncio.sleep(29)  # the active balancer's first rest
        for _ in range(round(RUN_S / STEP_S)):
            await asyncio.sleep(STEP_S)
            for relay in ("charge", "discharge"):
                if sum(plant.is_closed(relay) for plant in plants) > 1:
                    unsafe.add("stores joined")
            for plant in plants:
                if plant.charger_a and plant.setpoint[0] > len(plant.cells) * plant.pack.limits.cell_max_v:
                    unsafe.update(["charged at the other store's voltage"] * ("charge" in plant.outputs))
            if balancer and balancer.moves_under_power:
                unsafe.add("selector moved under power")
            if draw.random() < STEP_S / 3:
                meddle(rig, draw)
        assert not rig.master_task.done(), rig.master_task.exception()
    return unsafe, rig.trips


def meddle(rig, draw):
    name = draw.choice(list(rig.sim.plants))
    plant, orders = rig.sim.plants[name], rig.master.controllers[name].orders
    closed = [relay for relay in ("charge", "discharge") if plant.is_closed(relay)]
    faults = {
        "frame_loss": draw.choice([0.1, 0.6]),
        "silent_balancer": True,
        "silent_charger": True,
        "silent_pack_node": True,
        "sensor_reads_c": {1: 85.0},
        "cell_reads_v": {1: draw.choice(["nothing", plant.pack.limits.cell_max_v + 0.1])},
        "welded": closed,  # Contacts weld while they are closed.
    }
    fault = draw.choice(list(faults))
    order = draw.choice([("hold-charge", None), ("hold-discharge", None), ("bleed", 1), ("balance", None)])
    order = draw.choice([order, ("charge-current", 0.1), ("cycle", 1) if plant.pack.charging else order])
    actions = [
        (3, lambda: rig.sim.change(name, Conditions(**{fault: faults[fault]}))),
        (5, lambda: rig.sim.change(name, Conditions(**{key: getattr(plant.pack.sim, key) for key in faults}))),
        (4, lambda: orders.give(*order, draw.choice([1, 3, 20]))),
        (1, orders.end_all),
        (1, rig.master.controllers[name].protection.reset),
        (1, draw.choice(list(rig.sim.nodes.values())).restart),
        (1, lambda: rig.loop.stall(draw.choice([0.3, 3]))),
        (0.5, rig.restart_master),
    ]
    draw.choices([action for _, action in actions], [weight for weight, _ in actions])[0]()


async def healthy_cycling(hours):
    """Full cycles at C/2 with noise and 1 % frame loss. Returns the trips, and the half cycles done."""
    sim = {"soc_pct": [80, 82, 81, 79], "capacity_scale": [1, 0.98, 1.02], "noise_mv": 2, "frame_loss": 0.01}
    async with closed_loop(sensors=ALL_SENSORS, relays={"precharge_s": 2}, sim=sim | {"charger_cell_v": 4.18}) as rig:
        await rig.closed()
        turns = 0
        rig.set(charger_a=1.25)
        while rig.loop.time() < 3600 * hours:
            await asyncio.sleep(10)
            charging = rig.plant.conditions.charger_a > 0
            if rig.plant.current_a < 0.125 if charging else rig.plant.voltage_v < 4 * 3.3:
                rig.set(charger_a=1.25 * (not charging), load_a=1.25 * charging)
                turns += 1
    return rig.trips, turns


async def solar_days(days):
    """The shipped home battery, with its weak cell. Returns the trips, relay openings, and for each day the
    spread at the end of the charge and how often the charge limit turned round."""
    async with closed_loop(shipped("home-storage", 2000)) as rig:
        charger, limits_a, results = rig.master.controllers["main"].charger, [], []
        rig.master.observers.append(lambda _: limits_a.append(rig.sim.inverter.limits[1]))
        for _ in range(days):
            await rig.until(lambda: charger.is_full, limit_s=100_000, every_s=60)
            charges = [cell.soc for cell in rig.plant.cells]
            await rig.until(lambda: not charger.is_full, limit_s=100_000, every_s=60)
            results.append((round(100 * (max(charges) - min(charges)), 2), swings(limits_a, 6)))
            limits_a.clear()
    return rig.trips, [event.text for event in rig.events if event.kind == "open"], results


def in_virtual_time(function, *arguments):
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        return runner.run(function(*arguments))


def main(runs=1000):
    with ProcessPoolExecutor() as pool:
        day = pool.submit(in_virtual_time, healthy_cycling, 24)
        week = pool.submit(in_virtual_time, solar_days, 7)
        results = list(
            pool.map(
                in_virtual_time, [run] * runs + [run_with_equipment] * (runs // 2), range(3 * runs // 2), chunksize=10
            )
        )
        unsafe = {seed: outcomes for seed, (outcomes, _) in enumerate(results) if outcomes}
        tripped = Counter(name for _, trips in results for name in trips)
        print(f"{len(results)} runs, {tripped.total()} trips of {len(tripped)} kinds: {dict(tripped.most_common())}")
        print(f"unsafe outcomes: {unsafe or 'none'}", flush=True)
        trips, turns = day.result()
    print(f"a healthy day: {turns} half cycles, trips: {trips or 'none'}")
    week_trips, openings, days = week.result()
    print(f"a solar week: trips {week_trips}, openings {openings}, daily spread in points and swings {days}")
    is_calm = not (week_trips or openings) and days[-1][0] < days[0][0] and max(turns for _, turns in days) <= 4
    return bool(unsafe or trips or not is_calm)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
