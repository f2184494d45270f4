"""A pack's limits and delays: the chemistry's defaults under the user's overrides."""

from itertools import pairwise
from typing import Annotated, Any

from pydantic import Field

from bmsd.config.base import Table, require
from bmsd.config.chemistry import ChargePoint, Chemistry, Margins, OperatingWindow

MAX_CURRENT_A = 10_000
FAN_ON_C = 40
TEMPERATURE_MARGIN_C = 5.0
MIN_VOLTAGE_WINDOW = 0.02  # A fraction of the nominal voltage. A narrower window leaves no room for hysteresis.

Current = Annotated[float, Field(gt=0, le=MAX_CURRENT_A)]
SurgeCurrent = Annotated[float, Field(gt=0, le=3 * MAX_CURRENT_A)]
Delay = Annotated[float, Field(ge=0, le=60)]


class Limits(Table):
    """The `limits` table: where each fault trips."""

    cell_max_v: float
    """Charging stops when a cell is above this. Default: by chemistry."""
    cell_min_v: float
    """Discharging stops when a cell is below this. Default: by chemistry."""
    max_temperature_c: float
    """Both directions stop above this. Default: by chemistry."""
    min_temperature_c: float
    """Both directions stop below this. Default: by chemistry."""
    charge_max_temperature_c: float
    """Charging stops above this. Default: by chemistry."""
    charge_min_temperature_c: float
    """Charging stops below this. Default: by chemistry."""
    fan_on_c: Annotated[float, Field(ge=-50)]
    """The fan starts above this, and stops 2 °C lower. Default: 40, or 5 under `max_temperature_c` if that is lower."""
    charge_max_a: Current
    """Charging stops above this current. Default: by chemistry."""
    discharge_max_a: Current
    """Discharging stops above this current. Default: by chemistry."""
    cell_full_v: float | None = None
    """Chargers are told to charge each cell to this. Default: a little under `cell_max_v`."""
    cell_empty_v: float | None = None
    """Loads are told to stop at this. Default: just above the under-voltage warning."""
    charge_surge_a: SurgeCurrent | None = None
    """This current may flow for `surge_s`, and a smaller overload for longer, on an I²t curve. A larger one trips like
    any over-current."""
    discharge_surge_a: SurgeCurrent | None = None
    """The same, for discharging."""
    surge_s: Annotated[float, Field(ge=0.1, le=60)] = 3
    """How long a full surge may last."""
    cold_charge: Annotated[list[ChargePoint], Field(max_length=50)] | None = None
    """The fastest charge for the coldest cell, as in `[{ temperature_c = 0, c_rate = 0.05 }, ...]`. It is interpolated,
    sent to chargers and enforced. It ends above the last point, and `[]` turns it off. Default: by chemistry."""

    @property
    def peaks_a(self) -> tuple[float, float]:
        """The most that is ever allowed, in and out. A sensor must be able to show more."""
        return self.charge_surge_a or self.charge_max_a, self.discharge_surge_a or self.discharge_max_a


class Delays(Table):
    """The `delays` table: the faults' debounce delays, and their release delay."""

    over_voltage_s: Delay = 0.2
    """The delay for a high cell, an implausible reading or a loose wire."""
    under_voltage_s: Delay = 3.0
    """The delay for a low cell. It lets the pack ride through a load step."""
    over_current_s: Delay = 0.1
    """The delay for an over-current."""
    temperature_s: Delay = 1.0
    """The delay for a temperature limit."""
    missing_s: Annotated[float, Field(ge=0, le=10)] = 0.5
    """The delay for a lost node or reading. It is never under two poll periods."""
    relay_s: Annotated[float, Field(ge=0.2, le=60)] = 1.0
    """The time that a relay's feedback has to follow a command."""
    current_stop_s: Annotated[float, Field(ge=0.2, le=60)] = 5.0
    """The time that the current has to stop once its relay is open."""
    release_s: Annotated[float, Field(ge=1, le=3600)] = 5.0
    """How long a fault's cause must be gone before it clears. After an over-current, bmsd waits at least 10 s."""


