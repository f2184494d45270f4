"""Chooses a log's columns and their units, from its header and its first rows."""

import itertools
import re
import shlex
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bmsd.config.chemistry import Chemistry
from bmsd.config.pack import MAX_CELLS
from bmsd.logs.reading.columns.header import Column, Header
from bmsd.logs.reading.columns.names import GIVEN, OURS
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import quoted
from bmsd.logs.reading.units.conversion import UNITS, Unit
from bmsd.logs.reading.units.numbers import loose_number, unit_after

USUAL_OF_NOMINAL = (0.65, 1.45)
ANY_CELL_V = (1.0, 17.0)
UNPLUGGED_C = -100.0  # Testers write -273.15 or -999 for an input with no probe.
SURELY_CELSIUS = 60.0  # A log that is mostly hotter than this may be in °F.
USUAL_K = (230.0, 350.0)

Sample = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Layout:
    """The columns that are read from a log."""

    current: Column | None
    cells: list[Column]
    cells_in_each: int  # It is more than 1 where the one column is the pack's voltage.
    temperatures: list[Column]
    bleeds: list[Column]
    soc_ref: Column | None
    states: list[Column]
    is_native: bool  # It is our own format, whose sign is stated.
    is_literal: bool  # A 0 is a reading, and a damaged line is an error.
    remarks: list[str]


def choose_layout(header: Header, sample: Sample, cells: int | None, options: LogOptions, with_soc_ref: bool) -> Layout:
    remarks: list[str] = []
    voltages = [_pack_voltage(header)] if options.hides_cells else _voltages(header, sample, cells, remarks)
    current = _one(header, header.having("current"), "current_a")
    if current is None and options.needs_current:
        raise header.lacks("current_a", '; with no sensor, set sensors.current = "none"' if cells else "")
    if current:
        current = _with_unit_in_field(current, sample)
    for column in filter(None, (current, voltages[0])):
        if column.meaning.rank != GIVEN and header.names.count(column.name) > 1:
            remarks.append(f"{quoted(column.name)} is there more than once; the first set of readings is used")
            break
    temperatures = [_temperature_unit(header, _with_unit_in_field(c, sample), sample) for c in _temperatures(header)]

    required = [*voltages, *filter(None, [current])]
    is_native = all(column.is_native for column in required)
    is_familiar = bool(temperatures) and all(column.is_familiar for column in [*required, *temperatures])
    cells_in_each = (cells or 1) if voltages[0].meaning.role == "voltage" else 1
    voltages = [_with_unit_in_field(column, sample) for column in voltages]
    if cells_in_each > 1 or not (is_native or (is_familiar and all(column.unit for column in voltages))):
        voltages = _voltage_units(header, voltages, sample, cells_in_each, options)
    is_familiar = is_familiar and cells_in_each == 1 and all(column.is_familiar for column in voltages)

    bleeds = {column.meaning.number: column for column in header.having("bleed") if column.is_familiar and column.unit}
    numbers = [column.meaning.number if column.meaning.number is not None else 1 for column in voltages]
    states = header.having("state")
    return Layout(
        current=current,
        cells=voltages,
        cells_in_each=cells_in_each,
        temperatures=temperatures,
        bleeds=[bleeds[n] for n in numbers] if bleeds.keys() >= set(numbers) and cells_in_each == 1 else [],
        soc_ref=_one(header, header.having("soc_ref"), "soc_ref") if with_soc_ref else None,
        states=[column for column in states if column.meaning.rank == GIVEN] or ([] if is_native else states),
        is_native=is_native,
        is_literal=is_native or is_familiar,
        remarks=remarks,
    )


def option(ours: str, theirs: str) -> str:
    """As it is typed in a shell."""
    printable = "".join(character for character in theirs if character.isprintable())
    return "--column " + shlex.quote(f"{ours}={printable}")


