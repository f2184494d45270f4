"""Node firmware, as firmware/PROTOCOL.md describes it."""

import math
from collections.abc import Callable

from bmsd.bus.codec import Message, Values
from bmsd.config.hardware import RELAYS, Node
from bmsd.devices.nodes.protocol import NODE_OUTPUTS, PROTOCOL_VERSION, BleedState, Codec
from bmsd.sim.mosfet import PAPERS_PART, within_power_a
from bmsd.sim.plant import Plant
from bmsd.sim.sensors import Sensors

MAX_LEASE_S = 10.0
CELL_PAGES = 12
NOMINAL_REFERENCE_V = 1.2

Reply = tuple[Message, Values]
Handler = Callable[[Values, float], Reply | None]


class SimNode:
    """The base of the simulated nodes of bmsd's own protocol."""

    def __init__(self, node_id: int, plant: Plant) -> None:
        self.id, self.plant = node_id, plant
        self.restarted = True
        self.handlers: dict[Message, Handler] = {}

    @property
    def is_silent(self) -> bool:
        return False

    def expire(self, now_s: float) -> bool:
        """Drop whatever has outlived its lease. True if there was something."""
        raise NotImplementedError

    def restart(self) -> None:
        self.restarted = True
        self.expire(math.inf)


class CellNode(SimNode):
    """Measures and bleeds its cells."""

    def __init__(self, settings: Node, first_cell: int, first_sensor: int, sensors: Sensors, codec: Codec) -> None:
        super().__init__(settings.id, sensors.plant)
        self.serial = 1000 + self.id
        self._sensors = sensors
        self._settings, self._first_cell, self._first_sensor = settings, first_cell, first_sensor
        self._reply, self._identity = codec["CellReply"], codec["CellIdentity"]
        self._current = codec["CellCurrent"] if self.plant.pack.current_node else None
        self._bleed, self._state = codec.bleed_page(), BleedState.OFF
        self._pages = codec["CellPoll"].fields["Page"].choices
        self._lease_ends_s: dict[int, float] = {}  # Each bleeding cell's command timeout.
        self.handlers = {codec["CellPoll"]: self._on_poll}

    @property
    def is_silent(self) -> bool:
        return self.id in self.plant.conditions.silent_nodes

    @property
    def _regulates(self) -> bool:
        settings = self._settings
        return self.id in self.plant.conditions.regulated_nodes and settings.cells == 1 and settings.temperatures <= 1

    def _on_poll(self, poll: Values, now_s: float) -> Reply | None:
        plant, settings, page = self.plant, self._settings, poll["Page"]
        reply: Values = {"Sequence": poll["Sequence"], "Page": page, "Restarted": self.restarted}
        reference_v = plant.conditions.node_references_v.get(self.id)
        if page == self._pages["CellIdentity"]:
            self.restarted = False
            reply["NeedsCalibration"] = reference_v is not None
            reply["RegulatesBleed"] = self._regulates
            version = plant.conditions.node_versions.get(self.id, PROTOCOL_VERSION)
            shape = {"CellCount": settings.cells, "TemperatureCount": settings.temperatures}
            return self._identity, reply | shape | {"ProtocolVersion": version, "Serial": self.serial}
        if page == self._pages["CellCurrent"]:
            return (self._current, reply | {"Current": self._sensors.current_a()}) if self._current else None

        bleed_reply = self._bleed if self._regulates and page == self._pages.get("CellBleed") else None
        if bleed_reply:
            page = 0
            reply |= {"BleedState": self._state, "BleedCurrent": self._sensors.bleed_a(self._first_cell)}
        if page >= CELL_PAGES:
            return None
        if page < settings.temperatures:
            beside = self._first_cell + page * settings.cells // settings.temperatures
            reply["Temperature"] = self._sensors.temperature_c(self._first_sensor + page, beside)
        gain = NOMINAL_REFERENCE_V / reference_v if reference_v else 1.0
        for slot, offset in zip("AB", range(2 * page, settings.cells), strict=False):
            cell = self._first_cell + offset
            reply[f"Voltage{slot}"], reply[f"Applied{slot}"] = self._sensors.cell_v(cell, gain), plant.bleed_pct[cell]
            level_pct = min(poll[f"Level{slot}"], 100) if poll["Lease"] else 0
            if bleed_reply:
                wanted_a = poll["LevelB"] + poll["LevelA"] / 100 if poll["Lease"] else 0.0
                level_pct = 100 if wanted_a else 0
                self._regulate(wanted_a)
            elif self._regulates:
                self._regulate(self._papers_current_a(level_pct))
            elif level_pct and plant.pack.balancing.balancer == "resistor":
                level_pct = 100
            # The circuit follows at the plant's next step, as a filtered PWM would.
            plant.bleed_pct[cell] = level_pct
            if level_pct:
                self._lease_ends_s[cell] = now_s + min(poll["Lease"], MAX_LEASE_S)
            else:
                self._lease_ends_s.pop(cell, None)
        return bleed_reply or self._reply, reply

    def _papers_current_a(self, level_pct: float) -> float:
        """What a level on page 0 asks of a regulator."""
        cell_v, resistor_ohm = self.plant.cells[self._first_cell].emf_v, self.plant.pack.balancing.resistor_ohm
        if level_pct == 100:
            return cell_v / resistor_ohm
        return level_pct and PAPERS_PART.current_a(cell_v, cell_v * level_pct / 100, resistor_ohm)

    def _regulate(self, wanted_a: float) -> None:
        plant, cell = self.plant, self._first_cell
        if not wanted_a:
            self._state = BleedState.OFF
            plant.held_a.pop(cell, None)
            return
        plant.held_a[cell] = within_power_a(wanted_a, plant.cells[cell].emf_v, plant.pack.balancing.resistor_ohm)
        if plant.unregulated_a(cell, 100) < plant.held_a[cell]:
            self._state = BleedState.FULLY_ON
        else:
            self._state = BleedState.POWER_LIMITED if plant.held_a[cell] < wanted_a else BleedState.REGULATING

    def expire(self, now_s: float) -> bool:
        lapsed = [cell for cell, ends_s in self._lease_ends_s.items() if now_s >= ends_s]
        for cell in lapsed:
            self.plant.bleed_pct[cell] = 0
            self._regulate(0.0)
            del self._lease_ends_s[cell]
        return bool(lapsed)


