"""The daemon with nodes that regulate and measure their bleed."""

import asyncio
import csv
import re

import pytest

from bmsd.devices.plan import BusPlan
from bmsd.paths import DEFAULT_DBC
from tests.daemon.test_reload import pack_of
from tests.support import PACK_TOML, closed_loop, config_of, running

AT_REST = {"at_rest": True, "max_current_a": 0.2}


def sim(**more):
    return {"regulated_nodes": [1, 2, 3, 4], "mosfet": "data-sheet", "soc_pct": [60, 60, 90, 60]} | more


def alarms(rig):
    return [(event.kind, event.name) for event in rig.events if event.kind in ("trip", "latch", "warning", "clear")]


def polls_to(rig, node):
    return [data for _, frame_id, data in rig.frames if frame_id == 0x200 + node]


def page_of(data):
    return int.from_bytes(data, "little") >> 6 & 15


@pytest.mark.parametrize("balancer", ["mosfet", "resistor"])
async def test_the_current_rises_with_the_excess_whatever_the_threshold(balancer):
    cell_v = {1: 3.7, 2: 3.749, 3: 3.76, 4: 3.9}
    async with closed_loop(balancing=AT_REST | {"balancer": balancer}, sim=sim(cell_reads_v=cell_v)) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        # Cell 3 is 20 mV from stopping, which adds a fifth of the other three quarters to the first.
        assert rig.plant.bleed_a == pytest.approx([0, 0, 0.08, 0.2])


async def test_a_released_node_beside_them_gets_the_frames_that_it_always_did():
    heard = []
    for regulated in ([], [1, 3]):
        pack = sim(regulated_nodes=regulated, mosfet="paper", cell_reads_v={1: 3.7, 2: 3.7, 3: 3.9, 4: 3.9})
        async with closed_loop(balancing=AT_REST, sim=pack) as rig:
            rig.listen()
            await asyncio.sleep(5.05)
            heard.append(polls_to(rig, 4))
            assert rig.decision.balancing == [3, 4]
    assert heard[0] == heard[1]
    assert {page_of(data) for data in polls_to(rig, 3)[2:]} == {12, 15}


async def test_an_older_dbc_keeps_to_page_0(write):
    text = re.sub(r"BO_ 1792 CellBleed.*\n( SG_.*\n)+|.*(_ 1792 |RegulatesBleed).*\n", "", DEFAULT_DBC.read_text())
    path = write("old.dbc", text.replace('12 "CellBleed" ', ""))
    async with closed_loop(can={"dbc": str(path)}, balancing=AT_REST, sim=sim()) as rig:
        rig.listen()
        await rig.until(lambda: rig.plant.bleed_a[2])
        assert rig.plant.bleed_a[2] == pytest.approx(0.2, abs=0.03)
        assert {page_of(data) for data in polls_to(rig, 3)} == {0, 15}


def test_a_node_leaves_its_bleed_id_to_a_device_that_has_it():
    plan = BusPlan(config_of())
    plan.drivers[0].give_way({0x702})
    assert {node.id for node in plan.nodes if node.requests[0].bleed_reply} == {1, 3, 4}


def test_no_node_is_asked_to_send_on_an_id_that_can_reserves():
    plan = BusPlan(config_of(nodes=[{"id": 238, "count": 4}]))
    assert {node.id for node in plan.nodes if node.requests[0].bleed_reply} == {238, 239}


async def test_the_measured_current_is_counted_and_shown(short_dir):
    async with running(short_dir, balancing=AT_REST | {"max_current_a": 0.4}, sim=sim()) as service:
        while not service.control_loop.latest.decisions["main"].balancer_a:
            await asyncio.sleep(0.1)
        true_a = service.plant.bleed_a[2]
        assert 0.2 < true_a < 0.3  # The node's power limit holds it under the 0.4 A that was asked for.
        assert service.control_loop.latest.decisions["main"].balancer_a == {2: pytest.approx(-true_a, abs=0.003)}
        assert [cell["bleed_a"] for cell in pack_of(service)["cells"]] == pytest.approx([0, 0, true_a, 0], abs=0.003)


