"""Sequences the relays, and checks that they did as they were told."""

from enum import Enum

from bmsd.config.hardware import RELAYS
from bmsd.config.pack import Pack
from bmsd.core.monitor import TOLERANCE_S
from bmsd.core.one_way import OneWay
from bmsd.core.protect import Protection
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, Directions, Readings
from bmsd.core.validate import Facts

OVERLAP_S = 0.2  # precharge stays on while the contactor's armature travels
GRACE_SAMPLES = 5  # for which a doubt may keep a finished precharge waiting
STRAY_DEADBANDS = 10  # beyond any sensor's offset, since this fault latches
LIVE_SHARE = 0.02


class State(Enum):
    """Of the relay that feeds the load."""

    OPEN = "open"
    PRECHARGING = "precharging"
    CLOSING = "closing"
    CLOSED = "closed"


class Contactors:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._one_way = OneWay(pack)
        self._entered_s = 0.0
        self._matched_samples = self._overdue_samples = 0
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

        is_overdue = self.state is State.PRECHARGING and self._has_lasted(pack.relays.precharge_s, now_s)
        self._overdue_samples = self._overdue_samples + 1 if is_overdue else 0
        if self._overdue_samples > GRACE_SAMPLES:  # The resistor is sized for its time, whatever holds things up.
            facts.find("precharge_failed", "precharge")
        self._one_way.inspect(facts, "main" in commanded)
        if pack.sensors.load_voltage:
            self._inspect_load_side(readings.load_v, facts, commanded)

    def _inspect_load_side(self, load_v: float | None, facts: Facts, commanded: frozenset[str]) -> None:
        relays = self._pack.relays
        share = load_v / facts.string_v if load_v is not None and facts.string_v else 0.0
        matched = self.state is State.PRECHARGING and share >= relays.precharge_pct / 100
        self._matched_samples = self._matched_samples + 1 if matched else 0
        if self._overdue_samples and not matched:
            facts.find("precharge_failed", "precharge", load_v)
        # Capacitors hold the pack's voltage too, so voltage alone is only ever a warning.
        if abs(share - 1) < LIVE_SHARE and not commanded.intersection(relays.carrying):
            facts.find("load_side_live", "load voltage", load_v)

    def step(self, protection: Protection, allowed: Directions, facts: Facts, now_s: float) -> set[str]:
        """The relays that should be closed. `allowed` is what protection allows, less what is withheld."""
        relays = self._pack.relays
        is_closed = self.state in (State.CLOSING, State.CLOSED)
        if relays.wiring == "main":
            wanted = self._one_way.step(protection, facts, is_closed, self.state is State.PRECHARGING, now_s)
            wanted = wanted and allowed == protection.allowed
        else:
            wanted = "discharge" in allowed
        state = self._next_state(now_s) if wanted else State.OPEN
        in_doubt = protection.doubted & (BOTH if relays.wiring == "main" else DISCHARGE)
        if wanted and in_doubt and not is_closed:
            state = self.state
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
