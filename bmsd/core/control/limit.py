"""The charge and discharge current limits (CCL, DCL) and the charge voltage limit (CVL), all short of a trip."""

import math

from bmsd.config.live import LiveConfig
from bmsd.core.control.permits import Permits
from bmsd.core.curves import interpolate, median_of_three
from bmsd.core.estimation.fallback import EstimatorFallback
from bmsd.core.safety.current import cold_charge_a
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import Directions, PowerLimits

CURRENT_FRACTION = 0.9  # This much of the trip level also stays clear of the warning.
DERATE_K = (1.0, 8.0)  # Temperature derating: no current this near a temperature limit, and all of it this far away.
LANDING_FRACTION = 0.75  # Only so much of the present draw counts, so a limit that is followed late falls in time.
RISE_S = 60.0  # A limit takes this long to rise from zero to its full value.
UNESTIMATED_FRACTION = 0.5  # The limits are cut to this while the estimator has failed.
TAPER_SLOWDOWN = 20  # Near full the CCL rises more slowly, or it would follow each pause of the bleed.


class SlewLimiter:
    """Lets a limit fall at once and rise slowly, so that a charger cannot hunt. A median filter ignores one spike."""

    def __init__(self) -> None:
        self._older, self._old = math.inf, -math.inf  # With these, the first median is the first sample.
        self.target = 0.0  # What the value is rising towards.
        self.value: float | None = None

    def step(self, wanted: float, full: float, elapsed_s: float) -> None:
        """The value may rise by `full` in `RISE_S`."""
        median = self.target = median_of_three(self._older, self._old, wanted)
        self._older = self._old
        self._old = wanted
        self.value = median if self.value is None else min(median, self.value + full / RISE_S * elapsed_s)


class Limiter:
    """Works out one pack's limits from its highest and lowest cell, their resistance and their temperatures."""

    def __init__(self, live: LiveConfig, estimation: EstimatorFallback) -> None:
        self._live, self._estimation = live, estimation
        self._charge, self._discharge, self._voltage = SlewLimiter(), SlewLimiter(), SlewLimiter()
        self.charge_limit_a = live.pack.limits.charge_max_a
        self.target_v = live.pack.target_v  # What a cell is charged to, with the temperature compensation.
        self.compensation_v = 0.0
        self.is_topping_off = False  # A voltage is what holds the charge back: the highest cell's, or a permit's.

    @property
    def room_a(self) -> dict[str, float]:
        """What the cells could take in each direction, whatever the relays, the permits and the ramp allow."""
        return {"charge": self._charge.target, "discharge": self._discharge.target}

    def step(self, measured: Measurements, allowed: Directions, permits: Permits, elapsed_s: float) -> PowerLimits:
        pack = self._live.pack
        if not measured.unknown and measured.string_v is not None:
            self._follow(measured, measured.string_v, elapsed_s)
            self.is_topping_off |= self._is_at_top_of(permits, measured.string_v)
        if self._voltage.value is None:
            return PowerLimits()
        if "charge" not in allowed:
            self._charge.value = 0.0
        if "discharge" not in allowed:
            self._discharge.value = 0.0
        charge_a = self.charge_limit_a = min(permits.max_charge_a, self._charge.value or 0.0)
        discharge_a = min(permits.max_discharge_a, self._discharge.value or 0.0)
        # Each power is the weakest cell's at its voltage limit, times the number of cells.
        full_v, empty_v = pack.cells * self.target_v, pack.cells * pack.floor_v
        charge_v = min(self._voltage.value, permits.max_charge_v) if pack.profile.charge_ends_by_voltage else None
        discharge_v = max(empty_v, permits.min_discharge_v)
        return PowerLimits(charge_a, discharge_a, full_v * charge_a, empty_v * discharge_a, charge_v, discharge_v)

    def _is_at_top_of(self, permits: Permits, string_v: float) -> bool:
        """A voltage limit that is too low to fill the cells holds a charge back, but does not finish it."""
        pack, limit_v = self._live.pack, permits.max_charge_v
        return limit_v > pack.cells * pack.rest_v and string_v >= limit_v - pack.cells * pack.margins.high_warning_v

    def _follow(self, measured: Measurements, string_v: float, elapsed_s: float) -> None:
        pack, limits, margins = self._live.pack, self._live.pack.limits, self._live.pack.margins
        current_a = measured.current_a or 0.0
        low_v, high_v = measured.cells.low or 0.0, measured.cells.high or 0.0
        cold_c, hot_c = measured.temperatures.low or 0.0, measured.temperatures.high or 0.0
        self.compensation_v = pack.profile.compensation_v_per_k * (hot_c - 25)
        highest_v = max(pack.target_v, limits.cell_max_v - 2 * margins.high_warning_v)
        target_v = self.target_v = min(pack.target_v + self.compensation_v, highest_v)
        fraction = CURRENT_FRACTION * UNESTIMATED_FRACTION if self._estimation.failure else CURRENT_FRACTION

        # The current that takes a cell to a voltage is (V - OCV) / R. The OCV is its voltage with no current.
        to_target_a = current_a + (target_v - high_v) / self._estimation.pulse_ohm
        margin_k = min(cold_c - limits.charge_min_temperature_c, limits.charge_max_temperature_c - hot_c)
        charge_a = min(_derated_a(fraction * limits.charge_max_a, margin_k), fraction * cold_charge_a(pack, cold_c))
        if to_target_a < charge_a and charge_a:
            self._charge.step(max(0.0, to_target_a), limits.charge_max_a, elapsed_s / TAPER_SLOWDOWN)
        else:
            self._charge.step(charge_a, limits.charge_max_a, elapsed_s)

        counted_a = LANDING_FRACTION * current_a if current_a < 0 else current_a
        to_floor_a = (low_v - pack.floor_v) / self._estimation.pulse_ohm - counted_a
        margin_k = min(cold_c - limits.min_temperature_c, limits.max_temperature_c - hot_c)
        discharge_a = min(_derated_a(fraction * limits.discharge_max_a, margin_k), max(0.0, to_floor_a))
        self._discharge.step(discharge_a, limits.discharge_max_a, elapsed_s)

        # The CVL is never under the pack's own voltage, because that makes some inverters discharge it.
        headroom_v = pack.cells * max(target_v - high_v, 0.0)
        self._voltage.step(min(pack.cells * target_v, string_v + headroom_v), pack.cells * margins.target_v, elapsed_s)
        self.is_topping_off = high_v >= target_v - margins.high_warning_v


def _derated_a(rated_a: float, margin_k: float) -> float:
    """`margin_k` is the distance to the nearer temperature limit."""
    return interpolate(DERATE_K, (0.0, rated_a), margin_k)
