"""Reads the fields of a log's columns as numbers."""

import math
import re
from collections.abc import Sequence

from bmsd.logs.reading.columns.header import Column
from bmsd.logs.reading.source import Source, quoted
from bmsd.logs.reading.units.conversion import our_unit
from bmsd.logs.reading.units.numbers import NUMBER, is_missing, tidy, unit_after

Values = Sequence[float | None]

MAX_MAGNITUDE = 1e10  # This is above Unix time in seconds, and below Unix time in milliseconds.

_GROUPED = re.compile(r"[+-]?\d{1,3}([.,'\u2019\s]\d{2,3})+([.,]\d*)?")


class Numbers:
    """A log keeps to one decimal mark. That is what tells 1.234 from 1,234."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._mark: str | None = None
        self._first_marked = ""

    def read(self, fields: Sequence[str], columns: Sequence[Column]) -> Values:
        # Most rows hold plain numbers only, and are converted in one sweep.
        try:
            if self._mark == ".":
                values = list(map(float, fields))
            elif self._mark == "," and "." not in "".join(fields):
                values = [float(field.replace(",", ".")) for field in fields]
            else:
                raise ValueError
            if math.hypot(*values) < MAX_MAGNITUDE:  # False with nan, too
                return values
        except ValueError:
            pass
        return [self.read_one(field, column) for field, column in zip(fields, columns, strict=True)]

    def read_one(self, field: str, column: Column, limit: float = MAX_MAGNITUDE) -> float | None:
        """In the column's unit, whichever the field may name."""
        field, name = tidy(field), column.name
        match = NUMBER.fullmatch(field)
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
