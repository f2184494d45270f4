"""A node that asks for calibration is shown, and keeps its pack idle until it has it."""

import asyncio
import tomllib

import pytest

from bmsd.config.hardware import RELAYS
from bmsd.paths import DEFAULT_DBC
from tests.daemon.test_inverter import home
from tests.daemon.test_reload import daemon, faults, pack_of, reloaded
from tests.support import PACK_TOML, closed_loop

# Neighbours that are as wrong as the chip allows, in opposite directions
OPPOSED = "sim.node_references_v = { 2 = 1.16, 3 = 1.24 }\nsim.noise_mv = 0"
REMEDY = "must be calibrated: measure, and run bmsd calibrate --config FILE --cell N --meter-v VOLTS"
SIGNAL = ' SG_ NeedsCalibration : 6|1@1+ (1,0) [0|1] "" Master\n'


def true_v(plant):
    return [cell.voltage_v for cell in plant.cells]


def shown_v(service):
    return [cell["voltage_v"] for cell in pack_of(service)["cells"]]


def switched_on(rig):
    """Collects whatever any decision from now on turns on, other than the alarm."""
    seen = set()

    def note(cycle):
        decision = cycle.decisions[rig.pack]
        equipment = {
            "bleed": any(decision.bleed_pct),
            "transfer": decision.transfer.source_on,
            "charger": decision.charger,
        }
        seen.update(decision.outputs - {"alarm"}, (name for name, is_on in equipment.items() if is_on))

    rig.control_loop.observers.append(note)
    return seen


async def test_calibrating_cell_by_cell_closes_the_relays_without_a_restart(short_dir, bmsd):
    async with daemon(short_dir, OPPOSED) as service:
        cells_v = true_v(service.plant)
        wrong_v = [cells_v[0], cells_v[1] * 1.2 / 1.16, cells_v[2] * 1.2 / 1.24, cells_v[3]]
        assert shown_v(service) == pytest.approx(wrong_v, abs=0.001)

        for cell, left in ((2, "cells 2, 3"), (3, "cell 3")):
            pack = pack_of(service)
            texts = {pack["summary"], pack["faults"][0]["text"], pack["relays"]["charge"]["why_open"]}
            assert (texts, service.plant.outputs) == ({f"{left} {REMEDY}"}, {"alarm"})
            readings = ["--meter-v", cells_v[cell - 1], "--shown-v", shown_v(service)[cell - 1]]
            printed = bmsd("calibrate", "--config", short_dir / "bmsd.toml", "--cell", cell, *readings)[1]
            await reloaded(service, OPPOSED, printed, then_s=6)

        assert service.plant.outputs == {"charge", "discharge"}
        assert [event.name for event in service.events if event.kind in ("trip", "latch", "warning")] == []
        gains = [entry["gain"] for entry in tomllib.loads(printed)["calibration"]]
        assert gains == pytest.approx([1.16 / 1.2, 1.24 / 1.2], abs=2e-4)
        assert "calibration needs a restart" in (await service.edit(OPPOSED))["error"]
    assert f"cells 2, 3 {REMEDY}" in bmsd("events", "--state-dir", short_dir / "state")[1]


async def test_a_cell_that_does_not_wait_for_calibration_cannot_gain_it_by_a_reload(short_dir):
    async with daemon(short_dir, OPPOSED) as service:
        reply = await service.edit(OPPOSED, "calibration = [{ cell = 1, gain = 1.03 }, { cell = 2 }]")
        assert ("calibration needs a restart" in reply["error"], faults(service)) == (True, ["needs_calibration"])


@pytest.mark.parametrize(
    ("reference_v", "cell_v", "after"),
    [(1.16, 4.2, set()), (1.24, 2.05, {"cell_under_voltage"})],
    ids=["full, and reads over the limit", "low, and reads too deep"],
)
async def test_a_wrong_reading_leaves_nothing_behind(short_dir, reference_v, cell_v, after):
    node = f"sim.node_references_v = {{ 1 = {reference_v} }}\nsim.cell_reads_v = {{ 1 = {cell_v * 1.2 / reference_v} }}"
    async with daemon(short_dir, node) as service:
        await asyncio.sleep(10)
        assert (faults(service), pack_of(service)["soc_pct"]) == (["needs_calibration"], None)
        await reloaded(service, node, f"calibration = [{{ cell = 1, gain = {reference_v / 1.2} }}]", then_s=10)
        assert set(faults(service)) == after


@pytest.mark.parametrize(
    "pack",
    [
        {"relays": {"wiring": "main", "precharge_s": 1}, "sim": {"soc_pct": [60, 60, -2, 60]}},
        {"charging": {"current_a": 1}, "balancing": {"at_rest": True}, "sim": {"soc_pct": [95, 70]}},
    ],
    ids=["no look for a charger", "no bleed or charge"],
)
async def test_nothing_is_ever_switched_on_whatever_the_orders(pack):
    pack = pack | {"sim": pack["sim"] | {"node_references_v": {2: 1.2}}}
    async with closed_loop(poll={"period_ms": 500}, **pack) as rig:
        seen = switched_on(rig)
        rig.control_loop.controllers["main"].orders.give("bleed", 1)
        rig.control_loop.controllers["main"].orders.give("balance")
        await asyncio.sleep(90)
        assert (seen, "needs_calibration" in rig.faults) == (set(), True)


