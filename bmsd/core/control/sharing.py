"""Packs at different voltages that share a charger and a load: one at a time on each, break before make."""

import math

from bmsd.config.root import Config
from bmsd.core.control.power_control import PowerControl
from bmsd.core.types import Readings

Holds = dict[str, dict[str, str]]  # by pack, then direction

# The switches that join a pack to each shared bus, and what is on that bus
BUSES = {"discharge": (("discharge", "precharge"), "load"), "charge": (("charge",), "charger")}


class OneAtATime:
    def __init__(self, config: Config, controls: dict[str, PowerControl]) -> None:
        assert config.sharing
        self._controls = controls
        self._orders = {
            "charge": config.sharing.charge_order or list(controls),
            "discharge": config.sharing.discharge_order or list(controls),
        }
        self._owners: dict[str, str | None] = dict.fromkeys(BUSES)
        self._open_since_s = {(name, direction): math.inf for name in controls for direction in BUSES}
        self.configure(config)

    def configure(self, config: Config) -> None:
        relay_s = max(pack.delays.relay_s for pack in config.packs.values())
        # A charger that missed its last command keeps the other pack's voltage until its lease ends.
        self._gaps_s = {"discharge": relay_s, "charge": max(relay_s, config.poll.lease_s + 2 * config.poll.period_s)}

    def step(self, readings: dict[str, Readings], now_s: float) -> Holds:
        holds: Holds = {name: {} for name in self._controls}
        for direction, (switches, device) in BUSES.items():
            for name, control in self._controls.items():
                contacts = readings[name].contacts_closed
                is_open = contacts.get(direction) is False and not any(map(contacts.get, switches))
                is_open = is_open and control.safety.outputs.isdisjoint(switches)
                since_s = self._open_since_s[name, direction]
                self._open_since_s[name, direction] = min(since_s, now_s) if is_open else math.inf

            owner = self._owners[direction] = self._choose(direction)
            for name, control in self._controls.items():
                others = (self._open_since_s[other, direction] for other in self._controls if other != name)
                is_clear = now_s - max(others, default=-math.inf) >= self._gaps_s[direction]
                if name != owner:
                    holds[name][direction] = f"{owner} has the {device}" if owner else f"no pack can take the {device}"
                elif not is_clear and control.safety.outputs.isdisjoint(switches):
                    holds[name][direction] = f"waiting until the other packs are seen to be off the {device}"
        return holds

    def _choose(self, direction: str) -> str | None:
        """A pack under test first; then by the order, though a charge is finished before the next begins."""
        ranks = {}
        for place, name in enumerate(self._orders[direction]):
            control = self._controls[name]
            assert control.cycler
            assert control.charger
            if direction not in control.safety.protection.allowed or direction in control.holds():
                continue
            is_owner, is_not_on_test = name == self._owners[direction], control.cycler.phase is None
            if direction == "charge":
                feeds_load = name == self._owners["discharge"]  # and so might never finish
                ranks[name] = (is_not_on_test, control.charger.is_full, feeds_load, not is_owner, place)
            elif not control.cycler.is_empty:
                ranks[name] = (is_not_on_test, False, False, False, place)
        return min(ranks, key=ranks.__getitem__, default=None)
