"""Draws a replay: voltages, current, temperature and state of charge, with the trips shaded."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from bmsd.config.pack import Pack
from bmsd.core.curves import extremes
from bmsd.core.types import Decision, Readings
from bmsd.logs.picture import CELL_COLOURS, TRIP_COLOUR, Picture, printable_title
from bmsd.logs.replay.envelope import Envelope

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURRENT, _SOC, _COLDEST, _HOTTEST, _FIRST_CELL = range(5)  # The envelope's series.


class Plot:
    def __init__(self, path: Path, title: str, pack: Pack) -> None:
        self._picture, self._pack, self._title = Picture(path), pack, printable_title(title)
        self._each_cell = pack.all_cells <= len(CELL_COLOURS)
        self._envelope = Envelope()

    def add(self, time_s: float, readings: Readings, decision: Decision) -> None:
        cell_v = readings.cell_v if self._each_cell else extremes(readings.cell_v)
        values = [readings.current_a, decision.estimate.soc_pct, *extremes(readings.temperature_c), *cell_v]
        self._envelope.add(time_s, values, (fault.cause.name for fault in decision.faults))

    def save(self) -> None:
        self._picture.save(self.figure())

    def figure(self) -> "Figure":
        from matplotlib.collections import PolyCollection
        from matplotlib.figure import Figure

        bins, spans, limits = self._envelope.bins, self._envelope.spans(), self._pack.limits
        duration_s = bins[-1].last_s - bins[0].first_s
        unit, unit_s = ("h", 3600) if duration_s > 6 * 3600 else ("s", 1)
        heights = [3, 1.5, 1.2, 1.5] + ([0.2 + 0.25 * len(spans)] if spans else [])
        figure = Figure(figsize=(12, sum(heights) + 1), layout="constrained")
        figure.suptitle(self._title, parse_math=False)
        panels = [row[0] for row in figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)]
        voltage, current, temperature, soc = panels[:4]

        cells = (
            [f"cell {n + 1}" for n in range(self._pack.all_cells)]
            if self._each_cell
            else ["lowest cell", "highest cell"]
        )
        for index, label in enumerate(cells):
            self._draw(voltage, _FIRST_CELL + index, unit_s, CELL_COLOURS[index], label)
        # A limit far from every reading would flatten the curves.
        low_v, high_v = voltage.get_ylim()
        reach_v = (high_v - low_v) / 2
        near_v = [v for v in (limits.cell_min_v, limits.cell_max_v) if low_v - reach_v <= v <= high_v + reach_v]
        for index, limit_v in enumerate(near_v):
            voltage.axhline(limit_v, color=TRIP_COLOUR, linestyle="--", linewidth=0.8, label=None if index else "limit")
        self._draw(current, _CURRENT, unit_s, CELL_COLOURS[0])
        self._draw(soc, _SOC, unit_s, CELL_COLOURS[2])
        soc.set_ylim(-3, 103)
        has_spread = any(each.lows[_COLDEST] != each.lows[_HOTTEST] for each in bins)
        self._draw(temperature, _COLDEST, unit_s, CELL_COLOURS[0], "coldest" if has_spread else None)
        if has_spread:
            self._draw(temperature, _HOTTEST, unit_s, CELL_COLOURS[1], "hottest")

        labels = ("Cell voltage (V)", "Current (A)\n+ is charging", "Temperature (°C)", "SoC (%)")
        for panel, label in zip(panels, labels, strict=False):
            panel.set_ylabel(label)
            panel.grid(alpha=0.3)
            panel.ticklabel_format(useOffset=False, style="plain")
            if panel.get_legend_handles_labels()[0]:
                panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for lane, found in enumerate(spans.values()):
            bars = [(start_s / unit_s, (end_s - start_s) / unit_s) for start_s, end_s in found]
            # The outline keeps a trip that is shorter than a pixel in sight.
            panels[-1].broken_barh(bars, (lane - 0.3, 0.6), color=TRIP_COLOUR, linewidth=1)
            boxes = [[(x, 0), (x, 1), (x + width, 1), (x + width, 0)] for x, width in bars]
            for panel in panels[:4]:
                shade = PolyCollection(boxes, color=TRIP_COLOUR, alpha=0.1, transform=panel.get_xaxis_transform())
                panel.add_collection(shade, autolim=False)
        if spans:
            panels[-1].set_yticks(range(len(spans)), list(spans))
            panels[-1].set_ylim(len(spans) - 0.4, -0.6)
        panels[-1].set_xlabel(f"Time ({unit})")
        return figure

    def _draw(self, panel: "Axes", series: int, unit_s: float, colour: str, label: str | None = None) -> None:
        """Each bin is a stroke from its low to its high, so that one sample's spike shows."""
        times, values = [], []
        for each in self._envelope.bins:
            times += [(each.first_s + each.last_s) / 2 / unit_s] * 2
            values += [v if math.isfinite(v) else math.nan for v in (each.lows[series], each.highs[series])]
        # A lone reading between gaps has no line to be part of.
        known = [False, *(not math.isnan(value) for value in values[::2]), False]
        lone = [2 * n for n in range(len(known) - 2) if known[n : n + 3] == [False, True, False]]
        panel.plot(times, values, color=colour, linewidth=1, label=label, marker="." if lone else "", markevery=lone)
