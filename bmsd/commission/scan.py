"""Finds bmsd's own nodes on a bus, and lists what each reads."""

import asyncio
from dataclasses import dataclass, field

from bmsd.bus.codec import Values
from bmsd.commission.probe import HIGHEST_IDS, PACE_S, Probe
from bmsd.commission.recognise import has_possible_counts
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION, cell_pages

PASSES = 2  # Every ID is asked twice, so that one lost frame hides no node.


@dataclass
class FoundNode:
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
        return None if has_possible_counts(self.identity) else "IMPOSSIBLE cell or temperature count"


async def find_nodes(probe: Probe) -> list[FoundNode]:
    for _ in range(PASSES):
        for kind, highest_id in HIGHEST_IDS.items():
            for node in range(1, highest_id + 1):
                if probe.may_ask(kind, node):
                    probe.poll(kind, node, f"{kind}Identity")
                await asyncio.sleep(PACE_S)
        await asyncio.sleep(probe.timeout_s)
    found: dict[tuple[str, int], FoundNode] = {}
    for reply in probe.replies:
        key = reply.name.removesuffix("Identity"), reply.node
        if reply.name.endswith("Identity") and reply.values and probe.may_ask(*key):
            found.setdefault(key, FoundNode(*key, {})).identities[reply.values["Serial"]] = reply.values
    for each in found.values():
        if not each.problem:
            await (_read_cells if each.kind == "Cell" else _read_pack)(probe, each)
    return [found[key] for key in sorted(found)]


async def _read_cells(probe: Probe, node: FoundNode) -> None:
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


async def _read_pack(probe: Probe, node: FoundNode) -> None:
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


def listing(found: list[FoundNode]) -> list[str]:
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
