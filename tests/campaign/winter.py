"""A winter week of the manual's house battery, through the whole daemon. It starts frozen and nearly empty."""

import asyncio
import re
import tempfile
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from bmsd.config.root import Config
from tests.support import running

PAGE = Path(__file__).parents[2] / "docs" / "house.md"
STEP_S, DAY_S = 10, 86_400
OUTSIDE_C = -8.0
BOX_J_PER_K, BOX_W_PER_K = 35_000, 0.8  # Sixteen cells of 2 kg, in an insulated box.
HEATER_W, GENERATOR_W = 100, 2000
FULL_SOC = 0.98


@dataclass
class Week:
    generator_starts_s: list = field(default_factory=list)
    generator_stops: int = 0
    highest_socs: list = field(default_factory=list)  # The pack's true charge, for each day.
    coldest_charge_c: float = 100.0
    true_wh: list = field(default_factory=lambda: [0.0, 0.0])  # In, and out.
    counted_wh: list = field(default_factory=list)
    trips: list = field(default_factory=list)

    @property
    def errors_pct(self):
        return [100 * (counted / true - 1) for counted, true in zip(self.counted_wh, self.true_wh, strict=True)]


def house(full_every_days, start_hour):
    pack = tomllib.loads("\n".join(re.findall(r"```toml\n(\[packs\.main\..*?)```", PAGE.read_text(), re.S)))
    pack = pack["packs"]["main"] | {"chemistry": "lfp", "cells": 16, "capacity_ah": 100}
    pack["nodes"] = [{"id": 1, "cells": 16, "temperatures": 2}]
    pack["soc_limits"]["full_every_days"] = full_every_days
    pack["sim"] = {"soc_pct": [18, 19, 18.5], "ambient_c": OUTSIDE_C, "capacity_scale": [1, 0.99, 1.01]}
    weather = {"solar_peak_w": 1500, "house_w": 230, "start_hour": start_hour}
    inverter = {"dialect": "pylontech", "channel": "can0", "sim": weather}
    return Config.model_validate({"packs": {"main": pack}, "inverter": inverter, "poll": {"period_ms": 2000}})


async def run(days=7.0, full_every_days=4, start_hour=7):
    with tempfile.TemporaryDirectory() as folder:
        async with running(Path(folder), config=house(full_every_days, start_hour)) as daemon:
            return await live(daemon, days)


async def live(daemon, days):
    week, plant, lines, inverter = Week(), daemon.plant, daemon.simulator.gpio["main"], daemon.simulator.inverter
    convert, advance = inverter.convert, plant.advance

    def with_the_generator(surplus_w, elapsed_s):
        convert(surplus_w + GENERATOR_W * ("outputs.generator" in lines.driven), elapsed_s)

    def with_a_true_meter(elapsed_s):
        week.true_wh[plant.current_a < 0] += abs(plant.current_a) * plant.voltage_v * elapsed_s / 3600
        advance(elapsed_s)

    inverter.convert, plant.advance = with_the_generator, with_a_true_meter
    daemon.control_loop.observers.append(
        lambda cycle: week.trips.extend(e.name for e in cycle.decisions["main"].events if e.kind in ("trip", "latch"))
    )
    box_c, was_running = OUTSIDE_C, False
    for time_s in range(0, round(days * DAY_S), STEP_S):
        heater_w = HEATER_W * ("outputs.heater" in lines.driven)
        box_c += (heater_w - BOX_W_PER_K * (box_c - OUTSIDE_C)) * STEP_S / BOX_J_PER_K
        daemon.set(ambient_c=box_c, load_a=heater_w / plant.voltage_v)
        await asyncio.sleep(STEP_S)

        is_running = "outputs.generator" in lines.driven
        week.generator_starts_s += [time_s] * (is_running and not was_running)
        week.generator_stops += was_running and not is_running
        was_running = is_running
        week.highest_socs += [0.0] * (time_s % DAY_S == 0)
        week.highest_socs[-1] = max(week.highest_socs[-1], *(cell.soc for cell in plant.cells))
        if plant.current_a > plant.pack.deadband_a:
            week.coldest_charge_c = min(week.coldest_charge_c, *(cell.temperature_c for cell in plant.cells))
    status = daemon.status()["packs"]["main"]
    week.counted_wh = [status["charged_wh"], status["discharged_wh"]]
    assert daemon.control_loop.observer_failures == []
    return week


def failures(week):
    """The day runs from 07:00, so each holds one night. The first start is that of the empty pack's morning."""
    days, full_days = len(week.highest_socs), [soc for soc in week.highest_socs if soc >= FULL_SOC]
    checks = {
        "it was charged while frozen": week.coldest_charge_c > 0,
        "the generator did not start once a night": [at_s // DAY_S for at_s in week.generator_starts_s[1:]]
        == list(range(days)),
        "the generator did not stop": week.generator_stops >= days,
        "there was not exactly one full charge": len(full_days) == 1,
        "the ceiling did not hold": all(0.72 < soc < 0.88 for soc in week.highest_socs if soc < FULL_SOC),
        "the energy is more than 1 % out": max(map(abs, week.errors_pct)) < 1,
        "something but the frost tripped": week.trips == ["charge_under_temperature"],
    }
    return [text for text, holds in checks.items() if not holds]
