"""Chargers and active balancers. Their poll is their command, and a pack is safe without them."""

from collections.abc import Mapping

from bmsd.bus.codec import Values
from bmsd.config.root import Config
from bmsd.core.types import Decision, Findings, Readings, TransferState
from bmsd.devices.nodes.node import Node, Request
from bmsd.devices.nodes.protocol import Codec

REARM_AFTER_CYCLES = 10


class Accessory:
    """A node that is polled with its command, and that may serve several packs."""

    def __init__(self, kind: str, title: str, node_id: int, packs: list[str], codec: Codec) -> None:
        command, reply = codec[f"{kind}Command"], codec[f"{kind}Reply"]
        self.packs = packs
        self.node = Node(title, node_id, command, codec[f"{kind}Identity"], None)
        self._request = Request(self.node, command, command.fields["Page"].choices[reply.name], reply)
        self.node.requests.append(self._request)

    def begin(self, sequence: int, lease_s: float, decisions: Mapping[str, Decision]) -> None:
        values = self._command([decisions[name] for name in self.packs if name in decisions])
        for request, more in ((self._request, values | {"Lease": lease_s}), (self.node.identity, {})):
            request.reset(request.poll.encode({"Sequence": sequence, "Page": request.page} | more))

    def report(self, readings: Mapping[str, Readings]) -> None:
        findings: Findings = {}
        self.node.conclude(findings)
        is_sound = not findings.keys() - {"node_restarted"}
        for name in self.packs:
            if not is_sound:
                readings[name].findings.setdefault("accessory_lost", {})[self.node.name] = None
            elif self._request.values:
                self._read(self._request.values, readings[name])

    def _command(self, decisions: list[Decision]) -> Values:
        raise NotImplementedError

    def _read(self, reply: Values, readings: Readings) -> None:
        raise NotImplementedError


class ChargerNode(Accessory):
    """A charger that takes a voltage and a current set point."""

    _refusals = 0

    def _read(self, reply: Values, readings: Readings) -> None:
        self._refusals = 0 if reply["Enabled"] else self._refusals

    def _command(self, decisions: list[Decision]) -> Values:
        setpoints = [decision.charger for decision in decisions if decision.charger]
        self._refusals += 1
        # After a restart or a lapsed lease it stays off until it has been told to be off.
        if len(setpoints) != 1 or self._refusals > REARM_AFTER_CYCLES:
            self._refusals = 0
            return {}
        return {"Enable": 1, "VoltageSetpoint": setpoints[0].voltage_v, "CurrentSetpoint": setpoints[0].current_a}


class BalancerNode(Accessory):
    """An active balancer, with its source and its selector relays."""

    def _command(self, decisions: list[Decision]) -> Values:
        state = decisions[0].transfer if decisions else TransferState()
        moves = state.selector is not None and not state.source_on
        return {
            "Source": state.source_on,
            "Move": moves,
            "Selector": state.selector,
            "CurrentSetpoint": state.current_a,
        }

    def _read(self, reply: Values, readings: Readings) -> None:
        readings.transfer = TransferState(bool(reply["SourceApplied"]), reply["SelectorApplied"], reply["Current"])


def accessories_of(config: Config, codec: Codec) -> list[Accessory]:
    accessories: list[Accessory] = []
    chargers: dict[int, list[str]] = {}
    for name, pack in config.packs.items():
        if pack.transfer:
            accessories.append(BalancerNode("Transfer", "active balancer", pack.transfer.node, [name], codec))
        if pack.charger_node:
            chargers.setdefault(pack.charger_node, []).append(name)
    return accessories + [ChargerNode("Charger", "charger", number, names, codec) for number, names in chargers.items()]
