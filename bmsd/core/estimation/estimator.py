"""The pack's charge, energy and health, from its cells'."""

import math
from collections.abc import Sequence
from statistics import median_low
from typing import Any, cast

from bmsd.config.cell_model import CellModel
from bmsd.config.live import LiveConfig
from bmsd.core.estimation import saved as stored
from bmsd.core.estimation.circuit import Circuit
from bmsd.core.estimation.coulomb_counter import CoulombCounter
from bmsd.core.estimation.energy import EnergyCounter
from bmsd.core.estimation.full_charge import TAIL_C_RATE
from bmsd.core.estimation.gaps import GAP_S
from bmsd.core.estimation.health import Resistances, Sample
from bmsd.core.estimation.soc_filter import OFFSET_C, SOC
from bmsd.core.estimation.tracker import REST_C_RATE, REST_S, Tracker
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import CURRENT, Currents, Estimate, Event

UPDATE_EVERY_S = {"kalman": 5.0, "coulomb": 5.0, "voltage": 1.0}  # In between, the count alone moves the estimate.
VAGUE_PCT, VAGUE_FOR_S = 10.0, 86_400.0
# In this SOC range, a cell relaxes by at most this fraction of its nominal voltage.
SETTLED_SOC, MAX_SETTLING = (0.15, 0.9), 0.025
UNUSABLE_PCT = 25.0  # A ceiling or a floor cannot go by an estimate that is less certain than this.
PULSE_S = 10.0
UNMEASURED_RESISTANCE_FACTOR = 2.0


