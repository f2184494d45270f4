"""Which relays should be closed. A relay opens at once. The one that feeds the load closes through precharge.

Precharge: a load's capacitors would draw a current that welds the contacts. So the precharge relay closes first, and
charges them through a resistor. The main relay closes once the load side has reached `precharge_pct` of the pack's
voltage in two samples or, with no sensor there, after `precharge_s`. The precharge relay opens 0.2 s later. A load side
that is still low after `precharge_s` trips `precharge_failed`, which retries and in the end latches.

With "separate" wiring, the charge relay and the discharge relay each carry one direction, and discharge feeds the
load. With "main" wiring one contactor carries both, and the charge and discharge outputs are only enable signals.
On a common port, where the charger and the load are one device, the charge relay too closes through precharge.

A negative contactor closes first, and nothing else closes for 0.5 s. It opens together with the last positive relay.
"""

from enum import Enum

from bmsd.config.pack import Pack
from bmsd.core.safety.actuators import load_voltage_fraction
from bmsd.core.safety.debounce import DebounceCounter, DebounceTimer
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.one_way import OneWay
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.rules import TOLERANCE_S
from bmsd.core.types import CHARGE, LOAD_VOLTAGE, NEITHER, Directions, Finding, Readings, Subject

OVERLAP_S = 0.2  # The precharge relay stays closed while the contactor's armature travels.
NEGATIVE_LEAD_S = 0.5
MATCHED_SAMPLES = 2
GRACE_SAMPLES = 5  # A precharge may overrun its time by so many samples, while the start is inhibited.
PRECHARGE = Subject("precharge")


class State(Enum):
    """The steps of closing a relay. While it is closing, both it and the precharge relay are commanded closed."""

    OPEN = "open"
    PRECHARGING = "precharging"
    CLOSING = "closing"
    CLOSED = "closed"


class ClosingSequence:
    """The state machine that takes one relay from open, through precharge, to closed."""

    def __init__(self, relay: str) -> None:
        self.state = State.OPEN
        self._entered_s = 0.0
        self._voltage_matched = DebounceCounter(MATCHED_SAMPLES)
        self._overdue_samples = 0
        self._closed_in = {
            State.OPEN: frozenset[str](),
            State.PRECHARGING: frozenset({"precharge"}),
            State.CLOSING: frozenset({"precharge", relay}),
            State.CLOSED: frozenset({relay}),
        }

    def check_precharge(self, pack: Pack, readings: Readings, measured: Measurements, now_s: float) -> list[Finding]:
        if self.state is not State.PRECHARGING:
            self._voltage_matched.step(False)
            self._overdue_samples = 0
            return []
        reached_pct, needed_pct = 100 * load_voltage_fraction(readings, measured), pack.relays.precharge_pct
        is_matched = reached_pct >= needed_pct
        self._voltage_matched.step(is_matched, 0 if LOAD_VOLTAGE in measured.repeated else 1)
        if self._has_lasted(pack.relays.precharge_s, now_s):
            self._overdue_samples += 1
        if pack.sensors.load_voltage and self._overdue_samples and not is_matched:
            remark = (
                f"the load side stood at {reached_pct:.1f} % of the pack, short of {needed_pct:g} %. "
                "Is the load shorted, or on? To allow for a standby draw, lower relays.precharge_pct"
            )
            return [Finding("precharge_failed", PRECHARGE, readings.load_v, remark)]
        if self._overdue_samples > GRACE_SAMPLES:  # The resistor would overheat if it were left in circuit.
            # A missing reading or a prefailed fault has kept the relay from closing.
            return [Finding("precharge_failed", PRECHARGE, None, "a reading was in doubt")]
        return []

    def step(self, pack: Pack, is_wanted: bool, is_inhibited: bool, now_s: float) -> frozenset[str]:
        """Returns the relays to close. While the start is inhibited, the sequence does not move towards closing."""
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
            return self._voltage_matched.is_confirmed
        return self._has_lasted(pack.relays.precharge_s, now_s)

    def _has_lasted(self, duration_s: float | None, now_s: float) -> bool:
        return now_s - self._entered_s >= (duration_s or 0) - TOLERANCE_S


