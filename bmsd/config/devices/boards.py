"""The keys of cell boards from cars."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from bmsd.config.base import require
from bmsd.config.device import Device, Kind, are_distinct


class Boards(Device):
    """The keys of a chain of cell boards from a car."""

    boards: Annotated[list[int], Field(min_length=1)]
    """The boards' addresses, from the negative end. Default: as many as the pack needs, in the car's order."""
    cells: list[int] | None = None
    """The number of cells on each board, as in `[4, 8]`. Default: full boards."""
    temperatures: list[int] | None = None
    """Which of each board's sensors are fitted, as in `[1, 2]`. Default: all."""
    balance: bool = False
    """Let the boards bleed cells. They may go on bleeding if bmsd dies."""

    CELLS: ClassVar[int]
    SENSORS: ClassVar[int]
    ADDRESSES: ClassVar[range] = range(16)
    USUAL_BOARDS: ClassVar[tuple[int, ...]] = tuple(range(16))

    @property
    def board_cells(self) -> list[int]:
        return self.cells or [self.CELLS] * len(self.boards)

    @property
    def sensors(self) -> list[int]:
        return list(range(1, self.SENSORS + 1)) if self.temperatures is None else self.temperatures

    @property
    def cell_count(self) -> int:
        return sum(self.board_cells)

    @property
    def temperature_count(self) -> int:
        return len(self.boards) * len(self.sensors)

    @property
    def may_bleed(self) -> bool:
        return self.balance

    @property
    def addresses(self) -> Sequence[int | str]:
        return self.boards

    @classmethod
    def defaults_for(cls, pack_cells: int) -> dict[str, Any]:
        return {"boards": list(cls.USUAL_BOARDS[: math.ceil(pack_cells / cls.CELLS)])}

    @model_validator(mode="after")
    def _are_sound(self) -> Self:
        remedy = f"use addresses from {self.ADDRESSES[0]} to {self.ADDRESSES[-1]}, each at most once"
        require(are_distinct(self.boards, self.ADDRESSES), "boards", remedy)
        is_sound = len(self.board_cells) == len(self.boards) and all(1 <= n <= self.CELLS for n in self.board_cells)
        require(is_sound, "cells", f"give a count from 1 to {self.CELLS} for each of the {len(self.boards)} boards")
        remedy = f"list a board's sensors from 1 to {self.SENSORS}, each at most once"
        require(are_distinct(self.sensors, range(1, self.SENSORS + 1)), "temperatures", remedy)
        return self


class BmwPhev(Boards):
    """The cell boards of BMW's plug-in hybrids."""

    CELLS, SENSORS, IS_POLLED = 16, 3, True
    EVERY_S: ClassVar[dict[Kind, float]] = {"cells": 0.1, "temperatures": 0.1}


class BmwI3(Boards):
    """The cell boards of the BMW i3."""

    CELLS, SENSORS, IS_POLLED = 12, 4, True
    EVERY_S: ClassVar[dict[Kind, float]] = {"cells": 0.1, "temperatures": 0.1}


class Outlander(Boards):
    """The cell boards of the Mitsubishi Outlander PHEV."""

    temperature_offset_c: Annotated[float, Field(ge=0, le=100)] = 50
    """This is subtracted from each temperature byte. The default is a guess, so compare with a thermometer."""

    CELLS, SENSORS = 8, 5
    ADDRESSES, USUAL_BOARDS = range(1, 16), (1, 2, 3, 4, 5, 7, 8, 9, 10, 11)
    EVERY_S: ClassVar[dict[Kind, float]] = {"cells": 0.041, "temperatures": 0.041}
