"""What is wired to a pack's GPIO lines: relays behind a heartbeat watchdog, their contacts, and the inputs."""

import asyncio
import math
from typing import Any

from bmsd.sim.plant import Plant


class SimLines:
    """Takes the place of the daemon's own lines."""

    def __init__(self, plant: Plant, watchdog_s: float) -> None:
        self._plant, self._watchdog_s = plant, watchdog_s
        self._lines = plant.pack.gpio.lines
        self._time = asyncio.get_running_loop().time
        self._drops_s = math.inf
        self.driven: frozenset[str] = frozenset()  # The lines that are on.

    def read_into(self, readings: Any) -> None:
        if "interlock" in self._lines:
            readings.interlock_closed = not self._plant.conditions.interlock_open
        if "key" in self._lines:
            readings.key_on = self._plant.conditions.key_on
        if "plug" in self._lines:
            readings.plugged_in = self._plant.conditions.plugged_in
        relays = [line.removesuffix("_feedback") for line in self._lines if line.endswith("_feedback")]
        closed = {relay: self._plant.is_closed(relay) for relay in relays}
        readings.contacts_closed = {**readings.contacts_closed, **closed}

    def write(self, outputs: frozenset[str]) -> None:
        # A pack node is sent every output that is on GPIO too, except the negative contactor.
        switched_here = self._lines.keys() & {"negative"} if self._plant.pack.has_pack_node else self._lines.keys()
        self.driven = outputs.intersection(self._plant.pack.gpio_lines)
        needs_heartbeat = self.driven.difference(self._lines) or (switched_here and outputs)
        self._drops_s = self._time() + self._watchdog_s if needs_heartbeat else math.inf
        if switched_here:
            self._plant.drive(self._plant.outputs.difference(switched_here) | outputs.intersection(switched_here))

    def expire(self, now_s: float) -> bool:
        """True if the watchdog has just dropped the relays."""
        if now_s < self._drops_s:
            return False
        self.close()
        return True

    def close(self) -> None:
        self.write(frozenset())
