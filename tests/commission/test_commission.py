import asyncio
import contextlib
import math

import pytest

from bmsd.commission.checks import CellChecks, PackChecks
from bmsd.commission.draft import config_text
from bmsd.commission.probe import Probe
from bmsd.commission.scan import find_nodes, listing
from bmsd.config.root import Can
from bmsd.devices.nodes.protocol import Codec
from bmsd.errors import UserError
from bmsd.paths import DEFAULT_DBC
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire
from tests.release.surface import RELEASE
from tests.support import ALL_SENSORS, closed_loop, config_of

NODES = [{"id": 3, "cells": 3, "temperatures": 4}, {"id": 250, "temperatures": 0}]


@contextlib.asynccontextmanager
async def bench(dbc=DEFAULT_DBC, **pack):
    wire = Wire()
    simulator = Simulator(config_of(**{"nodes": NODES} | pack), wire.attach())
    task = asyncio.create_task(simulator.run())
    probe = Probe(wire.attach(), Codec(dbc), 0.05)
    await probe.open()
    yield probe, simulator
    task.cancel()


async def failures(checks):
    verdicts = [verdict async for verdict in checks.verdicts()]
    assert len(verdicts) in (1, 8, 9)
    return {name: text for name, passed, text in verdicts if not passed}


@pytest.mark.parametrize(
    ("pack", "expected"),
    [
        ({"sensors": ALL_SENSORS, "pack_node": 7}, "pack_node = 7"),
        (
            {"sensors": {"current": "cell-node"}, "gpio": {"charge": 1, "discharge": 2, "heartbeat": 3}},
            "current_node = 3",
        ),
        ({"cells": 250, "nodes": None}, "period_ms = 180"),
    ],
)
async def test_scan_switches_nothing_and_its_config_passes_check_once_filled_in(pack, expected, bmsd, write):
    async with bench(**pack) as (probe, simulator):
        plant, switched = simulator.plants["main"], []
        hear = probe._link.on_frame
        probe._link.on_frame = lambda *frame: (switched.append(plant.outputs or any(plant.bleed_pct)), hear(*frame))
        found = await find_nodes(probe)
    text = "\n".join([*listing(found), config_text(found, Can(channel="can1"))])
    assert (any(switched), expected in text, "protocol 1, serial 000003EB: 3.69" in text) == (False, True, True)
    assert bmsd("check", "--config", write("a.toml", text))[0] == 1
    filled = text.replace('chemistry = ""', 'chemistry = "lfp"').replace("capacity_ah = 0", "capacity_ah = 100")
    status, out, _ = bmsd("check", "--config", write("a.toml", filled))
    assert (status, f"{pack.get('cells', 4)} lfp cells" in out, "on can1" in out) == (0, True, True)


async def test_scan_shows_an_id_clash_and_another_protocol():
    async with bench(sim={"twin_nodes": [3], "node_versions": {250: 2}}) as (probe, _):
        lines = listing(await find_nodes(probe))
    assert lines[0].endswith("serial 000003EB and 00000001: ID CLASH: 2 boards answer to this ID")
    assert "protocol 2" in lines[1]
    assert "WRONG PROTOCOL" in lines[1]


@pytest.mark.parametrize("period_ms", [100, 2000])
async def test_both_refuse_while_a_master_is_running(period_ms):
    async with closed_loop(poll={"period_ms": period_ms}) as rig:
        await asyncio.sleep(4.05)
        with pytest.raises(UserError, match="a master is running"):
            await Probe(rig.wire.attach(), Codec(), 0.05).open()
        assert rig.trips == []


@pytest.mark.parametrize("balancer", ["mosfet", "resistor"])
async def test_the_simulators_nodes_pass_and_are_left_off(balancer):
    async with bench(balancing={"balancer": balancer}) as (probe, simulator):
        for checks in (CellChecks(probe, 3), CellChecks(probe, 250), PackChecks(probe, 1)):
            assert await failures(checks) == {}
        assert (simulator.plants["main"].outputs, any(simulator.plants["main"].bleed_pct)) == (set(), False)


