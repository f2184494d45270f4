"""Which relays should be closed. They open at once; the one that feeds the load closes through precharge.

With "separate" wiring, the charge relay and the discharge relay each carry one direction, and discharge feeds the
load. With "main" wiring one contactor carries both, and the charge and discharge outputs are only enable signals.
On a common port, where the charger and the load are one device, the charge relay too closes through precharge.
"""

from enum import Enum

from bmsd.config.pack import Pack
from bmsd.core.safety.actuators import load_voltage_fraction
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.one_way import OneWay
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.rules import TOLERANCE_S
from bmsd.core.types import CHARGE, LOAD_VOLTAGE, Directions, Finding, Readings, Subject

OVERLAP_S = 0.2  # precharge stays on while the contactor's armature travels
MATCHED_SAMPLES = 2
GRACE_SAMPLES = 5  # for which a doubt may keep a finished precharge waiting
PRECHARGE = Subject("precharge")


class State(Enum):
    OPEN = "open"
    PRECHARGING = "precharging"
    CLOSING = "closing"
    CLOSED = "closed"


class Sequence:
    """One relay's way from open to closed."""

    def __init__(self, relay: str) -> None:
        self.state = State.OPEN
        self._entered_s = 0.0
        self._matched_samples = self._overdue_samples = 0
        self._closed_in = {
            State.OPEN: frozenset[str](),
            State.PRECHARGING: frozenset({"precharge"}),
            State.CLOSING: frozenset({"precharge", relay}),
            State.CLOSED: frozenset({relay}),
        }

    def check_precharge(self, pack: Pack, readings: Readings, measured: Measurements, now_s: float) -> list[Finding]:
        if self.state is not State.PRECHARGING:
            self._matched_samples = self._overdue_samples = 0
            return []
        reached_pct, needed_pct = 100 * load_voltage_fraction(readings, measured), pack.relays.precharge_pct
        is_matched = reached_pct >= needed_pct
        self._matched_samples = self._matched_samples + (LOAD_VOLTAGE not in measured.repeated) if is_matched else 0
        if self._has_lasted(pack.relays.precharge_s, now_s):
            self._overdue_samples += 1
        if pack.sensors.load_voltage and self._overdue_samples and not is_matched:
            remark = (
                f"the load side stood at {reached_pct:.1f} % of the pack, short of {needed_pct:g} %. "
                "Is the load shorted, or on? To allow for a standby draw, lower relays.precharge_pct"
            )
            return [Finding("precharge_failed", PRECHARGE, readings.load_v, remark)]
        if self._overdue_samples > GRACE_SAMPLES:  # The resistor is sized for its time, whatever holds things up.
            return [Finding("precharge_failed", PRECHARGE, None, "a reading was in doubt")]
        return []

    def step(self, pack: Pack, is_wanted: bool, is_inhibited: bool, now_s: float) -> frozenset[str]:
        """The relays to close. A doubt pauses the way to closing."""
        if not is_wanted:
            state = State.OPEN
        elif is_inhibited and self.state in (State.OPEN, State.PRECHARGING):
            state = self.state
        else:
            state = self._next_state(pack, now_s)
        if state is not self.state:
            self.state = state
            self._entered_s = now_s
        return self._closed_in[state]

    def _next_state(self, pack: Pack, now_s: float) -> State:
        if self.state is State.OPEN:
            return State.PRECHARGING if pack.relays.precharge_s else State.CLOSED
        if self.state is State.PRECHARGING and self._is_precharged(pack, now_s):
            return State.CLOSING
        if self.state is State.CLOSING and self._has_lasted(OVERLAP_S, now_s):
            return State.CLOSED
        return self.state

    def _is_precharged(self, pack: Pack, now_s: float) -> bool:
        if pack.sensors.load_voltage:
            return self._matched_samples >= MATCHED_SAMPLES
        return self._has_lasted(pack.relays.precharge_s, now_s)

    def _has_lasted(self, duration_s: float | None, now_s: float) -> bool:
        return now_s - self._entered_s >= (duration_s or 0) - TOLERANCE_S


class Contactors:
    def __init__(self, pack: Pack) -> None:
        self._load = Sequence(pack.relays.load_path)
        self._charger = Sequence("charge")  # used only on a common port
        self._one_way = OneWay()
        self._is_charge_closed = False

    @property
    def state(self) -> State:
        """Of the relay that feeds the load."""
        return self._load.state

    def check(self, pack: Pack, readings: Readings, measured: Measurements, now_s: float) -> list[Finding]:
        return [
            *self._load.check_precharge(pack, readings, measured, now_s),
            *self._charger.check_precharge(pack, readings, measured, now_s),
            *self._one_way.check_sign(pack, measured, self._is_closed),
        ]

    def step(
        self, pack: Pack, protection: Protection, withheld: Directions, measured: Measurements, now_s: float
    ) -> frozenset[str]:
        granted = protection.allowed - withheld
        if pack.relays.wiring == "main":
            is_safe = self._one_way.step(
                pack, protection, measured, self._is_closed, self.state is State.PRECHARGING, now_s
            )
            # To withhold one direction is to withhold both.
            closed = self._load.step(pack, is_safe and not withheld, bool(protection.start_inhibited), now_s)
            enables = granted if self.state is State.CLOSED else granted & CHARGE
            return closed | enables

        closed = self._load.step(pack, "discharge" in granted, "discharge" in protection.start_inhibited, now_s)
        if pack.relays.common_port:
            return closed | self._charger.step(pack, "charge" in granted, "charge" in protection.start_inhibited, now_s)
        # It does not close during a precharge, where it might bypass the resistor. Nor does it open for one.
        must_wait = self.state is State.PRECHARGING and not self._is_charge_closed
        self._is_charge_closed = "charge" in granted and not must_wait
        return closed | CHARGE if self._is_charge_closed else closed

    @property
    def _is_closed(self) -> bool:
        return self.state in (State.CLOSING, State.CLOSED)
