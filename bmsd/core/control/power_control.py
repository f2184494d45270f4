"""One pack's current limits, balancing, charging and permits."""

from collections.abc import Sequence, Set

from bmsd.config.live import LiveConfig
from bmsd.config.outputs import output_key
from bmsd.config.pack import Pack
from bmsd.core.control.balance import Balancer
from bmsd.core.control.charger import Charger
from bmsd.core.control.cycler import Cycler
from bmsd.core.control.limit import Limiter
from bmsd.core.control.outputs import ReadSignal, RuleOutput, fan_demand
from bmsd.core.control.overrides import ManualOverrides
from bmsd.core.control.permits import Permits
from bmsd.core.control.soc_limits import SocLimiter
from bmsd.core.control.transfer import Transfer
from bmsd.core.control.vehicle import Vehicle
from bmsd.core.control.welds import Welds
from bmsd.core.estimation.fallback import EstimatorFallback
from bmsd.core.estimation.full_charge import FULL_AFTER_S, TAIL_C_RATE
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.safety.gate import fault_that_stops, gate_bleed, gate_charger, gate_transfer, is_locked_out
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, Event, Permit, PowerLimits, Readings, Setpoint, TransferState

# A battery's own count is full at the first. From the second, it is full if it takes no more.
OWN_FULL_PCT, OWN_NEARLY_FULL_PCT = 99.5, 97.0


