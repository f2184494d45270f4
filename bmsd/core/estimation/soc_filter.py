"""The charge of the pack's median cell: a count, with the errors of that count as further states of a Kalman filter."""

import math
from dataclasses import dataclass

from bmsd.core.curves import interpolate
from bmsd.core.estimation.kalman import Kalman

# The states. Each but the first is zero if the sensor, the config and the model are right.
SOC = 0
OFFSET_C = 1  # What the current sensor reads at rest.
# By what fraction a counted amp-hour moves the charge further than the nominal capacity says. Only a measured
# capacity changes it, since in mid-range a wrong capacity cannot be told from a wrong curve.
GAIN = 2
# Only with a fitted model:
RESISTANCE = 3  # The fraction by which the resistance exceeds the model's.
PASSING_V = 4  # An error of the model's voltage that fades.
LASTING_V = 5  # An error of the model's voltage that takes weeks to fade.

# Standard deviations
UNKNOWN_SOC = 0.3
FULL_SOC = 0.005
UNKNOWN_OFFSET_C = 0.011
# The drift in an hour. A sensor with a larger offset also drifts more.
OFFSET_WALK_C, OFFSET_WALK_FRACTION = 2e-5, 0.003
UNSEEN_DRAIN_C = 3e-5  # This is a self-discharge of about 2 % a month.
COUNT_WALK = 0.005  # The count's random walk over one full charge.
MIN_INTERVAL_H = 20.0
END_ROOM = 0.08  # How far a count may run past empty or full.
PULL_WITH_CURRENT = 10.0  # An estimate that is leaving an end may be corrected by so many times its count.
NEAR_END = (0.05, 0.1)  # A bound this close to empty or full is mostly the end of the curve.


@dataclass(slots=True)
class FullToFullInterval:
    """From one full charge to another. What was counted on the way and is not there is the sensor's offset."""

    from_soc: float
    hours: float = 0.0
    moved: float = 0.0
    unsure: float = 0.0


