"""The simulated devices' own bytes, against frames recorded from real ones or printed in their documents."""

import asyncio
import contextlib

import pytest

from bmsd.bus.link import EXTENDED_ID
from bmsd.config.sim import Conditions
from bmsd.sim.devices.boards import bmw_crc
from bmsd.sim.devices.crc import crc_remainder
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire
from tests.sim.hardware import ON_GPIO
from tests.support import config_of

PHEV, I3 = ({"driver": name, "cells": [4]} for name in ("bmw-phev", "bmw-i3"))
PHEV_MEASURE, PHEV_BLEED, I3_MEASURE, I3_BLEED = "C71000004001", "740E00004801", "681000500000", "740E00500800"


class Bench:
    def __init__(self, simulator, link):
        self.plant, self.frames, self.send = simulator.plants["main"], {}, link.send
        link.on_frame = self.frames.__setitem__
        link.maintain()

    async def poll(self, payload):
        data = bytes.fromhex(payload + "10")
        self.send(0x080, data + bytes([bmw_crc(0x080, data)]))
        await asyncio.sleep(0.25)


@contextlib.asynccontextmanager
async def bench(*devices, sim=None, **pack):
    has_current = any(device["driver"] in ("ivt-s", "lem-cab", "jk") for device in devices)
    pack |= {} if has_current or "charging" in pack else {"sensors": {"current": "none"}}
    sim = {"noise_mv": 0, "lead_ohm": 0} | (sim or {})
    config, wire = config_of(devices=list(devices), gpio=ON_GPIO, sim=sim, **pack), Wire()
    simulator = Simulator(config, wire.attach())
    found, task = Bench(simulator, wire.attach()), asyncio.create_task(simulator.run())
    await asyncio.sleep(1.6)
    yield found
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


@pytest.mark.parametrize(("frame_id", "data"), [(0x080, "C7100000200010E8"), (0x120, "190E1A0E1A0E0096")])
def test_the_crc_is_that_of_recorded_frames(frame_id, data):
    assert bmw_crc(frame_id, bytes.fromhex(data)[:7]) == bytes.fromhex(data)[7]


def test_the_cabs_crc_gives_the_check_value_of_sae_j1850():
    assert crc_remainder(b"123456789", initial=0xFF) ^ 0xFF == 0x4B


def reads(name, value):
    return {"sensor_errors": {name: {"reads": value}}}


@pytest.mark.parametrize(
    ("device", "sim", "frame_id", "first_byte", "expected"),
    [
        ({"driver": "lem-cab", "current_bits": 24}, reads("current", -0.641), 0x3C2, 1, "7FFD7F"),
        ({"driver": "ivt-s"}, reads("pack voltage", 35), 0x522, 2, "000088B8"),
        ({"driver": "ivt-s", "byte_order": "little"}, reads("pack voltage", 375.808), 0x522, 2, "00BC0500"),
        ({"driver": "lem-cab"}, reads("current", -0.641), 0x3C2, 0, "7FFFFD7F"),
        ({"driver": "outlander", "cells": [4]}, reads("cell 1", 3.967), 0x612, 0, "0F7F"),
        ({"driver": "jk"}, reads("pack voltage", 57.1) | {"soc_pct": [99]}, 0x2F4, 0, "3B02A00F63000000"),
    ],
)
async def test_a_broadcast_has_the_published_bytes(device, sim, frame_id, first_byte, expected):
    async with bench(device, sim=sim) as bus:
        assert bus.frames[frame_id][first_byte:].startswith(bytes.fromhex(expected))


@pytest.mark.parametrize(("board", "own", "other"), [(PHEV, PHEV_MEASURE, I3_MEASURE), (I3, I3_MEASURE, PHEV_MEASURE)])
async def test_a_bmw_board_sends_only_its_status_until_it_gets_its_own_poll(board, own, other):
    async with bench(board, sim={"cell_reads_v": {1: 3.609, 2: 3.61, 3: 3.61}}) as bus:
        await bus.poll(other)
        bus.send(0x080, bytes.fromhex(own + "1000"))  # with a wrong CRC
        await asyncio.sleep(0.2)
        assert set(bus.frames) == {0x100}
        await bus.poll(own)
        assert bus.frames[0x120][:6] == bytes.fromhex("190E1A0E1A0E")


@pytest.mark.parametrize(("board", "bleed", "flag"), [(PHEV, PHEV_BLEED, 0), (I3, I3_BLEED, 0x8000)])
async def test_a_bleed_spoils_the_readings_and_outlasts_the_polls(board, bleed, flag):
    async with bench(board, sim={"soc_pct": [50, 80]}) as bus:  # 3.69 V and 3.97 V, about the target of 3.7 V
        await bus.poll(bleed)
        await bus.poll(bleed)
        assert int.from_bytes(bus.frames[0x120][:2], "little") == flag | 3690 + 70
        await asyncio.sleep(30)
        assert [bool(amps) for amps in bus.plant.bleed_a] == [False, True, False, True]
        assert bus.frames[0x100][4] == 0b1010


async def test_an_elcon_stops_five_seconds_after_a_command_and_restarts_at_the_next():
    async with bench({"driver": "elcon"}, {"driver": "lem-cab"}, PHEV, charging={"current_a": 1}) as bus:
        for _ in range(2):
            bus.send(EXTENDED_ID | 0x1806E5F4, bytes.fromhex("0999000F00000000"))
            await asyncio.sleep(4.8)
            assert bus.plant.setpoint == (245.7, 1.5)
            await asyncio.sleep(1.5)
            assert bus.plant.setpoint == (0, 0)
            assert bus.frames[EXTENDED_ID | 0x18FF50E5][4] & 0x10


def test_a_fault_of_no_known_device_is_refused():
    with pytest.raises(ValueError, match="ivt-s"):
        Conditions(device_faults={"shunt": "silent"})
