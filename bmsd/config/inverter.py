"""The inverter, or the vehicle's controller, that the packs report to."""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require
from bmsd.config.sim import Amount

# It drops a voltage limit outside these, and says nothing.
SMA_LOWEST_V, SMA_HIGHEST_DISCHARGE_V, SMA_HIGHEST_CHARGE_V = 41.0, 48.0, 63.0
MAX_NAME_LENGTH = 16
HIGH_VOLTAGE_ADVICE = 'Use "byd" or "pylontech-hv" for a high-voltage inverter, or "simpbms" for a vehicle'


class Traits(NamedTuple):
    """What a dialect asks of the config."""

    serves: Literal["48 V", "high voltage", "vehicle"]
    variants: set[str]  # The keys that it takes, of those that not every dialect does.
    why_own_bus: str | None = None
    overrides_soc: bool = False  # By default.


_LOW_VOLTAGE = {"charging_is_positive", "least_current_a", "pad_frames"}
TRAITS = {
    "pylontech": Traits("48 V", _LOW_VOLTAGE),
    "sma": Traits("48 V", _LOW_VOLTAGE, "SMA forbids other frames"),
    "victron": Traits("48 V", _LOW_VOLTAGE),
    "byd": Traits(
        "high voltage",
        {"soc_override"},
        "byd's IDs clash with those of cell boards, and some inverters take any frame for a live battery",
        overrides_soc=True,
    ),
    "pylontech-hv": Traits(
        "high voltage",
        {"soc_override", "charging_is_positive", "discharge_limit_is_negative", "address", "name", "layout"},
        "a pylontech-hv inverter may search for its battery with the frames of other dialects",
    ),
    "simpbms": Traits("vehicle", {"charging_is_positive", "voltage_step_v"}),
}


class InverterSim(Table):
    """The simulated inverter's sun and house."""

    solar_peak_w: Amount = 0
    house_w: Amount = 0
    start_hour: Annotated[float, Field(ge=0, le=24)] = 12
    obeys_limits: bool = True
    ignores_zero_limits: bool = False


class Layout(Table):
    """The product that a pylontech-hv inverter is told it has, for one that accepts only Pylontech's own."""

    modules: Annotated[int, Field(ge=1, le=255)]
    cells_per_module: Annotated[int, Field(ge=1, le=255)]
    nominal_v: Annotated[int, Field(ge=1, le=65_535)]
    capacity_ah: Annotated[int, Field(ge=1, le=65_535)]


class Inverter(Table):
    """The `[inverter]` table."""

    dialect: Literal["pylontech", "sma", "victron", "byd", "pylontech-hv", "simpbms"]
    channel: str | int
    interface: str = "socketcan"
    charging_is_positive: bool = True
    least_current_a: Annotated[float, Field(ge=0, le=1)] = 0
    pad_frames: bool = False
    max_current_a: Annotated[float, Field(ge=1)] | None = None
    float_cell_v: float | None = None
    soc_override: bool | None = None
    discharge_limit_is_negative: bool = False
    address: Annotated[int, Field(ge=0, le=15)] = 0
    name: str = "PYLONTECH"
    layout: Layout | None = None
    voltage_step_v: float = 0.01
    sim: InverterSim = InverterSim()

    @property
    def traits(self) -> Traits:
        return TRAITS[self.dialect]

    @property
    def overrides_soc(self) -> bool:
        return self.traits.overrides_soc if self.soc_override is None else self.soc_override

    def discharge_limit_v(self, empty_v: float) -> float:
        """The nearest that it takes."""
        return min(max(empty_v, SMA_LOWEST_V), SMA_HIGHEST_DISCHARGE_V) if self.dialect == "sma" else empty_v

    @model_validator(mode="after")
    def _variants_suit_the_dialect(self) -> Self:
        for key in sorted(self.model_fields_set - self.traits.variants):
            owners = ", ".join(name for name, traits in TRAITS.items() if key in traits.variants)
            require(
                not owners, key, f"the {self.dialect} dialect has no such setting, which is for {owners}; remove it"
            )
        is_plain = self.name.isascii() and self.name.isprintable() and 0 < len(self.name) <= MAX_NAME_LENGTH
        require(is_plain, "name", f"use 1 to {MAX_NAME_LENGTH} printable ASCII characters")
        require(self.voltage_step_v in (0.01, 0.1), "voltage_step_v", "use 0.01 or 0.1")
        return self
