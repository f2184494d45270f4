"""Stand-ins for the cells of a battery that reports none singly. They never leave the core."""

from dataclasses import replace

from bmsd.core.types import HIGHEST_CELL, LOWEST_CELL, MEAN_CELL, Readings


def with_stand_ins(readings: Readings) -> Readings:
    """They add up to the battery's voltage, and are named for what they are, so that no fault gives a cell's number.

    The extremes go at the two ends, because neighbours that move apart would look like an open sense wire.
    """
    count, sum_v = len(readings.cell_v), readings.cell_sum_v
    if sum_v is None or readings.cell_extremes_v is None:
        mean_v = None if sum_v is None else sum_v / count
        return replace(readings, cell_v=[mean_v] * count, cell_subjects=[MEAN_CELL] * count)
    (low_v, high_v), others = readings.cell_extremes_v, count - 2
    cell_v = [low_v, *[(sum_v - low_v - high_v) / others] * others, high_v]
    return replace(readings, cell_v=cell_v, cell_subjects=[LOWEST_CELL, *[MEAN_CELL] * others, HIGHEST_CELL])
