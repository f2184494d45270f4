"""Arithmetic that several steps share."""

from bisect import bisect_right
from collections.abc import Sequence


def interpolate(xs: Sequence[float], ys: Sequence[float], x: float) -> float:
    """Linear between the points of a rising `xs`, and flat beyond its ends."""
    if x <= xs[0]:
        return ys[0]
    if x >= xs[-1]:
        return ys[-1]
    upper = bisect_right(xs, x)
    share = (x - xs[upper - 1]) / (xs[upper] - xs[upper - 1])
    return ys[upper - 1] + share * (ys[upper] - ys[upper - 1])


def extremes(values: Sequence[float | None]) -> tuple[float, float] | tuple[None, None]:
    """The lowest and the highest of those that are known."""
    known = [value for value in values if value is not None]
    return (min(known), max(known)) if known else (None, None)
