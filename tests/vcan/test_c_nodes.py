"""The C nodes of firmware as processes on vcan, under the daemon and the commissioning commands.

tests/vcan/run builds them on the host, where the compiler is quick.
"""

import contextlib
import io
import multiprocessing
import os
import re
import time
import tomllib
from pathlib import Path

import pytest

import bmsd.cli.check
import bmsd.cli.scan
import bmsd.cli.test_node
from tests.vcan.rig import (
    BOTH,
    CONFIG,
    PATIENCE_S,
    ROOT,
    Bmsd,
    Process,
    Rig,
    Witness,
    only_in_the_vm,
    vcan_buses,
    wait_for,
)

pytestmark = only_in_the_vm

BUILD = ROOT / "firmware/build"
TIMEOUT = ("--timeout-ms", 1500)
CHECKS = [
    "identity",
    "sequence echo",
    "reply time",
    "ranges",
    "mean current",
    "applied level",
    "lease expiry",
    "silence",
]
FAILING_CHECKS = {
    "cell-node": [],
    "relay-node": [],
    "sim": [],
    "cell-node-no-lease": ["lease expiry"],
    "relay-node-no-lease": ["lease expiry"],
    "cell-node-wrong-echo": ["sequence echo"],
}


class Node(Process):
    def __init__(self, program, channel, *arguments):
        self.outputs = {}
        super().__init__(BUILD / program, channel, *map(str, arguments))
        wait_for(f"{program} to start", lambda: self.heard)
        assert self.heard[0] == f"listening on {channel}"

    def _hear(self, line):
        if setting := re.fullmatch(r"(\S+) = (\d+)\n", line):
            self.outputs = self.outputs | {setting[1]: int(setting[2])}
        self.heard.append(line.strip())

    def set(self, line):
        self.popen.stdin.write(f"{line}\n")

    def drives(self, *names):
        wait_for(f"outputs {names}", lambda: {name for name, value in self.outputs.items() if value} == set(names))

    def cpu_s(self):
        user, system = Path(f"/proc/{self.popen.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class CRig(Rig):
    """Four C cell nodes and the C relay node, in place of the simulator."""

    def __init__(self, folder):
        contextlib.ExitStack.__init__(self)
        self.config, self.socket, self.daemon = folder / "bmsd.toml", folder / "bmsd.sock", None
        self.config.write_text(f'{CONFIG}\n[can]\nchannel = "vcan0"\n')
        self.cells = {node: self.enter_context(Node("cell-node", "vcan0", node)) for node in (1, 2, 3, 4)}
        self.relays = self.enter_context(Node("relay-node", "vcan0", 1))
        self.cells[2].set("cell_mv = 3840")


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = bmsd.cli.main([str(argument) for argument in arguments])
    return status, out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def start():
    """Starts a bmsd command, and returns a function that waits for its exit status, stdout and stderr.

    Python starts slowly in the VM, so the commands run in forks of this process, made before it has any threads.
    """
    with multiprocessing.get_context("fork").Pool(len(FAILING_CHECKS)) as pool:

        def start(*arguments):
            result = pool.apply_async(command, arguments)
            return lambda: result.get(PATIENCE_S)

        yield start


@pytest.fixture(scope="module")
def verdicts(start, tmp_path_factory):
    """All at once, and each on a bus of its own, since one test-node would take another for a master."""
    channels = {name: f"bench{number}" for number, name in enumerate(FAILING_CHECKS)}
    config = tmp_path_factory.mktemp("bench") / "sim.toml"
    config.write_text(f'{CONFIG}\n[can]\nchannel = "{channels["sim"]}"\n')
    with contextlib.ExitStack() as stack:
        for name, channel in channels.items():
            stack.enter_context(vcan_buses(channel))
            if name == "sim":
                rig = stack.enter_context(Rig(config, "none", config.with_suffix(".sock")))
                rig.change("load_a = 0")  # Its answer shows that it is up.
            else:
                stack.enter_context(Node(name, channel, 3, *((2, 3) if name == "cell-node" else ())))
        results = {
            name: start("test-node", 3, "--channel", channel, *TIMEOUT, *["--pack-node"] * name.startswith("relay"))
            for name, channel in channels.items()
        }
        return {name: result() for name, result in results.items()}


@pytest.fixture(scope="module")
def nodes(start, tmp_path_factory):
    with CRig(tmp_path_factory.mktemp("c")) as rig:
        yield rig


@pytest.fixture(scope="module")
def running(nodes):
    nodes.bus = nodes.enter_context(Witness("vcan0"))
    nodes.daemon = nodes.enter_context(
        Bmsd("run", "--config", nodes.config, "--socket", nodes.socket, "--state-dir", nodes.config.parent)
    )
    return nodes


@pytest.fixture
def rig(running):
    running.relays.drives("charge", "discharge")
    return running


@pytest.mark.parametrize(("name", "failing"), FAILING_CHECKS.items(), ids=list(FAILING_CHECKS))
def test_good_nodes_pass_test_node_and_broken_ones_fail_the_right_check(verdicts, name, failing):
    status, out, err = verdicts[name]
    expected = [f"{'FAIL' if check in failing else 'PASS'} {check}" for check in CHECKS]
    assert [line.split(":")[0] for line in out.splitlines()] == expected, out + err
    assert status == (2 if failing else 0)


def test_scan_finds_them_switches_nothing_and_its_config_passes_check(nodes, start, tmp_path):
    status, out, err = start("scan", "--channel", "vcan0", *TIMEOUT)()
    assert status == 0, out + err
    assert tomllib.loads(out)["packs"]["main"]["cells"] == 4
    for node in (*nodes.cells.values(), nodes.relays):
        assert f"{node.popen.pid:08X}" in out  # its serial number
        assert node.outputs == {}
    assert (out.count("3.700 V"), out.count("3.840 V")) == (3, 1)

    config = tmp_path / "scanned.toml"
    config.write_text(out.replace('chemistry = ""', 'chemistry = "nmc"').replace("capacity_ah = 0", "capacity_ah = 2"))
    status, out, err = start("check", "--config", config)()
    assert status == 0, out + err


def test_a_node_survives_bad_lines_and_the_end_of_stdin_without_spinning():
    bad_lines = ["cell_mv.0 = 1", "cell_mv.25 = 1", "cell_mv = 3.7", "cell_mv = 9999999999", "volts = 1", "x" * 300]
    with Node("cell-node", "vcan0", 200) as node:
        for line in ("cell_mv.24 = none", "current_ma=-5", *bad_lines):
            node.set(line)
        node.popen.stdin.close()
        node.popen.stdin = None
        wait_for("its complaints", lambda: len(node.heard) > len(bad_lines))
        before_s = node.cpu_s()
        time.sleep(2)
        assert node.cpu_s() - before_s < 0.6
        assert node.popen.poll() is None
        assert [line.split('"')[1] for line in node.heard[1:]] == [line[:79] for line in bad_lines]


def test_scan_and_test_node_refuse_while_the_daemon_runs(rig, start):
    for result in [start(*words, "--channel", "vcan0", *TIMEOUT) for words in (["scan"], ["test-node", 1])]:
        status, out, err = result()
        assert (status, out) == (1, "")
        assert "a master is running" in err


def test_the_high_cell_alone_is_bled_and_only_while_charging(rig):
    rig.relays.set("current_ma = 1000")
    rig.cells[2].drives("bleed_pct.1")
    rig.status(
        lambda status: status["packs"]["main"]["cells"][1]["bleed_pct"] == rig.cells[2].outputs["bleed_pct.1"] > 0
    )

    rig.relays.set("current_ma = -1000")
    rig.status(lambda status: status["packs"]["main"]["current_a"] == pytest.approx(-1))
    rig.cycles(2)
    rig.cells[2].drives()
    since = rig.cells[2].mark()
    rig.cycles(6)  # longer than a pause for measuring
    assert rig.cells[2].heard[since:] == []
    assert [node for node, cell in rig.cells.items() if cell.outputs] == [2]
    rig.relays.set("current_ma = 0")


CUTOFFS = [
    ("cell_over_voltage", "cell 2", 2, "cell_mv", 4300, 3840, ["discharge"]),
    ("cell_under_voltage", "cell 3", 3, "cell_mv", 2900, 3700, ["charge"]),
    ("over_temperature", "temperature 4", 4, "temperature_mdegc", 65000, 25000, ["fan"]),
]


@pytest.mark.parametrize(
    ("fault", "subject", "node", "name", "bad", "good", "still_on"), CUTOFFS, ids=[c[0] for c in CUTOFFS]
)
def test_a_cutoff_opens_the_c_nodes_relays_and_releases(rig, fault, subject, node, name, bad, good, still_on):
    rig.cells[node].set(f"{name} = {bad}")
    assert rig.fault(fault)["subject"] == subject
    rig.relays.drives("alarm", *still_on)
    rig.cells[node].set(f"{name} = {good}")
    rig.relays.drives("charge", "discharge")


def test_a_killed_masters_leases_run_out(rig):
    """Last, since it leaves no master."""
    rig.relays.set("current_ma = 1000")
    rig.cells[2].drives("bleed_pct.1")
    rig.daemon.popen.kill()
    rig.daemon.popen.wait()

    pack_node = rig.bus.pack_node_after_the_lease()
    assert rig.bus.frames("RelayCommand")[-1].closed == BOTH
    assert (pack_node.closed, pack_node.signals["Armed"]) == (set(), 0)
    rig.relays.drives()
    rig.cells[2].drives()
