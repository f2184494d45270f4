"""Each make of inverter, with the dialect and the settings that it needs. The manual gives the sources."""

from typing import Any, NamedTuple

from bmsd.config.inverter import TRAITS

HIGH_VOLTAGE_SUFFIX = "-hv"


class Make(NamedTuple):
    """What `bmsd init` writes under `[inverter]`."""

    dialect: str
    note: str = ""  # What to do at the inverter.
    keys: dict[str, Any] | None = None

    @property
    def serves(self) -> str:
        return TRAITS[self.dialect].serves


_LITHIUM = "Set it to a Pylontech or lithium battery on CAN."
MAKES = {
    "deye": Make("pylontech", "Choose lithium mode 00."),
    "sofar": Make("pylontech", f"{_LITHIUM} It ignores a limit of exactly zero.", {"least_current_a": 0.1}),
    "victron": Make("victron", "Set it to a CAN-bus BMS at 500 kbit/s."),
    "sma": Make("sma", "Set it to a lithium battery with an external BMS."),
    "other": Make("pylontech", _LITHIUM),
    **dict.fromkeys(
        ("deye-hv", "sunsynk-hv"), Make("byd", "Choose lithium mode 01, and add max_current_a here, at its rating.")
    ),
    "solis-hv": Make("byd", "It is silent until the battery is chosen in its menu."),
    "goodwe-hv": Make("byd", "It reports a fault until the contactor closes. Some need a battery licence."),
    "sungrow-hv": Make("byd", "It shows error 703 until the contactor closes."),
    **dict.fromkeys(("afore-hv", "ingeteam-hv"), Make("byd")),
    **dict.fromkeys(("growatt-hv", "hoymiles-hv", "saj-hv", "felicity-hv", "bluesun-hv"), Make("pylontech-hv")),
    "sofar-hv": Make("pylontech-hv", "Set its battery address to 01.", {"address": 1}),
    "ferroamp-hv": Make(
        "pylontech-hv",
        "It is reported to take only LFP cell voltages.",
        {"address": 1, "discharge_limit_is_negative": True},
    ),
    "zombieverter": Make("simpbms", "Set BMS_Mode to 1. It reads no discharge limit, so bmsd cannot slow the motor."),
}
UNSUPPORTED_MAKES = ("fronius", "kostal", "solax", "foxess", "solxpow", "sma-hv")


def makes_for(serves: str) -> str:
    return ", ".join(name for name, make in MAKES.items() if make.serves == serves)