async def test_every_cell_of_a_node_needs_an_entry():
    entries, nodes = [{"cell": 1}, {"cell": 3}], [{"id": 7, "cells": 3}, {"id": 8}]
    async with closed_loop(nodes=nodes, calibration=entries, sim={"node_references_v": {7: 1.2}}) as rig:
        await asyncio.sleep(1)
        assert [fault.cause.subject for fault in rig.decision.faults] == ["cell 2"]


@pytest.mark.parametrize("calibration", [[], [{"cell": 2}]])
async def test_a_node_that_is_swapped_in_opens_the_pack_unless_its_cell_has_an_entry(calibration):
    async with closed_loop(calibration=calibration) as rig:
        await rig.closed()
        rig.set(node_references_v={2: 1.2})
        rig.sim.nodes["node 2"].restart()
        await asyncio.sleep(0.3)
        assert rig.plant.outputs.isdisjoint(RELAYS) == (not calibration)
        seen = switched_on(rig)
        for silent_nodes in ([], [2], []):
            rig.set(silent_nodes=silent_nodes)
            rig.sim.nodes["node 2"].restart()
            await asyncio.sleep(10)
        assert (rig.faults, bool(seen)) == ((set(), True) if calibration else ({"needs_calibration"}, False))


async def test_one_garbled_identity_does_not_open_the_pack():
    async with closed_loop() as rig:
        await rig.closed()
        ((poll, answer),) = rig.sim.nodes["node 2"].handlers.items()
        garbles = [{"NeedsCalibration": 1}]

        def garbled(values, now_s):
            message, reply = answer(values, now_s)
            return message, reply | (garbles.pop() if garbles and message.name == "CellIdentity" else {})

        rig.sim._routes[poll.base_id + 2] = rig.sim.nodes["node 2"], poll, garbled
        await asyncio.sleep(3)
        assert (garbles, rig.trips) == ([], [])


async def test_an_inverter_is_given_limits_of_zero():
    async with closed_loop(home({"sim": {"node_references_v": {1: 1.16}}})) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(5)
        assert {data[2:6] for _, frame_id, data in rig.frames if frame_id == 0x351} == {bytes(4)}


@pytest.mark.parametrize(
    ("edit", "references_v", "expected"),
    [
        (("BO_ 1536", "BO_ 1792"), {}, set()),
        (("BO_ 1536", "BO_ 1792"), {2: 1.2}, {"needs_calibration"}),
        (("Serial : 32|32", "Serial : 32|16"), {}, set()),
    ],
)
async def test_a_dbc_without_the_signal_works_and_in_our_layout_hides_nothing(write, edit, references_v, expected):
    text = DEFAULT_DBC.read_text().split("\nCM_ ")[0].replace(SIGNAL, "").replace(*edit)
    choices = [line for line in DEFAULT_DBC.read_text().splitlines() if line.startswith("VAL_ ")]
    assert "NeedsCalibration" not in text
    path = write("own.dbc", "\n".join([text, *choices, ""]))
    async with closed_loop(can={"dbc": str(path)}, sim={"node_references_v": references_v}) as rig:
        await asyncio.sleep(2)
        assert (rig.faults, "charge" in rig.plant.outputs) == (expected, not expected)


async def test_a_replacement_board_does_not_inherit_a_calibration(short_dir, bmsd):
    node = "sim.node_references_v = { 2 = 1.16 }\nsim.noise_mv = 0"
    async with daemon(short_dir, node) as service:
        await reloaded(service, node, 'calibration = [{ cell = 2, gain = 0.96667, serial = "000003EA" }]', then_s=6)
        assert (faults(service), shown_v(service)) == ([], pytest.approx(true_v(service.plant), abs=0.001))

        service.simulator.nodes["node 2"].serial = 0xBEEF
        service.simulator.nodes["node 2"].restart()
        await asyncio.sleep(2)
        cell, cell_v = pack_of(service)["cells"][1], true_v(service.plant)[1]
        assert pack_of(service)["summary"] == f"cell 2 (the calibration of cell 2 is another board's) {REMEDY}"
        assert (cell["serial"], cell["gain"], service.plant.outputs) == ("0000BEEF", 1, {"alarm"})

        command = ["calibrate", "--config", short_dir / "bmsd.toml", "--cell", 2, "--meter-v", cell_v]
        command += ["--shown-v", cell["voltage_v"]]
        assert "is for board 000003EA" in bmsd(*command)[2]
        await reloaded(service, node, bmsd(*command, "--serial", "0000beef")[1], then_s=12)
        assert (faults(service), shown_v(service)) == ([], pytest.approx(true_v(service.plant), abs=0.001))


@pytest.mark.parametrize(("serial", "is_remarked"), [("", True), (', serial = "000003EA"', False)])
def test_check_remarks_on_an_entry_with_no_serial(bmsd, write, serial, is_remarked):
    config = write("a.toml", f"{PACK_TOML}calibration = [{{ cell = 2{serial} }}]")
    assert ("cell 2 has no serial" in bmsd("check", "--config", config)[1]) == is_remarked
