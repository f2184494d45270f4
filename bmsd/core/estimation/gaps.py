"""Time without readings: how it is told from a slow log, and what the voltage says of it afterwards.

A stop of the daemon is a gap too, by the wall clock. The lifetime counters leave a gap out, and no capacity or sensor
offset is measured across one.
"""

from collections import deque
from statistics import median_low

from bmsd.core.estimation.circuit import Circuit

GAP_S, GAP_INTERVALS = 300.0, 10  # A wait this long, and so many times the usual, is a gap in the readings.
SLOWEST_PACE_S = 3600.0  # One reading says nothing of the current over a longer time than this.
INTERVALS_KEPT = 9
REPEATS_V = 0.01  # A 3.6 V cell reads the same at the same charge within this, apart from its hysteresis.


class Pace:
    """The usual time between readings. It is a median, so that one gap does not make the next look usual."""

    def __init__(self) -> None:
        self._intervals_s: deque[float] = deque(maxlen=INTERVALS_KEPT)

    def is_gap(self, elapsed_s: float) -> bool:
        """Takes the time since the last reading."""
        intervals_s = self._intervals_s
        is_late = elapsed_s > GAP_S and bool(intervals_s) and elapsed_s > GAP_INTERVALS * median_low(intervals_s)
        if elapsed_s:
            intervals_s.append(elapsed_s)
        return is_late or elapsed_s > SLOWEST_PACE_S


def socs_explaining(circuit: Circuit, nominal_v: float, cell_v: float, residual_v: float) -> tuple[float, float]:
    """The lowest and the highest charge that explain a voltage, in a cell that read `residual_v` over the model before.

    The make is the same now as then, so this is far narrower than what voltage alone allows.
    The residual may have lasted, as an error of the curve does, or faded, as polarisation does.
    """
    margin_v = REPEATS_V * nominal_v / 3.6 + 2 * circuit.hysteresis_v + abs(circuit.voltages(0.5)[1]) / 2
    lowest_v = cell_v - max(0.0, residual_v) - margin_v
    highest_v = cell_v - min(0.0, residual_v) + margin_v
    return circuit.soc_at(lowest_v), circuit.soc_at(highest_v)
