"""A voltage that moves while no current is read: the sensor may be stuck at zero, or a load too small for it."""

import math

from bmsd.core.estimation.circuit import Circuit

SMOOTH_OVER_S = 900.0
SURFACE_LEAD = 0.03  # By so much of its capacity, a cell that has just stopped may read fuller or emptier than it is.
STEADY_V = 0.005  # A resting 3.6 V cell's reading wanders by less than this, with the day's temperature.


class UnseenCurrent:
    """A resting cell only relaxes: up after a discharge, down after a charge, and by no more than its hysteresis."""

    def __init__(self, circuit: Circuit, nominal_v: float) -> None:
        self._circuit, self._steady_v = circuit, STEADY_V * nominal_v / 3.6
        self.restart()

    def restart(self) -> None:
        """The pack is not idle."""
        self.is_flowing = False
        self.first_residual_v = 0.0  # How far the cell read over the model once it had rested.
        self._smooth_v = math.nan
        self._lowest_v, self._highest_v = math.inf, -math.inf

    def step(self, soc: float, cell_v: float, residual_v: float, elapsed_s: float) -> None:
        if math.isnan(self._smooth_v):
            self._smooth_v, self.first_residual_v = cell_v, residual_v
        self._smooth_v -= (cell_v - self._smooth_v) * math.expm1(-elapsed_s / SMOOTH_OVER_S)
        self._lowest_v = min(self._lowest_v, self._smooth_v)
        self._highest_v = max(self._highest_v, self._smooth_v)
        self.is_flowing |= self._has_moved(soc, -1, self._highest_v) or self._has_moved(soc, +1, self._lowest_v)

    def _has_moved(self, soc: float, side: int, from_v: float) -> bool:
        """Whether it has fallen (-1) or risen (+1) further than it can relax."""
        circuit = self._circuit
        # The hysteresis is -1 after a long discharge, and then allows the whole rise and no fall.
        can_relax = min(1.0, 1 - side * circuit.hysteresis)
        moved_v = side * (self._smooth_v - from_v)
        if can_relax > 0.5:  # Where the curve is steep, as on full LFP, the surface's lead is a large voltage.
            settled_v = circuit.voltages(max(0.0, min(1.0, soc + side * SURFACE_LEAD)))[0]
            moved_v = min(moved_v, side * (self._smooth_v - settled_v) + max(0.0, -side * self.first_residual_v))
        return moved_v > self._steady_v + can_relax * circuit.hysteresis_v
