"""Chooses the column that tells the time, and reads it as seconds."""

import contextlib
import itertools
import re
from dataclasses import dataclass, replace

from bmsd.errors import UserError
from bmsd.logs.reading.columns.header import Column, Header
from bmsd.logs.reading.columns.layout import Sample, option
from bmsd.logs.reading.columns.names import CLOCKS, GIVEN, OURS
from bmsd.logs.reading.columns.values import MAX_MAGNITUDE, Numbers
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import Source, quoted
from bmsd.logs.reading.units.conversion import UNITS, Unit
from bmsd.logs.reading.units.digit_times import FORMAT_REMEDY, SECONDS_FORMAT, FormattedTimes
from bmsd.logs.reading.units.numbers import is_number, loose_number, unit_after
from bmsd.logs.reading.units.timestamps import Timestamps

UNIX_S = (9e8, 4e9)  # 1998 to 2096
MIN_COMPARED_S = 5.0
_UNITS = list(dict.fromkeys(UNITS["time"].values()))


@dataclass(frozen=True)
class TimeColumn:
    """The column with the time, and the one with the date if that is apart."""

    column: Column
    date: Column | None
    is_numeric: bool

    @property
    def columns(self) -> list[Column]:
        return [self.date, self.column] if self.date else [self.column]


class Clock:
    """Gives None for a row that holds no time."""

    def __init__(self, source: Source, time: TimeColumn, numbers: Numbers, options: LogOptions) -> None:
        self._source, self._time, self._numbers = source, time, numbers
        self._index, self._unit = time.column.index, time.column.unit or _UNITS[0]
        self._is_seconds = time.is_numeric and self._unit.is_ours
        self._stamps: Timestamps | FormattedTimes = Timestamps(source, options.date_order)
        if options.time_format and not time.is_numeric:
            self._stamps = FormattedTimes(source, options.time_format)

    @property
    def zero_s(self) -> float | None:
        """What it gives when it shows 0, unless it shows dates."""
        return 0.0 if self._time.is_numeric else self._stamps.zero_s

    def text(self, row: list[str]) -> str:
        return " ".join(row[column.index].strip() for column in self._time.columns)

    def seconds(self, row: list[str]) -> float | None:
        field = row[self._index]
        if self._is_seconds and field.isdecimal() and len(field) < 10:
            return float(field)
        if not re.search(r"\d", field) or field.lstrip()[:1] == "#":
            return None
        if not self._time.is_numeric:
            return self._stamps.seconds(self.text(row))
        value = self._numbers.read_one(field, self._time.column, MAX_MAGNITUDE / self._unit.factor)
        return value if value is None or self._is_seconds else self._unit.to_ours(value)


def choose_time(source: Source, header: Header, sample: Sample, is_literal: bool, options: LogOptions) -> TimeColumn:
    """The best-named column that can be read, and that runs on where others restart."""
    columns = header.having(*CLOCKS)
    if not columns:
        raise header.lacks("time_s")
    named = [column for column in columns if column.meaning.rank == GIVEN or column.is_native]
    if len(named) > 1 and named[0].meaning.rank == named[1].meaning.rank:
        first, second = (column.index + 1 for column in named[:2])
        raise header.error(f"columns {first} and {second} are both time_s; choose one, as in --column time_s={first}")
    if options.time_format:
        return _formatted(source, header, named or columns, sample, options)
    times = [_time_column(column, header, sample) for column in named or columns]
    times.sort(key=lambda time: _preference(time, is_literal))
    seen = {time: _sample_times(source, time, sample, options) for time in times}
    usable = []
    for time in times:
        if time.is_numeric and not time.column.unit:
            others = [seen[other] for other in times if other.column.unit or not other.is_numeric]
            unit = next(filter(None, (_unit_beside(seen[time], other) for other in others)), None)
            if unit is None:
                continue
            time = replace(time, column=replace(time.column, unit=unit))
            seen[time] = _sample_times(source, time, sample, options)
        if seen[time] or len(times) == 1:
            usable.append(time)
    if usable:
        return min(usable, key=lambda time: _flaw_rank(time, seen[time]))
    first_choice = times[0]
    if not first_choice.is_numeric or first_choice.column.unit or not sample:
        return first_choice  # Reading it will say what is wrong.
    name = first_choice.column.name
    raise header.error(
        f"{quoted(name)} is in no stated unit; if it is seconds, add {option('time_s', name)}, "
        "or else the same with time_ms, time_min, time_h or, for a spreadsheet's dates, time_d; "
        f"if it is a date or a time of day in digits, {FORMAT_REMEDY}"
    )


