"""The simulated side of one bus: the third-party devices on it, and its cable."""

import asyncio
import random
from collections.abc import Callable

from bmsd.bus.link import Link, Receiver
from bmsd.config.sim import Conditions
from bmsd.sim.devices.device import SimDevice
from bmsd.sim.plant import Plant


class SimBus:
    def __init__(self, name: str | None, link: Link, plants: list[Plant]) -> None:
        self.link, self._plants = link, plants
        self._name = "bus" if name is None else f"bus {name}"
        self._listeners: dict[int, list[tuple[SimDevice, Callable[[bytes], None]]]] = {}
        self._random = random.Random(0)
        # The simulated nodes hear the bus through this.
        self.on_frame: Receiver = lambda frame_id, data: None
        link.on_frame = self._on_frame

    @property
    def is_cut(self) -> bool:
        for plant in self._plants:  # noqa: SIM110, because this runs for every frame, and a generator is slow.
            if self._name in plant.conditions.device_faults:
                return True
        return False

    def add(self, device: SimDevice) -> None:
        for frame_id, handler in device.handlers.items():
            self._listeners.setdefault(frame_id, []).append((device, handler))

    def send(self, plant: Plant, frame_id: int, data: bytes) -> None:
        conditions = plant.conditions
        if self.is_cut or self.loses_a_frame(conditions):
            return
        if conditions.latency_ms:
            asyncio.get_running_loop().call_later(conditions.latency_ms / 1000, self.link.send, frame_id, data)
        else:
            self.link.send(frame_id, data)

    def loses_a_frame(self, conditions: Conditions) -> bool:
        return conditions.frame_loss > 0 and self._random.random() < conditions.frame_loss

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        if self.is_cut:
            return
        for device, handler in self._listeners.get(frame_id, ()):
            if device.fault != "silent" and not self.loses_a_frame(device.plant.conditions):
                handler(data)
        self.on_frame(frame_id, data)
