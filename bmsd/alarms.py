"""The alarm table in an owner's words: what each alarm means, what it stops, how it clears and what to do.

The words are kept out of core/safety, which holds only what decides whether current may flow.
"""

import math
import tomllib
from pathlib import Path
from typing import NamedTuple

from bmsd.core.safety.rules import Rule
from bmsd.core.types import BOTH, CHARGE, DISCHARGE


class Help(NamedTuple):
    """One entry of alarms.toml, which explains the fields."""

    when: str
    remedy: str
    command: str | None = None
    effect: str | None = None
    clears: str | None = None
    value_is_reading: bool = False


class Unit(NamedTuple):
    """How the values of one quantity are written."""

    symbol: str
    format: str

    def text(self, value: float) -> str:
        return f"{value:{self.format}} {self.symbol}"


_ENTRIES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
HELP = {name: Help(**entry) for name, entry in _ENTRIES.items()}

CELL_VOLTS, VOLTS, DEGREES, AMPS = Unit("V", ".3f"), Unit("V", ".2f"), Unit("°C", ".1f"), Unit("A", "+.2f")
# The unit of each quantity that a threshold watches.
UNITS = {
    "cell_v": CELL_VOLTS,
    "deep_discharge_v": CELL_VOLTS,
    "temperature_c": DEGREES,
    "confirmed_temperature_c": DEGREES,
    "part_excess_c": Unit("°C", "+.1f"),
    "inflow_a": AMPS,
    "outflow_a": AMPS,
    "cold_charge_pct": Unit("%", ".0f"),
    "sum_error_v": VOLTS,
    "string_error_v": VOLTS,
    "isolation_ohm_per_v": Unit("ohm/V", ".0f"),
    "late_s": Unit("s", ".2f"),
}
# What a quantity is called, where it is not simply its subject's reading.
DERIVED_QUANTITIES = {
    "part_excess_c": "the distance from the part's limit",
    "cold_charge_pct": "the charge current, as a share of what the cold cells can take,",
    "sum_error_v": "the difference",
    "string_error_v": "the difference",
    "late_s": "the delay",
}
BLOCKED = {CHARGE: "Charging is", DISCHARGE: "Discharging is", BOTH: "Charging and discharging are"}


def effect_text(rule: Rule, has_relays: bool) -> str:
    """It says what is allowed, and not what flows, since a relay may be welded."""
    if effect := HELP[rule.name].effect:
        return effect
    if not rule.blocks:
        return "This is a warning, and blocks nothing."
    caveat = "" if has_relays else " This pack has no relay, so bmsd can only ask for that with a zero current limit."
    return f"{BLOCKED[rule.blocks]} not allowed.{caveat}"


def release_condition(rule: Rule) -> str:
    """What must hold for it to clear, as a clause."""
    levels = rule.threshold
    if levels is None:
        return "the cause is gone"
    side = "below" if levels.sign > 0 else "above"
    what = DERIVED_QUANTITIES.get(levels.quantity, "the reading")
    return f"{what} is {side} {UNITS[levels.quantity].text(levels.release)}"


def duration_text(seconds: float) -> str:
    """Rounded up, so that no wait is promised shorter than it is."""
    return f"{math.ceil(round(seconds, 3))} s" if seconds < 120 else f"{math.ceil(round(seconds / 60, 3))} min"