@pytest.mark.parametrize("cell", [1, 3], ids=["idle", "being bled"])
async def test_a_shorted_mosfet_is_named_within_ten_seconds(cell):
    async with closed_loop(balancing=AT_REST, sim=sim()) as rig:
        await rig.until(lambda: rig.plant.bleed_a[2])
        rig.set(shorted_mosfets=[cell])
        await rig.until(lambda: rig.faults, limit_s=10)
        (fault,) = rig.decision.faults
        assert (fault.cause.name, fault.cause.subject) == ("balancer_shorted", f"cell {cell}")
        assert fault.cause.value == pytest.approx(rig.plant.cells[cell - 1].emf_v / 5, abs=0.01)


async def test_an_open_path_is_named_and_stays_until_current_flows_again():
    async with closed_loop(balancing=AT_REST, sim=sim(open_bleed_paths=[3])) as rig:
        await rig.until(lambda: rig.decision.warnings, limit_s=10)
        rig.set(load_a=0.5)  # Nothing is bled on discharge.
        await asyncio.sleep(70)
        assert (alarms(rig), rig.decision.warnings[0].subject) == ([("warning", "balancer_open")], "cell 3")
        rig.set(load_a=0, open_bleed_paths=[])
        await rig.until(lambda: not rig.decision.warnings, limit_s=70)


@pytest.mark.parametrize(
    "pack",
    [
        {"sim": sim(noise_mv=2, frame_loss=0.03), "balancing": AT_REST | {"max_current_a": 0.4}},
        {"sim": sim(), "balancing": AT_REST | {"max_current_a": 5}},
        {"sim": sim(mosfet="paper", soc_pct=[5, 5, 20, 5]), "balancing": AT_REST, "chemistry": "lto"},
    ],
    ids=["noise, lost frames and the power limit", "fully on", "a cell too low to drive its gate"],
)
async def test_a_sound_balancer_raises_nothing(pack):
    async with closed_loop(**pack) as rig:
        rig.control_loop.controllers["main"].orders.give("bleed", 3)
        await rig.until(lambda: rig.decision.bleed_pct[2])
        await asyncio.sleep(30)
        assert [name for _, name in alarms(rig) if name.startswith("balancer")] == []


async def test_the_drop_in_the_leads_is_corrected_although_the_current_rises_slowly():
    async with closed_loop(balancing=AT_REST, sim=sim(lead_ohm=0.1, noise_mv=0)) as rig:
        node, shares = rig.sim.nodes["node 3"], [0, 0, 0, 0, 0.2, 0.5, 0.8]
        regulate, errors_v, polls = node._regulate, [], 0

        def slowly(wanted_a):
            nonlocal polls
            regulate(wanted_a)
            if wanted_a and polls < len(shares):
                rig.plant.held_a[2] *= shares[polls]
            polls = polls + 1 if wanted_a else 0

        node._regulate = slowly
        await rig.closed()
        rig.control_loop.observers.append(lambda _: errors_v.append(rig.decision.cell_v[2] - rig.plant.cells[2].emf_v))
        await rig.until(lambda: rig.plant.bleed_a[2] == 0.2, limit_s=3)
        await asyncio.sleep(10)
        assert max(map(abs, errors_v)) < 0.005  # The leads alone drop 40 mV.
        assert alarms(rig) == []


async def test_a_capture_of_such_nodes_converts(bmsd, write):
    async with closed_loop(balancing=AT_REST, sim=sim(cell_reads_v={3: 4.0})) as rig:
        rig.listen()
        await asyncio.sleep(2.05)
    lines = [f"({time_s:.6f}) can0 {frame_id:03X}#{data.hex()}\n" for time_s, frame_id, data in rig.frames]
    out = bmsd("convert", write("bus.log", "".join(lines)), "--config", write("a.toml", PACK_TOML))[1]
    last = list(csv.DictReader(out.splitlines()))[-1]
    assert (float(last["cell3_v"]), float(last["bleed3_pct"])) == (4.0, 100)