class NegativeContactor:
    """The contactor in the negative lead. The positive side waits until it has had time to close."""

    def __init__(self) -> None:
        self.is_commanded = False
        self.is_ready = False
        self._closed_timer = DebounceTimer()

    def step(self, is_wanted: bool, is_inhibited: bool, now_s: float) -> None:
        """Feedback that is still open inhibits the start. So does a current, which shows a welded positive relay."""
        self.is_commanded = is_wanted and (self.is_commanded or not is_inhibited)
        has_settled = self._closed_timer.step(self.is_commanded, now_s) >= NEGATIVE_LEAD_S - TOLERANCE_S
        self.is_ready = has_settled and (self.is_ready or not is_inhibited)


class Contactors:
    """All of a pack's relays that carry current."""

    def __init__(self, pack: Pack, protection: Protection) -> None:
        self._protection = protection
        self._load = ClosingSequence(pack.relays.load_path)
        self._charger = ClosingSequence("charge")  # It is used only on a common port.
        self._negative = NegativeContactor()
        self._one_way = OneWay(protection)
        self._is_charge_closed = False

    @property
    def state(self) -> State:
        """The state of the relay that feeds the load."""
        return self._load.state

    @property
    def is_starting(self) -> bool:
        """The negative contactor or the precharge relay has closed, and the relay that feeds the load is to follow."""
        return self.state is State.PRECHARGING or (self._negative.is_commanded and not self._negative.is_ready)

    def check(self, pack: Pack, readings: Readings, measured: Measurements, now_s: float) -> list[Finding]:
        return [
            *self._load.check_precharge(pack, readings, measured, now_s),
            *self._charger.check_precharge(pack, readings, measured, now_s),
            *self._one_way.check_sign(pack, measured, self._is_closed),
        ]

    def step(self, pack: Pack, withheld: Directions, measured: Measurements, now_s: float) -> frozenset[str]:
        """Returns the relays and enable signals that should be on."""
        granted = self._protection.allowed - withheld
        is_wanted = bool(granted)
        if pack.relays.wiring == "main":
            is_safe = self._one_way.step(pack, measured, self._is_closed, self.is_starting, now_s)
            # A permit that withholds one direction opens the single contactor for both.
            is_wanted = is_safe and not withheld
            if withheld:
                self._one_way.skip_the_wait()
        if not pack.relays.negative:
            return self._positive_side(pack, granted, is_wanted, now_s)

        self._negative.step(is_wanted, bool(granted & self._protection.start_inhibited), now_s)
        is_ready = self._negative.is_ready
        closed = self._positive_side(pack, granted if is_ready else NEITHER, is_ready, now_s)
        return closed | {"negative"} if self._negative.is_commanded else closed

    def _positive_side(self, pack: Pack, granted: Directions, is_main_wanted: bool, now_s: float) -> frozenset[str]:
        inhibited = self._protection.start_inhibited
        if pack.relays.wiring == "main":
            closed = self._load.step(pack, is_main_wanted, bool(inhibited), now_s)
            # The load is enabled only once the contactor has closed, or it would spoil the precharge.
            enables = granted if self.state is State.CLOSED else granted & CHARGE
            return closed | enables

        closed = self._load.step(pack, "discharge" in granted, "discharge" in inhibited, now_s)
        if pack.relays.common_port:
            return closed | self._charger.step(pack, "charge" in granted, "charge" in inhibited, now_s)
        # The charge relay does not close during a precharge, where it might bypass the resistor.
        # If it is closed already, it stays closed.
        must_wait = self.state is State.PRECHARGING and not self._is_charge_closed
        self._is_charge_closed = "charge" in granted and not must_wait
        return closed | CHARGE if self._is_charge_closed else closed

    @property
    def _is_closed(self) -> bool:
        return self.state in (State.CLOSING, State.CLOSED)
