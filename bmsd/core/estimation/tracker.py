"""Follows every cell's charge: where it starts, and how the count, a full charge and the voltage each move it."""

import math
from collections.abc import Mapping, Sequence
from statistics import median_low

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.cells import Cells
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.coulomb_counter import UNSEEN_C_RATE, Count
from bmsd.core.estimation.fitted import FittedVoltage
from bmsd.core.estimation.full_charge import FullChargeDetector
from bmsd.core.estimation.gaps import socs_explaining
from bmsd.core.estimation.health import Resistances
from bmsd.core.estimation.soc_filter import FULL_SOC, GAIN, OFFSET_C, SOC
from bmsd.core.estimation.swings import SwingComparison
from bmsd.core.estimation.typical import BOUNDS_ROOM, TypicalVoltage
from bmsd.core.estimation.unseen_current import UnseenCurrent
from bmsd.core.safety.debounce import DebounceCounter

REST_C_RATE, REST_S = 1 / 30, 900.0
YOUNG_S = 15.0  # For so long after a start, its first sample may yet prove to have been a spike.
LOST_AFTER_S = 600.0
AT_ODDS_C_RATE = 0.25  # What may be flowing unseen in a gap, or while the voltage contradicts the count.
MAX_GAP_SIGMA = 0.03  # What a gap that shows no change can add to the filter. The rest is doubt.
DOUBT_EVERY_S = 60.0
# What a typical cell's sloping curve can tell. Bounds that leave less disagree with each other, which proves nothing.
BY_VOLTAGE_SIGMA = 0.065
CONFIDENT_SIGMA = 0.05
MAX_PARTING = 0.5  # Unequal capacities can part two cells by this fraction of the charge that moves.
RESTING_PARTING_PER_S = 0.001
UNCORRECTED_ERROR_V = 0.05  # This is for a 3.6 V cell.
USUAL_CHARGE = 0.4  # Losses over many cycles are learned with the offset, but not those within one of this depth.
UNSEEN_SOC = 0.01  # What may have been used while bmsd was stopped, however briefly.


