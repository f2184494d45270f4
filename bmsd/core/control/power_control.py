"""One pack's limits, balancers, charger and orders, working together."""

import math
from dataclasses import dataclass

from bmsd.config.charging import Charging
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.control.balance import Balancer
from bmsd.core.control.charger import Charger
from bmsd.core.control.connection import Connection
from bmsd.core.control.cycler import Cycler
from bmsd.core.control.fan import Thermostat
from bmsd.core.control.limit import Limiter
from bmsd.core.control.overrides import ManualOverrides
from bmsd.core.control.transfer import Transfer
from bmsd.core.estimation.fallback import EstimatorFallback
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.gate import gate_bleed, gate_charger, gate_transfer
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.types import BOTH, DISCHARGE, Event, PowerLimits, Readings, Setpoint, TransferState

OPERATOR_HOLD = "held open by an operator"


@dataclass(slots=True)
class Commands:
    """For the equipment. Each has passed the gate."""

    limits: PowerLimits
    balancing: list[int]
    bleed_pct: list[int]
    transfer: TransferState
    charger: Setpoint | None


class PowerControl:
    def __init__(
        self,
        pack: Pack,
        poll: Poll,
        safety: PackSafety,
        estimation: EstimatorFallback,
        charging: Charging | None,
        has_inverter: bool,
    ) -> None:
        self.pack, self.safety, self.estimation = pack, safety, estimation
        self.overrides = ManualOverrides(pack)
        self.limiter = Limiter(pack)
        self.transfer = Transfer(pack, pack.transfer) if pack.transfer else None
        self.charger = Charger(pack, charging) if charging else None
        self.cycler = Cycler(pack, self.charger, self.overrides) if self.charger and pack.charging else None
        self.connection = Connection(pack)
        self.string_v: float | None = None
        self.may_be_fed_by_other_packs = False  # A charge current need not then be the inverter's.
        self._balancer = Balancer(pack, poll, safety.validator.correction, self.overrides, estimation)
        self._thermostat = Thermostat(pack, poll)
        self._has_inverter = has_inverter
        self._transfer_command = TransferState()
        self._is_balancing = False

    def configure(self, pack: Pack, poll: Poll) -> None:
        self.pack = self.overrides.pack = pack
        self.limiter.configure(pack)
        self._balancer.configure(pack, poll)
        self._thermostat.configure(pack, poll)
        if self.charger:
            self.charger.configure(pack, pack.charging or Charging(current_a=pack.limits.charge_max_a))
        if self.cycler:
            self.cycler.pack = pack
        if self.transfer:
            self.transfer.pack = pack

    @property
    def connected(self) -> frozenset[str]:
        """The directions whose relay is closed, or on its way there."""
        outputs = self.safety.outputs
        if self.pack.relays.wiring == "main":
            return BOTH if outputs & {"main", "precharge"} else frozenset()
        return (outputs & BOTH) | ({"discharge"} if "precharge" in outputs else set())

    @property
    def wants_fan(self) -> bool:
        return self._thermostat.is_on or (self._is_balancing and self.pack.balancing.fan)

    @property
    def _can_judge_the_inverter(self) -> bool:
        """Whether a charge against this pack's zero limit would show that the inverter ignores its own."""
        if not self._has_inverter or "charge" in self.connection.switched_off:
            return False
        # A pack that can open its relay does so against such a charge, wherever that comes from.
        return not (self.may_be_fed_by_other_packs and "charge" in self.connection.cannot_disconnect)

    def equipment(self) -> Equipment:
        """What safety needs to know of the last commands."""
        inverter_limit_a = self.limiter.charge_limit_a if self._can_judge_the_inverter else None
        has_charge_timed_out = self.charger is not None and self.charger.has_timed_out
        left_out = self.transfer.left_out_s if self.transfer else ()
        return Equipment(self._balancer.levels_pct, inverter_limit_a, has_charge_timed_out, left_out)

    def prepare(self, measured: Measurements, elapsed_s: float, now_s: float) -> list[Event]:
        """What cannot wait until the relays have been switched, since it may withhold a direction."""
        self.string_v = measured.string_v
        self._thermostat.step(measured, now_s)
        if self.charger and self.charger.has_timed_out:
            self.charger.restart()  # Safety has been told.
        events = self.overrides.step(elapsed_s)
        if self.cycler:
            has_fault = bool(self.safety.protection.faults)
            events += self.cycler.step(measured, self.estimation.estimate.soc_pct, has_fault, elapsed_s)
        return events

    def holds(self) -> dict[str, str]:
        """Directions that are withheld for some reason other than protection."""
        holds = {}
        if self._balancer.pauses_charge:
            holds["charge"] = "paused for balancing"
        if self.cycler and self.cycler.phase == "discharge":
            holds["charge"] = "a test cycle is discharging"
        if self.cycler and self.cycler.phase == "charge":
            holds["discharge"] = "a test cycle is charging"
        for direction in self.overrides.held:
            holds[direction] = OPERATOR_HOLD
        return holds

    def balancer_currents_a(self, readings: Readings, measured: Measurements) -> dict[int, float]:
        """What the balancers put into each cell, by index. The pack's sensor does not see it."""
        currents_a = self._balancer.currents_a(readings, measured)
        if self.transfer:
            for index, moved_a in self.transfer.currents_a(readings.transfer, measured).items():
                currents_a[index] = moved_a + currents_a.get(index, 0.0)
        return currents_a

    def step(
        self, readings: Readings, measured: Measurements, outputs_before: frozenset[str], elapsed_s: float, now_s: float
    ) -> Commands:
        pack, protection, limiter, charger = self.pack, self.safety.protection, self.limiter, self.charger
        override_a = self.overrides.value("charge-current")
        self.connection.step(pack, readings, protection.faults, now_s)
        limits = self._limits(measured, override_a, elapsed_s)

        balancing, levels_pct = self._balancer.step(measured, protection, limiter.is_topping_off, now_s)
        bleed_pct = gate_bleed(levels_pct, measured.cells.values, pack.limits.cell_min_v, protection.faults)
        self._is_balancing = bool(balancing)

        if self.transfer:
            wanted = self.transfer.step(measured, readings.transfer, protection, self._is_balancing, elapsed_s)
            self._transfer_command = gate_transfer(wanted, self._transfer_command, readings.transfer, protection.faults)

        setpoint = None
        if charger:
            soc_pct = self.estimation.estimate.soc_pct
            charger.step(measured, limiter, soc_pct, "charge" in outputs_before, self._is_balancing, elapsed_s)
        if charger and pack.charging:
            maximum = Setpoint(pack.cells * pack.limits.cell_max_v, pack.limits.charge_max_a)
            stays_closed = self.safety.outputs & outputs_before
            if pack.relays.charge_path not in stays_closed:  # One contactor may be open under an enabled charge.
                stays_closed = frozenset()
            setpoint = gate_charger(charger.setpoint(limiter, limits, override_a), stays_closed, maximum)
        return Commands(limits, balancing, bleed_pct, self._transfer_command, setpoint)

    def _limits(self, measured: Measurements, override_a: float | None, elapsed_s: float) -> PowerLimits:
        cap_a = math.inf if override_a is None else override_a
        if self.charger:
            cap_a = min(cap_a, self.charger.max_a)
        allowed = self.safety.granted & self.connection.permitted
        # The discharge limit restarts from zero only after a fault. A pack that merely rejoins others in parallel
        # would otherwise pull their joint limit down to nothing, and drop the load.
        ramping = allowed | (self.safety.protection.allowed & DISCHARGE)
        limits = self.limiter.step(measured, ramping, self.estimation, cap_a, elapsed_s)
        if "discharge" not in allowed and limits.discharge_a:
            limits.discharge_a = limits.discharge_w = 0.0
        return limits
