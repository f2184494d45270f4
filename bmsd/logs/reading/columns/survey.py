"""Settles what a log's names leave open, from its values: the current's unit and sign, and which probes are there."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from bmsd.logs.reading.columns.header import Column, Header
from bmsd.logs.reading.columns.layout import UNPLUGGED_C, Layout, option
from bmsd.logs.reading.columns.sign import Evidence, direction
from bmsd.logs.reading.columns.values import Values
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import quoted
from bmsd.logs.reading.units.conversion import UNITS, Unit

MAX_C_RATE = 50.0  # No cell gives more.
HIGH_C_RATE = 3.0  # Whole numbers above this, and above 100, may be in a smaller unit than amperes.
MAX_CAPACITIES = 3.0  # No pack moves more capacities than this in one direction without a break.
MIN_SAG_V_PER_C_RATE = 0.005  # No cell sags less.
MAX_A = 1000.0  # This applies where the capacity is not known.
UNCHECKED = (
    "its sign is unchecked: positive is taken as charging, which the voltage does not confirm (see --flip-current)"
)

_AMPERE, _MILLIAMPERE = UNITS["current"]["a"], UNITS["current"]["ma"]


@dataclass(frozen=True)
class Sign:
    """How a log's current is turned into ours, which is positive when charging, and why."""

    rule: Literal["as written", "flipped", "by state"]
    reason: str
    is_checked: bool = False  # It was checked against the whole log.


class Survey:
    """Gathers evidence from the rows. It takes the current as the log writes it, since its unit may be unknown."""

    def __init__(self, layout: Layout, options: LogOptions) -> None:
        self._layout, self._options = layout, options
        stated = layout.current.unit if layout.current else _AMPERE
        self._units = [stated] if stated else [_AMPERE, _MILLIAMPERE]
        self._evidence = {unit: Evidence(options.capacity_ah) for unit in self._units}
        self._live_probes: set[int] = set()
        self._directions: set[int] = set()  # The directions that the state column gives while current flows.
        self._is_whole_numbers = True
        self._max_moved = 0.0
        self._low_v, self._high_v = math.inf, -math.inf

    def take(self, rows: Iterable[tuple[float, list[str], Values, Values, float | None]]) -> None:
        last_s, last, moved = 0.0, 0.0, 0.0
        for time_s, fields, cells_v, temperatures_c, current in rows:
            for probe, value_c in enumerate(temperatures_c):
                if value_c and value_c > UNPLUGGED_C:
                    self._live_probes.add(probe)
            if current is None:
                continue
            for unit, evidence in self._evidence.items():
                evidence.add(time_s, current * unit.factor, cells_v)
            if current and (found := direction(self._layout.states, fields)):
                self._directions.add(found)
            if len(self._units) > 1:
                self._is_whole_numbers &= current.is_integer()
                # A gap in the log moves no charge that is known of.
                moved = moved + abs(current) * min(time_s - last_s, 600) if current * last > 0 else 0.0
                self._max_moved = max(self._max_moved, moved)
                last_s, last = time_s, current
                for value_v in filter(None, cells_v):
                    self._low_v, self._high_v = min(self._low_v, value_v), max(self._high_v, value_v)

    def probes(self) -> list[Column]:
        return [column for probe, column in enumerate(self._layout.temperatures) if probe in self._live_probes]

    def current(self, header: Header) -> Column | None:
        column = self._layout.current
        if column is None or column.unit:
            return column
        unit = self._unit_by_size()
        if unit is None:
            raise header.error(unit_is_open(column))
        return replace(column, unit=unit)

    def _unit_by_size(self) -> Unit | None:
        evidence, capacity_ah = self._evidence[_AMPERE], self._options.capacity_ah
        peak, swing = max(evidence.highest_a, -evidence.lowest_a), evidence.highest_a - evidence.lowest_a
        max_a = max_current_a(self._options)
        if peak > max_a:
            return _MILLIAMPERE if capacity_ah and peak / 1000 <= max_a else None
        if self._is_whole_numbers and peak >= max(100, HIGH_C_RATE * (capacity_ah or 0)):
            return None
        if capacity_ah and self._max_moved / 3600 > MAX_CAPACITIES * capacity_ah:
            return None
        if (
            capacity_ah
            and swing > capacity_ah
            and 0 < self._high_v - self._low_v < MIN_SAG_V_PER_C_RATE * swing / capacity_ah
        ):
            return None
        return _AMPERE

    def sign(self, header: Header, current: Column, is_whole: bool) -> Sign:
        evidence, layout = self._evidence[current.unit or _AMPERE], self._layout
        # In a stream, the first discharge may be yet to come.
        if evidence.has_one_sign and (self._directions or (layout.states and not is_whole and not evidence.lowest_a)):
            is_signed = self._directions == {-1} and evidence.lowest_a < -evidence.highest_a
            if not (is_whole and is_signed) and (self._directions or evidence.verdict() == "unknown"):
                return Sign("by state", "its sign comes from " + " or ".join(quoted(c.name) for c in layout.states))
        verdict = evidence.verdict(is_firm=layout.is_literal or not is_whole)
        if verdict == "right":
            return Sign("as written", "positive is charging, as the voltage confirms", is_whole)
        if verdict == "reversed":
            reason = "flipped, since the voltage shows that positive is discharging (--no-flip-current overrules)"
            return Sign("flipped", reason, is_whole)
        if verdict == "mixed" and not layout.is_literal:
            raise header.error(
                f"the voltage does not follow {quoted(current.name)} in one direction, so its sign is unclear; "
                "add --no-flip-current if positive is charging, --flip-current if it is discharging, "
                "or --column state=NAME if the current has no sign and a column says charge or discharge"
            )
        return Sign("as written", UNCHECKED)


def max_current_a(options: LogOptions) -> float:
    is_capacitor = options.chemistry and options.chemistry.is_capacitor
    return MAX_C_RATE * options.capacity_ah if options.capacity_ah and not is_capacitor else MAX_A


def unit_is_open(current: Column) -> str:
    return (
        f"{quoted(current.name)} is in no stated unit, and its size does not settle it; "
        f"add {option('current_a', current.name)}, or the same with current_ma, "
        "current_ca (10 mA) or current_da (100 mA)"
    )
