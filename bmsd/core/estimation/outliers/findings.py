"""The ways in which a cell goes bad, how far a healthy one may differ, and the result of a comparison."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bmsd.core.estimation.outliers.onset import Fall

SELF_DISCHARGE, LOW_CAPACITY, HIGH_RESISTANCE = "self_discharge", "low_capacity", "high_resistance"
SPREADS = 4.0  # A limit is at least so many times the RMS difference of the pack's other cells.
ACTIVE_FRACTION = 0.7  # A finding stays active down to this fraction of the limit.

Active = Collection[tuple[str, int]]  # The findings that are warned of already, each as its name and its cell.


class Kind(NamedTuple):
    """One way in which a cell goes bad, with its limit and its words."""

    key: str  # The JSON key of a cell's figure.
    uncertainty_key: str
    title: str
    unit: str
    digits: int
    healthy: float  # The most by which a healthy cell differs from the median.
    min_days: int
    text: str
    lacking: str  # Why the figures may be too vague.
    advice: str


KINDS = {
    SELF_DISCHARGE: Kind(
        "self_discharge_pct_per_day",
        "self_discharge_uncertainty_pct_per_day",
        "self-discharge",
        "% a day",
        digits=2,
        healthy=0.1,  # Makers allow 3 % a month in all.
        min_days=7,
        text="loses {:.2f} % of its charge a day more than the others",
        lacking="the cells have seldom been where voltage shows their charge; a full charge each week would tell",
        advice="Check that nothing is wired across this cell alone, and that its balancer is not stuck on. "
        "If not, and it was not swapped lately, it may have an internal short, which can end in fire: "
        "replace it soon.",
    ),
    LOW_CAPACITY: Kind(
        "capacity_loss_pct",
        "capacity_loss_uncertainty_pct",
        "capacity lost",
        "%",
        digits=1,
        healthy=5.0,
        min_days=3,
        text="holds {:.0f} % less than the others",
        lacking="the pack has not been cycled deeply enough; a full charge and a deep discharge would tell",
        advice="It limits the whole pack, and balancing cannot help. "
        "Look for swelling or a source of heat near it, and plan to replace it if the figure grows.",
    ),
    HIGH_RESISTANCE: Kind(
        "extra_resistance_pct",
        "extra_resistance_uncertainty_pct",
        "extra resistance",
        "%",
        digits=0,
        healthy=15.0,  # Being 5 K colder adds this much.
        min_days=2,
        text="has {:.0f} % more resistance than the others",
        lacking="the current has been too small or too steady",
        advice="A poor joint gets hot. Isolate the pack, then clean and torque this cell's terminals and busbars. "
        "If they are sound, and no cable or fuse lies between its sense wires, the cell itself is worn.",
    ),
}


class Figure(NamedTuple):
    """A measured value with its uncertainty."""

    value: float  # How much worse the cell is than the median, in its kind's unit.
    uncertainty: float  # It is two standard deviations.


class CellFinding(NamedTuple):
    """One cell that is going bad in one way."""

    name: str
    cell: int
    figure: Figure
    limit: float
    fall: Fall | None = None  # Only a leak that began lately has one.

    @property
    def excess(self) -> float:
        """How many times its limit the figure is."""
        return self.figure.value / self.limit

    @property
    def text(self) -> str:
        if self.fall:
            return f"cell {self.cell} has begun to lose charge, {self.figure.value:.2f} % a day more than the others"
        return f"cell {self.cell} {KINDS[self.name].text.format(self.figure.value)}"


@dataclass
class Diagnosis:
    """The result of comparing a pack's cells."""

    days: float  # The days of evidence.
    span_days: float  # From the first point to the last, with the gaps.
    capacity_ah: float
    findings: list[CellFinding] = field(default_factory=list)
    cannot_tell: dict[str, str] = field(default_factory=dict)  # Why each kind cannot be judged.
    figures: dict[str, list[Figure | None]] = field(default_factory=dict)  # None is too vague to be of use
    limits: dict[str, float] = field(default_factory=dict)
    resistance_ohm: float = 0.0  # The median cell's resistance.

    def figure(self, name: str, index: int) -> Figure | None:
        return self.figures[name][index] if name in self.figures else None

    @property
    def is_pending(self) -> bool:
        """There is evidence to compare, and the comparison has not yet ended."""
        return not self.figures and len(self.cannot_tell) < len(KINDS)

    @property
    def unconfirmed(self) -> list[CellFinding]:
        """The figures that are over their limit, but too uncertain or too unsteady to be findings. Worst first."""
        found = {(finding.name, finding.cell) for finding in self.findings}
        over = [
            CellFinding(name, cell, figure, limit)
            for name, limit in self.limits.items()
            for cell, figure in enumerate(self.figures[name], 1)
            if figure and figure.value > limit and (name, cell) not in found
        ]
        return sorted(over, key=lambda each: -each.excess)


def limit_in_pack(values: Sequence[float], healthy: float) -> float:
    """Each cell that is within the limit shows how much this pack's cells differ, and may widen it."""
    limit, squares = healthy, 0.0
    for count, size in enumerate(sorted(map(abs, values))):
        if size > limit and count > len(values) / 2:
            break
        squares += size**2
        limit = max(healthy, SPREADS * math.sqrt(squares / max(1, count)))
    return limit
