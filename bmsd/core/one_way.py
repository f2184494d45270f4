"""One main contactor, when a fault blocks only one direction.

It stays closed while no current flows the forbidden way. Under a voltage fault even a current too
small to measure would ruin a cell in time, so there it also needs to see current flow the allowed way.
Once open, it closes now and then to look again: that is the way back from under-voltage.
"""

import math

from bmsd.config.pack import Pack
from bmsd.core.protect import Protection
from bmsd.core.types import BOTH, CHARGE
from bmsd.core.validate import Facts

PROBE_S = 10.0  # time for a charger to notice the pack and start
STANDBY_DEADBANDS = 5  # what an inverter-charger may draw meanwhile
FIRST_WAIT_S, LAST_WAIT_S = 60.0, 1800.0


class OneWay:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._previous_a = 0.0
        self._forget()

    def _forget(self) -> None:
        self._wait_s, self._probe_at_s = FIRST_WAIT_S, math.inf
        self._closed_s = self._proven_s = -math.inf
        self._probing = False
        self._bounds_v: tuple[float, float] | None = None

    def inspect(self, facts: Facts, is_closed: bool) -> None:
        """All of this rests on the current's sign, so the cells must bear it out."""
        cells = facts.signals["cell_v"]
        if is_closed and self._bounds_v and cells.low is not None and cells.high is not None:
            current_a, deadband_a = facts.current_a or 0.0, self._pack.deadband_a
            if current_a > deadband_a and cells.low < self._bounds_v[0]:
                facts.find("current_reversed", "current", cells.low)
            if current_a < -deadband_a and cells.high > self._bounds_v[1]:
                facts.find("current_reversed", "current", cells.high)

    def step(self, protection: Protection, facts: Facts, is_closed: bool, is_precharging: bool, now_s: float) -> bool:
        """Whether the contactor should be closed, or on its way there."""
        recent_a = self._previous_a, facts.current_a or 0.0
        self._previous_a = recent_a[1]
        if protection.allowed == BOTH or not protection.allowed or not protection.may_probe:
            self._forget()
            return protection.allowed == BOTH
        self._bounds_v = self._bounds_v or self._no_worse_than_now(facts)
        if is_precharging:  # Its current always flows outwards, and is bounded by the resistor.
            return self._probing
        if is_closed:
            return self._may_stay_closed(protection, recent_a, now_s)

        self._probe_at_s = min(self._probe_at_s, now_s + self._wait_s)
        self._probing = now_s >= self._probe_at_s and not protection.doubted
        if self._probing:
            self._wait_s, self._probe_at_s = min(2 * self._wait_s, LAST_WAIT_S), math.inf
        return self._probing

    def _may_stay_closed(self, protection: Protection, recent_a: tuple[float, float], now_s: float) -> bool:
        deadband_a, sign = self._pack.deadband_a, 1 if protection.allowed == CHARGE else -1
        allowed_a = max(sign * current_a for current_a in recent_a)  # One sample never opens it.
        if self._probing:
            self._closed_s, self._proven_s, self._probing = now_s, now_s, False
            return True  # The earlier sample is from before it closed.
        if allowed_a > deadband_a or not protection.has_voltage_fault:
            self._proven_s = now_s
        if now_s - self._closed_s > FIRST_WAIT_S:
            self._wait_s = FIRST_WAIT_S
        is_starting = protection.allowed == CHARGE and now_s - self._closed_s < PROBE_S
        tolerated_a = deadband_a * (STANDBY_DEADBANDS if is_starting else 1)
        return allowed_a >= -tolerated_a and now_s - self._proven_s < PROBE_S

    def _no_worse_than_now(self, facts: Facts) -> tuple[float, float]:
        limits, margins, cells = self._pack.limits, self._pack.margins, facts.signals["cell_v"]
        low_v = min(limits.cell_min_v, cells.low or math.inf) - margins.low_warning_v
        return low_v, max(limits.cell_max_v, cells.high or 0.0) + margins.high_warning_v
