"""What voltage tells of the charge, by a model that was fitted to these cells: a Kalman filter's correction."""

import math

from bmsd.config.pack import Pack
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.soc_filter import LASTING_V, PASSING_V, RESISTANCE, SOC, UNKNOWN_SOC, SocFilter

# Standard deviations. Voltages are those of a 3.6 V cell, and scale with the nominal voltage.
GAIN = 0.001
RESISTANCE_WALK = 0.01  # The random walk in an hour.
RESTED_V = 0.01
LASTS_V, LASTS_S = 0.005, 30 * 86_400.0
SLOW_V, SLOW_OF_DROP, SLOW_OF_FIT, SLOW_S = 0.006, 0.03, 0.3, 600.0
FAST_V, FAST_OF_DROP, FAST_OF_FIT, FAST_S = 0.02, 0.1, 2.0, 10.0
DROP_MEMORY_S = 100.0
OUTLIER_SIGMAS, LOST_SIGMAS = 3.0, 5.0
MIN_REACH = 0.005


class FittedVoltage:
    """The measurement update of the extended Kalman filter (EKF)."""

    def __init__(self, pack: Pack, circuit: Circuit) -> None:
        self._circuit = circuit
        self._volts = pack.profile.nominal_v / 3.6
        self._drop_v2 = 0.0
        self.curve_error_v = 0.0
        self.soc_filter = SocFilter(GAIN, circuit.model.resistance_uncertainty, 0.0, 0.0)

    def own_curve(self) -> list[tuple[float, float]]:
        """None is learned, since the model has it."""
        return []

    def start(self) -> None:
        self.soc_filter.restart(PASSING_V, 0.0, math.hypot(SLOW_V * self._volts, self._circuit.unknown_v / 2))

    def sigma_within(self, low: float, high: float) -> float:
        """Wide, since the corrections that follow will hear the same voltage again."""
        return max(0.02, (high - low) / 2)

    def min_sigma(self) -> float:
        """No filtering removes an error in the curve itself, except at full charge."""
        return self._circuit.model.curve_uncertainty_pct / 100 * min(1.0, 10 * abs(1 - self.soc_filter.soc))

    def bounds(self, cell_v: float) -> tuple[float, float]:
        circuit = self._circuit
        drop_error_v = circuit.model.resistance_uncertainty * circuit.voltages(0.5)[1]
        margin_v = 2 * math.hypot(RESTED_V * self._volts, circuit.unknown_v, drop_error_v)
        return circuit.soc_at(cell_v - margin_v), circuit.soc_at(cell_v + margin_v)

    def correct(self, cell_v: float, elapsed_s: float) -> bool:
        """Says whether the voltage is at odds with the charge."""
        soc_filter, soc = self.soc_filter, self.soc_filter.soc
        # The slope is taken across the whole uncertainty, so a flat spot or a step on the curve cannot mislead.
        reach = max(MIN_REACH, min(UNKNOWN_SOC, soc_filter.sigma(SOC)))
        expected_v, drop_v = self._voltages(soc)
        low_v, high_v = self._voltages(soc - reach)[0], self._voltages(soc + reach)[0]
        slope_v = max(0.0, high_v - low_v) / (2 * reach)
        bend_v = (low_v + high_v) / 2 - expected_v

        fit_v = self._circuit.error_v(soc)
        slow_v = self._age(drop_v, fit_v, elapsed_s)
        fast_v = math.hypot(FAST_V * self._volts, FAST_OF_DROP * drop_v, FAST_OF_FIT * fit_v, 3 * bend_v)
        # Samples that are close together share their fast error, so each counts for less.
        noise_v2 = fast_v**2 * max(1.0, FAST_S / elapsed_s)

        miss_v = cell_v - expected_v
        doubt_v = math.hypot(slope_v * soc_filter.sigma(SOC), drop_v * soc_filter.sigma(RESISTANCE), slow_v, fast_v)
        weights = {SOC: slope_v, RESISTANCE: drop_v, PASSING_V: 1.0, LASTING_V: 1.0}
        soc_filter.measurement_update(weights, miss_v - soc_filter.values[PASSING_V], noise_v2, OUTLIER_SIGMAS)
        return abs(miss_v) > LOST_SIGMAS * doubt_v

    def _voltages(self, soc: float) -> tuple[float, float]:
        """What the cell would read now at this charge, and the model's drop."""
        values = self.soc_filter.values
        open_v, drop_v = self._circuit.voltages(soc)
        return open_v + (1 + values[RESISTANCE]) * drop_v + values[LASTING_V], drop_v

    def _age(self, drop_v: float, fit_v: float, elapsed_s: float) -> float:
        """Lets the model's errors wander for this long. Returns the size that the passing one tends to."""
        soc_filter = self.soc_filter
        self._drop_v2 += (drop_v**2 - self._drop_v2) * min(1.0, elapsed_s / DROP_MEMORY_S)
        of_drop_v = SLOW_OF_DROP * math.sqrt(self._drop_v2)
        slow_v = math.hypot(SLOW_V * self._volts, of_drop_v, SLOW_OF_FIT * fit_v, self._circuit.unknown_v / 2)
        soc_filter.fade(PASSING_V, math.exp(-elapsed_s / SLOW_S), slow_v)
        soc_filter.fade(LASTING_V, math.exp(-elapsed_s / LASTS_S), LASTS_V * self._volts)
        soc_filter.add_process_noise(RESISTANCE, RESISTANCE_WALK**2 * elapsed_s / 3600)
        return slow_v