def usual_v(chemistry: Chemistry | None) -> tuple[float, float]:
    """Where a cell's voltage lies most of the time."""
    if chemistry is None:
        return ANY_CELL_V
    low_v, high_v = (fraction * chemistry.nominal_v for fraction in USUAL_OF_NOMINAL)
    return low_v / 5 if chemistry.is_capacitor else low_v, max(high_v, chemistry.plausible_max_v)


def values_of(column: Column, sample: Sample) -> list[float]:
    """Without the zeros, which say nothing of a unit."""
    return [value for row in sample if column.index < len(row) and (value := loose_number(row[column.index]))]


def _one(header: Header, columns: list[Column], ours: str) -> Column | None:
    """The column with the best name. Two equally good ones are refused."""
    if not columns:
        return None
    rank = min(column.meaning.rank for column in columns)
    first, *others = [column for column in columns if column.meaning.rank == rank]
    for other in others:
        is_another_unit = other.meaning.stem == first.meaning.stem and other.unit != first.unit
        if not is_another_unit and not (other.name == first.name and _repeats_its_readings(header)):
            raise header.error(
                f"columns {first.index + 1} and {other.index + 1} are both {ours}; "
                f"choose one by its position, as in --column {ours}={first.index + 1}"
            )
    return first


def _repeats_its_readings(header: Header) -> bool:
    measured = [column for column in header.having("current", "cell", "voltage") if column.meaning.rank != GIVEN]
    return len(measured) > 2 and all(header.names.count(column.name) > 1 for column in measured)


def _numbered(header: Header, columns: list[Column], pattern: str) -> list[Column]:
    """In order, from 0 or from 1."""
    by_number: dict[int, list[Column]] = {}
    for column in columns:
        by_number.setdefault(column.meaning.number or 0, []).append(column)
    start = 0 if 0 in by_number else 1
    chosen = []
    for number in range(start, start + len(by_number)):
        best = _one(header, by_number.get(number, []), pattern.format(number))
        if best is None:
            raise header.lacks(pattern.format(number))
        chosen.append(best)
    return chosen


def _pack_voltage(header: Header) -> Column:
    if column := _one(header, header.having("voltage"), "voltage_v"):
        return column
    raise header.lacks("voltage_v", "; this battery reports no single cells, so its whole voltage is needed")


def _voltages(header: Header, sample: Sample, cells: int | None, remarks: list[str]) -> list[Column]:
    wholes, found = header.having("voltage"), header.having("cell")
    if any(column.is_familiar for column in found):
        found = [column for column in found if column.is_familiar]
    elif any(c.meaning.rank == GIVEN or (c.is_familiar and len(found) == (cells or 1) == 1) for c in wholes):
        found = []
    elif not found:
        channels = header.having("channel")
        live = sum(bool(values_of(column, sample)) for column in channels)
        is_one_cell = cells == 1 or (cells is None and any(column.is_familiar for column in wholes))
        found = channels if not wholes or (live > 1 and not is_one_cell) else []
    if not found:
        whole = _one(header, wholes, "voltage_v")
        if whole is None:
            many = ", or --column 'cell{n}_v=NAME{n}' for every cell"
            raise header.lacks("cell1_v" if (cells or 1) > 1 else "voltage_v", many)
        return [whole]

    found = _numbered(header, found, "cell{}_v")
    spare = found[cells:] if cells and sample and not found[0].is_native else []
    if spare and not any(values_of(column, sample) for column in spare):
        found = found[:cells]
        remarks.append(f"{quoted(spare[0].name)} and the cells after it are empty, and not in the config; left out")
    if cells not in (None, len(found)):
        raise header.error(f"cells: {len(found)} in the log, {cells} in the config; use this pack's config")
    if len(found) > MAX_CELLS:
        raise header.error(f"{len(found)} cells; split the log into at most {MAX_CELLS} each")
    return found