def _formatted(
    source: Source, header: Header, columns: list[Column], sample: Sample, options: LogOptions
) -> TimeColumn:
    """The column that `--time-format` fits best. A format with a space may span a date's column and a time's."""
    if options.time_format == SECONDS_FORMAT:
        best = min(columns, key=lambda column: CLOCKS.index(column.meaning.role))
        return TimeColumn(replace(best, unit=best.unit or _UNITS[0]), None, is_numeric=True)
    columns = sorted(columns, key=lambda column: column.meaning.role not in ("stamp", "time", "date"))
    times = [TimeColumn(column, None, is_numeric=False) for column in columns]
    times += [TimeColumn(c, date, is_numeric=False) for date in header.having("date") for c in columns if c != date]
    return max(times, key=lambda time: len(set(_sample_times(source, time, sample, options).values())))


def _first_field(column: Column, sample: Sample) -> str:
    fields = (row[column.index] for row in sample if column.index < len(row))
    return next((field for field in fields if re.search(r"\d", field)), "")


def _time_column(column: Column, header: Header, sample: Sample) -> TimeColumn:
    field = _first_field(column, sample)
    unit_in_field = unit_after(field, "time")
    if is_number(field) or unit_in_field or (not field and column.unit):
        size = loose_number(field) or 0.0
        unix = (unit for unit in _UNITS if unit.factor <= 1 and UNIX_S[0] < size * unit.factor < UNIX_S[1])
        # A counter of milliseconds gets as large as Unix seconds in two weeks.
        is_absolute = column.meaning.role in ("unix", "stamp", "time", "date")
        unit = column.unit or unit_in_field or (next(unix, None) if is_absolute else None)
        return TimeColumn(replace(column, unit=unit), None, is_numeric=True)
    is_time_of_day = column.meaning.role in ("time", "stamp") and re.match(r"\s*\d\d?:", field)
    dates = (date for date in header.having("date") if re.fullmatch(r"[^:]+", _first_field(date, sample)))
    date = next(dates, None) if is_time_of_day and column.meaning.rank not in (GIVEN, OURS) else None
    return TimeColumn(column, date, is_numeric=False)


def _preference(time: TimeColumn, is_literal: bool) -> int:
    """The order in which clocks are tried, by their names. The lowest is first."""
    meaning = time.column.meaning
    if is_literal and meaning.rank == OURS:
        return -3
    if is_literal and not time.is_numeric and (meaning.stem in ("timestamp", "datetime") or time.date):
        return -2 if meaning.stem == "timestamp" else -1
    if meaning.role == "time" and (time.date or (time.is_numeric and meaning.stem == "time" and time.column.unit)):
        return 1  # As a rule, this is finer than a timestamp.
    return 2 * CLOCKS.index(meaning.role)


def _sample_times(source: Source, time: TimeColumn, sample: Sample, options: LogOptions) -> dict[int, float]:
    """The sample's times, by row, as far as they can be read."""
    clock, times = Clock(source, time, Numbers(source), options), {}
    with contextlib.suppress(UserError):
        for number, row in enumerate(sample):
            if all(column.index < len(row) for column in time.columns):
                time_s = clock.seconds(list(row))
                if time_s is not None:
                    times[number] = time_s
    return times


def _flaw_rank(time: TimeColumn, seen: dict[int, float]) -> int:
    """2 for a clock that stands still, 1 for one that restarts, and 0 for one that runs on."""
    times = list(seen.values())
    if len(times) > 2 and min(times) == max(times):
        return 2
    restarts = any(b < a and c < a for a, b, c in zip(times, times[1:], times[2:], strict=False))
    return int(restarts or time.column.meaning.role == "step_time")


def _unit_beside(counts: dict[int, float], other_s: dict[int, float]) -> Unit | None:
    """The unit in which a column keeps pace with a clock whose unit is known."""
    counted = elapsed_s = 0.0
    for before, after in itertools.pairwise(sorted(counts.keys() & other_s.keys())):
        if counts[after] >= counts[before] and other_s[after] >= other_s[before]:
            counted += counts[after] - counts[before]
            elapsed_s += other_s[after] - other_s[before]
    if elapsed_s < MIN_COMPARED_S:
        return None
    return next((unit for unit in _UNITS if 0.5 < counted * unit.factor / elapsed_s < 2), None)
