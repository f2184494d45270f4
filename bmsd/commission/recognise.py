"""Which devices made the traffic on a bus. An ID alone shows nothing: every maker uses the same few."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

from bmsd.bus.codec import Message, Values
from bmsd.bus.traffic import MIN_AGREEMENT, Heard, Traffic
from bmsd.config.hardware import MAX_NODE_CELLS, MAX_NODE_ID, MAX_NODE_TEMPERATURES, MAX_PACK_NODE_ID
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION, Codec
from bmsd.devices.third_party.registry import DEVICE_TYPES
from bmsd.devices.third_party.sighting import Sighting

# The highest ID, the poll, the reply and the identity of each kind of node
_NODE_KINDS = {
    "cell node": (MAX_NODE_ID, "CellPoll", "CellReply", "CellIdentity"),
    "pack node": (MAX_PACK_NODE_ID, "PackPoll", "PackReply", "PackIdentity"),
    "charger": (MAX_PACK_NODE_ID, "ChargerCommand", "ChargerReply", "ChargerIdentity"),
    "active balancer": (MAX_PACK_NODE_ID, "TransferCommand", "TransferReply", "TransferIdentity"),
}
MIN_CYCLES = 3


@dataclass(frozen=True)
class NodeSighting:
    """One of bmsd's own nodes, recognised by its traffic. The fields are the keys of `bmsd scan --json`."""

    driver: str
    channel: str
    kind: str
    id: int


def devices_in(traffic: Traffic, codec: Codec) -> list[NodeSighting | Sighting]:
    ours = [device for channel, heard in traffic.channels.items() for device in _our_nodes(channel, heard, codec)]
    return [*ours, *third_party_devices_in(traffic)]


def third_party_devices_in(traffic: Traffic) -> list[Sighting]:
    channels = sorted(traffic.channels.items())
    return [device for kind in DEVICE_TYPES.values() for each in channels for device in kind.recognise(*each)]


def remarks_on(traffic: Traffic) -> list[str]:
    """What was heard that is no device for a config."""
    channels = traffic.channels.values()
    return [remark for heard in channels for kind in DEVICE_TYPES.values() for remark in kind.remark(heard)]


def _our_nodes(channel: str, heard: Heard, codec: Codec) -> Iterator[NodeSighting]:
    """A node's replies count the cycles. Many devices count, so its polls or its identity must agree."""
    for kind, (highest_id, *names) in _NODE_KINDS.items():
        poll, reply, identity = (codec[name] for name in names)
        nodes = [frame_id - reply.base_id for frame_id in heard if 0 < frame_id - reply.base_id <= highest_id]
        for node in sorted(nodes):
            answered = _cycles(_decoded(heard, reply, node))
            if not _counts_up(answered, reply.fields["Sequence"].high + 1):
                continue
            polls = _decoded(heard, poll, node, may_be_padded=False)
            polled = _cycles([values for values in polls if values.get("Lease") != 0])  # A master gives a lease.
            if _start_together(polled, answered) or _is_one_board(_decoded(heard, identity, node)):
                yield NodeSighting("bmsd", channel, kind, node)


def _decoded(heard: Heard, message: Message, node: int, may_be_padded: bool = True) -> list[Values]:
    """Nothing, unless most of the frames are this message, with its unused bits at 0."""
    stream = heard.get(message.base_id + node)
    samples = stream.samples if stream else []
    valid = []
    for data in samples:
        values = message.decode(data)
        if values and message.encode(values) == (data[: message.length] if may_be_padded else data):
            valid.append(values)
    return valid if len(valid) >= MIN_AGREEMENT * len(samples) else []


def _cycles(frames: list[Values]) -> list[int]:
    return [sequence for sequence, _ in groupby(values["Sequence"] for values in frames)]


def _counts_up(cycles: list[int], sequences: int) -> bool:
    steps = [(later - earlier) % sequences for earlier, later in pairwise(cycles)]
    return len(cycles) >= MIN_CYCLES and steps.count(1) >= MIN_AGREEMENT * len(steps)


def _start_together(polled: list[int], answered: list[int]) -> bool:
    """The capture may begin between a poll and its reply."""
    return len(set(polled[:MIN_CYCLES]) & set(answered[:MIN_CYCLES])) >= MIN_CYCLES - 1


def _is_one_board(identities: list[Values]) -> bool:
    """Whether a node gave the same possible identity each time that it was asked."""
    boards = [values | {"Sequence": 0} for values in identities]
    if not boards or boards.count(boards[0]) < MIN_AGREEMENT * len(boards):
        return False
    return has_possible_counts(boards[0]) and boards[0]["ProtocolVersion"] == PROTOCOL_VERSION


def has_possible_counts(identity: Values) -> bool:
    """Only a cell node's identity counts cells and temperatures, so any other passes."""
    cells, temperatures = identity.get("CellCount", 1), identity.get("TemperatureCount", 0)
    return bool(1 <= cells <= MAX_NODE_CELLS and temperatures <= MAX_NODE_TEMPERATURES)
