"""What one pack's weld or ceiling does to the others behind the same inverter."""

import asyncio

import pytest

from bmsd.config.root import Config
from tests.support import PACK, closed_loop


def bank(**keys):
    second = {"nodes": [{"id": 11, "count": 4}], "pack_node": 2}
    packs = {"a": PACK | keys, "b": PACK | keys | second}
    inverter = {"dialect": "pylontech", "channel": "can1"}
    site = {"packs": packs, "sharing": {"mode": "parallel"}, "inverter": inverter, "poll": {"period_ms": 500}}
    return closed_loop(Config.model_validate(site))


@pytest.mark.parametrize(
    ("welded", "others_run"), [(["negative"], True), (["main"], True), (["main", "negative"], False)]
)
async def test_a_weld_stops_the_others_only_if_both_poles_conduct(welded, others_run):
    async with bank(relays={"wiring": "main", "negative": True}, sensors={"relay_feedback": True}) as rig:
        await rig.until(lambda: all("main" in plant.outputs for plant in rig.sim.plants.values()))
        rig.set(welded=welded)
        rig.control_loop.controllers["a"].orders.give("hold-charge")
        await asyncio.sleep(10)
        assert rig.faults == {"relay_welded"}
        assert [limit_a > 0 for limit_a in rig.sim.inverter.limits[1:]] == [others_run] * 2


async def test_one_packs_full_charge_lifts_the_ceilings_of_all():
    async with bank(soc_limits={"max_pct": 30}) as rig:
        await asyncio.sleep(10)
        assert rig.sim.inverter.limits[1] == 0
        rig.control_loop.controllers["a"].orders.give("charge-to-full")
        await asyncio.sleep(10)
        assert rig.sim.inverter.limits[1] > 0
