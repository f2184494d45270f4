"""A CAN bus inside one process. Frames take no time."""

import asyncio
from collections import deque
from collections.abc import Mapping

from bmsd.bus.link import Link


class Wire:
    """Carries each frame to every other link on it."""

    def __init__(self) -> None:
        self.links: list[WireLink] = []
        self._frames: deque[tuple[WireLink, int, bytes]] = deque()

    def attach(self) -> "WireLink":
        self.links.append(WireLink(self))
        return self.links[-1]

    def carry(self, sender: "WireLink", frame_id: int, data: bytes) -> None:
        if not self._frames:
            asyncio.get_running_loop().call_soon(self._deliver)
        self._frames.append((sender, frame_id, data))

    def _deliver(self) -> None:
        while self._frames:
            sender, frame_id, data = self._frames[0]
            for link in self.links:
                if link is not sender and link.plugged_in:
                    link.on_frame(frame_id, data)
            self._frames.popleft()


def attach_to_each(wires: Mapping[str, Wire]) -> dict[str, "WireLink"]:
    return {name: wire.attach() for name, wire in wires.items()}


class WireLink(Link):
    """One connection to a `Wire`."""

    def __init__(self, wire: Wire) -> None:
        super().__init__("simulated bus")
        self._wire = wire
        self.plugged_in = False

    def send(self, frame_id: int, data: bytes) -> bool:
        if self.plugged_in:
            self._wire.carry(self, frame_id, data)
        return self.plugged_in

    def maintain(self) -> None:
        self.plugged_in = self in self._wire.links

    def close(self) -> None:
        self.plugged_in = False
