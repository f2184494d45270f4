"""Keeps to one battery's rows, where a column tells several apart.

Without `--where`, a log is refused if a column shows several batteries:

- It is named like `Battery ID` or `Serial Number`, and has a second value anywhere.
- It is named like `pack` or `id`, and up to 32 values take turns in the first 100 rows.
- It has any other name, its values take turns, and so does the voltage, other than by a pulsed current.

Of a pipe in bmsd's own names, only the first kind is checked.
"""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence

from bmsd.errors import UserError
from bmsd.logs.reading.columns.header import Column, Header
from bmsd.logs.reading.columns.layout import Layout, Sample
from bmsd.logs.reading.source import Source, quoted
from bmsd.logs.reading.units.conversion import squeezed
from bmsd.logs.reading.units.numbers import is_missing, loose_number

MAX_BATTERIES = 32
MIN_TURNS = 3
MIN_IN_TURN = 0.8  # A row may be lost now and then.
MIN_ZIGZAG = 5.0
MIN_APART = 0.003  # As a fraction of the reading. Less may be a flickering last digit.
MAX_VALUES_SHOWN = 8

_THING = "(?:battery|batt?|akku|pack|bms|device|module|string|rack|bank|unit|vehicle|car|channel|node|slave)"
_LABEL = "(?:id|no|nr|num|number|index|name|sn|serial|serialno|serialnumber|addr|address)"
_SURE_NAME = re.compile(f"{_THING}+{_LABEL}|cell(?:id|name)|serial(?:no|number)|barcode")
_LIKELY_NAME = re.compile(f"{_THING}+|{_LABEL}|vin")  # These may as well hold a level, a flag or a row's number.


class OneBattery:
    """Leaves out the rows that `--where` does not choose, and refuses a second battery among the rest."""

    def __init__(self, source: Source, header: Header, where: Mapping[str, str]) -> None:
        self._source, self._header = source, header
        self._wanted = {header.index_of(name, "--where"): value for name, value in where.items()}
        known = {column.index for column in header.columns}
        self.unread = {i: squeezed(name) for i, name in enumerate(header.names) if name and i not in known}
        self._labels = [index for index, name in self.unread.items() if _SURE_NAME.fullmatch(name)]

    def is_chosen(self, row: Sequence[str]) -> bool:
        return all(_field(row, index) == value for index, value in self._wanted.items())

    def rows(self, rows: Iterator[list[str]], is_whole: bool) -> Iterator[list[str]]:
        if self._wanted:
            rows = self._chosen(rows, is_whole)
        return self._with_one_label(rows) if self._labels else rows

    def check(self, sample: Sample, layout: Layout, time: Column) -> None:
        """Refuses at the start what the first rows already show."""
        rows = [row for row in sample[:-1] if self.is_chosen(row)]  # The last may be cut.
        for index, name in self.unread.items():
            labels = [label for row in rows if not is_missing(label := _field(row, index))]
            count = len(set(labels))
            if count > 1 and index in self._labels:
                raise self._several(index, labels)
            if _take_turns(labels, count) and (
                _LIKELY_NAME.fullmatch(name) or _voltage_takes_turns(rows, count, layout, time)
            ):
                raise self._several(index, labels)

    def _chosen(self, rows: Iterable[list[str]], is_whole: bool) -> Iterator[list[str]]:
        others: set[str] = set()
        has_any = False
        for row in rows:
            if self.is_chosen(row):
                has_any = True
                yield row
            elif not has_any and len(others) < MAX_VALUES_SHOWN:
                others.add(" and ".join(quoted(_field(row, index)) for index in self._wanted))
        if is_whole and others and not has_any:
            raise UserError(f"{self._source.name}: no row matches --where; choose among {', '.join(sorted(others))}")

    def _with_one_label(self, rows: Iterable[list[str]]) -> Iterator[list[str]]:
        firsts: dict[int, str] = {}
        for row in rows:
            for index in self._labels:
                label = _field(row, index)
                if is_missing(label) or firsts.setdefault(index, label) == label:
                    continue
                if not (self._source.is_unterminated and firsts[index].startswith(label)):
                    raise self._several(index, [firsts[index], label])
            yield row

    def _several(self, index: int, labels: list[str]) -> UserError:
        name, values = self._header.names[index], list(dict.fromkeys(labels))[:MAX_VALUES_SHOWN]
        choice = "".join(filter(str.isprintable, f"{name[:80]}={values[0][:80]}"))
        return UserError(
            f"{self._source.name}: {quoted(name)} shows more than one battery ({', '.join(map(quoted, values))}); "
            f"choose one, as in --where {shlex.quote(choice)}, or delete that column if they are one"
        )


def _field(row: Sequence[str], index: int) -> str:
    return row[index].strip() if index < len(row) else ""


def _take_turns(labels: list[str], count: int) -> bool:
    """Whether the rows go through `count` labels in rotation, as those of several batteries do."""
    if not 1 < count <= MAX_BATTERIES or len(labels) < MIN_TURNS * count:
        return False
    rounds = [labels[start : start + count] for start in range(len(labels) - count + 1)]
    return sum(len(set(each)) == count for each in rounds) >= MIN_IN_TURN * len(rounds)


def _voltage_takes_turns(rows: Sample, count: int, layout: Layout, time: Column) -> bool:
    """Whether the voltage goes by turns too, and not because one battery's current is pulsed."""
    share_times = len({_field(row, time.index) for row in rows}) <= len(rows) // count + 1
    is_pulsed = layout.current is not None and _zigzags(layout.current, rows, count) and not share_times
    return _zigzags(layout.cells[0], rows, count) and not is_pulsed


def _zigzags(column: Column, rows: Sample, period: int) -> bool:
    """Whether a value differs far more from the next row's than from that of the row one period later."""
    values = [loose_number(_field(row, column.index)) or 0.0 for row in rows]

    def travel(apart: int) -> float:
        return sum(abs(a - b) for a, b in zip(values, values[apart:], strict=False))

    return travel(1) > max(MIN_ZIGZAG * travel(period), MIN_APART * sum(map(abs, values)))