def _temperatures(header: Header) -> list[Column]:
    columns = header.having("temperature")
    ours = [column for column in columns if column.meaning.rank in (GIVEN, OURS)]
    if ours:
        numbers = sorted({column.meaning.number for column in ours}, key=lambda number: (number is None, number))
        names = {number: "temperature_c" if number is None else f"temp{number}_c" for number in numbers}
        chosen = (_one(header, [c for c in ours if c.meaning.number == n], name) for n, name in names.items())
        return list(filter(None, chosen))
    by_stem: dict[str, Column] = {}
    for column in columns:  # A probe may be logged in both °F and °C.
        if column.meaning.stem not in by_stem or (
            column.unit and column.unit.is_ours and _is_converted(by_stem[column.meaning.stem])
        ):
            by_stem[column.meaning.stem] = column
    return list(by_stem.values())


def _is_converted(column: Column) -> bool:
    return not (column.unit and column.unit.is_ours)


def _with_unit_in_field(column: Column, sample: Sample) -> Column:
    fields = (row[column.index] for row in sample if column.index < len(row))
    units = (unit_after(field, column.meaning.quantity) for field in fields)
    return column if column.unit else replace(column, unit=next(filter(None, units), None))


def _voltage_units(
    header: Header, columns: list[Column], sample: Sample, count: int, options: LogOptions
) -> list[Column]:
    """Volts and millivolts are too far apart for both to fit a cell."""
    first, volt = columns[0], UNITS["voltage"]["v"]
    alike = [column for column in columns if column.unit == first.unit]
    sizes = sorted(abs(value) for column in alike for value in values_of(column, sample))
    if not sizes and (first.unit or not sample):
        return [replace(column, unit=column.unit or volt) for column in columns]
    size = sizes[len(sizes) // 2] if sizes else 0.0
    low_v, high_v = usual_v(options.chemistry)
    if first.unit and first.unit.to_ours(1) <= 0.01 and low_v < size / count <= high_v:
        raise header.error(
            f"{quoted(first.name)} is about {size:g}, which fits volts and not its stated unit; "
            "save the log without thousands separators, or correct the unit in its name"
        )
    for unit in [first.unit] if first.unit else [volt, UNITS["voltage"]["mv"]]:
        may_be_flat = count == 1 and (first.unit or unit == volt)  # That is for protection to judge.
        if (0 if may_be_flat else low_v) < unit.to_ours(size) / count <= high_v:
            return [replace(column, unit=column.unit or unit) for column in columns]
    if first.meaning.role == "voltage":
        subject = "one cell" if count == 1 else f"a pack of {count} cells"
        remedy = "give a --config with the right number of cells, "
        remedy += f"log cell1_v to cell{count}_v, " if count > 1 else ""
        example = option("voltage_mv", first.name)
    else:
        subject, remedy = "a cell", "check the chemistry, "
        example = option("cell{n}_mv", re.sub(r"\d+", "{n}", first.name, count=1))
    raise header.error(
        f"{quoted(first.name)} is about {size:g}, which is not the voltage of {subject} of this chemistry; "
        f"{remedy}or state the unit (mv, cv for 10 mV or dv for 100 mV), as in {example}"
    )


def _temperature_unit(header: Header, column: Column, sample: Sample) -> Column:
    if column.unit:
        return column
    units: dict[str, Unit] = UNITS["temperature"]
    values = [value for value in values_of(column, sample) if value > UNPLUGGED_C]
    # The first rows are from before anything has warmed up.
    usual = statistics.median(itertools.islice(values, 20)) if values else 0.0
    if usual <= SURELY_CELSIUS:
        return replace(column, unit=units["c"])
    # Whole numbers may be tenths of °C.
    if USUAL_K[0] < usual < USUAL_K[1] and not all(value.is_integer() for value in values):
        return replace(column, unit=units["k"])
    number = column.meaning.number
    ours = "temperature" if number is None else f"temp{number}"
    raise header.error(
        f"{quoted(column.name)} is about {usual:g}, in no stated unit; add {option(ours + '_c', column.name)}, "
        f"or the same with {ours}_f, {ours}_k or, for tenths of °C, {ours}_dc; name every probe that way"
    )
