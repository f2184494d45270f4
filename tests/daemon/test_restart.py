"""What protection knew before a restart still keeps the relays open after it."""

import asyncio

import pytest

from tests.support import running

BOTH = {"charge", "discharge"}
WITH_INTERLOCK = {"sensors": {"interlock": True}}


def closed(service):
    return BOTH & service.plant.outputs


def faults(service):
    """Each fault's name, and whether it is latched."""
    return {fault["name"]: fault["latched"] for fault in service.status()["packs"]["main"]["faults"]}


async def assert_stays_open(service, seconds):
    for _ in range(10 * seconds):
        assert closed(service) == set()
        await asyncio.sleep(0.1)


@pytest.mark.parametrize(("back_v", "is_damaged"), [(2.9, True), (3.7, False)], ids=["empty", "plugged in again"])
async def test_a_cell_that_read_0_v_is_judged_by_how_it_comes_back_after_a_restart(short_dir, back_v, is_damaged):
    async with running(short_dir) as service:
        await asyncio.sleep(3)
        service.set(cell_reads_v={2: 0.0})
        await asyncio.sleep(20)
        assert "cell_too_deep" not in faults(service)
    async with running(short_dir, sim={"silent_nodes": [2]}) as service:
        await asyncio.sleep(3)  # A run that never hears the cell must pass the evidence on.
    async with running(short_dir, sim={"cell_reads_v": {2: back_v}}) as service:
        if is_damaged:
            await assert_stays_open(service, 20)
            assert faults(service)["cell_too_deep"]
        else:
            await asyncio.sleep(20)
            assert (closed(service), faults(service)) == (BOTH, {})


@pytest.mark.parametrize("is_silent_at_first", [False, True])
@pytest.mark.parametrize(("last_c", "is_excused"), [(44, False), (25, True)], ids=["hot", "cool"])
async def test_a_probe_that_failed_hot_is_not_excused_by_a_restart(short_dir, last_c, is_excused, is_silent_at_first):
    sensors, failed = {"temperatures_may_fail": 1}, {"sensor_reads_c": {1: 200}}
    async with running(short_dir, sensors=sensors, sim={"sensor_reads_c": {1: last_c}}) as service:
        await asyncio.sleep(3)
        service.set(**failed)
        await asyncio.sleep(10)
    silent_nodes = [1, 2, 3, 4] if is_silent_at_first else []
    async with running(short_dir, sensors=sensors, sim=failed | {"silent_nodes": silent_nodes}) as service:
        await asyncio.sleep(3)
        service.set(silent_nodes=[])
        if not is_excused:
            await assert_stays_open(service, 20)
            service.set(sensor_reads_c={})
        await asyncio.sleep(20)
        assert closed(service) == BOTH


async def test_an_emergency_stop_waits_for_a_reset_across_a_restart(short_dir):
    async with running(short_dir, **WITH_INTERLOCK) as service:
        await asyncio.sleep(3)
        service.set(interlock_open=True)
        await asyncio.sleep(1)
    async with running(short_dir, **WITH_INTERLOCK, sim={"interlock_open": True}) as service:
        await asyncio.sleep(3)
        assert [latch["name"] for latch in service.reset({})["kept"]] == ["interlock_open"]
    async with running(short_dir, **WITH_INTERLOCK) as service:
        await assert_stays_open(service, 20)
        assert faults(service) == {"interlock_open": True}
        service.reset({})
        await asyncio.sleep(3)
        assert closed(service) == BOTH


async def test_an_interlock_that_does_not_latch_leaves_nothing_for_a_restart(short_dir):
    sensors = {"interlock": True, "interlock_latches": False}
    async with running(short_dir, sensors=sensors, sim={"interlock_open": True}) as service:
        await asyncio.sleep(3)
        assert faults(service) == {"interlock_open": False}
    async with running(short_dir, sensors=sensors) as service:
        await asyncio.sleep(3)
        assert (closed(service), faults(service)) == (BOTH, {})


async def test_an_interlock_that_is_not_yet_reported_is_not_an_opening(short_dir):
    async with running(short_dir, **WITH_INTERLOCK, sim={"silent_pack_node": True}) as service:
        await assert_stays_open(service, 10)
        service.set(silent_pack_node=False)
        await asyncio.sleep(10)
        assert (closed(service), faults(service)) == (BOTH, {})
