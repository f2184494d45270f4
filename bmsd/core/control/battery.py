"""All the packs as the one battery that an inverter sees.

A pack that bmsd cannot disconnect is still part of it. When such a pack must stop, so must the whole battery.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from bmsd.config.inverter import Inverter
from bmsd.core.control.bars import LIMIT_STEP_A, Bars
from bmsd.core.control.power_control import PowerControl
from bmsd.core.types import BOTH, NEITHER, Decision, Directions, Fault

SHARE_MEMORY_S = 30.0
FULL_PCT, FULL_EVERY_S = 97.0, 30 * 86_400.0
NEARLY_EMPTY_PCT = 3.0
MAX_UNTIL_FULL_PCT = 98.0  # Some inverters stop charging at 100 %, before the cells are balanced.
# Each shows that the inverter does not keep to its limit, so a lower one is no cure.
BEYOND_A_LIMIT = {"charge_limit_ignored", "discharge_over_current"}

Decisions = Mapping[str, Decision]
Extreme = tuple[float, int, int]  # The value, the pack's number, and the cell's or sensor's.


@dataclass
class BatteryState:
    """What an inverter is told, before it is put into a dialect's frames."""

    charge_limit_v: float
    discharge_limit_v: float
    charge_limit_a: float = 0.0
    discharge_limit_a: float = 0.0
    barred: Directions = NEITHER  # It is judged only for an inverter that may ignore a zero limit.
    capacity_ah: float = 0.0
    series_cells: int = 0
    nominal_v: float = 0.0
    cell_max_v: float = 0.0
    soc_pct: float | None = None
    soh_pct: float | None = None
    voltage_v: float | None = None
    current_a: float | None = None
    cells_v: tuple[Extreme, Extreme] | None = None  # The lowest and the highest.
    each_cell_v: Sequence[float] = ()  # Pack after pack. It is empty if any cell is unknown.
    temperatures_c: tuple[Extreme, Extreme] | None = None
    mean_temperature_c: float | None = None
    packs_online: int = 0
    packs_offline: int = 0
    packs_blocking_charge: int = 0
    packs_blocking_discharge: int = 0
    alarms: set[str] = field(default_factory=set)  # The names of the faults.
    one_way: set[str] = field(default_factory=set)  # The alarms that need only one limit at zero.
    warnings: set[str] = field(default_factory=set)
    needs_charge: bool = False
    wants_full_charge: bool = False
    # The packs that must stop and cannot be disconnected, each with the directions that it stops for all.
    blocked_by: dict[str, Directions] = field(default_factory=dict)

    @property
    def blocked(self) -> Directions:
        return NEITHER.union(*self.blocked_by.values())


