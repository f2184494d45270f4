"""What goes into the core, and what comes out."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal, NamedTuple

# Sets of directions in which current may, or may not, flow.
Directions = frozenset[str]
NEITHER: Directions = frozenset()
CHARGE: Directions = frozenset({"charge"})
DISCHARGE: Directions = frozenset({"discharge"})
BOTH = CHARGE | DISCHARGE


class Subject(NamedTuple):
    """The part that a reading or a finding is about. It becomes text only to be shown or stored."""

    kind: str
    number: int | None = None

    def __str__(self) -> str:
        if self.number is None:
            return self.kind
        if self.kind == "sense wire":
            return f"cells {self.number} and {self.number + 1}"
        return f"{self.kind} {self.number}"


CURRENT = Subject("current")
CYCLE = Subject("cycle")
INTERLOCK = Subject("interlock")
ISOLATION = Subject("isolation")
LOAD_VOLTAGE = Subject("load voltage")
PACK_VOLTAGE = Subject("pack voltage")
# These stand for the cells of a battery that reports none singly.
LOWEST_CELL = Subject("the lowest cell")
MEAN_CELL = Subject("the mean cell")
HIGHEST_CELL = Subject("the highest cell")


@cache
def numbered(kind: str, count: int) -> tuple[Subject, ...]:
    return tuple(Subject(kind, number) for number in range(1, count + 1))


def relay_subject(relay: str) -> Subject:
    return Subject(f"{relay} relay")


def as_subject(given: Subject | str) -> Subject:
    """Stored causes name their subject in text, as in "cell 3", and so may a program that builds `Readings`."""
    if isinstance(given, Subject):
        return given
    if wire := re.fullmatch(r"cells ([0-9]{1,9}) and [0-9]+", given):
        return Subject("sense wire", int(wire[1]))
    if counted := re.fullmatch(r"(.+) ([1-9][0-9]{0,8})", given):
        return Subject(counted[1], int(counted[2]))
    return Subject(given)


class Finding(NamedTuple):
    """One cycle's evidence for a row of the alarm table."""

    name: str
    subject: Subject
    value: float | None = None
    remark: str = ""  # It fills `{remark}` in the row's text.


BLEED_NOISE_A = 0.01  # A node reads less than this with nothing flowing.
Currents = Mapping[int, float]  # The balancers' current into each cell, by index.

# What drivers found: for each fault's name, the subjects that show it, with a value if there is one.
Findings = dict[str, dict[Subject | str, float | None]]


@dataclass(frozen=True, slots=True)
class TransferState:
    """The active balancer's state, as commanded or as reported. A command with no selector does not move it."""

    source_on: bool = False
    selector: int | None = None
    current_a: float | None = 0.0


@dataclass(frozen=True, slots=True)
class Setpoint:
    """What a charger is told to deliver."""

    voltage_v: float
    current_a: float


@dataclass(frozen=True, slots=True)
class Permit:
    """What something other than the pack's faults allows: its own BMS, an operator, the balancer or another pack.

    A permit can only narrow what protection allows. It expires after one cycle, so its source must give it again.
    """

    allowed: Directions  # The current limit of any other direction is zero.
    reason: str
    max_charge_a: float = math.inf
    max_discharge_a: float = math.inf
    opens_relays: bool = True  # With False, only the current limit stops the other directions.
    is_enforced: bool = False  # A device's own switch is known to be open, so no such current can flow.
    max_charge_v: float = math.inf  # This and the next are the whole pack's.
    min_discharge_v: float = 0.0
    asks_for_charge: bool = False  # This and the next are passed on to an inverter. They lift no limit.
    asks_for_full_charge: bool = False


