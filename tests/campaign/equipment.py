"""Random runs with an active balancer, or with two stores on one charger."""

import asyncio
import random

from bmsd.config.sim import Conditions
from tests.campaign.judge import Verdict
from tests.support import closed_loop, shipped

RUN_S, STEP_S = 60, 0.1


async def run(seed):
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
    return Verdict(harm=unsafe, trips=rig.trips)


def meddle(rig, draw):
    name = draw.choice(list(rig.sim.plants))
    plant, orders = rig.sim.plants[name], rig.control_loop.controllers[name].orders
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
        (1, rig.control_loop.controllers[name].protection.reset),
        (1, draw.choice(list(rig.sim.nodes.values())).restart),
        (1, lambda: rig.loop.stall(draw.choice([0.3, 3]))),
        (0.5, rig.restart_master),
    ]
    draw.choices([action for _, action in actions], [weight for weight, _ in actions])[0]()
