"""When to bleed, and how hard. Cells are chosen on samples taken with every balancer off."""

import math
from collections.abc import Collection

from bmsd.config.live import LiveConfig
from bmsd.core.control.bleed import FULL_CURRENT_EXCESS_MV, FULL_PCT, BleedCircuit, current_fraction
from bmsd.core.control.overrides import ManualOverrides
from bmsd.core.control.strategies import STRATEGIES
from bmsd.core.estimation.fallback import EstimatorFallback
from bmsd.core.safety.gate import faults_allow_bleeding
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.types import BLEED_NOISE_A, Readings

BLEED_CYCLES = 30  # The bleed pauses after so many cycles, so that the cells can be measured without it.
SHORTEST_REGULATED_S = 3.0  # A regulator may take a second to settle, or to find its path open.
SHORTEST_TURN_S, LONGEST_PAUSE_S = 60.0, 1800.0  # A charge or a pause lasts a while, to spare the relay.
OVER_VOLTAGE = "cell_over_voltage"
BLED_THROUGH = frozenset({OVER_VOLTAGE, "balancer_stuck", "balancer_open"})  # Any other prefailed fault pauses it.


class Balancer:
    """Passive balancing: chooses the cells to bleed, and the current or the DAC level for each."""

    def __init__(
        self, live: LiveConfig, safety: PackSafety, overrides: ManualOverrides, estimation: EstimatorFallback
    ) -> None:
        self._live, self._overrides, self._estimation = live, overrides, estimation
        self._correction, self._protection = safety.validator.correction, safety.protection
        self._excess_mv: dict[int, float] = {}  # The chosen cells, by index.
        self.levels_pct: dict[int, int] = {}
        self._measure_at_s = 0.0
        self._turned_s = -math.inf
        self._is_charging = False
        self.pauses_charge = False

    def currents_a(self, readings: Readings, measured: Measurements) -> dict[int, float]:
        """What each running balancer puts into its cell, by index."""
        circuit = self._live.derived(_circuit)
        currents_a = {}
        for index, level_pct in enumerate(readings.bleed_pct):
            if level_pct and index not in readings.bleed_a:
                currents_a[index] = -circuit.current_a(measured.cells.values[index] or 0.0, level_pct)
        for index, bleed_a in readings.bleed_a.items():
            if bleed_a and bleed_a >= BLEED_NOISE_A:
                currents_a[index] = -bleed_a
        return currents_a

    def step(
        self, measured: Measurements, regulated: Collection[int], is_topping_off: bool, now_s: float
    ) -> tuple[list[int], dict[int, int]]:
        """The chosen cells' numbers, and the levels to apply now, by index. `regulated` holds indexes too."""
        flow_a, deadband_a = measured.current_a or 0.0, self._live.pack.deadband_a
        faults, prefailed = self._protection.faults, self._protection.prefailed
        # A charge that a full cell has tapered to nothing, or that we have paused, is still a charge.
        goes_on = self._is_charging and (is_topping_off or self.pauses_charge)
        self._is_charging = flow_a > deadband_a or (goes_on and flow_a >= -deadband_a)
        if flow_a < -deadband_a or not faults_allow_bleeding(faults):
            self._excess_mv = {}
        elif measured.unknown or not BLED_THROUGH.issuperset(prefailed):
            self.levels_pct = {}
            return [], {}
        else:
            self._choose(flow_a, bool(faults))
        self._take_turns_with_the_charger(now_s)
        if not self._excess_mv:
            self.levels_pct = {}
            return [], {}
        # A prefailed over-voltage is settled on readings that need no correction.
        self._set_levels(regulated, OVER_VOLTAGE in prefailed, now_s)
        levels_pct = {index: level for index, level in self.levels_pct.items() if index in self._excess_mv}
        return sorted(index + 1 for index in self._excess_mv), levels_pct

    def _choose(self, current_a: float, is_over_voltage: bool) -> None:
        pack, name = self._live.pack, self._live.pack.balancing.strategy
        on_demand, cell = "balance" in self._overrides, self._overrides.value("bleed")
        if on_demand and name == "off":
            name = "highest"
        elif not (self._is_charging or is_over_voltage or pack.balancing.at_rest or on_demand):
            name = "off"
        if name in ("difference", "highest") and pack.all_cells == 1:
            name = "off"  # It has no other to be ahead of.
        if name == "off" and cell is None:
            self._excess_mv = {}
        elif quiet_v := self._correction.quiet_v():
            # A cell over its limit needs the bleed, whatever lifts it there.
            charged_v = quiet_v if is_over_voltage else self._without_resistance(quiet_v, current_a)
            self._excess_mv = STRATEGIES[name](pack, charged_v, current_a, self._excess_mv)
            if cell and quiet_v[cell - 1] > pack.floor_v:
                self._excess_mv[cell - 1] = FULL_CURRENT_EXCESS_MV
            for index in pack.unbleedable.intersection(self._excess_mv):
                del self._excess_mv[index]

    def _without_resistance(self, cell_v: list[float], current_a: float) -> list[float]:
        """A poor joint lifts a reading on charge, and bleeding that cell would only unbalance the pack.

        No cell is taken down past the lowest, or an error here would have the others bled.
        """
        extra_ohm = self._estimation.extra_ohm
        if current_a <= 0 or not extra_ohm:
            return cell_v
        lowest_v = min(cell_v)
        own_v = [value_v - current_a * ohm for value_v, ohm in zip(cell_v, extra_ohm, strict=True)]
        return [value_v if value_v > lowest_v else lowest_v for value_v in own_v]

    def _take_turns_with_the_charger(self, now_s: float) -> None:
        lasted_s = now_s - self._turned_s
        wanted = bool(self._excess_mv) and self._is_charging and self._live.pack.balancing.pause_charge
        if self.pauses_charge and lasted_s >= LONGEST_PAUSE_S:
            wanted = False
        if wanted != self.pauses_charge and lasted_s >= SHORTEST_TURN_S:
            self.pauses_charge = wanted
            self._turned_s = now_s

    def _set_levels(self, regulated: Collection[int], must_measure: bool, now_s: float) -> None:
        is_due = bool(self.levels_pct) and now_s >= self._measure_at_s
        if must_measure or is_due or not self._correction.trusted:
            self.levels_pct = {}
        elif not self.levels_pct and (quiet_v := self._correction.quiet_v()):
            circuit = self._live.derived(_circuit)
            self.levels_pct = {
                i: round(FULL_PCT * current_fraction(mv)) if i in regulated else circuit.level_pct(quiet_v[i], mv)
                for i, mv in self._excess_mv.items()
            }
            shortest_s = SHORTEST_REGULATED_S if regulated else 0.0
            self._measure_at_s = now_s + max(BLEED_CYCLES * self._live.poll.period_s, shortest_s)


def _circuit(live: LiveConfig) -> BleedCircuit:
    return BleedCircuit(live.pack.balancing)
