"""How each cell's charge and capacity differ from the median cell's."""

import math
from collections.abc import Mapping, Sequence
from statistics import median, median_low

from bmsd.config.pack import Pack
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.health import Capacity, SyncPoint
from bmsd.core.estimation.soc_filter import FULL_SOC

# Cells at one charge read this far apart, for their monitors' errors and their own resistances.
ALIKE_V, ALIKE_OF_DROP = 0.008, 0.5
RESTED_ERROR_V = 0.01
MAX_SYNC_SIGMA = 0.018


class Cells:
    """Each cell's SOC delta from the median cell, and its measured capacity."""

    def __init__(self, pack: Pack, circuit: Circuit) -> None:
        self._circuit, self._nominal_ah = circuit, pack.capacity_ah
        self._volts = pack.profile.nominal_v / 3.6
        self.soc_deltas = [0.0] * pack.all_cells  # Each cell's SOC less the median cell's.
        self.capacities = [Capacity(pack.capacity_ah) for _ in range(pack.all_cells)]
        self._string_ah = 0.0
        self._balancer_ah = [0.0] * pack.all_cells  # What each got that the string's sensor did not see.

    def capacities_ah(self, median_ah: float) -> list[float]:
        return [capacity.ah or median_ah for capacity in self.capacities]

    def count(self, moved_ah: float, balancer_ah: Mapping[int, float], median_ah: float) -> None:
        self._string_ah += moved_ah
        for index, capacity in enumerate(self.capacities):
            if capacity.ah:
                self.soc_deltas[index] += moved_ah / capacity.ah - moved_ah / median_ah
        for index, cell_ah in balancer_ah.items():
            self._balancer_ah[index] += cell_ah
            self.soc_deltas[index] += cell_ah / (self.capacities[index].ah or median_ah)

    def replace(self, index: int, delta: float) -> None:
        self.soc_deltas[index], self.capacities[index] = delta, Capacity(self._nominal_ah)

    def recentre(self) -> float:
        """Returns by how much the median cell has turned out to be fuller."""
        shift = median_low(self.soc_deltas)
        if shift:
            self.soc_deltas = [delta - shift for delta in self.soc_deltas]
        return shift

    def follow(self, soc: float, cell_v: Sequence[float], max_change: float) -> None:
        """Moves each SOC delta just far enough to explain how the cell's voltage differs from the median."""
        median_v, drop_v = median_low(cell_v), self._circuit.voltages(soc)[1]
        alike_v = ALIKE_V * self._volts + ALIKE_OF_DROP * abs(drop_v)
        ocv_v, soc_at = self._circuit.ocv_v, self._circuit.soc_at_rest
        base_v = ocv_v(soc) - median_v
        for index, (value_v, delta) in enumerate(zip(cell_v, self.soc_deltas, strict=True)):
            miss_v = base_v + value_v - ocv_v(soc + delta)
            if abs(miss_v) > alike_v:
                wanted = soc_at(base_v + value_v - math.copysign(alike_v, miss_v)) - soc
                self.soc_deltas[index] += max(-max_change, min(max_change, wanted - delta))

    def synchronise_full(self, full: Sequence[int], now_s: float) -> bool:
        """Says whether that measured a capacity."""
        measured = [index for index in full if self._synchronise(index, 1.0, FULL_SOC, now_s)]
        return bool(measured)

    def synchronise_rested(self, ocv_v: Sequence[float], error_v: float, now_s: float) -> dict[int, float]:
        """Where the curve is steep, voltage alone tells the charge. Returns it for the cells that this measured."""
        soc_at = self._circuit.soc_at_rest
        error_v = math.hypot(RESTED_ERROR_V * self._volts, error_v)
        measured = {}
        for index, value_v in enumerate(ocv_v):
            sigma = (soc_at(value_v + 3 * error_v) - soc_at(value_v - 3 * error_v)) / 6
            if sigma <= MAX_SYNC_SIGMA and self._synchronise(index, soc_at(value_v), max(sigma, FULL_SOC), now_s):
                measured[index] = soc_at(value_v)
        return measured

    def median_fraction(self) -> float | None:
        """Of the nominal capacity, once that of most cells has been measured."""
        measured_ah = [capacity.ah for capacity in self.capacities if capacity.ah]
        return median(measured_ah) / self._nominal_ah if 2 * len(measured_ah) > len(self.capacities) else None

    def _synchronise(self, index: int, soc: float, sigma: float, now_s: float) -> bool:
        capacity = self.capacities[index]
        before_ah = capacity.ah
        capacity.synchronise(SyncPoint(soc, sigma, self._string_ah + self._balancer_ah[index], now_s))
        return capacity.ah != before_ah
