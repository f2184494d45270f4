"""The validated measurements of one cycle."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from bmsd.core.curves import extremes, total
from bmsd.core.types import Subject

Values = list[float | None]
Samples = Sequence[float | None]
Rejects = dict[Subject, float | None]  # The readings that cannot be used, each with its value if it had one.


def sift(subjects: Sequence[Subject], values: Samples, plausible: tuple[float, float]) -> tuple[Values, Rejects]:
    """A range check. Returns the values, with None in place of each implausible one, and the rejected ones."""
    low, high = plausible
    kept = list(values)
    rejects: Rejects = {}
    for index, value in enumerate(values):
        if value is None or not low <= value <= high:
            kept[index] = None
            rejects[subjects[index]] = value
    return kept, rejects


def pack_v_of(cell_v: Samples, strings: int) -> float | None:
    """The sum of the cells in series, as the mean over the strings in parallel. None unless every cell is known."""
    sum_v = total(cell_v)
    return None if sum_v is None else sum_v / strings


def string_sums_v(cell_v: Samples, strings: int) -> list[float]:
    """The sum of each string's cells. Empty unless every cell is known."""
    if None in cell_v:
        return []
    length = len(cell_v) // strings
    return [sum(filter(None, cell_v[first : first + length])) for first in range(0, len(cell_v), length)]


@dataclass(slots=True)
class Quantity:
    """Values of one kind, each with its subject. The extremes are None only if no value is known."""

    subjects: Sequence[Subject]
    values: Samples
    low: float | None
    high: float | None


def quantity_of(subjects: Sequence[Subject], values: Samples) -> Quantity:
    low, high = extremes(values)
    return Quantity(subjects, values, low, high)


def single(subject: Subject, value: float | None) -> Quantity:
    return Quantity((subject,), (value,), value, value)


@dataclass(slots=True)
class Measurements:
    """The readings that can be believed. None means that a value is missing or implausible."""

    cells: Quantity
    temperatures: Quantity
    unfiltered_v: Samples  # The cells before the optional trimmed mean.
    current_a: float | None  # The sensor's offset is taken off.
    string_v: float | None  # The sum of the cells in series.
    quantities: dict[str, Quantity]  # What the thresholds watch. A sensor that is not fitted has no entry.
    unknown: Set[Subject]  # The parts that the config declares, but that have no usable value.
    repeated: Set[Subject] = frozenset()  # These samples have counted already: their device is slow.


class Snapshot(NamedTuple):
    """The slow diagnostics' input: a whole set of cell voltages, and what has happened since the last snapshot."""

    now_s: float
    elapsed_s: float
    cell_v: Sequence[float]
    current_a: float
    moved_ah: float
    bled: Set[int]  # The indexes of the cells that were bled.
    was_transferring: bool  # The active balancer ran.
    coldest_c: float = 25.0
    follows_gap: bool = False  # The current was not measured for a long time, so any charge may have moved.

    @property
    def was_balanced(self) -> bool:
        return self.was_transferring or bool(self.bled)
