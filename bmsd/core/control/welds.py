"""Works out in which directions a welded relay still joins a pack to its DC bus."""

from collections.abc import Sequence

from bmsd.config.pack import Pack
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Cause, Directions, Fault, Readings, relay_subject

WELDS = ("relay_welded", "current_while_open")
CARRIED_BY = {"charge": CHARGE, "discharge": DISCHARGE, "precharge": DISCHARGE}  # This holds for separate relays.


class Welds:
    """Remembers one pack's welds for as long as their fault is latched."""

    def __init__(self) -> None:
        self.directions = NEITHER
        self._weld_found_s: float | None = None

    def step(self, pack: Pack, readings: Readings, faults: Sequence[Fault], now_s: float) -> None:
        causes = [fault.cause for fault in faults if fault.cause.name in WELDS]
        if not causes:
            self.directions = NEITHER
            self._weld_found_s = None
            return
        if self._weld_found_s is None:
            self._weld_found_s = now_s
        if all(cause.name == "relay_welded" for cause in causes) and is_one_pole_open(pack, readings):
            self.directions = NEITHER
            return
        # A weld stops showing once the inverter has stopped, so it is remembered until its fault is reset.
        for cause in causes:
            self.directions |= BOTH if pack.relays.wiring == "main" else _named_by(cause)
        # A cause names only the first weld. It opens every relay, so whatever still conducts later is another.
        if now_s - self._weld_found_s > max(pack.delays.relay_s, pack.delays.current_stop_s):
            self.directions |= _conducting(pack, readings)


def is_one_pole_open(pack: Pack, readings: Readings) -> bool:
    """With a contactor in each lead, one that is seen to be open breaks the circuit although the other is welded."""
    if not (pack.relays.negative and pack.sensors.relay_feedback):
        return False
    contacts = readings.contacts_closed
    is_positive_open = all(contacts.get(relay) is False for relay in pack.relays.carrying)
    is_open = contacts.get("negative") is False or (is_positive_open and not contacts.get("precharge"))
    return is_open and abs(readings.current_a or 0.0) <= pack.max_offset_a


def _named_by(cause: Cause) -> Directions:
    if cause.name == "current_while_open" and cause.value:
        return _direction_of(cause.value)
    by_subject = {str(relay_subject(relay)): directions for relay, directions in CARRIED_BY.items()}
    return by_subject.get(cause.subject, BOTH)


def _conducting(pack: Pack, readings: Readings) -> Directions:
    directions = NEITHER
    if pack.sensors.relay_feedback:
        for relay, carried in CARRIED_BY.items():
            if readings.contacts_closed.get(relay):
                directions |= carried
    if readings.current_a is not None and abs(readings.current_a) > pack.max_offset_a:
        directions |= _direction_of(readings.current_a)
    return directions


def _direction_of(current_a: float) -> Directions:
    return CHARGE if current_a > 0 else DISCHARGE
