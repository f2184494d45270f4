"""An equivalent-circuit model of a cell: built into a chemistry, or written by `bmsd fit`."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from bmsd.config.base import Table, require

FORMAT_VERSION = 1

Bounded = Annotated[float, Field(ge=-1000, le=1000)]
Size = Annotated[float, Field(ge=0, le=1000)]
Points = Annotated[list[Bounded], Field(min_length=2, max_length=200)]


class Branch(Table):
    """A resistor and a capacitor in parallel; with no time constant, a plain series resistor."""

    time_constant_s: Annotated[float, Field(ge=0, le=1e6)]
    activation_k: Annotated[float, Field(ge=0, le=12_000)] = 2500
    saturates: bool = False  # Above 1 C, its voltage grows with the logarithm of the current.
    # The surface's SOC is ahead of the bulk's by this times the C rate.
    diffusion_h: Annotated[float, Field(ge=0, le=10)] = 0
    ohm: list[Size]


class CellModel(Table):
    """A cell's open-circuit voltage (OCV) curve, with its resistor-capacitor branches."""

    version: int
    chemistry: str
    capacity_ah: Annotated[float, Field(gt=0, le=100_000)]
    temperature_range_c: Annotated[list[Bounded], Field(min_length=2, max_length=2)] = Field(default=[25, 25])
    resistance_uncertainty: Annotated[float, Field(gt=0, le=2)] = 0.4
    curve_uncertainty_pct: Annotated[float, Field(ge=0, le=50)] = 2.0
    hysteresis_rate: Size = 50
    ocv_soc_pct: Points
    ocv_v: Points
    # The lists below, and each branch's, have a value for each of these points, or one for all.
    soc_pct: Points = Field(default=[0, 100])
    hysteresis_v: list[Size] = Field(default=[0])
    drift_v_per_k: list[Bounded] = Field(default=[0])
    error_v: list[Size]
    branches: Annotated[list[Branch], Field(min_length=1, max_length=10)]

    @field_validator("version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        require(version == FORMAT_VERSION, "", f"this bmsd reads model format {FORMAT_VERSION}; upgrade it, or refit")
        return version

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        for key in ("ocv_soc_pct", "ocv_v", "soc_pct"):
            require(all(a < b for a, b in pairwise(getattr(self, key))), key, "the values must rise")
        require(len(self.ocv_v) == len(self.ocv_soc_pct), "ocv_v", "give a value for each point of ocv_soc_pct")
        lists = [(key, getattr(self, key)) for key in ("hysteresis_v", "drift_v_per_k", "error_v")]
        for key, values in [*lists, *(("branches", branch.ohm) for branch in self.branches)]:
            require(len(values) in (1, len(self.soc_pct)), key, "give one value, or one for each point of soc_pct")
        series = any(min(branch.ohm) > 0 for branch in self.branches if not branch.time_constant_s)
        require(series, "branches", "give a branch with time_constant_s = 0 and a resistance above 0")
        return self
