"""What is known of the pack in one cycle."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from bmsd.core.curves import extremes
from bmsd.core.types import Subject

Values = list[float | None]
Rejects = dict[Subject, float | None]  # what cannot be used, with what it read if it read anything


def sift(
    subjects: Sequence[Subject], values: Sequence[float | None], plausible: tuple[float, float]
) -> tuple[Values, Rejects]:
    """The values with None in place of each that cannot be true, and those that are missing or were taken out."""
    low, high = plausible
    kept = list(values)
    rejects: Rejects = {}
    for index, value in enumerate(values):
        if value is None or not low <= value <= high:
            kept[index] = None
            rejects[subjects[index]] = value
    return kept, rejects


def sum_of(values: Sequence[float | None]) -> float | None:
    """None unless every value is known."""
    return None if None in values else sum(filter(None, values))


@dataclass(slots=True)
class Quantity:
    """Values of one kind, each with its subject. The extremes are None only if no value is known."""

    subjects: Sequence[Subject]
    values: Sequence[float | None]
    low: float | None
    high: float | None


def quantity_of(subjects: Sequence[Subject], values: Sequence[float | None]) -> Quantity:
    low, high = extremes(values)
    return Quantity(subjects, values, low, high)


def single(subject: Subject, value: float | None) -> Quantity:
    return Quantity((subject,), (value,), value, value)


@dataclass(slots=True)
class Measurements:
    """None means "not known": missing, or not to be believed."""

    cells: Quantity
    temperatures: Quantity
    unfiltered_v: Sequence[float | None]  # the cells before the optional trimmed mean
    current_a: float | None  # less the sensor's zero
    string_v: float | None  # the sum of the cells
    quantities: dict[str, Quantity]  # what the fault table's levels watch; a sensor that is not fitted has no entry
    unknown: Set[Subject]  # what the config declares, but has no usable value
    repeated: Set[Subject] = frozenset()  # from a device slower than the cycle: a sample that has counted already

    @property
    def unfiltered_string_v(self) -> float | None:
        """The sum to compare with the pack's voltage, which no filter delays."""
        return self.string_v if self.unfiltered_v is self.cells.values else sum_of(self.unfiltered_v)


class Snapshot(NamedTuple):
    """A whole set of cells, and what has happened since the last one."""

    now_s: float
    elapsed_s: float
    cell_v: Sequence[float]
    current_a: float
    moved_ah: float
    bled: Set[int]  # indexes
    was_transferring: bool  # The active balancer ran.
    coldest_c: float = 25.0

    @property
    def was_balanced(self) -> bool:
        return self.was_transferring or bool(self.bled)
