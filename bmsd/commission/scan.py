"""Finds the nodes on a bus, and describes them as a config."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

from bmsd.bus.codec import Values
from bmsd.commission import draft
from bmsd.commission.probe import HIGHEST_IDS, PACE_S, Probe
from bmsd.commission.snippets import BALANCER
from bmsd.config.hardware import MAX_NODE_CELLS, MAX_NODE_TEMPERATURES
from bmsd.config.load import parse
from bmsd.config.root import Can, Config, Poll
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION, cell_pages
from bmsd.devices.plan import BusPlan
from bmsd.devices.third_party.sighting import Sighting
from bmsd.errors import UserError

PASSES = 2  # This is so that one lost frame hides no node.


@dataclass
class Found:
    """A node that answered, and what it reads."""

    kind: str
    id: int
    identities: dict[int, Values]  # They are keyed by serial number.
    readings: list[str] = field(default_factory=list)
    sensors: set[str] = field(default_factory=set)

    @property
    def identity(self) -> Values:
        return next(iter(self.identities.values()))

    @property
    def problem(self) -> str | None:
        if len(self.identities) > 1:
            return f"ID CLASH: {len(self.identities)} boards answer to this ID"
        if self.identity["ProtocolVersion"] != PROTOCOL_VERSION:
            return f"WRONG PROTOCOL: bmsd speaks version {PROTOCOL_VERSION}"
        cells, temperatures = self.identity.get("CellCount", 1), self.identity.get("TemperatureCount", 0)
        is_shaped = 1 <= cells <= MAX_NODE_CELLS and temperatures <= MAX_NODE_TEMPERATURES
        return None if is_shaped else "IMPOSSIBLE cell or temperature count"


async def find_nodes(probe: Probe) -> list[Found]:
    for _ in range(PASSES):
        for kind, highest_id in HIGHEST_IDS.items():
            for node in range(1, highest_id + 1):
                if probe.may_ask(kind, node):
                    probe.poll(kind, node, f"{kind}Identity")
                await asyncio.sleep(PACE_S)
        await asyncio.sleep(probe.timeout_s)
    found: dict[tuple[str, int], Found] = {}
    for heard in probe.heard:
        key = heard.name.removesuffix("Identity"), heard.node
        if heard.name.endswith("Identity") and heard.values and probe.may_ask(*key):
            found.setdefault(key, Found(*key, {})).identities[heard.values["Serial"]] = heard.values
    for each in found.values():
        if not each.problem:
            await (_read_cells if each.kind == "Cell" else _read_pack)(probe, each)
    return [found[key] for key in sorted(found)]


async def _read_cells(probe: Probe, node: Found) -> None:
    cells, temperatures = node.identity["CellCount"], node.identity["TemperatureCount"]
    pages = [
        await probe.ask("Cell", node.id, "CellReply", {"Page": page}) or {}
        for page in range(cell_pages(cells, temperatures))
    ]
    voltages = [page.get(f"Voltage{slot}") for page in pages for slot in "AB"][:cells]
    node.readings = [_figure(value, ".3f", "V") for value in voltages]
    node.readings += [_figure(page.get("Temperature"), ".1f", "°C") for page in pages[:temperatures]]
    if (current_a := (await probe.ask("Cell", node.id, "CellCurrent") or {}).get("Current")) is not None:
        node.readings.append(f"{current_a:+.2f} A")
        node.sensors.add("current")


async def _read_pack(probe: Probe, node: Found) -> None:
    values = await probe.ask("Pack", node.id, "PackReply") or {}
    values |= await probe.ask("Pack", node.id, "PackVoltages") or {}
    sensors = {
        "current": ("Current", "A"),
        "pack_voltage": ("PackVoltage", "V"),
        "load_voltage": ("LoadVoltage", "V"),
        "isolation": ("Isolation", "kohm"),
        "interlock": ("Interlock", "(1 is closed)"),
    }
    for sensor, (signal, unit) in sensors.items():
        if values.get(signal) is not None:
            node.sensors.add(sensor)
            node.readings.append(f"{sensor} {values[signal]:g} {unit}")
    if values.get("ChargeFeedback") is not None and values.get("DischargeFeedback") is not None:
        node.sensors.add("relay_feedback")


def _figure(value: float | None, form: str, unit: str) -> str:
    return f"? {unit}" if value is None else f"{value:{form}} {unit}"


def listing(found: list[Found]) -> list[str]:
    lines = []
    for node in found:
        serials = " and ".join(f"{serial:08X}" for serial in node.identities)
        title = f"{node.kind.lower()} node {node.id}: protocol {node.identity['ProtocolVersion']}, serial {serials}"
        remark = "; needs calibrating" if node.identity.get("NeedsCalibration") else ""
        remark += "; regulates its bleed" if node.identity.get("RegulatesBleed") else ""
        lines.append(f"# {title}: {node.problem or ', '.join(node.readings) + remark}")
    return lines


def unasked(probe: Probe) -> list[str]:
    lines = []
    for kind, highest_id in HIGHEST_IDS.items():
        if nodes := [str(node) for node in range(1, highest_id + 1) if not probe.may_ask(kind, node)]:
            lines.append(f"These {kind.lower()} nodes were not asked, as others use their IDs: {', '.join(nodes)}")
    return lines


def config_text(found: list[Found], can: Can | None, devices: Sequence[Sighting] = ()) -> str:
    """One pack, with the cell nodes in the order of their IDs and then the devices. `can` is None for a capture."""
    cell_nodes = [node for node in found if node.kind == "Cell"]
    pack_nodes = [node for node in found if node.kind == "Pack"]
    cells = sum(node.identity["CellCount"] for node in cell_nodes)
    cells += sum(device.cells for device in devices if device not in draft.own_packs(devices))
    lines = [f"cells = {cells}" if cells else draft.NO_CELLS]
    if cell_nodes:
        entry = "  {{ id = {id}, cells = {CellCount}, temperatures = {TemperatureCount} }},"
        lines += ["# Check that this is their order from the negative end.", "nodes = ["]
        lines += [*(entry.format(id=node.id, **node.identity) for node in cell_nodes), "]"]
    if pack_nodes:
        lines += [f"pack_node = {pack_nodes[0].id}"]
    elif not devices:
        lines += ["# No pack node: add one, or a gpio table."]
    lines += ["# There are several pack nodes: split this into as many packs."] * (len(pack_nodes) > 1)
    if not all(node.identity.get("RegulatesBleed") for node in cell_nodes):
        lines += ["", "[packs.main.balancing]", BALANCER.format("resistor")]
    lines += ["", "[packs.main.sensors]", *_sensor_lines(cell_nodes, pack_nodes, devices)]

    needs_relays = devices and not pack_nodes and not any(map(draft.protects_itself, devices))
    lines += ["", draft.LEAF_RELAYS if draft.has_leaf(devices) else draft.RELAYS] if needs_relays else []
    lines += [*draft.device_lines(devices), *draft.bus_lines(devices, can)]
    text = f"[packs.main]\n{draft.BLANKS}" + "\n".join(lines) + "\n"
    return text + _period_or_problem(text) if cells else text


def _sensor_lines(cell_nodes: list[Found], pack_nodes: list[Found], devices: Sequence[Sighting]) -> list[str]:
    sensors = pack_nodes[0].sensors if pack_nodes else set()
    lines = [f"{sensor} = true" for sensor in sorted(sensors - {"current"})]
    if any(map(draft.measures_current, devices)):
        lines.append('current = "device"')
    elif "current" not in sensors:
        meter = next((node.id for node in cell_nodes if "current" in node.sensors), None)
        lines += ['current = "cell-node"', f"current_node = {meter}"] if meter else ['current = "none"']
        lines += ["# Take that line out if you add a current sensor."] * bool(devices and not meter)
    return lines


def _period_or_problem(text: str) -> str:
    """Tries the config with its blanks filled in."""
    filled = text.replace(draft.BLANKS, 'chemistry = "nmc"\ncapacity_ah = 100\n')
    for relays in (draft.RELAYS, draft.LEAF_RELAYS):
        filled = filled.replace(relays, relays.replace("\n# ", "\n"))
    try:
        plan = BusPlan(parse(Config, filled, "this config"))
    except UserError as error:
        return "".join(f"\n# {line}" for line in str(error).splitlines()) + "\n"
    return f"\n[poll]\nperiod_ms = {max(Poll().period_ms, plan.shortest_period_ms)}\n"
