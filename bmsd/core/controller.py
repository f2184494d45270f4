"""One pack's cycle: validate, protect, estimate, limit, balance, sequence the relays, gate."""

from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.balance import Balancer
from bmsd.core.contactors import Contactors, State
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.gate import gate_bleed, gate_outputs
from bmsd.core.limit import Limiter
from bmsd.core.protect import Protection
from bmsd.core.types import BOTH, Decision, Event, Readings
from bmsd.core.validate import Validator

MAX_NAMED = 5


class Controller:
    def __init__(self, pack: Pack, poll: Poll, open_loop: bool = False) -> None:
        """`open_loop` is for recorded data, where nothing obeys the outputs."""
        self._pack = pack
        self._open_loop = open_loop
        self._validator = Validator(pack)
        self._balancer = Balancer(pack, poll)
        self._outputs: frozenset[str] = frozenset()
        self._last_s: float | None = None
        self.protection = Protection(pack, poll)
        self.estimator = Estimator(pack, poll.period_s)
        self._limiter = Limiter(pack)
        self.contactors = Contactors(pack)

    def step(self, readings: Readings, now_s: float) -> Decision:
        """`now_s` is monotonic, and counts from any origin."""
        protection = self.protection
        elapsed_s = 0.0 if self._last_s is None else now_s - self._last_s
        self._last_s = now_s

        facts = self._validator.step(readings, elapsed_s)
        if not self._open_loop:
            self.contactors.inspect(readings, facts, self._outputs, now_s)
        self._balancer.inspect(readings, facts)
        events = protection.step(facts, now_s)
        events += self.estimator.step(facts, self._balancer.currents_a(readings, facts), elapsed_s, now_s)
        limits = self._limiter.step(facts, protection.allowed, self.estimator, elapsed_s)
        correction, is_topping_off = self._validator.correction, self._limiter.is_topping_off
        balancing, levels_pct = self._balancer.step(facts, protection, correction, is_topping_off, now_s)
        may_probe = protection.may_probe and self._pack.relays.wiring == "main"
        wanted = self.contactors.step(protection, facts, now_s)
        wanted.update(name for name, on in (("fan", protection.fan), ("alarm", protection.faults)) if on)

        outputs = gate_outputs(wanted, protection.allowed, protection.faults, may_probe)
        bleed_pct = gate_bleed(levels_pct, facts.cell_v, self._pack.limits.cell_min_v, protection.faults)

        why_open = {relay: self._why_open(relay) for relay in self._pack.relays.carrying if relay not in outputs}
        events += self._relay_events(outputs, why_open)
        self._outputs = outputs
        return Decision(
            allowed=protection.allowed,
            outputs=outputs,
            bleed_pct=bleed_pct,
            balancing=balancing,
            cell_v=facts.cell_v,
            faults=protection.faults,
            warnings=protection.warnings,
            waiting_for=protection.waiting_for,
            why_open=why_open,
            events=events,
            estimate=self.estimator.estimate,
            limits=limits,
        )

    def _why_open(self, relay: str) -> str:
        protection = self.protection
        directions = BOTH if relay == "main" else {relay}
        if relay != "charge" and self.contactors.state is State.PRECHARGING:
            return "precharging the load"
        if causes := [fault.cause.text for fault in protection.faults if fault.blocks & directions]:
            return causes[0]
        if names := protection.waiting_for:
            more = f" and {len(names) - MAX_NAMED} more" if len(names) > MAX_NAMED else ""
            return f"waiting for {', '.join(names[:MAX_NAMED])}{more}"
        return "waiting for a full set of readings within limits"

    def _relay_events(self, outputs: frozenset[str], why_open: dict[str, str]) -> list[Event]:
        events = []
        for relay in self._pack.relays.carrying:
            if relay in outputs and relay not in self._outputs:
                events.append(Event("close", relay, f"{relay} relay closed"))
            elif relay in self._outputs and relay not in outputs:
                causes = (f.cause for f in self.protection.faults if relay == "main" or relay in f.blocks)
                events.append(Event("open", relay, f"{relay} relay opened: {why_open[relay]}", next(causes, None)))
        return events
