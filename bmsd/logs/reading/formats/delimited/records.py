"""The lines under a measurement log's header, as whole rows of fields."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from bmsd.logs.reading.columns.header import Header
from bmsd.logs.reading.formats.delimited.tally import Tally
from bmsd.logs.reading.source import Source
from bmsd.logs.reading.units.conversion import squeezed
from bmsd.logs.reading.units.numbers import looks_cut

ROWS_REMEMBERED = 50  # The last line is judged against these.
_SUMMARY = re.compile(r"\s*(totals?|sum|summary|average|avg|mean|min|max|minimum|maximum)\W*", re.IGNORECASE)
_HASHED_FIELD = re.compile(r"#(#+|\d+|N/A|[A-Z/0]+[!?])[,;\t|]")  # A spreadsheet's ##### or #REF!, not a comment.


class Shape(NamedTuple):
    """Where a row's fields are, as indexes."""

    times: list[int]
    readings: list[int]
    indent: int  # Rows of readings start with this many empty fields, and summaries with fewer.
    is_strict: bool  # A line that lacks fields is damage, not a summary.
    unnamed: int  # Rows have this many fields after the header's last.


def is_summary(row: Sequence[str]) -> bool:
    return bool(row and _SUMMARY.fullmatch(row[0]))


def records(
    source: Source, rows: Iterable[list[str]], header: Header, shape: Shape, tally: Tally
) -> Iterator[list[str]]:
    """Each row has every column of the shape. Blank rows, summaries and a cut last line are left out."""
    width = max(index for index, name in enumerate(header.names) if name) + 1
    needed, maximum, indent = max(*shape.times, *shape.readings) + 1, len(header.names), shape.indent
    recent: deque[list[str]] = deque(maxlen=ROWS_REMEMBERED)
    short: tuple[int, int] | None = None  # A line and its fields, until it is known whether it is the last.
    is_total = False
    for row in rows:
        has_no_number_first = not row[0][:1].isdigit()
        if has_no_number_first and _is_filler(source, row, header, shape):
            continue
        is_total = has_no_number_first and bool(recent) and _sums_up(row, recent[-1], follows_total=is_total)
        if is_total or (indent and "".join(row[:indent]).strip()):
            tally.count("skipped {rows} of summaries")
            continue
        if short and shape.is_strict:
            raise source.error(
                f"only {short[1]} of the header's {width} fields; mend or delete the line "
                "(a missing reading is an empty field)",
                short[0],
            )
        if short:
            tally.skip("with too few fields", short[0])
            short = None
        if len(row) > maximum + shape.unnamed and (shape.unnamed or "".join(row[maximum:]).strip()):
            raise source.error(
                f"{len(row)} fields under a header of {width}; mend the line, or name every field in the header, or, "
                f"if numbers or notes hold {header.delimiter!r}, save the log with another delimiter"
            )
        if len(row) < needed or (source.is_unterminated and _is_cut(row, recent, shape)):
            short = source.line_number, len(row)
            continue
        recent.append(row)
        yield row
    if short:
        tally.cut_line = short[0]


def csv_rows(lines: Iterable[str], delimiter: str, is_row: Callable[[str], bool]) -> Iterator[list[str]]:
    """A comment gives an empty row. `is_row` says which lines that start with # are not comments."""
    lines = iter(lines)
    for line in lines:
        # A comment is set aside before it is split, since it may hold half a pair of quotes.
        if line == "\n" or (line[0] == "#" and not is_row(line)):
            yield []
        elif '"' in line or " " in line:
            yield next(csv.reader(itertools.chain([line], lines), delimiter=delimiter, skipinitialspace=True))
        else:  # This gives the same fields sooner.
            yield line.rstrip("\n").split(delimiter)


def split(source: Source, lines: Iterable[str], header_end: int, header: Header, tally: Tally) -> Iterator[list[str]]:
    start = header_end + 1
    try:
        for row in csv_rows(lines, header.delimiter, lambda line: bool(_HASHED_FIELD.match(line)) or header.fits(line)):
            if source.is_exhausted:  # The reader ran off the end, looking for a closing quote.
                if start < source.line_number:
                    raise csv.Error
                tally.cut_line = start
            elif row:
                yield row
            start = source.line_number + 1
    except csv.Error:
        raise source.error("a quote is opened and never closed; close it, or delete it", start) from None


def _sums_up(row: list[str], last_reading: list[str], follows_total: bool) -> bool:
    """Whether a row is a summary. In a first column of words, "min" or "max" alone may be a note on a reading."""
    if not is_summary(row) or is_summary(last_reading):
        return False
    may_be_note = last_reading[0][:1].isalpha() and row[0].strip().lower().startswith(("min", "max"))
    return follows_total or not may_be_note


def _is_filler(source: Source, row: list[str], header: Header, shape: Shape) -> bool:
    if not "".join(row).strip():
        return True
    has_a_name = header.names[shape.readings[0]] in map(str.strip, row)
    may_be_header = has_a_name or (row[0] and squeezed(row[0]) == squeezed(header.names[0]))
    if may_be_header and squeezed("".join(row)) == squeezed("".join(header.names)):
        return True  # Loggers write the header again when they reopen their file.
    if has_a_name:
        raise source.error("a second header, with other columns; split the log here")
    return False


def _is_cut(row: list[str], recent: Sequence[list[str]], shape: Shape) -> bool:
    last = len(row) - 1
    if recent and len(row) < min(map(len, recent)):
        return True
    above = [earlier[last] for earlier in recent if len(earlier) > last]
    if last in shape.times and above and ":" in above[-1]:
        return len(row[last].strip()) < min(len(field.strip()) for field in above)
    return last in [*shape.times, *shape.readings] and ":" not in row[last] and looks_cut(row[last], above)
