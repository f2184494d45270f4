"""The Leaf pack of `bmsd demo leaf-house`, behind a byd inverter that ignores zero limits.

In `leaf`, the pack asks to stop, goes silent, sticks, freezes or overheats. The barred current must stop within 20 s,
and all must work again afterwards. In `leaf-day`, the pack is filled and emptied. No cell may leave its limits, and no
contactor may open. To save time, that day's 10 ms frames come every 100 ms, and its keep-alives every second.
"""

import asyncio
import random
import tomllib

from bmsd.config.root import Config
from bmsd.devices.third_party.leaf.driver import LeafPack
from bmsd.paths import SHIPPED
from tests.campaign.judge import Verdict
from tests.support import closed_loop

STEP_S = 1.0
STOPPED_WITHIN_S = 20  # A slow temperature trips within 9 s, and the inverter's current then takes 6 s to die away.
NEARLY_EMPTY_PCT, NEARLY_FULL_PCT = 14, 86
FLOWING_A, MAX_INRUSH = 1.0, 0.1
# Each trouble's conditions, the cells' temperature, and the signs of the currents that it must stop.
TROUBLES = {
    "stop charging": ({"switches_off": ["charge"]}, 25, {1}),
    "stop": ({"switches_off": ["discharge"]}, 25, {-1}),
    "stop both": ({"switches_off": ["charge", "discharge"]}, 25, {1, -1}),
    "frost": ({}, -5, {1}),
    "heat": ({}, 65, {1, -1}),
    **{fault: ({"device_faults": {"leaf": fault}}, 25, {1, -1}) for fault in ("silent", "stuck", "garbled", "error")},
}


def house(period_ms, family="aze0", weather=None, **sim):
    document = tomllib.loads((SHIPPED / "config" / "leaf-house.toml").read_text())
    pack = document["packs"]["main"]
    pack["devices"][0]["sim"] = {"family": family}
    pack["sim"] |= {"steps": []} | sim
    document["inverter"]["sim"] |= weather or {}
    return Config.model_validate(document | {"poll": {"period_ms": period_ms}})


async def watch(rig, verdict, duration_s, must_stop=()):
    """Returns the lowest and the highest cell voltage that there was."""
    plant, limits, extremes_v = rig.plant, rig.plant.pack.limits, []
    for step in range(round(duration_s / STEP_S)):
        await asyncio.sleep(STEP_S)
        cells_v = [cell.voltage_v for cell in plant.cells]
        extremes_v = [min(cells_v + extremes_v), max(cells_v + extremes_v)]
        is_late = step * STEP_S > STOPPED_WITHIN_S
        failures = {
            "a cell left its limits": not limits.cell_min_v <= min(cells_v) <= max(cells_v) <= limits.cell_max_v,
            "over-current": not -limits.discharge_max_a <= plant.current_a <= limits.charge_max_a,
            "a barred current goes on": is_late and any(sign * plant.current_a > FLOWING_A for sign in must_stop),
            "it closed with no precharge": plant.worst_inrush_v > MAX_INRUSH * plant.voltage_v,
            "the pack was sent a forbidden frame": rig.sim.devices[0].forbidden,
        }
        verdict.harm.update(text for text, has_happened in failures.items() if has_happened)
    return extremes_v


def set_temperature(rig, temperature_c):
    rig.set(ambient_c=temperature_c)
    for cell in rig.plant.cells:
        cell.temperature_c = temperature_c


async def run(seed, trouble=None):
    """One trouble comes for half a minute. Within a minute of its end, the pack must be working again.

    A pack that begins within 50 mV of full or of empty may rightly have a zero limit towards that end.
    """
    draw, verdict = random.Random(seed), Verdict()
    weather = {"solar_peak_w": draw.choice([0, 8000]), "house_w": draw.choice([500, 4000])}
    soc_pct = draw.choice([NEARLY_EMPTY_PCT, 50, NEARLY_FULL_PCT])
    sim = {"seed": seed, "soc_pct": [soc_pct + draw.random()]}
    async with closed_loop(house(500, draw.choice(["ze0", "aze0", "ze1"]), weather, **sim)) as rig:
        await watch(rig, verdict, 15 + draw.randrange(5))
        verdict.unearned.update(rig.trips)
        conditions, temperature_c, must_stop = TROUBLES[trouble or draw.choice(list(TROUBLES))]
        rig.set(**conditions)
        set_temperature(rig, temperature_c)
        await watch(rig, verdict, 30, must_stop)

        rig.set(switches_off=[], device_faults={})
        set_temperature(rig, 25)
        for _ in range(12):
            charge_v, charge_a, discharge_a = rig.sim.inverter.limits
            has_limits = (charge_a or soc_pct == NEARLY_FULL_PCT) and (discharge_a or soc_pct == NEARLY_EMPTY_PCT)
            if "main" in rig.plant.outputs and charge_v and has_limits:
                break
            await watch(rig, verdict, 5)
        else:
            verdict.dark_s = 60
        verdict.trips = rig.trips
        verdict.unearned.update(event.name for event in rig.events if event.kind == "latch")
    return verdict


def slow_the_fast_frames(rig, period_s):
    """Nine tenths of a long run's time would go on the 10 ms frames, in both directions. `run` has them all."""
    pack = rig.sim.devices[0]
    _, fast_frames = pack.broadcasts[0]

    def with_the_whole_answer():
        frames = list(fast_frames())
        while pack._answer:
            frames.append(pack._answer.popleft())
        return frames

    pack.broadcasts[0] = period_s, with_the_whole_answer
    [driver] = [driver for driver in rig.control_loop._drivers if isinstance(driver, LeafPack)]
    driver.transmissions[0].period_s = 1.0


async def day(hours=24.0, start_hour=6, soc_pct=40, house_w=1200):
    """The sun fills the pack by noon, and the house empties it in the night. Returns the cells' extremes too."""
    verdict, weather = Verdict(), {"start_hour": start_hour, "house_w": house_w}
    async with closed_loop(house(1000, weather=weather, soc_pct=[soc_pct + by for by in (0, 1, -0.5, 0.5, 0)])) as rig:
        slow_the_fast_frames(rig, 0.1)
        extremes_v = await watch(rig, verdict, hours * 3600)
        verdict.trips = rig.trips
        verdict.unearned.update(f"{e.kind} {e.name}" for e in rig.events if e.kind in ("trip", "latch", "open"))
    return verdict, extremes_v
