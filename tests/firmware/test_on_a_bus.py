"""The built images under bmsd's own commands and daemon."""

import asyncio
import contextlib

import pytest

from bmsd.cli import bus_options
from bmsd.daemon.daemon import Daemon
from bmsd.devices.plan import BusPlan
from bmsd.sim.clock import VirtualTimeLoop
from bmsd.sim.wire import Wire
from tests.firmware.boards import CellBoard, RelayBoard
from tests.support import config_of

REFERENCES_V = (1.16, 1.24, 1.19, 1.22)
CLOSED = {"Charge", "Discharge"}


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


@pytest.mark.parametrize(("kind", "flags"), [(CellBoard, []), (RelayBoard, ["--pack-node"])])
def test_test_node_passes(kind, flags, bmsd, monkeypatch):
    wire, board = Wire(), kind(7)

    async def beside_the_board(command):
        async with alive(board.live_on(wire)):
            return await command

    monkeypatch.setattr(bus_options, "link_for", lambda settings: wire.attach())
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        monkeypatch.setattr(asyncio, "run", lambda command: runner.run(beside_the_board(command)))
        status, out, _ = bmsd("test-node", 7, *flags)
    assert (status, [line[:4] for line in out.splitlines()]) == (0, ["PASS"] * 8), out


class Pack:
    def __init__(self, cells_v):
        self.cells = [
            CellBoard(node, cell_v, serial=node, reference_v=reference_v)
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

    async def until(self, condition, limit_s):
        """A bled cell falls far quicker than a real one, so that the emulation can be short."""
        for _ in range(round(100 * limit_s)):
            await asyncio.sleep(0.01)
            for cell in self.cells:
                cell.cell_v -= 0.0001 * cell.is_on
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


async def test_the_daemon_balances_and_trips_a_calibrated_pack_of_four(short_dir):
    pack = Pack([3.9, 3.9, 3.97, 3.9])
    calibration = [{"cell": cell, "gain": reference_v / 1.2} for cell, reference_v in enumerate(REFERENCES_V, 1)]
    async with pack.under_the_daemon(short_dir, calibration=calibration) as status:
        assert await pack.until(lambda: pack.relays.outputs == CLOSED, 5)
        assert await pack.until(lambda: pack.cells[2].is_on, 15)
        assert await pack.until(lambda: not any(cell["balancing"] for cell in status()["cells"]), 15)
        assert [cell.cell_v for cell in pack.cells] == pytest.approx([3.9, 3.9, 3.925, 3.9], abs=0.016)
        assert [cell.cell_v for cell in pack.cells].count(3.9) == 3

        pack.cells[0].cell_v = 4.3
        assert await pack.until(lambda: "Charge" not in pack.relays.outputs, 0.45)
        assert "cell_over_voltage" in [fault["name"] for fault in status()["faults"]]
        pack.cells[1].warm_to(70)
        assert await pack.until(lambda: not pack.relays.outputs & CLOSED, 3)
