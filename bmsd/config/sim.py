"""The simulated pack. `bmsd sim` and `bmsd demo` read this table; the daemon ignores it."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.base import Table
from bmsd.config.devices import DEVICES

Number = Annotated[int, Field(ge=1, strict=False)]  # TOML keys are strings
Amount = Annotated[float, Field(ge=0, le=1e6)]
Scale = Annotated[float, Field(ge=0.1, le=100)]
AgeMs = Annotated[float, Field(ge=0, le=10_000)]
Share = Annotated[float, Field(ge=0, le=1)]
Relay = Literal["charge", "discharge", "main", "precharge", "negative"]
Error = Annotated[float, Field(ge=-1e6, le=1e6)]
Sensor = Annotated[str, Field(pattern=r"^((cell|temperature) [1-9][0-9]{0,3}|current|pack voltage|load voltage)$")]
Part = Annotated[str, Field(pattern=rf"^(({'|'.join(DEVICES)})( [0-9]{{1,2}})?|bus( .{{1,64}})?)$")]


class SensorError(Table):
    """What is wrong with one sensor, in that sensor's unit."""

    reads: Error | Literal["nothing", "frozen"] | None = None
    gain: Error = 1
    offset: Error = 0
    drift_per_h: Error = 0
    noise: Amount = 0
    share: Share = 1


class Conditions(Table):
    """The surroundings and the injected faults, all of which can change during a run."""

    charger_a: Amount = 0
    charger_cell_v: Amount | None = None
    charger_obeys: bool = True
    load_a: Amount = 0
    motor_a: Amount = 0
    motor_s: Amount = 1
    motor_every_s: Annotated[float, Field(ge=0.1, le=1e6)] = 60
    ripple: Share = 0
    current_is_mean: bool = True
    ambient_c: Annotated[float, Field(ge=-60, le=150)] = 25
    frame_loss: Share = 0
    latency_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    silent_nodes: list[int] = Field(default=[])
    silent_pack_node: bool = False
    device_faults: dict[Part, Literal["silent", "stuck", "garbled", "error"]] = Field(default={})
    twin_nodes: list[int] = Field(default=[])
    node_versions: dict[Number, Annotated[int, Field(ge=0, le=255)]] = Field(default={})
    node_references_v: dict[Number, Annotated[float, Field(ge=1, le=1.4)]] = Field(default={})
    regulated_nodes: list[int] = Field(default=[])
    shorted_mosfets: list[int] = Field(default=[])
    open_bleed_paths: list[int] = Field(default=[])
    cell_reads_v: dict[Number, float | Literal["nothing"]] = Field(default={})
    sensor_reads_c: dict[Number, float | Literal["nothing"]] = Field(default={})
    sensor_errors: dict[Sensor, SensorError] = Field(default={})
    loose_wire_above_cell: Number | None = None
    welded: list[Relay] = Field(default=[])
    stuck_open: list[Relay] = Field(default=[])
    switches_off: list[Literal["charge", "discharge"]] = Field(default=[])
    load_shorted: bool = False
    silent_charger: bool = False
    silent_balancer: bool = False
    unreachable_cells: list[int] = Field(default=[])
    self_discharge_a: dict[Number, Amount] = Field(default={})
    heating_w: dict[Number, Amount] = Field(default={})
    interlock_open: bool = False
    key_on: bool = False
    plugged_in: bool = False
    open_strings: list[int] = Field(default=[])
    isolation_kohm: Amount = 10_000


class Step(Conditions):
    """Changes the conditions that it names, and leaves the others."""

    at_s: Annotated[float, Field(ge=0)]
    say: str = ""
    stall_s: Annotated[float, Field(ge=0, le=3600)] = 0


class Sim(Conditions):
    """Per-cell lists repeat if they are shorter than the pack."""

    seed: int = 1
    soc_pct: Annotated[list[Annotated[float, Field(ge=-5, le=110)]], Field(min_length=1)] = Field(default=[50])
    capacity_scale: Annotated[list[Scale], Field(min_length=1)] = Field(default=[1])
    resistance_scale: Annotated[list[Scale], Field(min_length=1)] = Field(default=[1])
    gain_error_pct: Annotated[list[Annotated[float, Field(ge=-20, le=20)]], Field(min_length=1)] = Field(default=[0])
    mosfet: Literal["paper", "data-sheet"] = "paper"
    lead_ohm: Amount = 0.02
    noise_mv: Amount = 0.5
    current_offset_a: float = 0
    cell_age_ms: Annotated[list[AgeMs], Field(min_length=1)] = Field(default=[0])
    current_age_ms: AgeMs = 0
    load_capacitance_f: Amount = 0.005
    precharge_ohm: Annotated[float, Field(gt=0)] = 20
    demo_speed: Annotated[float, Field(gt=0, le=10_000)] = 60
    demo_period_ms: Annotated[int, Field(ge=20, le=2000)] | None = None
    steps: list[Step] = Field(default=[])
