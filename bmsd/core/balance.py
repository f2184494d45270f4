"""Chooses the cells to bleed, on samples taken with every balancer off."""

from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.bleed import BleedCircuit
from bmsd.core.leads import BleedCorrection
from bmsd.core.protect import Protection
from bmsd.core.types import Readings
from bmsd.core.validate import Facts

BLEED_CYCLES = 30  # between measurement pauses, which take four
OVER_VOLTAGE = "cell_over_voltage"


class Balancer:
    def __init__(self, pack: Pack, poll: Poll) -> None:
        self._pack = pack
        self._circuit = BleedCircuit(pack.balancing)
        self._bleed_s = BLEED_CYCLES * poll.period_s
        self._excess_mv: dict[int, float] = {}  # the chosen cells, by index
        self._levels_pct: dict[int, int] = {}
        self._pause_at_s = 0.0
        self._is_charging = False

    def currents_a(self, readings: Readings, facts: Facts) -> dict[int, float]:
        """What each running balancer puts into its cell, by index."""
        levels_pct = enumerate(readings.bleed_pct) if any(readings.bleed_pct) else ()
        return {i: -self._circuit.current_a(facts.cell_v[i] or 0.0, level) for i, level in levels_pct if level}

    def inspect(self, readings: Readings, facts: Facts) -> None:
        for index, level_pct in enumerate(readings.bleed_pct) if any(readings.bleed_pct) else ():
            if level_pct and index not in self._levels_pct:
                facts.find("balancer_stuck", f"cell {index + 1}", level_pct)

    def step(
        self, facts: Facts, protection: Protection, correction: BleedCorrection, is_topping_off: bool, now_s: float
    ) -> tuple[list[int], dict[int, int]]:
        """The chosen cells' numbers, and the levels to apply now, by index."""
        if not self._is_wanted(facts.current_a, protection, is_topping_off):
            self._excess_mv, self._levels_pct = {}, {}
            return [], {}
        if facts.unknown or set(protection.suspected) - {OVER_VOLTAGE, "balancer_stuck"}:
            self._levels_pct = {}
            return [], {}

        quiet_v = correction.quiet_v()
        if quiet_v:
            self._excess_mv = self._choose(quiet_v, facts.current_a or 0.0)
        # A suspected over-voltage is settled on readings that need no correction.
        must_pause = OVER_VOLTAGE in protection.suspected or not correction.trusted
        if must_pause or (self._levels_pct and now_s >= self._pause_at_s):
            self._levels_pct = {}
        elif quiet_v and not self._levels_pct:
            self._levels_pct = {i: self._circuit.level_pct(quiet_v[i], mv) for i, mv in self._excess_mv.items()}
            self._pause_at_s = now_s + self._bleed_s
        levels_pct = {index: level for index, level in self._levels_pct.items() if index in self._excess_mv}
        return [index + 1 for index in self._excess_mv], levels_pct

    def _is_wanted(self, current_a: float | None, protection: Protection, is_topping_off: bool) -> bool:
        settings, deadband_a = self._pack.balancing, self._pack.deadband_a
        tripped = {fault.cause.name for fault in protection.faults}
        flow_a = current_a or 0.0
        # A charger that obeys the limits tapers to almost nothing when one cell is full. That is still a charge.
        self._is_charging = flow_a > deadband_a or (self._is_charging and is_topping_off and flow_a >= -deadband_a)
        if settings.strategy == "off" or tripped - {OVER_VOLTAGE} or flow_a < -deadband_a:
            return False
        return self._is_charging or OVER_VOLTAGE in tripped or settings.at_rest

    def _choose(self, cell_v: list[float], current_a: float) -> dict[int, float]:
        settings, plateau = self._pack.balancing, self._pack.profile.plateau
        floor_v = 0.0
        if plateau:
            floor_v = plateau.top_v + plateau.rise_v_per_c_rate * max(current_a, 0) / self._pack.capacity_ah
        lowest_v, start_mv, stop_mv = min(cell_v), settings.threshold_mv, settings.stop_mv
        chosen = {}
        for index, value in enumerate(cell_v):
            ahead_mv = round((value - lowest_v) * 1000, 3)  # so that exactly 50 mV is not more than 50 mV
            if ahead_mv > (stop_mv if index in self._excess_mv else start_mv) and value > floor_v:
                chosen[index] = ahead_mv - stop_mv
        return chosen
