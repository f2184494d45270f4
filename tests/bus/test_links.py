"""The links on the real clock. A socket pair drives SocketCAN's error paths; tests/vcan has the real thing."""

import asyncio
import errno
import math
import socket
import time
import uuid
from types import SimpleNamespace

import can
import pytest

from bmsd.bus import socketcan
from bmsd.bus.interfaces import link_for
from bmsd.bus.poll import WIDEST_WINDOW, Poll
from bmsd.bus.poller import Poller
from bmsd.bus.socketcan import FRAME, SocketCanLink
from bmsd.config.root import Can
from bmsd.daemon.control_loop import ControlLoop
from bmsd.devices.plan import BusPlan
from bmsd.sim.simulator import Simulator
from tests.support import config_of, eventually

pytestmark = pytest.mark.real_time


class Pair:
    def __init__(self):
        self.failure, self.peer, self.frames = None, None, []
        self.link = SocketCanLink(Can(), self.open)
        self.link.on_frame = lambda *frame: self.frames.append(frame)

    def open(self, settings):
        if self.failure:
            raise OSError(self.failure, "")
        ours, self.peer = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        return ours


@pytest.fixture
async def pair():
    pair = Pair()
    yield pair
    pair.link.close()
    pair.peer.close()


@pytest.mark.parametrize(("driver", "ending"), [("mcp251x", "restart-ms 100"), ("gs_usb", "500000"), (None, "500000")])
def test_a_restart_time_is_advised_only_where_the_driver_takes_one(driver, ending, tmp_path, monkeypatch):
    monkeypatch.setattr(socketcan, "LINKS", tmp_path)
    if driver:
        (tmp_path / "can0/device").mkdir(parents=True)
        (tmp_path / "can0/device/driver").symlink_to(f"../../drivers/{driver}")
    pair = Pair()
    pair.failure = errno.ENETDOWN
    pair.link.maintain()
    assert pair.link.problem.endswith(ending)


@pytest.mark.parametrize(("number", "cause"), [(errno.ENODEV, "does not exist"), (errno.ENETDOWN, "is down")])
async def test_an_absent_interface_says_how_to_bring_it_up_and_is_picked_up_later(pair, number, cause):
    pair.failure = number
    pair.link.maintain()
    assert f"can0 {cause}" in pair.link.problem
    assert "sudo ip link set can0 up type can bitrate 500000" in pair.link.problem
    assert not pair.link.send(0x11, b"old")
    pair.failure = None
    pair.link.maintain()
    assert pair.link.send(0x11, b"new")
    assert pair.peer.recv(99) == b"\x11\0\0\0\x03\0\0\0new\0\0\0\0\0"
    pair.peer.send(FRAME.pack(0x401, 1, b"x"))
    await eventually(lambda: pair.frames == [(0x401, b"x")] and pair.link.problem is None)


async def test_error_remote_and_fd_frames_are_never_data_and_bus_off_heals(pair):
    pair.link.maintain()
    for frame in (
        FRAME.pack(0x4000_0401, 8, b""),
        bytes(72),
        FRAME.pack(0x2000_0004, 8, b""),
        FRAME.pack(0x2000_0040, 8, b""),
    ):
        pair.peer.send(frame)
    await eventually(lambda: pair.link.error_frames == 2)
    assert (pair.frames, "bus-off" in pair.link.problem) == ([], True)
    pair.peer.send(FRAME.pack(0x401, 0, b""))
    await eventually(lambda: pair.link.problem is None)


async def test_a_receive_overflow_is_named_and_outlasts_the_frames_that_follow(pair, monkeypatch):
    pair.link.maintain()
    pair.peer.send(FRAME.pack(0x2000_0004, 8, b"\0\x04"))  # The controller only warns of its error count.
    pair.link.catch_up()
    assert pair.link.problem is None
    pair.peer.send(FRAME.pack(0x2000_0004, 8, b"\0\x01"))
    pair.peer.send(FRAME.pack(0x401, 0, b""))
    pair.link.catch_up()
    assert (pair.frames, pair.link.failure) == ([(0x401, b"")], None)
    assert "can0 is losing frames to receive overflows" in pair.link.problem
    monkeypatch.setattr(socketcan, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 11))
    assert pair.link.problem is None


async def test_replies_that_came_during_a_stall_are_read_before_any_poll_is_repeated(pair):
    pair.link.maintain()
    poller, polls = Poller(pair.link, 0.002), [Poll(n, device=n, window=WIDEST_WINDOW) for n in range(8)]
    pair.link.on_frame = lambda frame_id, data: poller.answered(polls[frame_id])
    exchange = asyncio.create_task(poller.exchange(polls, 3, math.inf))
    for frame_id in [0x4000_0000] * 20 + list(range(8)):  # behind frames that are no use
        pair.peer.send(FRAME.pack(frame_id, 0, b""))
    await asyncio.sleep(0)  # The polls go out. The replies wait already, since a busy machine may stall here too.
    time.sleep(0.01)
    await exchange
    assert [(poll.asks, poll.is_answered) for poll in polls] == [(1, True)] * 8


async def test_a_cycle_begins_with_what_has_come_and_outlives_a_fault_in_the_receiver(pair):
    pair.link.maintain()
    for frame_id in range(3):
        pair.peer.send(FRAME.pack(frame_id, 0, b""))
    pair.link.maintain()
    assert pair.frames == [(0, b""), (1, b""), (2, b"")]

    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda loop, context: faults.append(context["exception"]))
    pair.link.on_frame = lambda frame_id, data: 1 / frame_id
    pair.peer.send(FRAME.pack(0, 0, b""))
    pair.link.maintain()
    assert list(map(type, faults)) == [ZeroDivisionError]


async def test_a_full_queue_drops_frames_rather_than_keeping_them(pair):
    pair.link.maintain()
    accepted = sum(pair.link.send(0x11, b"old") for _ in range(2000))
    assert (pair.link.unsent_frames, "not getting frames out" in pair.link.problem) == (2000 - accepted, True)
    for _ in range(accepted):
        pair.peer.recv(99)
    pair.link.send(0x11, b"new")
    assert b"new" in pair.peer.recv(99)


async def test_a_failed_socket_is_replaced(pair):
    pair.link.maintain()
    pair.peer.close()
    assert not pair.link.send(0x11, b"")
    pair.link.maintain()
    pair.peer.send(FRAME.pack(0x401, 0, b""))
    await eventually(lambda: pair.frames == [(0x401, b"")])


async def test_the_main_job_on_an_interface_with_no_descriptor_that_fails_once(monkeypatch):
    config = config_of(can={"interface": "virtual", "channel": uuid.uuid4().hex}, poll={"period_ms": 200})
    failures, real_bus = [can.CanInitializationError("unplugged")], can.Bus

    def flaky_bus(**arguments):
        if failures:
            raise failures.pop()
        return real_bus(**arguments)

    monkeypatch.setattr(can, "Bus", flaky_bus)
    master, sim_link = ControlLoop(config, {link_for(config.can): BusPlan(config).drivers}), link_for(config.can)
    master_task = asyncio.create_task(master.run())
    await eventually(lambda: "unplugged" in (master.link.problem or ""))
    simulator = Simulator(config, sim_link)
    sim_task = asyncio.create_task(simulator.run())
    await eventually(lambda: simulator.plants["main"].outputs == {"charge", "discharge"})
    assert master.link.problem is None
    master_task.cancel()
    await eventually(lambda: not simulator.plants["main"].outputs)
    sim_task.cancel()
    master.link.close()
    sim_link.close()
