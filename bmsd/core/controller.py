"""Runs one pack's protection, estimation and control. A cycle has two halves, so no relay waits for an estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bmsd.config.live import LiveConfig
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.control.power_control import PowerControl
from bmsd.core.control.reasons import explain_relays
from bmsd.core.curves import extremes
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.fallback import EstimatorFallback
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.types import BOTH, Decision, Event, Permit, Readings
from bmsd.signals import BY_NAME

FAN = frozenset({"fan"})


@dataclass(slots=True)
class Switching:
    """The outputs to command now, and what the second half of the cycle needs from the first."""

    outputs: frozenset[str]
    outputs_before: frozenset[str]
    holds: Mapping[str, str]
    events: list[Event]
    readings: Readings
    measured: Measurements
    now_s: float
    elapsed_s: float


@dataclass(slots=True)
class PackState:
    """A pack at the end of a cycle. The table of signals reads its figures from this."""

    pack: Pack
    readings: Readings
    decision: Decision
    estimator: Estimator
    allowed: frozenset[str]  # The directions that protection and every permit allow.

    @property
    def spread_mv(self) -> float | None:
        low_v, high_v = self.cell_extremes_v
        return None if low_v is None or high_v is None else 1000 * (high_v - low_v)

    @property
    def power_w(self) -> float | None:
        voltage_v, current_a = self.decision.string_v, self.decision.current_a
        return None if voltage_v is None or current_a is None else voltage_v * current_a

    @property
    def cell_extremes_v(self) -> tuple[float, float] | tuple[None, None]:
        """Unknown if any cell is, since the missing one may be the extreme."""
        if None in self.decision.cell_v:
            return self.readings.cell_extremes_v or (None, None)
        return extremes(self.decision.cell_v)

    @property
    def soh_pct(self) -> float | None:
        return self.readings.device_soh_pct if self.pack.hides_cells else self.estimator.soh_pct

    @property
    def temperature_extremes_c(self) -> tuple[float, float] | tuple[None, None]:
        """Of the probes on the cells. Unknown if more of them have failed than the config tolerates."""
        sensors, values_c = self.pack.sensors, self.decision.temperature_c
        failed = values_c.count(None) - len(sensors.probes) - bool(sensors.ambient)
        return (None, None) if failed > sensors.temperatures_may_fail else extremes(values_c)


class Controller:
    """The controller of one pack."""

    def __init__(self, pack: Pack, poll: Poll, open_loop: bool = False, has_inverter: bool = False) -> None:
        """`open_loop` is for recorded data, where nothing obeys the outputs."""
        self._live = LiveConfig(pack, poll)
        self.safety = PackSafety(self._live, drives_relays=not open_loop and bool(pack.relays.fitted))
        self.estimation = EstimatorFallback(self._live)
        self.control = PowerControl(self._live, self.safety, self.estimation, open_loop, has_inverter)
        self._last_s: float | None = None

        # These are the parts that callers ask about, or give overrides to.
        self.protection, self.contactors = self.safety.protection, self.safety.contactors
        self.orders, self.limiter, self.own_holds = self.control.overrides, self.control.limiter, self.control.own_holds
        self.charger, self.cycler, self.transfer = self.control.charger, self.control.cycler, self.control.transfer

    def configure(self, pack: Pack, poll: Poll) -> None:
        self._live.replace(pack, poll)

    @property
    def pack(self) -> Pack:
        return self._live.pack

    @property
    def estimator(self) -> Estimator:
        return self.estimation.estimator

    @property
    def outputs(self) -> frozenset[str]:
        return self.safety.outputs

    @property
    def connected(self) -> frozenset[str]:
        return self.control.connected

    @property
    def string_v(self) -> float | None:
        return self.control.string_v

    def state(self, readings: Readings, decision: Decision) -> PackState:
        """Of the cycle that has just ended with this decision."""
        allowed = decision.allowed - self.control.permits.zero_limit
        return PackState(self.pack, readings, decision, self.estimator, allowed)

    def step(self, readings: Readings, now_s: float) -> Decision:
        """Both halves, for a caller with no relay waiting."""
        return self.regulate(self.switch(readings, now_s))

    def switch(
        self,
        readings: Readings,
        now_s: float,
        shared_holds: Mapping[str, str] | None = None,
        permits: Sequence[Permit] = (),
    ) -> Switching:
        """The first half of a cycle, which ends at the relay control. `now_s` is monotonic, from any origin.

        `permits` come from the other packs. `shared_holds` gives such permits as a reason for each withheld direction.
        """
        if shared_holds:
            permits = [*permits, *(Permit(BOTH - {direction}, why) for direction, why in shared_holds.items())]
        safety, control = self.safety, self.control
        elapsed_s = 0.0 if self._last_s is None else now_s - self._last_s
        self._last_s = now_s

        if control.vehicle:
            readings = control.vehicle.without_absent_charger(readings)
        judged = readings.with_stand_ins() if self.pack.hides_cells else readings
        measured, events = safety.protect(judged, control.equipment(), elapsed_s, now_s)
        events += control.prepare(readings, measured, permits, elapsed_s, now_s)
        holds = control.permits.holds
        before = safety.outputs
        outputs = safety.switch(
            measured, holds, control.wants_fan, now_s, control.permits.zero_limit, control.wants_alarm
        )
        if control.rule_outputs:
            outputs |= control.ruled_outputs
        return Switching(outputs, before, holds, events, readings, measured, now_s, elapsed_s)

    def regulate(self, switching: Switching) -> Decision:
        """The second half of a cycle: estimation and control."""
        protection, estimation, control = self.protection, self.estimation, self.control
        readings, measured, now_s, elapsed_s = (
            switching.readings,
            switching.measured,
            switching.now_s,
            switching.elapsed_s,
        )
        before, holds = switching.outputs_before, switching.holds

        estimation.estimator.zero_a = self.safety.validator.current_offset.offset_a
        estimation.hear_device(readings)
        balancer_a = control.balancer_currents_a(readings, measured)
        events = estimation.step(measured, balancer_a, elapsed_s, now_s)
        events += control.step(readings, measured, before, elapsed_s, now_s)
        why_open, relay_events = explain_relays(self.pack, self.safety, before, holds)
        # Like the bleed that it cools, a change of the fan is sent in the next cycle.
        outputs = self.safety.outputs | FAN if control.wants_fan else self.safety.outputs - FAN
        cell_v, temperature_c = readings.with_uncalibrated(measured.cells.values), measured.temperatures.values
        if self.pack.hides_cells:
            cell_v = [None] * len(cell_v)
        warnings = protection.warnings + estimation.warnings
        events = switching.events + events + relay_events
        if holds:
            holds = {direction: why for direction, why in holds.items() if direction in protection.allowed}
        # By position, since so many keywords are slow.
        decision = Decision(
            self.safety.granted,
            outputs,
            control.bleed_pct,
            control.balancing,
            cell_v,
            temperature_c,
            measured.string_v,
            protection.faults,
            warnings,
            protection.waiting_for,
            why_open,
            events,
            estimation.estimate,
            control.limits,
            holds,
            control.transfer_command,
            control.setpoint,
            measured.current_a,
            balancer_a,
        )
        if control.rule_outputs:  # They follow the signals, which are read from the decision.
            state = self.state(readings, decision)
            decision.events = events + control.step_outputs(lambda name: BY_NAME[name].read(state), measured, now_s)
            decision.outputs = outputs | control.ruled_outputs
        return decision