class PackNode(SimNode):
    """Drives the relays, measures the current, and reads the contacts and a vehicle's inputs."""

    def __init__(self, sensors: Sensors, codec: Codec) -> None:
        self._sensors, plant = sensors, sensors.plant
        super().__init__(plant.pack.pack_node, plant)
        names = codec["PackPoll"].fields["Page"].choices
        used = ["PackReply", "PackIdentity", *(["PackVoltages"] if plant.pack.measures_voltages else [])]
        self._replies = {names[name]: codec[name] for name in used}
        if lines_page := codec.lines_page(plant.pack.node_lines):
            self._replies[names[lines_page.name]] = lines_page
        self._outputs: frozenset[str] = frozenset()
        self._armed = False
        self._lease_ends_s = math.inf
        self.handlers = {codec["PackPoll"]: self._on_poll, codec["RelayCommand"]: self._on_command}

    @property
    def is_silent(self) -> bool:
        return self.plant.conditions.silent_pack_node

    def _on_command(self, command: Values, now_s: float) -> None:
        wanted = frozenset(output for output in NODE_OUTPUTS if command.get(output.capitalize()) and command["Lease"])
        self._armed = bool(command["Lease"]) and (self._armed or wanted.isdisjoint(RELAYS))
        self._lease_ends_s = now_s + min(command["Lease"], MAX_LEASE_S)
        self._drive(wanted if self._armed else wanted.difference(RELAYS))

    def _drive(self, outputs: frozenset[str]) -> None:
        """A negative contactor on GPIO is not the node's to switch, so it stays as it is."""
        self._outputs = outputs
        is_held_by_gpio = self.plant.pack.gpio.negative is not None and "negative" in self.plant.outputs
        self.plant.drive(outputs | {"negative"} if is_held_by_gpio else outputs)

    def _on_poll(self, poll: Values, now_s: float) -> Reply | None:
        plant, message = self.plant, self._replies.get(poll["Page"])
        if message is None:
            return None
        reply: Values = {"Sequence": poll["Sequence"], "Restarted": self.restarted}
        if message.name == "PackIdentity":
            self.restarted = False
            reply |= {"ProtocolVersion": PROTOCOL_VERSION, "Serial": 2000 + self.id}
        elif message.name == "PackVoltages":
            reply |= {"PackVoltage": self._sensors.pack_v(), "LoadVoltage": self._sensors.load_v()}
            reply["Isolation"] = plant.conditions.isolation_kohm
        elif message.name == "PackLines":
            reply |= self._switches()
            if plant.pack.vehicle:
                reply |= {"Key": plant.conditions.key_on, "Plug": plant.conditions.plugged_in}
        else:
            reply |= self._switches()
            reply |= {"Armed": self._armed, "Current": self._sensors.current_a()}
            reply["Interlock"] = not plant.conditions.interlock_open
        return message, reply

    def _switches(self) -> Values:
        """Every output and contact. Each page carries those for which it has a signal."""
        plant = self.plant
        applied = {f"{output.capitalize()}Applied": True for output in self._outputs}
        return applied | {f"{relay.capitalize()}Feedback": plant.is_closed(relay) for relay in plant.pack.relays.fitted}

    def expire(self, now_s: float) -> bool:
        if now_s < self._lease_ends_s:
            return False
        had_outputs = bool(self._outputs)
        self._armed, self._lease_ends_s = False, math.inf
        self._drive(frozenset())
        return had_outputs
