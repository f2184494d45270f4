"""Banks with no relays, in parallel behind an inverter. One goes cold, hot or silent, and is then mended.

Only the inverter's limits can stop such a bank. They must be zero while it needs that, and at no other time.
"""

import asyncio
import random
from collections import Counter

from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.sim.cell import KINDS, along
from bmsd.sim.inverter import RESPONSE_S
from tests.campaign.judge import BOTH, CHARGE, RECOVERY_S, Verdict
from tests.sim.hardware import EVERY_S
from tests.support import closed_loop

STEP_S, TROUBLE_S = 0.2, 30  # An inverter is blamed after 20 s.
# Each trouble's true temperature, and the paths that it must stop.
TROUBLES = {
    "frosty": (-5, CHARGE),
    "frozen": (-25, BOTH),
    "warm": (50, CHARGE),
    "hot": (65, BOTH),
    "silent": (25, BOTH),
}
ZERO_WITHIN_S = EVERY_S["jk"]["temperatures"] + 1  # of the trouble: a sample's age, and a second
STOPPED_WITHIN_S = ZERO_WITHIN_S + 3 * RESPONSE_S  # The inverter's current has then fallen to a twentieth.
FLOWING_C_RATE = 0.06
SIGNS, SWITCHES = {"charge": 1, "load": -1}, {"charge": "charge", "load": "discharge"}


def random_bank(draw, number, soc_pct):
    return {
        "devices": [{"driver": "jk", "address": number}],
        "capacity_ah": draw.choice([100, 100, 200]),
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": [soc_pct + draw.uniform(-1, 1)],
            "resistance_scale": [draw.uniform(0.8, 1.5)],
            "noise_mv": draw.choice([0.5, 2]),
        },
    }


def random_site(draw, bank_overrides):
    chemistry, cells = draw.choice([("lfp", 4), ("lfp", 8), ("lfp", 16), ("nmc", 14)])
    dialect, soc_pct = draw.choice(["pylontech", "victron", *["sma"] * (cells > 8)]), draw.uniform(25, 75)
    alike = {"chemistry": chemistry, "cells": cells} | bank_overrides
    packs = {f"bank{number}": random_bank(draw, number, soc_pct) | alike for number in range(draw.choice([2, 2, 3]))}
    # The smallest bank could carry this alone.
    power_w = draw.uniform(30, 70) * cells * along(KINDS[chemistry].ocv, soc_pct / 100)
    weather = {draw.choice(["solar_peak_w", "solar_peak_w", "house_w"]): power_w}
    inverter = {"dialect": dialect, "channel": "can1", "sim": weather}
    poll = {"period_ms": draw.choice([100, 200, 200])}
    return Config.model_validate({"packs": packs, "sharing": {"mode": "parallel"}, "inverter": inverter, "poll": poll})


class BankJudge:
    def __init__(self, rig, victim):
        self.rig, self.victim, self.verdict = rig, victim, Verdict()
        self.must_stop = ()  # the paths, for the victim's sake
        self._needed_s = Counter()  # for how long each path has needed a zero limit
        self._due_s = dict.fromkeys(BOTH, RECOVERY_S)
        rig.control_loop.observers.append(self._note_events)

    def _note_events(self, cycle):
        for name, decision in cycle.decisions.items():
            for event in (event for event in decision.events if event.kind in ("trip", "latch")):
                self.verdict.trips.append(event.name)
                if event.kind == "latch" or name != self.victim or event.name == "charge_limit_ignored":
                    self.verdict.unearned.add(f"{name}: {event.kind} {event.name}")

    async def watch(self, duration_s):
        for _ in range(round(duration_s / STEP_S)):
            await asyncio.sleep(STEP_S)
            inverter = self.rig.sim.inverter
            for path, limit_a in zip(BOTH, inverter.limits[1:], strict=True):
                self._judge(path, 0 if inverter.is_standing_by else limit_a)

    def _judge(self, path, limit_a):
        verdict, plants, now_s = self.verdict, self.rig.sim.plants, self.rig.loop.time()
        victim = plants[self.victim]
        is_needed = path in self.must_stop and SWITCHES[path] not in victim.blocked
        self._needed_s[path] = self._needed_s[path] + STEP_S if is_needed else 0
        if is_needed:
            self._due_s[path] = now_s + RECOVERY_S
        if limit_a == 0 and now_s > self._due_s[path]:
            verdict.uncharged_s += STEP_S * (path == "charge")
            verdict.dark_s += STEP_S * (path == "load")
        if limit_a > 0 and self._needed_s[path] > ZERO_WITHIN_S:
            verdict.harm.add(f"the {path} limit stays above zero")

        flowing_a = FLOWING_C_RATE * victim.pack.capacity_ah
        if self._needed_s[path] > STOPPED_WITHIN_S and SIGNS[path] * victim.current_a > flowing_a:
            if SIGNS[path] * sum(plant.current_a for plant in plants.values()) > flowing_a:
                verdict.harm.add(f"the {path} goes on")
            else:
                verdict.unseen_harm.add("banks feed one another")


def bring_about(rig, name, temperature_c, is_silent=False):
    rig.sim.change(name, Conditions(ambient_c=temperature_c, device_faults={"jk": "silent"} if is_silent else {}))
    for cell in rig.sim.plants[name].cells:
        cell.temperature_c = temperature_c


async def run(seed, **bank_overrides):
    draw = random.Random(seed)
    async with closed_loop(random_site(draw, bank_overrides)) as rig:
        victim, trouble = draw.choice(list(rig.sim.plants)), draw.choice(list(TROUBLES))
        judge = BankJudge(rig, victim)
        await asyncio.sleep(draw.random())  # so that the trouble falls anywhere between two frames
        await judge.watch(RECOVERY_S + 2)

        temperature_c, judge.must_stop = TROUBLES[trouble]
        bring_about(rig, victim, temperature_c, is_silent=trouble == "silent")
        await judge.watch(TROUBLE_S)
        if trouble != "silent" and draw.random() < 0.5:
            # Once the bank's own switches are open, the others must carry on.
            rig.sim.change(victim, Conditions(switches_off=[SWITCHES[path] for path in judge.must_stop]))
            await judge.watch(RECOVERY_S + 2)

        bring_about(rig, victim, 25)
        judge.must_stop = ()
        await judge.watch(RECOVERY_S)
        rig.sim.change(victim, Conditions(switches_off=[]))
        await judge.watch(3)
        assert not rig.master_task.done(), rig.master_task.exception()
        assert not rig.sim_task.done(), rig.sim_task.exception()
    return judge.verdict
