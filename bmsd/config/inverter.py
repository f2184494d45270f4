"""The inverter that the packs report to."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.base import Table
from bmsd.config.sim import Amount

# It drops a voltage limit outside these, and says nothing.
SMA_LOWEST_V, SMA_HIGHEST_DISCHARGE_V, SMA_HIGHEST_CHARGE_V = 41.0, 48.0, 63.0


class InverterSim(Table):
    """The simulated inverter's sun and house."""

    solar_peak_w: Amount = 0
    house_w: Amount = 0
    start_hour: Annotated[float, Field(ge=0, le=24)] = 12
    obeys_limits: bool = True


class Inverter(Table):
    """The `[inverter]` table."""

    dialect: Literal["pylontech", "sma", "victron"]
    channel: str | int
    interface: str = "socketcan"
    charging_is_positive: bool = True
    least_current_a: Annotated[float, Field(ge=0, le=1)] = 0
    float_cell_v: float | None = None
    sim: InverterSim = InverterSim()

    def discharge_limit_v(self, empty_v: float) -> float:
        """The nearest that it takes."""
        return min(max(empty_v, SMA_LOWEST_V), SMA_HIGHEST_DISCHARGE_V) if self.dialect == "sma" else empty_v
