"""`scan` and `calibrate` on a bus with bought devices."""

import asyncio
import contextlib
import itertools
import tomllib

import pytest

from bmsd.cli.scan import scan_bus
from bmsd.client import ask
from bmsd.commission.probe import Probe
from bmsd.config.load import load_config
from bmsd.config.root import Can
from bmsd.daemon.daemon import Daemon
from bmsd.devices.nodes.protocol import Codec
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire
from tests.commission.frames import bmw, bmw_board, bmw_status, ivt, jk, outlander
from tests.support import config_of, wait_for

BMW_POLLS = range(0x080, 0x090)
MEASURING = {"bmw-phev": b"\x00\x60\x01", "bmw-i3": b"\x50\x00\x00"}  # bytes 3 to 5 of a poll


@contextlib.asynccontextmanager
async def playing(frames_at, answer=lambda frame_id, data: []):
    """Yields the wire, and the frames that others send on it."""
    wire, sent = Wire(), []
    link = wire.attach()
    link.maintain()
    link.on_frame = lambda *frame: (sent.append(frame), [link.send(*reply) for reply in answer(*frame)])

    async def broadcast():
        for count in itertools.count():
            for frame in frames_at(count):
                link.send(*frame)
            await asyncio.sleep(0.05)

    task = asyncio.create_task(broadcast())
    yield wire, sent
    task.cancel()


async def opened(wire):
    probe = Probe(wire.attach(), Codec(), 0.05)
    await probe.open()
    return probe


async def scanned(wire, capsys, polls_bmw=False):
    assert await scan_bus(await opened(wire), Can(), polls_bmw) == 0
    text = capsys.readouterr().out
    return tomllib.loads(text)["packs"]["main"], text


async def test_unpolled_bmw_boards_are_not_a_master_and_nothing_is_sent_on_their_ids(capsys):
    async with playing(lambda n: bmw_status(1, n) + bmw_status(2, n)) as (wire, sent):
        pack, text = await scanned(wire, capsys)
    assert (pack["devices"][0]["boards"], "variant cannot be told" in text) == ([1, 2], True)
    assert min(frame_id for frame_id, _ in sent) == 0x210


@pytest.mark.parametrize("is_silent", [False, True])
@pytest.mark.parametrize(("driver", "cells"), [("bmw-phev", 32), ("bmw-i3", 24)])
async def test_polling_tells_the_variant_and_bleeds_nothing(driver, cells, is_silent, capsys):
    def answer(frame_id, data):
        is_asked = frame_id in (0x081, 0x082) and data[3:6] == MEASURING[driver]
        return bmw_board(driver, frame_id - 0x080, data[6] >> 4) if is_asked else []

    async with playing(lambda n: [] if is_silent else bmw_status(1, n) + bmw_status(2, n), answer) as (wire, sent):
        pack, text = await scanned(wire, capsys, polls_bmw=True)
    assert ([device["driver"] for device in pack["devices"]], pack["cells"]) == ([driver], cells)
    assert ("cannot be told" in text, "nodes" in pack) == (False, False)
    assert {data[4] for frame_id, data in sent if frame_id in BMW_POLLS} <= {0x00, 0x20, 0x60}
    assert all(frame_id in BMW_POLLS or frame_id >= 0x210 for frame_id, _ in sent)
    assert any(frame_id == 0x081 and data[4] for frame_id, data in sent) == (driver == "bmw-phev")


async def test_boards_that_have_a_master_are_only_listened_to(capsys):
    async with playing(lambda n: [bmw(0x080, b"\xc7\x10", n), *bmw_board("bmw-phev", 0, n)]) as (wire, sent):
        pack, text = await scanned(wire, capsys, polls_bmw=True)
    assert (pack["cells"], "were not polled" in text) == (16, True)
    assert not any(frame_id in BMW_POLLS for frame_id, _ in sent)


async def test_our_nodes_are_found_beside_bought_devices_and_never_asked_on_their_ids(capsys):
    stranger = [(0x220, bytes(8))]
    async with playing(lambda n: ivt(n) + outlander(4) + stranger) as (wire, sent):
        simulator = asyncio.create_task(Simulator(config_of(), wire.attach()).run())
        pack, text = await scanned(wire, capsys)
        simulator.cancel()
    assert ([node["id"] for node in pack["nodes"]], pack["cells"], pack["pack_node"]) == ([1, 2, 3, 4], 12, 1)
    assert ([device["driver"] for device in pack["devices"]], "[poll]" in text) == (["outlander", "ivt-s"], True)
    # Node 17 would answer on 0x411, which the shunt takes for a command.
    left_out = [17, 32, *range(33, 41), *range(65, 69)]
    assert [node for node in range(1, 251) if 0x200 + node not in dict(sent)] == left_out
    assert f"others use their IDs: {', '.join(map(str, left_out))}\n" in text


async def test_a_jk_is_sent_nothing_on_its_ids(capsys):
    async with playing(lambda n: jk()) as (wire, sent):
        pack, text = await scanned(wire, capsys)
    assert (pack["cells"], "bitrate = 250000" in text, 0x2F4 in dict(sent)) == (7, True, False)


async def test_a_node_is_not_tested_on_an_id_in_use():
    async with playing(lambda n: bmw_status(1, n)) as (wire, sent):
        with pytest.raises(UserError, match="uses ID 0x201"):
            await (await opened(wire)).ask("Cell", 1, "CellIdentity")
    assert sent == []


def test_a_bought_boards_cell_is_calibrated_through_the_daemon(bmsd, write, short_dir):
    pack = '[packs.main]\nchemistry = "nmc"\ncells = 16\ncapacity_ah = 40\n'
    devices = 'devices = [{ driver = "outlander", boards = [1, 2] }]\n'
    socket = short_dir / "s"

    async def calibrated(text):
        """What it prints for a meter that reads 1 % over the board, and what the daemon shows."""
        config = write("a.toml", text)
        async with playing(lambda n: outlander(1) + outlander(2, (3900, 3800, *[3900] * 6))) as (wire, _):
            service = Daemon(BusPlan(load_config(config)), wire.attach(), socket, short_dir)
            task = asyncio.create_task(service.run())

            def shown_v():
                with contextlib.suppress(UserError):
                    return ask(socket, "status")["packs"]["main"]["cells"][9]["voltage_v"]

            value_v = await asyncio.to_thread(wait_for, shown_v)
            options = ["--config", config, "--socket", socket, "--cell", 10, "--meter-v", 3.838]
            out = (await asyncio.to_thread(bmsd, "calibrate", *options))[1]
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
        return out, value_v

    out, before_v = asyncio.run(calibrated(pack + devices))
    assert tomllib.loads(out)["calibration"] == [{"cell": 10, "gain": 1.01, "offset_mv": 0}]
    assert (before_v, asyncio.run(calibrated(pack + devices + out))) == (3.8, (out, 3.838))
