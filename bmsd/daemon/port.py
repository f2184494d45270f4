"""Joins one link to the drivers on it, and does their I/O."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence

from bmsd.bus.link import Frame, Link
from bmsd.bus.pacer import Pacer
from bmsd.bus.poll import IN_FLIGHT, MAX_IN_FLIGHT, Poll
from bmsd.bus.poller import Poller
from bmsd.core.types import Decision
from bmsd.devices.driver import Driver

TRIES = 3
STAGGER_FRACTION = 0.5  # of the spare time. The rest lets the last replies come before the next cycle reads them.
MIN_STAGGER_S = 0.001  # uvloop has no shorter timer
MAX_STAGGER_S = 0.01  # about as long as a BMW board's replies last


class Port:
    def __init__(self, link: Link, drivers: Sequence[Driver], reply_timeout_s: float) -> None:
        self.link = link
        self.poller = Poller(link, reply_timeout_s)
        self.pacer = Pacer(link)
        self._drivers = drivers
        self._time = asyncio.get_running_loop().time
        link.on_frame = self._on_frame

    async def poll(self, decisions: Mapping[str, Decision], until_s: float) -> None:
        polls = [poll for driver in self._drivers for poll in driver.begin(decisions)]
        await self.poller.exchange(polls, TRIES, until_s)

    async def use_spare_time(self, until_s: float) -> None:
        if self.pacer.is_busy:
            await self.pacer.make_room()
        polls = [poll for driver in self._drivers for poll in driver.spare_polls()]
        await self._stagger([poll for poll in polls if poll.is_staggered], until_s)
        await self.poller.exchange([poll for poll in polls if not poll.asks], 1, until_s)

    async def _stagger(self, polls: Sequence[Poll], until_s: float) -> None:
        """Spreads the polls out, so that their replies do not overflow the adapter. Sends none if time is short."""
        if not polls:
            return
        start_s = self._time()
        gap_s = min(MAX_STAGGER_S, STAGGER_FRACTION * (until_s - start_s) / len(polls))
        if gap_s < MIN_STAGGER_S:
            return
        for number, poll in enumerate(polls):
            await asyncio.sleep(start_s + number * gap_s - self._time())
            poll.asks += 1
            self.link.send(poll.frame_id, poll.data)

    def command(self, outputs: Mapping[str, frozenset[str]]) -> None:
        """In the order given. What does not fit in the queue follows first thing in the spare time."""
        self.pacer.send(self._frames_for(outputs))

    def turn_off(self, packs: Iterable[str]) -> None:
        """The relays go first. This may come at any moment, so polls or commands may still be queued."""
        ahead = MAX_IN_FLIGHT if self.pacer.is_busy else max(IN_FLIGHT, self.poller.abandoned)
        frames = self._frames_for(dict.fromkeys(packs, frozenset()))
        try:
            frames += [frame for driver in self._drivers for frame in driver.turn_off()]
        finally:  # The master may be stopping for a bug in that very driver.
            self.pacer.send(frames, ahead)

    def _frames_for(self, outputs: Mapping[str, frozenset[str]]) -> list[Frame]:
        return [frame for pack, on in outputs.items() for driver in self._drivers for frame in driver.command(pack, on)]

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        now_s = self._time()
        for driver in self._drivers:
            if poll := driver.hear(frame_id, data, now_s):
                self.poller.answered(poll)
