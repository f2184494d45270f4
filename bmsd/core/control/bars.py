"""The directions that are barred to an inverter which ignores a zero current limit.

Such an inverter can be stopped in one direction, by telling it that the battery is full or empty. Nothing stops it in
both, so then the relays open. The limits that it is sent are zero while they are open, and so cannot say when to close.
A direction is judged by its room instead: the current that the cells and the other permits would allow.
"""

from collections.abc import Collection

from bmsd.core.control.permits import Permits
from bmsd.core.control.power_control import PowerControl
from bmsd.core.safety.debounce import FAULT_DECREMENT_RATIO, DebounceCounter
from bmsd.core.types import BOTH, NEITHER, Directions, Permit

LIMIT_STEP_A = 0.1  # A smaller limit is sent as zero.
RELEASE_A = 2 * LIMIT_STEP_A
OPEN_AFTER_S = 1.0
FIRST_DELAY_S, MAX_DELAY_S = 10.0, 600.0

NOT_JUDGED = Permit(NEITHER, "waiting for a full set of readings within limits")
BOTH_BARRED = Permit(
    NEITHER,
    "the battery can take neither charge nor discharge, and the inverter may ignore a zero limit. "
    "It closes again once either is possible",
)


class Bar:
    """One direction's bar. It lifts after a delay, which doubles whenever the room proves to be only a rebound."""

    def __init__(self) -> None:
        self.is_set = False
        self._room = DebounceCounter(FIRST_DELAY_S)
        self._lifted_for_s = MAX_DELAY_S

    def set(self) -> None:
        if not self.is_set:
            has_returned = self._lifted_for_s < MAX_DELAY_S
            self._room = DebounceCounter(min(2 * self._room.limit, MAX_DELAY_S) if has_returned else FIRST_DELAY_S)
            self._lifted_for_s = 0.0
            self.is_set = True

    def step(self, room_a: float, elapsed_s: float) -> None:
        if self.is_set:
            self.is_set = not self._room.step(room_a >= RELEASE_A, elapsed_s)
        else:
            self._lifted_for_s += elapsed_s


class Bars:
    """Bars each direction that has no room, and gives every pack a permit that opens its relays while both are."""

    def __init__(self, controls: Collection[PowerControl]) -> None:
        self._controls = controls
        self._bars = {direction: Bar() for direction in BOTH}
        # The count starts full, so that a battery with no room does not close for a moment at the start.
        self._no_way = DebounceCounter(OPEN_AFTER_S, FAULT_DECREMENT_RATIO, OPEN_AFTER_S / 2, count=OPEN_AFTER_S)
        self.room_a = dict.fromkeys(BOTH, 0.0)
        self.barred = BOTH
        self.permit: Permit | None = NOT_JUDGED

    def step(self, elapsed_s: float) -> None:
        """Runs after the packs' limits are worked out. The permit is for the next cycle."""
        packs = [_room_a(control, control.permits.without(self.permit)) for control in self._controls]
        self.room_a = {way: min((pack[way] for pack in packs if way in pack), default=0.0) for way in BOTH}
        if not any(packs):  # Something else keeps every relay open, and has its own delay for closing them.
            self.barred = BOTH
            return

        for direction, bar in self._bars.items():
            bar.step(self.room_a[direction], elapsed_s)
        lacking = {direction for direction, room_a in self.room_a.items() if room_a < LIMIT_STEP_A}
        # The first bar is set at once. The second opens the relays, which one sample must not do.
        would_open = lacking | self._set_bars == BOTH
        if self._no_way.step(would_open, elapsed_s) or not would_open:
            for direction in lacking:
                self._bars[direction].set()
        self.barred = self._set_bars
        self.permit = BOTH_BARRED if self.barred == BOTH else None

    @property
    def _set_bars(self) -> Directions:
        return frozenset(direction for direction, bar in self._bars.items() if bar.is_set)


def _room_a(control: PowerControl, permits: Permits) -> dict[str, float]:
    """One pack's room, in each direction in which these permits would leave it connected."""
    granted = control.safety.protection.allowed.difference(permits.holds)
    is_held_open = control.pack.relays.wiring == "main" and bool(permits.holds)
    connected = (NEITHER if is_held_open else granted - permits.switched_off) | control.cannot_disconnect
    cells_a = control.limiter.room_a
    permitted_a = {"charge": permits.max_charge_a, "discharge": permits.max_discharge_a}
    usable = granted - permits.zero_limit
    return {way: min(cells_a[way], permitted_a[way]) if way in usable else 0.0 for way in connected}
