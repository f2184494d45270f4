"""Tells the cells' temperatures in a pack's status from those of probes on other parts, such as a fuse."""

from typing import NamedTuple

from bmsd.client import Json


class Temperature(NamedTuple):
    """One sensor's reading."""

    sensor: int  # Its number in the config and in fault messages.
    role: str
    temperature_c: float | None

    @property
    def is_on_cell(self) -> bool:
        return self.role == "cell"


def temperatures_of(pack: Json) -> list[Temperature]:
    """In the order of `temperatures_c`, which leaves out the ambient sensor."""
    values_c = pack["temperatures_c"]
    roles = pack.get("temperature_roles", ["cell"] * len(values_c))  # A daemon of 0.2.0 may still be running.
    sensors = [(number, role) for number, role in enumerate(roles, 1) if role != "ambient"]
    return [Temperature(number, role, value_c) for (number, role), value_c in zip(sensors, values_c, strict=False)]


def probes_of(pack: Json) -> list[Temperature]:
    return [temperature for temperature in temperatures_of(pack) if not temperature.is_on_cell]
