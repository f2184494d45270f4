"""Packs in parallel. One joins only when its voltage matches, or the others would discharge into it."""

import math

from bmsd.config.root import Config
from bmsd.core.controller import Controller
from bmsd.core.sharing import Holds
from bmsd.core.types import BOTH, Readings

MATCH_SHARE = 0.01  # of the nominal voltage: 0.5 V for 16 LFP cells
SETTLE_S = 1.0


class Parallel:
    def __init__(self, config: Config, controllers: dict[str, Controller]) -> None:
        assert config.sharing
        pack = next(iter(config.packs.values()))
        self._controllers = controllers
        self._match_v = config.sharing.match_v or MATCH_SHARE * pack.cells * pack.profile.nominal_v
        self._matched_s = dict.fromkeys(controllers, math.inf)  # since when

    def step(self, readings: dict[str, Readings], now_s: float) -> Holds:
        controllers = self._controllers
        joined = [
            name
            for name, controller in controllers.items()
            if controller.outputs - {"fan", "alarm"} or any(readings[name].contacts_closed.values())
        ]
        # With none on the bus, one goes first: a healthy one if there is one, then the fullest.
        ready = {name: each.protection.allowed.difference(each.own_holds()) for name, each in controllers.items()}
        first = max(controllers, key=lambda name: (len(ready[name]), controllers[name].string_v or 0.0))

        holds: Holds = {}
        for name, controller in controllers.items():
            others = [other for other in joined or [first] if other != name]
            gaps_v = [abs((controller.string_v or math.inf) - (controllers[o].string_v or -math.inf)) for o in others]
            gap_v = max(gaps_v, default=0.0)
            matches = gap_v <= self._match_v and (bool(joined) or name == first)
            self._matched_s[name] = min(self._matched_s[name], now_s) if matches else math.inf
            may_join = now_s - self._matched_s[name] >= SETTLE_S
            why = f"waiting until its voltage is within {self._match_v:.2f} V of the other packs'"
            holds[name] = {} if may_join else dict.fromkeys(BOTH - controller.connected, why)
        return holds