@dataclass(slots=True)
class Readings:
    """One cycle's measurements. None means no fresh value."""

    cell_v: Sequence[float | None]
    temperature_c: Sequence[float | None]
    current_a: float | None
    bleed_pct: Sequence[float] = ()  # The levels that the nodes applied while they measured.
    pack_v: float | None = None
    load_v: float | None = None
    isolation_ohm: float | None = None
    interlock_closed: bool | None = None
    contacts_closed: Mapping[str, bool | None] = field(default_factory=dict)
    outputs_armed: bool | None = None
    transfer: TransferState | None = None
    late_s: float = 0.0
    findings: Findings = field(default_factory=dict)  # What only a driver can see, such as a silent node.
    unreachable: frozenset[Subject | str] = frozenset()  # The parts whose absence those findings explain.
    repeated: frozenset[Subject] = frozenset()  # These are fresh but not new: their device is slower than the cycle.
    # The cells that wait for calibration, by number. What they read is only to be shown, so it is not in `cell_v`.
    uncalibrated_v: dict[int, float | None] = field(default_factory=dict)
    permits: tuple[Permit, ...] = ()
    key_on: bool | None = None  # This and the next are a vehicle's.
    plugged_in: bool | None = None
    device_soc_pct: float | None = None  # What the pack's own BMS claims. Only a bought battery's is acted on.
    device_soh_pct: float | None = None
    # A battery that reports no single cells leaves `cell_v` unknown, and gives these.
    cell_sum_v: float | None = None
    cell_extremes_v: tuple[float, float] | None = None
    cell_subjects: Sequence[Subject] = ()  # What each of `cell_v` is, where they are not the numbered cells.
    serials: Mapping[int, str] = field(default_factory=dict)  # The board of each cell on a node, by the cell's number.
    # What each node that regulates its bleed measured, out of the cell, by index. No other cell has an entry.
    bleed_a: Mapping[int, float | None] = field(default_factory=dict)

    def with_uncalibrated(self, cell_v: Sequence[float | None]) -> Sequence[float | None]:
        if not self.uncalibrated_v:
            return cell_v
        return [self.uncalibrated_v.get(number, value_v) for number, value_v in enumerate(cell_v, 1)]

    def with_stand_ins(self) -> "Readings":
        """Cells for protection to watch, where a battery reports none singly. They never leave the core.

        They add up to its voltage, and are named for what they are, so that no fault gives a cell's number.
        The extremes go at the two ends, because neighbours that move apart would look like an open sense wire.
        """
        count, sum_v = len(self.cell_v), self.cell_sum_v
        if sum_v is None or self.cell_extremes_v is None:
            mean_v = None if sum_v is None else sum_v / count
            return replace(self, cell_v=[mean_v] * count, cell_subjects=[MEAN_CELL] * count)
        (low_v, high_v), others = self.cell_extremes_v, count - 2
        cell_v = [low_v, *[(sum_v - low_v - high_v) / others] * others, high_v]
        return replace(self, cell_v=cell_v, cell_subjects=[LOWEST_CELL, *[MEAN_CELL] * others, HIGHEST_CELL])


@dataclass(frozen=True, slots=True)
class Cause:
    """Why a fault or a warning is active: which part, what value, which limit."""

    name: str
    subject: str
    value: float | None
    limit: float | None
    text: str


@dataclass(frozen=True, slots=True)
class Fault:
    """A fault that has tripped, and the directions that it blocks."""

    cause: Cause
    blocks: Directions
    latched: bool


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened, to be logged and stored."""

    kind: Literal[
        "trip", "latch", "release", "reset", "warning", "clear",
        "open", "close", "output", "start", "stop", "command", "result",
    ]  # fmt: skip
    name: str  # The name of the fault, the relay or the output.
    text: str
    cause: Cause | None = None


@dataclass(slots=True)
class Estimate:
    """The state of charge (SOC) and the energy that is left."""

    soc_pct: float | None = None
    soc_uncertainty_pct: float | None = None  # It is two standard deviations. A battery's own count has none.
    remaining_wh: float | None = None
    full_charge_due: bool = False  # Only a full charge can make the estimate certain again.
    # While the estimate is very uncertain: the least that the fullest cell holds, and the most that the emptiest does.
    by_voltage_pct: tuple[float, float] | None = None


@dataclass(slots=True)
class PowerLimits:
    """What a charger and a load should keep to. The currents are the CCL and DCL, and `charge_v` is the CVL."""

    charge_a: float | None = None
    discharge_a: float | None = None
    charge_w: float | None = None
    discharge_w: float | None = None
    charge_v: float | None = None
    discharge_v: float | None = None


@dataclass(slots=True)
class Decision:
    """All that the core decided in one cycle, for one pack."""

    allowed: Directions
    outputs: frozenset[str]  # The outputs that are on.
    bleed_pct: list[int]  # The DAC's level. For a node that regulates, the share of `balancing.max_current_a`.
    balancing: Sequence[int]  # The numbers of the cells that are being balanced, also during a measurement pause.
    cell_v: Sequence[float | None]  # As protection saw them. Those that wait for calibration are as they read.
    temperature_c: Sequence[float | None]  # As protection saw them, so the air's is None.
    string_v: float | None
    faults: Sequence[Fault]
    warnings: Sequence[Cause]
    waiting_for: Sequence[str]
    why_open: Mapping[str, str]  # The reason for each open relay that carries current.
    events: Sequence[Event]
    estimate: Estimate
    limits: PowerLimits
    holds: Mapping[str, str]  # The directions that protection allows but a permit withholds, and why.
    transfer: TransferState
    charger: Setpoint | None
    current_a: float | None = None  # The sensor's offset is taken off.
    balancer_a: Currents = field(default_factory=dict)  # The current into each cell, by index.
