"""The charge controller, and how packs share a charger and a load."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.base import Table
from bmsd.config.hardware import MAX_PACK_NODE_ID
from bmsd.config.limits import Current


class Charging(Table):
    """The `charging` table, for a charger that bmsd controls."""

    current_a: Current
    """The current of the constant-current phase."""
    node: Annotated[int, Field(ge=1, le=MAX_PACK_NODE_ID)] = 1
    """The charger's node ID. An Elcon has none."""
    tail_a: Current | None = None
    """The charge ends once the current is under this. Default: C/20."""
    precharge_s: Annotated[float, Field(ge=10, le=86_400)] = 1800
    """The time that a cell under `cell_min_v` has to recover at C/10. Only time with current flowing counts."""
    absorption_s: Annotated[float, Field(ge=10, le=86_400)] = 14_400
    """The longest time at constant voltage."""
    restart_pct: Annotated[float, Field(ge=1, le=50)] = 10
    """Charging starts again once this much of the charge has been used."""


class Sharing(Table):
    """The `[sharing]` table, for packs on one charger and one load."""

    mode: Literal["one-at-a-time", "parallel"]
    """`"parallel"` joins the packs as one battery. `"one-at-a-time"` never joins them, and needs `relay_feedback` and a
    `charging` table in each pack."""
    match_v: Annotated[float, Field(gt=0, le=50)] | None = None
    """In parallel, a pack's voltage must be this close to the others' before it joins. Default: 1 % of the nominal
    voltage."""
    charge_order: list[str] | None = None
    """One at a time, the packs' names in the order in which they are charged. Default: the file's order."""
    discharge_order: list[str] | None = None
    """The same, for discharging. Default: the file's order."""