class PowerControl:
    """Decides what one pack does, within what its protection allows."""

    def __init__(
        self, live: LiveConfig, safety: PackSafety, estimation: EstimatorFallback, open_loop: bool, has_inverter: bool
    ) -> None:
        self.live, self.safety, self.estimation = live, safety, estimation
        pack = live.pack
        self.overrides = ManualOverrides(live)
        self.remote = ManualOverrides(live, "remote control")  # Apart, so that it cannot replace an operator's order.
        self.soc_limiter = SocLimiter(live)
        self.rule_outputs = [RuleOutput(name, live) for name in pack.outputs]
        self.limiter = Limiter(live, estimation)
        self.transfer = Transfer(live, pack.transfer) if pack.transfer else None
        # An inverter's charge goes through the same stages as a charger's. It gets limits in place of set points.
        self.charger = Charger(live) if (pack.charging or has_inverter) and not open_loop else None
        self.cycler = Cycler(live, self.charger, self.overrides) if self.charger and pack.charging else None
        self.vehicle = Vehicle(live, pack.vehicle) if pack.vehicle and not open_loop else None
        self.permits = Permits()
        self._welds = Welds()
        self.string_v: float | None = None
        self.may_be_fed_by_other_packs = False  # A charge current need not then be the inverter's.
        self._balancer = Balancer(live, safety, self.overrides, estimation)
        self._fan = fan_demand(live)
        self._outside_permits: Sequence[Permit] = ()
        self._topped_off = DebounceCounter(FULL_AFTER_S, max_step=FULL_AFTER_S / 2)
        self._has_inverter = has_inverter

        # These are the commands that the last `step` decided. Each has passed the gate.
        self.limits = PowerLimits()
        self.balancing: list[int] = []
        self.bleed_pct: list[int] = []
        self.transfer_command = TransferState()
        self.setpoint: Setpoint | None = None

    @property
    def pack(self) -> Pack:
        return self.live.pack

    @property
    def cannot_disconnect(self) -> frozenset[str]:
        """The directions in which current can flow whatever bmsd commands."""
        return (self._welds.directions if self.pack.relays.fitted else BOTH) - self.permits.switched_off

    @property
    def connected(self) -> frozenset[str]:
        """The directions whose relay is closed, or on its way there."""
        outputs = self.safety.outputs
        if self.pack.relays.wiring == "main":
            return BOTH if outputs & {"main", "precharge"} else frozenset()
        return (outputs & BOTH) | ({"discharge"} if "precharge" in outputs else set())

    @property
    def wants_fan(self) -> bool:
        is_wanted = self._fan.is_on or (bool(self.balancing) and self.pack.balancing.fan)
        return is_wanted and not is_locked_out(self.safety.protection.faults)

    @property
    def ruled_outputs(self) -> set[str]:
        """The outputs by rule that are on. A fault that has tripped since they were decided turns them off at once."""
        outputs = set()
        for each in self.rule_outputs:
            if each.is_on and not fault_that_stops(self.safety.protection.faults, each.settings.runs_in_faults):
                outputs |= {output_key(each.name), "spare"} if each.settings.node_spare else {output_key(each.name)}
        return outputs

    @property
    def wants_alarm(self) -> bool:
        """Someone who is driving needs the alarm before a fault opens the contactors."""
        return bool(self.vehicle and self.vehicle.mode == "drive" and self.safety.protection.warnings)

    @property
    def _can_judge_the_inverter(self) -> bool:
        """Whether a charge against this pack's zero limit would show that the inverter ignores its own."""
        if not self._has_inverter or "charge" in self.permits.switched_off:
            return False
        # Braking against a zero limit is no reason to open at speed. The cells' own limits still hold.
        if self.vehicle and self.vehicle.may_be_moving:
            return False
        # A pack that can open its relay does so against such a charge, wherever that comes from.
        return not (self.may_be_fed_by_other_packs and "charge" in self.cannot_disconnect)

    def equipment(self) -> Equipment:
        """What safety needs to know of the last commands."""
        inverter_limit_a = self.limiter.charge_limit_a if self._can_judge_the_inverter else None
        has_charge_timed_out = self.charger is not None and self.charger.has_timed_out
        left_out = self.transfer.left_out_s if self.transfer else ()
        # A limit that a fault has set to zero needs no warning of its own.
        discharge_a = self.limits.discharge_a if "discharge" in self.safety.granted else None
        findings = self.vehicle.findings(discharge_a) if self.vehicle else ()
        return Equipment(self._balancer.levels_pct, inverter_limit_a, has_charge_timed_out, left_out, findings)

    def prepare(
        self, readings: Readings, measured: Measurements, permits: Sequence[Permit], elapsed_s: float, now_s: float
    ) -> list[Event]:
        """Runs before the relays are switched, and settles this cycle's permits. `permits` are from other packs."""
        self.string_v = measured.string_v
        self._fan.step(measured, now_s)
        if self.charger and self.charger.has_timed_out:
            self.charger.restart()  # Safety has been told.
        events = self.overrides.step(elapsed_s) + self.remote.step(elapsed_s)
        if self.cycler:
            has_fault = bool(self.safety.protection.faults)
            events += self.cycler.step(measured, self.estimation.estimate.soc_pct, has_fault, elapsed_s)
        if self.vehicle and (event := self.vehicle.step(readings, measured.current_a, self.safety.outputs, now_s)):
            events.append(event)
            if self.charger and self.vehicle.mode == "charge":
                self.charger.restart()  # Each plugging-in asks for a whole charge, however little was used.
        self._outside_permits = [*readings.permits, *permits]
        self.permits = Permits([*self._outside_permits, *self._own_permits()])
        return events

    def own_holds(self) -> dict[str, str]:
        """The directions that this pack withholds of its own accord, and why."""
        return Permits(self._own_permits()).holds

    def _own_permits(self) -> list[Permit]:
        permits = []
        if self._balancer.pauses_charge:
            permits.append(Permit(DISCHARGE, "paused for balancing"))
        if self.cycler and self.cycler.phase == "discharge":
            permits.append(Permit(DISCHARGE, "a test cycle is discharging"))
        if self.cycler and self.cycler.phase == "charge":
            permits.append(Permit(CHARGE, "a test cycle is charging"))
        if self.charger and self.charger.stage == "precharge":
            permits.append(Permit(BOTH, "a deeply discharged cell is charged gently", self.charger.max_a))
        if self.vehicle:
            permits.append(self.vehicle.permit)
        return permits + self.soc_limiter.permits + self.overrides.permits() + self.remote.permits()

    def balancer_currents_a(self, readings: Readings, measured: Measurements) -> dict[int, float]:
        """What the balancers put into each cell, by index. The pack's sensor does not see it.

        The estimator takes each cell to have the whole pack's capacity, so these are scaled by the number of strings.
        """
        strings = self.pack.strings
        currents_a = {
            index: strings * bleed_a for index, bleed_a in self._balancer.currents_a(readings, measured).items()
        }
        if self.transfer:
            for index, moved_a in self.transfer.currents_a(readings.transfer, measured).items():
                currents_a[index] = moved_a + currents_a.get(index, 0.0)
        return currents_a

    def step(
        self, readings: Readings, measured: Measurements, before: Set[str], elapsed_s: float, now_s: float
    ) -> list[Event]:
        """`before` holds the outputs of the last cycle."""
        pack, protection, limiter, charger = self.pack, self.safety.protection, self.limiter, self.charger
        self._welds.step(pack, readings, protection.faults, now_s)
        says_full = self._says_full(readings, measured)
        events = self._follow_soc_limits(measured, says_full, elapsed_s)
        self.limits = self._limits(measured, elapsed_s)

        self.balancing, levels_pct = self._balancer.step(measured, readings.bleed_a, limiter.is_topping_off, now_s)
        self.bleed_pct = gate_bleed(levels_pct, measured.cells.values, pack.limits.cell_min_v, protection.faults)
        if self.transfer:
            wanted = self.transfer.step(measured, readings.transfer, protection, bool(self.balancing), elapsed_s)
            self.transfer_command = gate_transfer(wanted, self.transfer_command, readings.transfer, protection.faults)

        if charger:
            soc_pct = self.estimation.estimate.soc_pct
            charger.step(measured, limiter, soc_pct, "charge" in before, bool(self.balancing), elapsed_s, says_full)
        if charger and pack.charging:
            setpoint = charger.setpoint(limiter, self.limits, self.overrides.value("charge-current"))
            maximum = Setpoint(pack.cells * pack.limits.cell_max_v, pack.limits.charge_max_a)
            stays_closed = self.safety.outputs & before
            is_path_closed = pack.relays.charge_path in stays_closed  # One contactor may be open under a charge enable.
            may_run = is_path_closed and not (self.vehicle and self.vehicle.mode != "charge")
            self.setpoint = gate_charger(setpoint if may_run else None, stays_closed, maximum)
        return events

    def step_outputs(self, read: ReadSignal, measured: Measurements, now_s: float) -> list[Event]:
        return [
            event for each in self.rule_outputs for event in each.step(read, measured, self.safety.protection, now_s)
        ]

    def _says_full(self, readings: Readings, measured: Measurements) -> bool:
        """Whether a battery that counts its own charge has finished one, which it may do under our own target."""
        if not self.pack.counts_own_charge or readings.device_soc_pct is None or measured.current_a is None:
            return False
        takes_no_more = any("charge" not in permit.allowed for permit in readings.permits)
        has_tapered = measured.current_a <= TAIL_C_RATE * self.pack.capacity_ah
        return has_tapered and readings.device_soc_pct >= (OWN_NEARLY_FULL_PCT if takes_no_more else OWN_FULL_PCT)

    def _follow_soc_limits(self, measured: Measurements, says_full: bool, elapsed_s: float) -> list[Event]:
        estimator, givers, events = self.estimation.estimator, (self.overrides, self.remote), []
        if self._has_reached_full(measured, says_full, elapsed_s):
            estimator.since_full_s = 0.0
            events = [orders.end("charge-to-full", "finished") for orders in givers if "charge-to-full" in orders]
        ordered_pct = min((orders.value("ceiling") for orders in givers if "ceiling" in orders), default=None)
        is_full_ordered = any("charge-to-full" in orders for orders in givers)
        before = self.soc_limiter.permits
        self.soc_limiter.step(self.estimation.estimate, estimator.since_full_s, ordered_pct, is_full_ordered)
        if self.soc_limiter.permits != before:  # They open no relay, so they can still count in this cycle.
            self.permits = Permits([*self._outside_permits, *self._own_permits()])
        return events

    def _has_reached_full(self, measured: Measurements, says_full: bool, elapsed_s: float) -> bool:
        """A charge that bmsd leads is over once the cells are balanced too."""
        if self.charger:
            return self.charger.is_full
        has_tapered = (measured.current_a or 0.0) <= TAIL_C_RATE * self.pack.capacity_ah
        is_topped_off = self._topped_off.step(says_full or (self.limiter.is_topping_off and has_tapered), elapsed_s)
        return is_topped_off or self.estimation.estimator.tracker.is_full

    def _limits(self, measured: Measurements, elapsed_s: float) -> PowerLimits:
        allowed = self.safety.granted - self.permits.zero_limit
        # The discharge limit restarts from zero only after a fault. A pack that merely rejoins others in parallel
        # would otherwise pull their joint limit down to nothing, and drop the load.
        ramping = allowed | (self.safety.protection.allowed & DISCHARGE)
        limits = self.limiter.step(measured, ramping, self.permits, elapsed_s)
        if "discharge" not in allowed and limits.discharge_a:
            limits.discharge_a = limits.discharge_w = 0.0
        return limits
