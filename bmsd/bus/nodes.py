"""The master's view of one pack's nodes: what to ask them, and what their answers mean. No I/O."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from bmsd.bus.codec import PROTOCOL_VERSION, Codec, Message, Values
from bmsd.config.hardware import OUTPUTS, RELAYS
from bmsd.config.hardware import Node as NodeSettings
from bmsd.config.pack import Pack
from bmsd.core.types import Findings, Readings

ABSENT_AFTER_CYCLES = 3


def cell_pages(cells: int, temperatures: int) -> int:
    """A page carries two cells and a temperature."""
    return max((cells + 1) // 2, temperatures)


@dataclass(slots=True, eq=False)
class Request:
    """One poll, and what came of it in this cycle."""

    node: "Node"
    poll: Message
    page: int
    reply: Message
    data: bytes = b""
    asks: int = 0
    timed_out: bool = False
    payloads: list[bytes] = field(default_factory=list)
    values: Values | None = None

    def reset(self, data: bytes) -> None:
        self.data, self.asks, self.timed_out, self.values, self.payloads = data, 0, False, None, []


class Node:
    def __init__(self, name: str, node_id: int, poll: Message, identity: Message, cells: int | None) -> None:
        self.name, self.id, self.cells = name, node_id, cells
        self.identity = Request(self, poll, poll.fields["Page"].choices[identity.name], identity)
        self.requests: list[Request] = []
        self.subjects: set[str] = set()  # what cannot be known without this node
        self.is_identified = False  # Only then are its frames believed.
        self.needs_identity = True
        self.mismatch: tuple[str, float] | None = None
        self.silent_cycles = 0
        self.notices: set[str] = set()

    @property
    def all_requests(self) -> tuple[Request, ...]:
        return *self.requests, self.identity

    def hear(self, request: Request, data: bytes, values: Values) -> None:
        """Take a reply that echoes this cycle's sequence number."""
        request.payloads.append(data)
        if len(request.payloads) > request.asks:
            self.needs_identity = True  # A repeated frame, or a twin? Serial numbers will tell.
            if len(set(request.payloads)) > request.asks:
                self.notices.add("duplicate_node_id")
            request.payloads.pop()
        elif request is self.identity:
            self._identify(values)
            request.values = values
        elif values["Restarted"]:
            self.notices.add("node_restarted")
            self.is_identified, self.needs_identity = False, True
        else:
            request.values = values

    def _identify(self, values: Values) -> None:
        self.mismatch = None
        if values["ProtocolVersion"] != PROTOCOL_VERSION:
            self.mismatch = "wrong_protocol", values["ProtocolVersion"]
        elif self.cells not in (None, values.get("CellCount")):
            self.mismatch = "wrong_cell_count", values["CellCount"]
        self.is_identified = self.mismatch is None
        self.needs_identity = not self.is_identified

    def conclude(self, findings: Findings) -> bool:
        """End the cycle's poll. False if nothing believable came from this node."""
        answered = False
        for request in self.requests:
            answered = answered or request.values is not None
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


