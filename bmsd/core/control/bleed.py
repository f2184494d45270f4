"""From how far a cell is ahead to its bleed current, and to the DAC level for a node that does not regulate."""

import math
from functools import lru_cache

from bmsd.config.balancing import Balancing
from bmsd.core.curves import interpolate

FULL_PCT = 100
FLOOR_FRACTION = 0.25  # A fraction of the maximum current. With less, the last millivolts would take for ever.
FULL_CURRENT_EXCESS_MV = 100.0


def current_fraction(excess_mv: float) -> float:
    """The fraction of `max_current_a` for a cell that is this far from stopping."""
    return min(1.0, FLOOR_FRACTION + (1 - FLOOR_FRACTION) * excess_mv / FULL_CURRENT_EXCESS_MV)


class BleedCircuit:
    """A model of one cell's balancer: a resistor, behind a switch or a DAC-driven P-MOSFET."""

    def __init__(self, settings: Balancing) -> None:
        self._settings = settings
        points = sorted(settings.gate_table, key=lambda point: -point.gate_v)
        self._drives_v = [-point.gate_v for point in points]
        self._siemens = [point.current_a / settings.gate_table_cell_v for point in points]
        self._safe_levels = lru_cache(maxsize=2048)(self._find_safe_levels)

    def level_pct(self, cell_v: float, excess_mv: float) -> int:
        if self._settings.balancer == "resistor":
            return FULL_PCT
        return self.level_for_current_pct(cell_v, current_fraction(excess_mv) * self._settings.max_current_a)

    def level_for_current_pct(self, cell_v: float, wanted_a: float) -> int:
        """The strongest safe level that draws no more than `wanted_a`."""
        levels = self._safe_levels(math.ceil(round(cell_v * 100, 6)) / 100)
        return next((level_pct for level_pct, current_a in levels if current_a <= wanted_a + 1e-9), 0)

    def current_a(self, cell_v: float, level_pct: float) -> float:
        if self._settings.balancer == "resistor":
            return cell_v / self._settings.resistor_ohm if level_pct else 0.0
        # The DAC runs from the cell, so the gate cannot be driven further than the cell's own voltage.
        drive_v = cell_v * level_pct / FULL_PCT
        if drive_v < self._drives_v[0]:
            return 0.0
        return cell_v * interpolate(self._drives_v, self._siemens, drive_v)

    def _find_safe_levels(self, cell_v: float) -> list[tuple[int, float]]:
        """Strongest first. The MOSFET is hottest at half current, so the gap is in the middle."""
        settings = self._settings
        levels = [(level_pct, self.current_a(cell_v, level_pct)) for level_pct in range(FULL_PCT, 0, -1)]
        return [
            (level_pct, current_a)
            for level_pct, current_a in levels
            if current_a > 0 and current_a * (cell_v - current_a * settings.resistor_ohm) <= settings.mosfet_max_w
        ]
