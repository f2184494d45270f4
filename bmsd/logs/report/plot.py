"""Draws a report: each cell's voltage against the median over time, and its three figures against their limits."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bmsd.config.pack import Pack
from bmsd.core.estimation.outliers.difference import DAY_S
from bmsd.core.estimation.outliers.evidence import STEP_V, Point, steps_of_cell, unpack_steps
from bmsd.core.estimation.outliers.findings import KINDS, Diagnosis
from bmsd.logs.picture import CELL_COLOURS, TRIP_COLOUR

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HEALTHY_COLOUR = "#b0b6bd"
GAP_DAYS = 0.25


def report_figure(title: str, pack: Pack, points: Sequence[Point], diagnosis: Diagnosis) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplot_mosaic("mmm;ddd;012", height_ratios=[1, 2.2, 2])
    median, differences = panels["m"], panels["d"]
    suspects = sorted({finding.cell for finding in diagnosis.findings})
    colours = {cell: CELL_COLOURS[place % len(CELL_COLOURS)] for place, cell in enumerate(suspects)}

    days = [(point.time_s - points[0].time_s) / DAY_S for point in points]
    median.plot(*_broken_at_gaps(days, [point.median_v for point in points]), ".-", color="black", lw=1, ms=2)
    median.set_ylabel("Median cell (V)")
    rows = [unpack_steps(point.differences) for point in points]
    for cell in range(1, pack.all_cells + 1):
        differences_mv = [1000 * STEP_V * steps for steps in steps_of_cell(rows, cell - 1)]
        names = ", ".join(finding.name for finding in diagnosis.findings if finding.cell == cell)
        label = f"cell {cell}: {names}" if cell in suspects[: len(CELL_COLOURS)] else None
        colour = colours.get(cell, HEALTHY_COLOUR)
        line = _broken_at_gaps(days, differences_mv)
        differences.plot(*line, ".-", color=colour, lw=1, ms=2 + 2 * bool(names), label=label, zorder=2 + bool(names))
    for finding in diagnosis.findings:
        if finding.fall:
            differences.axvline(days[-1] + finding.fall.first_day, color=colours[finding.cell], linestyle=":")
    differences.sharex(median)
    differences.set(xlabel="Time (days)", ylabel="Each cell less the median (mV)")
    if suspects:
        differences.legend(loc="best")
    for panel in (median, differences):
        panel.grid(alpha=0.3)
    for place, name in enumerate(KINDS):
        _draw_figures(panels[str(place)], name, diagnosis, colours)
    return figure


def _broken_at_gaps(days: Sequence[float], values: Sequence[float]) -> tuple[list[float], list[float]]:
    """A line across a gap would show readings that nobody took."""
    xs: list[float] = []
    ys: list[float] = []
    for day, value in zip(days, values, strict=True):
        if xs and day - xs[-1] > GAP_DAYS:
            xs.append(day)
            ys.append(math.nan)
        xs.append(day)
        ys.append(value)
    return xs, ys


def _draw_figures(panel: "Axes", name: str, diagnosis: Diagnosis, colours: dict[int, str]) -> None:
    panel.set_title(f"{KINDS[name].title.capitalize()} ({KINDS[name].unit})", fontsize=11)
    known = [(cell, *figure) for cell, figure in enumerate(diagnosis.figures.get(name, ()), 1) if figure]
    if not known:
        panel.text(0.5, 0.5, "too little to tell", ha="center", transform=panel.transAxes)
        panel.set(xticks=[], yticks=[])
        return
    cells, values, uncertainties = zip(*known, strict=True)
    found = {finding.cell for finding in diagnosis.findings if finding.name == name}
    bar_colours = [colours[cell] if cell in found else HEALTHY_COLOUR for cell in cells]
    panel.bar(cells, values, yerr=uncertainties, color=bar_colours, error_kw={"linewidth": 0.8})
    panel.axhline(diagnosis.limits[name], color=TRIP_COLOUR, linestyle="--", linewidth=0.8, label="limit")
    panel.locator_params(axis="x", integer=True)
    panel.set_xlabel("Cell")
    panel.legend(frameon=False)
