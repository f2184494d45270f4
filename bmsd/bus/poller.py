"""Asks the nodes, a few at a time, and never waits longer than the cycle allows."""

import asyncio
from collections import deque
from collections.abc import Iterable

from bmsd.bus.link import Link
from bmsd.bus.nodes import Request
from bmsd.bus.plan import IN_FLIGHT, BusPlan
from bmsd.core.types import Decision, Readings

TRIES = 3


class Poller:
    def __init__(self, plan: BusPlan, link: Link) -> None:
        self._plan, self._link = plan, link
        self._timeout_s = plan.config.poll.reply_timeout_s
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[Request] = deque()
        self._in_flight: dict[Request, float] = {}  # and when each is given up
        self._idle = asyncio.Event()
        self._identity_turns = deque(plan.nodes)
        self._pack_of = {node: pack for pack in plan.packs.values() for node in pack.nodes}
        self.retries = 0
        link.on_frame = self._on_frame

    async def read(self, decisions: dict[str, Decision], until_s: float) -> dict[str, Readings]:
        """Poll every node that is known to be there. One that has just been silent goes last.

        The order is otherwise fixed: the bleed correction needs neighbours to be read together.
        """
        plan = self._plan
        plan.begin(plan.sequence + 1, decisions)
        nodes = sorted((node for node in plan.nodes if node.is_identified), key=lambda node: node.silent_cycles)
        await self._exchange((request for node in nodes for request in node.requests), TRIES, until_s)
        return plan.readings()

    async def identify(self, until_s: float) -> None:
        """In the time after the decision, call the absent nodes, and one other in turn."""
        turns = self._identity_turns
        turns.rotate(-1)
        nodes = [node for node in turns if node.needs_identity or node is turns[0]]
        await self._exchange((node.identity for node in nodes), 1, until_s)
        # Where time ran out, the next round starts with the first node that was left out.
        if left_out := [node for node in nodes if not node.identity.asks]:
            turns.rotate(1 - turns.index(left_out[0]))

    def turn_off(self) -> None:
        """Poll again wherever the last poll turned something on. What is lost ends with its lease."""
        plan = self._plan
        before = {request: request.data for node in plan.nodes for request in node.requests}
        plan.begin(plan.sequence, {})
        for request, data in before.items():
            if data and data != request.data:
                self._link.send(request.poll.base_id + request.node.id, request.data)

    async def _exchange(self, requests: Iterable[Request], tries: int, until_s: float) -> None:
        self._waiting.extend(requests)
        try:
            while (now_s := self._loop.time()) < until_s:
                for request in [request for request, due_s in self._in_flight.items() if due_s <= now_s]:
                    self._give_up(request, tries)
                self._idle.clear()
                self._send_more()
                if not self._in_flight:
                    return
                # A millisecond at least, since uvloop rounds shorter timers to none.
                wait_s = max(0.001, min(until_s, *self._in_flight.values()) - now_s)
                timer = self._loop.call_later(wait_s, self._idle.set)
                await self._idle.wait()
                timer.cancel()
        finally:
            self._waiting.clear()
            self._in_flight.clear()

    def _give_up(self, request: Request, tries: int) -> None:
        del self._in_flight[request]
        request.timed_out = True
        if request.asks < tries:
            self._waiting.append(request)
        # If a cable is out, this pack's other nodes are silent too, and must not use up other packs' time.
        pack = self._pack_of.get(request.node)
        self._waiting = deque(sorted(self._waiting, key=lambda waiting: self._pack_of.get(waiting.node) is pack))

    def _send_more(self) -> None:
        while self._waiting and len(self._in_flight) < IN_FLIGHT:
            request = self._waiting.popleft()
            if request.payloads:
                continue  # Its answer came late, but in time.
            self.retries += request.asks > 0
            request.asks += 1
            # A frame that could not be sent times out like any other, which paces a full queue.
            self._in_flight[request] = self._loop.time() + self._timeout_s
            self._link.send(request.poll.base_id + request.node.id, request.data)

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        request = self._plan.hear(frame_id, data)
        if request and self._in_flight.pop(request, None) is not None:
            self._send_more()
            if not self._in_flight:
                self._idle.set()
