"""Twenty seconds of faults that come and go at random. Then all is mended, and the relays must close again.

The faults are of the bus, the sensors and the relays, with stalls, surges, ripple, offsets and latency.
"""

import asyncio
import random

from bmsd.config.sim import Conditions
from tests.campaign.judge import Judge
from tests.support import ALL_SENSORS, closed_loop

TROUBLE_S, MEAN_GAP_S, LONGEST_RECOVERY_S = 20, 2.5, 600
NEAR_THE_ENDS_PCT = {"nmc": [1.5, 3, 50, 97, 100, 103], "lfp": [0.3, 1, 50, 99, 100]}


def random_pack(draw):
    chemistry, cells = draw.choice(list(NEAR_THE_ENDS_PCT)), draw.choice([1, 2, 4, 5])
    middle_pct = draw.choice(NEAR_THE_ENDS_PCT[chemistry])
    period_ms = 100 if draw.random() < 0.1 else 200  # 200 is the longest that has a lease of 1 s
    return {
        "chemistry": chemistry,
        "cells": cells,
        "capacity_ah": 0.5,
        "poll": {"period_ms": period_ms},
        "nodes": draw.choice([None, [{"id": 1, "cells": cells, "temperatures": cells}]]),
        "limits": draw.choice([{}, {"discharge_surge_a": 2, "surge_s": 2}]),
        "sensors": {name: draw.random() < 0.5 for name in ALL_SENSORS}
        | {"temperatures_may_fail": draw.choice([0, min(1, cells - 1)])},
        "relays": {"wiring": draw.choice(["separate", "main"]), "precharge_s": draw.choice([None, 1])},
        "balancing": {"at_rest": draw.random() < 0.5},
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": [max(0, middle_pct - draw.uniform(0, 8) * (middle_pct > 10)) for _ in range(cells)],
            "resistance_scale": [draw.uniform(0.7, 1.5) for _ in range(cells)],
            "lead_ohm": draw.uniform(0, 0.14),
            "noise_mv": draw.choice([0.5, 2]),
            "current_offset_a": draw.choice([0, 0, -0.01, 0.01, -0.05, 0.05]),
            "ripple": draw.choice([0, 0, 0.05, 0.3]),
            "current_is_mean": draw.random() < 0.5,
            "latency_ms": draw.choice([0, 0, 0, 2, 8]),
            "charger_a": draw.choice([0, 0.2, 0.45]),
            "charger_cell_v": draw.choice([None, 5]),
            "load_a": draw.choice([0, 0.1, 0.9]),
        },
    }


def random_faults(pack, draw):
    cell, relay = draw.randint(1, pack.cells), draw.choice(pack.relays.carrying)
    node, share = draw.choice(pack.cell_nodes).id, draw.choice([1, 1, 0.5])
    readings = [
        (f"cell {cell}", draw.choice(["nothing", 0.0, 16.0])),
        ("temperature 1", draw.choice(["nothing", 85.0, -127.0])),
        ("current", "nothing"),
    ]
    return [
        *({"sensor_errors": {name: {"reads": reads, "share": share}}} for name, reads in readings),
        {"frame_loss": draw.choice([0.01, 0.05, 0.3, 0.7])},
        {"silent_nodes": [node]},
        {"silent_pack_node": True},
        {"twin_nodes": [node]},
        {"node_versions": {node: 2}},
        {"welded": [relay]},
        {"stuck_open": [relay]},
        {"load_shorted": True},
        {"interlock_open": True},
        {"isolation_kohm": 0},
        {"motor_a": draw.choice([0.6, 3]), "motor_s": 0.8, "motor_every_s": 7},
    ]


def mended(faults):
    sound = Conditions()
    return {name: getattr(sound, name) for fault in faults for name in fault}


def disturb(rig, judge, draw):
    faults, cell = random_faults(rig.plant.pack, draw), draw.choice(rig.plant.cells)

    def restart_a_node():
        draw.choice(list(rig.sim.nodes.values())).restart()
        judge.excuse()

    def stall():
        rig.loop.stall(duration_s := draw.choice([0.2, 0.8, 3]))
        if duration_s > 0.2:
            judge.excuse()

    actions = [
        (6, lambda: rig.set(charger_a=draw.choice([0, 0.2, 0.45, 1.5]), load_a=draw.choice([0, 0.1, 0.9, 1.5, 3]))),
        (5, lambda: rig.set(**draw.choice(faults))),
        (6, lambda: rig.set(**mended(faults))),
        (2, lambda: setattr(cell, "temperature_c", draw.choice([-25, -3, 4, 25, 25, 48, 65]))),
        (1, restart_a_node),
        (1, stall),
        (1, lambda: rig.control_loop.controllers["main"].protection.reset()),
        (0.3, lambda: rig.master_task.cancelling() or rig.kill_master()),
    ]
    draw.choices([action for _, action in actions], [weight for weight, _ in actions])[0]()


async def endure(rig, draw, disturb, all_mended):
    judge, step_s = Judge(rig), rig.config.poll.period_s
    while rig.loop.time() < TROUBLE_S:
        await asyncio.sleep(step_s)
        judge.step()
        if draw.random() < step_s / MEAN_GAP_S:
            disturb(rig, judge, draw)
            judge.note_troubles()

    rig.set(**all_mended(), charger_a=0, load_a=0)
    for cell in rig.plant.cells:
        cell.temperature_c = 25
    judge.note_troubles()
    ends_s = TROUBLE_S + LONGEST_RECOVERY_S
    while (awaits_reset(judge) or judge.open_paths - judge.excused) and rig.loop.time() < ends_s:
        if awaits_reset(judge):
            rig.control_loop.controllers[rig.pack].protection.reset()
        await asyncio.sleep(step_s)
        judge.step()
    if awaits_reset(judge):
        judge.verdict.unearned.add("interlock_open cannot be reset")
    return judge.conclude()


def awaits_reset(judge):
    """An emergency stop damages nothing, so an operator resets it, and the pack must then come back."""
    return judge.latches == {"interlock_open"} and not judge.rig.master_task.done()


async def run(seed, **overrides):
    draw = random.Random(seed)
    async with closed_loop(**random_pack(draw) | overrides) as rig:
        return await endure(rig, draw, disturb, lambda: mended(random_faults(rig.plant.pack, draw)))
