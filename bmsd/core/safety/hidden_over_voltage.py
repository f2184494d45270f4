"""Plausibility of the cells' readings against the pack's voltage, during a charge."""

import math

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Measurements, string_sums_v
from bmsd.core.types import PACK_VOLTAGE, Finding

SMOOTHING_SAMPLES = 10
MIN_HIDDEN_V, MIN_HIDDEN = 0.1, 0.003  # The step from NMC's limit to damage, and a fraction of the pack's voltage.
DRIFT_PER_S = MIN_HIDDEN / 3600  # A sensor's gain may drift this fast as it warms.
STEADY_C_RATE = 0.02


class HiddenOverVoltage:
    """Finds a pack voltage that rises further than the cells' readings do, so that one of those is wrong.

    It watches the ratio of the pack's voltage to the sum of the cells. Only a change counts, which leaves out the
    sensor's gain and the drop along the wiring. So it sees a far smaller error than `cell_sum_mismatch` does.

    Ripple and noise move the ratio up and down, while the error of a cell that reads too low only grows.
    So the furthest that the ratio has fallen back is taken as its noise band, and allowed for.
    """

    def __init__(self) -> None:
        self._samples = 0  # The samples since the charge last paused, up to SMOOTHING_SAMPLES.
        self._ratio = 0.0  # It is low-pass filtered.
        self._current_a = 0.0  # It is low-pass filtered.
        self._lowest_ratio = 0.0
        self._lowest_a = -math.inf
        self._peak_ratio = 0.0
        self._peak_a = 0.0
        self._noise_band = 0.0  # The furthest that the ratio has fallen under a steady current.

    def check(self, pack: Pack, pack_v: float | None, measured: Measurements, elapsed_s: float) -> list[Finding]:
        high_v, current_a = measured.cells.high, measured.current_a or 0.0
        self._lowest_ratio += DRIFT_PER_S * elapsed_s
        if current_a <= pack.deadband_a:
            self._samples = 0  # A pause keeps the lowest ratio, or a drift could hide in a charge that stops often.
            return []
        # No filter delays the pack's voltage. Of several strings, the one with a low reading has the lowest sum.
        string_v = min(string_sums_v(measured.unfiltered_v, pack.strings), default=None)
        if pack_v is None or not string_v or high_v is None:
            return []
        if PACK_VOLTAGE in measured.repeated or abs(pack_v - string_v) > pack.sum_tolerance_v:
            return []  # Old cell readings lag behind the pack's, and so large a gap is for `cell_sum_mismatch`.

        self._samples = min(self._samples + 1, SMOOTHING_SAMPLES)
        self._ratio += (pack_v / string_v - self._ratio) / self._samples
        self._current_a += (current_a - self._current_a) / self._samples
        if self._samples < SMOOTHING_SAMPLES:
            self._peak_ratio = 0.0
            return []
        self._track(STEADY_C_RATE * pack.capacity_ah, elapsed_s)

        hidden_v = (self._ratio - self._lowest_ratio - self._noise_band) * string_v
        if hidden_v > max(MIN_HIDDEN_V, MIN_HIDDEN * string_v) and high_v + hidden_v > pack.limits.cell_max_v:
            return [Finding("hidden_over_voltage", PACK_VOLTAGE, hidden_v)]
        return []

    def _track(self, steady_a: float, elapsed_s: float) -> None:
        """The drop along the wiring follows the current. So more current explains a rise, and less a fall."""
        ratio, current_a = self._ratio, self._current_a
        if current_a > self._lowest_a + steady_a:
            self._lowest_ratio = ratio
            self._lowest_a = current_a
        self._lowest_ratio = min(self._lowest_ratio, ratio)
        self._lowest_a = min(self._lowest_a, current_a)
        if ratio > self._peak_ratio or current_a < self._peak_a - steady_a:
            self._peak_ratio = ratio
            self._peak_a = current_a
        self._noise_band = max(self._noise_band - DRIFT_PER_S * elapsed_s, self._peak_ratio - ratio)
