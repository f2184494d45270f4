"""Sends commands, which wait for no answer, in bursts that fit Linux's transmit queue."""

import asyncio
from collections.abc import Sequence

from bmsd.bus.link import Frame, Link
from bmsd.bus.poll import IN_FLIGHT, MAX_IN_FLIGHT

QUEUE_FRAMES = 10  # Linux drops what is sent beyond this
HEADER_BITS, BYTE_BITS = 80, 10  # These are the most that a frame takes, with a 29-bit ID and bit stuffing.
OUR_FRACTION = 0.5  # Commands take this much of the bus. The rest is for replies and broadcasts.


class Pacer:
    """The transmit queue for one link's commands."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._time = asyncio.get_running_loop().time
        self._waiting: Sequence[Frame] = ()
        self._empty_at_s = 0.0
        self.is_busy = False  # Polls might not fit in the queue until `make_room` is over.

    def send(self, frames: Sequence[Frame], ahead: int = IN_FLIGHT) -> None:
        """Send now what fits behind `ahead` frames. The rest replace any that still wait, which are out of date."""
        room = QUEUE_FRAMES - ahead
        burst, self._waiting = frames[:room], frames[room:]
        for frame in burst:
            self._link.send(*frame)
        self.is_busy = len(frames) > QUEUE_FRAMES - MAX_IN_FLIGHT
        if self.is_busy:
            sizes = [8] * ahead + [len(data) for _, data in burst]
            bits = HEADER_BITS * len(sizes) + BYTE_BITS * sum(sizes)
            self._empty_at_s = self._time() + bits / (OUR_FRACTION * self._link.bitrate)

    async def send_the_rest(self) -> None:
        while self._waiting:
            await self._until_empty()
            self.send(self._waiting)

    async def make_room(self) -> None:
        await self.send_the_rest()
        if self.is_busy:
            await self._until_empty()
            self.is_busy = False

    async def _until_empty(self) -> None:
        await asyncio.sleep(self._empty_at_s - self._time())
