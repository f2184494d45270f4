"""Packs at different voltages that share a charger and a load: one at a time on each, break before make."""

import math

from bmsd.config.charging import Sharing
from bmsd.core.control.power_control import PowerControl
from bmsd.core.safety.debounce import DebounceTimer
from bmsd.core.types import BOTH, Permit, Readings

# The switches that join a pack to each shared bus, and what is on that bus
BUSES = {"discharge": (("discharge", "precharge"), "load"), "charge": (("charge",), "charger")}


class OneAtATime:
    """Gives the charger to one pack and the load to one pack, through a permit for each of the others."""

    def __init__(self, settings: Sharing, controls: dict[str, PowerControl]) -> None:
        self._controls = controls
        self._orders = {
            "charge": settings.charge_order or list(controls),
            "discharge": settings.discharge_order or list(controls),
        }
        self._owners: dict[str, str | None] = dict.fromkeys(BUSES)
        self._open_timers = {(name, direction): DebounceTimer() for name in controls for direction in BUSES}

    def step(self, readings: dict[str, Readings], now_s: float) -> dict[str, list[Permit]]:
        permits: dict[str, list[Permit]] = {name: [] for name in self._controls}
        for direction, (switches, device) in BUSES.items():
            open_for_s = {}
            for name, control in self._controls.items():
                contacts = readings[name].contacts_closed
                is_open = contacts.get(direction) is False and not any(map(contacts.get, switches))
                is_open = is_open and control.safety.outputs.isdisjoint(switches)
                open_for_s[name] = self._open_timers[name, direction].step(is_open, now_s)

            owner = self._owners[direction] = self._choose(direction)
            for name, control in self._controls.items():
                others_s = min((open_for_s[other] for other in self._controls if other != name), default=math.inf)
                if name != owner:
                    why = f"{owner} has the {device}" if owner else f"no pack can take the {device}"
                    permits[name].append(Permit(BOTH - {direction}, why))
                elif control.safety.outputs.isdisjoint(switches) and others_s < self._gap_s(direction):
                    why = f"waiting until the other packs are seen to be off the {device}"
                    permits[name].append(Permit(BOTH - {direction}, why))
        return permits

    def _gap_s(self, direction: str) -> float:
        """The time between one pack's opening and the next one's closing."""
        relay_s = max(control.pack.delays.relay_s for control in self._controls.values())
        poll = next(iter(self._controls.values())).live.poll
        # A charger that missed its last command keeps the other pack's voltage until that command times out.
        return max(relay_s, poll.lease_s + 2 * poll.period_s) if direction == "charge" else relay_s

    def _choose(self, direction: str) -> str | None:
        """A pack in a test cycle goes first, then the config's order. One charge is finished before the next begins."""
        ranks = {}
        for place, name in enumerate(self._orders[direction]):
            control = self._controls[name]
            assert control.cycler
            assert control.charger
            if direction not in control.safety.protection.allowed or direction in control.own_holds():
                continue
            is_owner, is_not_on_test = name == self._owners[direction], control.cycler.phase is None
            if direction == "charge":
                feeds_load = name == self._owners["discharge"]  # Its charge might then never finish.
                ranks[name] = (is_not_on_test, control.charger.is_full, feeds_load, not is_owner, place)
            elif not control.cycler.is_empty:
                ranks[name] = (is_not_on_test, False, False, False, place)
        return min(ranks, key=ranks.__getitem__, default=None)
