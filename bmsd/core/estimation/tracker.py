"""Follows every cell's charge: where it starts, and how the count, a full charge and the voltage each move it."""

import math
from collections.abc import Mapping, Sequence
from statistics import median_low

from bmsd.config.pack import Pack
from bmsd.core.estimation.cells import Cells
from bmsd.core.estimation.charge import FULL_SOC, GAIN, OFFSET_C, SOC
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.fitted import FittedVoltage
from bmsd.core.estimation.full import FullWatch
from bmsd.core.estimation.health import Resistances
from bmsd.core.estimation.meter import Count
from bmsd.core.estimation.typical import BOUNDS_ROOM, TypicalVoltage

REST_C_RATE, REST_S = 1 / 30, 900.0
YOUNG_S = 15.0  # for so long after a start, its one sample may yet prove to have been a spike
LOST_AFTER_S = 600.0
AT_ODDS_C_RATE = 0.25  # what may be flowing unseen while the voltage contradicts the count
NEARLY_FULL = 0.9
MOST_PARTING = 0.5  # of the charge that moves: so unequal can capacities be
RESTING_PARTING_PER_S = 0.001
UNCORRECTED_ERROR_V = 0.05  # of a 3.6 V cell
UNSEEN_SOC = 0.01  # what may have been used while bmsd was stopped