@pytest.mark.parametrize(
    ("pack", "dbc", "remark"),
    [
        ({"relays": {"negative": True}}, DEFAULT_DBC, "negative contact open, key has no reading, plug has no reading"),
        ({"vehicle": {}, "sim": {"key_on": True}}, DEFAULT_DBC, "negative contact has no reading, key on, plug out"),
        ({}, DEFAULT_DBC, "no PackLines page"),
        ({}, RELEASE / "dbc/bms.dbc", "the DBC lacks it"),
    ],
)
async def test_a_pack_nodes_lines_are_shown_and_it_passes_without_them(pack, dbc, remark):
    async with bench(dbc, **pack) as (probe, _):
        assert remark in await PackChecks(probe, 1).ranges()


async def test_a_negative_contactor_that_is_on_with_no_master_fails():
    async with bench(relays={"negative": True}) as (probe, simulator):
        simulator.nodes["pack node 1"]._drive(frozenset({"negative"}))
        assert await failures(PackChecks(probe, 1)) == {"ranges": "NegativeApplied is on with no master"}


def break_replies(simulator, change):
    node, message, handler = simulator._routes[0x203]

    def broken(poll, now_s):
        reply = handler(poll, now_s)
        return reply and (reply[0], reply[1] | change(reply[1]))

    simulator._routes[0x203] = node, message, broken


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda reply: {"Sequence": reply["Sequence"] % 32}, "sequence echo"),
        (lambda reply: {"VoltageB": reply.get("VoltageB", 0.0)}, "ranges"),
        (lambda reply: {"Temperature": None}, "ranges"),
        (lambda reply: {"AppliedA": min(1, reply.get("AppliedA", 0))}, "applied level"),
        (lambda reply: {"Restarted": 1}, "identity"),
    ],
)
async def test_a_node_with_wrong_replies_fails_that_check_alone(change, check):
    async with bench() as (probe, simulator):
        break_replies(simulator, change)
        assert list(await failures(CellChecks(probe, 3))) == [check]


@pytest.mark.parametrize(("name", "checks", "node"), [("node 3", CellChecks, 3), ("pack node 1", PackChecks, 1)])
async def test_a_node_with_no_lease_fails(name, checks, node):
    async with bench() as (probe, simulator):
        simulator.nodes[name].expire = lambda now_s: False
        assert list(await failures(checks(probe, node))) == ["lease expiry"]


@pytest.mark.parametrize(("ripple_hz", "mean_a"), [(100, -40), (120, 5)])
@pytest.mark.parametrize(("checks", "node"), [(CellChecks, 3), (PackChecks, 1)])
async def test_a_node_that_sends_instants_of_a_rippling_current_fails(checks, node, ripple_hz, mean_a):
    async with bench(sensors={"current": "cell-node"}) as (probe, simulator):
        sensors = simulator.sensors["main"]
        sensors.current_a = lambda: mean_a * (1 + math.sin(math.tau * ripple_hz * probe.loop.time()))
        assert list(await failures(checks(probe, node))) == ["mean current"]
        sensors.current_a = lambda: mean_a
        assert await failures(checks(probe, node)) == {}


async def test_a_slow_node_and_an_absent_one_fail():
    async with bench() as (probe, _):
        hear = probe._link.on_frame
        probe._link.on_frame = lambda *frame: probe.loop.call_later(0.008, hear, *frame)
        assert list(await failures(CellChecks(probe, 3))) == ["reply time"]
        assert await failures(CellChecks(probe, 9)) == {"identity": "no whole CellIdentity within 50 ms"}


def test_a_missing_interface_says_how_to_bring_it_up(bmsd):
    status, _, err = bmsd("scan", "--channel", "absent0")
    assert (status, "ip link set absent0 up" in err) == (1, True)
