"""One main contactor, when a fault blocks only one direction.

It stays closed for the other direction until one of two things opens it:

1. Current flows the forbidden way: two samples in a row, or one in three for a while. A missing sample is no excuse.
2. Under a voltage fault or a latch, 10 s pass with no current the allowed way: an unseen trickle would ruin a cell.

Once open, it closes to look again after 1 minute, then 2, 4 and so on up to 30. That is how an empty pack finds a
charger. The charger gets 90 s to start, and may draw a small standby current meanwhile.
"""

import math
from enum import Enum, auto

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.monitor import DEBOUNCE_DECREMENT_RATIO
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.sign_check import SignCheck
from bmsd.core.types import BOTH, CHARGE, CURRENT, Finding

WRONG_SAMPLES = 2
RETRY_S, CHARGER_RETRY_S = 10.0, 90.0
STANDBY_DEADBANDS = 5
FIRST_WAIT_S, LAST_WAIT_S = 60.0, 1800.0


class Phase(Enum):
    WATCHING = auto()  # closed, for as long as that is harmless
    WAITING = auto()  # open, until the next look
    CLOSING = auto()  # on its way through precharge, to look


class OneWay:
    def __init__(self) -> None:
        self._inflow_samples = self._outflow_samples = 0.0  # of late
        self._forget()

    def _forget(self) -> None:
        self._phase = Phase.WATCHING
        self._wait_s = FIRST_WAIT_S
        self._waiting_since_s = self._retry_began_s = -math.inf
        self._proven_s = -math.inf  # when staying closed was last seen to be harmless
        self._sign_check: SignCheck | None = None

    def check_sign(self, pack: Pack, measured: Measurements, is_closed: bool) -> list[Finding]:
        """All of this rests on the current's sign, so that is checked for as long as one direction is blocked."""
        return self._sign_check.check(pack, measured, is_closed) if self._sign_check else []

    def step(
        self,
        pack: Pack,
        protection: Protection,
        measured: Measurements,
        is_closed: bool,
        is_precharging: bool,
        now_s: float,
    ) -> bool:
        """Whether the contactor should be closed, or on its way there."""
        is_charger_starting = protection.allowed == CHARGE and self._is_charger_starting(pack, measured, now_s)
        if measured.current_a is not None and CURRENT not in measured.repeated:
            standby_a = STANDBY_DEADBANDS * pack.deadband_a if is_charger_starting else pack.deadband_a
            self._inflow_samples = _counted(self._inflow_samples, measured.current_a > pack.deadband_a)
            self._outflow_samples = _counted(self._outflow_samples, measured.current_a < -standby_a)
        is_one_way = len(protection.allowed) == 1 and protection.allows_one_way
        if not is_one_way:
            self._forget()
            return protection.allowed == BOTH

        self._sign_check = self._sign_check or SignCheck(pack, measured)
        if is_closed and self._phase is Phase.CLOSING:
            self._phase = Phase.WATCHING
            self._retry_began_s = self._proven_s = now_s
            # The samples before this one are from before it closed.
            self._inflow_samples, self._outflow_samples = min(self._inflow_samples, 1), min(self._outflow_samples, 1)
            return True
        if is_closed:
            return self._may_stay_closed(pack, protection, measured.current_a, is_charger_starting, now_s)
        if is_precharging:
            # Only a look's precharge goes on. Its current flows outwards, but is bounded by the resistor.
            return self._phase is Phase.CLOSING
        return self._is_time_to_retry(protection, now_s)

    def _is_charger_starting(self, pack: Pack, measured: Measurements, now_s: float) -> bool:
        """The long look ends when a charge has begun. A cell half way to too deep cannot afford it."""
        spare_v = (pack.limits.cell_min_v + pack.profile.survives.too_deep_v) / 2
        can_afford = measured.cells.low is not None and measured.cells.low > spare_v
        has_begun = self._proven_s > self._retry_began_s
        retry_s = CHARGER_RETRY_S if can_afford and not has_begun else RETRY_S
        return self._phase is Phase.CLOSING or now_s - self._retry_began_s < retry_s

    def _is_time_to_retry(self, protection: Protection, now_s: float) -> bool:
        if self._phase is not Phase.WAITING:
            self._phase = Phase.WAITING
            self._waiting_since_s = now_s
        if now_s < self._waiting_since_s + self._wait_s or protection.start_inhibited:
            return False
        self._phase = Phase.CLOSING
        self._wait_s = min(2 * self._wait_s, LAST_WAIT_S)
        return True

    def _may_stay_closed(
        self, pack: Pack, protection: Protection, current_a: float | None, is_charger_starting: bool, now_s: float
    ) -> bool:
        may_charge = protection.allowed == CHARGE
        sign = 1 if may_charge else -1
        flows_onward = current_a is not None and sign * current_a > pack.deadband_a
        if flows_onward or not protection.has_voltage_fault:
            self._proven_s = now_s
        if self._proven_s - self._retry_began_s > FIRST_WAIT_S:
            self._wait_s = FIRST_WAIT_S  # The look has found what it was for.

        wrong_samples = self._outflow_samples if may_charge else self._inflow_samples
        is_unproven = now_s - self._proven_s >= RETRY_S and not is_charger_starting
        return wrong_samples < WRONG_SAMPLES and not is_unproven


def _counted(samples: float, is_flowing: bool) -> float:
    return min(samples + 1, WRONG_SAMPLES) if is_flowing else max(samples - DEBOUNCE_DECREMENT_RATIO, 0.0)
