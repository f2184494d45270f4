"""The keys of a device that the user's own DBC describes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from bmsd.config.base import require
from bmsd.config.device import Device, Kind

Signal = Annotated[str, Field(max_length=200)]  # "Message.Signal"


class Dbc(Device):
    """Any device that broadcasts, described by the user's own DBC."""

    dbc: Annotated[Path, Field(strict=False)]
    cells: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    temperatures: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    current: Signal | None = None
    pack_voltage: Signal | None = None
    load_voltage: Signal | None = None
    counters: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    errors: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])

    BITRATE = None

    @property
    def signals(self) -> dict[Kind, list[str]]:
        singles: dict[Kind, str | None]
        singles = {"current": self.current, "pack_voltage": self.pack_voltage, "load_voltage": self.load_voltage}
        signals: dict[Kind, list[str]] = {"cells": self.cells, "temperatures": self.temperatures}
        signals |= {kind: [name] for kind, name in singles.items() if name}
        return {kind: names for kind, names in signals.items() if names}

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    @property
    def addresses(self) -> Sequence[int | str]:
        return self.cells[:1]

    @property
    def temperature_count(self) -> int:
        return len(self.temperatures)

    @property
    def supplies(self) -> list[Kind]:
        return list(self.signals)

    @field_validator("dbc")
    @classmethod
    def _beside_the_config(cls, path: Path, info: ValidationInfo) -> Path:
        return Path((info.context or {}).get("folder", ""), path)

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        names = [name for names in self.signals.values() for name in names]
        require(names, "dbc", 'say which signal is which reading, as in cells = ["Cells.Voltage1", "Cells.Voltage2"]')
        return self
