"""What every simulated device has: a place in the pack, a bus, and things that go wrong."""

import asyncio
from collections.abc import Callable, Iterable
from typing import NamedTuple

from bmsd.bus.link import Frame
from bmsd.config.device import Device
from bmsd.sim.sensors import Sensors


class Seat(NamedTuple):
    """Where a device is fitted."""

    sensors: Sensors
    cells: range  # The indexes of the cells that it measures.
    temperatures: range  # The indexes of its probes.
    send: Callable[[int, bytes], None]


class SimDevice:
    """The base of the simulated third-party devices."""

    def __init__(self, settings: Device, seat: Seat, address: int | None = None) -> None:
        self.name = settings.driver if address is None else f"{settings.driver} {address}"
        self.seat, self.sensors, self.plant = seat, seat.sensors, seat.sensors.plant
        self.broadcasts: list[tuple[float, Callable[[], Iterable[Frame]]]] = []  # Each period, and its frames.
        self.handlers: dict[int, Callable[[bytes], None]] = {}  # They are keyed by frame ID.
        self.forbidden: list[Frame] = []  # Frames that it has heard, and that bmsd must never send.
        self._driver = settings.driver
        self._last_sent: dict[int, bytes] = {}

    @property
    def fault(self) -> str | None:
        faults = self.plant.conditions.device_faults
        return faults.get(self.name) or faults.get(self._driver)

    def advance(self, elapsed_s: float) -> None:
        """What it does by itself, with or without a bus."""

    def forbid(self, frame_id: int, data: bytes) -> None:
        self.forbidden.append((frame_id, data))

    def send(self, frames: Iterable[Frame]) -> None:
        if (fault := self.fault) == "silent":
            return
        for frame_id, data in frames:
            if fault != "stuck" or frame_id not in self._last_sent:
                self._last_sent[frame_id] = data
            self.seat.send(frame_id, self.garbled(data) if fault == "garbled" else self._last_sent[frame_id])

    def garbled(self, data: bytes) -> bytes:
        """With no checksum, only its length can show that a frame is wrong."""
        return data[:1]

    async def broadcast(self, every_s: float, frames: Callable[[], Iterable[Frame]]) -> None:
        while True:
            self.send(frames())
            await asyncio.sleep(every_s)

    def current_a(self) -> float | None:
        """A config that flips the sign has a sensor that is mounted backwards."""
        current_a = self.sensors.current_a()
        return current_a and (-current_a if self.plant.pack.sensors.flip_current else current_a)

    def temperature_c(self, position: int) -> float | None:
        """Its probes are spread evenly over its cells, or over the pack if it has none."""
        cells, probes = self.seat.cells or range(self.plant.pack.all_cells), self.seat.temperatures
        return self.sensors.temperature_c(probes[position], cells[position * len(cells) // len(probes)])


def clamped(value: float, low: int, high: int) -> int:
    """The nearest whole number in that range."""
    return max(low, min(high, round(value)))
