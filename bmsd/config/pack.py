"""One pack: a string of cells in series, or several alike in parallel. consistency.py checks it across its tables."""

from functools import cached_property

from bmsd.config.cell_model import CellModel
from bmsd.config.chemistry import Chemistry, Margins, chemistry_named
from bmsd.config.device import Device, Kind
from bmsd.config.devices import Elcon
from bmsd.config.hardware import Node
from bmsd.config.limits import TEMPERATURE_MARGIN_C, margins_within
from bmsd.config.outputs import output_key
from bmsd.config.pack_keys import MAX_CELLS, PackKeys

__all__ = ["MAX_CELLS", "Pack"]

OPTIONAL_KINDS = ("pack_voltage", "load_voltage", "isolation", "interlock")
OFFSET_DEADBANDS, USUAL_OFFSET_DEADBANDS = 10, 3


class Pack(PackKeys):
    """A pack's keys, with the figures that follow from them."""

    @cached_property
    def all_cells(self) -> int:
        """The number of cells that are measured. `cells` counts those in series, and so gives the pack's voltage."""
        return self.cells * self.strings

    @cached_property
    def profile(self) -> Chemistry:
        return chemistry_named(self.chemistry)

    @cached_property
    def margins(self) -> Margins:
        return margins_within(self.limits, self.profile)

    @cached_property
    def target_v(self) -> float:
        """What a cell should be charged to."""
        return self.limits.cell_full_v or round(self.limits.cell_max_v - self.margins.target_v, 6)

    @cached_property
    def floor_v(self) -> float:
        """What a cell should be discharged to: just clear of the warning."""
        usual_v = round(self.limits.cell_min_v + self.margins.low_warning_v + self.margins.high_warning_v, 6)
        return self.limits.cell_empty_v or usual_v

    @cached_property
    def rest_v(self) -> float:
        """Where a full cell may be held."""
        usual_v = self.limits.cell_max_v - self.margins.target_v - self.margins.high_release_v
        min_v = self.profile.plateau.top_v if self.profile.plateau else 0  # Any lower is far from full.
        return min(self.target_v, self.profile.float_v or max(min_v, round(usual_v, 6)))

    @cached_property
    def overheated_c(self) -> float:
        """A cell that has been hotter than this is damaged."""
        return max(self.profile.survives.max_temperature_c, self.limits.max_temperature_c + 2 * TEMPERATURE_MARGIN_C)

    @cached_property
    def overcharged_v(self) -> float:
        """A cell that has stood above this is damaged. Lead-acid and nickel cells only gas, so no reading is."""
        if self.profile.takes_overcharge:
            return self.profile.plausible_max_v
        return max(self.profile.survives.max_v, round(self.limits.cell_max_v + self.margins.high_release_v, 6))

    @cached_property
    def upper_limit_v(self) -> float:
        return self.balancing.upper_limit_v or self.target_v

    @cached_property
    def cell_model(self) -> CellModel:
        if self.profile.is_capacitor and not self.model:
            return self.profile.model.model_copy(update={"ocv_v": [self.floor_v, self.target_v]})
        return self.model or self.profile.model

    @cached_property
    def reaches_full(self) -> bool:
        """Whether a charge within the limits ends where the estimate can tell that a cell is full."""
        return self.profile.full_v is not None and self.target_v > self.profile.full_v

    @cached_property
    def soc_method(self) -> str:
        usual = "voltage" if self.profile.is_capacitor else "kalman"
        return "voltage" if self.sensors.current == "none" else self.estimation.method or usual

    @cached_property
    def cell_nodes(self) -> list[Node]:
        """Every cell node singly, from the negative end of the string."""
        if not self.nodes and any(device.cell_count for device in self.devices):
            return []
        return [
            Node(id=group.id + offset, cells=group.cells, temperatures=group.temperatures)
            for group in self.nodes or [Node(id=1, count=self.all_cells)]
            for offset in range(group.count)
        ]

    @cached_property
    def node_cells(self) -> int:
        """The number of cells on bmsd's own nodes. They are the first of the pack's."""
        return sum(node.cells for node in self.cell_nodes)

    @cached_property
    def temperatures(self) -> int:
        on_nodes = sum(node.temperatures for node in self.cell_nodes)
        return on_nodes + sum(device.temperature_count for device in self.devices)

    @cached_property
    def placed_devices(self) -> list[tuple[Device, int, int]]:
        """Each with the indexes of its first cell and temperature. They count on from the nodes'."""
        placed = []
        cells, temperatures = (sum(getattr(node, key) for node in self.cell_nodes) for key in ("cells", "temperatures"))
        for device in self.devices:
            placed.append((device, cells, temperatures))
            cells, temperatures = cells + device.cell_count, temperatures + device.temperature_count
        return placed

    def devices_for(self, kind: Kind) -> list[Device]:
        """Those whose readings of that kind are used. Of two that measure the same thing, the later listed is."""
        devices = [device for device in self.devices if kind in device.supplies]
        if kind == "current" and self.sensors.current != "device":
            return []
        return devices if kind in ("cells", "temperatures") else devices[-1:]

    def every_s(self, kind: Kind) -> float:
        """The time between samples of the slowest device. Nodes are as quick as the cycle, and count as 0."""
        return max((device.every_s(kind) for device in self.devices_for(kind)), default=0.0)

    @cached_property
    def has_slower_cells(self) -> bool:
        """Their samples come no more often than those of the pack's voltage."""
        return self.every_s("cells") >= self.every_s("pack_voltage")

    def reads(self, kind: Kind, device: Device) -> bool:
        return any(each is device for each in self.devices_for(kind))

    def needs(self, kind: Kind) -> bool:
        """An optional reading that `sensors` does not declare is not missed."""
        return kind not in OPTIONAL_KINDS or bool(getattr(self.sensors, kind))

    @cached_property
    def unbleedable(self) -> frozenset[int]:
        """The indexes of the cells that bmsd cannot bleed, or has not been asked to."""
        spans = [range(first, first + each.cell_count) for each, first, _ in self.placed_devices if not each.may_bleed]
        return frozenset(index for span in spans for index in span)

    @cached_property
    def safe_bleed_v(self) -> float:
        """No third-party board is told to bleed under this, since it may never stop."""
        plateau = self.profile.plateau
        return max(self.floor_v, plateau.top_v if plateau else self.profile.nominal_v)

    @cached_property
    def protects_itself(self) -> bool:
        return any(device.PROTECTS_ITSELF for device in self.devices)

    @cached_property
    def counts_own_charge(self) -> bool:
        return any(device.COUNTS_CHARGE for device in self.devices)

    @cached_property
    def hides_cells(self) -> bool:
        return any(device.HIDES_CELLS for device in self.devices)

    @cached_property
    def has_elcon(self) -> bool:
        return any(isinstance(device, Elcon) for device in self.devices)

    @cached_property
    def charger_node(self) -> int | None:
        return self.charging.node if self.charging and not self.has_elcon else None

    @cached_property
    def current_node(self) -> int | None:
        """The ID of the cell node that measures the current, if one does."""
        if self.sensors.current != "cell-node" or not self.cell_nodes:
            return None
        return self.sensors.current_node or self.cell_nodes[0].id

    @cached_property
    def measures_voltages(self) -> bool:
        """Whether the pack node has to."""
        kinds: tuple[Kind, ...] = ("pack_voltage", "load_voltage", "isolation")
        return any(self.needs(kind) and not self.devices_for(kind) for kind in kinds)

    @cached_property
    def node_lines(self) -> frozenset[str]:
        """The outputs and inputs that are left to the pack node, by the names that they would have under `gpio`."""
        sensors, lines = self.sensors, set(self.relays.fitted)
        lines |= {"interlock"} if sensors.interlock and not self.devices_for("interlock") else set()
        lines |= {f"{relay}_feedback" for relay in self.relays.contactors if sensors.relay_feedback}
        lines |= {"key", "plug"} if self.vehicle else set()
        lines |= {"spare" for output in self.outputs.values() if output.node_spare}
        return frozenset(lines - self.gpio.lines.keys())

    @cached_property
    def gpio_lines(self) -> dict[str, int]:
        """The lines of the `gpio` table, and those of the outputs by rule."""
        ruled = {output_key(name): each.gpio for name, each in self.outputs.items() if each.gpio is not None}
        return self.gpio.lines | ruled

    @cached_property
    def active_low_lines(self) -> set[str]:
        return {*self.gpio.active_low, *(output_key(name) for name, each in self.outputs.items() if each.active_low)}

    @cached_property
    def has_pack_node(self) -> bool:
        return self.sensors.current == "pack-node" or self.measures_voltages or bool(self.node_lines)

    @cached_property
    def deadband_a(self) -> float:
        """A current within this of zero counts as rest."""
        steps_a = [device.CURRENT_STEP_A for device in self.devices_for("current")]
        return self.sensors.current_deadband_a or max(0.02, self.capacity_ah / 200, *steps_a)

    @cached_property
    def max_offset_a(self) -> float:
        """What the current sensor may read with the relays open. More than this is a current, and so a weld."""
        return self.sensors.current_offset_max_a or OFFSET_DEADBANDS * self.deadband_a

    @cached_property
    def usual_offset_a(self) -> float:
        """What a healthy current sensor reads with the relays open. Up to `max_offset_a`, more may be either."""
        return self.sensors.current_offset_max_a or USUAL_OFFSET_DEADBANDS * self.deadband_a

    @cached_property
    def sum_tolerance_v(self) -> float:
        """How far the pack's voltage may be from the sum of its cells."""
        return max(0.3, 0.02 * self.cells * self.profile.nominal_v)

    @cached_property
    def cold_charge(self) -> tuple[list[float], list[float]]:
        """Temperatures, and the amps that cells so cold can take. Above the last there is no such limit."""
        points = self.profile.cold_charge if self.limits.cold_charge is None else self.limits.cold_charge
        return [point.temperature_c for point in points], [point.c_rate * self.capacity_ah for point in points]
