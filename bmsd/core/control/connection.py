"""What joins a pack to its DC bus besides bmsd's commands: a device's own switches, a weld, or no relay at all."""

from collections.abc import Sequence

from bmsd.config.pack import Pack
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Cause, Directions, Fault, Readings, relay_subject

WELDS = ("relay_welded", "current_while_open")
CARRIED_BY = {"charge": CHARGE, "discharge": DISCHARGE, "precharge": DISCHARGE}  # with separate relays


class Connection:
    """One pack's connection as of the last cycle, in sets of directions."""

    def __init__(self, pack: Pack) -> None:
        self.permitted = BOTH  # by all of the pack's devices
        self.switched_off = NEITHER  # by a device's own switch, which is known to be open
        self._has_relays = bool(pack.relays.fitted)
        self._welded = NEITHER
        self._weld_found_s: float | None = None

    @property
    def cannot_disconnect(self) -> Directions:
        """The directions in which current can flow whatever bmsd commands."""
        return (self._welded if self._has_relays else BOTH) - self.switched_off

    def step(self, pack: Pack, readings: Readings, faults: Sequence[Fault], now_s: float) -> None:
        self.permitted = BOTH
        self.switched_off = NEITHER
        for permit in readings.permits:
            self.permitted &= permit.allowed
            if permit.is_enforced:
                self.switched_off |= BOTH - permit.allowed

        causes = [fault.cause for fault in faults if fault.cause.name in WELDS]
        if not causes:
            self._welded = NEITHER
            self._weld_found_s = None
            return
        if self._weld_found_s is None:
            self._weld_found_s = now_s
        # A weld stops showing once the inverter has stopped, so it is remembered until its fault is reset.
        for cause in causes:
            self._welded |= BOTH if pack.relays.wiring == "main" else _named_by(cause)
        # A cause names only the first weld. It opens every relay, so whatever still conducts later is another.
        if now_s - self._weld_found_s > max(pack.delays.relay_s, pack.delays.current_stop_s):
            self._welded |= _conducting(pack, readings)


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
