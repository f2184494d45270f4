"""A measurement log as rows of times and readings, each in our unit but for the current."""

import contextlib
import csv
from collections.abc import Iterable, Iterator
from operator import itemgetter

from bmsd.logs.reading.columns.batteries import OneBattery
from bmsd.logs.reading.columns.header import Column, read_header
from bmsd.logs.reading.columns.layout import choose_layout, usual_v
from bmsd.logs.reading.columns.names import CLOCKS
from bmsd.logs.reading.columns.time_column import Clock, choose_time
from bmsd.logs.reading.columns.unnamed import unnamed_fields
from bmsd.logs.reading.columns.values import Numbers, Values
from bmsd.logs.reading.formats.delimited.records import Shape, csv_rows, is_summary, records, split
from bmsd.logs.reading.formats.delimited.tally import Tally
from bmsd.logs.reading.formats.delimited.timeline import Restarts, Row, Timeline
from bmsd.logs.reading.lookahead import Window
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import Source, quoted
from bmsd.logs.reading.units.digit_times import FORMAT_REMEDY, SECONDS_FORMAT, DigitWatch

FILE_SAMPLE_LINES = 1000
STREAM_SAMPLE_LINES = 100

# Time, the line's fields, cells, temperatures, current, and the bleed levels followed by `soc_ref`
Measured = tuple[float, list[str], Values, Values, float | None, Values]


