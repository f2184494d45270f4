"""A pack's cells in the status: a row for each, or the few that matter."""

import math
from itertools import groupby

from bmsd.cli.terminal import BAR_WIDTH, bar, column, figure, paint
from bmsd.client import Json

GRID_WIDTH, MAX_IN_A_GRID = 8, 32
STRIP_WIDTH = 48
MIN_STRIP_V = 0.05  # This is so that noise does not look like a spread.
MAX_RUNS = 8


def table(pack: Json) -> list[str]:
    low_v, high_v = pack["limits"]["cell_min_v"], pack["limits"]["cell_max_v"]
    scale = f"{low_v:.2f} V".ljust(BAR_WIDTH - 6) + f"{high_v:.2f} V".rjust(8)
    return [" " * (19 + _digits(pack)) + paint(scale, "dim"), *(f"  {_row(pack, cell)}" for cell in pack["cells"])]


def extremes(pack: Json) -> list[str]:
    read = sorted((cell for cell in pack["cells"] if cell["voltage_v"] is not None), key=lambda cell: cell["voltage_v"])
    lines = [f"  highest  {_row(pack, read[-1])}", f"  lowest   {_row(pack, read[0])}"] if read else []
    if unread := [cell["cell"] for cell in pack["cells"] if cell["voltage_v"] is None]:
        lines.append(f"  unread   {_runs(unread)}")
    if bled := [cell["cell"] for cell in pack["cells"] if cell["balancing"]]:
        lines.append(f"  bleeding {_runs(bled)}")
    return lines


def unreported(pack: Json) -> str:
    ends = "" if pack["lowest_cell_v"] is None else "{lowest_cell_v:.3f} to {highest_cell_v:.3f} V; ".format(**pack)
    return f"  cells            {ends}the battery reports no single cells"


def overview(pack: Json) -> list[str]:
    if len(pack["cells"]) > MAX_IN_A_GRID:
        return _strip(pack)
    rows = [pack["cells"][start : start + GRID_WIDTH] for start in range(0, len(pack["cells"]), GRID_WIDTH)]
    return [
        f"  from {row[0]['cell']:<3} " + " ".join(figure(cell["voltage_v"], "{:.3f}").rjust(6) for cell in row)
        for row in rows
    ]


def _strip(pack: Json) -> list[str]:
    """All cells in order on one line. Where they share a character, the one furthest from the median has it."""
    values_v = [cell["voltage_v"] for cell in pack["cells"]]
    read_v = sorted(value_v for value_v in values_v if value_v is not None)
    if not read_v:
        return []
    median_v, span_v = read_v[len(read_v) // 2], max(MIN_STRIP_V, read_v[-1] - read_v[0])
    size, marks = math.ceil(len(values_v) / STRIP_WIDTH), ""
    for start in range(0, len(values_v), size):
        group_v = values_v[start : start + size]
        shown_v = None if None in group_v else max(group_v, key=lambda value_v: abs(value_v - median_v))
        marks += "?" if shown_v is None else column((shown_v - read_v[0]) / span_v)
    return [f"  cells    1 {marks} {len(values_v)}"]


def _row(pack: Json, cell: Json) -> str:
    low_v, high_v, value_v = pack["limits"]["cell_min_v"], pack["limits"]["cell_max_v"], cell["voltage_v"]
    note = ""
    if cell["balancing"]:
        note = f"  bleeding at {cell['bleed_pct']:.0f} %" if cell["bleed_pct"] else "  bleeding (measuring)"
        if cell["bleed_pct"] and cell.get("bleed_a") is not None:  # An older daemon may still be running.
            note = f"  bleeding at {cell['bleed_a']:.2f} A"
    level = "no reading".ljust(BAR_WIDTH) if value_v is None else bar((value_v - low_v) / (high_v - low_v))
    voltage, charge = figure(value_v, "{:.3f} V"), figure(cell["soc_pct"], "{:.0f} %")
    return f"cell {cell['cell']:{_digits(pack)}}  {voltage:>8}  |{level}| {charge:>5}{note}"


def _digits(pack: Json) -> int:
    return len(str(len(pack["cells"])))


def _runs(numbers: list[int]) -> str:
    """Such as "5 cells: 3, 7-10"."""
    groups = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    runs = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in groups]
    listed = ", ".join(runs[:MAX_RUNS]) + (", ..." if len(runs) > MAX_RUNS else "")
    return f"{len(numbers)} cells: {listed}" if len(numbers) > 1 else f"cell {listed}"
