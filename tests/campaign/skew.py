"""A healthy pack under load steps, whose cells and current are not sampled at the same instant.

Every true value stays clear of its warning, so no trip and no warning is earned.
"""

import asyncio
import random

from tests.campaign.judge import Judge
from tests.support import closed_loop

CAPACITY_AH = 20
POLLS = 300
MAX_SAG_V = 0.25  # It keeps the cells of a half-full pack inside their warnings.
SOC_PCT = {"nmc": (40, 60), "lfp": (25, 85), "lto": (62, 72), "sodium-ion": (35, 70)}
MAX_CHARGE_SHARE, MAX_LOAD_SHARE = 0.4, 0.85  # of the limits


def random_ages_ms(draw, cells, period_ms):
    """How old each cell's sample is. None is older than a period."""
    boundary = draw.randrange(1, cells)
    patterns = {
        "together": [draw.random()],
        "one after another": [index / cells for index in range(cells)],
        "two boards": [float(index < boundary) for index in range(cells)],
        "odd and even": [0, 1],
        "a board for each": [draw.random() for _ in range(cells)],
    }
    return [period_ms * age for age in draw.choice(list(patterns.values()))]


def random_pack(draw):
    chemistry, cells = draw.choice(list(SOC_PCT)), draw.choice([2, 3, 4, 8, 12])
    period_ms, soc_pct = draw.choice([100, 100, 200, 500, 1000]), draw.uniform(*SOC_PCT[chemistry])
    wear = draw.uniform(1, 3)
    return {
        "chemistry": chemistry,
        "cells": cells,
        "capacity_ah": CAPACITY_AH,
        "poll": {"period_ms": period_ms},
        "nodes": [{"id": 1, "cells": cells}],
        "sensors": {"pack_voltage": draw.random() < 0.6},
        "relays": {"wiring": draw.choice(["separate", "main"])},
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": [soc_pct + draw.uniform(-2, 2) for _ in range(cells)],
            "resistance_scale": [wear * draw.uniform(0.85, 1.15) for _ in range(cells)],
            "noise_mv": draw.choice([0.5, 2]),
            "cell_age_ms": random_ages_ms(draw, cells, period_ms),
            "current_age_ms": period_ms * draw.choice([0, 1, draw.random()]),
        },
    }


async def drive(rig, draw):
    """Steps between rest, a load and a charge, at instants that have nothing to do with the polls."""
    limits, period_s = rig.plant.pack.limits, rig.config.poll.period_s
    sag_a = MAX_SAG_V / max(cell.resistance_ohm for cell in rig.plant.cells)
    charge_a = min(MAX_CHARGE_SHARE * limits.charge_max_a, sag_a / 2)
    load_a = min(MAX_LOAD_SHARE * limits.discharge_max_a, sag_a)
    mean_gap_s = period_s * draw.choice([3, 10, 30])
    while True:
        await asyncio.sleep(draw.expovariate(1 / mean_gap_s))
        current_a = draw.choice([0, charge_a, -load_a, draw.uniform(-load_a, charge_a)])
        rig.set(charger_a=max(0, current_a), load_a=max(0, -current_a))


async def run(seed, **overrides):
    draw = random.Random(seed)
    async with closed_loop(**random_pack(draw) | overrides) as rig:
        judge = Judge(rig)
        await rig.closed()
        async with asyncio.TaskGroup() as group:
            driver = group.create_task(drive(rig, draw))
            for _ in range(POLLS):
                await asyncio.sleep(rig.config.poll.period_s)
                judge.step()
            driver.cancel()
        verdict = judge.conclude()
    verdict.unearned |= {f"{event.kind} {event.name}" for event in rig.events if event.kind in ("trip", "warning")}
    return verdict
