"""Finds a measurement log's header, its delimiter, and what each column's name means."""

import contextlib
import csv
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from bmsd.config.pack import MAX_CELLS
from bmsd.errors import UserError
from bmsd.logs.reading.columns.names import CLOCKS, GIVEN, OURS, Meaning, meaning_of, our_meaning, unit_in
from bmsd.logs.reading.lookahead import Window
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import Source, quoted
from bmsd.logs.reading.units.conversion import UNITS, Unit, our_unit, squeezed, unit_named
from bmsd.logs.reading.units.numbers import is_missing, loose_number

MAX_HEADER_LINE = 200
MAX_LINES_TO_A_ROW = 10
MAX_COLUMNS = 10_000
MAX_NAMES_SHOWN = 12
DELIMITERS = ",;\t|"

Given = dict[str, dict[str, str]]  # For each `--column`, our names by the log's.


@dataclass(frozen=True)
class Column:
    """One column of a log, with its meaning and its unit if those are known."""

    index: int
    name: str
    meaning: Meaning
    unit: Unit | None  # None until something states it or the values decide

    @property
    def is_familiar(self) -> bool:
        """Under our name, however spelled, or given that name by the user; and in our unit."""
        return self.meaning.rank in (GIVEN, OURS) and (self.unit is None or self.unit.is_ours)

    @property
    def is_native(self) -> bool:
        """Named as bmsd writes it."""
        return bool(self.meaning.rank == OURS and re.fullmatch(r"[a-z]+\d*_[a-z]", self.name.lower()))


class Header:
    """A line, split at one delimiter, that is or may be the header."""

    def __init__(self, source: Source, line_number: int, line: str, delimiter: str, given: Given) -> None:
        self._source, self._given = source, given
        self.line_number, self.delimiter = line_number, delimiter
        self.last_line_number = line_number + line.count("\n")  # A quoted name may hold line breaks.
        self.names = self.split(line.lstrip("#~ ").replace("\n", " "))
        if len(self.names) > MAX_COLUMNS:
            raise self.error(f"more than {MAX_COLUMNS:,} fields; keep only the battery's columns")
        self.has_units_row = False
        self._interpret([])

    def split(self, line: str) -> list[str]:
        fields = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [field.strip() for field in fields]

    def _interpret(self, units: list[str]) -> None:
        units = units + [""] * (len(self.names) - len(units))
        keys = [_key(name) for name in self.names]
        columns: dict[int, Column] = {}
        self.unmatched = []
        for option, ours_by_key in self._given.items():
            found = {index: ours_by_key[key] for index, key in enumerate(keys) if key in ours_by_key}
            if not found and len(ours_by_key) == 1:  # It is then found by its position.
                found = {i: ours for i in range(len(keys)) if (ours := ours_by_key.get(str(i + 1)))}
            self.unmatched += [] if found else [option]
            for index, ours in found.items():
                columns[index] = _given_column(index, self.names[index], units[index], ours)
        taken = {(column.meaning.role, column.meaning.number) for column in columns.values()}
        for index, name in enumerate(self.names):
            meaning = None if index in columns else meaning_of(name, units[index])
            if meaning and (meaning.role, meaning.number) not in taken:
                columns[index] = Column(index, name, meaning, meaning.unit)
        self.columns = [columns[index] for index in sorted(columns)]

    def take_units(self, line: str) -> None:
        """From the line under the header, if that is what it holds."""
        fields = self.split(line)
        if len(fields) <= max((column.index for column in self.columns), default=0) and line.startswith("#"):
            return  # A comment.
        has_unit = any(
            unit_named(quantity, field) for field in fields for quantity in UNITS if field[:1] not in "123456789"
        )
        if has_unit and not any(re.match(r"[-+]?[.,]?\d", field) for field in fields):
            self.has_units_row = True
            self._interpret(fields)

    def having(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.meaning.role in roles]

    def index_of(self, name: str, flag: str) -> int:
        """Of the column that an option gives by its name or its position."""
        for keys in (list(map(_key, self.names)), [str(index + 1) for index in range(len(self.names))]):
            if _key(name) in keys:
                return keys.index(_key(name))
        raise self.error(f"{flag} {quoted(name)} matches none of {self.listing}; correct the name")

    @property
    def voltages(self) -> list[Column]:
        return self.having("cell", "channel", "voltage")

    @property
    def likeness(self) -> tuple[int, int]:
        """How like a header the line is: the quantities that it names, and then its fields that are words."""
        return len({column.meaning.quantity for column in self.columns}), sum(name[:1].isalpha() for name in self.names)

    def is_over(self, line: str) -> bool:
        """Whether that line could be a row under this header: it has a number where a voltage is named."""
        fields = self.split(line)
        return any(c.index < len(fields) and loose_number(fields[c.index]) is not None for c in self.voltages)

    def fits(self, line: str) -> bool:
        """Whether a line that starts with # is a row whose first field is a note, and not a comment."""
        fields = self.split(line)
        clocks = self.having(*CLOCKS)
        readings = [*self.voltages, *self.having("current", "temperature")]
        if any(column.index == 0 for column in [*clocks, *readings]):
            return False  # The first column holds no notes, so this is at most a row that was commented out.
        times = [fields[column.index] for column in clocks if column.index < len(fields)]
        values = [fields[column.index] for column in readings if column.index < len(fields)]
        has_time = any(loose_number(time) is not None or re.search(r"\d:\d\d|^\d+[-/.]\w", time) for time in times)
        readable = sum(is_missing(value) or loose_number(value) is not None for value in values)
        return has_time and readable > len(readings) / 2

    def error(self, problem: str) -> UserError:
        return self._source.error(problem, self.line_number)

    def lacks(self, ours: str, remedy: str = "") -> UserError:
        return self.error(
            f"no column {ours} among {self.listing}; if it has another name, add --column {ours}=NAME{remedy}"
        )

    @property
    def listing(self) -> str:
        names = [name for name in self.names if name]
        return ", ".join(map(quoted, names[:MAX_NAMES_SHOWN])) + (", ..." if names[MAX_NAMES_SHOWN:] else "")


