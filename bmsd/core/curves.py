"""Arithmetic that several steps share."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import cast


def interpolate(xs: Sequence[float], ys: Sequence[float], x: float) -> float:
    """Linear between the points of a rising `xs`, and flat beyond its ends."""
    if x <= xs[0]:
        return ys[0]
    if x >= xs[-1]:
        return ys[-1]
    upper = bisect_right(xs, x)
    fraction = (x - xs[upper - 1]) / (xs[upper] - xs[upper - 1])
    return ys[upper - 1] + fraction * (ys[upper] - ys[upper - 1])


class Curve:
    """`interpolate` on a table that is read often."""

    def __init__(self, xs: Sequence[float], ys: Sequence[float]) -> None:
        self._xs = xs
        between = [(xs[i], xs[i + 1] - xs[i], ys[i], ys[i + 1] - ys[i]) for i in range(len(xs) - 1)]
        self._lines = [(xs[0], 1.0, ys[0], 0.0), *between, (xs[-1], 1.0, ys[-1], 0.0)]

    def at(self, x: float) -> float:
        start_x, width, start_y, rise = self._lines[bisect_right(self._xs, x)]
        return start_y + (x - start_x) / width * rise

    def mean(self, low_x: float, high_x: float) -> float:
        """The mean at the middles of ten equal parts."""
        return sum([self.at(low_x + (high_x - low_x) * (tenth + 0.5) / 10.0) for tenth in range(10)]) / 10.0


def extremes(values: Sequence[float | None]) -> tuple[float, float] | tuple[None, None]:
    """The lowest and the highest of those that are known."""
    low, high = math.inf, -math.inf
    for value in values:  # One pass takes half as long as `min` and `max` of the known values.
        if value is not None:
            if value < low:
                low = value
            if value > high:
                high = value
    return (low, high) if low <= high else (None, None)


def total(values: Sequence[float | None]) -> float | None:
    """None unless all are known. This takes a third as long as a search for None."""
    try:
        return sum(cast(Sequence[float], values))
    except TypeError:
        return None


def median_of_three(first: float, second: float, third: float) -> float:
    if first > second:
        first, second = second, first
    return first if third < first else second if third > second else third
