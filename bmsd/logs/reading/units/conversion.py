"""The units that logs come in."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit, with the factor and the offset that turn it into ours."""

    symbol: str
    factor: float = 1.0
    offset: float = 0.0

    @property
    def is_ours(self) -> bool:
        return self.factor == 1 and not self.offset

    def to_ours(self, value: float) -> float:
        return round(value * self.factor + self.offset, 12)  # This is so that 3374 mV is 3.374 V exactly.


def _spelled(*units: tuple[Unit, str]) -> dict[str, Unit]:
    return {spelling: unit for unit, spellings in units for spelling in spellings.split()}


# For each quantity, its units by their squeezed spellings. Ours comes first.
UNITS = {
    "time": _spelled(
        (Unit("s"), "s sec secs second seconds 秒"),
        (Unit("ms", 1e-3), "ms msec millis millisecond milliseconds"),
        (Unit("us", 1e-6), "us μs usec micros microsecond microseconds"),
        (Unit("ns", 1e-9), "ns nanosecond nanoseconds"),
        (Unit("min", 60), "min mins minute minutes"),
        (Unit("h", 3600), "h hr hrs hour hours"),
        (Unit("d", 86400), "d day days"),
    ),
    "current": _spelled(
        (Unit("A"), "a amp amps ampere amperes adc"),
        (Unit("mA", 1e-3), "ma mamp mamps milliamp milliamps milliampere"),
        (Unit("uA", 1e-6), "ua μa microampere"),
        (Unit("cA", 1e-2), "ca"),
        (Unit("dA", 1e-1), "da"),
    ),
    "voltage": _spelled(
        (Unit("V"), "v volt volts vdc vvsref"),
        (Unit("mV", 1e-3), "mv mvolts millivolt millivolts"),
        (Unit("uV", 1e-6), "uv μv"),
        (Unit("cV", 1e-2), "cv"),
        (Unit("dV", 1e-1), "dv"),
    ),
    "temperature": _spelled(
        (Unit("°C"), "c degc celsius degreec degreesc degreecelsius oc âc"),
        (Unit("°F", 5 / 9, -160 / 9), "f degf fahrenheit âf"),
        (Unit("K", 1, -273.15), "k kelvin"),
        (Unit("dC", 1e-1), "dc ddc"),
    ),
    "percentage": _spelled((Unit("%"), "pct")),
    "other": {},
}


def squeezed(name: str) -> str:
    """`Cell 1 (V)` and `cell1_v` are the same name."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name.replace("º", "")).casefold())


def unit_named(quantity: str, text: str) -> Unit | None:
    """Also a multiple, such as `0.1 A` or `10mV`."""
    multiple = re.fullmatch(r"[\s(\[x*]*(\d{1,4}(?:\.\d{1,6})?)(\D+)", text)
    unit = UNITS[quantity].get(squeezed(multiple[2] if multiple else text))
    if unit and multiple:
        times = float(multiple[1])
        return Unit(f"{multiple[1]} {unit.symbol}", times * unit.factor, unit.offset) if times else None
    return unit


def our_unit(quantity: str) -> Unit:
    return next(iter(UNITS[quantity].values()), Unit(""))
