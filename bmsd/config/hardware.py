"""What is wired to a pack: nodes, sensors, relays and GPIO lines."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, matching, require

MAX_NODE_ID = 250
MAX_PACK_NODE_ID = 15
MAX_NODE_CELLS, MAX_NODE_TEMPERATURES = 24, 12
RELAYS = ("charge", "discharge", "main", "precharge", "negative")
OUTPUTS = (*RELAYS, "fan", "alarm")
FIRST_GPIO_CHIP = "/dev/gpiochip0"


class Node(Table):
    """A cell node, or `count` alike with consecutive IDs."""

    id: Annotated[int, Field(ge=1, le=MAX_NODE_ID)]
    """The first node's ID."""
    count: Annotated[int, Field(ge=1, le=MAX_NODE_ID)] = 1
    """The number of equal nodes, with consecutive IDs."""
    cells: Annotated[int, Field(ge=1, le=MAX_NODE_CELLS)] = 1
    """The number of cells on each node."""
    temperatures: Annotated[int, Field(ge=0, le=MAX_NODE_TEMPERATURES)] = 1
    """The number of temperature sensors on each node."""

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
    """What measures the current: the `"pack-node"`, a `"cell-node"` or a `"device"`. With `"none"` there is no
    over-current protection, and the pack counts as at rest. Default: `"device"` if one measures it, or else
    `"pack-node"`."""
    current_node: Annotated[int, Field(ge=1, le=MAX_NODE_ID)] | None = None
    """The ID of the cell node that measures the current. Default: the first."""
    current_deadband_a: Annotated[float, Field(gt=0, le=100)] | None = None
    """A smaller current counts as rest. Set it above your sensor's noise. Default: C/200, and at least 0.02, or 0.5 for
    a Leaf's sensor."""
    current_offset_max_a: Annotated[float, Field(gt=0, le=100)] | None = None
    """With every relay open, a reading up to this is learned as the sensor's zero, and a larger one means a welded
    relay. Unless you set this key, more than three deadbands is a warning, and is learned only at start-up.
    Default: ten deadbands."""
    flip_current: bool = False
    """Reverse the sign of a sensor that is fitted backwards. This does not apply to a measurement log."""
    pack_voltage: bool = False
    """The pack's voltage is measured, and is checked against the sum of the cells."""
    load_voltage: bool = False
    """The voltage on the load side is measured, and tells when precharge is done."""
    isolation: bool = False
    """The isolation resistance to the chassis is measured."""
    interlock: bool = False
    """There is an emergency stop or an interlock loop, which is closed when safe."""
    interlock_latches: bool = True
    """Once the loop has opened, the pack waits for `bmsd reset`. With false, it closes again 5 s after the loop
    does."""
    relay_feedback: bool = False
    """The relays' auxiliary contacts are wired."""
    ambient: Annotated[int, Field(ge=1)] | None = None
    """The number of the temperature that measures the air. It is shown, but has no limit."""
    probes: Annotated[list[Probe], Field(max_length=100)] = Field(default=[])
    """Temperatures that are not on cells, each with its own limit, as in
    `[{ temperature = 4, role = "fuse", max_temperature_c = 90 }]`. The roles are busbar, fuse, mosfet, relay, resistor,
    shunt and other."""
    temperatures_may_fail: Annotated[int, Field(ge=0)] = 0
    """Up to this many failed sensors are only a warning, unless they failed while hot or climbing. One sensor on the
    cells must work."""
    trimmed_mean: bool = False
    """Average each cell and temperature over 15 samples, without the 3 highest and the 3 lowest. Trips then take up to
    11 periods longer."""


class Calibration(Table):
    """For one cell: true voltage = gain * reading + offset. With a serial number, it is for that board alone."""

    cell: Annotated[int, Field(ge=1)]
    """The cell's number."""
    gain: Annotated[float, Field(ge=0.9, le=1.1)] = 1
    """The reading is multiplied by this."""
    offset_mv: Annotated[float, Field(ge=-200, le=200)] = 0
    """This is added after the gain."""
    serial: Annotated[str, matching("[0-9A-F]{8}", "write eight hexadecimal digits in capitals")] | None = None
    """The board's serial number, as eight hexadecimal digits in capitals. The entry then applies to no other board."""

    def is_for(self, serials: Mapping[int, str]) -> bool:
        """`serials` has the board of each cell, by number."""
        return self.serial is None or self.serial == serials.get(self.cell)


class Relays(Table):
    """The `relays` table: how the relays are wired, and precharge."""

    wiring: Literal["separate", "main", "none"] = "separate"
    """`"separate"` is a charge relay and a discharge relay, and `"main"` is one contactor. `"none"` is only for a pack
    whose own BMS has switches. Default: `"separate"`, or `"none"` with a `jk`, `daly` or `pylontech`."""
    precharge_s: Annotated[float, Field(ge=0.2, le=60)] | None = None
    """Precharge fails after this time. With no `load_voltage` sensor, it always takes this long. Default: no
    precharge."""
    precharge_pct: Annotated[float, Field(ge=50, le=99)] = 95
    """Precharge is done once the load side has this much of the pack's voltage."""
    precharge_tries: Annotated[int, Field(ge=1, le=10)] = 3
    """After this many failed precharges, the fault latches."""
    common_port: bool = False
    """One device both charges and draws through separate relays, so the charge relay needs precharge too."""
    negative: bool = False
    """There is also a contactor in the negative lead. Default: true if `gpio` has its line."""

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

    chip: str | None = None
    """The path of the GPIO chip. Default: a Raspberry Pi's header, or else `"/dev/gpiochip0"`."""
    active_low: list[str] = Field(default=[])
    """The names of the lines that are active when low."""
    heartbeat: Line = None
    """An output that toggles every cycle, for an external watchdog. Any relay on GPIO needs it."""
    charge: Line = None
    discharge: Line = None
    main: Line = None
    precharge: Line = None
    negative: Line = None
    fan: Line = None
    alarm: Line = None
    """Each of these is the output that drives that part."""
    interlock: Line = None
    """An input that is active while the interlock loop is closed."""
    charge_feedback: Line = None
    discharge_feedback: Line = None
    main_feedback: Line = None
    precharge_feedback: Line = None
    negative_feedback: Line = None
    """Each of these is an input that is active while that relay's auxiliary contact is closed."""
    key: Line = None
    """An input that is active while a vehicle's key is on."""
    plug: Line = None
    """An input that is active while a vehicle's charge plug is in."""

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
