"""The inverter that the packs report to."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.base import Table
from bmsd.config.sim import Amount


class InverterSim(Table):
    solar_peak_w: Amount = 0
    house_w: Amount = 0
    start_hour: Annotated[float, Field(ge=0, le=24)] = 12
    obeys_limits: bool = True


class Inverter(Table):
    dialect: Literal["pylontech", "sma", "victron"]
    channel: str | int
    interface: str = "socketcan"
    charging_is_positive: bool = True
    least_current_a: Annotated[float, Field(ge=0, le=1)] = 0
    float_cell_v: float | None = None
    sim: InverterSim = InverterSim()
