"""Healthy packs through the whole daemon, poll by poll.

The parts `day`, of C/2 cycles, and `week`, of solar charging, run only when they are named.
"""

import asyncio

from tests.support import ALL_SENSORS, closed_loop, shipped, swings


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
        charger, limits_a, results = rig.control_loop.controllers["main"].charger, [], []
        rig.control_loop.observers.append(lambda _: limits_a.append(rig.sim.inverter.limits[1]))
        for _ in range(days):
            await rig.until(lambda: charger.is_full, limit_s=100_000, every_s=60)
            charges = [cell.soc for cell in rig.plant.cells]
            await rig.until(lambda: not charger.is_full, limit_s=100_000, every_s=60)
            results.append((round(100 * (max(charges) - min(charges)), 2), swings(limits_a, 6)))
            limits_a.clear()
    return rig.trips, [event.text for event in rig.events if event.kind == "open"], results
