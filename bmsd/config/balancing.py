"""How cells are chosen for bleeding, and the circuit that bleeds them."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require
from bmsd.config.hardware import MAX_PACK_NODE_ID


class GatePoint(Table):
    """The bleed current at one gate voltage of the P-MOSFET."""

    gate_v: Annotated[float, Field(ge=-20, lt=0)]
    current_a: Annotated[float, Field(ge=0, le=100)]


# An NDP6020P in series with 5 ohms across 3.6 V, measured by Kivrak, Özer and Oğuz, 2020.
MEASURED_GATE_TABLE = [
    GatePoint(gate_v=gate_v, current_a=current_a)
    for gate_v, current_a in [(-2.2, 0.02), (-2.4, 0.06), (-2.7, 0.21), (-3.0, 0.36), (-3.5, 0.65), (-3.6, 0.70)]
]


class Balancing(Table):
    """The `balancing` table."""

    strategy: Literal["difference", "upper-limit", "highest", "active", "off"] = "difference"
    """`"difference"` bleeds every cell that is more than `threshold_mv` above the lowest, and `"highest"` only the
    highest of those. `"upper-limit"` bleeds cells at or above `upper_limit_v`. `"active"` does that too, and otherwise
    charges the lowest cell, by the `transfer` table. `"off"` bleeds none."""
    threshold_mv: Annotated[float, Field(ge=2, le=2000)] = 50
    """A cell is bled once it is more than this above the lowest."""
    hysteresis_mv: Annotated[float, Field(gt=0)] | None = None
    """The bleed goes on until the cell is this far under its threshold. Default: a fifth of `threshold_mv`."""
    upper_limit_v: float | None = None
    """The threshold of the `"upper-limit"` and `"active"` strategies. Default: `cell_full_v`."""
    at_rest: bool = False
    """Also bleed while no current flows."""
    pause_charge: bool = False
    """Open the charge relay while a cell is bled, for 1 to 30 minutes at a time."""
    fan: bool = False
    """Run the fan while a cell is bled."""
    max_current_a: Annotated[float, Field(gt=0, le=100)] = 0.7
    """The largest bleed current through a MOSFET. The current starts at a quarter of this, and reaches all of it 100 mV
    further up."""
    balancer: Literal["mosfet", "resistor"] = "mosfet"
    """A `"mosfet"` is driven in proportion, by `gate_table`. A `"resistor"` is only switched on and off. A node that
    regulates its own bleed ignores this key and those below."""
    resistor_ohm: Annotated[float, Field(ge=0.1, le=10_000)] = 5.0
    """The switched resistor, or the one in series with the MOSFET."""
    mosfet_max_w: Annotated[float, Field(gt=0, le=100)] = 0.75
    """bmsd uses no gate level that would put more power than this into the MOSFET."""
    gate_table: Annotated[list[GatePoint], Field(min_length=2, max_length=100)] = MEASURED_GATE_TABLE
    """The bleed current at each gate voltage, as in `[{ gate_v = -2.2, current_a = 0.02 }, ...]`. `bmsd calibrate`
    prints one from your measurements. Default: one paper's NDP6020P."""
    gate_table_cell_v: Annotated[float, Field(gt=0, le=20)] = 3.6
    """The cell voltage at which `gate_table` was measured."""

    @property
    def stop_mv(self) -> float:
        return self.threshold_mv - (self.hysteresis_mv or self.threshold_mv / 5)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require(self.stop_mv > 0, "hysteresis_mv", f"use less than threshold_mv ({self.threshold_mv:g})")
        if self.balancer == "mosfet":
            points = sorted(self.gate_table, key=lambda point: -point.gate_v)
            rises = all(a.current_a < b.current_a and a.gate_v > b.gate_v for a, b in pairwise(points))
            require(rises, "gate_table", "current_a must rise as gate_v grows more negative")
            own_table = "gate_table" in self.model_fields_set
            remedy = 'the built-in gate_table was measured with 5 ohms; give your own, or set balancer = "resistor"'
            require(own_table or self.resistor_ohm == 5, "resistor_ohm", remedy)
            max_a = self.gate_table_cell_v / self.resistor_ohm
            remedy = f"{self.resistor_ohm:g} ohms pass at most {max_a:.3g} A at gate_table_cell_v; check the table"
            require(points[-1].current_a <= max_a, "gate_table", remedy)
        return self


class Transfer(Table):
    """The active balancer: one isolated source, and relays that select the cell that it charges."""

    selector: Annotated[list[Annotated[list[Literal[0, 1]], Field(min_length=1, max_length=16)]], Field(min_length=2)]
    """For each cell, the states of the relays that select it, as in `[[1, 1, 0], [1, 0, 0], ...]`."""
    current_a: Annotated[float, Field(ge=0.1, le=400)]
    """The current into the selected cell."""
    node: Annotated[int, Field(ge=1, le=MAX_PACK_NODE_ID)] = 1
    """The active balancer's node ID."""
    source: Literal["pack", "external"] = "pack"
    """Whether the `"pack"` or an `"external"` supply feeds the converter."""
    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 0.77
    """The converter's efficiency, which is used to count charge."""
    settle_s: Annotated[float, Field(ge=0.1, le=10)] = 0.5
    """The wait between the selector being in place and the source starting."""
    turn_s: Annotated[float, Field(ge=30, le=3600)] = 300
    """How long a cell is charged between rests of 30 s."""
    give_up_s: Annotated[float, Field(ge=60, le=86_400)] = 1800
    """A cell whose voltage has not risen after this much charging is left out for a day, or until `bmsd reset`."""

    @property
    def patterns(self) -> list[int]:
        """For each cell, with the first relay as bit 0."""
        return [sum(bit << place for place, bit in enumerate(relays)) for relays in self.selector]

    @model_validator(mode="after")
    def _cells_can_be_told_apart(self) -> Self:
        is_sound = len({len(relays) for relays in self.selector}) == 1 and len(set(self.patterns)) == len(self.selector)
        require(is_sound, "selector", "give each cell its own pattern, all of the same length")
        return self
