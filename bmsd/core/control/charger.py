"""The charge controller: precharge, constant current, constant voltage, then stop or float."""

import math

from bmsd.config.charging import Charging
from bmsd.config.live import LiveConfig
from bmsd.core.control.limit import Limiter
from bmsd.core.estimation.full_charge import TAIL_C_RATE
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import PowerLimits, Setpoint

PRECHARGE_C_RATE = 0.1
CONFIRM_S = 5.0  # A stage ends only on a condition that has lasted this long.


class Charger:
    """Keeps track of the charge's stage, and gives the set point for it."""

    def __init__(self, live: LiveConfig) -> None:
        self._live = live
        self.restart()

    def restart(self) -> None:
        self._full_pct = 100.0
        self._enter("start")

    @property
    def is_full(self) -> bool:
        return self.stage in ("float", "done")

    @property
    def max_a(self) -> float:
        return PRECHARGE_C_RATE * self._live.pack.capacity_ah if self.stage == "precharge" else math.inf

    @property
    def has_timed_out(self) -> bool:
        return self.stage == "precharge" and self._charged_s >= self._live.derived(_settings).precharge_s

    def step(
        self,
        measured: Measurements,
        limiter: Limiter,
        soc_pct: float | None,
        is_on: bool,
        is_balancing: bool,
        elapsed_s: float,
        says_full: bool = False,
    ) -> None:
        """`is_on` says that the charge relay is closed, and `says_full` that the pack's own BMS has finished."""
        low_v = measured.cells.low
        if measured.unknown or low_v is None or soc_pct is None:
            return
        pack, settings = self._live.pack, self._live.derived(_settings)
        # A night, a cloud or a mains cut is neither precharge time nor absorption time.
        is_flowing = (measured.current_a or 0.0) > pack.deadband_a
        self._charged_s += elapsed_s * (is_flowing if self.stage == "precharge" else is_on and limiter.is_topping_off)
        is_deep = low_v < pack.limits.cell_min_v and not pack.profile.is_capacitor
        if self.stage == "start":
            self._enter("precharge" if is_deep else "constant current")
            return

        # Balancing may prolong a charge, so that the spread closes, but only for the absorption time.
        tail_a = settings.tail_a or max(TAIL_C_RATE * pack.capacity_ah, 1.5 * pack.deadband_a)
        at_tail = is_on and limiter.is_topping_off and (measured.current_a or 0.0) <= tail_a and not is_balancing
        self._full_pct = max(self._full_pct, soc_pct)  # The estimate may learn that it is full after the charge ends.
        has_drained = soc_pct <= self._full_pct - settings.restart_pct
        is_over, following = {
            "precharge": (not is_deep, "constant current"),
            "constant current": (limiter.is_topping_off or says_full, "constant voltage"),
            "constant voltage": (
                at_tail or says_full or self._charged_s >= settings.absorption_s,
                "float" if pack.profile.float_v else "done",
            ),
            "float": (has_drained, "start"),
            "done": (has_drained, "start"),
        }[self.stage]
        if is_deep and self.stage != "precharge":
            is_over, following = True, "precharge"
        if self._stage_over.step(is_over, elapsed_s):
            self._full_pct = soc_pct
            self._enter(following)

    def setpoint(self, limiter: Limiter, limits: PowerLimits, override_a: float | None) -> Setpoint | None:
        pack, settings = self._live.pack, self._live.derived(_settings)
        if self.stage in ("start", "done") or limits.charge_a is None:
            return None
        current_a = min(limits.charge_a, self.max_a, settings.current_a if override_a is None else override_a)
        cell_v = limiter.target_v
        if self.stage == "float":
            cell_v = min(cell_v, (pack.profile.float_v or 0.0) + limiter.compensation_v)
        # The current limit guards the highest cell, so the voltage need not be lowered for it.
        return Setpoint(pack.cells * cell_v, current_a)

    def _enter(self, stage: str) -> None:
        self.stage = stage
        self._charged_s = 0.0
        self._stage_over = DebounceCounter(CONFIRM_S, max_step=CONFIRM_S / 2)


def _settings(live: LiveConfig) -> Charging:
    """A pack behind an inverter has no charging table, so it takes the defaults."""
    return live.pack.charging or Charging(current_a=live.pack.limits.charge_max_a)
