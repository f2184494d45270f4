"""Tells fields that the header does not name, at the end of each row, from fields that have been pushed along.

Some LeafSpy logs have the same number of extra fields in every row. They are left out, with a remark. The log is
refused if the first or last cell's column holds no cell voltage, or if a comma may be a decimal mark or a thousands
separator. Naming the field in the header settles it.
"""

import re
import statistics

from bmsd.config.chemistry import Chemistry
from bmsd.logs.reading.columns.header import Column, Header
from bmsd.logs.reading.columns.layout import Layout, Sample, usual_v, values_of

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}(\.\d*)?")


def unnamed_fields(header: Header, sample: Sample, layout: Layout, chemistry: Chemistry | None) -> int:
    """How many end every row. It is 0 unless the named columns are plainly in their places."""
    named = len(header.names)
    rows = [row for row in sample if len(row) >= named]
    if len(rows) > 2 and len(rows[-1]) < len(rows[0]):
        rows.pop()  # It may be cut.
    if len(rows) < 2 or len(set(map(len, rows))) > 1 or not any("".join(row[named:]).strip() for row in rows):
        return 0
    if header.delimiter == "," and _may_split_numbers(header, rows):
        return 0
    ends = layout.cells[0], layout.cells[-1]
    is_in_place = all(_holds_voltages(column, rows, layout.cells_in_each, chemistry) for column in ends)
    return len(rows[0]) - named if is_in_place else 0


def _may_split_numbers(header: Header, rows: Sample) -> bool:
    """A decimal comma or a thousands separator also adds a field to every row."""
    if not any(re.search(r"\d\.\d", field) for row in rows for field in row):
        return True
    return any(
        all(_THOUSANDS.fullmatch(",".join(row[column.index : column.index + 2])) for row in rows)
        for column in header.columns
    )


def _holds_voltages(column: Column, rows: Sample, cells: int, chemistry: Chemistry | None) -> bool:
    sizes = [abs(value) for value in values_of(column, rows)]
    size = statistics.median(sizes) if sizes else 0.0
    low_v, high_v = usual_v(chemistry)
    return low_v < (column.unit.to_ours(size) if column.unit else size) / cells <= high_v
