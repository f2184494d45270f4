"""Two ways to drive the product: the core alone on a bench, and the master in closed loop."""

import asyncio
import contextlib
import subprocess
import sys
import time
import tomllib
from pathlib import Path

from bmsd.config.load import load
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.core.controller import Controller
from bmsd.core.types import Readings
from bmsd.daemon.control_loop import ControlLoop
from bmsd.daemon.daemon import Daemon
from bmsd.daemon.inverter_status import inverter_status
from bmsd.devices.plan import BusPlan
from bmsd.paths import SHIPPED
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire, attach_to_each

PACK = {"chemistry": "nmc", "cells": 4, "capacity_ah": 2.5}
PACK_TOML = '[packs.main]\nchemistry = "nmc"\ncells = 4\ncapacity_ah = 2.5\n'
ALL_SENSORS = dict.fromkeys(["pack_voltage", "load_voltage", "isolation", "interlock", "relay_feedback"], True)


def config_of(poll=None, can=None, buses=None, **pack):
    return Config.model_validate(
        {"packs": {"main": PACK | pack}, "poll": poll or {}, "can": can or {}, "buses": buses or {}},
        context={"folder": Path(), "load": load},
    )


class Bench:
    """Feeds the core readings that stay as they are until changed. Relays obey unless told otherwise."""

    def __init__(self, open_loop=True, poll=None, **pack):
        config = config_of(poll, **pack)
        self.pack, self.period_s = config.packs["main"], config.poll.period_s
        self.controller = Controller(self.pack, config.poll, open_loop)
        self.values = {
            "cell_v": [self.pack.profile.nominal_v] * self.pack.all_cells,
            "temperature_c": [25.0],
            "current_a": 0.0,
            "isolation_ohm": 1e7,
            "interlock_closed": True,
            "load_v": 0.0,
        }
        self.now_s, self.decision, self.events = 0.0, None, []

    def readings(self):
        outputs = self.decision.outputs if self.decision else ()
        followers = {
            "pack_v": sum(filter(None, self.values["cell_v"])) / self.pack.strings,
            "contacts_closed": {relay: relay in outputs for relay in self.pack.relays.fitted},
        }
        return Readings(**followers | self.values)

    def step(self, **changes):
        self.values |= changes
        self.decision = self.controller.step(self.readings(), self.now_s)
        self.events += self.decision.events
        self.now_s += self.period_s
        return self.decision

    def run(self, seconds, **changes):
        for _ in range(round(seconds / self.period_s)):
            self.step(**changes)
        return self.decision

    def seconds_until(self, condition, limit_s=4000, **changes):
        """From the first sample with these changes to the first decision that meets the condition."""
        started_s = self.now_s
        while not condition(self.step(**changes)):
            assert self.now_s - started_s < limit_s, "it never happened"
        return round(self.now_s - self.period_s - started_s, 6)

    @property
    def faults(self):
        return names(self.decision)


def names(decision):
    return {fault.cause.name for fault in decision.faults}


class Rig:
    def __init__(self, config):
        self.config, self.wire = config, Wire()
        self.loop = asyncio.get_running_loop()
        self.inverter_wire = Wire()
        self.wires = {name: Wire() for name in config.buses}
        self.sim = Simulator(
            config, self.wire.attach(), inverter_link=self.inverter_wire.attach(), more_links=attach_to_each(self.wires)
        )
        self.plant = next(iter(self.sim.plants.values()))
        self.pack = next(iter(config.packs))
        self.events, self.frames = [], []
        self.sim_task = asyncio.create_task(self.sim.run())
        self._start_master()

    def _start_master(self):
        wires, plan = {None: self.wire} | self.wires, BusPlan(self.config)
        buses = {wires[name].attach(): drivers for name, drivers in plan.buses.items()}
        inverter_link = self.inverter_wire.attach() if self.config.inverter else None
        self.control_loop = ControlLoop(self.config, buses, self.sim.gpio, inverter_link)
        self.control_loop.observers.append(lambda cycle: self.events.extend(cycle.decisions[self.pack].events))
        self.master_task = asyncio.create_task(self.control_loop.run())

    def restart_master(self):
        self.kill_master()
        self._start_master()

    @property
    def decision(self):
        return self.control_loop.latest.decisions[self.pack]

    @property
    def inverter_status(self):
        return inverter_status(self.control_loop, self.control_loop.latest, self.loop.time())

    @property
    def faults(self):
        return names(self.decision)

    @property
    def trips(self):
        return [event.name for event in self.events if event.kind in ("trip", "latch")]

    def set(self, **conditions):
        self.sim.change(self.pack, Conditions(**conditions))

    def listen(self, wire=None):
        """Adds a witness, which records (time, ID, data) in `frames` and can send."""
        link = (wire or self.wire).attach()
        link.on_frame = lambda frame_id, data: self.frames.append((self.loop.time(), frame_id, data))
        link.maintain()
        return link

    async def until(self, condition, limit_s=60, every_s=0.1):
        """Returns the simulated seconds that it took."""
        started_s = self.loop.time()
        while not (self.control_loop.latest and condition()):
            assert self.loop.time() - started_s < limit_s, "it never happened"
            assert not self.sim_task.done(), self.sim_task.exception()
            assert not self.master_task.done() or self.master_task.cancelled(), self.master_task.exception()
            await asyncio.sleep(every_s)
        return self.loop.time() - started_s

    async def closed(self, limit_s=60):
        return await self.until(lambda: set(self.plant.pack.relays.carrying) <= self.plant.outputs, limit_s)

    def kill_master(self):
        """Like SIGKILL: it gets no last word."""
        self.master_task.cancel()
        self.control_loop.gpio = {}
        for wire in (self.wire, *self.wires.values()):
            wire.links[:] = [link for link in wire.links if link not in self.control_loop.links]
        for link in self.control_loop.links:
            link.close()


