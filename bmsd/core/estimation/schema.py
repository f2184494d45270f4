"""What a stored estimate and stored cell health must look like before they are taken up."""

from typing import Literal, Self

from pydantic import BaseModel, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from bmsd.core.estimation.outliers.evidence import Point
from bmsd.core.estimation.typical import POINTS

Signature = tuple[str, PositiveInt, PositiveFloat]  # The chemistry, the number of cells and the capacity.
ADDED_IN_FORMAT = {
    2: {"version", "filter", "rested_v", "zero_a", "vague_s"},
    3: {"charged_wh", "discharged_wh", "since_full_s", "saved_at_s", "residual_v", "doubt"},
    4: {"swings"},
}


class StoredFilter(BaseModel, extra="forbid", allow_inf_nan=False):
    """The Kalman filter, and the voltage curve that was learned with it."""

    model: int
    values: list[float]
    covariance: list[list[float]]
    lap: tuple[float, float, float, float] | None
    curve: list[list[float]]

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if {len(self.covariance), *map(len, self.covariance)} != {len(self.values)}:
            raise ValueError("the covariance does not fit the filter's states")
        if list(map(len, self.curve)) not in ([], [len(POINTS)] * 2):
            raise ValueError("the curve has the wrong number of points")
        return self


class StoredEstimate(BaseModel, extra="forbid", allow_inf_nan=False):
    """What `Estimator.save` returns, or returned in an older format."""

    pack: Signature
    charge: list[tuple[float, float, float]] | None
    c_rate: float
    capacity_ah: list[PositiveFloat | None]
    resistance_ohm: list[PositiveFloat | None]
    charged_ah: NonNegativeFloat
    discharged_ah: NonNegativeFloat
    version: Literal[2, 3, 4] = 2
    filter: StoredFilter | None = None
    rested_v: float | None = None
    zero_a: float = 0.0
    vague_s: float = 0.0
    charged_wh: NonNegativeFloat = 0.0
    discharged_wh: NonNegativeFloat = 0.0
    since_full_s: NonNegativeFloat = 0.0
    saved_at_s: float | None = None
    residual_v: float = 0.0
    doubt: NonNegativeFloat = 0.0
    swings: tuple[NonNegativeFloat, float, NonNegativeFloat, NonNegativeFloat] | None = None

    @model_validator(mode="after")
    def _check_completeness(self) -> Self:
        needed = {key for version, keys in ADDED_IN_FORMAT.items() if version <= self.version for key in keys}
        missing = needed - self.model_fields_set
        if missing and "version" in self.model_fields_set:
            raise ValueError(f"it lacks {', '.join(sorted(missing))}")
        cells = self.pack[1]
        lengths = {len(self.capacity_ah), len(self.resistance_ohm), len(self.charge) if self.charge else cells}
        if lengths != {cells}:
            raise ValueError("it does not have one entry for each cell")
        return self


class StoredCellHealth(BaseModel, extra="forbid", allow_inf_nan=False):
    """What `OutlierDetector.save` returns."""

    version: Literal[1]
    pack: Signature
    points: list[Point]
