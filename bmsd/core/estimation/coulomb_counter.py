"""Counts the charge that flows through the string, and how much of that is a guess."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from bmsd.config.pack import Pack
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.gaps import GAP_S, SLOWEST_PACE_S, Pace
from bmsd.core.types import Currents

UNSEEN_C_RATE = 0.02  # At least this much may be flowing while nothing is read.
BRIDGE_S = 900.0
IMPOSSIBLE_DROP = 0.08  # A fraction of the nominal voltage.
# A change of current shows in the voltage. As fractions of the model's drop:
MIN_ECHO = 0.05  # No cell's voltage moves less than this.
STOPPED_ECHO = 0.25
IDLE_AFTER_S = 7200.0


@dataclass(slots=True)
class Count:
    """Of one stretch of time."""

    elapsed_s: float = 0.0
    sensed_s: float = 0.0  # The time for which a reading, and so its offset, was counted.
    gap_s: float = 0.0  # The time for which nothing at all was read.
    moved_ah: float = 0.0
    unsure_ah: float = 0.0
    balancer_ah: dict[int, float] = field(default_factory=lambda: defaultdict(float))  # No sensor sees this charge.
    idle_a: tuple[float, float] | None = None  # The mean and RMS of a reading that has been next to nothing for hours.


class CoulombCounter:
    """Integrates the current. It bridges a current that is briefly missing, and ignores impossible spikes."""

    def __init__(self, pack: Pack, circuit: Circuit) -> None:
        self._nominal_ah, self._deadband_a = pack.capacity_ah, pack.deadband_a
        self._string_ohm = pack.cells * circuit.resistance_ohm(0.5, 25, 1.0)
        self._impossible_step_a = IMPOSSIBLE_DROP * pack.cells * pack.profile.nominal_v / self._string_ohm
        self._pace = Pace()
        self._unread_s = 0.0
        self._last_a = self._last_v = 0.0  # These are from the last reading that was believed.
        self._idle_s = self._idle_as = self._idle_a2s = 0.0
        self._idle_a: tuple[float, float] | None = None
        self.count = Count()
        self.is_sensed = False  # The latest current was measured, and is plausible.
        self.is_after_gap = False  # The latest reading ended a gap.
        self.charged_ah: float = 0.0
        self.discharged_ah: float = 0.0

    def step(self, reading_a: float | None, string_v: float | None, balancer_a: Currents, elapsed_s: float) -> float:
        """Returns the current that flows, as far as can be told."""
        self.is_after_gap = self._pace.is_gap(elapsed_s)
        if self.is_after_gap:
            self._skip(reading_a or 0.0, elapsed_s)
            elapsed_s = 0.0
        count, hours = self.count, elapsed_s / 3600
        if reading_a is None or self._is_impossible(reading_a, string_v):
            self.is_sensed = False
            self._unread_s += elapsed_s
            count.unsure_ah += hours * max(abs(self._last_a) / 2, UNSEEN_C_RATE * self._nominal_ah)
            current_a = self._bridged_a(string_v)
        else:
            current_a = reading_a
            count.sensed_s += elapsed_s
            self.is_sensed, self._unread_s = True, 0.0
            self._last_a, self._last_v = reading_a, string_v or 0.0

        count.elapsed_s += elapsed_s
        count.moved_ah += current_a * hours
        for index, cell_a in balancer_a.items():
            count.balancer_ah[index] += cell_a * hours
        if current_a > self._deadband_a:
            self.charged_ah += current_a * hours
        elif current_a < -self._deadband_a:
            self.discharged_ah -= current_a * hours
        return current_a

    def take(self) -> Count:
        """What was counted since the last call."""
        count, self.count = self.count, Count()
        mean_a = 3600 * count.moved_ah / (count.elapsed_s or 1.0)
        self._idle_s += count.elapsed_s
        self._idle_as += mean_a * count.elapsed_s
        self._idle_a2s += mean_a**2 * count.elapsed_s
        is_busy = count.unsure_ah or count.gap_s or abs(mean_a) > self._deadband_a
        if is_busy or self._idle_s >= IDLE_AFTER_S:
            self._idle_a = None if is_busy else (self._idle_as / self._idle_s, math.sqrt(self._idle_a2s / self._idle_s))
            self._idle_s = self._idle_as = self._idle_a2s = 0.0
        count.idle_a = self._idle_a
        return count

    def _skip(self, reading_a: float, gap_s: float) -> None:
        """What both ends of a short gap agree on is a guess for the voltage to check. No lifetime count has it."""
        if gap_s <= SLOWEST_PACE_S:
            self.count.moved_ah += sorted([self._last_a, 0.0, reading_a])[1] * gap_s / 3600
        self.count.elapsed_s += gap_s
        self.count.gap_s += gap_s
        self._last_a = self._last_v = 0.0

    def _is_impossible(self, reading_a: float, string_v: float | None) -> bool:
        """A leap that would have thrown the voltage far, and did not move it. One that lasts is believed."""
        step_a = abs(reading_a) - abs(self._last_a)
        if step_a < self._impossible_step_a or string_v is None or self._unread_s > GAP_S:
            return False
        return abs(string_v - self._last_v) < MIN_ECHO * self._string_ohm * step_a

    def _bridged_a(self, string_v: float | None) -> float:
        """The last current goes on for a while, unless the voltage shows that it stopped."""
        is_overdue = self._unread_s > BRIDGE_S
        echo_ohm = (self._last_v - string_v) / self._last_a if string_v and self._last_a else math.inf
        if is_overdue or echo_ohm > STOPPED_ECHO * self._string_ohm:
            self._last_a = 0.0
        return self._last_a
