"""What a config puts on the bus, and whether the DBC and the bit rate can carry it."""

import math
from collections.abc import Mapping

from bmsd.bus.accessories import accessories_of
from bmsd.bus.codec import Codec, Message
from bmsd.bus.link import EXTENDED_ID
from bmsd.bus.nodes import Node, PackNodes, Request
from bmsd.config.root import MAX_PERIOD_MS, Config
from bmsd.core.types import Decision, Readings
from bmsd.errors import UserError

IN_FLIGHT = 2  # the receive buffers of an MCP2515
REPLY_S = 0.0005  # what the protocol allows a node
INVERTER_IDS = range(0x300, 0x400)
MAX_LOAD = 0.7  # The rest is for retries, and for deciding before the next cycle.


class BusPlan:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.codec = codec = Codec(config.can.dbc)
        self.packs = {name: PackNodes(pack, codec, config.poll.lease_s) for name, pack in config.packs.items()}
        self.nodes = [node for pack in self.packs.values() for node in pack.nodes]
        self._accessories = accessories_of(config, codec)
        self.nodes += [accessory.node for accessory in self._accessories]
        self._owners: dict[int, str] = {}
        self._replies: dict[int, tuple[Message, dict[int | None, Request]]] = {}
        self._commands: dict[int, tuple[PackNodes, Node]] = {}
        for pack in self.packs.values():
            for node in pack.nodes:
                self._route(pack, node)
            if pack.relay_command:
                self._commands[self._claim(pack.relay_command[1], pack.nodes[-1])] = pack, pack.nodes[-1]
        for accessory in self._accessories:
            self._route(self.packs[accessory.packs[0]], accessory.node)
        messages = {m for node in self.nodes for r in node.all_requests for m in (r.poll, r.reply)}
        self.sequences = min(message.fields["Sequence"].high for message in messages) + 1
        self.sequence = 0
        self._check_ranges()
        if config.inverter and not config.inverter_can:
            for frame_id in self._owners.keys() & INVERTER_IDS:
                raise UserError(f"{codec.path}: {self._owners[frame_id]} has ID {frame_id:#x}, in the inverter's range")

    def _route(self, pack: PackNodes, node: Node) -> None:
        self._commands[self._claim(node.identity.poll, node)] = pack, node
        for request in node.all_requests:
            _, pages = self._replies.setdefault(self._claim(request.reply, node), (request.reply, {}))
            pages[request.page if "Page" in request.reply.fields else None] = request

    def _claim(self, message: Message, node: Node) -> int:
        frame_id, user = message.base_id + node.id, f"{message.name} of {node.name}"
        where = f"{self.codec.path}: {user} would have ID {frame_id & ~EXTENDED_ID:#x}"
        if frame_id & ~EXTENDED_ID > (0x1FFF_FFFF if frame_id & EXTENDED_ID else 0x7FF):
            raise UserError(f"{where}, which CAN does not have; lower the message's ID")
        if self._owners.setdefault(frame_id, user) != user:
            raise UserError(f"{where}, like {self._owners[frame_id]}; move the two messages further apart")
        return frame_id

    def _check_ranges(self) -> None:
        """A signal that saturates inside a limit would hide every excursion."""
        needs = [("CellPoll", "Lease", self.config.poll.lease_s), ("CellPoll", "LevelA", 100)]
        for pack in self.config.packs.values():
            limits = pack.limits
            needs += [("CellReply", f"Voltage{slot}", 1.001 * limits.cell_max_v) for slot in "AB"]
            needs += [("CellReply", "Temperature", limits.max_temperature_c + 1)]
            needs += [("CellReply", "Temperature", limits.min_temperature_c - 1)]
            if pack.sensors.current != "none":
                message = "CellCurrent" if pack.current_node else "PackReply"
                needs += [(message, "Current", 1.01 * a) for a in (limits.charge_max_a, -limits.discharge_max_a)]
        for message, signal, value in needs:
            low, high = self.codec[message].fields[signal].span
            if not low <= value <= high:
                raise UserError(f"{self.codec.path}: {message}.{signal} spans {low:g} to {high:g}, not {value:g}")

    def begin(self, sequence: int, decisions: Mapping[str, Decision]) -> None:
        """Write a cycle's polls, which carry the last decisions. With none, they turn everything off."""
        self.sequence = sequence % self.sequences
        for name, pack in self.packs.items():
            pack.begin(self.sequence, decisions[name].bleed_pct if name in decisions else ())
        for accessory in self._accessories:
            accessory.begin(self.sequence, self.config.poll.lease_s, decisions)

    def readings(self) -> dict[str, Readings]:
        readings = {name: pack.readings() for name, pack in self.packs.items()}
        for accessory in self._accessories:
            accessory.report(readings)
        return readings

    def hear(self, frame_id: int, data: bytes) -> Request | None:
        """Take any frame. Returns the request that it is a fresh answer to, if there is one."""
        route = self._replies.get(frame_id)
        if route is None:
            if frame_id in self._commands:
                self._hear_command(*self._commands[frame_id], data)
            return None
        message, pages = route
        values = message.decode(data)
        if values is None or values["Sequence"] != self.sequence:
            return None
        request = pages.get(values.get("Page"))
        if request is None or not request.asks:
            return None
        request.node.hear(request, data, values)
        return request

    def _hear_command(self, pack: PackNodes, node: Node, data: bytes) -> None:
        ours = (pack.last_relay_data, *(request.data for request in node.all_requests))
        if data not in ours:  # Some interfaces hand us our own frames back.
            pack.other_master = True

    @property
    def load(self) -> float:
        """The share of the bus taken, with worst-case bit stuffing and no retries."""
        requests = [self.nodes[0].identity, *(request for node in self.nodes for request in node.requests)]
        bits = sum(request.poll.worst_case_bits + request.reply.worst_case_bits for request in requests)
        bits += sum(pack.relay_command[1].worst_case_bits for pack in self.packs.values() if pack.relay_command)
        return bits / (self.config.can.bitrate * self.config.poll.period_s)

    @property
    def shortest_period_ms(self) -> int:
        on_the_wire_s = self.config.poll.period_s * self.load
        thinking_s = REPLY_S * sum(len(node.requests) for node in self.nodes)
        round_s = max(on_the_wire_s, (on_the_wire_s + thinking_s) / IN_FLIGHT)
        return 10 * math.ceil(100 * round_s / MAX_LOAD)

    def check_load(self) -> None:
        period_ms, bitrate, enough_ms = self.config.poll.period_ms, self.config.can.bitrate, self.shortest_period_ms
        if enough_ms <= period_ms:
            return
        remedy = f"set poll.period_ms = {enough_ms}" if enough_ms <= MAX_PERIOD_MS else "raise can.bitrate"
        raise UserError(
            f"poll.period_ms = {period_ms}: these nodes need {self.load:.0%} of {bitrate / 1000:g} kbit/s, "
            f"and a round of polls must end within {MAX_LOAD:.0%} of the period, to leave room for retries; {remedy}"
        )
