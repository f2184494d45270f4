"""Combines the permits of a pack. The least wins, so no permit can widen what another one allows."""

import math
from collections.abc import Sequence

from bmsd.core.types import BOTH, NEITHER, Permit


class Permits:
    """What all of one cycle's permits allow together."""

    def __init__(self, permits: Sequence[Permit] = ()) -> None:
        self.given = permits
        self.max_charge_a = self.max_discharge_a = self.max_charge_v = math.inf
        self.min_discharge_v = 0.0
        self.asks_for_charge = self.asks_for_full_charge = False
        self.holds: dict[str, str] = {}  # The directions whose relay must open, each with the last reason given.
        self.zero_limit = NEITHER  # The directions that only a current limit of zero stops.
        self.switched_off = NEITHER  # The directions that a device's own switch is known to stop.
        for permit in permits:
            self.max_charge_a = min(self.max_charge_a, permit.max_charge_a)
            self.max_discharge_a = min(self.max_discharge_a, permit.max_discharge_a)
            self.max_charge_v = min(self.max_charge_v, permit.max_charge_v)
            self.min_discharge_v = max(self.min_discharge_v, permit.min_discharge_v)
            self.asks_for_charge |= permit.asks_for_charge
            self.asks_for_full_charge |= permit.asks_for_full_charge
            if permit.opens_relays:
                self.holds |= dict.fromkeys(BOTH - permit.allowed, permit.reason)
            else:
                self.zero_limit |= BOTH - permit.allowed
            if permit.is_enforced:
                self.switched_off |= BOTH - permit.allowed

    def without(self, permit: Permit | None) -> "Permits":
        """What the others allow. The giver of a permit judges by this, or it would never end its own restriction."""
        return Permits([other for other in self.given if other is not permit]) if permit else self
