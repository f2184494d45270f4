"""Tells bmsd's own nodes from other makers' hardware that uses their IDs, as most of a car's does."""

from collections import defaultdict
from collections.abc import Sequence

from bmsd.bus.codec import Message
from bmsd.devices.nodes.node import Node
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION
from bmsd.logs.reading.formats.can.frame import Frame


class NodeDetector:
    """A node is there if a reply of its echoes the sequence number of its poll, or of its identity.

    That can be chance, so a channel has nodes only once it has happened with two numbers in a row.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.owners: dict[int, Node] = {}  # By frame ID.
        self._messages: dict[int, Message] = {}
        for node in nodes:
            for message in (node.identity.poll, *(reply for request in node.all_requests for reply in request.replies)):
                self.owners[message.base_id + node.id] = node
                self._messages[message.base_id + node.id] = message
        self.channels: set[str] = set()
        self.nodes: defaultdict[str, set[Node]] = defaultdict(set)  # By channel.
        self._sequences: dict[tuple[str, Node, bool], int] = {}  # The last of each, by `is_reference`.
        self._echoed: dict[str, int] = {}

    def hear(self, frame: Frame) -> bool:
        """True if the frame shows something new."""
        node, channel = self.owners.get(frame.id), frame.channel
        if node is None or (channel in self.channels and node in self.nodes[channel]):
            return False
        message = self._messages[frame.id]
        values, is_poll = message.decode(frame.data), message is node.identity.poll
        if values is None or values.get("ProtocolVersion", PROTOCOL_VERSION) != PROTOCOL_VERSION:
            return False
        if is_poll and len(frame.data) != message.length:  # A node may pad its frames; the master does not.
            return False
        # A poll or an identity gives the number that any other reply must echo.
        is_reference = is_poll or message is node.identity.reply
        sequence = values["Sequence"]
        self._sequences[channel, node, is_reference] = sequence
        if self._sequences.get((channel, node, not is_reference)) != sequence:
            return False
        is_new = node not in self.nodes[channel]
        self.nodes[channel].add(node)
        if self._echoed.get(channel) == sequence - 1:
            self.channels.add(channel)
            is_new = True
        self._echoed[channel] = sequence
        return is_new
