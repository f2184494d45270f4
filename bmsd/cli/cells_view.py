"""A pack's cells and probes in the status: a row for each, or the few that matter."""

import math
from itertools import groupby

from bmsd.cli.rows import row
from bmsd.cli.terminal import BAR_WIDTH, bar, column, figure, paint
from bmsd.client import Json

GRID_WIDTH, MAX_IN_A_GRID = 8, 32
STRIP_WIDTH = 48
MIN_STRIP_V = 0.05  # This is so that noise does not look like a spread.
MAX_RUNS = 8
MAX_BOARDS_LISTED = 12


def table(pack: Json) -> list[str]:
    low_v, high_v = pack["limits"]["cell_min_v"], pack["limits"]["cell_max_v"]
    scale = f"{low_v:.2f} V".ljust(BAR_WIDTH - 6) + f"{high_v:.2f} V".rjust(8)
    lines, boards = [" " * (19 + _digits(pack)) + paint(scale, "dim")], _boards(pack)
    for board, cells in boards:
        if board and len(cells) > 1:
            lines.append(f"  on {board}")
        for cell in cells:
            place = board if len(cells) == 1 else f"no. {cell['position']}" * (len(boards) > 1)
            notes = [_figures(pack, cell, _bar(pack, cell)), place, _bleeding(cell)]
            lines.append("  " + "  ".join(filter(None, notes)))
    return lines


def probes(pack: Json) -> list[str]:
    return [
        row(
            f"temperature {probe['probe']}",
            f"{figure(probe['temperature_c'], '{:.1f} °C'):>8}  {probe['role']:8}  {probe['place']}",
        )
        for probe in pack["probes"]
        if probe["place"]
    ]


def extremes(pack: Json) -> list[str]:
    read = sorted((cell for cell in pack["cells"] if cell["voltage_v"] is not None), key=lambda cell: cell["voltage_v"])
    ends = {"highest": read[-1], "lowest": read[0]} if read else {}
    lines = [row(end, f"{_figures(pack, cell)}  {cell['place'] or ''}", width=9) for end, cell in ends.items()]
    if unread := [cell["cell"] for cell in pack["cells"] if cell["voltage_v"] is None]:
        lines.append(row("unread", _runs(unread), width=9))
    if bled := [cell["cell"] for cell in pack["cells"] if cell["balancing"]]:
        lines.append(row("bleeding", _runs(bled), width=9))
    return lines


def unreported(pack: Json) -> str:
    ends = "" if pack["lowest_cell_v"] is None else "{lowest_cell_v:.3f} to {highest_cell_v:.3f} V; ".format(**pack)
    return row("cells", f"{ends}the battery reports no single cells")


def overview(pack: Json) -> list[str]:
    if len(pack["cells"]) > MAX_IN_A_GRID:
        return _strips(pack)
    groups = [pack["cells"][start : start + GRID_WIDTH] for start in range(0, len(pack["cells"]), GRID_WIDTH)]
    return [
        f"  from {cells[0]['cell']:<3} " + " ".join(figure(cell["voltage_v"], "{:.3f}").rjust(6) for cell in cells)
        for cells in groups
    ]


def _strips(pack: Json) -> list[str]:
    """A character for each cell, in a row for each board. With too many boards, or only one, it is one row."""
    read_v = sorted(cell["voltage_v"] for cell in pack["cells"] if cell["voltage_v"] is not None)
    if not read_v:
        return []
    boards = _boards(pack)
    if not 1 < len(boards) <= MAX_BOARDS_LISTED:
        boards = [("cells", pack["cells"])]
    width = max(len(board) for board, _ in boards) + 2
    return [
        f"  {board:{width}}{cells[0]['cell']:{_digits(pack)}} {_strip(cells, read_v)} {cells[-1]['cell']}"
        for board, cells in boards
    ]


def _strip(cells: list[Json], read_v: list[float]) -> str:
    """`read_v` is all of the pack's, sorted. Where cells share a character, the furthest from the median has it."""
    median_v, span_v = read_v[len(read_v) // 2], max(MIN_STRIP_V, read_v[-1] - read_v[0])
    size, marks = math.ceil(len(cells) / STRIP_WIDTH), ""
    for start in range(0, len(cells), size):
        group_v = [cell["voltage_v"] for cell in cells[start : start + size]]
        shown_v = None if None in group_v else max(group_v, key=lambda value_v: abs(value_v - median_v))
        marks += "?" if shown_v is None else column((shown_v - read_v[0]) / span_v)
    return marks


def _boards(pack: Json) -> list[tuple[str, list[Json]]]:
    return [(board, list(cells)) for board, cells in groupby(pack["cells"], lambda cell: cell["board"])]


def _figures(pack: Json, cell: Json, between: str = "") -> str:
    voltage, charge = figure(cell["voltage_v"], "{:.3f} V"), figure(cell["soc_pct"], "{:.0f} %")
    return f"cell {cell['cell']:{_digits(pack)}}  {voltage:>8}{between} {charge:>5}"


def _bar(pack: Json, cell: Json) -> str:
    low_v, high_v, value_v = pack["limits"]["cell_min_v"], pack["limits"]["cell_max_v"], cell["voltage_v"]
    return f"  |{'no reading'.ljust(BAR_WIDTH) if value_v is None else bar((value_v - low_v) / (high_v - low_v))}|"


def _bleeding(cell: Json) -> str:
    if not cell["balancing"]:
        return ""
    if not cell["bleed_pct"]:
        return "bleeding (measuring)"
    return (
        f"bleeding at {cell['bleed_pct']:.0f} %" if cell["bleed_a"] is None else f"bleeding at {cell['bleed_a']:.2f} A"
    )


def _digits(pack: Json) -> int:
    return len(str(len(pack["cells"])))


def _runs(numbers: list[int]) -> str:
    """Such as "5 cells: 3, 7-10"."""
    groups = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    runs = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in groups]
    listed = ", ".join(runs[:MAX_RUNS]) + (", ..." if len(runs) > MAX_RUNS else "")
    return f"{len(numbers)} cells: {listed}" if len(numbers) > 1 else f"cell {listed}"
