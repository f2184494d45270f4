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


class Limits(OperatingWindow):
    """The `limits` table: where each fault trips."""

    fan_on_c: Annotated[float, Field(ge=-50)]
    charge_max_a: Current
    discharge_max_a: Current
    cell_full_v: float | None = None
    cell_empty_v: float | None = None
    charge_surge_a: SurgeCurrent | None = None
    discharge_surge_a: SurgeCurrent | None = None
    surge_s: Annotated[float, Field(ge=0.1, le=60)] = 3
    cold_charge: Annotated[list[ChargePoint], Field(max_length=50)] | None = None

    @property
    def peaks_a(self) -> tuple[float, float]:
        """The most that is ever allowed, in and out. A sensor must be able to show more."""
        return self.charge_surge_a or self.charge_max_a, self.discharge_surge_a or self.discharge_max_a


class Delays(Table):
    """The `delays` table: the faults' debounce delays, and their release delay."""

    over_voltage_s: Delay = 0.2
    under_voltage_s: Delay = 3.0
    over_current_s: Delay = 0.1
    temperature_s: Delay = 1.0
    missing_s: Annotated[float, Field(ge=0, le=10)] = 0.5
    relay_s: Annotated[float, Field(ge=0.2, le=60)] = 1.0
    current_stop_s: Annotated[float, Field(ge=0.2, le=60)] = 5.0
    release_s: Annotated[float, Field(ge=1, le=3600)] = 5.0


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
        "cell_max_v": (safe.too_deep_v, safe.max_v, "V"),
        "cell_min_v": (safe.too_deep_v, safe.max_v, "V"),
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
