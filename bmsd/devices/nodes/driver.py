"""The driver for all of bmsd's own nodes on a bus. It refuses a DBC that cannot carry the config."""

from collections import deque
from collections.abc import Collection, Mapping
from operator import attrgetter

from bmsd.bus.codec import Excerpt, Message
from bmsd.bus.link import EXTENDED_ID, Frame
from bmsd.config.live import LiveConfig
from bmsd.config.root import Config
from bmsd.core.types import Decision, Readings
from bmsd.devices.driver import Driver
from bmsd.devices.nodes.accessories import accessories_of
from bmsd.devices.nodes.header import header_of
from bmsd.devices.nodes.node import Node, Request
from bmsd.devices.nodes.pace import Pace
from bmsd.devices.nodes.pack import PackNodes
from bmsd.devices.nodes.protocol import RESERVED_IDS, Codec
from bmsd.errors import UserError

INVERTER_IDS = range(0x300, 0x400)


def _exists(frame_id: int) -> bool:
    return frame_id & ~EXTENDED_ID <= (0x1FFF_FFFF if frame_id & EXTENDED_ID else 0x7FF)


class NodeDriver(Driver):
    """Polls the cell nodes, pack nodes, chargers and active balancers by ID, and routes their replies."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.codec = codec = Codec(config.can.dbc)
        self.live_configs = {name: LiveConfig(pack, config.poll) for name, pack in config.packs.items()}
        self.packs = {name: PackNodes(live, codec) for name, live in self.live_configs.items()}
        self.nodes = [node for pack in self.packs.values() for node in pack.nodes]
        self._accessories = accessories_of(config, codec)
        self.nodes += [accessory.node for accessory in self._accessories]
        self._owners: dict[int, str] = {}  # The owner of each frame ID.
        self._replies: dict[int, tuple[Message, Excerpt, dict[int | None, Request]]] = {}
        self._commands: dict[int, tuple[PackNodes, Node]] = {}
        for pack in self.packs.values():
            for node in pack.nodes:
                self._route(pack, node)
            if pack.relay_command:
                self._commands[self._claim(pack.relay_command[1], pack.nodes[-1])] = pack, pack.nodes[-1]
        for accessory in self._accessories:
            self._route(self.packs[accessory.packs[0]], accessory.node)
        self._bleed_ids: dict[int, Request] = {}
        if any(pack.cell_nodes for pack in config.packs.values()) and (bleed := codec.bleed_page()):
            self._route_bleed(bleed)
        messages = {m for node in self.nodes for r in node.all_requests for m in (r.poll, r.reply)}
        self.sequences = min(message.fields["Sequence"].high for message in messages) + 1
        self.sequence = 0
        self._identity_turns = deque(self.nodes)
        self._called: list[Node] = []  # The nodes that were asked for their identity in the last cycle.
        self._requests = [request for node in self.nodes for request in node.all_requests]
        self._pace = Pace(config, self.nodes, {name: pack.nodes for name, pack in self.packs.items()})
        self._is_round_over = False
        self.frame_ids = self._owners
        self.check_limits(config)
        if config.inverter and not config.inverter_can:
            for frame_id in self._owners.keys() & INVERTER_IDS:
                raise UserError(f"{codec.path}: {self._owners[frame_id]} has ID {frame_id:#x}, in the inverter's range")

    def _route(self, pack: PackNodes, node: Node) -> None:
        self._commands[self._claim(node.identity.poll, node)] = pack, node
        for request in node.all_requests:
            *_, pages = self._replies.setdefault(
                self._claim(request.reply, node), (request.reply, header_of(request.reply), {})
            )
            pages[request.page if "Page" in request.reply.fields else None] = request

    def _route_bleed(self, message: Message) -> None:
        """These IDs are not claimed, since a config that is older than the message may have given one to another."""
        for pack in self.packs.values():
            for request in pack.may_regulate:
                frame_id = message.base_id + request.node.id
                if _exists(frame_id) and not any(frame_id in ids for ids in (self._owners, INVERTER_IDS, RESERVED_IDS)):
                    self._replies[frame_id] = message, header_of(message), {None: request}
                    self._bleed_ids[frame_id] = request
                    request.bleed_reply = message

    def give_way(self, frame_ids: Collection[int]) -> None:
        """A node whose CellBleed would have one of these IDs keeps to page 0."""
        for frame_id in self._bleed_ids.keys() & frame_ids:
            self._bleed_ids.pop(frame_id).bleed_reply = None
            del self._replies[frame_id]

    def _claim(self, message: Message, node: Node) -> int:
        frame_id, user = message.base_id + node.id, f"{message.name} of {node.name}"
        where = f"{self.codec.path}: {user} would have ID {frame_id & ~EXTENDED_ID:#x}"
        if not _exists(frame_id):
            raise UserError(f"{where}, which CAN does not have; lower the message's ID")
        if self._owners.setdefault(frame_id, user) != user:
            raise UserError(f"{where}, like {self._owners[frame_id]}; move the two messages further apart")
        return frame_id

    def check_limits(self, config: Config) -> None:
        """A signal that saturates inside a limit would hide every excursion."""
        needs = [("CellPoll", "Lease", self.config.poll.lease_s), ("CellPoll", "LevelA", 100)]
        for pack in config.packs.values():
            limits = pack.limits
            if pack.cell_nodes:
                needs += [("CellReply", f"Voltage{slot}", 1.001 * limits.cell_max_v) for slot in "AB"]
                needs += [("CellReply", "Temperature", limits.max_temperature_c + 1)]
                needs += [("CellReply", "Temperature", limits.min_temperature_c - 1)]
            if pack.sensors.current in ("pack-node", "cell-node"):
                message = "CellCurrent" if pack.current_node else "PackReply"
                in_a, out_a = limits.peaks_a
                needs += [(message, "Current", 1.01 * a) for a in (in_a, -out_a)]
        for message, signal, value in needs:
            low, high = self.codec[message].fields[signal].span
            if not low <= value <= high:
                raise UserError(f"{self.codec.path}: {message}.{signal} spans {low:g} to {high:g}, not {value:g}")

    def begin(self, decisions: Mapping[str, Decision]) -> list[Request]:
        """Poll every node that is known to be there. One that has just been silent goes last.

        The order is otherwise fixed: the bleed correction needs neighbours to be read together.
        """
        self._keep_missed_turn()
        self._pace.review(decisions)
        self.timing = self._pace.timing
        self.write_polls(self.sequence + 1, decisions)
        nodes = sorted(self.nodes, key=attrgetter("silent_cycles"))
        return [request for node in nodes if node.is_identified for request in node.requests]

    def command(self, pack: str, outputs: frozenset[str]) -> list[Frame]:
        frame = self.packs[pack].relay_frame(outputs)
        return [frame] if frame else []

    def spare_polls(self) -> list[Request]:
        """Call the absent nodes for their identity, and one other in turn."""
        turns = self._identity_turns
        turns.rotate(-1)
        self._called = [node for node in turns if node.needs_identity or node is turns[0]]
        return [node.identity for node in self._called]

    def _keep_missed_turn(self) -> None:
        """Where time ran out, the next calls start with the first node that was left out."""
        turns = self._identity_turns
        if left_out := [node for node in self._called if not node.identity.asks]:
            turns.rotate(1 - turns.index(left_out[0]))
        self._called = []

    def turn_off(self) -> list[Frame]:
        """Poll again wherever the last poll turned something on. What is lost ends with its lease."""
        before = {request: request.data for node in self.nodes for request in node.requests}
        self.write_polls(self.sequence, {})
        changed = [request for request, data in before.items() if data and data != request.data]
        return [(request.frame_id, request.data) for request in changed]

    def write_polls(self, sequence: int, decisions: Mapping[str, Decision]) -> None:
        """A cycle's polls carry the last decisions. With none, they turn everything off."""
        for request in self._requests:
            if request.asks > len(request.payloads) or request.owed:
                request.close(self.sequence)
        self.sequence = sequence % self.sequences
        self._is_round_over = False
        for name, pack in self.packs.items():
            pack.begin(self.sequence, decisions[name].bleed_pct if name in decisions else ())
        for accessory in self._accessories:
            accessory.begin(self.sequence, self.live_configs[accessory.packs[0]].poll.lease_s, decisions)

    def report(self, readings: Mapping[str, Readings], now_s: float) -> None:
        self._is_round_over = True
        for name, pack in self.packs.items():
            pack.report(readings[name])
        for accessory in self._accessories:
            accessory.report(readings)

    def hear(self, frame_id: int, data: bytes, now_s: float) -> Request | None:
        """A reply is fresh if it echoes this cycle's sequence number. Its time serves only to measure the latency."""
        route = self._replies.get(frame_id)
        if route is None:
            if frame_id in self._commands:
                self._hear_command(*self._commands[frame_id], data)
            return None
        message, headers, pages = route
        bits = int.from_bytes(data, "little")
        if len(data) < message.length or (header := headers[bits & headers.mask]) is None:
            return None
        sequence, page, has_restarted = header
        if (request := pages.get(page)) is None:
            return None
        if sequence != self.sequence:
            request.node.hear_late(request, message.decode_bits(bits), now_s)
            return None
        if not request.asks:
            return None
        request.node.hear(request, message, bits, has_restarted, now_s, self._is_round_over)
        return request

    def _hear_command(self, pack: PackNodes, node: Node, data: bytes) -> None:
        ours = (pack.last_relay_data, *(request.data for request in node.all_requests))
        if data not in ours:  # Some interfaces hand us our own frames back.
            pack.other_master = True
