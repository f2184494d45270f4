"""Counts the energy that has gone into and out of a pack, for its whole life."""

from bmsd.config.pack import Pack

NOISE_S = 10.0


class EnergyCounter:
    """A standby load under the deadband adds up, so it is counted. Noise does not, so it cancels out first."""

    def __init__(self, pack: Pack) -> None:
        self.charged_wh: float = 0.0
        self.discharged_wh: float = 0.0
        self._voltage_v = pack.cells * pack.profile.nominal_v  # The last that was known.
        self._noise_wh = pack.deadband_a * self._voltage_v * NOISE_S / 3600
        self._uncounted_wh = 0.0

    def step(self, current_a: float, voltage_v: float | None, elapsed_s: float) -> None:
        if voltage_v is not None:
            self._voltage_v = voltage_v
        self._uncounted_wh += current_a * self._voltage_v * elapsed_s / 3600
        if abs(self._uncounted_wh) > self._noise_wh:
            self.charged_wh += max(self._uncounted_wh, 0.0)
            self.discharged_wh += max(-self._uncounted_wh, 0.0)
            self._uncounted_wh = 0.0
