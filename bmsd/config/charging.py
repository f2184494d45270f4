"""The charge controller, and how packs share a charger and a load."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.base import Table
from bmsd.config.hardware import MAX_PACK_NODE_ID
from bmsd.config.limits import Current


class Charging(Table):
    """The `charging` table, for a charger that bmsd controls."""

    current_a: Current
    node: Annotated[int, Field(ge=1, le=MAX_PACK_NODE_ID)] = 1
    tail_a: Current | None = None
    precharge_s: Annotated[float, Field(ge=10, le=86_400)] = 1800
    absorption_s: Annotated[float, Field(ge=10, le=86_400)] = 14_400
    restart_pct: Annotated[float, Field(ge=1, le=50)] = 10


class Sharing(Table):
    """The `[sharing]` table, for packs on one charger and one load."""

    mode: Literal["one-at-a-time", "parallel"]
    match_v: Annotated[float, Field(gt=0, le=50)] | None = None
    charge_order: list[str] | None = None
    discharge_order: list[str] | None = None
