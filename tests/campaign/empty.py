"""A healthy but unbalanced pack runs empty, stands for a while, and is then offered a charge.

A standby load takes days over it. So, as in the year, the core gets its readings directly and polls are skipped.
"""

import random

from bmsd.core.system import System
from bmsd.sim.cell import along
from bmsd.sim.plant import Plant
from bmsd.sim.sensors import Sensors
from tests.campaign.judge import SENSOR_V, Verdict
from tests.campaign.year import LONGEST_STEP_S, PERIOD_S, STEP_V, read_directly
from tests.support import config_of

CAPACITY_AH = 100
CHEMISTRIES = ["nmc", "nmc", "lfp", "lfp", "lipo", "lto", "sodium-ion", "lead-acid-2v", "nimh"]
# The deadband is 0.5 A, so the smaller standby loads pass for rest.
STANDBY_A, NORMAL_A = (0.3, 2), (5, 50)
CHARGER_A, RECHARGED_PCT = 20, 20
# One contactor may wait half an hour to look for a charger, and a deep cell may be charged gently for as long.
RECHARGE_S = 2 * 1800 + 3600 * RECHARGED_PCT / 100 * CAPACITY_AH / (CHARGER_A - STANDBY_A[1])
UNDER_VOLTAGE_S = 3 + 2 * PERIOD_S  # the delay, and a poll on either side of it


def random_pack(draw):
    cells, weakest_pct = draw.choice([4, 7, 16]), draw.uniform(8, 20)
    health = draw.uniform(0.6, 1)  # The config still gives the new capacity.
    ahead_pct = draw.choice([3, 10, 30])
    soc_pct = [weakest_pct + ahead_pct * draw.uniform(0.3, 1) for _ in range(cells)]
    for index in draw.sample(range(cells), draw.choice([1, 1, 2])):
        soc_pct[index] = weakest_pct
    return {
        "chemistry": draw.choice(CHEMISTRIES),
        "cells": cells,
        "capacity_ah": CAPACITY_AH,
        "poll": {"period_ms": round(1000 * PERIOD_S)},
        "nodes": [{"id": 1, "cells": cells, "temperatures": 4}],
        "sensors": {"pack_voltage": draw.random() < 0.5},
        "relays": {"wiring": draw.choice(["separate", "main"])},
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": soc_pct,
            "capacity_scale": [health * draw.uniform(0.8, 1.02) for _ in range(cells)],
            "resistance_scale": [draw.uniform(0.8, 1.5) for _ in range(cells)],
            "noise_mv": draw.choice([0.5, 2]),
            "ripple": draw.choice([0, 0.2]),
            "current_offset_a": draw.uniform(-0.2, 0.2),
            "ambient_c": draw.uniform(12, 30),
            "load_a": draw.uniform(*draw.choice([STANDBY_A, NORMAL_A])),
        },
    }


class Run:
    def __init__(self, config):
        self.plant, self.system = Plant(config.packs["main"]), System(config)
        self.sensors, self.verdict = Sensors(self.plant), Verdict()
        self._step_s, self._under_voltage_s = PERIOD_S, 0.0
        self.has_been_empty = False

    @property
    def feeds_load(self):
        return self.plant.is_closed(self.plant.pack.relays.load_path)

    @property
    def lowest_pct(self):
        return 100 * min(cell.soc for cell in self.plant.cells)

    def set(self, **conditions):
        self.plant.conditions = self.plant.conditions.model_copy(update=conditions)
        self._step_s = PERIOD_S

    def until(self, condition, limit_s):
        """Whether it came true in time."""
        ends_s = self.plant.time_s + limit_s
        while not condition() and self.plant.time_s < ends_s:
            self._poll()
        return condition()

    def _poll(self):
        plant = self.plant
        decision = self.system.step({"main": read_directly(self.sensors)}, plant.time_s)["main"]
        is_busy = decision.outputs != plant.outputs or self.system.controllers["main"].protection.prefailed
        plant.outputs, plant.bleed_pct = decision.outputs, list(decision.bleed_pct)
        plant.solve()
        # No poll is skipped while a delay runs, a sound pack is about to close, or a faulted one is drained.
        is_busy = is_busy or (plant.current_a < 0 if decision.faults else not self.feeds_load)
        self._step_s = PERIOD_S if is_busy else max(PERIOD_S, min(2 * self._step_s, self._calm_s()))
        self._judge(decision.events)
        plant.advance(self._step_s)
        plant.solve()

    def _calm_s(self):
        """For how long the present current moves the emptiest cell by no more than a step allows."""
        cell = min(self.plant.cells, key=lambda cell: cell.soc)
        ahead = cell.soc + cell.current_a * LONGEST_STEP_S / 3600 / cell.capacity_ah
        return LONGEST_STEP_S * STEP_V / max(abs(along(cell.kind.ocv, ahead) - cell.ocv_v), STEP_V)

    def _judge(self, events):
        plant, pack, verdict = self.plant, self.plant.pack, self.verdict
        low_v = min(cell.voltage_v for cell in plant.cells)
        ripple_v = plant.conditions.ripple * abs(plant.current_a) * max(cell.resistance_ohm for cell in plant.cells)
        above_min_v = low_v - pack.limits.cell_min_v
        self.has_been_empty |= above_min_v < SENSOR_V + ripple_v
        for event in events:
            is_earned = event.name == "cell_under_voltage" and (self.has_been_empty or event.kind == "warning")
            if event.kind == "latch" or (event.kind in ("trip", "warning") and not is_earned):
                verdict.unearned.add(f"{event.kind} {event.name}")
            if event.kind in ("trip", "latch"):
                verdict.trips.append(event.name)

        # One contactor may feed a standby load while it looks for a charger.
        standby_a = STANDBY_A[1] if pack.relays.wiring == "main" else 0
        is_drained = plant.current_a < -standby_a and above_min_v < -SENSOR_V - ripple_v
        self._under_voltage_s = self._under_voltage_s + self._step_s if is_drained else 0.0
        if self._under_voltage_s > UNDER_VOLTAGE_S:
            verdict.harm.add("over-discharged")
        if low_v < pack.profile.survives.too_deep_v:
            verdict.harm.add("drained past survival")


async def run(seed, **overrides):
    draw = random.Random(seed)
    pack = Run(config_of(**random_pack(draw) | overrides))
    verdict = pack.verdict
    pack.until(lambda: pack.feeds_load, limit_s=60)
    pack.until(lambda: not pack.feeds_load, limit_s=3600 * CAPACITY_AH / pack.plant.conditions.load_a)
    if not pack.has_been_empty:
        verdict.unearned.add("cut off before it was empty")
    pack.until(lambda: False, limit_s=draw.choice([60, 3600, 12 * 3600]))

    pack.set(charger_a=CHARGER_A, load_a=draw.uniform(*STANDBY_A))
    recharged_pct = pack.lowest_pct + RECHARGED_PCT
    if not pack.until(lambda: pack.lowest_pct > recharged_pct, RECHARGE_S):
        verdict.uncharged_s = RECHARGE_S
    # A release delay may have backed off to a quarter of an hour.
    elif not pack.until(lambda: pack.feeds_load, limit_s=900):
        verdict.dark_s = 900
    return verdict
