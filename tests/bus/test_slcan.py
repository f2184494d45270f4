"""python-can's slcan driver on a pseudo-terminal, with this end playing the adapter."""

import os
import sys
import tty

import pytest

from bmsd.bus import adapter
from bmsd.bus.interfaces import link_for
from bmsd.config.root import Can
from tests.support import PACK_TOML, eventually

pytestmark = pytest.mark.real_time

LINE = b"t401805000042CEFF0F32\r"
MARK, MARKED = b"t7FF1AA\r", (0x7FF, b"\xaa")


class Adapter:
    def __init__(self):
        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        self.link = link_for(Can(interface="slcan", channel=os.ttyname(self.far), sleep_after_open=0))
        self.frames = []
        self.link.on_frame = lambda *frame: self.frames.append(frame)

    async def until_a_frame_gets_through(self):
        self.frames.clear()
        await eventually(lambda: os.write(self.near, MARK) and MARKED in self.frames)


@pytest.fixture
async def port():
    port = Adapter()
    port.link.maintain()
    await port.until_a_frame_gets_through()
    yield port
    port.link.close()
    os.close(port.near)
    os.close(port.far)


@pytest.mark.parametrize("instead", [b"", b"Z", b"\xff", b"\xc3", b"\0", b"\r", b"\a"])
async def test_no_garbled_character_in_any_place_closes_the_port(port, instead):
    bus = port.link._bus
    for place in range(len(LINE)):
        os.write(port.near, LINE[:place] + instead + LINE[place + 1 :])
        await port.until_a_frame_gets_through()
    assert (port.link._bus is bus, port.link.problem) == (True, None)
    assert port.link.error_frames >= 8  # at least a cut through each byte of the data


async def test_nothing_but_garbage_is_named_and_reopens_the_port(port, monkeypatch):
    monkeypatch.setattr(adapter, "REOPEN_AFTER_S", 0.01)
    bus = port.link._bus
    os.write(port.near, b"tXYZ\r" * adapter.MAX_GARBLED)
    await eventually(lambda: "50 frames in a row could not be read" in (port.link.problem or ""))
    await port.until_a_frame_gets_through()
    assert (port.link._bus is bus, port.link.problem) == (False, None)


async def test_an_unplugged_adapter_is_no_garbled_line(port):
    os.close(port.near)
    port.near = os.open(os.devnull, os.O_WRONLY)
    await eventually(lambda: "is not working" in (port.link.problem or ""))
    assert port.link.error_frames == 0


def test_without_pyserial_the_extra_is_named_and_the_config_is_still_valid(bmsd, write, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "serial", None)
    config = write("a.toml", f'{PACK_TOML}[can]\ninterface = "slcan"\nchannel = "{tmp_path}/absent"\n')
    places = ["--socket", tmp_path / "sock", "--state-dir", tmp_path]
    for command, exit_status in ((["check"], 0), (["run", *places], 1), (["scan"], 1), (["test-node", 1], 1)):
        status, out, err = bmsd(*command, "--config", config)
        assert (status, "needs pyserial" in out + err, ".[serial]" in out + err) == (exit_status, True, True)
