"""The questions of `bmsd init`. Each is also a flag, and is read in the same way."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bmsd.cli.options import counting, positive
from bmsd.commission.installation import BOARDS, NODES, SHUNTS, WHOLE_PACKS
from bmsd.config.chemistry import CHEMISTRIES
from bmsd.config.makes import HIGH_VOLTAGE_SUFFIX, MAKES, UNSUPPORTED_MAKES, makes_for

INVERTERS = "".join(f"{kind}: {makes_for(kind)}; " for kind in ("48 V", "high voltage", "vehicle")) + "or none"


class Question(NamedTuple):
    """`name` is a field of `Installation`."""

    name: str
    text: str
    read: Callable[[str], Any] = str.lower
    choices: Sequence[str] | None = None
    metavar: str | None = None
    is_asked: bool = True  # With False it is only a flag, since its usual answer is safe for everyone.

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    def answer(self, text: str) -> Any:
        value = self.read(text)
        if self.choices and value not in self.choices:
            raise argparse.ArgumentTypeError(f"use one of {', '.join(self.choices)}")
        return value


def yes_or_no(text: str) -> bool:
    if text.lower() not in ("y", "yes", "n", "no"):
        raise argparse.ArgumentTypeError("answer yes or no")
    return text.lower().startswith("y")


def inverter_make(text: str) -> str:
    name = text.lower()
    if name == "none" or name in MAKES:
        return name
    if name in UNSUPPORTED_MAKES or name.removesuffix(HIGH_VOLTAGE_SUFFIX) in UNSUPPORTED_MAKES:
        raise argparse.ArgumentTypeError(f"{name} uses RS485, or a dialect that bmsd does not speak")
    if name + HIGH_VOLTAGE_SUFFIX in MAKES:
        raise argparse.ArgumentTypeError(f"use {name}-hv for a high-voltage model, or other for a 48 V one")
    raise argparse.ArgumentTypeError(f"{text!r} is not a known make. {INVERTERS}")


def precharge_time(text: str) -> float:
    try:
        if float(text) == 0 or 0.2 <= float(text) <= 60:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is neither 0 nor 0.2 to 60 seconds")


QUESTIONS = [
    Question("device", "what measures the cells (nodes are bmsd's own)", choices=[NODES, *BOARDS, *WHOLE_PACKS]),
    Question("chemistry", "the cells' chemistry", choices=CHEMISTRIES),
    Question("cells", "cells in series", counting, metavar="N"),
    Question(
        "capacity_ah",
        "the Ah of the whole pack, which is that of one cell if none are in parallel",
        positive,
        metavar="AH",
    ),
    Question("strings", "strings in parallel, or whole packs alike", counting, metavar="N"),
    Question("cells_per_node", "cells on each node or board", counting, metavar="N"),
    Question(
        "balancer",
        "how to drive a node that does not regulate its bleed (default: resistor, which is on or off)",
        choices=["resistor", "mosfet"],
        is_asked=False,
    ),
    Question("current_sensor", "what measures the current", choices=["pack-node", *SHUNTS, "none"]),
    Question("vehicle", "the pack is in a vehicle, with a key and a charge plug", yes_or_no),
    Question("inverter", f"the inverter's make ({INVERTERS})", inverter_make, metavar="MAKE"),
    Question("relays", "what drives the relays", choices=["pack-node", "gpio", "none"]),
    Question(
        "contactors",
        "one main contactor, separate ones for charge and discharge, or one in each pole",
        choices=["main", "separate", "both-poles"],
    ),
    Question("precharge_s", "seconds of precharge, or 0 with no precharge relay", precharge_time, metavar="SECONDS"),
]
