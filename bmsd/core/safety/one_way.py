"""One main contactor, when a fault blocks only one direction.

The contactor stays closed for the other direction until one of two things opens it:

1. Current flows in the blocked direction for two samples in a row, or for one in three for a while.
   A missing current sample leaves the debounce counter unchanged.
2. Under a voltage fault or a latch, 10 s pass with no current in the allowed direction.
   A trickle that is too small to measure would otherwise ruin a cell.

Once open, it retries with precharge after 1 minute. The interval doubles, up to 30 minutes. That is how an empty pack
finds a charger. The charger gets 90 s to start, and may draw a small standby current meanwhile.
"""

import math
from enum import Enum, auto

from bmsd.config.pack import Pack
from bmsd.core.safety.debounce import FAULT_DECREMENT_RATIO, DebounceCounter
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.sign_check import SignCheck
from bmsd.core.types import BOTH, CHARGE, CURRENT, Finding

WRONG_SAMPLES = 2
# A retry stays closed this long to see whether an allowed current starts.
TRIAL_CLOSE_S, CHARGER_TRIAL_CLOSE_S = 10.0, 90.0
STANDBY_DEADBANDS = 5
FIRST_INTERVAL_S, MAX_INTERVAL_S = 60.0, 1800.0


class Phase(Enum):
    """Where the contactor is in its round of retries."""

    WATCHING = auto()  # It is closed, for as long as that is harmless.
    WAITING = auto()  # It is open until the next retry.
    CLOSING = auto()  # It is going through precharge, for a retry.


class OneWay:
    """Decides whether a single main contactor should be closed."""

    def __init__(self, protection: Protection) -> None:
        self._protection = protection
        self._inflow = DebounceCounter(WRONG_SAMPLES, FAULT_DECREMENT_RATIO)
        self._outflow = DebounceCounter(WRONG_SAMPLES, FAULT_DECREMENT_RATIO)
        self._reset_retries()

    def _reset_retries(self) -> None:
        self._phase = Phase.WATCHING
        self._interval_s = FIRST_INTERVAL_S
        self._waiting_since_s = self._retry_began_s = -math.inf
        self._harmless_s = -math.inf  # The last time at which staying closed was seen to be harmless.
        self._sign_check: SignCheck | None = None

    def skip_the_wait(self) -> None:
        """A permit holds the contactor open. When that ends, as when a vehicle is plugged in, a retry is due."""
        self._phase = Phase.WAITING
        self._interval_s = FIRST_INTERVAL_S
        self._waiting_since_s = -math.inf

    def check_sign(self, pack: Pack, measured: Measurements, is_closed: bool) -> list[Finding]:
        """All of this relies on the current's sign, so that is checked for as long as one direction is blocked."""
        return self._sign_check.check(pack, measured, is_closed) if self._sign_check else []

    def step(self, pack: Pack, measured: Measurements, is_closed: bool, is_starting: bool, now_s: float) -> bool:
        """Whether the contactor should be closed, or on its way there."""
        allowed = self._protection.allowed
        is_charger_starting = allowed == CHARGE and self._is_charger_starting(pack, measured, now_s)
        if measured.current_a is not None and CURRENT not in measured.repeated:
            standby_a = STANDBY_DEADBANDS * pack.deadband_a if is_charger_starting else pack.deadband_a
            self._inflow.step(measured.current_a > pack.deadband_a)
            self._outflow.step(measured.current_a < -standby_a)
        if len(allowed) != 1 or not self._protection.allows_one_way:
            self._reset_retries()
            return allowed == BOTH

        self._sign_check = self._sign_check or SignCheck(pack, measured)
        if is_closed and self._phase is Phase.CLOSING:
            self._phase = Phase.WATCHING
            self._retry_began_s = self._harmless_s = now_s
            for flow in (self._inflow, self._outflow):
                flow.count = min(flow.count, 1)  # Only the latest sample was taken with the contactor closed.
            return True
        if is_closed:
            return self._may_stay_closed(pack, measured.current_a, is_charger_starting, now_s)
        if is_starting:
            # Only a retry's precharge goes on. It draws on the pack, but the resistor limits that current.
            return self._phase is Phase.CLOSING
        return self._is_time_to_retry(now_s)

    def _is_charger_starting(self, pack: Pack, measured: Measurements, now_s: float) -> bool:
        """A charger gets the longer time until its charge begins, unless a cell is half way to deep discharge."""
        spare_v = (pack.limits.cell_min_v + pack.profile.survives.too_deep_v) / 2
        can_afford = measured.cells.low is not None and measured.cells.low > spare_v
        has_begun = self._harmless_s > self._retry_began_s
        trial_s = CHARGER_TRIAL_CLOSE_S if can_afford and not has_begun else TRIAL_CLOSE_S
        return self._phase is Phase.CLOSING or now_s - self._retry_began_s < trial_s

    def _is_time_to_retry(self, now_s: float) -> bool:
        if self._phase is not Phase.WAITING:
            self._phase = Phase.WAITING
            self._waiting_since_s = now_s
        if now_s < self._waiting_since_s + self._interval_s or self._protection.start_inhibited:
            return False
        self._phase = Phase.CLOSING
        self._interval_s = min(2 * self._interval_s, MAX_INTERVAL_S)
        return True

    def _may_stay_closed(self, pack: Pack, current_a: float | None, is_charger_starting: bool, now_s: float) -> bool:
        may_charge = self._protection.allowed == CHARGE
        sign = 1 if may_charge else -1
        flows_the_allowed_way = current_a is not None and sign * current_a > pack.deadband_a
        if flows_the_allowed_way or not self._protection.needs_trickle_guard:
            self._harmless_s = now_s
        if self._harmless_s - self._retry_began_s > FIRST_INTERVAL_S:
            self._interval_s = FIRST_INTERVAL_S  # This retry has succeeded, so the interval starts afresh.

        blocked_flow = self._outflow if may_charge else self._inflow
        may_hide_a_trickle = now_s - self._harmless_s >= TRIAL_CLOSE_S and not is_charger_starting
        return not blocked_flow.is_confirmed and not may_hide_a_trickle
