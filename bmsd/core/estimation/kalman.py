"""One cell's Kalman filter.

Its states are the charge, the current sensor's offset, the cell's resistance against the model's, and
the model's slowly varying voltage error. Without that last one, a filter takes a thousand samples of
the same error for a thousand proofs, and grows sure of a wrong answer.
"""

import math

from bmsd.core.estimation.circuit import Circuit

SOC, OFFSET, SCALE, ERROR = range(4)

# Standard deviations. Voltages are those of a 3.6 V cell, and scale with the nominal voltage.
OFFSET_C = 0.01
OFFSET_WALK_C = 0.0005  # in an hour
SCALE_WALK = 0.01  # in an hour
COUNT_WALK = 0.005  # over one full charge
SLOW_ERROR_V, SLOW_ERROR_OF_DROP, SLOW_ERROR_OF_FIT, SLOW_ERROR_S = 0.006, 0.03, 0.3, 600.0
FAST_ERROR_V, FAST_ERROR_OF_DROP, FAST_ERROR_OF_FIT, FAST_ERROR_S = 0.02, 0.1, 2.0, 10.0
DROP_MEMORY_S = 100.0
OUTLIER_SIGMAS = 3.0


class CellFilter:
    def __init__(self, circuit: Circuit, voltage_scale: float, soc: float, soc_sigma: float) -> None:
        self._circuit, self._voltage_scale = circuit, voltage_scale
        self._drop_v2 = 0.0
        self.state = [soc, 0.0, 1.0, 0.0]
        error_v = math.hypot(SLOW_ERROR_V * voltage_scale, circuit.unknown_v / 2)
        sigmas = [soc_sigma, OFFSET_C, circuit.model.resistance_uncertainty, error_v]
        self._covariance = [[sigma**2 * (i == j) for j in range(4)] for i, sigma in enumerate(sigmas)]

    @property
    def soc(self) -> float:
        """Not clamped: holding the state at 100 % would push its error into the other states."""
        return self.state[SOC]

    def sigma(self, index: int = SOC) -> float:
        return math.sqrt(max(0.0, self._covariance[index][index]))

    def restart(self, index: int, value: float, sigma: float) -> None:
        self.state[index] = value
        for other in range(4):
            self._covariance[index][other] = self._covariance[other][index] = 0.0
        self._covariance[index][index] = sigma**2

    def count(self, moved: float, elapsed_s: float) -> None:
        """`moved` is the measured charge, as a share of the cell's capacity."""
        state, covariance, hours = self.state, self._covariance, elapsed_s / 3600
        state[SOC] += moved - hours * state[OFFSET]
        covariance[SOC] = [a - hours * b for a, b in zip(covariance[SOC], covariance[OFFSET], strict=True)]
        for row in covariance:
            row[SOC] -= hours * row[OFFSET]
        covariance[SOC][SOC] += COUNT_WALK**2 * abs(moved)
        covariance[OFFSET][OFFSET] += OFFSET_WALK_C**2 * hours
        covariance[SCALE][SCALE] += SCALE_WALK**2 * hours

    def correct(self, cell_v: float, elapsed_s: float) -> float:
        """Returns how many standard deviations the voltage was from what the charge implies."""
        circuit, (soc, _, scale, _) = self._circuit, self.state
        # The slope is taken across the whole uncertainty, so a flat spot or a step on the curve cannot mislead.
        reach = max(self.sigma(), 0.005)
        (low_v, low_drop_v), (open_v, drop_v), (high_v, high_drop_v) = (
            circuit.voltages(soc + side * reach) for side in (-1, 0, 1)
        )
        low_v, expected_v, high_v = low_v + scale * low_drop_v, open_v + scale * drop_v, high_v + scale * high_drop_v
        bend_v, fit_error_v = (low_v + high_v) / 2 - expected_v, circuit.error_v(soc)
        slow_v2 = self._age_the_error(drop_v, fit_error_v, elapsed_s)
        fast_v = math.hypot(
            FAST_ERROR_V * self._voltage_scale, FAST_ERROR_OF_DROP * drop_v, FAST_ERROR_OF_FIT * fit_error_v, 3 * bend_v
        )

        slope_v = max(0.0, high_v - low_v) / (2 * reach)
        spreads = [row[SOC] * slope_v + row[SCALE] * drop_v + row[ERROR] for row in self._covariance]
        expected_v2 = spreads[SOC] * slope_v + spreads[SCALE] * drop_v + spreads[ERROR]
        total_v2 = expected_v2 + fast_v**2 * max(1.0, FAST_ERROR_S / max(elapsed_s, 1e-3))
        bound_v = OUTLIER_SIGMAS * math.sqrt(total_v2)
        surprise_v = max(-bound_v, min(bound_v, cell_v - expected_v - self.state[ERROR]))
        gains = [spread / total_v2 for spread in spreads]
        self.state = [value + gain * surprise_v for value, gain in zip(self.state, gains, strict=True)]
        self._covariance = [
            [value - gain * spread for value, spread in zip(row, spreads, strict=True)]
            for row, gain in zip(self._covariance, gains, strict=True)
        ]
        return abs(cell_v - expected_v) / math.sqrt(expected_v2 + slow_v2 + fast_v**2)

    def _age_the_error(self, drop_v: float, fit_error_v: float, elapsed_s: float) -> float:
        self._drop_v2 += (drop_v**2 - self._drop_v2) * min(1.0, elapsed_s / DROP_MEMORY_S)
        slow_v2 = (
            (SLOW_ERROR_V * self._voltage_scale) ** 2
            + SLOW_ERROR_OF_DROP**2 * self._drop_v2
            + (SLOW_ERROR_OF_FIT * fit_error_v) ** 2
            + (self._circuit.unknown_v / 2) ** 2
        )
        kept, covariance = math.exp(-elapsed_s / SLOW_ERROR_S), self._covariance
        self.state[ERROR] *= kept
        covariance[ERROR] = [kept * value for value in covariance[ERROR]]
        for row in covariance:
            row[ERROR] *= kept
        covariance[ERROR][ERROR] += (1 - kept**2) * slow_v2
        return slow_v2
