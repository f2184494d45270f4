"""What goes into the core, and what comes out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
    """One cycle's evidence for a row of the fault table."""

    name: str
    subject: Subject
    value: float | None = None
    remark: str = ""  # for a row whose text has a place for one


# What drivers found: for each fault's name, the subjects that show it, with a value if there is one.
Findings = dict[str, dict[Subject | str, float | None]]


@dataclass(frozen=True, slots=True)
class TransferState:
    """Of the active balancer, as commanded or as reported. A command with no selector leaves it where it is."""

    source_on: bool = False
    selector: int | None = None
    current_a: float | None = 0.0


@dataclass(frozen=True, slots=True)
class Setpoint:
    voltage_v: float
    current_a: float


@dataclass(frozen=True, slots=True)
class Permit:
    """What a device, such as a pack's own BMS, allows. The current limit of any other direction is zero.

    A permit can only narrow what protection allows, and it lasts for the one cycle of its `Readings`.
    """

    allowed: Directions
    reason: str
    is_enforced: bool = False  # The device's own switch is known to be open, so no such current can flow.


@dataclass(slots=True)
class Readings:
    """One cycle's measurements. None means no fresh value."""

    cell_v: Sequence[float | None]
    temperature_c: Sequence[float | None]
    current_a: float | None
    bleed_pct: Sequence[float] = ()  # what the nodes applied while they measured
    pack_v: float | None = None
    load_v: float | None = None
    isolation_ohm: float | None = None
    interlock_closed: bool | None = None
    contacts_closed: Mapping[str, bool | None] = field(default_factory=dict)
    outputs_armed: bool | None = None
    transfer: TransferState | None = None
    late_s: float = 0.0
    findings: Findings = field(default_factory=dict)  # what only the bus can see, such as a silent node
    unreachable: frozenset[Subject | str] = frozenset()  # the subjects whose absence those findings explain
    repeated: frozenset[Subject] = frozenset()  # still fresh, but not new: their device is slower than the cycle
    # The cells that wait for calibration, by number. What they read is only to be shown, so it is not in `cell_v`.
    uncalibrated_v: dict[int, float | None] = field(default_factory=dict)
    permits: tuple[Permit, ...] = ()

    def with_uncalibrated(self, cell_v: Sequence[float | None]) -> Sequence[float | None]:
        if not self.uncalibrated_v:
            return cell_v
        return [self.uncalibrated_v.get(number, value_v) for number, value_v in enumerate(cell_v, 1)]


@dataclass(frozen=True, slots=True)
class Cause:
    """Why a fault or a warning stands: which part, what value, which limit."""

    name: str
    subject: str
    value: float | None
    limit: float | None
    text: str


@dataclass(frozen=True, slots=True)
class Fault:
    cause: Cause
    blocks: Directions
    latched: bool


@dataclass(frozen=True, slots=True)
class Event:
    kind: Literal[
        "trip", "latch", "release", "reset", "warning", "clear", "open", "close", "start", "stop", "command", "result"
    ]
    name: str  # of the fault, or of the relay
    text: str
    cause: Cause | None = None


@dataclass(slots=True)
class Estimate:
    soc_pct: float | None = None
    soc_uncertainty_pct: float | None = None  # two standard deviations
    remaining_wh: float | None = None
    full_charge_due: bool = False  # only that would make it sure again


@dataclass(slots=True)
class PowerLimits:
    charge_a: float | None = None
    discharge_a: float | None = None
    charge_w: float | None = None
    discharge_w: float | None = None
    charge_v: float | None = None
    discharge_v: float | None = None


@dataclass(slots=True)
class Decision:
    allowed: Directions
    outputs: frozenset[str]  # those that are on
    bleed_pct: list[int]
    balancing: Sequence[int]  # cell numbers, measurement pauses included
    cell_v: Sequence[float | None]  # as protection saw them, and those that wait for calibration as they read
    temperature_c: Sequence[float | None]  # likewise, so with None for the air's
    string_v: float | None
    faults: Sequence[Fault]
    warnings: Sequence[Cause]
    waiting_for: Sequence[str]
    why_open: Mapping[str, str]  # for each open relay that carries current
    events: Sequence[Event]
    estimate: Estimate
    limits: PowerLimits
    holds: Mapping[str, str]  # directions that protection allows but something else withholds, and why
    transfer: TransferState
    charger: Setpoint | None
    current_a: float | None = None  # as protection saw it, so less the sensor's zero
    balancer_a: Mapping[int, float] = field(default_factory=dict)  # into each cell that has any, by index
