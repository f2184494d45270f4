"""The master's view of one pack's nodes: what to ask them, and what their answers mean."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any

from bmsd.bus.codec import Message, Values
from bmsd.bus.link import Frame
from bmsd.config.hardware import RELAYS
from bmsd.config.hardware import Node as NodeSettings
from bmsd.config.live import LiveConfig
from bmsd.config.pack import Pack
from bmsd.core.control.reasons import listing
from bmsd.core.types import Readings, Subject
from bmsd.devices.nodes.bleed import RegulatedBleed
from bmsd.devices.nodes.node import Description, Node, Request
from bmsd.devices.nodes.protocol import LATER_LINES, NODE_OUTPUTS, Codec, cell_pages

MAX_CELLS_NAMED = 16
FEEDBACKS = {relay: f"{relay.capitalize()}Feedback" for relay in RELAYS}

Source = tuple[Request, str]  # A page, and the name of a signal in its reply.


class PackNodes:
    """Writes the polls for one pack's nodes, and turns their replies into its readings."""

    def __init__(self, live: LiveConfig, codec: Codec) -> None:
        self.nodes: list[Node] = []
        self.relay_command: tuple[int, Message] | None = None
        self.last_relay_data = b""
        self.other_master = False
        self._live, pack = live, live.pack
        # Where each cell's voltage, each cell's bleed level and each temperature come from, in the pack's order.
        self._voltages: list[Source] = []
        self._levels: list[Source] = []
        self._temperatures: list[Source] = []
        self._cells_of: dict[Request, list[int]] = {}  # The indexes of the cells on each page that has any.
        self.may_regulate: dict[Request, int] = {}  # The only page of each node with one cell, and that cell's index.
        self._regulated: dict[Request, RegulatedBleed] = {}  # Those of them that say that they regulate.
        self._identities: list[Description] = []
        self._needs_calibration = False
        self._serials: dict[int, str] = {}
        self._other_pages: dict[str, Request] = {}
        self._has_sent_lines = False  # The pack node has answered PackLines since it was last identified.
        cell_messages = codec["CellPoll"], codec["CellReply"], codec["CellIdentity"]
        for settings in pack.cell_nodes:
            node = self._add_cell_node(settings, *cell_messages)
            if node.id == pack.current_node:
                self._add_page(node, codec["CellCurrent"], "current")
        if pack.has_pack_node:
            self._add_pack_node(pack, codec)
        requests = [request for node in self.nodes for request in node.all_requests]
        self._alike: dict[tuple[Message, int], list[Request]] = {}  # Their polls differ only in what is bled.
        for request in requests:
            request.cable = self
            self._alike.setdefault((request.poll, request.page), []).append(request)

    def _add_cell_node(self, settings: NodeSettings, poll: Message, reply: Message, identity: Message) -> Node:
        node = Node("node", settings.id, poll, identity, settings.cells)
        for page in range(cell_pages(settings.cells, settings.temperatures)):
            node.requests.append(request := Request(node, poll, page, reply))
            for slot in "AB"[: max(0, settings.cells - 2 * page)]:
                self._voltages.append((request, f"Voltage{slot}"))
                self._levels.append((request, f"Applied{slot}"))
                self._cells_of.setdefault(request, []).append(len(self._voltages) - 1)
                node.subjects.add(Subject("cell", len(self._voltages)))
            if page < settings.temperatures:
                self._temperatures.append((request, "Temperature"))
                node.subjects.add(Subject("temperature", len(self._temperatures)))
        if settings.cells == len(node.requests) == 1:
            self.may_regulate[node.requests[0]] = len(self._voltages) - 1
        self.nodes.append(node)
        return node

    def _add_pack_node(self, pack: Pack, codec: Codec) -> None:
        node = Node("pack node", pack.pack_node, codec["PackPoll"], codec["PackIdentity"], None)
        current = ["current"] if pack.sensors.current == "pack-node" else []
        self._add_page(node, codec["PackReply"], *current, "interlock", *(f"{relay} relay" for relay in RELAYS))
        if pack.measures_voltages:
            self._add_page(node, codec["PackVoltages"], "pack voltage", "load voltage", "isolation")
        if lines_page := codec.lines_page(pack.node_lines):
            self._add_page(node, lines_page, "key", "plug")
        self.nodes.append(node)
        self.relay_command = codec["RelayCommand"].base_id + node.id, codec["RelayCommand"]

    def _add_page(self, node: Node, reply: Message, *subjects: str) -> None:
        poll = node.identity.poll
        node.requests.append(request := Request(node, poll, poll.fields["Page"].choices[reply.name], reply))
        node.subjects.update(map(Subject, subjects))
        self._other_pages[reply.name] = request

    def begin(self, sequence: int, bleed_pct: Sequence[int]) -> None:
        """Forget the last cycle's answers, and write this cycle's polls."""
        self._follow_identities()
        lease_s = self._live.poll.lease_s
        for (poll, page), requests in self._alike.items():
            data = _poll_data(poll, lease_s, sequence, page)
            for request in requests:
                request.reset(data)
        for request, _ in compress(self._levels, bleed_pct):
            levels_pct = [bleed_pct[index] for index in self._cells_of[request]]
            request.data = _poll_data(request.poll, lease_s, sequence, request.page, *levels_pct)
        for request, bleed in self._regulated.items():
            level_pct = bleed_pct[self.may_regulate[request]] if bleed_pct else 0
            levels = bleed.ask(self._live.pack.balancing.max_current_a * level_pct / 100)
            page = request.poll.fields["Page"].choices["CellBleed"]
            request.data = _poll_data(request.poll, lease_s, sequence, page, *levels)

    def _follow_identities(self) -> None:
        identities = [node.description for node in self.nodes]
        if identities == self._identities:
            return
        self._identities = identities
        self._needs_calibration = any(each.needs_calibration for each in identities)
        self._serials = {
            number: f"{int(request.node.description.serial):08X}"
            for number, (request, _) in enumerate(self._voltages, 1)
            if request.node.description.serial is not None
        }
        self._regulated = {
            request: self._regulated.get(request) or RegulatedBleed(index)
            for request, index in self.may_regulate.items()
            if request.node.description.regulates_bleed and request.bleed_reply
        }

    def relay_frame(self, outputs: frozenset[str]) -> Frame | None:
        if self.relay_command is None:
            return None
        frame_id, message = self.relay_command
        if "negative" not in self._live.pack.node_lines:
            outputs -= {"negative"}  # It is on GPIO, and its bit would only keep the node from arming.
        self.last_relay_data = _relay_data(message, outputs, self._live.poll.lease_s)
        return frame_id, self.last_relay_data

    def report(self, readings: Readings) -> None:
        if self.other_master:
            readings.findings["second_master"] = {Subject("bus"): None}
        self.other_master = False
        silent = [node for node in self.nodes if not node.conclude(readings.findings)]
        readings.unreachable = readings.unreachable.union(*(node.subjects for node in silent))
        self._follow_identities()
        readings.serials = self._serials
        self._report_cells(readings)
        if self._regulated:
            self._report_bleeds(readings)
        if self._live.pack.calibration or self._needs_calibration:
            self._set_aside_uncalibrated(readings)
        if "PackReply" in self._other_pages:
            self._report_pack_node(readings, is_silent=self.nodes[-1] in silent)
        if "PackLines" in self._other_pages:
            self._report_lines(readings)
        if "CellCurrent" in self._other_pages:
            readings.current_a = self._answer("CellCurrent").get("Current")

    def _report_cells(self, readings: Readings) -> None:
        """The nodes' cells and temperatures are the first of the pack's."""
        readings.cell_v = [*_read(self._voltages, None), *readings.cell_v[len(self._voltages) :]]
        readings.bleed_pct = [*_read(self._levels, 0), *readings.bleed_pct[len(self._levels) :]]
        readings.temperature_c = [*_read(self._temperatures, None), *readings.temperature_c[len(self._temperatures) :]]

    def _report_bleeds(self, readings: Readings) -> None:
        bleed_a, bleed_pct = {}, list(readings.bleed_pct)
        for request, bleed in self._regulated.items():
            index, reply = self.may_regulate[request], request.values or {}
            bleed_a[index] = reply.get("BleedCurrent")
            if "BleedState" in reply:
                bleed.hear(reply, self._live.poll.period_s)
                bleed_pct[index] = bleed.applied_pct
            bleed.report(readings.findings)
            if not request.node.is_identified:  # It may come back repaired, or as another board.
                self._regulated[request] = RegulatedBleed(index)
        readings.bleed_a, readings.bleed_pct = bleed_a, bleed_pct

    def _set_aside_uncalibrated(self, readings: Readings) -> None:
        """Such a cell is shown, but counts as not known. So its error can latch nothing, and teach no estimate."""
        asking = {
            number
            for number, (request, _) in enumerate(self._voltages, 1)
            if request.node.description.needs_calibration
        }
        entries, serials = self._live.pack.calibration, self._serials
        replaced = {entry.cell for entry in entries if entry.cell in serials and not entry.is_for(serials)}
        numbers = sorted(asking - {entry.cell for entry in entries} | replaced)
        if not numbers:
            return
        named = f"{'cell' if len(numbers) == 1 else 'cells'} {listing(numbers, MAX_CELLS_NAMED)}"
        if replaced:
            named += f" (the calibration of cell {listing(sorted(replaced), MAX_CELLS_NAMED)} is another board's)"
        readings.findings["needs_calibration"] = {Subject(named): None}
        readings.uncalibrated_v = dict.fromkeys(numbers)

        profile, cell_v = self._live.pack.profile, list(readings.cell_v)
        for number in numbers:
            value_v = cell_v[number - 1]
            # No calibration corrects a reading that is missing or impossible, so that is left for protection to name.
            if value_v is not None and profile.plausible_min_v <= value_v <= profile.plausible_max_v:
                readings.uncalibrated_v[number], cell_v[number - 1] = value_v, None
                readings.unreachable |= {Subject("cell", number)}
        readings.cell_v = cell_v

    def _report_pack_node(self, readings: Readings, is_silent: bool) -> None:
        status, voltages = self._answer("PackReply"), self._answer("PackVoltages")
        if not status and not is_silent:
            # Without this page nothing shows that the relays can still be reached.
            readings.findings.setdefault("node_lost", {})[self.nodes[-1].name] = None
        isolation_kohm = voltages.get("Isolation")
        readings.current_a = status.get("Current")
        readings.pack_v = voltages.get("PackVoltage")
        readings.load_v = voltages.get("LoadVoltage")
        readings.isolation_ohm = None if isolation_kohm is None else 1000 * isolation_kohm
        readings.interlock_closed = _is_set(status.get("Interlock"))
        contacts = status | self._answer("PackLines")
        readings.contacts_closed = {relay: _is_set(contacts.get(signal)) for relay, signal in FEEDBACKS.items()}
        readings.outputs_armed = _is_set(status.get("Armed"))

    def _report_lines(self, readings: Readings) -> None:
        """Older firmware ignores Negative and would close the positive alone. Only this page shows that it is newer."""
        lines = self._answer("PackLines")
        node_lines = self._live.pack.node_lines
        if "key" in node_lines:
            readings.key_on = _is_set(lines.get("Key"))
        if "plug" in node_lines:
            readings.plugged_in = _is_set(lines.get("Plug"))

        request = self._other_pages["PackLines"]
        node = request.node
        self._has_sent_lines = node.is_identified and (self._has_sent_lines or bool(lines))
        if self._has_sent_lines or not self._answer("PackReply"):
            return  # Without PackReply, the whole node is reported lost.
        readings.findings.setdefault("node_lost", {})[Subject(f"the PackLines page of {node.name}")] = None
        readings.unreachable |= {Subject("negative relay"), Subject("key"), Subject("plug")}
        if request.timed_out:
            needed = ", ".join(sorted(node_lines & LATER_LINES))
            subject = Subject(f"the firmware of {node.name} is too old to serve {needed}")
            readings.findings["firmware_too_old"] = {subject: None}

    def _answer(self, page: str) -> Values:
        """Empty if the page was not answered, or is not asked for."""
        request = self._other_pages.get(page)
        return (request and request.values) or {}


def _read(sources: Sequence[Source], unanswered: float | None) -> list[Any]:
    values = []
    for request, name in sources:
        if request.answered_by is None:
            values.append(unanswered)
        else:
            signal = request.answered_by.excerpts[name]
            values.append(signal[request.bits & signal.mask])
    return values


@lru_cache(maxsize=1024)
def _poll_data(poll: Message, lease_s: float, sequence: int, page: int, level_a: int = 0, level_b: int = 0) -> bytes:
    return poll.encode({"Sequence": sequence, "Page": page, "LevelA": level_a, "LevelB": level_b, "Lease": lease_s})


@lru_cache
def _relay_data(message: Message, outputs: frozenset[str], lease_s: float) -> bytes:
    states = {output.capitalize(): float(output in outputs) for output in NODE_OUTPUTS}
    return message.encode(states | {"Lease": lease_s})


def _is_set(value: float | None) -> bool | None:
    return None if value not in (0, 1) else bool(value)
