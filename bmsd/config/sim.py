"""The simulated pack. `bmsd sim` and `bmsd demo` read this table; the daemon ignores it."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.base import Table, matching
from bmsd.config.devices import DEVICES

Number = Annotated[int, Field(ge=1, strict=False)]  # TOML keys are strings
Amount = Annotated[float, Field(ge=0, le=1e6)]
Scale = Annotated[float, Field(ge=0.1, le=100)]
AgeMs = Annotated[float, Field(ge=0, le=10_000)]
Share = Annotated[float, Field(ge=0, le=1)]
Relay = Literal["charge", "discharge", "main", "precharge", "negative"]
Error = Annotated[float, Field(ge=-1e6, le=1e6)]
Sensor = Annotated[
    str,
    matching(
        r"(cell|temperature) [1-9][0-9]{0,3}|current|pack voltage|load voltage",
        'unknown sensor; write one like "cell 2", "temperature 1", "current", "pack voltage" or "load voltage"',
    ),
]
Part = Annotated[
    str,
    matching(
        rf"({'|'.join(DEVICES)})( [0-9]{{1,2}})?|bus( .{{1,64}})?",
        f'name "bus", "bus NAME", a board such as "bmw-phev 4", or a driver: {", ".join(DEVICES)}',
    ),
]


class SensorError(Table):
    """What is wrong with one sensor, in that sensor's unit."""

    reads: Error | Literal["nothing", "frozen"] | None = None
    """The sensor reads this number, `"nothing"`, or stays `"frozen"` at its last value. Default: the truth."""
    gain: Error = 1
    """The reading is multiplied by this. 0 is a dead sensor, and -1 one that is fitted backwards."""
    offset: Error = 0
    """This is added after the gain."""
    drift_per_h: Error = 0
    """This is added for each hour since the error began."""
    noise: Amount = 0
    """The standard deviation of added noise."""
    share: Share = 1
    """The fraction of the samples that have the error."""


class Conditions(Table):
    """The surroundings and the injected faults, all of which can change during a run."""

    charger_a: Amount = 0
    """The charger's current. A charger that bmsd controls follows bmsd instead."""
    charger_cell_v: Amount | None = None
    """The charger's voltage for each cell. Default: a full cell's."""
    charger_obeys: bool = True
    """With false, a controlled charger ignores bmsd and uses the two keys above."""
    load_a: Amount = 0
    """The load's current."""
    motor_a: Amount = 0
    """The current of a motor's start, on top of the load."""
    motor_s: Amount = 1
    """How long each start lasts."""
    motor_every_s: Annotated[float, Field(ge=0.1, le=1e6)] = 60
    """The time between starts."""
    ripple: Share = 0
    """The peak of an inverter's ripple, as a fraction of the current. Each voltage sample catches it at a random
    phase."""
    current_is_mean: bool = True
    """With false, the ripple also shows in the current reading."""
    ambient_c: Annotated[float, Field(ge=-60, le=150)] = 25
    """The air's temperature."""
    key_on: bool = False
    """A vehicle's key is on."""
    plugged_in: bool = False
    """A vehicle's charge plug is in."""
    frame_loss: Share = 0
    """The fraction of frames that is lost, each way."""
    latency_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    """Every frame to the daemon is this late."""
    silent_nodes: list[int] = Field(default=[])
    """The IDs of cell nodes that are unplugged."""
    silent_pack_node: bool = False
    silent_charger: bool = False
    silent_balancer: bool = False
    """Each of these unplugs that node."""
    device_faults: dict[Part, Literal["silent", "stuck", "garbled", "error"]] = Field(default={})
    """A third-party device is `"silent"`, `"stuck"` on its last frames, sends `"garbled"` ones or flags an `"error"`.
    Name a driver, one board or a bus, as in `{ "bmw-phev 4" = "silent", "bus charger" = "silent" }`. `"bus"` alone is
    that of `[can]`."""
    twin_nodes: list[int] = Field(default=[])
    """The IDs that a second board also answers to."""
    node_versions: dict[Number, Annotated[int, Field(ge=0, le=255)]] = Field(default={})
    """`{ 3 = 2 }` gives node 3 protocol version 2."""
    node_references_v: dict[Number, Annotated[float, Field(ge=1, le=1.4)]] = Field(default={})
    """`{ 3 = 1.16 }` makes node 3 ask for calibration, with a reference of 1.16 V that it takes for 1.2 V."""
    regulated_nodes: list[int] = Field(default=[])
    """The IDs of one-cell nodes that regulate their bleed."""
    shorted_mosfets: list[int] = Field(default=[])
    """The cells whose balancer always conducts."""
    open_bleed_paths: list[int] = Field(default=[])
    """The cells whose balancer never conducts."""
    cell_reads_v: dict[Number, float | Literal["nothing"]] = Field(default={})
    sensor_reads_c: dict[Number, float | Literal["nothing"]] = Field(default={})
    """Each of these replaces readings by number, as in `{ 2 = 4.3 }` or `{ 2 = "nothing" }`."""
    sensor_errors: dict[Sensor, SensorError] = Field(default={})
    """Errors of single sensors, as in `{ "cell 2" = { reads = "frozen" } }`. The others are named `"temperature 1"`,
    `"current"`, `"pack voltage"` and `"load voltage"`."""
    loose_wire_above_cell: Number | None = None
    """This cell reads high, and the next one low."""
    welded: list[Relay] = Field(default=[])
    """The relays that stay closed. In a pack with no relays, its own BMS's switch is shorted instead."""
    stuck_open: list[Relay] = Field(default=[])
    """The relays that stay open."""
    switches_off: list[Literal["charge", "discharge"]] = Field(default=[])
    """`["charge"]` turns off that switch of the pack's own BMS. A Leaf asks to stop instead."""
    load_shorted: bool = False
    """The load is a short circuit."""
    unreachable_cells: list[int] = Field(default=[])
    """The cells that the active balancer's current does not reach."""
    self_discharge_a: dict[Number, Amount] = Field(default={})
    """`{ 1 = 0.5 }` drains cell 1 from inside."""
    heating_w: dict[Number, Amount] = Field(default={})
    """`{ 1 = 20 }` heats cell 1 from inside, as a runaway does."""
    interlock_open: bool = False
    """The interlock loop is open."""
    open_strings: list[int] = Field(default=[])
    """The parallel strings whose fuse has blown, numbered from 1."""
    isolation_kohm: Amount = 10_000
    """The isolation resistance."""


