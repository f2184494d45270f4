"""The way into the core: all of a daemon's packs, and how they share a charger, a load or an inverter."""

from bmsd.config.root import Config
from bmsd.core.control.battery import Battery
from bmsd.core.control.parallel import Parallel
from bmsd.core.control.sharing import OneAtATime
from bmsd.core.controller import Controller, Switching
from bmsd.core.types import Decision, Readings

SHARING: dict[str, type[OneAtATime | Parallel]] = {"one-at-a-time": OneAtATime, "parallel": Parallel}


class System:
    """The battery system: a `Controller` for each pack."""

    def __init__(self, config: Config) -> None:
        self.controllers = {
            name: Controller(pack, config.poll, has_inverter=bool(config.inverter))
            for name, pack in config.packs.items()
        }
        controls = {name: controller.control for name, controller in self.controllers.items()}
        self._sharing = SHARING[config.sharing.mode](config.sharing, controls) if config.sharing else None
        self.battery = Battery(config.inverter, controls) if config.inverter else None
        self._bars = self.battery.bars if self.battery else None

    def configure(self, config: Config) -> None:
        """Take up new settings for the same packs and wiring. Nothing that is known or under way is forgotten."""
        for name, controller in self.controllers.items():
            controller.configure(config.packs[name], config.poll)

    def switch(self, readings: dict[str, Readings], now_s: float) -> dict[str, Switching]:
        """The first half of a cycle, which ends at the relay commands."""
        permits = self._sharing.step(readings, now_s) if self._sharing else {}
        if self._bars and self._bars.permit:
            permits = {name: [self._bars.permit, *permits.get(name, ())] for name in self.controllers}
        return {
            name: controller.switch(readings[name], now_s, permits=permits.get(name, ()))
            for name, controller in self.controllers.items()
        }

    def regulate(self, switchings: dict[str, Switching]) -> dict[str, Decision]:
        """The second half of a cycle: estimation and control."""
        decisions = {name: each.regulate(switchings[name]) for name, each in self.controllers.items()}
        if self._bars:
            self._bars.step(next(iter(switchings.values())).elapsed_s)
        return decisions

    def step(self, readings: dict[str, Readings], now_s: float) -> dict[str, Decision]:
        """Both halves, for a caller with no relay waiting."""
        return self.regulate(self.switch(readings, now_s))
