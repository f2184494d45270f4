"""One pack's cycle, in two halves so that no relay waits for an estimate.

`switch` validates, protects and sequences the relays. `regulate` estimates, limits, balances and charges.
Each ends at the gate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from bmsd.config.charging import Charging
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.balance import Balancer
from bmsd.core.charger import Charger
from bmsd.core.contactors import Contactors, State
from bmsd.core.cycler import Cycler
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.gate import gate_bleed, gate_charger, gate_outputs, gate_transfer
from bmsd.core.limit import Limiter
from bmsd.core.orders import Orders
from bmsd.core.protect import Protection
from bmsd.core.reasons import relay_event, why_open
from bmsd.core.transfer import Transfer
from bmsd.core.types import BOTH, Decision, Directions, Event, Readings, Setpoint, TransferState
from bmsd.core.validate import Facts, Validator

OPERATOR_HOLD = "held open by an operator"


@dataclass(slots=True)
class Switching:
    """The outputs to command now, and what the second half of the cycle needs from the first."""

    outputs: frozenset[str]
    outputs_before: frozenset[str]
    allowed: Directions
    holds: Mapping[str, str]
    events: list[Event]
    readings: Readings
    facts: Facts
    now_s: float
    elapsed_s: float


class Controller:
    def __init__(self, pack: Pack, poll: Poll, open_loop: bool = False, has_inverter: bool = False) -> None:
        """`open_loop` is for recorded data, where nothing obeys the outputs."""
        self.pack = pack
        self.orders = Orders(pack)
        self.protection = Protection(pack, poll)
        self.estimator = Estimator(pack, poll.period_s)
        self.contactors = Contactors(pack)
        self.transfer = Transfer(pack, pack.transfer) if pack.transfer else None
        # An inverter's charge goes through the same stages; it just gets limits in place of set points.
        charging = Charging(current_a=pack.limits.charge_max_a) if has_inverter else pack.charging
        self.charger = Charger(pack, charging) if charging and not open_loop else None
        self.cycler = Cycler(pack, self.charger, self.orders) if self.charger and pack.charging else None
        self.limiter = Limiter(pack)
        self.string_v: float | None = None
        self.outputs: frozenset[str] = frozenset()
        self._open_loop, self._has_inverter = open_loop, has_inverter
        self._validator = Validator(pack)
        self._balancer = Balancer(pack, poll, self._validator.correction, self.orders)
        self._most = Setpoint(pack.cells * pack.limits.cell_max_v, pack.limits.charge_max_a)
        self._transfer_command = TransferState()
        self._is_balancing = False
        self._last_s: float | None = None

    def step(self, readings: Readings, now_s: float) -> Decision:
        """Both halves, for when no relay is waiting."""
        return self.regulate(self.switch(readings, now_s))

    def switch(self, readings: Readings, now_s: float, shared_holds: Mapping[str, str] | None = None) -> Switching:
        """`now_s` is monotonic, from any origin. `shared_holds` are directions that another pack has, and why."""
        protection = self.protection
        elapsed_s = 0.0 if self._last_s is None else now_s - self._last_s
        self._last_s = now_s

        facts = self._gather_facts(readings, elapsed_s, now_s)
        events = protection.step(facts, now_s) + self.orders.step(elapsed_s)
        if self.cycler:
            events += self.cycler.step(facts, self.estimator.estimate.soc_pct, bool(protection.faults), elapsed_s)
        holds = {**(shared_holds or {}), **self.own_holds()}
        allowed = protection.allowed.difference(holds)
        wanted = self.contactors.step(protection, allowed, facts, now_s) | self._fan()
        if protection.faults:
            wanted.add("alarm")

        may_probe = protection.may_probe and self.pack.relays.wiring == "main"
        before, self.outputs = self.outputs, gate_outputs(wanted, allowed, protection.faults, may_probe)
        return Switching(self.outputs, before, allowed, holds, events, readings, facts, now_s, elapsed_s)

    def regulate(self, switching: Switching) -> Decision:
        pack, protection, limiter = self.pack, self.protection, self.limiter
        readings, facts, now_s, elapsed_s = switching.readings, switching.facts, switching.now_s, switching.elapsed_s
        outputs, before, holds = switching.outputs, switching.outputs_before, switching.holds

        events = self.estimator.step(facts, self._balancer_currents_a(readings, facts), elapsed_s, now_s)
        estimate, ordered_a = self.estimator.estimate, self.orders.value("charge-current")
        cap_a = min(math.inf if ordered_a is None else ordered_a, self.charger.most_a if self.charger else math.inf)
        limits = limiter.step(facts, switching.allowed, self.estimator, cap_a, elapsed_s)

        balancing, levels_pct = self._balancer.step(facts, protection, limiter.is_topping_off, now_s)
        self._is_balancing = bool(balancing)
        transfer, setpoint = TransferState(), None
        if self.transfer:
            transfer = self.transfer.step(facts, readings.transfer, protection, self._is_balancing, elapsed_s)
        if self.charger:
            self.charger.step(facts, limiter, estimate.soc_pct, "charge" in before, self._is_balancing, elapsed_s)
            setpoint = self.charger.setpoint(limiter, limits, ordered_a) if pack.charging else None

        self._transfer_command = gate_transfer(transfer, self._transfer_command, readings.transfer, protection.faults)
        relays, is_precharging = pack.relays.carrying, self.contactors.state is State.PRECHARGING
        whys = {relay: why_open(relay, protection, holds, is_precharging) for relay in relays if relay not in outputs}
        events += [relay_event(relay, protection, whys.get(relay)) for relay in relays if relay in outputs ^ before]
        return Decision(
            allowed=switching.allowed,
            outputs=(outputs - {"fan"}) | self._fan(),  # Like the bleed that it cools, it follows in the next cycle.
            bleed_pct=gate_bleed(levels_pct, facts.cell_v, pack.limits.cell_min_v, protection.faults),
            balancing=balancing,
            cell_v=facts.cell_v,
            temperature_c=facts.signals["temperature_c"].values,
            string_v=facts.string_v,
            faults=protection.faults,
            warnings=protection.warnings,
            waiting_for=protection.waiting_for,
            why_open=whys,
            events=switching.events + events,
            estimate=estimate,
            limits=limits,
            holds={direction: why for direction, why in holds.items() if direction in protection.allowed},
            transfer=self._transfer_command,
            charger=gate_charger(setpoint, outputs & before, self._most),
        )

    @property
    def connected(self) -> frozenset[str]:
        """The directions whose relay is closed, or on its way there."""
        if self.pack.relays.wiring == "main":
            return BOTH if self.outputs & {"main", "precharge"} else frozenset()
        return (self.outputs & BOTH) | ({"discharge"} if "precharge" in self.outputs else set())

    def own_holds(self) -> dict[str, str]:
        """Directions that are withheld for some reason other than protection."""
        phase = self.cycler.phase if self.cycler else None
        reasons = [
            ("charge", self._balancer.pauses_charge, "paused for balancing"),
            ("charge", phase == "discharge", "a test cycle is discharging"),
            ("discharge", phase == "charge", "a test cycle is charging"),
            ("charge", "hold-charge" in self.orders, OPERATOR_HOLD),
            ("discharge", "hold-discharge" in self.orders, OPERATOR_HOLD),
        ]
        return {direction: why for direction, applies, why in reasons if applies}

    def _fan(self) -> set[str]:
        return {"fan"} if self.protection.fan or (self.pack.balancing.fan and self._is_balancing) else set()

    def _gather_facts(self, readings: Readings, elapsed_s: float, now_s: float) -> Facts:
        facts = self._validator.step(readings, elapsed_s)
        if not self._open_loop:
            self.contactors.inspect(readings, facts, self.outputs, now_s)
            self._balancer.inspect(readings, facts)
        if self.transfer:
            self.transfer.inspect(facts)
        if self._has_inverter:
            self.limiter.inspect(facts)
        if self.charger:
            self.charger.inspect(facts)
        self.string_v = facts.string_v
        return facts

    def _balancer_currents_a(self, readings: Readings, facts: Facts) -> dict[int, float]:
        bled_a = self._balancer.currents_a(readings, facts)
        moved_a = self.transfer.currents_a(readings.transfer, facts) if self.transfer else {}
        return bled_a | {index: current_a + bled_a.get(index, 0.0) for index, current_a in moved_a.items()}