class Step(Conditions):
    """Changes the conditions that it names, and leaves the others."""

    at_s: Annotated[float, Field(ge=0)]
    """The simulated time of this step."""
    say: str = ""
    """A line for the demo to print."""
    stall_s: Annotated[float, Field(ge=0, le=3600)] = 0
    """The demo's daemon freezes for this long."""


class Sim(Conditions):
    """The `sim` table: the pack that is simulated, its conditions at the start, and its script."""

    seed: int = 1
    """The seed of the random numbers."""
    soc_pct: Annotated[list[Annotated[float, Field(ge=-5, le=110)]], Field(min_length=1)] = Field(default=[50])
    """Each cell's state of charge at the start."""
    capacity_scale: Annotated[list[Scale], Field(min_length=1)] = Field(default=[1])
    """Each cell's capacity, relative to a new cell's."""
    resistance_scale: Annotated[list[Scale], Field(min_length=1)] = Field(default=[1])
    """Each cell's resistance, relative to a new cell's."""
    gain_error_pct: Annotated[list[Annotated[float, Field(ge=-20, le=20)]], Field(min_length=1)] = Field(default=[0])
    """The error of each cell's voltage reading."""
    mosfet: Literal["paper", "data-sheet"] = "paper"
    """The `"paper"` MOSFET conducts from 2.2 V, like the built-in `gate_table`. With `"data-sheet"`, each has a random
    threshold from 0.4 to 1 V. Neither heats up."""
    lead_ohm: Amount = 0.02
    """The resistance of each sense lead."""
    noise_mv: Amount = 0.5
    """The standard deviation of the voltage noise. Temperature and current noise scale with it."""
    current_offset_a: float = 0
    """The current sensor's offset."""
    cell_age_ms: Annotated[list[AgeMs], Field(min_length=1)] = Field(default=[0])
    """How old each cell's sample is when it is sent."""
    current_age_ms: AgeMs = 0
    """How old the current's sample is when it is sent."""
    load_capacitance_f: Amount = 0.005
    """The capacitance that precharge has to fill."""
    precharge_ohm: Annotated[float, Field(gt=0)] = 20
    """The precharge resistor."""
    demo_speed: Annotated[float, Field(gt=0, le=10_000)] = 60
    """Simulated seconds for each real second, if the computer keeps up."""
    demo_period_ms: Annotated[int, Field(ge=20, le=2000)] | None = None
    """A slower poll period, which lets the demo run faster. Default: `poll.period_ms`."""
    steps: list[Step] = Field(default=[])
    """The script. The demo ends with its last step."""
