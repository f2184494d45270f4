"""Made-up devices on a second bus, beside bmsd's own nodes, through the real master."""

import asyncio
import contextlib
import math

import pytest

from bmsd.bus.poll import Poll
from bmsd.core.types import Subject
from bmsd.daemon.control_loop import ControlLoop
from bmsd.devices.driver import Driver
from bmsd.devices.plan import BusPlan
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire
from tests.support import closed_loop, config_of, eventually, names

BOARD_ID, POLL_ID, REPLY_ID = 0x401, 0x080, 0x120  # The first is also the ID of cell node 1's reply.
BROADCAST_S, MAX_AGE_S = 0.35, 1.0
CLOSED = {"charge", "discharge"}


class Board(Driver):
    """Broadcasts the pack's fourth cell, in mV, more slowly than the cycle runs."""

    volts, heard_s, reported_s = None, -math.inf, None

    def hear(self, frame_id, data, now_s):
        if frame_id == BOARD_ID:
            self.volts, self.heard_s = int.from_bytes(data) / 1000, now_s

    def report(self, readings, now_s):
        pack, is_fresh = readings["main"], now_s - self.heard_s <= MAX_AGE_S
        pack.cell_v = [*pack.cell_v[:3], self.volts if is_fresh else None]
        if is_fresh and self.heard_s == self.reported_s:
            pack.repeated |= {Subject("cell", 4)}
        self.reported_s = self.heard_s


class Meter(Driver):
    """Is polled for the load's voltage, in V."""

    def begin(self, decisions):
        self.poll, self.volts = Poll(POLL_ID), None
        return [self.poll]

    def hear(self, frame_id, data, now_s):
        if frame_id == REPLY_ID:
            self.volts = data[0]
            return self.poll
        return None

    def report(self, readings, now_s):
        readings["main"].load_v = self.volts


class TwoBuses:
    """A pack of four cells, of which the nodes measure three."""

    def __init__(self):
        three_cells, first, second = config_of(cells=3), Wire(), Wire()
        self.sim = Simulator(three_cells, first.attach())
        buses = {first.attach(): BusPlan(three_cells).drivers, second.attach(): [Board(), Meter()]}
        self.control_loop = ControlLoop(config_of(nodes=[{"id": 1, "count": 2}, {"id": 3, "cells": 2}]), buses)
        self.cycles, self.next_mv, self.usual_mv = [], [], 3700
        self.control_loop.observers.append(self.cycles.append)
        self.devices = second.attach()
        self.devices.on_frame = lambda frame_id, data: frame_id == POLL_ID and self.devices.send(REPLY_ID, b"\x0e")
        self.devices.maintain()

    async def broadcast(self):
        while True:
            await asyncio.sleep(BROADCAST_S)
            millivolts = self.next_mv.pop() if self.next_mv else self.usual_mv
            self.devices.send(BOARD_ID, millivolts.to_bytes(2))

    @property
    def outputs(self):
        return self.sim.plants["main"].outputs

    @property
    def faults(self):
        return set().union(*(names(cycle.decisions["main"]) for cycle in self.cycles))


@pytest.fixture
async def rig():
    rig = TwoBuses()
    tasks = [asyncio.create_task(job) for job in (rig.sim.run(), rig.broadcast(), rig.control_loop.run())]
    await eventually(lambda: rig.outputs == CLOSED)
    rig.cycles.clear()
    yield rig
    for task in tasks:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


async def test_three_drivers_on_two_buses_each_supply_their_part(rig):
    await asyncio.sleep(20 * BROADCAST_S)
    readings = [cycle.readings["main"] for cycle in rig.cycles]
    assert all(None not in each.cell_v[:3] and each.load_v == 14 for each in readings)
    assert {each.cell_v[3] for each in readings} == {3.7}
    assert sum(not each.repeated for each in readings) == pytest.approx(20, abs=1)
    assert (rig.faults, rig.outputs) == (set(), CLOSED)


async def test_one_slow_sample_never_trips_and_a_sustained_excursion_does(rig):
    rig.next_mv = [4400]
    await asyncio.sleep(5)
    assert [cycle.readings["main"].cell_v[3] for cycle in rig.cycles].count(4.4) >= 3
    assert not rig.faults
    rig.usual_mv = 4400
    await eventually(lambda: "charge" not in rig.outputs, limit_s=5)
    assert rig.faults == {"cell_over_voltage"}


async def test_a_lost_bus_opens_the_relays_and_costs_the_other_bus_nothing(rig):
    rig.devices.close()
    await eventually(lambda: not rig.outputs & CLOSED, limit_s=5)
    [fault] = rig.cycles[-1].decisions["main"].faults
    assert (fault.cause.name, fault.cause.subject) == ("missing_reading", "cell 4")
    assert all(None not in cycle.readings["main"].cell_v[:3] for cycle in rig.cycles)
    assert (rig.cycles[-1].readings["main"].load_v, rig.control_loop.missed_cycles) == (None, 0)


@pytest.mark.parametrize(("is_flipped", "expected_a"), [(False, 1.5), (True, -1.5)])
async def test_a_key_turns_the_current_round(is_flipped, expected_a):
    async with closed_loop(sensors={"flip_current": is_flipped}, sim={"charger_a": 1.5}) as rig:
        await rig.until(lambda: rig.decision.current_a)
        assert rig.decision.current_a == pytest.approx(expected_a, abs=0.02)