class PackNodes:
    def __init__(self, pack: Pack, codec: Codec, lease_s: float) -> None:
        self.nodes: list[Node] = []
        self.relay_command: tuple[int, Message] | None = None
        self.last_relay_data = b""
        self.other_master = False
        self._lease_s, self._calibration = lease_s, pack.calibration
        self._cell_pages: list[tuple[Request, int, int, bool]] = []  # first cell, cells, has a temperature
        self._other_pages: dict[str, Request] = {}
        self._cells = self._temperatures = 0
        self._encode: Callable[..., bytes] = lru_cache(maxsize=1024)(self._encode_poll)
        cell_messages = codec["CellPoll"], codec["CellReply"], codec["CellIdentity"]
        for settings in pack.cell_nodes:
            node = self._add_cell_node(settings, *cell_messages)
            if node.id == pack.current_node:
                self._add_page(node, codec["CellCurrent"], "current")
        if pack.has_pack_node:
            self._add_pack_node(pack, codec)

    def _add_cell_node(self, settings: NodeSettings, poll: Message, reply: Message, identity: Message) -> Node:
        node = Node(f"node {settings.id}", settings.id, poll, identity, settings.cells)
        for page in range(cell_pages(settings.cells, settings.temperatures)):
            node.requests.append(request := Request(node, poll, page, reply))
            cells = max(0, min(2, settings.cells - 2 * page))
            self._cell_pages.append((request, self._cells + 2 * page, cells, page < settings.temperatures))
        node.subjects.update(f"cell {self._cells + n + 1}" for n in range(settings.cells))
        node.subjects.update(f"temperature {self._temperatures + n + 1}" for n in range(settings.temperatures))
        self._cells += settings.cells
        self._temperatures += settings.temperatures
        self.nodes.append(node)
        return node

    def _add_pack_node(self, pack: Pack, codec: Codec) -> None:
        node = Node(f"pack node {pack.pack_node}", pack.pack_node, codec["PackPoll"], codec["PackIdentity"], None)
        current = ["current"] if pack.sensors.current == "pack-node" else []
        self._add_page(node, codec["PackReply"], *current, "interlock", *(f"{relay} relay" for relay in RELAYS))
        if pack.measures_voltages:
            self._add_page(node, codec["PackVoltages"], "pack voltage", "load voltage", "isolation")
        self.nodes.append(node)
        self.relay_command = codec["RelayCommand"].base_id + node.id, codec["RelayCommand"]

    def _add_page(self, node: Node, reply: Message, *subjects: str) -> None:
        poll = node.identity.poll
        node.requests.append(request := Request(node, poll, poll.fields["Page"].choices[reply.name], reply))
        node.subjects.update(subjects)
        self._other_pages[reply.name] = request

    def begin(self, sequence: int, bleed_pct: Sequence[int]) -> None:
        """Forget the last cycle's answers, and write this cycle's polls."""
        for node in self.nodes:
            for request in node.all_requests:
                request.reset(self._encode(request.poll, sequence, request.page))
        for request, first, cells, _ in self._cell_pages if any(bleed_pct) else ():
            request.data = self._encode(request.poll, sequence, request.page, *bleed_pct[first : first + cells])

    def _encode_poll(self, poll: Message, sequence: int, page: int, level_a: int = 0, level_b: int = 0) -> bytes:
        levels = {"LevelA": level_a, "LevelB": level_b, "Lease": self._lease_s}
        return poll.encode({"Sequence": sequence, "Page": page} | levels)

    def relay_frame(self, outputs: frozenset[str]) -> tuple[int, bytes] | None:
        if self.relay_command is None:
            return None
        frame_id, message = self.relay_command
        states = {output.capitalize(): float(output in outputs) for output in OUTPUTS}
        self.last_relay_data = message.encode(states | {"Lease": self._lease_s})
        return frame_id, self.last_relay_data

    def readings(self) -> Readings:
        findings: Findings = {"second_master": {"bus": None}} if self.other_master else {}
        self.other_master = False
        silent = [node for node in self.nodes if not node.conclude(findings)]
        cell_v, bleed_pct, temperature_c = [], [], []
        for request, _, cells, has_temperature in self._cell_pages:
            values = request.values or {}
            if cells:
                cell_v.append(values.get("VoltageA"))
                bleed_pct.append(values.get("AppliedA", 0))
            if cells == 2:
                cell_v.append(values.get("VoltageB"))
                bleed_pct.append(values.get("AppliedB", 0))
            if has_temperature:
                temperature_c.append(values.get("Temperature"))

        for entry in self._calibration:
            if (raw_v := cell_v[entry.cell - 1]) is not None:
                cell_v[entry.cell - 1] = round(entry.gain * raw_v + entry.offset_mv / 1000, 4)

        pages = {name: request.values or {} for name, request in self._other_pages.items()}
        status, voltages = pages.get("PackReply", {}), pages.get("PackVoltages", {})
        if "PackReply" in pages and not status and self.nodes[-1] not in silent:
            # Without this page nothing shows that the relays can still be reached.
            findings.setdefault("node_lost", {})[self.nodes[-1].name] = None
        isolation_kohm = voltages.get("Isolation")
        return Readings(
            cell_v=cell_v,
            temperature_c=temperature_c,
            current_a=pages.get("CellCurrent", status).get("Current"),
            bleed_pct=bleed_pct,
            pack_v=voltages.get("PackVoltage"),
            load_v=voltages.get("LoadVoltage"),
            isolation_ohm=None if isolation_kohm is None else 1000 * isolation_kohm,
            interlock_closed=_is_set(status.get("Interlock")),
            contacts_closed={relay: _is_set(status.get(f"{relay.capitalize()}Feedback")) for relay in RELAYS},
            outputs_armed=_is_set(status.get("Armed")),
            findings=findings,
            unreachable=frozenset().union(*(node.subjects for node in silent)),
        )


def _is_set(value: float | None) -> bool | None:
    return None if value not in (0, 1) else bool(value)