class Tracker:
    """Joins the SOC filter, the cells' deltas and full-charge detection into an SOC for each cell."""

    def __init__(self, live: LiveConfig, circuit: Circuit) -> None:
        self._live, self._circuit, pack = live, circuit, live.pack
        self.cells = Cells(pack, circuit)
        self.resistances = Resistances(pack, circuit, live.poll.period_s)
        self.voltage = FittedVoltage(pack, circuit) if pack.model else TypicalVoltage(pack, circuit, self.resistances)
        self.soc_filter = self.voltage.soc_filter
        self.is_full = False
        self._gap_s = 0.0  # Time without readings, of which the voltage has not yet spoken.
        self.residual_v = 0.0  # How far the median cell last read over the model.
        # A standard deviation under which no claim goes. The filter would move to the middle of a range so wide.
        self.doubt = 0.0
        self._doubt_age_s = 0.0
        self.swings = SwingComparison(pack, circuit)
        self._unseen = UnseenCurrent(circuit, pack.profile.nominal_v)
        self._full_detector = FullChargeDetector(pack)
        self._age_s = 0.0
        self._rested = DebounceCounter(REST_S)
        self._lost = DebounceCounter(LOST_AFTER_S, max_step=LOST_AFTER_S / 3)  # The voltage contradicts the count.

    @property
    def socs(self) -> list[float]:
        soc = self.soc_filter.soc
        return [soc + delta for delta in self.cells.soc_deltas]

    @property
    def sigma(self) -> float:
        """Of the charge, as far as a full charge would settle it."""
        return max(self.doubt, math.hypot(self.soc_filter.sigma(SOC), self.voltage.min_sigma()))

    @property
    def claimed_sigma(self) -> float:
        """It adds what outlasts a full charge: a wrong capacity or curve, and a cell's losses on charge."""
        soc_filter, depth = self.soc_filter, max(0.0, 1 - self.soc_filter.soc)
        # A count from full with a measured capacity needs no curve.
        is_learned = soc_filter.interval and self.cells.median_fraction()
        mismatch = 0.0 if is_learned else self.swings.mismatch(soc_filter.values[GAIN])
        lost = self._live.pack.profile.charge_loss_pct / 100 * USUAL_CHARGE
        return math.hypot(self.sigma, lost / 2) + mismatch * depth / 2

    @property
    def median_ah(self) -> float:
        return self._live.pack.capacity_ah / (1 + self.soc_filter.values[GAIN])

    @property
    def offset_a(self) -> float:
        return self._live.pack.capacity_ah * self.soc_filter.values[OFFSET_C]

    def cells_at_full_voltage(self, cell_v: Sequence[float], current_a: float) -> list[int]:
        return self._full_detector.cells_at_full_voltage(self._own_v(cell_v), current_a)

    def could_be(self, soc: float, cell_v: float, doubt: float = 0.0) -> bool:
        """Whether the voltage allows some charge within `doubt` of this one."""
        low, high = self.voltage.bounds(cell_v)
        return low - BOUNDS_ROOM - doubt <= max(0.0, min(1.0, soc)) <= high + BOUNDS_ROOM + doubt

    def without_joints(self, cell_v: Sequence[float], current_a: float) -> Sequence[float]:
        """What the cells would read if none had more resistance than the median cell, as far as that is measured."""
        if not self.resistances.extra_ohm:
            return cell_v
        return [value_v - ohm * current_a for value_v, ohm in zip(cell_v, self.resistances.extra_ohm, strict=True)]

    def start(self, cell_v: Sequence[float], full: Sequence[int] = ()) -> None:
        """From the voltages alone."""
        soc_filter, cells = self.soc_filter, self.cells
        low, high = self.voltage.bounds(median_low(cell_v))
        if 2 * len(full) > len(cell_v):
            soc_filter.start(1.0, FULL_SOC)
        else:
            soc_filter.start((low + high) / 2, self.voltage.sigma_within(low, high))
        cells.soc_deltas = [0.0] * len(cell_v)
        cells.follow(soc_filter.soc, cell_v, math.inf)
        for index in full:
            cells.soc_deltas[index] = 1.0 - soc_filter.soc
        self.residual_v = self._residual_v(median_low(cell_v))
        self.doubt = 0.0 if self._live.pack.model else min(soc_filter.sigma(SOC), BY_VOLTAGE_SIGMA)
        self._unseen.restart()
        self.voltage.start()
        self._lost.step(False)

    def resume(self, socs: Sequence[float], replaced: Mapping[int, float]) -> None:
        """From saved charges, but for the `replaced`: cells, by index, whose voltages show that they are others."""
        self.soc_filter.add_process_noise(SOC, UNSEEN_SOC**2)
        self.cells.soc_deltas = [soc - self.soc_filter.soc for soc in socs]
        for index, cell_v in replaced.items():
            self.cells.replace(index, sum(self.voltage.bounds(cell_v)) / 2 - self.soc_filter.soc)
        self.voltage.start()

    def read(self, cell_v: Sequence[float]) -> None:
        """The method that only reads the curve."""
        soc_at, low_v = self._circuit.soc_at_rest, min(cell_v)
        error_v = UNCORRECTED_ERROR_V * self._live.pack.profile.nominal_v / 3.6
        self.soc_filter.restart(SOC, 0.0, (soc_at(low_v + error_v) - soc_at(low_v - error_v)) / 2)
        self.cells.soc_deltas = list(map(soc_at, cell_v))

    def count(self, count: Count) -> None:
        soc_filter, nominal_ah, sensed_h = self.soc_filter, self._live.pack.capacity_ah, count.sensed_s / 3600
        self._gap_s += count.gap_s
        if count.idle_a and self._live.pack.soc_method == "kalman":
            mean_a, rms_a = count.idle_a
            soc_filter.take_as_idle(mean_a / nominal_ah, rms_a / nominal_ah, sensed_h)
        else:
            soc_filter.let_offset_wander(sensed_h)
        soc_filter.count(count.moved_ah / nominal_ah, sensed_h, count.unsure_ah / nominal_ah)
        moved_ah = count.moved_ah - self.offset_a * sensed_h
        self.cells.count(moved_ah, count.balancer_ah, self.median_ah)
        self.swings.count(moved_ah / nominal_ah, count.elapsed_s)
        if count.gap_s or self._unseen.is_flowing:
            self.swings.restart()
        if shift := self.cells.recentre():
            soc_filter.count(shift / (1 + soc_filter.values[GAIN]), 0.0, 0.0)

    def update_from_voltages(self, cell_v: Sequence[float], current_a: float, count: Count, now_s: float) -> None:
        """At the voltages, once the charge has been counted up to them."""
        soc_filter, elapsed_s, own_v = self.soc_filter, count.elapsed_s, self._own_v(cell_v)
        if self._gap_s:
            self.cross_gap(median_low(cell_v), self._gap_s)
            return
        is_young = self._age_s < YOUNG_S
        self._age_s += elapsed_s
        self._rested.step(abs(current_a) <= REST_C_RATE * self._live.pack.capacity_ah, elapsed_s)
        fullest, sigma = soc_filter.soc + max(self.cells.soc_deltas), max(self.doubt, soc_filter.sigma(SOC))
        full = self._full_detector.step(own_v, current_a, fullest, sigma, self._circuit.coldness, elapsed_s)
        self.is_full = bool(full)
        if full:
            self._synchronise_at_full(full, max(own_v), now_s)
        else:
            soc_filter.end_synchronisation()
            if self._live.pack.soc_method == "kalman":
                self._correct(cell_v, current_a, count, is_young)
            if self._rested.is_confirmed and not self._full_detector.cells_at_full_voltage(own_v, current_a):
                self._synchronise_at_rest(cell_v, now_s)
        self.residual_v = self._residual_v(median_low(cell_v))

    def _residual_v(self, median_v: float) -> float:
        return median_v - sum(self._circuit.voltages(max(0.0, min(1.0, self.soc_filter.soc))))

    def cross_gap(self, median_v: float, gap_s: float) -> None:
        """The charge stays where the voltage shows no change. The claim covers any change that it could not show."""
        soc, sigma, hours = self.soc_filter.soc, self.soc_filter.sigma(SOC), gap_s / 3600
        low, high = socs_explaining(self._circuit, self._live.pack.profile.nominal_v, median_v, self.residual_v)
        # The further outside the range the old charge is, the less it says of where in the range the new one is.
        outside = max(0.0, low - soc, soc - high)
        inset = min(outside, (high - low) / 2)
        soc = max(low + inset, min(high - inset, soc))
        hidden = max(soc - low, high - soc) / 2
        by_voltage = self.voltage.sigma_within(*self.voltage.bounds(median_v))
        widened = math.hypot(sigma, outside, min(hidden, UNSEEN_C_RATE * hours, MAX_GAP_SIGMA))
        self.doubt = math.hypot(self.sigma, min(hidden, AT_ODDS_C_RATE * hours))
        self.soc_filter.skip(soc, min(widened, max(sigma, by_voltage)))
        self._narrow_doubt(median_v)
        for capacity in self.cells.capacities:
            capacity.forget_sync_points()
        self.voltage.start()
        self._rested.step(False)
        self._lost.step(False)
        self._gap_s = self._age_s = 0.0
        self._unseen.restart()
        self.is_full = False

    def _narrow_doubt(self, median_v: float) -> None:
        """To the furthest charge that this one voltage allows."""
        low, high = self.voltage.bounds(median_v)
        self.doubt = min(self.doubt, max(self.soc_filter.soc - low, high - self.soc_filter.soc) / 2)

    def _revise_doubt(self, median_v: float, current_a: float, elapsed_s: float) -> None:
        """Looks for signs that the count or the model is wrong, and drops what the voltage has ruled out."""
        pack, soc, unseen = self._live.pack, max(0.0, min(1.0, self.soc_filter.soc)), self._unseen
        if abs(current_a) > pack.deadband_a or not self._rested.is_confirmed:
            unseen.restart()
        else:
            unseen.step(soc, median_v - self._circuit.voltages(soc)[1], self.residual_v, elapsed_s)
        self._doubt_age_s += elapsed_s
        if self._doubt_age_s < DOUBT_EVERY_S:
            return
        self._doubt_age_s = 0.0
        if unseen.is_flowing:
            low, high = socs_explaining(self._circuit, pack.profile.nominal_v, median_v, unseen.first_residual_v)
            self.doubt = max(self.doubt, (soc - low) / 2, (high - soc) / 2)
        if self.doubt > self.soc_filter.sigma(SOC):
            self._narrow_doubt(median_v)
        self.swings.read(soc, median_v, self.resistances.median_factor or 1.0)

    def _own_v(self, cell_v: Sequence[float]) -> list[float]:
        drop_v = self._circuit.voltages(1.0)[1]
        return [value_v - drop_v for value_v in cell_v]

    def _synchronise_at_full(self, full: Sequence[int], own_v: float, now_s: float) -> None:
        soc_filter, cells, circuit = self.soc_filter, self.cells, self._circuit
        is_median_full = 2 * len(full) > len(cells.soc_deltas)
        median_deficit = 0.0 if is_median_full else max(0.0, min(cells.soc_deltas[index] for index in full))
        soc_filter.synchronise(1.0 - median_deficit)
        # A cell that is held under its full voltage may lack a point or two.
        is_held = own_v < (self._live.pack.profile.full_v or 0.0)
        self.doubt = 1.0 - circuit.soc_at_rest(own_v - circuit.hysteresis_v) if is_held else 0.0
        cells.soc_deltas = [min(delta, median_deficit) for delta in cells.soc_deltas]
        for index in full:
            cells.soc_deltas[index] = median_deficit
        if cells.synchronise_full(full, now_s) and (fraction := cells.median_fraction()):
            soc_filter.take_capacity(fraction, soc_filter.soc, FULL_SOC)
        self._lost.step(False)

    def _synchronise_at_rest(self, cell_v: Sequence[float], now_s: float) -> None:
        soc_filter, cells, circuit = self.soc_filter, self.cells, self._circuit
        unrested_v = sum(circuit.voltages(soc_filter.soc)) - circuit.ocv_v(soc_filter.soc)
        error_v = math.hypot(circuit.unknown_v, self.voltage.curve_error_v)
        measured = cells.synchronise_rested([value_v - unrested_v for value_v in cell_v], error_v, now_s)
        if measured and (fraction := cells.median_fraction()):
            median_soc = median_low([soc - cells.soc_deltas[index] for index, soc in measured.items()])
            soc_filter.take_capacity(fraction, median_soc, 3 * FULL_SOC)

    def _correct(self, cell_v: Sequence[float], current_a: float, count: Count, is_young: bool) -> None:
        pack, elapsed_s, median_v = self._live.pack, count.elapsed_s, median_low(cell_v)
        began_on_a_spike = is_young and not self.could_be(self.soc_filter.soc, median_v)
        counted, is_confident = self.soc_filter.soc, self.soc_filter.sigma(SOC) <= CONFIDENT_SIGMA
        is_at_odds = self.voltage.correct(median_v, elapsed_s)
        if is_confident and not pack.model:  # Bounds that push such a count show that it or the model is wrong.
            self.doubt += abs(self.soc_filter.soc - counted) / 2
        self._lost.step(is_at_odds, elapsed_s)
        if is_at_odds:
            self.soc_filter.count(0.0, 0.0, AT_ODDS_C_RATE * min(elapsed_s, LOST_AFTER_S) / 3600)
        if began_on_a_spike or self._lost.is_confirmed:  # Then charge has moved that the sensor did not see.
            self.start(cell_v)
            return
        self._revise_doubt(median_v, current_a, elapsed_s)
        # Under a current, a difference that comes quicker than unequal capacities could make it is a resistance.
        max_change = MAX_PARTING * abs(count.moved_ah) / pack.capacity_ah
        if abs(current_a) <= pack.deadband_a:
            max_change = RESTING_PARTING_PER_S * min(elapsed_s, YOUNG_S)
        self.cells.follow(self.soc_filter.soc, cell_v, math.inf if is_young else max_change)
