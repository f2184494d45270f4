"""One node as the master sees it: its polls, its identity, and whether it is there."""

from collections import deque
from typing import NamedTuple

from bmsd.bus.codec import Message, Values
from bmsd.bus.poll import Poll
from bmsd.core.types import Findings, Subject
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION

ABSENT_AFTER_CYCLES = 3
ROUND_TRIPS = 32
LATENCY_QUANTILE = 0.8  # The slowest few are left out, since a stall of this computer looks the same.


class Description(NamedTuple):
    """What a node last said of itself. It holds while the node is away."""

    serial: int | None = None
    needs_calibration: bool = False
    regulates_bleed: bool = False


class Request(Poll):
    """The poll for one page, and its answer in this cycle."""

    __slots__ = ("answered_by", "bits", "bleed_reply", "node", "owed", "page", "payloads", "poll", "reply")

    def __init__(self, node: "Node", poll: Message, page: int, reply: Message) -> None:
        super().__init__(poll.base_id + node.id, device=node)
        self.node, self.poll, self.page, self.reply = node, poll, page, reply
        self.bleed_reply: Message | None = None  # It may answer in place of `reply`, if the node regulates its bleed.
        self.payloads: tuple[int, ...] = ()  # Each reply's data, as one little-endian number.
        self.answered_by: Message | None = None  # This and the next are the reply that is believed, if there is one.
        self.bits = 0
        # For each earlier sequence number: the replies still owed, and since when.
        self.owed: dict[int, tuple[int, float | None]] = {}

    @property
    def values(self) -> Values | None:
        return self.answered_by.decode_bits(self.bits) if self.answered_by else None

    @property
    def replies(self) -> tuple[Message, ...]:
        return (self.reply, self.bleed_reply) if self.bleed_reply else (self.reply,)

    def is_asked_by(self, page: int) -> bool:
        return page == self.page or bool(self.bleed_reply and page == self.poll.fields["Page"].choices["CellBleed"])

    def close(self, sequence: int) -> None:
        """End the cycle with this number. What has not been answered yet may still be."""
        if self.asks > len(self.payloads):
            self.owed[sequence] = self.asks - len(self.payloads), self.asked_s
        elif self.owed:
            self.owed.pop(sequence, None)

    def reset(self, data: bytes) -> None:
        self.data = data
        if self.asks:  # Nothing else changes until it is asked.
            self.asks = 0
            self.timed_out = self.is_answered = False
            self.payloads = ()
            self.answered_by = None


class Node:
    """The state of one node. Its readings are believed only once it has given its identity."""

    def __init__(self, kind: str, node_id: int, poll: Message, identity: Message, cells: int | None) -> None:
        self.name, self.id, self.cells = Subject(kind, node_id), node_id, cells
        self.identity = Request(self, poll, poll.fields["Page"].choices[identity.name], identity)
        self.requests: list[Request] = []
        self.subjects: set[Subject] = set()  # What cannot be known without this node.
        self.is_identified = False  # Only then are its frames believed.
        self.needs_identity = True
        self.description = Description()
        self.mismatch: tuple[str, float] | None = None
        self.silent_cycles = 0
        self.notices: set[str] = set()
        self.round_trips_s: deque[float] = deque(maxlen=ROUND_TRIPS)
        self.was_late = False  # A reading has come after its round was over.

    @property
    def latency_s(self) -> float:
        trips_s = sorted(self.round_trips_s) or [0.0]
        return trips_s[int(LATENCY_QUANTILE * (len(trips_s) - 1))]

    @property
    def all_requests(self) -> tuple[Request, ...]:
        return *self.requests, self.identity

    def hear(
        self, request: Request, message: Message, bits: int, has_restarted: bool, now_s: float, is_round_over: bool
    ) -> None:
        """Take a reply that echoes this cycle's sequence number."""
        if len(request.payloads) >= request.asks:
            self.needs_identity = True  # A repeated frame, or a twin? Serial numbers will tell.
            if len({bits, *request.payloads}) > request.asks:
                self.notices.add("duplicate_node_id")
            return
        request.payloads += (bits,)
        if request.asked_s is not None:  # From the poll's last repeat, so that a lost frame never passes for latency.
            self.round_trips_s.append(now_s - request.asked_s)
        if is_round_over and request is not self.identity and request.answered_by is None:
            self._note_lateness()
        if request is self.identity:
            self._identify(message.decode_bits(bits))
        elif has_restarted:
            self.notices.add("node_restarted")
            self.is_identified, self.needs_identity = False, True
            return
        request.answered_by, request.bits = message, bits

    def hear_late(self, request: Request, values: Values, now_s: float) -> None:
        """Take a reply to an earlier cycle. Its readings are too old to use, but an identity does not age."""
        replies, asked_s = request.owed.get(values["Sequence"], (0, None))
        if not replies:
            return
        request.owed[values["Sequence"]] = replies - 1, asked_s
        if asked_s is not None:
            self.round_trips_s.append(now_s - asked_s)
        if request is self.identity:
            self._identify(values)
        else:
            self._note_lateness()

    def _note_lateness(self) -> None:
        self.was_late = True
        self.silent_cycles = min(self.silent_cycles, 1)  # It is slow, not absent.

    def _identify(self, values: Values) -> None:
        self.mismatch = None
        if values["ProtocolVersion"] != PROTOCOL_VERSION:
            self.mismatch = "wrong_protocol", values["ProtocolVersion"]
        elif self.cells not in (None, values.get("CellCount")):
            self.mismatch = "wrong_cell_count", values["CellCount"]
        said = Description(values["Serial"], bool(values.get("NeedsCalibration")), bool(values.get("RegulatesBleed")))
        has_changed = self.mismatch or said != self.description
        if has_changed and not self.needs_identity:
            # It has not restarted, so the frame is more likely garbled than the node changed. Ask again.
            self.mismatch, self.needs_identity = None, True
            return
        self.is_identified = self.mismatch is None
        self.needs_identity = not self.is_identified
        self.description = said if self.is_identified else said._replace(needs_calibration=False)

    def conclude(self, findings: Findings) -> bool:
        """End the cycle's poll. False if nothing believable came from this node."""
        answered = False
        for request in self.requests:  # This runs for every node in every cycle, and `any` takes twice as long.
            answered = answered or request.answered_by is not None
        if answered:
            self.silent_cycles = 0
        elif any(request.timed_out for request in self.requests):
            self.silent_cycles += 1
            if self.silent_cycles >= ABSENT_AFTER_CYCLES:
                self.is_identified, self.needs_identity = False, True

        if self.mismatch:
            findings.setdefault(self.mismatch[0], {})[self.name] = self.mismatch[1]
        elif not answered:
            findings.setdefault("node_lost", {})[self.name] = None
        while self.notices:
            findings.setdefault(self.notices.pop(), {})[self.name] = None
        return answered
