"""Whether the voltage swings as far as the counted charge says that it should.

One voltage cannot tell a small pack from a make whose curve lies low. Makes mostly differ by a shift, though, and a
shift leaves a swing as it is. Swings that keep disagreeing mean that the capacity or the curve is wrong. Neither says
which, so they move no estimate and only widen its uncertainty.
"""

import math
from dataclasses import dataclass

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.typical import GENTLE_DROP, TAUGHT_SOC

MEAN_OVER_S = 86_400.0  # A swing is the distance from the last day's mean, so the count's drift hardly enters.
MEMORY = 5.0  # In capacities of charge moved.
MIN_MOVED = 0.1
MAX_MISMATCH = 0.6
MIN_HYSTERESIS_V = 0.001
# Each pair is where the mismatch begins to count, and where it counts in full.
TELLING_SWING = (0.2, 0.3)  # Of the capacity. Much of a smaller swing, as in one short trip, is polarisation.
TELLING_HYSTERESES = (10.0, 20.0)  # LFP and nickel swing by only a few times their hysteresis, which tells nothing.
# By how many `makes_differ_v` the voltage's swing misses the model's. Two places on a make's curve differ by 1.4 as
# one standard deviation. Too large a swing is suspect sooner, as worn packs are common and seem fuller than they are.
TOO_LARGE, TOO_SMALL = (1.0, 1.6), (2.8, 3.5)


@dataclass(slots=True)
class SwingSums:
    """Running sums, weighted by the charge moved, so that a long rest counts once."""

    weight: float = 0.0
    counted_by_read: float = 0.0  # Of the counted swing times the swing that is read off the curve.
    read_squared: float = 0.0
    volts_squared: float = 0.0


class SwingComparison:
    """Regresses the counted charge on the charge that is read off the model's curve."""

    def __init__(self, pack: Pack, circuit: Circuit) -> None:
        self._circuit, self._gentle_drop_v = circuit, GENTLE_DROP * pack.profile.nominal_v
        self._makes_differ_v = pack.profile.makes_differ_v
        self._hysteresis_v = max(MIN_HYSTERESIS_V, *pack.profile.model.hysteresis_v)
        self.sums = SwingSums()
        self.restart()

    def restart(self) -> None:
        """Charge may have moved uncounted, so no swing spans this moment."""
        self._means: tuple[float, float] | None = None  # Of the charge that was read, and of its voltage.
        self._counted = self._moved = self._elapsed_s = 0.0

    def count(self, moved: float, elapsed_s: float) -> None:
        """`moved` is a fraction of the nominal capacity."""
        self._counted += moved
        self._moved += abs(moved)
        self._elapsed_s += elapsed_s

    def read(self, counted_soc: float, cell_v: float, resistance_factor: float) -> None:
        """Takes the median cell's voltage, unless the current is strong or the cell is near an end."""
        circuit = self._circuit
        open_v, drop_v = circuit.voltages(counted_soc)
        drop_v *= resistance_factor
        rested_v = cell_v - drop_v - (open_v - circuit.ocv_v(counted_soc))
        soc = circuit.soc_at_rest(rested_v)
        if abs(drop_v) <= self._gentle_drop_v and TAUGHT_SOC[0] <= soc <= TAUGHT_SOC[1]:
            self._add(soc, rested_v)

    def _add(self, soc: float, rested_v: float) -> None:
        if self._means is None:
            self.restart()
        mean_soc, mean_v = self._means or (soc, rested_v)
        kept = math.exp(-self._elapsed_s / MEAN_OVER_S)
        counted, read, swing_v = kept * self._counted, kept * (soc - mean_soc), kept * (rested_v - mean_v)
        weight, old = self._moved, self.sums
        remembered = math.exp(-weight / MEMORY)
        self.sums = SwingSums(
            remembered * old.weight + weight,
            remembered * old.counted_by_read + weight * counted * read,
            remembered * old.read_squared + weight * read**2,
            remembered * old.volts_squared + weight * swing_v**2,
        )
        self._means = soc - read, rested_v - swing_v
        self._counted, self._moved, self._elapsed_s = counted, 0.0, 0.0

    def mismatch(self, gain: float) -> float:
        """By what fraction a counted swing may be wrong. `gain` is the correction that the count already gets."""
        sums = self.sums
        if sums.weight < MIN_MOVED or sums.counted_by_read <= 0:
            return 0.0
        ratio = sums.read_squared / sums.counted_by_read / (1 + gain)
        swing_v = math.sqrt(12 * sums.volts_squared / sums.weight)  # From end to end of an even spread.
        miss = swing_v * abs(1 - 1 / ratio) / self._makes_differ_v
        is_unusual = interpolate(TOO_LARGE if ratio > 1 else TOO_SMALL, (0, 1), miss)
        is_telling = interpolate(TELLING_HYSTERESES, (0, 1), swing_v / self._hysteresis_v)
        is_telling *= interpolate(TELLING_SWING, (0, 1), math.sqrt(12 * sums.read_squared / sums.weight) / ratio)
        return min(MAX_MISMATCH, abs(ratio - 1)) * is_unusual * is_telling
