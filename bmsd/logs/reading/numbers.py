"""Numbers as logs spell them."""

import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bmsd.logs.reading.source import Source, quoted
from bmsd.logs.reading.units import UNITS, Unit, our_unit, squeezed

if TYPE_CHECKING:
    from bmsd.logs.reading.header import Column

Values = Sequence[float | None]

MAX_MAGNITUDE = 1e10  # above Unix time in seconds, and below Unix time in milliseconds

_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(?P<whole>\d*)(?:(?P<mark>[.,])(?P<decimals>\d*))?(?P<power>[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?\d{1,3}([.,'\u2019\s]\d{2,3})+([.,]\d*)?")
_WITH_UNIT = re.compile(r"(?P<number>[+-]?[\d.,]+)\s*(?P<unit>[^\d.,\s][^\d]{0,12})")
_MISSING = {"", "nan", "-nan", "+nan", "n/a", "na", "none", "null", "-", "--", "---", "unavailable", "unknown"}
_MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}  # a spreadsheet's


def _tidy(field: str) -> str:
    return field.strip().replace("\N{MINUS SIGN}", "-")


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(field)))


def is_missing(field: str) -> bool:
    return field.strip().lower() in _MISSING


def loose_number(field: str) -> float | None:
    """With either decimal mark and any unit: enough to judge a column's size by."""
    field = _tidy(field)
    with_unit = _WITH_UNIT.fullmatch(field)
    number = with_unit["number"] if with_unit else field
    return float(number.replace(",", ".")) if _NUMBER.fullmatch(number) else None


def unit_after(field: str, quantity: str) -> Unit | None:
    """The unit in `3.65 V`."""
    match = _WITH_UNIT.fullmatch(_tidy(field))
    return UNITS[quantity].get(squeezed(match["unit"])) if match and _NUMBER.fullmatch(match["number"]) else None


class Numbers:
    """A log keeps to one decimal mark. That is what tells 1.234 from 1,234."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._mark: str | None = None
        self._first_marked = ""

    def read(self, fields: Sequence[str], columns: Sequence["Column"]) -> Values:
        # Most rows hold plain numbers only, and are converted in one sweep.
        try:
            if self._mark == ".":
                values = list(map(float, fields))
            elif self._mark == "," and "." not in "".join(fields):
                values = [float(field.replace(",", ".")) for field in fields]
            else:
                raise ValueError
            if sum(map(abs, values)) < MAX_MAGNITUDE:  # False with nan, too
                return values
        except ValueError:
            pass
        return [self.read_one(field, column) for field, column in zip(fields, columns, strict=True)]

    def read_one(self, field: str, column: "Column", limit: float = MAX_MAGNITUDE) -> float | None:
        """In the column's unit, whichever the field may name."""
        field, name = _tidy(field), column.name
        match = _NUMBER.fullmatch(field)
        if match is None and (unit := unit_after(field, column.meaning.quantity)):
            value = self.read_one(re.sub(r"[^\d.,]+$", "", field), column, limit)
            wanted = column.unit or our_unit(column.meaning.quantity)
            return value if value is None or unit == wanted else (unit.to_ours(value) - wanted.offset) / wanted.factor
        if match is None:
            if is_missing(field):
                return None
            if _GROUPED.fullmatch(field):
                raise self._source.error(f"{name} is {quoted(field)}; save the log without thousands separators")
            raise self._source.error(
                f"{name} is {quoted(field)}, not a number; write a number, or nothing for a missing reading"
            )
        if match["mark"] and not self._mark:
            self._mark = match["mark"]
            self._first_marked = f"{name} on line {self._source.line_number} is {quoted(field)}"
        if match["mark"] not in (None, self._mark):
            raise self._source.error(
                f"{name} is {quoted(field)}, but {self._first_marked}; "
                "save the log with one decimal mark and without thousands separators"
            )
        value = float(field.replace(",", "."))
        if abs(value) >= limit:
            raise self._source.error(
                f"{name} is {quoted(field)}, beyond {limit:.0e}; use seconds, amperes, volts and °C, "
                "or state the unit, as in --column time_ms=NAME"
            )
        return value


def looks_cut(field: str, earlier: Sequence[str]) -> bool:
    """Whether a file's very last field has lost its end, judged by the fields above it."""
    above = [match for text in earlier if (match := _NUMBER.fullmatch(_tidy(text)))]
    last = _NUMBER.fullmatch(_tidy(field))
    if last is None:
        was_missing = not earlier or is_missing(earlier[-1])
        return not is_missing(field) or (not field.strip() and not was_missing)
    if last["decimals"] == "":
        return not above or any(match["decimals"] != "" for match in above)
    if not above:
        return False
    if all(match["power"] for match in above):
        return len(last["power"] or "") < min(len(match["power"]) for match in above)

    value, *values = (float(match[0].replace(",", ".")) for match in (last, *above))
    decimals, *places = (len(match["decimals"] or "") for match in (last, *above))
    if decimals < min(places):
        return True
    if (
        not decimals
        and len(last["whole"]) < len(above[-1]["whole"])
        and abs(10 * value - values[-1]) < abs(value - values[-1])
    ):
        return True  # 2 after 25, but not 9 after 10
    # Where trailing zeros are left off, a short number is suspect only if it also jumps.
    largest_step = max((abs(a - b) for a, b in itertools.pairwise(values)), default=0.0)
    return decimals < max(places) and abs(value - values[-1]) > 2 * largest_step
