"""The keys of current sensors."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import require
from bmsd.config.device import Device, Kind


class IvtS(Device):
    """An Isabellenhütte IVT-S shunt."""

    byte_order: Literal["big", "little"] = "big"
    """The factory sets `"big"`, and a ZombieVerter leaves it `"little"`. `bmsd scan` tells which."""
    pack_voltage_input: Annotated[int, Field(ge=0, le=3)] = 1
    """Which of U1 to U3 measures the pack's voltage. 0 means none."""
    load_voltage_input: Annotated[int, Field(ge=0, le=3)] = 2
    """Which of U1 to U3 measures the load side. 0 means none."""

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
    """The sensor's CAN ID. Some use 0x3C1. Default: 0x3C2."""
    current_bits: Literal[24, 32] = 32
    """Most have 32. The CAB 1500 and some CAB 500s have 24. `bmsd scan` tells which."""

    EVERY_S: ClassVar[dict[Kind, float]] = {"current": 0.1}
