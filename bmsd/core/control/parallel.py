"""Packs in parallel. One joins only when its voltage matches, or the others would discharge into it.

A pack that bmsd cannot disconnect never waits. It is on the bus already, so the others must match it.
"""

import math

from bmsd.config.charging import Sharing
from bmsd.core.control.power_control import PowerControl
from bmsd.core.control.welds import is_one_pole_open
from bmsd.core.safety.actuators import LIMIT_IGNORED_DEADBANDS
from bmsd.core.safety.debounce import DebounceTimer
from bmsd.core.types import BOTH, NEITHER, Permit, Readings

MATCH_FRACTION = 0.01  # A fraction of the nominal voltage: 0.5 V for 16 LFP cells.
SETTLE_S = 1.0
SPENT_PCT, WORTHWHILE_PCT = 2.0, 15.0


class Parallel:
    """Gives each pack a permit that keeps it off the bus until its voltage matches."""

    def __init__(self, settings: Sharing, controls: dict[str, PowerControl]) -> None:
        self._controls = controls
        self._matched_timers = {name: DebounceTimer() for name in controls}
        self._first = next(iter(controls))  # This pack joins first when the bus is dead.
        pack = controls[self._first].pack
        self._match_v = settings.match_v or MATCH_FRACTION * pack.cells * pack.profile.nominal_v

    def step(self, readings: dict[str, Readings], now_s: float) -> dict[str, list[Permit]]:
        controls = self._controls
        joined = [name for name in controls if self._is_joined(name, readings[name])]
        self._note_cross_charging(joined, readings)
        wants_full_charge = any(controls[name].soc_limiter.wants_full_charge for name in joined)
        for control in controls.values():
            control.soc_limiter.is_full_charge_shared = wants_full_charge
        self._elect()
        # Spent packs must not keep a charged one off the bus, and the house dark.
        must_yield = bool(joined) and not any(self._can_supply(name, SPENT_PCT) for name in joined)
        must_yield = must_yield and self._first not in joined and self._can_supply(self._first, WORTHWHILE_PCT)
        must_yield = must_yield and not any(controls[name].cannot_disconnect for name in joined)

        permits = {}
        for name, control in controls.items():
            if not control.pack.relays.fitted:
                continue
            others_v = [controls[other].string_v or -math.inf for other in joined if other != name]
            gap_v = max((abs((control.string_v or math.inf) - other_v) for other_v in others_v), default=0.0)
            matches = gap_v <= self._match_v and (bool(joined) or name == self._first)
            if self._matched_timers[name].step(matches, now_s) < SETTLE_S:
                why = f"waiting until its voltage is within {self._match_v:.2f} V of the other packs'"
                permits[name] = [Permit(control.connected, why)]
            if must_yield and name in joined:
                permits[name] = [Permit(NEITHER, f"it is spent, and gives way to {self._first}")]

        # The bus never rises above the lowest voltage limit, so that is where every pack's charge must end.
        limit_v = min((permit.max_charge_v for name in joined for permit in readings[name].permits), default=math.inf)
        if limit_v < math.inf:
            shared = Permit(BOTH, "the lowest charge voltage of the packs", max_charge_v=limit_v)
            permits = {name: [shared, *permits.get(name, ())] for name in controls}
        return permits

    def _is_joined(self, name: str, readings: Readings) -> bool:
        control = self._controls[name]
        if control.cannot_disconnect:
            return True
        is_seen_closed = any(readings.contacts_closed.values()) and not is_one_pole_open(control.pack, readings)
        is_closed = bool(control.connected) or is_seen_closed
        return is_closed and bool(control.pack.relays.fitted)

    def _note_cross_charging(self, joined: list[str], readings: dict[str, Readings]) -> None:
        """Packs charge one another with the inverter idle. Only the sum of their currents is the inverter's."""
        currents_a = [readings[name].current_a for name in joined]
        idle_a = LIMIT_IGNORED_DEADBANDS * max((self._controls[name].pack.deadband_a for name in joined), default=0.0)
        is_inverter_charging = None not in currents_a and sum(filter(None, currents_a)) > idle_a
        for control in self._controls.values():
            control.may_be_fed_by_other_packs = not is_inverter_charging

    def _elect(self) -> None:
        """Who goes first onto an empty bus: a healthy pack, then the fullest. Noise does not change the choice."""

        def rank(name: str) -> tuple[bool, int, float]:
            voltage_v = (self._controls[name].string_v or 0.0) + self._match_v * (name == self._first)
            return self._can_supply(name, SPENT_PCT), len(self._ready(name)), voltage_v

        self._first = max(self._controls, key=rank)

    def _ready(self, name: str) -> frozenset[str]:
        control = self._controls[name]
        return (control.safety.protection.allowed - control.permits.zero_limit).difference(control.own_holds())

    def _can_supply(self, name: str, min_pct: float) -> bool:
        soc_pct = self._controls[name].estimation.estimate.soc_pct or 0.0
        return "discharge" in self._ready(name) and soc_pct >= min_pct