class Battery:
    """Joins the packs' decisions into one `BatteryState`."""

    def __init__(self, settings: Inverter, controls: dict[str, PowerControl]) -> None:
        self._controls = controls
        self.settings = settings
        self._cells = next(iter(controls.values())).pack.cells  # Packs in parallel are alike.
        self._shares = dict.fromkeys(controls, 1.0)  # Each pack's share of the current. It is all of it until measured.
        self._since_full_s = 0.0
        self.bars = Bars(controls.values()) if settings.overrides_soc else None

    @property
    def barred(self) -> Directions:
        return self.bars.barred if self.bars else NEITHER

    @property
    def _float_v(self) -> float:
        pack = next(iter(self._controls.values())).pack
        return self._cells * (self.settings.float_cell_v or pack.rest_v)

    @property
    def _empty_v(self) -> float:
        return max(
            max(self._cells * each.pack.floor_v, each.permits.min_discharge_v) for each in self._controls.values()
        )

    def step(self, decisions: Decisions, elapsed_s: float) -> BatteryState:
        # With nothing known, the limits are zero and the voltage is one that no inverter takes amiss.
        state = BatteryState(self._float_v, self._empty_v, barred=self.barred, series_cells=self._cells)
        packs = [control.pack for control in self._controls.values()]
        state.nominal_v = self._cells * packs[0].profile.nominal_v
        state.cell_max_v = max(pack.limits.cell_max_v for pack in packs)
        connected = {name: decision for name, decision in decisions.items() if self._paths(name, decision)}
        usable = {name: self._usable(name, decision) for name, decision in connected.items()}
        state.packs_online = sum(map(bool, usable.values()))
        state.packs_offline = len(decisions) - state.packs_online
        state.packs_blocking_charge = sum("charge" not in directions for directions in usable.values())
        state.packs_blocking_discharge = sum("discharge" not in directions for directions in usable.values())
        state.blocked_by = self.blocked_by(decisions)
        self._raise_alarms(state, decisions, usable)

        measured = connected or decisions
        self._measure(state, measured)
        self._learn_shares(state, connected, elapsed_s)
        state.charge_limit_a = self.limit_a(decisions, "charge")
        state.discharge_limit_a = self.limit_a(decisions, "discharge")
        # A pack that is cut off from the charge cannot finish it, and must not keep the others from floating.
        charging = [name for name, decision in measured.items() if "charge" in self._paths(name, decision)]
        has_finished = self._have_finished_charging(charging or measured)
        if state.packs_online:
            state.charge_limit_v = self._charge_limit_v(connected, has_finished)
        permits = [control.permits for control in self._controls.values()]
        state.charge_limit_v = min(state.charge_limit_v, *(each.max_charge_v for each in permits))
        is_full = (state.soc_pct or 0.0) >= FULL_PCT
        self._since_full_s = 0.0 if is_full else self._since_full_s + elapsed_s
        is_nearly_empty = state.soc_pct is not None and state.soc_pct < NEARLY_EMPTY_PCT
        is_empty = is_nearly_empty or "cell_under_voltage" in state.alarms
        state.needs_charge = (is_empty and state.charge_limit_a > 0) or self._passes_on_a_request(state, decisions)
        is_vague = any(decision.estimate.full_charge_due for decision in decisions.values())
        limiters = [control.soc_limiter for control in self._controls.values()]
        is_due = is_vague or self._since_full_s >= FULL_EVERY_S or any(each.is_lifted for each in limiters)
        is_due = is_due or any(each.asks_for_full_charge for each in permits)
        state.wants_full_charge = is_due and all(each.ceiling_pct is None for each in limiters)
        if state.soc_pct is not None and not has_finished:
            state.soc_pct = min(state.soc_pct, MAX_UNTIL_FULL_PCT)
        return state

    def limit_a(self, decisions: Decisions, direction: str) -> float:
        """No pack may be asked for more than its own limit, by its capacity or by the share it is seen to take."""
        limits_a = {
            name: (decision.limits.charge_a if direction == "charge" else decision.limits.discharge_a) or 0.0
            for name, decision in decisions.items()
            if direction in self._paths(name, decision)
        }
        capacities_ah = {name: self._controls[name].pack.capacity_ah for name in limits_a}
        total_ah = sum(capacities_ah.values())
        shares = {name: max(ah / total_ah, self._shares[name]) for name, ah in capacities_ah.items()}
        if not limits_a or direction in self.barred:
            return 0.0
        limit_a = min(limits_a[name] / shares[name] for name in limits_a)
        if self.bars and self.bars.room_a[direction] >= LIMIT_STEP_A:
            limit_a = max(limit_a, LIMIT_STEP_A)  # A ramp starts from zero, which this inverter takes for no limit.
        return min(limit_a, self.settings.max_current_a or math.inf)

    def blocked_by(self, decisions: Decisions) -> dict[str, Directions]:
        """The packs through which current can flow although it must not, and in which directions."""
        unwanted = {name: self._paths(name, each) - self._usable(name, each) for name, each in decisions.items()}
        return {name: directions for name, directions in unwanted.items() if directions}

    def _passes_on_a_request(self, state: BatteryState, decisions: Decisions) -> bool:
        """A battery may ask for a charge with its own enable bit clear. Nothing else may stand against the charge."""
        asking = {name for name, each in self._controls.items() if each.permits.asks_for_charge}
        blocking = {name for name, directions in state.blocked_by.items() if "charge" in directions}
        return bool(asking) and blocking <= asking and all("charge" in decisions[name].allowed for name in asking)

    def _raise_alarms(self, state: BatteryState, decisions: Decisions, usable: dict[str, Directions]) -> None:
        stopping: set[str] = set()
        for name, decision in decisions.items():
            # Inverters stop on an alarm, so it is only one if no other pack carries what this fault blocks.
            carried = NEITHER.union(*(usable[other] for other in usable if other != name)) - state.blocked
            for fault in decision.faults:
                if fault.blocks <= carried:
                    state.warnings.add(fault.cause.name)
                    continue
                state.alarms.add(fault.cause.name)
                if not self._is_one_way(name, fault, carried):
                    stopping.add(fault.cause.name)
            state.warnings.update(cause.name for cause in decision.warnings)
            if decision.waiting_for:
                state.warnings.add("node_lost")
        state.one_way = state.alarms - stopping

    def _is_one_way(self, name: str, fault: Fault, carried_by_others: Directions) -> bool:
        """A single contactor that will retry for the other direction counts as serving it."""
        control = self._controls[name]
        can_serve = control.pack.relays.wiring != "main" or control.safety.protection.allows_one_way
        is_other_way_served = bool(carried_by_others) or (can_serve and fault.blocks != BOTH)
        return is_other_way_served and fault.cause.name not in BEYOND_A_LIMIT

    def _have_finished_charging(self, names: Iterable[str]) -> bool:
        chargers = [self._controls[name].charger for name in names]
        return all(charger and charger.is_full for charger in chargers)

    def _usable(self, name: str, decision: Decision) -> Directions:
        """The directions in which current may flow, and can."""
        return (self._paths(name, decision) & decision.allowed) - self._controls[name].permits.zero_limit

    def _paths(self, name: str, decision: Decision) -> Directions:
        """The directions in which current can really flow, whether or not it may."""
        control = self._controls[name]
        is_main_open = control.pack.relays.wiring == "main" and "main" not in decision.outputs
        # A zero limit turns off a single contactor's enable signal, but that breaks no circuit.
        closed = NEITHER if is_main_open else decision.allowed & (decision.outputs | control.permits.zero_limit)
        return (closed - control.permits.switched_off) | control.cannot_disconnect

    def _learn_shares(self, state: BatteryState, packs: Decisions, elapsed_s: float) -> None:
        total_a = state.current_a or 0.0
        self._shares = {name: share if name in packs else 1.0 for name, share in self._shares.items()}
        for name, decision in packs.items():
            is_telling = abs(total_a) > 0.05 * state.capacity_ah
            share = max(0.0, min(1.0, (decision.current_a or 0.0) / total_a)) if is_telling else self._shares[name]
            eased = self._shares[name] + (share - self._shares[name]) * min(1.0, elapsed_s / SHARE_MEMORY_S)
            self._shares[name] = max(share, eased)

    def _charge_limit_v(self, packs: Decisions, has_finished: bool) -> float:
        limit_v = min(decision.limits.charge_v or self._float_v for decision in packs.values())
        if not has_finished:
            return limit_v
        compensation_v = min(self._controls[name].limiter.compensation_v for name in packs)
        return min(limit_v, self._float_v + self._cells * compensation_v)

    def _measure(self, state: BatteryState, packs: Decisions) -> None:
        numbers = {name: number for number, name in enumerate(self._controls, 1)}
        cells, temperatures, charges, healths = [], [], [], []
        for name, decision in packs.items():
            control = self._controls[name]
            resistances = control.estimation.estimator.resistances
            cells += [(v, numbers[name], n) for n, v in enumerate(decision.cell_v, 1) if v is not None]
            temperatures += [(c, numbers[name], n) for n, c in enumerate(decision.temperature_c, 1) if c is not None]
            state.capacity_ah += control.pack.capacity_ah
            if decision.estimate.soc_pct is not None:
                charges.append((decision.estimate.soc_pct, control.pack.capacity_ah))
            if control.pack.hides_cells:
                healths.append(control.estimation.device_soh_pct)
            else:
                healths += [resistances.soh_pct(ohm) for ohm in resistances.ohm]

        currents_a = [decision.current_a for decision in packs.values()]
        # The packs share one bus, so any that is heard gives its voltage.
        if strings_v := [decision.string_v for decision in packs.values() if decision.string_v is not None]:
            state.voltage_v = fmean(strings_v)
        if len(cells) == sum(len(decision.cell_v) for decision in packs.values()):
            state.cells_v = min(cells), max(cells)
            state.each_cell_v = [volts for volts, _, _ in cells]
        if None not in currents_a:
            state.current_a = sum(filter(None, currents_a))
        if temperatures:
            state.temperatures_c = min(temperatures), max(temperatures)
            state.mean_temperature_c = fmean(degrees for degrees, _, _ in temperatures)
        if charges:
            state.soc_pct = fmean(*zip(*charges, strict=True))
        state.soh_pct = min((pct for pct in healths if pct is not None), default=None)
