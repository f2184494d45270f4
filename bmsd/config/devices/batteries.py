"""The keys of batteries that have their own BMS and switches."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require
from bmsd.config.device import Device, Kind, are_distinct


class Jk(Device):
    """A JK BMS."""

    address: Annotated[int, Field(ge=0, le=11)] = 0
    """The address that is set in JK's app."""
    cells: Annotated[int, Field(ge=1, le=28)]
    """The number of cells that it measures. Default: the pack's."""
    temperatures: list[int] = Field(default=[1, 2, 3, 4, 5])
    """Which sensors are fitted. The third or the fourth is on its MOSFETs, so list that one under `sensors.probes`."""

    BITRATE = 250_000
    PROTECTS_ITSELF = True
    EVERY_S: ClassVar[dict[Kind, float]] = {"cells": 1.5, "temperatures": 1.0, "current": 0.1, "pack_voltage": 0.1}

    @property
    def cell_count(self) -> int:
        return self.cells

    @property
    def addresses(self) -> Sequence[int | str]:
        return [self.address]

    @property
    def temperature_count(self) -> int:
        return len(self.temperatures)

    @classmethod
    def defaults_for(cls, pack_cells: int) -> dict[str, Any]:
        return {"cells": pack_cells}

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        remedy = "list the sensors from 1 to 5, each at most once"
        require(are_distinct(self.temperatures, range(1, 6)), "temperatures", remedy)
        return self


class BoughtBattery(Device):
    """The keys of a finished battery, which protects itself and counts its own charge."""

    cells: Annotated[int, Field(ge=3, le=48)]
    """The number of cells in series. Default: the pack's."""

    PROTECTS_ITSELF = COUNTS_CHARGE = True
    EVERY_S: ClassVar[dict[Kind, float]] = {"cells": 1.0, "temperatures": 1.0, "current": 1.0, "pack_voltage": 1.0}

    @property
    def cell_count(self) -> int:
        return self.cells

    @classmethod
    def defaults_for(cls, pack_cells: int) -> dict[str, Any]:
        return {"cells": pack_cells}


class PylontechSim(Table):
    """What the simulator makes of a battery that speaks Pylontech. The driver takes whatever is sent."""

    frames: Literal["v1.2", "v1.3", "with-extremes"] = "v1.2"


class Pylontech(BoughtBattery):
    """A 48 V battery, or a linked stack of them, that speaks Pylontech's protocol."""

    sim: PylontechSim = PylontechSim()
    """The simulator sends `{ frames = "v1.2" }`, `"v1.3"` or `"with-extremes"`. Default: `"v1.2"`."""

    HIDES_CELLS = True

    @property
    def temperature_count(self) -> int:
        return 1

    @property
    def addresses(self) -> Sequence[int | str]:
        return ["battery"]  # A bus can have only one.


class Daly(BoughtBattery):
    """A Daly BMS."""

    address: Annotated[int, Field(ge=1, le=31)] = 1
    """The address that is set with Daly's PC tool."""

    BITRATE = 250_000
    MISSED_FRAMES = 5  # It has been seen to leave one request in ten unanswered.
    ANSWER_S = 0.1

    @property
    def temperature_count(self) -> int:
        return 2  # The highest and the lowest.

    @property
    def addresses(self) -> Sequence[int | str]:
        return [self.address]
