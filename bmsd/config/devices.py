"""Third-party devices: each driver's keys, what it supplies, and how often. The manual has the sources."""

import difflib
import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from bmsd.config.base import Table, require
from bmsd.config.custom_device import Dbc
from bmsd.config.device import Device, Kind

LeafFamily = Literal["ze0", "aze0", "ze1"]


class Boards(Device):
    """The keys of a chain of cell boards from a car."""

    boards: Annotated[list[int], Field(min_length=1)]
    cells: list[int] | None = None
    temperatures: list[int] | None = None  # The sensors that are fitted on each board.
    balance: bool = False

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
        require(_are_distinct(self.boards, self.ADDRESSES), "boards", remedy)
        is_sound = len(self.board_cells) == len(self.boards) and all(1 <= n <= self.CELLS for n in self.board_cells)
        require(is_sound, "cells", f"give a count from 1 to {self.CELLS} for each of the {len(self.boards)} boards")
        remedy = f"number a board's sensors from 1 to {self.SENSORS}, each at most once"
        require(_are_distinct(self.sensors, range(1, self.SENSORS + 1)), "temperatures", remedy)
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

    CELLS, SENSORS = 8, 5
    ADDRESSES, USUAL_BOARDS = range(1, 16), (1, 2, 3, 4, 5, 7, 8, 9, 10, 11)
    EVERY_S: ClassVar[dict[Kind, float]] = {"cells": 0.041, "temperatures": 0.041}


class Jk(Device):
    """A JK BMS."""

    address: Annotated[int, Field(ge=0, le=11)] = 0
    cells: Annotated[int, Field(ge=1, le=28)]
    temperatures: list[int] = Field(default=[1, 2, 3, 4, 5])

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
        remedy = "number the sensors from 1 to 5, each at most once"
        require(_are_distinct(self.temperatures, range(1, 6)), "temperatures", remedy)
        return self


class BoughtBattery(Device):
    """The keys of a finished battery, which protects itself and counts its own charge."""

    cells: Annotated[int, Field(ge=3, le=48)]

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

    BITRATE = 250_000
    MISSED_FRAMES = 5  # It has been seen to leave one request in ten unanswered.
    ANSWER_S = 0.1

    @property
    def temperature_count(self) -> int:
        return 2  # The highest and the lowest.

    @property
    def addresses(self) -> Sequence[int | str]:
        return [self.address]


class LeafSim(Table):
    """What the simulator makes of a Leaf pack. The driver tells the family by itself."""

    family: LeafFamily = "aze0"


class Leaf(Device):
    """The whole pack of a Nissan Leaf or e-NV200, with its own BMS."""

    cells_every_s: Annotated[float, Field(ge=1, le=10)] = 4.0  # No pack is known to have been asked more often.
    relay_permission: bool = True
    sim: LeafSim = LeafSim()

    CELLS: ClassVar[int] = 96
    ASKED_FOR: ClassVar[tuple[Kind, ...]] = ("cells", "temperatures", "isolation")
    EVERY_S: ClassVar[dict[Kind, float]] = {"current": 0.01, "pack_voltage": 0.01, "interlock": 0.01}
    ANSWER_S = 0.6  # The cells take 0.3 s to send, and a request may have to wait as long for another answer.
    CURRENT_STEP_A = 0.5

    @property
    def cell_count(self) -> int:
        return self.CELLS

    @property
    def temperature_count(self) -> int:
        return 2  # The highest and the lowest.

    @property
    def addresses(self) -> Sequence[int | str]:
        return ["pack"]  # A bus can have only one.

    @property
    def supplies(self) -> list[Kind]:
        return list(self.periods_s)

    @property
    def periods_s(self) -> dict[Kind, float]:
        return dict.fromkeys(self.ASKED_FOR, self.cells_every_s) | self.EVERY_S

    @model_validator(mode="after")
    def _readings_last_until_the_next(self) -> Self:
        min_age_s = self.cells_every_s + self.ANSWER_S
        for kind in self.ASKED_FOR:
            remedy = f"the {kind} would be stale between two answers; give them {min_age_s:g} s or more"
            require(self.age_limit_s(kind) >= min_age_s, "max_age_s", remedy)
        return self


class IvtS(Device):
    """An Isabellenhütte IVT-S shunt."""

    byte_order: Literal["big", "little"] = "big"
    pack_voltage_input: Annotated[int, Field(ge=0, le=3)] = 1  # U1 to U3; 0 is none
    load_voltage_input: Annotated[int, Field(ge=0, le=3)] = 2

    EVERY_S: ClassVar[dict[Kind, float]] = {"current": 0.1, "pack_voltage": 0.1, "load_voltage": 0.1}

    @property
    def inputs(self) -> dict[Kind, int]:
        inputs: dict[Kind, int] = {"pack_voltage": self.pack_voltage_input, "load_voltage": self.load_voltage_input}
        return {kind: number for kind, number in inputs.items() if number}

    @property
    def supplies(self) -> list[Kind]:
        return ["current", *self.inputs]

    @model_validator(mode="after")
    def _inputs_differ(self) -> Self:
        remedy = "the pack's voltage has this input, so every precharge would look finished; use another, or 0"
        require(len(set(self.inputs.values())) == len(self.inputs), "load_voltage_input", remedy)
        return self


class LemCab(Device):
    """A LEM CAB current sensor."""

    id: Annotated[int, Field(ge=1, le=0x7FF)] = 0x3C2
    current_bits: Literal[24, 32] = 32

    EVERY_S: ClassVar[dict[Kind, float]] = {"current": 0.1}


class Elcon(Device):
    """An Elcon or TC charger."""

    address: Literal[0xE5, 0xE7, 0xE8, 0xE9] = 0xE5
    max_age_s: Annotated[float, Field(ge=1.5, le=30)] | None = None  # It speaks once a second.

    BITRATE = None  # It is sold with either.


DEVICES: dict[str, type[Device]] = {
    "bmw-phev": BmwPhev,
    "bmw-i3": BmwI3,
    "outlander": Outlander,
    "jk": Jk,
    "pylontech": Pylontech,
    "daly": Daly,
    "leaf": Leaf,
    "ivt-s": IvtS,
    "lem-cab": LemCab,
    "elcon": Elcon,
    "dbc": Dbc,
}


def device_of(given: Any, info: ValidationInfo) -> Device:
    """Each driver has its own keys."""
    require(isinstance(given, dict), "", "write this as a table")
    model = DEVICES.get(str(given.get("driver")))
    require(model, "driver", f"use one of {', '.join(DEVICES)}")
    assert model
    for key in given.keys() - model.model_fields.keys():
        close = difflib.get_close_matches(key.lower(), model.model_fields, n=1)
        require(False, key, f"unknown key; {f'did you mean {close[0]}?' if close else 'use ' + _keys(model)}")
    all_cells = info.data.get("cells", 1) * info.data.get("strings", 1)
    return model.model_validate(model.defaults_for(all_cells) | given, context=info.context)


def _keys(model: type[Device]) -> str:
    return ", ".join(model.model_fields)


def _are_distinct(numbers: list[int], allowed: range) -> bool:
    return len(set(numbers)) == len(numbers) and all(number in allowed for number in numbers)
