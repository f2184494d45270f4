"""Sends nodes one poll at a time, on a bus that no master is using."""

import asyncio
from dataclasses import dataclass

from bmsd.bus import traffic
from bmsd.bus.codec import Values
from bmsd.bus.link import Link
from bmsd.commission.recognise import third_party_devices_in
from bmsd.config.hardware import MAX_NODE_ID, MAX_PACK_NODE_ID
from bmsd.config.root import MAX_PERIOD_MS
from bmsd.devices.nodes.protocol import Codec
from bmsd.errors import UserError

LISTEN_S = 1.1 * MAX_PERIOD_MS / 1000
PACE_S = 0.002  # The time between frames that wait for no answer.
HIGHEST_IDS = {"Cell": MAX_NODE_ID, "Pack": MAX_PACK_NODE_ID}
REPLIES = {"Cell": ("CellReply", "CellCurrent", "CellIdentity"), "Pack": ("PackReply", "PackVoltages", "PackIdentity")}


@dataclass(frozen=True)
class Reply:
    """One reply from a node."""

    time_s: float
    name: str
    node: int
    values: Values | None  # None if the frame was too short


class Probe:
    """A temporary master for `bmsd scan` and `bmsd test-node`."""

    def __init__(self, link: Link, codec: Codec, timeout_s: float) -> None:
        self.codec, self.timeout_s = codec, timeout_s
        self.replies: list[Reply] = []
        self.traffic = traffic.Traffic()  # All that others sent.
        self.in_use: set[int] = set()  # The IDs that other devices send or obey.
        self.loop = asyncio.get_running_loop()
        self._link = link
        self._arrived = asyncio.Event()
        self._sent: set[tuple[int, bytes]] = set()
        self._sequence = 0
        self._has_other_master = False
        self._reply_messages = {
            message.base_id + node: (message, node)
            for kind, names in REPLIES.items()
            for message in map(codec.__getitem__, names)
            for node in range(1, HIGHEST_IDS[kind] + 1)
        }
        commands = {"CellPoll": MAX_NODE_ID, "PackPoll": MAX_PACK_NODE_ID, "RelayCommand": MAX_PACK_NODE_ID}
        self._command_lengths = {
            codec[name].base_id + node: codec[name].length
            for name, last in commands.items()
            for node in range(1, last + 1)
        }
        link.on_frame = self._on_frame

    @property
    def traffic_heard(self) -> traffic.Heard:
        return self.traffic.channels.get(self._link.name, {})

    async def open(self) -> None:
        """Listens for as long as the slowest master takes between polls."""
        self._link.maintain()
        for _ in range(10):
            await asyncio.sleep(LISTEN_S / 10)
            self._check_the_bus()
        self.replies.clear()
        self.note_ids_in_use()

    def note_ids_in_use(self) -> None:
        """Our nodes send nothing unasked, so until they are asked every ID that is heard is another's."""
        self.in_use.update(self.traffic_heard, *(device.frame_ids for device in third_party_devices_in(self.traffic)))

    def may_ask(self, kind: str, node: int) -> bool:
        """Not if the poll, or a reply to it, would land on another device's ID."""
        return self.in_use.isdisjoint(self.codec[name].base_id + node for name in (f"{kind}Poll", *REPLIES[kind]))

    def listen_for(self, reply: str, node: int) -> bool:
        """Hear a reply that is not in REPLIES. False if the DBC is older than it, or another device has its ID."""
        if reply not in self.codec:
            return False
        frame_id = self.codec[reply].base_id + node
        if frame_id in self.in_use:
            return False
        self._reply_messages[frame_id] = self.codec[reply], node
        return True

    def send(self, name: str, node: int, values: Values, length: int = 8) -> None:
        message = self.codec[name]
        frame_id = message.base_id + node
        if frame_id in self.in_use:
            raise UserError(f"another device on {self._link.name} uses ID {frame_id:#x}; take it off the bus first")
        self.send_frame(frame_id, message.encode(values)[:length])

    def send_frame(self, frame_id: int, data: bytes) -> None:
        self._check_the_bus()
        self._sent.add((frame_id, data))
        self._link.send(frame_id, data)

    def poll(self, kind: str, node: int, reply: str, values: Values | None = None, sequence: int | None = None) -> int:
        """Returns the sequence number used: the next, if none is given. With no `values`, it switches nothing."""
        fields = self.codec[f"{kind}Poll"].fields
        self._sequence = (self._sequence + 1) % (fields["Sequence"].high + 1) if sequence is None else sequence
        page = fields["Page"].choices.get(reply, 0)
        self.send(f"{kind}Poll", node, {"Sequence": self._sequence, "Page": page} | (values or {}))
        return self._sequence

    async def ask(self, kind: str, node: int, reply: str, values: Values | None = None) -> Values | None:
        """The first answer, right or wrong, with `Asked` (the sequence number sent) and `TookS` added."""
        since, asked_s = len(self.replies), self.loop.time()
        sequence = self.poll(kind, node, reply, values)
        try:
            async with asyncio.timeout(self.timeout_s):
                while not (answers := [r for r in self.replies[since:] if (r.name, r.node) == (reply, node)]):
                    self._arrived.clear()
                    await self._arrived.wait()
        except TimeoutError:
            return None
        return answers[0].values and answers[0].values | {"Asked": sequence, "TookS": answers[0].time_s - asked_s}

    def _check_the_bus(self) -> None:
        if self._has_other_master:
            raise UserError(f"a master is running on {self._link.name}; stop it first (sudo systemctl stop bmsd)")
        if self._link.failure:
            raise UserError(self._link.failure)

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        if (frame_id, data) in self._sent:
            return  # Some adapters echo.
        self.traffic.add(self.loop.time(), self._link.name, frame_id, data)
        if frame_id in self._reply_messages:
            message, node = self._reply_messages[frame_id]
            self.replies.append(Reply(self.loop.time(), message.name, node, message.decode(data)))
            self._arrived.set()
        elif frame_id in self._command_lengths:
            self.in_use.add(frame_id)
            # Third-party devices send on these IDs too, but eight bytes.
            self._has_other_master |= len(data) == self._command_lengths[frame_id]
