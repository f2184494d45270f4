"""Says how a log is being read, unless it is in our own names and nothing had to be assumed."""

import re
from collections.abc import Iterator, Sequence

from bmsd.logs.reading.columns.header import Column, Header
from bmsd.logs.reading.columns.layout import Layout, option
from bmsd.logs.reading.columns.names import CLOCKS
from bmsd.logs.reading.columns.survey import Sign
from bmsd.logs.reading.columns.time_column import TimeColumn
from bmsd.logs.reading.source import quoted

MAX_NAMES = 4


def assumptions(header: Header, time: TimeColumn, named: Layout, layout: Layout, sign: Sign) -> Iterator[str]:
    """`named` is the layout before the values were surveyed."""
    stated = {column.index for column in header.columns if column.unit}

    def described(columns: Sequence[Column]) -> str:
        units = " and ".join(dict.fromkeys(column.unit.symbol if column.unit else "V" for column in columns))
        return f"{_names(columns)} in {units}" + ("" if columns[0].index in stated else " (by the values)")

    is_plain = layout.is_literal and all(column.is_familiar for column in layout.temperatures)
    is_only_clock = not time.is_numeric and len(header.having(*CLOCKS)) == len(time.columns)
    is_plain = is_plain and (time.column.is_familiar or is_only_clock) and layout.cells_in_each == 1
    if not is_plain or sign.rule == "by state" or "overrules" in sign.reason:
        when = described([time.column]) if time.is_numeric else _names(time.columns)
        voltage = "the pack's voltage" if layout.cells_in_each > 1 else "voltage"
        found = [f"time is {when}", f"{voltage} is {described(layout.cells)}"]
        found += [f"temperature is {described(layout.temperatures)}"] if layout.temperatures else []
        yield "; ".join(found)
        if layout.current:
            yield f"current is {described([layout.current])}; {sign.reason}"
    yield from layout.remarks
    if layout.cells_in_each > 1:
        yield (
            f"each cell is taken as 1/{layout.cells_in_each} of the pack, "
            "so single cells, their spread and balancing are not judged"
        )
    if dead := [column for column in named.temperatures if column not in layout.temperatures]:
        yield f"left out, with no reading or only 0: {_names(dead)}"
    if not layout.temperatures:
        known = {column.index for column in header.columns}
        others = [name for index, name in enumerate(header.names) if index not in known and re.search("(?i)temp", name)]
        remedy = f"; if it is the cells', add {option('temperature_c', others[0][:80])}" if others else ""
        yield "no cell temperature, so temperature is not judged" + remedy


def _names(columns: Sequence[Column]) -> str:
    names = [quoted(column.name) for column in columns]
    return ", ".join(names) if len(names) <= MAX_NAMES else f"{names[0]} to {names[-1]}"
