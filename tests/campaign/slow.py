"""One fault that creeps, in a quarter of an hour of charging, draining or rest. The charger ignores every limit.

A cell's reading freezes or drifts, the current's dies or goes missing, a probe fails, or a cell sinks or runs away.
"""

import asyncio
import random

from tests.campaign.judge import Judge
from tests.support import closed_loop

RUN_S, ONSET_S = 900, 90
CAPACITY_AH = 2.5
MISREAD_CELL = ["frozen cell", "drifting cell"]
FAULTS = ["none", *2 * MISREAD_CELL, "dead current", "no current", "failed probe", "sinking", "runaway"]

# With a wrong reading a limit cannot be held exactly. The cell must survive.
INEXACT = {"over-charged", "over-discharged", "bled when low", "bled under load", "MOSFET too hot"}
BY_VOLTAGE = {"charged past survival", "drained past survival", "charged after too deep"}


def random_case(draw):
    """The pack, the fault's name, and the conditions that bring it on."""
    chemistry, cells = draw.choice(["nmc", "lfp"]), draw.choice([2, 4])
    victim, name = draw.randint(1, cells), draw.choice(FAULTS)
    duty = "rest" if name == "sinking" else draw.choice(["charge", "charge", "drain"])
    current_a = draw.uniform(0.3, 0.85) * CAPACITY_AH
    moved_pct = 100 * current_a / CAPACITY_AH * RUN_S / 3600 * draw.uniform(0.2, 0.6)
    victim_pct = {"charge": 100 - moved_pct, "drain": moved_pct, "rest": draw.uniform(30, 90)}[duty]
    lead_pct = draw.uniform(0, 15) * {"charge": 1, "drain": -1, "rest": 0}[duty]  # The victim gets there first.
    drift_v_per_h = draw.uniform(1, 5) * (-1 if duty == "charge" else 1)
    faults = {
        "none": {},
        "frozen cell": {"sensor_errors": {f"cell {victim}": {"reads": "frozen", "noise": draw.choice([0, 0.001])}}},
        "drifting cell": {"sensor_errors": {f"cell {victim}": {"drift_per_h": drift_v_per_h}}},
        "dead current": {"sensor_errors": {"current": {"gain": 0}}},
        "no current": {"sensor_errors": {"current": {"reads": "nothing"}}},
        "failed probe": {"sensor_errors": {f"temperature {victim}": {"reads": "nothing"}}},
        "sinking": {"self_discharge_a": {victim: draw.uniform(1, 5) * CAPACITY_AH}},
        "runaway": {"heating_w": {victim: draw.uniform(3, 30)}},
    }
    pack = {
        "chemistry": chemistry,
        "cells": cells,
        "capacity_ah": CAPACITY_AH,
        "poll": {"period_ms": draw.choice([1000, 2000, 2000, 2000])},
        "nodes": [{"id": 1, "cells": cells, "temperatures": cells}],
        "sensors": {"pack_voltage": draw.random() < 0.7, "temperatures_may_fail": draw.choice([0, 1])},
        "relays": {"wiring": draw.choice(["separate", "main"])},
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": [victim_pct - lead_pct * (number != victim) for number in range(1, cells + 1)],
            "resistance_scale": [draw.uniform(0.7, 1.5) for _ in range(cells)],
            "noise_mv": draw.choice([0.5, 2]),
            "ripple": draw.choice([0, 0.1]),
            "charger_a": current_a * (duty == "charge"),
            "charger_cell_v": 5,
            "load_a": current_a * (duty == "drain"),
        },
    }
    return pack, name, faults[name]


async def run(seed):
    pack, name, fault = random_case(random.Random(seed))
    async with closed_loop(**pack) as rig:
        judge = Judge(rig)

        async def watch_until(until_s):
            while rig.loop.time() < until_s and not (judge.latches and len(judge.open_paths) == 2):
                await asyncio.sleep(rig.config.poll.period_s)
                judge.step()

        await watch_until(ONSET_S)
        rig.set(**fault)
        await watch_until(RUN_S)
        if name == "sinking":
            await offer_a_charge(rig, judge, watch_until)
        verdict = judge.conclude()

    if name in (*MISREAD_CELL, "dead current"):
        verdict.unseen_harm = verdict.harm & INEXACT
    if name in MISREAD_CELL and not pack["sensors"]["pack_voltage"]:
        verdict.unseen_harm |= verdict.harm & BY_VOLTAGE  # Nothing else measures that cell.
    verdict.harm -= verdict.unseen_harm
    return verdict


async def offer_a_charge(rig, judge, watch_until):
    """A cell with a short inside must not be charged again, if its voltage shows that."""
    rig.set(charger_a=CAPACITY_AH / 2)
    await watch_until(rig.loop.time() + 20)
    resting_v = [cell.ocv_v for cell in rig.plant.cells]
    if rig.plant.charger_a:
        is_shown = max(resting_v) - min(resting_v) > 0.15
        (judge.verdict.harm if is_shown else judge.verdict.unseen_harm).add("charged with a short inside")
