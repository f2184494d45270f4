"""What is wired to a pack: nodes, sensors, relays and GPIO lines."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require

MAX_NODE_ID = 250
MAX_PACK_NODE_ID = 15
MAX_NODE_CELLS, MAX_NODE_TEMPERATURES = 24, 12
RELAYS = ("charge", "discharge", "main", "precharge", "negative")
OUTPUTS = (*RELAYS, "fan", "alarm")
FIRST_GPIO_CHIP = "/dev/gpiochip0"


class Node(Table):
    """A cell node, or `count` alike with consecutive IDs."""

    id: Annotated[int, Field(ge=1, le=MAX_NODE_ID)]
    count: Annotated[int, Field(ge=1, le=MAX_NODE_ID)] = 1
    cells: Annotated[int, Field(ge=1, le=MAX_NODE_CELLS)] = 1
    temperatures: Annotated[int, Field(ge=0, le=MAX_NODE_TEMPERATURES)] = 1

    @model_validator(mode="after")
    def _ids_fit(self) -> Self:
        remedy = f"node IDs end at {MAX_NODE_ID}; lower id or count"
        require(self.id + self.count - 1 <= MAX_NODE_ID, "count", remedy)
        return self


class Probe(Table):
    """A temperature that is not a cell's."""

    temperature: Annotated[int, Field(ge=1)]
    role: Literal["busbar", "fuse", "mosfet", "relay", "resistor", "shunt", "other"]
    max_temperature_c: Annotated[float, Field(ge=0, le=130)]


class Sensors(Table):
    """A sensor declared here must deliver readings. One that is not declared is ignored."""

    current: Literal["pack-node", "cell-node", "device", "none"] = "pack-node"
    current_node: Annotated[int, Field(ge=1, le=MAX_NODE_ID)] | None = None
    current_deadband_a: Annotated[float, Field(gt=0, le=100)] | None = None
    current_offset_max_a: Annotated[float, Field(gt=0, le=100)] | None = None
    flip_current: bool = False
    pack_voltage: bool = False
    load_voltage: bool = False
    isolation: bool = False
    interlock: bool = False
    interlock_latches: bool = True
    relay_feedback: bool = False
    ambient: Annotated[int, Field(ge=1)] | None = None
    probes: Annotated[list[Probe], Field(max_length=100)] = Field(default=[])
    temperatures_may_fail: Annotated[int, Field(ge=0)] = 0
    trimmed_mean: bool = False


class Calibration(Table):
    """For one cell: true voltage = gain * reading + offset. With a serial number, it is for that board alone."""

    cell: Annotated[int, Field(ge=1)]
    gain: Annotated[float, Field(ge=0.9, le=1.1)] = 1
    offset_mv: Annotated[float, Field(ge=-200, le=200)] = 0
    serial: Annotated[str, Field(pattern="^[0-9A-F]{8}$")] | None = None

    def is_for(self, serials: Mapping[int, str]) -> bool:
        """`serials` has the board of each cell, by number."""
        return self.serial is None or self.serial == serials.get(self.cell)


class Relays(Table):
    """The `relays` table: how the relays are wired, and precharge."""

    wiring: Literal["separate", "main", "none"] = "separate"
    precharge_s: Annotated[float, Field(ge=0.2, le=60)] | None = None
    precharge_pct: Annotated[float, Field(ge=50, le=99)] = 95
    precharge_tries: Annotated[int, Field(ge=1, le=10)] = 3
    common_port: bool = False
    negative: bool = False

    @cached_property
    def carrying(self) -> tuple[str, ...]:
        """The relays that carry the pack's current. With none fitted, their outputs are advice."""
        return ("main",) if self.wiring == "main" else ("charge", "discharge")

    @cached_property
    def contactors(self) -> tuple[str, ...]:
        """Those relays, and the negative contactor if there is one. With `relay_feedback`, each must report."""
        return (*self.carrying, "negative") if self.negative else self.carrying

    @cached_property
    def charge_path(self) -> str:
        return self.carrying[0]

    @cached_property
    def load_path(self) -> str:
        return self.carrying[-1]

    @cached_property
    def fitted(self) -> tuple[str, ...]:
        if self.wiring == "none":
            return ()
        return (*self.contactors, "precharge") if self.precharge_s else self.contactors


Line = Annotated[int, Field(ge=0, le=1023)] | None


class Gpio(Table):
    """Line offsets on one chip. What is not given here is left to the pack node."""

    chip: str | None = None  # A Raspberry Pi's header, or else the first.
    active_low: list[str] = Field(default=[])
    heartbeat: Line = None
    charge: Line = None
    discharge: Line = None
    main: Line = None
    precharge: Line = None
    negative: Line = None
    fan: Line = None
    alarm: Line = None
    interlock: Line = None
    charge_feedback: Line = None
    discharge_feedback: Line = None
    main_feedback: Line = None
    precharge_feedback: Line = None
    negative_feedback: Line = None
    key: Line = None
    plug: Line = None

    @property
    def lines(self) -> dict[str, int]:
        return self.model_dump(exclude={"chip", "active_low"}, exclude_none=True)

    @model_validator(mode="after")
    def _lines_are_sound(self) -> Self:
        names: dict[int, str] = {}
        for name, line in self.lines.items():
            require(line not in names, name, f"line {line} is already {names.get(line)}; give each its own")
            names[line] = name
        remedy = f"name only lines that this table gives: {', '.join(self.lines)}"
        require(set(self.active_low) <= self.lines.keys(), "active_low", remedy)
        remedy = "a hung computer holds its GPIO relays closed; add a heartbeat line for an external watchdog"
        require(self.heartbeat is not None or not self.lines.keys() & set(RELAYS), "heartbeat", remedy)
        return self
