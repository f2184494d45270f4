"""The bleed stage of firmware/circuit/bleed.cir, averaged over the PWM's period."""

import math

PULL_UP_OHM, FILTER_OHM, FILTER_F = 1e3, 10e3, 100e-9
SOURCE_OHM, LOAD_OHM, SHUNT_OHM = 0.39, 3.6, 1.0
SERIES_OHM = SOURCE_OHM + LOAD_OHM + SHUNT_OHM
INNER_SOURCE_OHM, INNER_DRAIN_OHM = 0.02, 0.004
SUBTHRESHOLD_V = 0.08
STEP_S = 0.0001
LATE_RELEASE = 0.35e-6 * 12e3  # The pull-up takes a moment to charge Q2, which adds to the duty. ngspice gave the time.
# The MOSFET has no heat sink, and warms far quicker than a real one, so that a short run sees it hot.
KELVIN_PER_W, WARMING_S = 62.5, 0.5
MOSFET_MAX_W = 0.75  # The firmware's default.


def allowed_a(cell_v, asked_a):
    """What the resistors let through, or the lower root of I (V - I R) = P where the MOSFET would take more than P."""
    if asked_a * (cell_v - asked_a * SERIES_OHM) > MOSFET_MAX_W:
        return (cell_v - math.sqrt(cell_v**2 - 4 * SERIES_OHM * MOSFET_MAX_W)) / (2 * SERIES_OHM)
    return min(asked_a, cell_v / SERIES_OHM)


class BleedStage:
    """The DAC's filter, the MOSFET and its resistors. `failure` is None, "short" or "open"."""

    def __init__(self, threshold_v=0.7, ambient_c=25.0, gain_a_per_v2=20.0):
        self.threshold_v, self.ambient_c, self.gain_a_per_v2 = threshold_v, ambient_c, gain_a_per_v2
        self.junction_c = ambient_c
        self.failure = None
        self.current_a = self.mosfet_w = 0.0
        self._middle_v = self.drive_v = 0.0  # Both count down from the cell's positive pole.

    def run(self, duration_s, cell_v, duty):
        duty = min(1.0, duty + LATE_RELEASE) if duty else 0.0
        steps = math.ceil(duration_s / STEP_S)
        for _ in range(steps):
            pulled_a = duty * (cell_v - self._middle_v) / FILTER_OHM
            released_a = (1 - duty) * self._middle_v / (FILTER_OHM + PULL_UP_OHM)
            onward_a = (self._middle_v - self.drive_v) / FILTER_OHM
            self._middle_v += (pulled_a - released_a - onward_a) * duration_s / steps / FILTER_F
            self.drive_v += onward_a * duration_s / steps / FILTER_F
        self.current_a = (
            {"short": cell_v / SERIES_OHM, "open": 0.0}[self.failure] if self.failure else self._solve(cell_v)
        )
        self.mosfet_w = self.current_a * (cell_v - self.current_a * SERIES_OHM)
        final_c = self.ambient_c + KELVIN_PER_W * self.mosfet_w
        self.junction_c = final_c + (self.junction_c - final_c) * math.exp(-duration_s / WARMING_S)

    def _solve(self, cell_v):
        """The current at which the channel passes what the resistors do, by bisection."""
        knee_v = self.threshold_v + 0.22 - 0.0014 * (self.junction_c - 25)
        gain = self.gain_a_per_v2 * ((self.junction_c + 273.15) / 298.15) ** -1.5
        low_a, high_a = 0.0, cell_v / SERIES_OHM
        for _ in range(16):
            current_a = (low_a + high_a) / 2
            excess_v = self.drive_v - current_a * (SOURCE_OHM + INNER_SOURCE_OHM) - knee_v
            overdrive_v = SUBTHRESHOLD_V * math.log1p(math.exp(excess_v / SUBTHRESHOLD_V))
            channel_v = min(overdrive_v, cell_v - current_a * (SERIES_OHM + INNER_SOURCE_OHM + INNER_DRAIN_OHM))
            if gain * channel_v * (overdrive_v - channel_v / 2) > current_a:
                low_a = current_a
            else:
                high_a = current_a
        return low_a
