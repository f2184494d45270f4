"""Sends polls a few at a time, repeats those that go unanswered, and never waits longer than it is allowed."""

import asyncio
from collections import deque
from collections.abc import Iterable

from bmsd.bus.link import Link
from bmsd.bus.poll import Poll

MIN_TIMER_S = 0.001  # uvloop rounds a shorter timer to none.


class Poller:
    """Runs one link's polls, with a timeout and retries for each."""

    def __init__(self, link: Link, timeout_s: float) -> None:
        self._link, self._timeout_s = link, timeout_s
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[Poll] = deque()
        self._in_flight: dict[Poll, float] = {}  # Each poll has the time at which it was sent.
        self._idle = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self.retries = 0
        self.abandoned = 0  # So many were in flight as the last exchange ended, and may still be queued.

    async def exchange(self, polls: Iterable[Poll], tries: int, until_s: float) -> None:
        self._waiting.extend(polls)
        try:
            while (now_s := self._loop.time()) < until_s:
                for poll in [poll for poll in self._in_flight if self._overdue_at_s(poll) <= now_s]:
                    self._give_up(poll, tries)
                self._idle.clear()
                self._send_more()
                if not self._in_flight:
                    return
                self._wake_when_overdue(until_s)
                await self._idle.wait()
                self._stop_timer()
                self._link.catch_up()
        finally:
            self._stop_timer()
            self.abandoned = len(self._in_flight)
            self._waiting.clear()
            self._in_flight.clear()

    def answered(self, poll: Poll) -> None:
        poll.is_answered = True
        if self._in_flight.pop(poll, None) is not None:
            self._send_more()
            if not self._in_flight:
                self._idle.set()

    def _overdue_at_s(self, poll: Poll) -> float:
        return self._in_flight[poll] + max(poll.timeout_s, self._timeout_s)

    def _wake_when_overdue(self, until_s: float) -> None:
        """Most timers find that their poll was answered long ago. They set the next one, and wake nothing."""
        left_s = min([until_s, *map(self._overdue_at_s, self._in_flight)]) - self._loop.time()
        if left_s > 0:
            self._timer = self._loop.call_later(max(left_s, MIN_TIMER_S), self._wake_when_overdue, until_s)
        else:
            self._idle.set()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _give_up(self, poll: Poll, tries: int) -> None:
        del self._in_flight[poll]
        poll.timed_out = True
        if poll.asks < tries:
            self._waiting.append(poll)
        # If a cable is out, the others on it are silent too, and must not use up the time of the rest.
        self._waiting = deque(sorted(self._waiting, key=lambda waiting: waiting.cable is poll.cable))

    def _send_more(self) -> None:
        waiting, in_flight = self._waiting, self._in_flight
        while waiting and len(in_flight) < (window := waiting[0].window).on_the_bus:
            poll = waiting.popleft() if len(in_flight) < window.per_device else self._take_first_with_room()
            if poll is None:
                return
            if poll.is_answered:
                continue  # Its answer came late, but in time.
            if poll.asks:
                self.retries += 1
            poll.asks += 1
            # A frame that could not be sent times out like any other, which paces a full queue.
            in_flight[poll] = poll.asked_s = self._loop.time()
            self._link.send(poll.frame_id, poll.data)

    def _take_first_with_room(self) -> Poll | None:
        for poll in self._waiting:
            if len(self._in_flight) >= poll.window.on_the_bus:
                break
            if sum(sent.device is poll.device for sent in self._in_flight) < poll.window.per_device:
                self._waiting.remove(poll)
                return poll
        return None
