"""What voltage tells of the charge, by a model of the chemistry's typical cell: only bounds.

Such a model's error is the same on every visit to the same charge, for years. A filter that takes it for noise takes a
thousand samples for a thousand proofs, and grows sure of a wrong answer. So here voltage only rules out the charges at
which no make of cell could read so. A sure count teaches this cell's own curve, which tightens the bounds.
"""

import math

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.health import Resistances
from bmsd.core.estimation.soc_filter import SOC, SocFilter

GAIN = 0.03  # One standard deviation of a pack's capacity from its label, the sensor's gain included.
READING_V = 0.01  # This is for a 3.6 V cell.
DROP_FACTOR = 3.0  # The drop under a current may be off by this factor, either way.
SLACK_SHAPE = ((0.0, 0.1, 0.9, 1.0), (0.25, 1.0, 1.0, 0.25))  # Makes agree best on where the ends are.
LINGERS_S = 1800.0
SURE_SIGMA = 0.025  # A count this sure teaches the curve, and it takes twice the evidence to overrule it.
BOUNDS_ROOM = 0.02  # A charge further outside the bounds is at odds with them.
UNBOUNDED = (-math.inf, math.inf)

POINTS = tuple(step / 20 for step in range(21))
TAUGHT_SOC = (0.075, 0.925)  # Beyond, a small error in the count would be a large one in the curve.
GENTLE_DROP = 0.01  # A fraction of the nominal voltage. Under a larger drop, a reading tells little of the curve.
KNOWN_AFTER_PASSES, MAX_PASSES = 4.0, 20.0
MIN_DOUBT = 0.25  # This fraction of the spread between makes remains, since temperature and age move a curve too.


class TypicalVoltage:
    """Keeps the SOC within the bounds that the voltage allows, and learns this pack's own curve."""

    def __init__(self, pack: Pack, circuit: Circuit, resistances: Resistances) -> None:
        self._circuit, self._resistances, self._nominal_v = circuit, resistances, pack.profile.nominal_v
        self.curve_error_v = pack.profile.makes_differ_v
        self._takes_overcharge = pack.profile.takes_overcharge
        self.soc_filter = SocFilter(GAIN)
        self.lifts_v = [0.0] * len(POINTS)  # How far this pack's curve lies above the model's.
        self.passes = [0.0] * len(POINTS)  # How often each point was crossed with the count sure.
        self._lingering_v = 0.0  # A cell takes far longer to settle after a current than the model does.
        self._last_soc = 0.0
        self._last_bounds = UNBOUNDED  # The last bounds, relative to the SOC of that time.

    def own_curve(self) -> list[tuple[float, float]]:
        """The charge and the rested voltage at each point that has been learned."""
        points = zip(POINTS, self.lifts_v, self.passes, strict=True)
        return [(soc, self._circuit.ocv_v(soc) + lift_v) for soc, lift_v, passes in points if passes >= 1]

    def start(self) -> None:
        self._last_soc, self._last_bounds = self.soc_filter.soc, UNBOUNDED

    def sigma_within(self, low: float, high: float) -> float:
        return max(0.01, (high - low) / 4)

    def min_sigma(self) -> float:
        """The bounds have allowed for the curve's error."""
        return 0.0

    def bounds(self, cell_v: float) -> tuple[float, float]:
        return self._bound(cell_v, -1), self._bound(cell_v, +1)

    def correct(self, cell_v: float, elapsed_s: float) -> bool:
        """Says whether the voltage is at odds with the charge."""
        soc, reach = self.soc_filter.soc, 2 * self.soc_filter.sigma(SOC)
        moved = soc - self._last_soc
        self._last_soc = soc
        drop_v = self._circuit.voltages(soc)[1]
        self._lingering_v += (drop_v - self._lingering_v) * min(1.0, elapsed_s / LINGERS_S)
        if self._allows(cell_v, soc - reach, -1) and self._allows(cell_v, soc + reach, +1):
            self._last_bounds = UNBOUNDED
            self._learn(cell_v, abs(moved))
            return False
        lowest, highest = self.bounds(cell_v)
        below, above = self._last_bounds
        self._last_bounds = (lowest - soc, highest - soc)
        lowest, highest = min(lowest, soc + below), max(highest, soc + above)  # One sample alone moves nothing.
        if not lowest - BOUNDS_ROOM <= min(1.0, max(0.0, soc)) <= highest + BOUNDS_ROOM:
            return True
        if math.isfinite(highest - lowest):
            if self._takes_overcharge and min(highest, soc + reach) >= 0.99:  # That loss is no offset of the sensor's.
                self.soc_filter.detach(SOC)
            self.soc_filter.confine(lowest, highest, moved)
            self._last_soc = self.soc_filter.soc
        self._learn(cell_v, abs(moved))
        return False

    def _is_sure(self) -> bool:
        """Only a count from a full charge. What the bounds have narrowed would merely confirm them."""
        return self.soc_filter.interval is not None and self.soc_filter.sigma(SOC) <= SURE_SIGMA

    def _bound(self, cell_v: float, side: int) -> float:
        """The lowest charge that the voltage allows if `side` is -1, and the highest if it is +1."""
        allowed, refused = (0.0, 1.0) if side > 0 else (1.0, 0.0)
        for _ in range(10):
            middle = (allowed + refused) / 2
            allowed, refused = (middle, refused) if self._allows(cell_v, middle, side) else (allowed, middle)
        return refused

    def _allows(self, cell_v: float, soc: float, side: int) -> bool:
        """Whether the charge can be as low (-1) or as high (+1) as this."""
        circuit = self._circuit
        if side * (soc - 0.5) > 0.5:
            return False
        passes = interpolate(POINTS, self.passes, soc)
        slack = circuit.model.curve_uncertainty_pct / 100 * interpolate(*SLACK_SHAPE, soc)
        soc -= side * (slack + SURE_SIGMA * min(1.0, passes))
        open_v, drop_v = circuit.voltages(soc)
        open_v += min(1.0, passes) * interpolate(POINTS, self.lifts_v, soc)
        caution = 2.0 if self._is_sure() else 1.0
        makes = 2 * caution * interpolate((1.0, KNOWN_AFTER_PASSES), (1.0, MIN_DOUBT), passes)
        margin_v = makes * self.curve_error_v + READING_V * self._nominal_v / 3.6
        margin_v += circuit.hysteresis_v + circuit.unknown_v

        usual, factor = self._resistances.median_factor or 1.0, caution * DROP_FACTOR * math.sqrt(circuit.coldness)
        drop_v *= max(1.0, usual) * factor if side * drop_v < 0 else min(1.0, usual) / factor
        margin_v += max(0.0, -side * self._lingering_v) * circuit.coldness
        return side * (open_v + drop_v - cell_v) <= margin_v

    def _learn(self, cell_v: float, moved: float) -> None:
        """A running mean at each point, by charge moved and not by time, so that a long rest counts once."""
        soc = self.soc_filter.soc
        if not moved or not self._is_sure() or not TAUGHT_SOC[0] <= soc <= TAUGHT_SOC[1]:
            return
        open_v, drop_v = self._circuit.voltages(soc)
        drop_v *= self._resistances.median_factor or 1.0
        if abs(drop_v) > GENTLE_DROP * self._nominal_v:
            return
        point, passes = round(soc / POINTS[1]), min(moved / POINTS[1], 1.0)
        self.passes[point] = min(MAX_PASSES, self.passes[point] + passes)
        self.lifts_v[point] += (cell_v - open_v - drop_v - self.lifts_v[point]) * passes / self.passes[point]
