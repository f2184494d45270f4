"""Puts the plants and their nodes and devices on their links, and runs their scripts."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial

from bmsd.bus.codec import Message
from bmsd.bus.link import Link
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.devices.nodes.protocol import Codec
from bmsd.sim.accessories import BalancerNode, ChargerNode
from bmsd.sim.bus import SimBus
from bmsd.sim.clock import VirtualTimeLoop
from bmsd.sim.devices.catalogue import hardware_for
from bmsd.sim.devices.device import Seat, SimDevice
from bmsd.sim.gpio import SimLines
from bmsd.sim.inverter import SimInverter
from bmsd.sim.nodes import MAX_LEASE_S, CellNode, Handler, PackNode, SimNode
from bmsd.sim.plant import Plant
from bmsd.sim.sensors import Sensors


class Simulator:
    """All of the simulated hardware of one config."""

    def __init__(
        self,
        config: Config,
        link: Link,
        say: Callable[[str], None] = lambda text: None,
        inverter_link: Link | None = None,
        more_links: Mapping[str, Link] | None = None,
    ) -> None:
        """`link` is that of `[can]`, and `more_links` are those of `[buses]`."""
        self.plants = {name: Plant(pack, config.poll.period_s) for name, pack in config.packs.items()}
        self.sensors = {name: Sensors(plant) for name, plant in self.plants.items()}
        self.nodes: dict[str, SimNode] = {}
        self.script_ended = asyncio.Event()
        self.devices: list[SimDevice] = []
        plants = list(self.plants.values())
        self.gpio = {
            name: SimLines(plant, config.poll.lease_s) for name, plant in self.plants.items() if plant.pack.gpio.lines
        }
        links = [(None, link), *(more_links or {}).items()]
        self._buses = {name: SimBus(name, each, plants) for name, each in links}
        self.links = [each for name, each in links if name or config.uses_can]
        self._say = say
        self._tick_s = config.poll.period_s
        self._loop = asyncio.get_running_loop()
        self._started_s = self._advanced_s = self._loop.time()
        steps = [(step, name) for name, pack in config.packs.items() for step in pack.sim.steps]
        self._steps = deque(sorted(steps, key=lambda item: item[0].at_s))

        codec = Codec(config.can.dbc)
        for sensors in self.sensors.values():
            self._add_nodes(sensors, codec)
            self._add_devices(sensors)
        chargers: dict[int, list[Plant]] = {}
        for plant in self.plants.values():
            if plant.pack.charger_node:
                chargers.setdefault(plant.pack.charger_node, []).append(plant)
        self.nodes |= {f"charger {number}": ChargerNode(number, fed, codec) for number, fed in chargers.items()}
        self._routes: dict[int, tuple[SimNode, Message, Handler]] = {
            message.base_id + node.id: (node, message, handler)
            for node in self.nodes.values()
            for message, handler in node.handlers.items()
        }
        self._buses[None].on_frame = self._on_frame
        self.inverter = config.inverter and SimInverter(config.inverter, plants, inverter_link or link)

    def _add_nodes(self, sensors: Sensors, codec: Codec) -> None:
        plant = sensors.plant
        cells = probes = 0
        for settings in plant.pack.cell_nodes:
            self.nodes[f"node {settings.id}"] = CellNode(settings, cells, probes, sensors, codec)
            cells, probes = cells + settings.cells, probes + settings.temperatures
        if plant.pack.has_pack_node:
            self.nodes[f"pack node {plant.pack.pack_node}"] = PackNode(sensors, codec)
        if transfer := plant.pack.transfer:
            balancer = BalancerNode(transfer.node, transfer.patterns, plant, codec)
            self.nodes[f"active balancer {transfer.node}"] = balancer

    def _add_devices(self, sensors: Sensors) -> None:
        for settings, cell, probe in sensors.plant.pack.placed_devices:
            bus = self._buses[settings.bus]
            cells, probes = range(cell, cell + settings.cell_count), range(probe, probe + settings.temperature_count)
            for device in hardware_for(settings, Seat(sensors, cells, probes, partial(bus.send, sensors.plant))):
                self.devices.append(device)
                bus.add(device)

    def change(self, pack: str, changes: Conditions) -> None:
        """Apply the conditions that `changes` names."""
        plant, names = self.plants[pack], changes.model_fields_set & Conditions.model_fields.keys()
        self._advance()
        plant.conditions = plant.conditions.model_copy(update={name: getattr(changes, name) for name in names})
        plant.solve()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._tick())
            for device in self.devices:
                for every_s, frames in device.broadcasts:
                    group.create_task(device.broadcast(every_s, frames))

    async def _tick(self) -> None:
        while True:
            for link in self.links:
                link.maintain()
            self._advance()
            while self._steps and self._steps[0][0].at_s <= self._loop.time() - self._started_s:
                step, pack = self._steps.popleft()
                self.change(pack, step)
                if step.say:
                    self._say(step.say)
                if isinstance(self._loop, VirtualTimeLoop):  # Only there is the daemon's host ours to stall.
                    self._loop.stall(step.stall_s)
                if not self._steps:
                    self.script_ended.set()
            await asyncio.sleep(self._tick_s)

    def _advance(self) -> None:
        """After a stall, tick by tick for as long as a lease may last, so that each ends when it should."""
        now_s = self._loop.time()
        ticks_end_s = min(now_s - 2 * self._tick_s, self._advanced_s + MAX_LEASE_S)
        while self._advanced_s < ticks_end_s:
            self._advance_to(self._advanced_s + self._tick_s)
        self._advance_to(now_s)

    def _advance_to(self, now_s: float) -> None:
        for name, node in self.nodes.items():
            if node.expire(now_s):
                self._say(f"{name}: the lease ran out, outputs dropped")
        for name, lines in self.gpio.items():
            if lines.expire(now_s):
                self._say(f"{name}: the heartbeat stopped, and the watchdog dropped the relays")
        for plant in self.plants.values():
            plant.advance(now_s - self._advanced_s)
        for device in self.devices:
            device.advance(now_s - self._advanced_s)
        if self.inverter:
            self.inverter.advance(now_s - self._advanced_s)
        for plant in self.plants.values():
            plant.solve()
        self._advanced_s = now_s

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        if frame_id not in self._routes:
            return
        node, message, handler = self._routes[frame_id]
        values, conditions, bus = message.decode(data), node.plant.conditions, self._buses[None]
        if values is None or node.is_silent or bus.loses_a_frame(conditions):
            return
        now_s = self._loop.time()
        if now_s - self._advanced_s > self._tick_s / 4:
            self._advance()
        if reply := handler(values, now_s):
            message, values = reply
            bus.send(node.plant, message.base_id + node.id, message.encode(values))
            if isinstance(node, CellNode) and node.id in conditions.twin_nodes:
                bus.send(node.plant, message.base_id + node.id, message.encode(values | {"Serial": 1}))
