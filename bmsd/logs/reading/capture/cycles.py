"""Finds the poll cycles of bmsd's own nodes in a capture.

It stands in for the poller: it sees what the master asked, and the nodes' driver judges the replies as it did live.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bmsd.config.root import MAX_PERIOD_MS, Config
from bmsd.core.types import Readings
from bmsd.devices.driver import Driver
from bmsd.devices.nodes.driver import NodeDriver
from bmsd.devices.nodes.node import Node
from bmsd.logs.reading.formats.can.frame import Frame

MAX_CYCLE_S = MAX_PERIOD_MS / 1000  # After this long, even the same sequence number means a new cycle.

Gather = Callable[[Sequence[Driver], float], Readings]  # The pack's readings, given the nodes' driver and the time.


@dataclass(slots=True)
class Cycle:
    """One poll cycle of a capture."""

    started_s: float
    sequence: int = 0
    readings: Readings | None = None
    answers: int = 0


def whole_cycles(cycles: Iterator[Cycle], requests: int, keeps_last: bool) -> Iterator[Cycle]:
    """Leaves out a first and a last cycle that the capture has only part of."""
    held, expected = None, requests
    for number, cycle in enumerate(cycles):
        if held:
            yield held
            expected = held.answers
        held = cycle if number or cycle.answers == requests else None
    if held and (keeps_last or held.answers >= expected):
        yield held


class Cycles:
    """Follows a recorded master's polls, and lets the node driver read the replies."""

    def __init__(self, config: Config, gather: Gather) -> None:
        """`config` has the one pack."""
        self._gather = gather
        self._driver = driver = NodeDriver(config)
        self._timeout_s = config.poll.reply_timeout_s
        self.requests = sum(len(node.requests) for node in driver.nodes)
        self._polls = {node.identity.frame_id: node for node in driver.nodes}
        self._replies = {m.base_id + n.id: (n, m) for n in driver.nodes for r in n.all_requests for m in r.replies}
        self.frame_ids = self._polls.keys() | self._replies.keys()
        self.open: Cycle | None = None
        self._has_polls = False
        self._unasked: dict[int, Frame] = {}

    def hear(self, frame: Frame) -> Iterator[Cycle]:
        """Takes a frame with one of `frame_ids`, and gives the cycle that it ends."""
        if node := self._polls.get(frame.id):
            if poll := node.identity.poll.decode(frame.data):
                self._has_polls = True
                yield from self._enter(poll["Sequence"], frame.time_s)
                self._ask(node, poll["Page"], frame.time_s)
            return
        if not self._has_polls:
            yield from self._infer_polls(frame)
        if not self._driver.hear(frame.id, frame.data, frame.time_s):
            self._unasked[frame.id] = frame

    def close(self, now_s: float) -> Iterator[Cycle]:
        """End the open cycle, though no other follows it."""
        if self.open:
            yield self._conclude(self.open, now_s)
            self.open = None
            self._driver.write_polls(self._driver.sequence, {})

    def unpolled(self, now_s: float) -> Readings:
        """The readings while no cycle is open, in which every node is silent."""
        return self._gather([self._driver], now_s)

    def _enter(self, sequence: int, time_s: float) -> Iterator[Cycle]:
        cycle = self.open
        if cycle and cycle.sequence == sequence and abs(time_s - cycle.started_s) < MAX_CYCLE_S:
            return
        if cycle:
            yield self._conclude(cycle, time_s)
        self.open = Cycle(time_s, sequence)
        self._driver.write_polls(sequence, {})

    def _ask(self, node: Node, page: int, time_s: float) -> None:
        request = next((request for request in node.all_requests if request.is_asked_by(page)), None)
        if request is None:
            return
        if request is node.identity and self.open:
            self._conclude(self.open, time_s)  # The master decides first, and calls for identities after.
        request.asks += 1
        # A driver may log a frame that it sent only after the reply to it.
        for reply in request.replies:
            early = self._unasked.pop(reply.base_id + node.id, None)
            if early and time_s - early.time_s < self._timeout_s:
                self._driver.hear(early.id, early.data, early.time_s)

    def _infer_polls(self, frame: Frame) -> Iterator[Cycle]:
        """Some adapters do not record what they send. Then a later sequence number starts a cycle."""
        node, message = self._replies[frame.id]
        reply, cycle, sequences = message.decode(frame.data), self.open, self._driver.sequences
        if reply is None:
            return
        is_old = cycle and (reply["Sequence"] - cycle.sequence) % sequences > sequences / 2
        if is_old and cycle and abs(frame.time_s - cycle.started_s) < MAX_CYCLE_S:
            return
        yield from self._enter(reply["Sequence"], frame.time_s)
        for request in node.all_requests:
            if message in request.replies:
                request.asks = len(request.payloads) + 1

    def _conclude(self, cycle: Cycle, now_s: float) -> Cycle:
        if cycle.readings is None:
            cycle.answers = sum(r.answered_by is not None for node in self._driver.nodes for r in node.requests)
            cycle.readings = self._gather([self._driver], now_s)
        return cycle