def with_defaults(given: dict[str, Any], chemistry: Chemistry, capacity_ah: float) -> dict[str, Any]:
    """Fill in the limits that are not given. Those that depend on a given one follow it."""
    base = chemistry.defaults
    numbers = base.model_dump() | {key: value for key, value in given.items() if type(value) in (int, float)}
    hottest_c, coldest_c = numbers["max_temperature_c"], numbers["min_temperature_c"]
    return {
        **base.model_dump(include=set(OperatingWindow.model_fields)),
        "charge_max_temperature_c": min(base.charge_max_temperature_c, hottest_c),
        "charge_min_temperature_c": max(base.charge_min_temperature_c, coldest_c),
        "fan_on_c": min(FAN_ON_C, hottest_c - TEMPERATURE_MARGIN_C),
        "charge_max_a": min(base.charge_max_c_rate * capacity_ah, MAX_CURRENT_A),
        "discharge_max_a": min(base.discharge_max_c_rate * capacity_ah, MAX_CURRENT_A),
    } | given


def advised_limits(chemistry: Chemistry, capacity_ah: float) -> dict[str, float]:
    advice = chemistry.advice
    return {key: min(c_rate * capacity_ah, MAX_CURRENT_A) for key, c_rate in advice.c_rates.items()} | advice.volts


def check_limits(limits: Limits, given: dict[str, Any], chemistry: Chemistry, name: str) -> None:
    """Refuse limits that the chemistry does not survive, or that contradict each other."""
    safe = chemistry.survives
    ranges = {
        "cell_max_v": (safe.too_deep_v, safe.max_v, "V a cell"),
        "cell_min_v": (safe.too_deep_v, safe.max_v, "V a cell"),
        "max_temperature_c": (safe.min_temperature_c, safe.max_temperature_c, "°C"),
        "min_temperature_c": (safe.min_temperature_c, safe.max_temperature_c, "°C"),
        "charge_max_temperature_c": (safe.charge_min_temperature_c, safe.max_temperature_c, "°C"),
        "charge_min_temperature_c": (safe.charge_min_temperature_c, safe.max_temperature_c, "°C"),
    }
    for key, (low, high, unit) in ranges.items():
        usual = getattr(chemistry.defaults, key)
        remedy = f"{name} cells do not survive this; use {low:g} to {high:g} {unit} (the default is {usual:g})"
        require(key not in given or low <= getattr(limits, key) <= high, key, remedy)

    temperature_window_c = 2 * TEMPERATURE_MARGIN_C
    orders = [
        ("cell_min_v", "cell_max_v", round(MIN_VOLTAGE_WINDOW * chemistry.nominal_v, 2)),
        ("min_temperature_c", "max_temperature_c", temperature_window_c),
        ("charge_max_temperature_c", "max_temperature_c", 0),
        ("min_temperature_c", "charge_min_temperature_c", 0),
        ("charge_min_temperature_c", "charge_max_temperature_c", temperature_window_c),
        ("fan_on_c", "max_temperature_c", 0),
    ]
    for lower, upper, gap in orders:
        low, high = getattr(limits, lower), getattr(limits, upper)
        relation = f"be at least {gap:g} below" if gap else "not be above"
        remedy = f"{lower} ({low:g}) must {relation} {upper} ({high:g}); change one of them"
        require(round(high - low, 6) >= gap, lower if lower in given else upper, remedy)

    for direction in ("charge", "discharge"):
        surge_a, continuous_a = getattr(limits, f"{direction}_surge_a"), getattr(limits, f"{direction}_max_a")
        remedy = f"use more than {direction}_max_a ({continuous_a:g}), or leave it out"
        require(surge_a is None or surge_a > continuous_a, f"{direction}_surge_a", remedy)
    rises = all(a.temperature_c < b.temperature_c for a, b in pairwise(limits.cold_charge or []))
    require(rises, "cold_charge", "list the points from the coldest to the warmest, each temperature once")


def margins_within(limits: Limits, chemistry: Chemistry) -> Margins:
    """The chemistry's margins, shrunk if need be so that the two release levels never cross."""
    margins = chemistry.margins
    room_v = 0.8 * (limits.cell_max_v - limits.cell_min_v)
    scale = min(1.0, room_v / (margins.high_release_v + margins.low_release_v))
    return Margins(**{key: scale * value for key, value in margins.model_dump().items()})
