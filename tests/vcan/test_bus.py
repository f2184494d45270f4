"""`bmsd run` and `bmsd sim` as two processes on vcan0, judged by what candump sees."""

import fcntl
import json
import os
import re
import shlex
from itertools import pairwise
from pathlib import Path

import pytest

from tests.vcan.rig import BIN, BOTH, LEASE_S, ROOT, Rig, run

pytestmark = pytest.mark.skipif(
    not Path("/sys/class/net/vcan0").exists(), reason="there is no vcan0; make test-vcan runs this in a VM"
)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    # A bus takes one master, so parallel runs take turns.
    lock = os.open("/sys/class/net/vcan0", os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with Rig.in_folder(tmp_path_factory.mktemp("bus"), "vcan0") as rig:
            yield rig
    finally:
        os.close(lock)


@pytest.fixture
def rig(running):
    running.calm()
    return running


def is_bleeding(poll):
    return poll.signals["Page"] == 0 and poll.signals["LevelA"] > 0


def test_each_node_is_polled_by_its_id_and_answers(rig):
    since = rig.bus.mark()
    rig.cycles(6)
    for node in (1, 2, 3, 4):
        reply = rig.bus.sees("CellReply", since=since, node=node)
        assert reply.signals["VoltageA"] == pytest.approx(3.83 if node == 2 else 3.69, abs=0.02)
        asked = [poll.signals["Sequence"] for poll in rig.bus.frames("CellPoll", node=node)]
        assert reply.signals["Sequence"] in asked
    polls = rig.bus.frames("CellPoll", since)
    assert {poll.node for poll in polls} == {1, 2, 3, 4}
    assert {(b.signals["Sequence"] - a.signals["Sequence"]) % 64 for a, b in pairwise(polls)} == {0, 1}


def test_the_status_command_agrees_with_the_bus(rig):
    pack = json.loads(run(BIN / "bmsd", "status", "--json", "--socket", rig.socket))["packs"]["main"]
    on_the_bus_v = [rig.bus.frames("CellReply", node=node)[-1].signals["VoltageA"] for node in (1, 2, 3, 4)]
    assert [cell["voltage_v"] for cell in pack["cells"]] == pytest.approx(on_the_bus_v, abs=0.01)


def test_the_documented_cantools_command_decodes_a_capture(rig):
    documented = re.search(r"`candump can0(\S*) \| cantools (.*)`", (ROOT / "firmware/PROTOCOL.md").read_text())
    capture = run("candump", "-n", "40", f"vcan0{documented[1]}")
    decoded = run(BIN / "cantools", *shlex.split(documented[2]), input=capture, cwd=ROOT)
    assert re.search(r" 402 .*\s*CellReply\([^)]*VoltageA: 3\.8", decoded), decoded
    assert re.search(r" 202 .*\s*CellPoll\(", decoded), decoded
    assert len(re.findall(r"Cell(Poll|Reply|Identity)\(", decoded)) == 40, decoded


def test_the_high_cell_is_bled_while_charging(rig):
    since = rig.bus.mark()
    rig.change("charger_a = 1")
    level_pct = rig.bus.sees("CellPoll", is_bleeding, since=since).signals["LevelA"]
    rig.bus.sees("CellReply", lambda reply: reply.signals["AppliedA"] == level_pct, since=since, node=2)

    rig.change("load_a = 2")
    rig.status(lambda status: status["packs"]["main"]["current_a"] == pytest.approx(-1, abs=0.1))
    discharging = rig.bus.mark()
    rig.cycles(6)  # longer than a pause for measuring
    assert not any(map(is_bleeding, rig.bus.frames("CellPoll", discharging)[5:]))
    assert {poll.node for poll in rig.bus.frames("CellPoll", since) if is_bleeding(poll)} == {2}


CUTOFFS = [
    ("cell_over_voltage", "cell 2", "cell_reads_v.2 = 4.3", "cell_reads_v = {}", {"Discharge"}),
    ("cell_under_voltage", "cell 3", "cell_reads_v.3 = 2.9", "cell_reads_v = {}", {"Charge"}),
    ("charge_over_temperature", "temperature 1", "sensor_reads_c.1 = 50", "sensor_reads_c = {}", {"Discharge"}),
    ("over_temperature", "temperature 1", "sensor_reads_c.1 = 65", "sensor_reads_c = {}", set()),
    ("charge_under_temperature", "temperature 4", "sensor_reads_c.4 = -5", "sensor_reads_c = {}", {"Discharge"}),
    ("under_temperature", "temperature 4", "sensor_reads_c.4 = -25", "sensor_reads_c = {}", set()),
    ("charge_over_current", "current", "charger_a = 4", "charger_a = 0", {"Discharge"}),
    ("discharge_over_current", "current", "load_a = 8", "load_a = 0", {"Charge"}),
]


@pytest.mark.parametrize(("fault", "subject", "cause", "cure", "still_closed"), CUTOFFS, ids=[c[0] for c in CUTOFFS])
def test_a_cutoff_opens_its_direction_and_releases(rig, fault, subject, cause, cure, still_closed):
    rig.change(cause)
    assert rig.fault(fault)["subject"] == subject
    rig.relays_become(still_closed)
    assert rig.bus.frames("RelayCommand")[-1].signals["Alarm"]
    rig.change(cure)
    rig.relays_become(BOTH)


def test_a_lost_node_opens_both_relays_until_it_is_back(rig):
    rig.change("silent_nodes = [3]")
    assert rig.fault("node_lost")["subject"] == "node 3"
    rig.relays_become(set())
    since = rig.bus.mark()
    rig.cycles(4)
    assert {reply.node for reply in rig.bus.frames("CellReply", since)} == {1, 2, 4}
    rig.change("silent_nodes = []")
    rig.relays_become(BOTH)


def test_a_killed_masters_leases_run_out(rig):
    """Last, since it leaves no master."""
    rig.change("charger_a = 1")
    rig.bus.sees("CellReply", lambda reply: reply.signals["AppliedA"] > 0, node=2)
    rig.daemon.popen.kill()
    rig.daemon.popen.wait()

    pack_node = rig.bus.pack_node_after_the_lease()
    assert rig.bus.frames("RelayCommand")[-1].closed == BOTH
    assert (pack_node.closed, pack_node.signals["Armed"]) == (set(), 0)
    last_poll = [poll for poll in rig.bus.frames("CellPoll", node=2) if poll.signals["Page"] == 0][-1]
    assert is_bleeding(last_poll)
    assert last_poll.signals["Lease"] == pytest.approx(LEASE_S)
    assert rig.bus.poll("CellPoll", "CellReply", 2).signals["AppliedA"] == 0