class Tracker:
    def __init__(self, pack: Pack, circuit: Circuit, period_s: float) -> None:
        self._pack, self._circuit = pack, circuit
        self.cells = Cells(pack, circuit)
        self.resistances = Resistances(pack, circuit, period_s)
        self.voltage = FittedVoltage(pack, circuit) if pack.model else TypicalVoltage(pack, circuit, self.resistances)
        self.charge = self.voltage.charge
        self.is_full = False
        self._full_watch = FullWatch(pack)
        self._age_s = self._rest_s = self._lost_s = 0.0

    def configure(self, pack: Pack) -> None:
        self._pack = pack

    @property
    def socs(self) -> list[float]:
        soc = self.charge.soc
        return [soc + lead for lead in self.cells.leads]

    @property
    def usual_ah(self) -> float:
        return self._pack.capacity_ah / (1 + self.charge.values[GAIN])

    @property
    def offset_a(self) -> float:
        return self._pack.capacity_ah * self.charge.values[OFFSET_C]

    def look_full(self, cell_v: Sequence[float], current_a: float) -> list[int]:
        return self._full_watch.look_full(self._own_v(cell_v), current_a)

    def could_be(self, soc: float, cell_v: float, doubt: float = 0.0) -> bool:
        """Whether the voltage allows some charge within `doubt` of this one."""
        low, high = self.voltage.bounds(cell_v)
        return low - BOUNDS_ROOM - doubt <= max(0.0, min(1.0, soc)) <= high + BOUNDS_ROOM + doubt

    def without_joints(self, cell_v: Sequence[float], current_a: float) -> Sequence[float]:
        """What the cells would read if none had more resistance than the usual one, as far as that is measured."""
        if not self.resistances.extra_ohm:
            return cell_v
        return [value_v - ohm * current_a for value_v, ohm in zip(cell_v, self.resistances.extra_ohm, strict=True)]

    def start(self, cell_v: Sequence[float], full: Sequence[int] = ()) -> None:
        """From the voltages alone."""
        charge, cells = self.charge, self.cells
        low, high = self.voltage.bounds(median_low(cell_v))
        if 2 * len(full) > len(cell_v):
            charge.start(1.0, FULL_SOC)
        else:
            charge.start((low + high) / 2, self.voltage.sigma_within(low, high))
        cells.leads = [0.0] * len(cell_v)
        cells.follow(charge.soc, cell_v, math.inf)
        for index in full:
            cells.leads[index] = 1.0 - charge.soc
        self.voltage.start()
        self._lost_s = 0.0

    def resume(self, socs: Sequence[float], strangers: Mapping[int, float]) -> None:
        """From saved charges, but for the `strangers`: cells, by index, whose voltages show that they are others."""
        self.charge.widen(SOC, UNSEEN_SOC**2)
        self.cells.leads = [soc - self.charge.soc for soc in socs]
        for index, cell_v in strangers.items():
            self.cells.replace(index, sum(self.voltage.bounds(cell_v)) / 2 - self.charge.soc)
        self.voltage.start()

    def read(self, cell_v: Sequence[float]) -> None:
        """The method that only reads the curve."""
        soc_at, low_v = self._circuit.soc_at_rest, min(cell_v)
        error_v = UNCORRECTED_ERROR_V * self._pack.profile.nominal_v / 3.6
        self.charge.restart(SOC, 0.0, (soc_at(low_v + error_v) - soc_at(low_v - error_v)) / 2)
        self.cells.leads = list(map(soc_at, cell_v))

    def count(self, count: Count) -> None:
        charge, nominal_ah, sensed_h = self.charge, self._pack.capacity_ah, count.sensed_s / 3600
        if count.idle_a and self._pack.soc_method == "kalman":
            mean_a, rms_a = count.idle_a
            charge.take_as_idle(mean_a / nominal_ah, rms_a / nominal_ah, sensed_h)
        else:
            charge.let_offset_wander(sensed_h)
        charge.count(count.moved_ah / nominal_ah, sensed_h, count.unsure_ah / nominal_ah)
        self.cells.count(count.moved_ah - self.offset_a * sensed_h, count.balancer_ah, self.usual_ah)
        if shift := self.cells.recentre():
            charge.count(shift / (1 + charge.values[GAIN]), 0.0, 0.0)

    def look(self, cell_v: Sequence[float], current_a: float, count: Count, now_s: float) -> None:
        """At the voltages, once the charge has been counted up to them."""
        charge, elapsed_s, own_v = self.charge, count.elapsed_s, self._own_v(cell_v)
        is_young, self._age_s = self._age_s < YOUNG_S, self._age_s + elapsed_s
        self._rest_s = self._rest_s + elapsed_s if abs(current_a) <= REST_C_RATE * self._pack.capacity_ah else 0.0
        is_expected = charge.soc + max(self.cells.leads) + 3 * charge.sigma(SOC) >= NEARLY_FULL
        full = self._full_watch.step(own_v, current_a, is_expected, elapsed_s)
        self.is_full = bool(full)
        if full:
            self._anchor_at_full(full, now_s)
            return
        charge.leave_anchor()
        if self._pack.soc_method == "kalman":
            self._correct(cell_v, current_a, count, is_young)
        if self._rest_s >= REST_S and not self._full_watch.look_full(own_v, current_a):
            self._anchor_at_rest(cell_v, now_s)

    def _own_v(self, cell_v: Sequence[float]) -> list[float]:
        drop_v = self._circuit.voltages(1.0)[1]
        return [value_v - drop_v for value_v in cell_v]

    def _anchor_at_full(self, full: Sequence[int], now_s: float) -> None:
        charge, cells = self.charge, self.cells
        is_usual_full = 2 * len(full) > len(cells.leads)
        usual_lack = 0.0 if is_usual_full else max(0.0, min(cells.leads[index] for index in full))
        charge.anchor(1.0 - usual_lack)
        cells.leads = [min(lead, usual_lack) for lead in cells.leads]
        for index in full:
            cells.leads[index] = usual_lack
        if cells.anchor_full(full, now_s) and (share := cells.usual_share()):
            charge.take_capacity(share, charge.soc, FULL_SOC)
        self._lost_s = 0.0

    def _anchor_at_rest(self, cell_v: Sequence[float], now_s: float) -> None:
        charge, cells, circuit = self.charge, self.cells, self._circuit
        unrested_v = sum(circuit.voltages(charge.soc)) - circuit.ocv_v(charge.soc)
        error_v = math.hypot(circuit.unknown_v, self.voltage.curve_error_v)
        measured = cells.anchor_rested([value_v - unrested_v for value_v in cell_v], error_v, now_s)
        if measured and (share := cells.usual_share()):
            usual_soc = median_low([soc - cells.leads[index] for index, soc in measured.items()])
            charge.take_capacity(share, usual_soc, 3 * FULL_SOC)

    def _correct(self, cell_v: Sequence[float], current_a: float, count: Count, is_young: bool) -> None:
        pack, elapsed_s, usual_v = self._pack, count.elapsed_s, median_low(cell_v)
        began_on_a_spike = is_young and not self.could_be(self.charge.soc, usual_v)
        is_at_odds = self.voltage.correct(usual_v, elapsed_s)
        self._lost_s = self._lost_s + min(elapsed_s, LOST_AFTER_S / 3) if is_at_odds else 0.0
        if is_at_odds:
            self.charge.count(0.0, 0.0, AT_ODDS_C_RATE * min(elapsed_s, LOST_AFTER_S) / 3600)
        if began_on_a_spike or self._lost_s >= LOST_AFTER_S:  # Then charge has moved that the sensor did not see.
            self.start(cell_v)
            return
        # Under a current, a difference that comes quicker than unequal capacities could make it is a resistance.
        most = MOST_PARTING * abs(count.moved_ah) / pack.capacity_ah
        if abs(current_a) <= pack.deadband_a:
            most = RESTING_PARTING_PER_S * min(elapsed_s, YOUNG_S)
        self.cells.follow(self.charge.soc, cell_v, math.inf if is_young else most)
