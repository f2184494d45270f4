"""The master on a link that, unlike vcan, takes time over each frame and drops what does not fit."""

import asyncio
import contextlib
from collections import Counter, deque
from pathlib import Path

import pytest

from bmsd.bus.link import EXTENDED_ID
from bmsd.config.load import load
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.daemon.control_loop import ControlLoop
from bmsd.devices.plan import BusPlan
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire, WireLink

TX_QUEUE_LEN = 10  # drivers/net/can/dev/dev.c
NAMES = [f"p{number}" for number in range(1, 16)]


class QueuedLink(WireLink):
    def __init__(self, wire, bitrate):
        super().__init__(wire)
        wire.links.append(self)
        self.bitrate, self.queue, self.carried = bitrate, deque(), []

    def send(self, frame_id, data):
        if len(self.queue) == TX_QUEUE_LEN:
            self.unsent_frames += 1
            return False
        self.queue.append((frame_id, data))
        if len(self.queue) == 1:
            self._start()
        return True

    def _start(self):
        frame_id, data = self.queue[0]
        bits = (80 if frame_id & EXTENDED_ID else 55) + 10 * len(data)  # with the most stuffing
        asyncio.get_running_loop().call_later(bits / self.bitrate, self._finish)

    def _finish(self):
        self.carried.append(self.queue.popleft())
        super().send(*self.carried[-1])
        if self.queue:
            self._start()


class Site:
    def __init__(self, packs, bitrate=500_000, period_ms=100):
        tables = {"packs": packs, "can": {"bitrate": bitrate}, "poll": {"period_ms": period_ms}}
        config, wire = Config.model_validate(tables, context={"folder": Path(), "load": load}), Wire()
        self.sim, self.link = Simulator(config, wire.attach()), QueuedLink(wire, bitrate)
        plan = BusPlan(config)
        plan.check_load()
        self.drivers = plan.drivers
        self.control_loop = ControlLoop(config, {self.link: plan.drivers}, self.sim.gpio)
        self._simulating, self._running = map(asyncio.create_task, (self.sim.run(), self.control_loop.run()))

    @property
    def closed(self):
        return [name for name, plant in self.sim.plants.items() if "discharge" in plant.outputs]

    async def stop(self):
        """Returns what was carried from then on, in far less than a lease."""
        self.link.carried.clear()
        self._running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._running
        await asyncio.sleep(0.02)
        self._simulating.cancel()
        return self.link.carried


def fifteen_packs():
    cell = {"chemistry": "nmc", "cells": 1, "capacity_ah": 2.5}
    return {name: cell | {"pack_node": n, "nodes": [{"id": n}]} for n, name in enumerate(NAMES, 1)}


@pytest.mark.parametrize(("bitrate", "period_ms"), [(500_000, 100), (125_000, 120)])
async def test_fifteen_packs_all_hear_their_relay_frames_and_all_open_at_a_stop(bitrate, period_ms):
    site = Site(fifteen_packs(), bitrate, period_ms)
    await asyncio.sleep(4)
    assert site.closed == NAMES
    await site.stop()
    assert (site.closed, site.link.unsent_frames, site.control_loop.missed_cycles) == ([], 0, 0)


async def test_an_opening_goes_ahead_of_the_other_packs_frames():
    site, queued_at_the_trip = Site(fifteen_packs()), []
    await asyncio.sleep(3)

    def observe(cycle):
        if "discharge" not in cycle.decisions["p15"].outputs and not queued_at_the_trip:
            queued_at_the_trip.extend(frame_id for frame_id, _ in site.link.queue)

    site.control_loop.observers.append(observe)
    site.sim.change("p15", Conditions(sensor_reads_c={1: 70}))
    await asyncio.sleep(4)
    first_id = site.drivers[0].codec["RelayCommand"].base_id
    assert [frame_id - first_id for frame_id in queued_at_the_trip[:3]] == [15, 1, 2]
    assert site.closed == NAMES[:-1]
    await site.stop()


async def test_a_stop_ends_the_bleeding_of_thirty_nodes():
    sim = {"soc_pct": [70] + [90] * 30}
    site = Site({"main": {"chemistry": "nmc", "cells": 31, "capacity_ah": 2.5, "sim": sim}})
    site.sim.change("main", Conditions(charger_a=1))
    for _ in range(300):
        await asyncio.sleep(0.1)
        if site.control_loop.latest and sum(map(bool, site.control_loop.latest.readings["main"].bleed_pct)) == 30:
            break
    codec = site.drivers[0].codec
    relays, *polls = await site.stop()
    assert relays[0] == codec["RelayCommand"].base_id + 1
    assert [codec["CellPoll"].decode(data)["LevelA"] for _, data in polls] == [0] * 30
    assert site.link.unsent_frames == 0


async def test_a_stop_in_the_middle_of_a_round_reaches_twelve_bmw_boards_and_the_charger():
    devices = [{"driver": "bmw-phev", "boards": list(range(12))}, {"driver": "ivt-s"}, {"driver": "elcon"}]
    gpio = {"charge": 17, "discharge": 27, "heartbeat": 22}
    pack = {"chemistry": "nmc", "cells": 192, "capacity_ah": 26, "devices": devices, "gpio": gpio}
    site = Site({"main": pack | {"charging": {"current_a": 5}}})
    await asyncio.sleep(2)
    async with asyncio.timeout(1):
        while len(site.link.queue) < 2:
            await asyncio.sleep(0.0001)
    queued = Counter(frame_id for frame_id, _ in site.link.queue)
    carried = Counter(frame_id for frame_id, _ in await site.stop())
    assert set(carried - queued) == {*range(0x080, 0x08C), EXTENDED_ID | 0x1806_E5F4}
    assert site.link.unsent_frames == 0
