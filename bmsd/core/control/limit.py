"""How hard the pack may be charged and discharged without coming near a trip."""

import math
from dataclasses import dataclass

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.estimation.fallback import EstimatorFallback
from bmsd.core.safety.current import cold_charge_a
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import Directions, PowerLimits

CURRENT_FRACTION = 0.9  # of the trip level, which also stays clear of the warning
DERATE_K = (1.0, 8.0)  # inside a temperature limit: nothing, and everything
LANDING_FRACTION = 0.75  # of the present draw, so that a limit which is followed late falls before the floor
RISE_S = 60.0  # from zero to the full limit
UNESTIMATED_FRACTION = 0.5  # of the limits, while the estimator is out
TAPER_SLOWDOWN = 20  # near full, or the limit would follow each pause of the bleed


class Slew:
    """Falls at once and rises slowly, so that a charger cannot hunt. One sample alone moves nothing."""

    def __init__(self) -> None:
        self.full = 0.0  # what it rises by in RISE_S
        self._older, self._old = math.inf, -math.inf  # so that the first median is the first sample
        self.value: float | None = None

    def step(self, wanted: float, elapsed_s: float) -> None:
        low, high = self._older, self._old
        self._older, self._old = high, wanted
        if low > high:
            low, high = high, low
        median = low if wanted < low else high if wanted > high else wanted
        maximum = math.inf if self.value is None else self.value + self.full / RISE_S * elapsed_s
        self.value = median if median < maximum else maximum

    def cut(self) -> None:
        self.value = 0.0


class Limiter:
    def __init__(self, pack: Pack) -> None:
        self._charge, self._discharge, self._voltage = Slew(), Slew(), Slew()
        self.charge_limit_a = pack.limits.charge_max_a
        self.target_v, self.compensation_v = pack.target_v, 0.0
        self.is_topping_off = False  # the highest cell is what holds the charge back
        self.configure(pack)

    def configure(self, pack: Pack) -> None:
        self._pack, limits = pack, pack.limits
        self._charge.full, self._discharge.full = limits.charge_max_a, limits.discharge_max_a
        self._voltage.full = pack.cells * pack.margins.target_v
        self._cells, self._full_v, self._floor_v = pack.cells, pack.target_v, pack.floor_v
        self._top_margin_v = pack.margins.high_warning_v
        self._highest_v = max(pack.target_v, limits.cell_max_v - 2 * self._top_margin_v)
        self._compensation_v_per_k = pack.profile.compensation_v_per_k
        self._ends_by_voltage = pack.profile.charge_ends_by_voltage
        self._charging = TemperatureDerating(
            limits.charge_max_a, limits.charge_min_temperature_c, limits.charge_max_temperature_c
        )
        self._discharging = TemperatureDerating(
            limits.discharge_max_a, limits.min_temperature_c, limits.max_temperature_c
        )

    def step(
        self, measured: Measurements, allowed: Directions, estimation: EstimatorFallback, cap_a: float, elapsed_s: float
    ) -> PowerLimits:
        """`cap_a` is what an operator or a precharge allows."""
        if not measured.unknown and measured.string_v is not None:
            self._follow(measured, measured.string_v, estimation, elapsed_s)
        if self._voltage.value is None:
            return PowerLimits()
        if "charge" not in allowed:
            self._charge.cut()
        if "discharge" not in allowed:
            self._discharge.cut()
        charge_a = self.charge_limit_a = min(cap_a, self._charge.value or 0.0)
        discharge_a = self._discharge.value or 0.0
        # The weakest cell's power at its voltage limit, times the number of cells.
        full_v, empty_v = self._cells * self.target_v, self._cells * self._floor_v
        charge_v = self._voltage.value if self._ends_by_voltage else None
        return PowerLimits(charge_a, discharge_a, full_v * charge_a, empty_v * discharge_a, charge_v, empty_v)

    def _follow(self, measured: Measurements, string_v: float, estimation: EstimatorFallback, elapsed_s: float) -> None:
        current_a, resistance_ohm = measured.current_a or 0.0, estimation.pulse_ohm
        low_v, high_v = measured.cells.low or 0.0, measured.cells.high or 0.0
        cold_c, hot_c = measured.temperatures.low or 0.0, measured.temperatures.high or 0.0
        self.compensation_v = self._compensation_v_per_k * (hot_c - 25)
        target_v = self.target_v = min(self._full_v + self.compensation_v, self._highest_v)
        fraction = CURRENT_FRACTION * UNESTIMATED_FRACTION if estimation.failure else CURRENT_FRACTION

        # (V_limit - OCV) / R, where the OCV is what the cell would show without the present current.
        to_target_a = current_a + (target_v - high_v) / resistance_ohm
        counted_a = LANDING_FRACTION * current_a if current_a < 0 else current_a
        to_floor_a = (low_v - self._floor_v) / resistance_ohm - counted_a
        charge_a = min(self._charging.max_a(fraction, cold_c, hot_c), fraction * cold_charge_a(self._pack, cold_c))
        if to_target_a < charge_a and charge_a:
            self._charge.step(max(0.0, to_target_a), elapsed_s / TAPER_SLOWDOWN)
        else:
            self._charge.step(charge_a, elapsed_s)
        discharge_a = self._discharging.max_a(fraction, cold_c, hot_c)
        self._discharge.step(discharge_a if discharge_a < to_floor_a else max(0.0, to_floor_a), elapsed_s)
        # Never under the pack's own voltage, which makes some inverters discharge it.
        headroom_v = self._cells * (target_v - high_v) if target_v > high_v else 0.0
        self._voltage.step(min(self._cells * target_v, string_v + headroom_v), elapsed_s)
        self.is_topping_off = high_v >= target_v - self._top_margin_v


@dataclass(frozen=True, slots=True)
class TemperatureDerating:
    """One direction's limits."""

    rated_a: float
    coldest_c: float
    hottest_c: float

    def max_a(self, fraction: float, cold_c: float, hot_c: float) -> float:
        above_k, under_k = cold_c - self.coldest_c, self.hottest_c - hot_c
        if above_k >= DERATE_K[1] and under_k >= DERATE_K[1]:
            return fraction * self.rated_a
        return interpolate(DERATE_K, (0.0, fraction * self.rated_a), min(above_k, under_k))
