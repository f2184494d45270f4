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
    """The solar power at noon. It follows a half sine from 06:00 to 18:00."""
    house_w: Amount = 0
    """The house's load. It is three times as high from 18:00 to 21:00."""
    start_hour: Annotated[float, Field(ge=0, le=24)] = 12
    """The time of day at the start."""
    obeys_limits: bool = True
    """With false, the inverter ignores the limits that it is sent."""
    ignores_zero_limits: bool = False
    """Like a Deye, it takes a zero limit for no limit, and charges from the grid at C/10 while it is told 0 %."""


class Layout(Table):
    """The product that a pylontech-hv inverter is told it has, for one that accepts only Pylontech's own."""

    modules: Annotated[int, Field(ge=1, le=255)]
    cells_per_module: Annotated[int, Field(ge=1, le=255)]
    nominal_v: Annotated[int, Field(ge=1, le=65_535)]
    capacity_ah: Annotated[int, Field(ge=1, le=65_535)]


class Inverter(Table):
    """The `[inverter]` table."""

    dialect: Literal["pylontech", "sma", "victron", "byd", "pylontech-hv", "simpbms"]
    """The protocol: `"pylontech"`, `"victron"` or `"sma"` at 48 V, `"byd"` or `"pylontech-hv"` at high voltage, or
    `"simpbms"` in a vehicle."""
    channel: str | int
    """The CAN channel of the inverter: its own, or that of `[can]`."""
    interface: str = "socketcan"
    """The python-can interface of that channel."""
    max_current_a: Annotated[float, Field(ge=1)] | None = None
    """The inverter's rating, which caps both current limits."""
    float_cell_v: float | None = None
    """A full pack is held at this voltage for each cell. It is never above `cell_full_v`. Default: 3.40 for LFP and
    4.10 for NMC."""
    charging_is_positive: bool = True
    """The current that is sent is positive when charging."""
    least_current_a: Annotated[float, Field(ge=0, le=1)] = 0
    """This is sent in place of a zero current limit. Sofar needs 0.1. SMA is still sent zero while a fault stops one
    direction."""
    pad_frames: bool = False
    """Fill every frame up to 8 bytes with zeros."""
    soc_override: bool | None = None
    """Report 100 % while charging is barred and 0 % while discharging is, for an inverter that ignores a zero limit.
    Default: true for `byd`."""
    discharge_limit_is_negative: bool = False
    """Set this if the inverter shows no discharge limit, or one of thousands of amps."""
    address: Annotated[int, Field(ge=0, le=15)] = 0
    """The last digit of the battery's CAN IDs."""
    name: str = "PYLONTECH"
    """The maker's name that is sent, in up to 16 ASCII characters."""
    layout: Layout | None = None
    """The product that is reported, for an inverter that accepts only Pylontech's own, as in
    `{ modules = 4, cells_per_module = 30, nominal_v = 384, capacity_ah = 37 }`. Default: the real pack."""
    voltage_step_v: float = 0.01
    """The resolution of the voltage that is sent: 0.01 or 0.1. A ZombieVerter needs 0.01."""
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