class SocFilter(Kalman):
    """Estimates the median cell's SOC and the current sensor's offset.

    It predicts by coulomb counting. With a fitted cell model, it is an extended Kalman filter (EKF).
    """

    def __init__(self, gain_sigma: float, *model_sigmas: float) -> None:
        super().__init__([UNKNOWN_SOC, UNKNOWN_OFFSET_C, gain_sigma, *model_sigmas], unlearned=GAIN)
        self._gain_sigma = gain_sigma
        self._is_idle = False
        self.interval: FullToFullInterval | None = None
        self._full_gains: list[float] | None = None

    @property
    def soc(self) -> float:
        """It may pass 0 or 1 a little, since the next full charge learns from how far off it is."""
        return self.values[SOC]

    def count(self, moved: float, sensed_h: float, unsure: float) -> None:
        """`moved` is the counted charge, and `unsure` how much more may have moved, as fractions of the nominal."""
        self.values[SOC] += moved
        self.add(SOC, GAIN, moved)
        self.add(SOC, OFFSET_C, -sensed_h * (1 + self.values[GAIN]))
        self.add_process_noise(SOC, COUNT_WALK**2 * abs(moved) + unsure * (unsure + 2 * self.sigma(SOC)))
        if (held := max(-END_ROOM, min(1 + END_ROOM, self.soc))) != self.soc:
            self.values[SOC] = held
            self.detach(SOC)
        if interval := self.interval:
            interval.hours += sensed_h
            interval.moved += moved
            interval.unsure += unsure

    def skip(self, soc: float, sigma: float) -> None:
        """Charge may have moved unseen. That tells nothing of the sensor, now or at the next full charge."""
        self.restart(SOC, soc, sigma)
        self.interval = self._full_gains = None

    def rezero(self, moved_c: float, left_c: float) -> None:
        """So much more is now taken off the readings, after a measurement which leaves at most `left_c`."""
        self.values[OFFSET_C] -= moved_c
        if self.interval:
            self.interval.moved -= moved_c * self.interval.hours
        if abs(self.values[OFFSET_C]) > left_c:
            self.restart(OFFSET_C, 0.0, left_c / 2)
            self.interval = None

    def let_offset_wander(self, hours: float) -> None:
        self._is_idle = False
        walk_c = OFFSET_WALK_C + OFFSET_WALK_FRACTION * abs(self.values[OFFSET_C])
        self.add_process_noise(OFFSET_C, walk_c**2 * hours)

    def take_as_idle(self, mean_c: float, rms_c: float, hours: float) -> None:
        """A small, lasting reading is the sensor's offset, or else a standby load. Either way, it does not wander."""
        self._is_idle = True
        sigma_c = math.hypot(rms_c, UNSEEN_DRAIN_C)
        if self.sigma(OFFSET_C) > sigma_c / 2:  # Or else it is known better already.
            self.impose(OFFSET_C, mean_c, min(sigma_c, self.sigma(OFFSET_C)))
        unseen = UNSEEN_DRAIN_C * hours
        self.add_process_noise(SOC, unseen * (unseen + 2 * self.sigma(SOC)))

    def synchronise(self, soc: float) -> None:
        """A cell is full, and so the median cell is at `soc`. While it stays full, each update replaces the last."""
        innovation = soc - self.soc
        if self._full_gains is None:
            unexplained = max(0.0, abs(innovation) - 2 * self.sigma(SOC))
            self.add_process_noise(SOC, FULL_SOC**2 + unexplained**2)
            self._full_gains = self.gains(SOC)
            self.impose(SOC, self.soc, 0.0)
        self.values = [value + gain * innovation for value, gain in zip(self.values, self._full_gains, strict=True)]
        self.restart(SOC, soc, FULL_SOC)

    def end_synchronisation(self) -> None:
        """The sensor offset measured between full charges needs no cell model, so it overrides the filter's."""
        interval = self.interval
        was_full = self._full_gains
        self._full_gains = None
        if not was_full or (interval and interval.hours < MIN_INTERVAL_H):
            return
        self.interval = FullToFullInterval(self.soc)
        if interval:
            offset_c = (interval.moved - (self.soc - interval.from_soc)) / interval.hours
            sigma_c = (2 * FULL_SOC + interval.unsure) / interval.hours
            if abs(offset_c - self.values[OFFSET_C]) > sigma_c and abs(offset_c) < 3 * UNKNOWN_OFFSET_C:
                self.restart(OFFSET_C, offset_c, sigma_c)

    def start(self, soc: float, sigma: float) -> None:
        self.restart(SOC, soc, sigma)
        self._full_gains = None
        if sigma <= FULL_SOC:
            self.interval = FullToFullInterval(soc)

    def confine(self, lowest: float, highest: float, moved: float) -> None:
        """Cuts the claimed range down to these bounds, after `moved` was counted. The same bounds tell nothing new."""
        reach = 2 * self.sigma(SOC)
        # Near empty or full, the bounds say only that the curve ends. That must not move a count from a full charge.
        if self.interval:
            lowest -= interpolate((0.01, 0.04), (END_ROOM, 0.0), lowest)
            highest += interpolate((0.96, 0.99), (0.0, END_ROOM), highest)
        low, high = max(self.soc - reach, lowest), min(self.soc + reach, highest)
        # A range that the bounds leave little of was more likely wrong than it is now right. It is pushed, and grows.
        missing = max(0.0, min(2 * reach, (highest - lowest) / 2) - (high - low))
        low, high = max(lowest, low - 2 * missing), min(highest, high + 2 * missing)
        kept, soc = max(low, min(high, self.soc)), (low + high) / 2
        if self._is_idle:  # The uncertainty grows, but nothing suggests that the charge has moved.
            soc = kept
        # A range that merely runs into an end of the curve may slow the estimate, but must not turn it back.
        elif not self.interval:
            side = math.copysign(1.0, kept - soc)
            max_pull = side * moved / 2 if side * moved > 0 else PULL_WITH_CURRENT * abs(moved)
            at_end = interpolate(NEAR_END, (1.0, 0.0), 1 - highest if side > 0 else lowest)
            soc += side * at_end * max(0.0, abs(kept - soc) - max_pull)
        self.impose(SOC, soc, max(FULL_SOC, (soc - low) / 2, (high - soc) / 2))

    def take_capacity(self, fraction: float, soc: float, sigma: float) -> None:
        """The median cell was measured to hold this fraction of the nominal, just now, at `soc`."""
        gain = 1 / fraction - 1
        if abs(gain - self.values[GAIN]) > 0.02:  # The filter has been blaming the sensor for this.
            self.interval = None
            self.start(soc, sigma)
            self.restart(OFFSET_C, 0.0, UNKNOWN_OFFSET_C)
        self.restart(GAIN, gain, min(0.02, self._gain_sigma))
