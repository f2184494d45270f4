"""Checks the current's sign while a single contactor is closed for one direction only."""

import math

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import CURRENT, Finding


class SignCheck:
    """Finds a cell that goes further past its limit while the measured current says that it is recovering.

    What a cell loses at other times, as to a standby load, says nothing about the sensor and is not counted.
    """

    def __init__(self, pack: Pack, measured: Measurements) -> None:
        low_v = min(pack.limits.cell_min_v, measured.cells.low or math.inf)
        high_v = max(pack.limits.cell_max_v, measured.cells.high or 0.0)
        self._floor = Bound(low_v - pack.margins.low_warning_v)
        self._ceiling = Bound(-high_v - pack.margins.high_warning_v)  # It is negated, so that lower is worse.

    def check(self, pack: Pack, measured: Measurements, is_closed: bool) -> list[Finding]:
        low_v, high_v, current_a = measured.cells.low, measured.cells.high, measured.current_a
        if low_v is None or high_v is None or current_a is None:
            return []
        findings = []
        if self._floor.is_passed(low_v, should_recover=is_closed and current_a > pack.deadband_a):
            findings.append(Finding("current_reversed", CURRENT, low_v))
        if self._ceiling.is_passed(-high_v, should_recover=is_closed and current_a < -pack.deadband_a):
            findings.append(Finding("current_reversed", CURRENT, high_v))
        return findings


class Bound:
    """A level that a voltage must stay above while it should be recovering. At other times it follows the voltage."""

    def __init__(self, level_v: float) -> None:
        self._first_level_v = level_v
        self._level_v = level_v
        self._last_v: float | None = None

    def is_passed(self, value_v: float, should_recover: bool) -> bool:
        if not should_recover and self._last_v is not None:
            self._level_v = min(self._level_v + value_v - self._last_v, self._first_level_v)
        self._last_v = value_v
        return should_recover and value_v < self._level_v
