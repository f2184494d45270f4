"""The vehicle of `bmsd demo vehicle`, with a driver who does anything, and a key and a plug whose wires fail.

The motor controller follows the drive enable and the limits, as the manual asks. Nothing is wrong with the cells.

No contactor may open under load, and the vehicle may not drive while it is plugged in.
"""

import asyncio
import random

from tests.campaign.judge import Verdict
from tests.support import closed_loop, shipped

STEP_S, DURATION_S, MEAN_GAP_S = 0.2, 90, 6
MOTOR_A = 10  # A smaller current is the DC-DC converter's.
STARTS_WITHIN_S = 12  # The last mode must end first, which waits for five seconds of rest.
MAX_INRUSH = 0.1


async def run(seed, **overrides):
    draw, verdict = random.Random(seed), Verdict()
    sim = {"seed": seed, "soc_pct": [draw.choice([4, 10, 50, 86])], "ambient_c": draw.choice([5, 25, 35])} | overrides
    async with closed_loop(shipped("vehicle", period_ms=200, **sim)) as rig:
        plant, limits = rig.plant, rig.plant.pack.limits
        await rig.until(lambda: rig.decision.string_v)
        inputs, pedal_a, steady_s = {"key_on": True, "plugged_in": False}, 0, 0.0
        for _ in range(round(DURATION_S / STEP_S)):
            if draw.random() < STEP_S / MEAN_GAP_S:
                pedal_a = draw.choice([0, 0, 30, 150, -40])
            if draw.random() < STEP_S / MEAN_GAP_S / 2:
                inputs, steady_s = {"key_on": draw.random() < 0.7, "plugged_in": draw.random() < 0.3}, 0.0
            before = plant.outputs
            _, charge_a, discharge_a = rig.sim.inverter.limits
            braking_a = max(0, -pedal_a) * ("discharge" in before)
            offered_a = braking_a + 10 * inputs["plugged_in"]
            motor_a = min(max(0, pedal_a), discharge_a) * ("discharge" in before)
            rig.set(**inputs, load_a=motor_a, charger_a=min(offered_a, charge_a) * ("charge" in before))
            flowing_a = abs(plant.current_a)
            await asyncio.sleep(STEP_S)

            after = plant.outputs
            steady_s = 0.0 if flowing_a > MOTOR_A / 2 else steady_s + STEP_S
            asked = "charge" if inputs["plugged_in"] else "discharge" if inputs["key_on"] else None
            failures = {
                "it opened under load": "main" in before - after and flowing_a > MOTOR_A,
                "the positive is closed alone": after & {"main", "precharge"} and "negative" not in before,
                "it may drive off plugged in": asked == "charge"
                and "discharge" in after
                and steady_s > STARTS_WITHIN_S,
                "it stays live": asked is None and "main" in after and steady_s > STARTS_WITHIN_S,
                "it closed with no precharge": plant.worst_inrush_v > MAX_INRUSH * plant.voltage_v,
                "a cell left its limits": not all(
                    limits.cell_min_v <= cell.voltage_v <= limits.cell_max_v for cell in plant.cells
                ),
            }
            verdict.harm.update(text for text, has_happened in failures.items() if has_happened)
            if asked and not {asked, "main"} <= after and steady_s > STARTS_WITHIN_S:
                verdict.dark_s += STEP_S
        verdict.trips = rig.trips
        verdict.unearned.update(rig.trips)
    return verdict
