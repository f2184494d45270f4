"""The pack's physics: cells, bleed circuits, relays, a CC/CV charger and a load with a capacitor."""

import math
from collections import deque

from bmsd.config.pack import Pack
from bmsd.config.sim import Conditions
from bmsd.sim.cell import KINDS, Cell
from bmsd.sim.mosfet import PAPERS_PART, data_sheet_parts

LOAD_LEAK_S = 300.0
SHORT_CIRCUIT_C_RATE = 20


class Plant:
    """The true state of one simulated pack, which the daemon sees only through its sensors."""

    def __init__(self, pack: Pack, step_s: float = 0.1) -> None:
        sim, kind = pack.sim, KINDS[pack.chemistry]
        cell_ah = pack.capacity_ah / pack.strings
        self.pack = pack
        self.conditions: Conditions = sim
        self.time_s = 0.0
        self.cells = [
            Cell(
                kind,
                capacity_ah=cell_ah * nth(sim.capacity_scale, index),
                resistance_ohm=kind.ohm_ah / cell_ah * nth(sim.resistance_scale, index),
                soc=nth(sim.soc_pct, index) / 100,
                temperature_c=sim.ambient_c,
            )
            for index in range(pack.all_cells)
        ]
        self.outputs: frozenset[str] = frozenset()  # The coils that are driven.
        self.blocked: frozenset[str] = frozenset()  # "charge" and "discharge", by a BMS with its own switches
        self.bleed_pct = [0.0] * pack.all_cells
        self.held_a: dict[int, float] = {}  # The current that a node's regulator aims for, by the cell's index.
        is_papers = sim.mosfet == "paper"
        self.mosfets = [PAPERS_PART] * pack.all_cells if is_papers else data_sheet_parts(pack.all_cells, sim.seed)
        self.bleed_a = [0.0] * pack.all_cells
        self.setpoint = (0.0, 0.0)  # The volts and amps of a charger that the daemon controls.
        self.transfer = (0, 0.0)  # The cell that the active balancer charges, and the amps.
        self.current_a = self.charger_a = self.inverter_a = 0.0
        self.load_v = 0.0
        self.worst_inrush_v = 0.0  # The most that a contactor has closed onto.
        self._feeding = False
        self._history_s = max(*sim.cell_age_ms, sim.current_age_ms) / 1000
        self._history: deque[tuple[float, float]] = deque()  # When each current ended, and its amps.
        elastance = sum(kind.full_v / 3600 / cell.capacity_ah for cell in self.cells) / pack.strings**2
        self._step_ohm = step_s * elastance * pack.profile.is_capacitor

    @property
    def voltage_v(self) -> float:
        return sum(cell.voltage_v for cell in self.cells[self._strings[0]])

    @property
    def _strings(self) -> list[slice]:
        """The cells of each string whose fuse is whole. The last fuse never blows."""
        length, blown = self.pack.cells, self.conditions.open_strings
        whole = [number for number in range(1, self.pack.strings + 1) if number not in blown] or [1]
        return [slice((number - 1) * length, number * length) for number in whole]

    def drive(self, outputs: frozenset[str]) -> None:
        if outputs != self.outputs:
            self.outputs = outputs
            self.solve()

    def is_closed(self, relay: str) -> bool:
        if self.pack.relays.wiring == "none":
            return relay in self.pack.relays.carrying
        return relay in self.conditions.welded or (relay in self.outputs and relay not in self.conditions.stuck_open)

    @property
    def source(self) -> tuple[float, float]:
        """The pack as a voltage behind a resistance."""
        sources = list(map(self._source_of, self._strings))
        if len(sources) == 1:
            return sources[0]
        resistance_ohm = 1 / sum(1 / ohm for _, ohm in sources)
        return resistance_ohm * sum(emf_v / ohm for emf_v, ohm in sources), resistance_ohm

    def _source_of(self, string: slice) -> tuple[float, float]:
        cells = self.cells[string]
        pairs = zip(cells, self.bleed_a[string], strict=True)
        return sum(cell.emf_v - a * cell.resistance_ohm for cell, a in pairs), sum(c.resistance_ohm for c in cells)

    def _string_currents_a(self, current_a: float, terminal_v: float) -> list[float]:
        """For each cell, the current in its string. Strings in parallel also feed one another."""
        if self.pack.strings == 1:
            return [current_a] * len(self.cells)
        currents_a = [0.0] * len(self.cells)
        for string in self._strings:
            emf_v, resistance_ohm = self._source_of(string)
            currents_a[string] = [(terminal_v - emf_v) / resistance_ohm] * self.pack.cells
        return currents_a

    def conducts(self, relay: str) -> bool:
        """Whether that positive relay completes the circuit."""
        return self.is_closed(relay) and (not self.pack.relays.negative or self.is_closed("negative"))

    @property
    def load_a(self) -> float:
        """What the load would draw now."""
        conditions = self.conditions
        is_starting = self.time_s % conditions.motor_every_s < conditions.motor_s
        shorted_a = SHORT_CIRCUIT_C_RATE * self.pack.capacity_ah * conditions.load_shorted
        return conditions.load_a + conditions.motor_a * is_starting + shorted_a

    def current_ago_a(self, age_s: float) -> float:
        """The current that flowed that long ago, for a sensor whose samples are that old."""
        for ended_s, current_a in self._history:
            if ended_s > self.time_s - age_s:
                return current_a
        return self.current_a

    def passes(self, current_a: float) -> float:
        relays = self.pack.relays
        way, relay = ("charge", relays.charge_path) if current_a > 0 else ("discharge", relays.load_path)
        return current_a * (self.conducts(relay) and way not in self.blocked)

    def advance(self, elapsed_s: float) -> None:
        """Call `solve` afterwards."""
        self.time_s += elapsed_s
        if self._history_s:
            self._history.append((self.time_s, self.current_a))
            while self._history[0][0] < self.time_s - self._history_s:
                self._history.popleft()
        for cell in self.cells:
            cell.advance(elapsed_s, self.conditions.ambient_c)
        self._charge_load_side(elapsed_s)

    def solve(self) -> None:
        """Find the currents, after anything has changed."""
        conditions, cells = self.conditions, self.cells
        self.bleed_a = [
            self._bleed_a(index, pct) if pct or conditions.shorted_mosfets else 0.0
            for index, pct in enumerate(self.bleed_pct)
        ]
        emf_v, resistance_ohm = self.source

        current_a, feeding = self.passes(self.inverter_a), bool(self.passes(-1.0))
        if feeding:
            current_a -= max(0.0, min(self.load_a, emf_v / resistance_ohm / 2))
            if not self._feeding:
                self.worst_inrush_v = max(self.worst_inrush_v, emf_v - self.load_v)
        elif self.conducts("precharge"):
            current_a -= (emf_v - self.load_v) / self.pack.sim.precharge_ohm
        own_v = (conditions.charger_cell_v or cells[0].kind.full_v) * self.pack.cells
        is_led = self.pack.charging and conditions.charger_obeys
        set_v, set_a = self.setpoint if is_led else (own_v, conditions.charger_a)
        # Within one step, a small capacitor's own rise limits the current as much as its resistance does.
        stiffness_ohm = resistance_ohm + self._step_ohm
        offered_a = max(0.0, min(set_a, (set_v - emf_v) / stiffness_ohm - current_a))
        self.charger_a = self.passes(offered_a)
        current_a += self.charger_a

        self.current_a, self._feeding = current_a, feeding
        served, served_a = self.transfer
        transfer, drawn_a = self.pack.transfer, 0.0
        if served_a and transfer and transfer.source == "pack":
            drawn_a = served_a * cells[served].voltage_v / transfer.efficiency / self.voltage_v
        currents_a = self._string_currents_a(current_a, emf_v + current_a * resistance_ohm)
        for number, (cell, string_a, bleed_a) in enumerate(zip(cells, currents_a, self.bleed_a, strict=True), 1):
            cell.current_a = string_a - bleed_a - drawn_a
            cell.self_discharge_a = conditions.self_discharge_a.get(number, 0.0)
            cell.heating_w = conditions.heating_w.get(number, 0.0)
        cells[served].current_a += served_a
        if feeding:
            self.load_v = emf_v + current_a * resistance_ohm

    def _bleed_a(self, index: int, level_pct: float) -> float:
        if index in self.held_a and index + 1 not in self.conditions.shorted_mosfets:
            return min(self.held_a[index], self.unregulated_a(index, 100))
        return self.unregulated_a(index, level_pct)

    def unregulated_a(self, index: int, level_pct: float) -> float:
        """What that cell's balancer passes with its DAC at that level."""
        balancing, cell_v = self.pack.balancing, self.cells[index].emf_v
        is_shorted = index + 1 in self.conditions.shorted_mosfets
        if index + 1 in self.conditions.open_bleed_paths or not (level_pct or is_shorted):
            return 0.0
        if is_shorted or balancing.balancer == "resistor":
            return cell_v / balancing.resistor_ohm
        return self.mosfets[index].current_a(cell_v, cell_v * level_pct / 100, balancing.resistor_ohm)

    def _charge_load_side(self, elapsed_s: float) -> None:
        sim = self.pack.sim
        if self._feeding:
            return
        if self.conditions.load_shorted:
            self.load_v = 0.0
        elif self.conducts("precharge"):
            time_constant_s = max(1e-9, sim.precharge_ohm * sim.load_capacitance_f)
            self.load_v += (self.voltage_v - self.load_v) * -math.expm1(-elapsed_s / time_constant_s)
        else:
            self.load_v *= math.exp(-elapsed_s / LOAD_LEAK_S)


def nth(values: list[float], index: int) -> float:
    return values[index % len(values)]
