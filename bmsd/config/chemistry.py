"""Chemistry profiles: one TOML file each in chemistries/."""

import tomllib
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import Annotated

from pydantic import Field

from bmsd.config.base import Table
from bmsd.config.cell_model import CellModel

_FOLDER = Path(__file__).with_name("chemistries")
CHEMISTRIES = sorted(path.stem for path in _FOLDER.glob("*.toml"))


class OperatingWindow(Table):
    """The voltages and temperatures within which a cell may be used."""

    cell_max_v: float
    cell_min_v: float
    max_temperature_c: float
    min_temperature_c: float
    charge_max_temperature_c: float
    charge_min_temperature_c: float


class Defaults(OperatingWindow):
    """A chemistry's default limits. Its currents are C rates, so that they suit any capacity."""

    charge_max_c_rate: float
    discharge_max_c_rate: float


class Advice(Table):
    """Gentler limits than the defaults, which cannot change under the configs that rely on them."""

    why: str
    c_rates: dict[str, float] = Field(default={})  # This and `volts` are keyed by the name in `limits`.
    volts: dict[str, float] = Field(default={})


class ChargePoint(Table):
    """The fastest charge that a cell this cold can take."""

    temperature_c: Annotated[float, Field(ge=-60, le=100)]
    c_rate: Annotated[float, Field(ge=0, le=1000)]


class Margins(Table):
    """Distances inside the voltage limits, so that they follow a limit that the user moves."""

    target_v: float
    high_warning_v: float
    high_release_v: float
    low_warning_v: float
    low_release_v: float


class Survives(Table):
    """No config may set a limit beyond these."""

    max_v: float
    too_deep_v: float
    max_temperature_c: float
    min_temperature_c: float
    charge_min_temperature_c: float


class Plateau(Table):
    """The flat part of the curve, where voltage says nothing of charge."""

    top_v: float
    rise_v_per_c_rate: float


class Chemistry(Table):
    """The profile of one chemistry."""

    source: str
    nominal_v: float
    full_v: float | None = None  # A cell is full at this voltage and a tail current.
    makes_differ_v: float  # How far one make's rested voltage is from another's at the same charge.
    plausible_min_v: float
    plausible_max_v: float
    charge_ends_by_voltage: bool = True
    float_v: float | None = None  # A cell is held at this voltage after a charge, at 25 °C.
    compensation_v_per_k: float = 0  # The temperature compensation of the charge and float voltages.
    is_capacitor: bool = False  # Its SOC follows its voltage, between the config's limits.
    charge_loss_pct: float = 0  # How much of a charge may go into gas and heat.
    keeps_charge: bool = False  # A healthy cell loses next to none, so a leak or a lost capacity can be judged.
    defaults: Defaults
    advice: Advice = Advice(why="")
    margins: Margins
    survives: Survives
    plateau: Plateau | None = None
    cold_charge: list[ChargePoint] = Field(default=[])
    model: CellModel

    @cached_property
    def takes_overcharge(self) -> bool:
        """Lead-acid and nickel cells turn surplus charge into gas and heat, and are held full that way."""
        return self.float_v is not None or not self.charge_ends_by_voltage

    @cached_property
    def flattest_v_per_pct(self) -> float:
        """The slope of the open-circuit voltage curve where it is least."""
        stretches = pairwise(zip(self.model.ocv_soc_pct, self.model.ocv_v, strict=True))
        return min((high_v - low_v) / (high_pct - low_pct) for (low_pct, low_v), (high_pct, high_v) in stretches)


@cache
def chemistry_named(name: str) -> Chemistry:
    return Chemistry.model_validate(tomllib.loads((_FOLDER / f"{name}.toml").read_text("utf-8")))
