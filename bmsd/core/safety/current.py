"""The current sensor's offset, load steps, and the limits for a surge and for a cold charge."""

import math
from collections import deque
from statistics import median

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.types import CURRENT, Finding

ZERO_SAMPLES = 5
STEADY_C_RATE, STEADY_SAMPLES = 0.1, 6
MAX_HEAT = 1.1  # The heat is capped here, so that one long gap between samples soon cools off.


class CurrentOffset:
    """Learns what the sensor reads while every relay is open. More than `max_offset_a` is never an offset.

    A reading above `usual_offset_a` may as well be a small load on a welded contact, so it raises a warning.
    Such a large offset is learned only at start-up. One that appears later suggests a weld.
    """

    def __init__(self) -> None:
        self.offset_a = 0.0
        self._samples_a: deque[float] = deque(maxlen=ZERO_SAMPLES)
        self._is_starting = True

    @property
    def is_learning(self) -> bool:
        return 0 < len(self._samples_a) < ZERO_SAMPLES

    def learn(self, pack: Pack, reading_a: float | None, is_open: bool) -> list[Finding]:
        if reading_a is None:
            return []
        if not is_open or abs(reading_a) > pack.max_offset_a:
            self._samples_a.clear()
        elif self._samples_a or abs(reading_a - self.offset_a) > pack.deadband_a:  # Any less counts as rest anyway.
            self._samples_a.append(reading_a)
        findings = []
        if len(self._samples_a) == ZERO_SAMPLES:
            median_a = median(self._samples_a)
            if self._is_starting or abs(median_a) <= max(pack.usual_offset_a, abs(self.offset_a)):
                self.offset_a = median_a
            if abs(median_a) > pack.usual_offset_a:
                findings.append(Finding("current_offset_high", CURRENT, median_a))
        self._is_starting &= self.is_learning
        return findings


class LoadSteps:
    """Says whether the current has stepped lately. Readings that were sampled at different instants then disagree."""

    def __init__(self, pack: Pack) -> None:
        self._steady_a = max(STEADY_C_RATE * pack.capacity_ah, 2 * pack.deadband_a)
        self._recent_a: deque[float] = deque(maxlen=STEADY_SAMPLES)

    def note(self, current_a: float | None) -> None:
        self._recent_a.append(current_a or 0.0)

    @property
    def is_steady(self) -> bool:
        return max(self._recent_a) - min(self._recent_a) <= self._steady_a


class SurgeLimit:
    """An I²t limit for one direction. It allows a current above the continuous limit until its heat adds up."""

    def __init__(self) -> None:
        self._heat = 0.0  # A fraction of the heat that `surge_a` makes in `surge_s`.
        self._overload_a = 0.0

    def step(self, current_a: float, limit_a: float, surge_a: float, surge_s: float, elapsed_s: float) -> float | None:
        """The current that the over-current rule sees, or None during an allowed surge. This direction is positive."""
        heating_a = min(max(current_a, 0.0), surge_a)
        heat_per_s = (heating_a**2 - limit_a**2) / (surge_a**2 - limit_a**2) / surge_s
        self._heat = min(max(self._heat + heat_per_s * elapsed_s, 0.0), MAX_HEAT)
        is_overload = current_a > limit_a
        if is_overload:
            self._overload_a = current_a
        if self._heat >= 1:
            return self._overload_a  # It is also shown between the pulses of a pulsing load.
        return None if is_overload and current_a <= surge_a else current_a


def cold_charge_a(pack: Pack, coldest_c: float) -> float:
    """The most that cells this cold may be charged at."""
    temperatures_c, currents_a = pack.cold_charge
    if not temperatures_c or coldest_c > temperatures_c[-1]:
        return math.inf
    return interpolate(temperatures_c, currents_a, coldest_c)


def unmeasured_pct(pack: Pack, duration_s: float) -> float:
    """The charge that a current too small to measure may have moved in this time."""
    return 100 * pack.deadband_a * duration_s / 3600 / pack.capacity_ah
