"""The ceiling and the floor of the state of charge. Each sets one current limit to zero, and neither is a fault."""

from bmsd.config.live import LiveConfig
from bmsd.config.outputs import SOC_HYSTERESIS_PCT
from bmsd.core.types import CHARGE, DISCHARGE, Estimate, Permit

DAY_S = 86_400.0


class Stop:
    """Stops one direction at a level. For the floor, every figure is negated, so that beyond is always above."""

    def __init__(self) -> None:
        self.is_reached = False
        self._level_pct = 0.0
        self._reached_at_pct = 0.0  # The estimate, when the level was last seen to be reached.

    def step(self, level_pct: float | None, soc_pct: float, by_voltage_pct: float | None) -> None:
        """`by_voltage_pct` takes the place of an estimate that is too uncertain."""
        if level_pct is None or level_pct > self._level_pct:
            self.is_reached = False
        if level_pct is None:
            return
        self._level_pct = level_pct
        if (soc_pct if by_voltage_pct is None else by_voltage_pct) >= level_pct:
            self.is_reached = True
            self._reached_at_pct = soc_pct
        else:
            # The voltage relaxes once the current stops. But even an uncertain estimate counts a change correctly.
            from_pct = level_pct if by_voltage_pct is None else self._reached_at_pct
            self.is_reached &= soc_pct > from_pct - SOC_HYSTERESIS_PCT


class SocLimiter:
    """Gives the permits of the ceiling and the floor, and lifts the config's ceiling for a full charge."""

    def __init__(self, live: LiveConfig) -> None:
        self._live = live
        self._ceiling, self._floor = Stop(), Stop()
        self.permits: list[Permit] = []
        self.ceiling_pct: float | None = None  # The ceiling in force.
        self.wants_full_charge = False
        self.is_full_charge_shared = False  # A pack in parallel wants one, which this ceiling would stop.
        self.is_lifted = False
        self.goes_by_voltage = False

    def step(self, estimate: Estimate, since_full_s: float, ordered_pct: float | None, is_full_ordered: bool) -> None:
        """`ordered_pct` is the lowest ceiling that an order sets. Nothing lifts that one."""
        settings = self._live.pack.soc_limits
        is_due = 0 < settings.full_every_days * DAY_S <= since_full_s
        self.wants_full_charge = (settings.max_pct < 100 and is_due) or is_full_ordered
        self.is_lifted = settings.max_pct < 100 and (self.wants_full_charge or self.is_full_charge_shared)
        ceiling_pct = min(100 if self.is_lifted else settings.max_pct, ordered_pct or 100)
        self.ceiling_pct = ceiling_pct if ceiling_pct < 100 else None
        self.permits = []
        if estimate.soc_pct is None:
            return

        self.goes_by_voltage = estimate.by_voltage_pct is not None
        at_least_pct, at_most_pct = estimate.by_voltage_pct or (None, None)
        self._ceiling.step(self.ceiling_pct, estimate.soc_pct, at_least_pct)
        self._floor.step(-settings.min_pct or None, -estimate.soc_pct, None if at_most_pct is None else -at_most_pct)
        how = ", going by the rested voltage because the estimate is too uncertain" if self.goes_by_voltage else ""
        if self._ceiling.is_reached:
            reason = f"the charge is at its ceiling of {ceiling_pct:g} %{how}"
            self.permits.append(Permit(DISCHARGE, reason, opens_relays=False))
        if self._floor.is_reached:
            reason = f"the charge is at its floor of {settings.min_pct:g} %{how}"
            self.permits.append(Permit(CHARGE, reason, opens_relays=False))
