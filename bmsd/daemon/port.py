"""The transmit scheduler: joins one link to the drivers on it, and sends what they ask for when it is due."""

import asyncio
import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

from bmsd.bus.link import Frame, Link
from bmsd.bus.pacer import Pacer
from bmsd.bus.poll import IN_FLIGHT, MAX_IN_FLIGHT, WIDEST_WINDOW, Poll
from bmsd.bus.poller import MIN_TIMER_S, Poller
from bmsd.core.controller import PackState
from bmsd.core.types import Decision
from bmsd.devices.driver import Driver
from bmsd.devices.transmission import Slot, Transmission

TRIES = 3
STAGGER_FRACTION = 0.5  # This much of the spare time is used, so that the last replies come before the next cycle.
MAX_STAGGER_S = 0.01  # A BMW board's replies last about this long.
PACED_GAP_S = 0.02
PACED_STALE_AFTER_S = 1.0
REPLY_GAP_S = 0.002  # A long reply then fits in Linux's transmit queue, and in the receiver's buffers.
MAX_QUEUED_REPLIES = 20  # A flood of requests must not build up a backlog of old replies.


class Port:
    """One bus. Polls go first in a cycle, then the relay commands, and then the drivers' periodic frames.

    Timed frames and replies go out between cycles too, but only until the last cycle's lease ends.
    """

    def __init__(self, link: Link, drivers: Sequence[Driver], reply_timeout_s: float) -> None:
        self.link = link
        self.poller = Poller(link, reply_timeout_s)
        self.pacer = Pacer(link)
        self._drivers = drivers
        self._loop = asyncio.get_running_loop()
        self._cycle_s = self._paced_s = -math.inf  # When the latest cycle, and the latest paced round, were due.
        self._paced: dict[int, bytes] = {}  # What is left of that round, by ID.
        self._paced_timer: asyncio.TimerHandle | None = None
        self._lease_ends_s = -math.inf
        self._timed = [each for driver in drivers for each in driver.transmissions if each.slot == "timed"]
        self._timers: dict[int, asyncio.TimerHandle] = {}  # By place in that list.
        self._repliers = {frame_id: driver for driver in drivers for frame_id in driver.requests}
        self._replies: deque[Frame] = deque(maxlen=MAX_QUEUED_REPLIES)
        self._reply_timer: asyncio.TimerHandle | None = None
        link.on_frame = self._on_frame

    async def poll(self, decisions: Mapping[str, Decision], cycle_s: float, until_s: float) -> None:
        self._cycle_s = cycle_s
        polls = chain(*[driver.begin(decisions) for driver in self._drivers])
        await self.poller.exchange(polls, TRIES, until_s)

    async def use_spare_time(self, until_s: float) -> None:
        if self.pacer.is_busy:
            await self.pacer.make_room()
        polls = [poll for driver in self._drivers for poll in driver.spare_polls()]
        if frames := self._due("staggered"):
            polls += await self._stagger(frames, until_s)
        await self.poller.exchange(polls, 1, until_s)

    async def _stagger(self, frames: Sequence[Frame], until_s: float) -> list[Poll]:
        """Spreads the frames out, so that their replies do not overflow the adapter.

        If time is too short for that, they are returned as polls, which the poller sends a few at a time.
        """
        start_s = self._loop.time()
        gap_s = min(MAX_STAGGER_S, STAGGER_FRACTION * (until_s - start_s) / len(frames))
        if gap_s < MIN_TIMER_S:
            return [Poll(frame_id, data, device=frame_id, window=WIDEST_WINDOW) for frame_id, data in frames]
        for number, frame in enumerate(frames):
            await asyncio.sleep(start_s + number * gap_s - self._loop.time())
            self.link.send(*frame)
        return []

    def follow(self, states: Mapping[str, PackState], cycle_s: float, lease_s: float) -> None:
        """Hands the drivers this cycle's outcome, renews the lease, and starts any round of paced frames."""
        self._cycle_s = cycle_s
        for driver in self._drivers:
            driver.follow(states, cycle_s)
        self._lease_ends_s = cycle_s + lease_s
        for index, transmission in enumerate(self._timed):
            if index not in self._timers:
                self._send_timed(index, transmission, self._loop.time())
        if frames := dict(self._due("paced")):
            # The first frame has the limits. Then comes what an interrupted round has not sent, so none is starved.
            order = [next(iter(frames)), *self._paced, *frames]
            self._paced = {frame_id: frames[frame_id] for frame_id in order if frame_id in frames}
            self._paced_s = cycle_s
            if not self._paced_timer:
                self._send_paced()

    def _send_paced(self) -> None:
        self._paced_timer = None
        if self._paced and self._loop.time() < self._paced_s + PACED_STALE_AFTER_S:
            frame_id = next(iter(self._paced))
            self.link.send(frame_id, self._paced.pop(frame_id))
            self._paced_timer = self._loop.call_later(PACED_GAP_S, self._send_paced)

    def _send_timed(self, index: int, transmission: Transmission, due_s: float) -> None:
        self._timers.pop(index, None)
        now_s = self._loop.time()
        if now_s >= self._lease_ends_s:
            return
        for frame in transmission.frames():
            self.link.send(*frame)
        # After a delay, the periods that were missed are skipped, never sent in a burst.
        next_s = max(due_s + transmission.period_s, now_s + transmission.period_s / 2)
        self._timers[index] = self._loop.call_at(next_s, self._send_timed, index, transmission, next_s)

    def _send_reply(self) -> None:
        self._reply_timer = None
        if self._replies and self._loop.time() < self._lease_ends_s:
            self.link.send(*self._replies.popleft())
            self._reply_timer = self._loop.call_later(REPLY_GAP_S, self._send_reply)
        else:
            self._replies.clear()

    def _due(self, slot: Slot) -> list[Frame]:
        in_slot = (each for driver in self._drivers for each in driver.transmissions if each.slot == slot)
        return [frame for transmission in in_slot for frame in transmission.take(self._cycle_s)]

    def command(self, outputs: Mapping[str, frozenset[str]]) -> None:
        """In the order given. What does not fit in the queue follows first thing in the spare time."""
        self.pacer.send(self._frames_for(outputs))

    def turn_off(self, packs: Iterable[str]) -> None:
        """The relays go first. This may come at any moment, so polls or commands may still be queued."""
        self._paced.clear()
        self._lease_ends_s = -math.inf
        ahead = MAX_IN_FLIGHT if self.pacer.is_busy else max(IN_FLIGHT, self.poller.abandoned)
        frames = self._frames_for(dict.fromkeys(packs, frozenset()))
        try:
            frames += [frame for driver in self._drivers for frame in driver.turn_off()]
        finally:  # The master may be stopping for a bug in that very driver.
            self.pacer.send(frames, ahead)

    def _frames_for(self, outputs: Mapping[str, frozenset[str]]) -> list[Frame]:
        relays = [frame for each in outputs.items() for driver in self._drivers for frame in driver.command(*each)]
        return relays + self._due("with-relays")

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        now_s = self._loop.time()
        for driver in self._drivers:
            if poll := driver.hear(frame_id, data, now_s):
                self.poller.answered(poll)
        if frame_id in self._repliers and now_s < self._lease_ends_s:
            self._replies.extend(self._repliers[frame_id].reply(frame_id, data, now_s))
            if not self._reply_timer:
                self._send_reply()