@contextlib.asynccontextmanager
async def closed_loop(config=None, **pack):
    rig = Rig(config or config_of(**pack))
    try:
        yield rig
    finally:
        for task in (rig.master_task, rig.sim_task):
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
    assert rig.control_loop.observer_failures == []  # The master contains them, which would hide a mistake in a test.


def wait_for(condition, limit_s=60):
    """For real threads and processes."""
    deadline_s = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.01)
    return result


async def eventually(condition, limit_s=60):
    async with asyncio.timeout(limit_s):
        while not condition():
            await asyncio.sleep(0.005)


@contextlib.contextmanager
def bmsd_process(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([sys.executable, "-m", "bmsd", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def shipped(name, period_ms=None, **sim):
    """A shipped config without its script. `sim` changes the first pack's simulation."""
    document = tomllib.loads((SHIPPED / "config" / f"{name}.toml").read_text())
    next(iter(document["packs"].values()))["sim"] |= {"steps": []} | sim
    return Config.model_validate(document | ({"poll": {"period_ms": period_ms}} if period_ms else {}))


@contextlib.asynccontextmanager
async def running(folder, state_dir=None, wall=None, config=None, path=None, **pack):
    """The whole daemon, with its store and socket in `folder`."""
    config, wire = config or config_of(**pack), Wire()
    wires = {name: Wire() for name in config.buses}
    inverter_wire = Wire()
    sim_end, daemon_end = (inverter_wire.attach() if config.inverter_can else None for _ in range(2))
    simulator = Simulator(config, wire.attach(), inverter_link=sim_end, more_links=attach_to_each(wires))
    loop, started_s = asyncio.get_running_loop(), time.time()
    wall = wall or (lambda: started_s + loop.time())
    state_dir, first = state_dir or folder / "state", next(iter(config.packs))
    hardware = {"more_links": attach_to_each(wires), "gpio": simulator.gpio, "inverter_link": daemon_end}
    service = Daemon(BusPlan(config), wire.attach(), folder / "sock", state_dir, wall, config_path=path, **hardware)
    service.set = lambda **conditions: simulator.change(first, Conditions(**conditions))
    service.simulator, service.plant = simulator, simulator.plants[first]
    service.inverter_wire = inverter_wire
    tasks = [asyncio.create_task(simulator.run()), asyncio.create_task(service.run())]
    await eventually(lambda: service.control_loop.latest)
    try:
        yield service
    finally:
        for task in tasks:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


def swings(values_a, by_a):
    """How often a limit turns round and moves by more than `by_a`."""
    count, direction, extreme_a = 0, -1, values_a[0]
    for value_a in values_a:
        if direction * (value_a - extreme_a) > 0:
            extreme_a = value_a
        elif abs(value_a - extreme_a) > by_a:
            count, direction, extreme_a = count + 1, -direction, value_a
    return count


def settled(store):
    """Virtual time outruns the disk, and would let it merge commits that are really a minute apart."""
    wait_for(lambda: not store._wake.is_set() and not store._jobs and store._busy_since_s is None)
