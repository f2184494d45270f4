"""The built images under bmsd's own commands and daemon."""

import asyncio
import contextlib
import functools
import shutil
import subprocess

import pytest

from bmsd.cli import bus_options
from bmsd.daemon.daemon import Daemon
from bmsd.devices.plan import BusPlan
from bmsd.sim.clock import VirtualTimeLoop
from bmsd.sim.wire import Wire
from tests.firmware.boards import ROOT, CellBoard, RegulatedBoard, RelayBoard, build
from tests.support import config_of

REFERENCES_V = (1.16, 1.24, 1.19, 1.22)
CLOSED = {"Charge", "Discharge"}
CALIBRATION = [{"cell": cell, "gain": reference_v / 1.2} for cell, reference_v in enumerate(REFERENCES_V, 1)]
RELEASED_COMMIT = "e607a3b"  # bmsd 0.2.0


@pytest.fixture(scope="module")
def released_board(tmp_path_factory):
    """Makes cell nodes with the firmware of the last release that had no regulator."""
    folder = tmp_path_factory.mktemp("released")
    command = ["git", "-C", ROOT, "archive", "--output", folder / "source.tar", RELEASED_COMMIT, "firmware", "dbc"]
    if not shutil.which("git") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip(f"needs git, and a clone whose history has {RELEASED_COMMIT}")
    subprocess.run(["tar", "-xf", "source.tar"], cwd=folder, check=True)
    build(folder / "firmware", f"DBC={folder}/dbc/bms.dbc", "build/cell-node.bin")
    return functools.partial(CellBoard, image=folder / "firmware/build/cell-node.bin")


@pytest.fixture
def kind(request):
    """A class of board, or the name of a fixture that makes one."""
    return request.getfixturevalue(request.param) if isinstance(request.param, str) else request.param


@contextlib.asynccontextmanager
async def alive(*jobs):
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


@pytest.mark.parametrize(
    ("kind", "flags", "checks"),
    [(CellBoard, [], 8), (RegulatedBoard, [], 9), ("released_board", [], 8), (RelayBoard, ["--pack-node"], 8)],
    indirect=["kind"],
)
def test_test_node_passes(kind, flags, checks, bmsd, monkeypatch):
    wire, board = Wire(), kind(7)

    async def beside_the_board(command):
        async with alive(board.live_on(wire)):
            return await command

    monkeypatch.setattr(bus_options, "link_for", lambda settings: wire.attach())
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        monkeypatch.setattr(asyncio, "run", lambda command: runner.run(beside_the_board(command)))
        status, out, _ = bmsd("test-node", 7, *flags)
    assert (status, [line[:4] for line in out.splitlines()]) == (0, ["PASS"] * checks), out


class Pack:
    def __init__(self, cells_v, kind=CellBoard):
        self.cells = [
            kind(node, cell_v, serial=node, reference_v=reference_v)
            for node, (cell_v, reference_v) in enumerate(zip(cells_v, REFERENCES_V, strict=True), 1)
        ]
        self.relays = RelayBoard(1)

    @contextlib.asynccontextmanager
    async def under_the_daemon(self, folder, **settings):
        wire, loop = Wire(), asyncio.get_running_loop()
        config = config_of(balancing={"at_rest": True}, **settings)
        service = Daemon(BusPlan(config), wire.attach(), folder / "sock", folder / "state", lambda: 1.8e9 + loop.time())
        async with alive(*(board.live_on(wire) for board in (*self.cells, self.relays)), service.run()):
            yield lambda: service.status()["packs"]["main"]

    async def until(self, condition, limit_s, fall_v_per_s=0.01):
        """A bled cell falls far quicker than a real one, so that the emulation can be short."""
        for _ in range(round(100 * limit_s)):
            await asyncio.sleep(0.01)
            for cell in self.cells:
                cell.cell_v -= 0.01 * fall_v_per_s * cell.is_on
            if condition():
                return True
        return False


async def test_the_daemon_shows_uncalibrated_nodes_but_closes_and_bleeds_nothing(short_dir):
    pack = Pack([3.7] * 4)
    async with pack.under_the_daemon(short_dir) as status:
        assert not await pack.until(lambda: pack.relays.outputs - {"Alarm"} or any(c.is_on for c in pack.cells), 5)
        read_v = [cell["voltage_v"] for cell in status()["cells"]]
        assert read_v == pytest.approx([3.7 * 1.2 / reference_v for reference_v in REFERENCES_V], abs=0.002)
        assert "calibrat" in status()["summary"]


@pytest.mark.parametrize("kind", [CellBoard, "released_board"], indirect=True)
async def test_the_daemon_balances_and_trips_a_calibrated_pack_of_four(kind, short_dir):
    pack = Pack([3.9, 3.9, 3.97, 3.9], kind)
    async with pack.under_the_daemon(short_dir, calibration=CALIBRATION) as status:
        assert await pack.until(lambda: pack.relays.outputs == CLOSED, 5)
        assert await pack.until(lambda: pack.cells[2].is_on, 15)
        assert await pack.until(lambda: not any(cell["balancing"] for cell in status()["cells"]), 15)
        # It stops at 40 mV, or up to one bleed of 31 mV later, by readings that are good to 1 mV.
        assert [cell.cell_v for cell in pack.cells] == pytest.approx([3.9, 3.9, 3.925, 3.9], abs=0.017)
        assert [cell.cell_v for cell in pack.cells].count(3.9) == 3

        pack.cells[0].cell_v = 4.3
        assert await pack.until(lambda: "Charge" not in pack.relays.outputs, 0.45)
        assert "cell_over_voltage" in [fault["name"] for fault in status()["faults"]]
        pack.cells[1].warm_to(70)
        assert await pack.until(lambda: not pack.relays.outputs & CLOSED, 3)


async def test_the_daemon_bleeds_regulated_nodes_in_proportion_and_names_a_short_and_an_open_path(short_dir):
    pack = Pack([3.6, 3.645, 3.66, 3.72], RegulatedBoard)
    for cell, threshold_v in zip(pack.cells, (0.7, 0.4, 2.2, 1.0), strict=True):
        cell.stage.threshold_v = threshold_v

    def alarms():
        return {alarm["name"]: str(alarm) for alarm in status()["faults"] + status()["warnings"]}

    async with pack.under_the_daemon(short_dir, calibration=CALIBRATION) as status:
        assert await pack.until(lambda: pack.cells[3].is_on, 15, fall_v_per_s=0)
        await asyncio.sleep(1)
        # A quarter of 0.7 A at the 40 mV where bleeding stops, and all of it 100 mV above that.
        expected_a = [0, 0, 0.7 * (0.25 + 0.75 * 0.2), 0.7 * (0.25 + 0.75 * 0.8)]
        assert [cell.current_a for cell in pack.cells] == pytest.approx(expected_a, rel=0.1, abs=0.001)
        assert [cell["bleed_a"] for cell in status()["cells"]] == pytest.approx(expected_a, rel=0.1, abs=0.002)
        assert not alarms()

        pack.cells[2].cell_v = 3.635
        assert await pack.until(lambda: not status()["cells"][2]["balancing"], 5, fall_v_per_s=0)
        pack.cells[3].stage.failure = "open"
        assert await pack.until(lambda: "balancer_open" in alarms(), 10, fall_v_per_s=0)
        assert "cell 4" in alarms()["balancer_open"]
        pack.cells[0].stage.failure = "short"
        assert await pack.until(lambda: "balancer_shorted" in alarms(), 10, fall_v_per_s=0)
        assert "cell 1" in alarms()["balancer_shorted"]
