"""Sequences the relays, and checks that they did as they were told."""

import math
from enum import Enum

from bmsd.config.hardware import RELAYS
from bmsd.config.pack import Pack
from bmsd.core.monitor import TOLERANCE_S
from bmsd.core.types import BOTH, CHARGE, Directions, Readings
from bmsd.core.validate import Facts

OVERLAP_S = 0.2  # precharge stays on while the contactor's armature travels
STRAY_DEADBANDS = 10  # beyond any sensor's offset, since this fault latches
LIVE_SHARE = 0.02
PROBE_S = 10.0  # time for a charger to notice the pack and start
FIRST_PROBE_AFTER_S, LAST_PROBE_AFTER_S = 60.0, 1800.0


class State(Enum):
    """Of the relay that feeds the load."""

    OPEN = "open"
    PRECHARGING = "precharging"
    CLOSING = "closing"
    CLOSED = "closed"


class Contactors:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._one_way = OneWay(pack.deadband_a)
        self._entered_s = 0.0
        self._matched_samples = 0
        self.state = State.OPEN

    def inspect(self, readings: Readings, facts: Facts, commanded: frozenset[str], now_s: float) -> None:
        """Add to the facts whatever disagrees with the last command."""
        pack = self._pack
        for relay in pack.relays.fitted if pack.sensors.relay_feedback else ():
            closed = readings.contacts_closed.get(relay)
            if closed is not None and closed != (relay in commanded):
                facts.find("relay_welded" if closed else "relay_stuck_open", f"{relay} relay")
        if readings.outputs_armed is False and commanded.intersection(RELAYS):
            facts.find("outputs_dropped", "pack node")

        current_a = facts.current_a or 0.0
        path = pack.relays.carrying[0 if current_a > 0 else -1]
        if abs(current_a) > STRAY_DEADBANDS * pack.deadband_a and not commanded & {path, "precharge"}:
            facts.find("current_while_open", "current", current_a)

        if pack.sensors.load_voltage:
            self._inspect_load_side(readings.load_v, facts, commanded, now_s)

    def _inspect_load_side(self, load_v: float | None, facts: Facts, commanded: frozenset[str], now_s: float) -> None:
        relays = self._pack.relays
        share = load_v / facts.string_v if load_v is not None and facts.string_v else 0.0
        matched = self.state is State.PRECHARGING and share >= relays.precharge_pct / 100
        self._matched_samples = self._matched_samples + 1 if matched else 0
        if self.state is State.PRECHARGING and not matched and self._has_lasted(relays.precharge_s, now_s):
            facts.find("precharge_failed", "precharge", load_v)
        # Capacitors hold the pack's voltage too, so voltage alone is only ever a warning.
        if abs(share - 1) < LIVE_SHARE and not commanded.intersection(relays.carrying):
            facts.find("load_side_live", "load voltage", load_v)

    def step(self, allowed: Directions, may_probe: bool, current_a: float | None, now_s: float) -> set[str]:
        """The relays that should be closed."""
        relays = self._pack.relays
        if relays.wiring == "main":
            wanted = self._one_way.step(allowed, may_probe, self.state, current_a, now_s)
        else:
            wanted = "discharge" in allowed
        state = self._next_state(now_s) if wanted else State.OPEN
        if state is not self.state:
            self.state, self._entered_s = state, now_s

        feed = relays.carrying[-1]
        closed = {
            State.OPEN: set(),
            State.PRECHARGING: {"precharge"},
            State.CLOSING: {"precharge", feed},
            State.CLOSED: {feed},
        }[state]
        # Beside one main contactor, the other two outputs are enable signals for the charger and the load.
        enables = allowed if state is State.CLOSED else allowed & CHARGE
        return closed | enables

    def _next_state(self, now_s: float) -> State:
        precharge_s = self._pack.relays.precharge_s
        if self._pack.sensors.load_voltage:
            charged = self._matched_samples >= 2
        else:
            charged = self._has_lasted(precharge_s, now_s)
        return {
            State.OPEN: State.PRECHARGING if precharge_s else State.CLOSED,
            State.PRECHARGING: State.CLOSING if charged else State.PRECHARGING,
            State.CLOSING: State.CLOSED if self._has_lasted(OVERLAP_S, now_s) else State.CLOSING,
            State.CLOSED: State.CLOSED,
        }[self.state]

    def _has_lasted(self, duration_s: float | None, now_s: float) -> bool:
        return now_s - self._entered_s >= (duration_s or 0) - TOLERANCE_S


class OneWay:
    """Whether one contactor may be closed when it cannot stop one direction without the other.

    With a direction blocked, it stays closed only while current is seen to flow the other way. Once
    open, it closes now and then to look for such a current: that is the way back from under-voltage.
    """

    def __init__(self, deadband_a: float) -> None:
        self._deadband_a = deadband_a
        self._wait_s = FIRST_PROBE_AFTER_S
        self._probe_at_s = math.inf
        self._hold_until_s = -math.inf
        self._probing = False

    def step(self, allowed: Directions, may_probe: bool, state: State, current_a: float | None, now_s: float) -> bool:
        if allowed == BOTH or not allowed or not may_probe:
            self._wait_s, self._probe_at_s = FIRST_PROBE_AFTER_S, math.inf
            self._hold_until_s, self._probing = -math.inf, False
            return allowed == BOTH

        if state is State.OPEN:
            self._probe_at_s = min(self._probe_at_s, now_s + self._wait_s)
            self._probing = now_s >= self._probe_at_s
            if self._probing:
                self._wait_s, self._probe_at_s = min(2 * self._wait_s, LAST_PROBE_AFTER_S), math.inf
            return self._probing

        if state is State.PRECHARGING:  # Its current always flows outwards, and is bounded by the resistor.
            return self._probing
        allowed_a = (current_a or 0.0) * (1 if allowed == CHARGE else -1)
        if self._probing or allowed_a > self._deadband_a:
            self._hold_until_s, self._probing = now_s + PROBE_S, False
        return allowed_a >= -self._deadband_a and now_s < self._hold_until_s