def read_header(window: Window, options: LogOptions) -> Header:
    """Leaves the window at the line under the header, or under its row of units."""
    header = _find(window, _expand(options.columns))
    window.drop(header.last_line_number)
    for count, line in enumerate(window.peek(MAX_LINES_TO_A_ROW), 1):
        if line.strip(DELIMITERS + " \n"):
            header.take_units(line)
            window.drop(count if header.has_units_row else 0)
            break
    if header.unmatched:
        remedy = "correct the name, or give --encoding if the names look garbled"
        raise header.error(f"--column {header.unmatched[0]} matches none of {header.listing}; {remedy}")
    return header


def _find(window: Window, given: Given) -> Header:
    """A title may mention time, voltage and current too, so the header is the last such line above the numbers."""
    source, delimiters = window.source, DELIMITERS
    likely: Header | None = None
    nearest: Header | None = None
    for number, line in enumerate(window.peek(MAX_HEADER_LINE + MAX_LINES_TO_A_ROW), 1):
        line = line.strip("\ufeff\n")
        if likely and number <= likely.last_line_number:
            continue
        if declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', line, re.IGNORECASE):
            delimiters = declared[1] + DELIMITERS
        elif likely and number <= likely.last_line_number + MAX_LINES_TO_A_ROW and likely.is_over(line):
            return likely
        elif line.strip(DELIMITERS + " ") and number <= MAX_HEADER_LINE:
            splits = (
                Header(source, number, text, d, given) for text, d in _candidates(window, number, line, delimiters)
            )
            header = max(splits, key=lambda split: split.likeness)
            if header.having(*CLOCKS) and any(column.is_native for column in header.voltages):
                return header
            if header.having(*CLOCKS) and header.voltages and header.having("current"):
                likely = header
            if nearest is None or header.likeness > nearest.likeness:
                nearest = header
    if nearest is None:
        raise UserError(f"{source.name}: the file is empty; a log needs a header and at least one row")
    if nearest.likeness < (0, 3):
        raise UserError(
            f"{source.name}: no header in the first {MAX_HEADER_LINE} lines; "
            "start the log with one, such as time_s,current_a,voltage_v,temperature_c"
        )
    return likely or nearest  # Choosing its columns will say what is missing.


def _candidates(window: Window, number: int, line: str, delimiters: str) -> Iterator[tuple[str, str]]:
    """Each text and delimiter that a header starting on this line may have. Those of several lines come first."""
    for delimiter in delimiters if '"' in line else "":
        reader = csv.reader(
            window.peek(MAX_HEADER_LINE, number - 1), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        with contextlib.suppress(csv.Error):  # A title may hold half a pair of quotes.
            next(reader)
            if reader.line_num > 1:
                yield "".join(window.peek(reader.line_num, number - 1)).rstrip("\n"), delimiter
    for delimiter in [delimiter for delimiter in delimiters if delimiter in line] or " ":
        yield line, delimiter


def _given_column(index: int, name: str, unit_below: str, ours: str) -> Column:
    """`current_ma=I` states a unit. `current_a=I/mA` only points at a column, which states its own."""
    meaning = our_meaning(ours)
    assert meaning is not None
    quantity, unit = meaning.quantity, meaning.unit
    if unit == our_unit(quantity):
        known = meaning_of(name, unit_below)
        stated = known.unit if known and known.quantity == quantity else None
        stated = stated or unit_in(name, quantity) or unit_named(quantity, unit_below)
        unit = stated or (None if quantity == "voltage" else unit)
    return Column(index, name, replace(meaning, rank=GIVEN, stem=squeezed(name)), unit)


def _expand(columns: Mapping[str, str]) -> Given:
    """An option with {n} stands for every number."""
    return {
        f"{ours}={theirs}": {
            _key(theirs.replace("{n}", str(n).zfill(digits))): ours.replace("{n}", str(n))
            for n in range(MAX_CELLS + 2 if "{n}" in ours else 1)
            for digits in (1, 2, 3)
        }
        for ours, theirs in columns.items()
    }


def _key(name: str) -> str:
    """Looser than this, and a user could not choose between `I+` and `I-`."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("#~")