class Estimator:
    """Counts the charge in every cycle, and lets the voltages correct it every few seconds."""

    def __init__(self, live: LiveConfig) -> None:
        self._live, pack = live, live.pack
        self._circuit = Circuit(pack.cell_model, pack.capacity_ah)
        self._deadband_a = pack.deadband_a
        self._checksum = stored.model_checksum(pack)
        self._counts = pack.soc_method != "voltage"
        self._every_s = UPDATE_EVERY_S[pack.soc_method] - 1e-6
        self.counter: CoulombCounter = CoulombCounter(pack, self._circuit)
        self.energy: EnergyCounter = EnergyCounter(pack)
        self.tracker = Tracker(live, self._circuit)
        self.since_full_s = 0.0  # The running time since a charge last ended. Control sets it back to zero.
        self.is_started = False
        self.estimate = Estimate()
        self.zero_a = 0.0  # The offset that protection takes off the sensor's reading. The controller sets it.
        self._saved: stored.Saved | None = None
        self._stopped_s = 0.0  # For how long nothing was read after that was saved.
        self._cell_v: Sequence[float] | None = None  # The cells at the last update.
        self._temperature_c = 25.0
        self._known_zero_a = self._vague_s = 0.0
        self._rested = DebounceCounter(REST_S, count=REST_S)  # A pack that is at rest at the start has rested.
        self._by_voltage_pct: tuple[float, float] | None = None
        self._held_ah = self._room_ah = self._mean_v = self._uncertainty_pct = 0.0  # These are from the last update.

    def has_model(self, model: CellModel) -> bool:
        return model is self._circuit.model or model == self._circuit.model

    @property
    def resistances(self) -> Resistances:
        return self.tracker.resistances

    def step(self, measured: Measurements, balancer_a: Currents, elapsed_s: float, now_s: float) -> list[Event]:
        counter, string_v, temperatures = self.counter, measured.string_v, measured.temperatures
        if temperatures.low is not None and temperatures.high is not None:
            self._temperature_c = (temperatures.low + temperatures.high) / 2
        reading_a = None if CURRENT in measured.unknown else measured.current_a or 0.0
        current_a = counter.step(reading_a, string_v, balancer_a, elapsed_s)
        self.since_full_s += elapsed_s
        if counter.is_after_gap:
            self._circuit.forget()
            elapsed_s = 0.0
        self.energy.step(current_a, string_v, elapsed_s)
        self._rested.step(abs(current_a) <= REST_C_RATE * self._live.pack.capacity_ah, elapsed_s)
        is_idle = abs(current_a) <= self._deadband_a  # An offset must not swing the hysteresis, given days.
        self._circuit.advance(0.0 if is_idle else current_a, elapsed_s)

        events = []
        if counter.count.elapsed_s >= self._every_s or not self.is_started:
            cell_v = self._telling_v(measured, current_a)
            if self.is_started:
                self._update(cell_v, current_a, now_s)
            elif cell_v is None or temperatures.low is None:
                return []
            else:
                events = self._start(cell_v, current_a)
            self._summarise()
            self._cell_v = cell_v
            if cell_v:
                self._by_voltage_pct = self._by_voltage(cell_v) if self._uncertainty_pct > UNUSABLE_PCT else None

        moved_ah = counter.count.moved_ah * self._counts
        held_ah = max(0.0, self._held_ah + moved_ah)
        soc = held_ah / max(1e-9, held_ah + max(0.0, self._room_ah - moved_ah))
        is_vague = self._vague_s >= VAGUE_FOR_S
        self.estimate = Estimate(
            100 * soc, self._uncertainty_pct, held_ah * self._mean_v, is_vague, self._by_voltage_pct
        )
        if measured.current_a is not None:
            sample = Sample(now_s, measured.current_a, _new_v(measured), list(balancer_a))
            self.tracker.resistances.step(sample, soc, self._temperature_c)
        return events

    def _by_voltage(self, cell_v: Sequence[float]) -> tuple[float, float]:
        """Rested cells are read off the curve. Under a current, only what the voltage leaves no doubt of counts."""
        if self._rested.is_confirmed:
            return 100 * self._circuit.soc_at_rest(max(cell_v)), 100 * self._circuit.soc_at_rest(min(cell_v))
        bounds = self.tracker.voltage.bounds
        return 100 * bounds(max(cell_v))[0], 100 * bounds(min(cell_v))[1]

    def _telling_v(self, measured: Measurements, current_a: float) -> Sequence[float] | None:
        """The cells' voltages, if all are known, and the current too where the method allows for it."""
        if measured.string_v is None or (self._counts and not self.counter.is_sensed):
            return None
        return self.tracker.without_joints(cast(Sequence[float], measured.cells.values), current_a)

    def _start(self, cell_v: Sequence[float], current_a: float) -> list[Event]:
        """Takes up what was saved, if the voltages bear it out."""
        circuit, saved = self._circuit, self._saved
        socs = [soc for soc, _, _ in saved["charge"] or ()] if saved else []
        self.is_started = True
        self.counter.take()
        if not self._counts:
            self.tracker.read(cell_v)
            return []

        circuit.settle(self._temperature_c)
        if full := self.tracker.cells_at_full_voltage(cell_v, current_a):
            circuit.assume(TAIL_C_RATE, hysteresis=1.0)
        elif saved and socs:
            circuit.assume(max(saved["c_rate"], 2 * TAIL_C_RATE))
        circuit.settle(self._temperature_c)
        if not socs:
            self.tracker.start(cell_v, full)
            return []

        pairs = enumerate(zip(socs, cell_v, strict=True))
        could_be, doubt = self.tracker.could_be, 2 * self.tracker.soc_filter.sigma(SOC)
        replaced = {index: value_v for index, (soc, value_v) in pairs if not could_be(soc, value_v, doubt)}
        if self._rests_elsewhere(median_low(cell_v), current_a):
            replaced = dict(enumerate(cell_v))
        if 2 * len(replaced) > len(cell_v):  # Another pack, so all that was learned goes too.
            self.tracker = Tracker(self._live, circuit)
            self._vague_s = 0.0
            self.tracker.start(cell_v, full)
        else:
            self.tracker.resume(socs, replaced)
            if self._stopped_s > GAP_S:
                self.tracker.cross_gap(median_low(cell_v), self._stopped_s)
        text = f"voltage and saved charge disagree in {len(replaced)} of {len(cell_v)} cells; estimating theirs afresh"
        return [Event("warning", "pack_changed", text)] if replaced else []

    def _rests_elsewhere(self, cell_v: float, current_a: float) -> bool:
        """Whatever its curve, the same pack at the same charge rests at the same voltage."""
        then_v = self._saved and self._saved["rested_v"]
        if not then_v or abs(current_a) > TAIL_C_RATE * self._live.pack.capacity_ah:
            return False
        return bool(abs(cell_v - then_v) > MAX_SETTLING * self._live.pack.profile.nominal_v)

    def _update(self, cell_v: Sequence[float] | None, current_a: float, now_s: float) -> None:
        pack, tracker, count = self._live.pack, self.tracker, self.counter.take()
        if not self._counts:
            if cell_v:
                tracker.read(cell_v)
            return
        if self.zero_a != self._known_zero_a:
            moved_c = (self.zero_a - self._known_zero_a) / pack.capacity_ah
            tracker.soc_filter.rezero(moved_c, pack.deadband_a / pack.capacity_ah if self.zero_a else math.inf)
            self._known_zero_a = self.zero_a
        tracker.count(count)
        if cell_v:
            self._circuit.settle(self._temperature_c)
            tracker.update_from_voltages(cell_v, current_a, count, now_s)
        if tracker.is_full or not pack.reaches_full:  # If the limits stop short of full, none can be asked for.
            self._vague_s = 0.0
        elif 200 * tracker.sigma > VAGUE_PCT:
            self._vague_s += count.elapsed_s

    def _summarise(self) -> None:
        """The string is empty when its weakest cell is, and full when its fullest is."""
        tracker, cells = self.tracker, self._live.pack.all_cells
        socs, capacities_ah = tracker.socs, tracker.cells.capacities_ah(tracker.median_ah)
        held_ah = [soc * capacity_ah for soc, capacity_ah in zip(socs, capacities_ah, strict=True)]
        if math.isnan(sum(held_ah)):  # It would pass for an empty cell.
            raise ArithmeticError("a cell's charge is not a number")
        self._held_ah = min(held_ah)
        self._room_ah = min([capacity_ah - ah for capacity_ah, ah in zip(capacities_ah, held_ah, strict=True)])
        self._uncertainty_pct = min(100.0, 200 * tracker.claimed_sigma)
        mean_soc = sum(socs) / cells
        empty_soc = mean_soc - self._held_ah * cells / sum(capacities_ah)
        self._mean_v = self._live.pack.cells * self._circuit.mean_ocv_v(empty_soc, mean_soc)

    def pulse_ohm(self, temperature_c: float) -> float:
        """The worst cell's resistance to a pulse of ten seconds, erring high until it has been measured."""
        factor = self.tracker.resistances.worst_factor or UNMEASURED_RESISTANCE_FACTOR
        return factor * self._circuit.resistance_ohm((self.estimate.soc_pct or 0) / 100, temperature_c, PULSE_S)

    @property
    def current_offset_a(self) -> float | None:
        """What the sensor reads at rest, as far as is known."""
        if not self.is_started or not self._counts:
            return self.zero_a or None
        return self._known_zero_a + self.tracker.offset_a

    @property
    def current_offset_uncertainty_a(self) -> float | None:
        return 2 * self._live.pack.capacity_ah * self.tracker.soc_filter.sigma(OFFSET_C) if self._counts else None

    @property
    def soh_pct(self) -> float | None:
        """The worst cell's, once every cell has been measured. The same goes for the capacity below."""
        return _worst(list(map(self.resistances.soh_pct, self.resistances.ohm)))

    @property
    def measured_capacity_ah(self) -> float | None:
        return _worst([capacity.ah for capacity in self.tracker.cells.capacities])

    def save(self) -> stored.Saved | None:
        if not self.is_started:
            return self._saved
        c_rate = max(map(abs, self._circuit.c_rates))
        is_settled = c_rate <= TAIL_C_RATE and SETTLED_SOC[0] <= self.tracker.soc_filter.soc <= SETTLED_SOC[1]
        return stored.dump(self.tracker, self._checksum) | {
            "version": stored.FORMAT_VERSION,
            "saved_at_s": None,  # The core has no wall clock, so whoever stores this fills it in.
            "pack": stored.signature(self._live.pack),
            "c_rate": round(c_rate, 2),
            "rested_v": median_low(self._cell_v) if self._cell_v and is_settled else None,
            "charged_ah": round(self.counter.charged_ah, 4),
            "discharged_ah": round(self.counter.discharged_ah, 4),
            "charged_wh": round(self.energy.charged_wh, 3),
            "discharged_wh": round(self.energy.discharged_wh, 3),
            "since_full_s": round(self.since_full_s),
            "zero_a": self._known_zero_a,
            "vague_s": round(self._vague_s),
        }

    def restore(self, saved: stored.Saved | None, stopped_s: float = 0.0) -> None:
        if saved and stored.is_same_battery(saved, self._live.pack):
            saved = stored.upgraded(saved, self._live.pack)
            if saved["pack"] != stored.signature(self._live.pack):
                saved = stored.for_new_capacity(saved, self._live.pack)
            self._saved = saved
            self._stopped_s = stopped_s
            self.counter.charged_ah, self.counter.discharged_ah = saved["charged_ah"], saved["discharged_ah"]
            self.energy.charged_wh, self.energy.discharged_wh = saved["charged_wh"], saved["discharged_wh"]
            self.since_full_s = saved["since_full_s"]
            self._known_zero_a = saved["zero_a"]
            # If no full charge can be detected, a request for one would never end.
            self._vague_s = saved["vague_s"] if self._counts and self._live.pack.reaches_full else 0.0
            stored.load(self.tracker, saved, self._checksum)


def _worst(values: list[Any]) -> float | None:
    return None if None in values else min(values)


def _new_v(measured: Measurements) -> Sequence[float | None]:
    """An older reading beside a new current would show a step with no resistance."""
    if not measured.repeated:
        return measured.unfiltered_v
    pairs = zip(measured.cells.subjects, measured.unfiltered_v, strict=True)
    return [None if cell in measured.repeated else value_v for cell, value_v in pairs]