class Table:
    """A log of delimited text, with its header and its layout."""

    def __init__(self, source: Source, cells: int | None, options: LogOptions, with_soc_ref: bool) -> None:
        self.source, self._options = source, options
        self.is_file = source.is_file
        self.tally = Tally(source)
        self._window = Window(source)
        self.header = header = read_header(self._window, options)
        self._battery = battery = OneBattery(source, header, options.where)
        self._sample, self._indent = self._look_ahead(may_stop_early=True)
        sample = list(filter(battery.is_chosen, self._sample)) or self._sample
        if not header.having(*CLOCKS):
            raise header.lacks("time_s")
        self.layout = choose_layout(header, sample, cells, options, with_soc_ref)
        self.time = choose_time(source, header, sample, self.layout.is_literal, options)
        self.unnamed = unnamed_fields(header, sample, self.layout, options.chemistry)
        if battery.unread:
            # In bmsd's own names, the sample stops at one row. Of a file, more can be seen with no wait.
            first_rows = self._look_ahead(may_stop_early=False)[0] if self.is_file and len(sample) == 1 else sample
            battery.check(first_rows[:STREAM_SAMPLE_LINES], self.layout, self.time.column)

    def _look_ahead(self, may_stop_early: bool) -> tuple[list[list[str]], int]:
        """The first rows, and how many empty fields start each where summaries are set further left."""
        header, rows = self.header, []
        ours = {column.meaning.quantity for column in header.columns if column.is_native}
        is_settled = may_stop_early and ours >= {"time", "current", "voltage", "temperature"}
        lines = self._window.peek(FILE_SAMPLE_LINES if self.is_file else STREAM_SAMPLE_LINES)
        with contextlib.suppress(csv.Error):
            for row in csv_rows(lines, header.delimiter, header.fits):
                if (
                    any(map(str.isdigit, "".join(row)))
                    and not is_summary(row)
                    and [*map(str.strip, row)] != header.names
                ):
                    rows.append(row)
                    is_settled = is_settled and not "".join(row[len(header.names) :]).strip()
                    if is_settled and header.names[0] and header.is_over(header.delimiter.join(row).replace("\n", " ")):
                        break  # Nothing is open, so a stream need not wait.
        indent = next((index for index, name in enumerate(header.names) if name), 0)
        indented = [row for row in rows if not "".join(row[:indent]).strip()]
        return (indented, indent) if indented else (rows, 0)

    def rows(self) -> Iterator[Measured]:
        rows = split(self.source, self._window.lines(), self._window.dropped, self.header, self.tally)
        return self._measured(rows, self.tally, is_whole=True)

    def first_rows(self) -> Iterator[Measured]:
        """Those already looked at. `rows` will give them too."""
        return self._measured(self._sample, Tally(self.source), is_whole=False)

    def _measured(self, lines: Iterable[list[str]], tally: Tally, is_whole: bool) -> Iterator[Measured]:
        layout, source, header = self.layout, self.source, self.header
        columns = [*layout.cells, *layout.temperatures, *filter(None, [layout.current]), *layout.bleeds]
        columns += filter(None, [layout.soc_ref])
        cells_end = len(layout.cells)
        temperatures_end = cells_end + len(layout.temperatures)
        others_start = temperatures_end + bool(layout.current)
        is_plain = layout.is_literal and layout.cells_in_each == 1
        is_plain = is_plain and all(not c.unit or c.unit.is_ours for c in columns[:temperatures_end])

        numbers = Numbers(source)
        clock = Clock(source, self.time, numbers, self._options)
        times = [column.index for column in self.time.columns]
        shape = Shape(times, [column.index for column in columns], self._indent, layout.is_literal, self.unnamed)
        restarts = Restarts(
            step_columns=[column.index for column in header.having("step") or header.having("state")],
            is_step_time=self.time.column.meaning.role == "step_time",
            needs_a_step=self.time.column.is_native,
        )
        chosen = self._battery.rows(records(source, lines, header, shape, tally), is_whole)
        timed = self._timed(chosen, clock, numbers, columns, tally)
        for time_s, fields, values in Timeline(source, clock, restarts, tally).follow(timed):
            cells_v, temperatures_c = values[:cells_end], values[cells_end:temperatures_end]
            if not is_plain:
                cells_v, temperatures_c = self._converted(cells_v, temperatures_c, tally)
            current = values[temperatures_end] if layout.current else None
            yield time_s, fields, cells_v, temperatures_c, current, values[others_start:]

    def _timed(
        self, rows: Iterator[list[str]], clock: Clock, numbers: Numbers, columns: list[Column], tally: Tally
    ) -> Iterator[Row]:
        indexes = [column.index for column in columns]
        fields_of = itemgetter(*indexes) if len(indexes) > 1 else itemgetter(slice(indexes[0], indexes[0] + 1))
        watch = DigitWatch() if self.time.is_numeric and not self._options.time_format else None
        for row in rows:
            time_s = clock.seconds(row)
            if time_s is None:
                tally.skip("with no time")
            elif watch and watch.is_clock_face(time_s):
                raise self.source.error(
                    f"{quoted(self.time.column.name)} is {quoted(clock.text(row))}, and goes from 59 to 100 as a time "
                    f"in digits does; {FORMAT_REMEDY}, or {SECONDS_FORMAT} if it does count seconds"
                )
            else:
                yield time_s, self.source.line_number, row, numbers.read(fields_of(row), columns)

    def _converted(self, cells: Values, temperatures: Values, tally: Tally) -> tuple[Values, Values]:
        layout, chemistry = self.layout, self._options.chemistry
        line_number = self.source.line_number - 1  # The timeline is a row ahead.
        cells_v = list(map(_in_our_unit, cells, layout.cells))
        if not layout.is_literal and 0 in cells_v and not (chemistry and chemistry.is_capacitor):
            cells_v = [value or None for value in cells_v]
            tally.count("a cell at exactly 0 was taken as not read in {rows}", line_number)
            if not any(cells_v):
                temperatures = [value or None for value in temperatures]
        if len(cells_v) > 1 and cells_v != cells and min(filter(None, cells_v), default=0) < 0:
            # No cell is driven that far into reverse, but loggers of millivolts mark a bleeding cell so.
            marked_v = -usual_v(chemistry)[0]
            unit = layout.cells[0].unit
            if unit and not unit.is_ours and min(filter(None, cells_v)) < marked_v:
                cells_v = [-value if value and value < marked_v else value for value in cells_v]
                tally.count(
                    "a minus sign on a cell's normal voltage was taken as a mark, and dropped, in {rows}", line_number
                )
        if (count := layout.cells_in_each) > 1:
            cells_v = [None if cells_v[0] is None else round(cells_v[0] / count, 9)] * count
        return cells_v, list(map(_in_our_unit, temperatures, layout.temperatures))


def _in_our_unit(value: float | None, column: Column) -> float | None:
    return value if value is None or column.unit is None or column.unit.is_ours else column.unit.to_ours(value)
