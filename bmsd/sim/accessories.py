"""A charger node and an active balancer."""

import math

from bmsd.bus.codec import Values
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION, Codec
from bmsd.sim.nodes import MAX_LEASE_S, Reply, SimNode
from bmsd.sim.plant import Plant

PWM_GAIN = 0.85  # The active balancer delivers this fraction of its set point.


class Accessory(SimNode):
    """A simulated node with one switched output, which its command timeout turns off."""

    def __init__(self, kind: str, switch: str, node_id: int, plant: Plant, codec: Codec) -> None:
        super().__init__(node_id, plant)
        self._switch, self._reply, self._identity = switch, codec[f"{kind}Reply"], codec[f"{kind}Identity"]
        self._identity_page = codec[f"{kind}Command"].fields["Page"].choices[self._identity.name]
        self._armed, self._lease_ends_s = False, math.inf
        self.is_on = False
        self.handlers = {codec[f"{kind}Command"]: self._on_command}

    def _on_command(self, command: Values, now_s: float) -> Reply:
        reply: Values = {"Sequence": command["Sequence"], "Restarted": self.restarted}
        if command["Page"] == self._identity_page:
            self.restarted = False
            return self._identity, reply | {"ProtocolVersion": PROTOCOL_VERSION, "Serial": 3000 + self.id}
        reply |= self._report()
        self._armed = self._armed or not command[self._switch]
        self._lease_ends_s = now_s + min(command["Lease"], MAX_LEASE_S)
        self._apply(command, self._armed and bool(command[self._switch] and command["Lease"]))
        return self._reply, reply

    def expire(self, now_s: float) -> bool:
        was_on = self.is_on
        if now_s >= self._lease_ends_s:
            self._armed, self._lease_ends_s = False, math.inf
            self._apply({}, False)
        return was_on and not self.is_on

    def _report(self) -> Values:
        raise NotImplementedError

    def _apply(self, command: Values, is_on: bool) -> None:
        raise NotImplementedError


class ChargerNode(Accessory):
    """A simulated charger that follows its set point."""

    def __init__(self, node_id: int, plants: list[Plant], codec: Codec) -> None:
        super().__init__("Charger", "Enable", node_id, plants[0], codec)
        self._plants = plants

    @property
    def is_silent(self) -> bool:
        return any(plant.conditions.silent_charger for plant in self._plants)

    def _report(self) -> Values:
        return {"Enabled": self.is_on, "Current": sum(plant.charger_a for plant in self._plants)}

    def _apply(self, command: Values, is_on: bool) -> None:
        self.is_on = is_on
        for plant in self._plants:
            plant.setpoint = (command["VoltageSetpoint"], command["CurrentSetpoint"]) if is_on else (0.0, 0.0)


class BalancerNode(Accessory):
    """It has no guard of its own, and counts each selector move under power, so that tests judge the master."""

    def __init__(self, node_id: int, patterns: list[int], plant: Plant, codec: Codec) -> None:
        super().__init__("Transfer", "Source", node_id, plant, codec)
        self._patterns = patterns
        self.selector = 0
        self.moves_under_power = 0

    @property
    def is_silent(self) -> bool:
        return self.plant.conditions.silent_balancer

    def _report(self) -> Values:
        return {"SourceApplied": self.is_on, "SelectorApplied": self.selector, "Current": self.plant.transfer[1]}

    def _apply(self, command: Values, is_on: bool) -> None:
        if command.get("Move") and command["Selector"] != self.selector:
            self.moves_under_power += self.is_on or is_on
            self.selector = command["Selector"]
        self.is_on = is_on
        cell = self._patterns.index(self.selector) if self.selector in self._patterns else None
        is_connected = is_on and cell is not None and cell + 1 not in self.plant.conditions.unreachable_cells
        self.plant.transfer = (cell or 0, PWM_GAIN * command["CurrentSetpoint"] if is_connected else 0.0)
