"""A leak that has just begun, found by comparing a cell with its own past.

A straight line through four weeks hides a leak of a few days. So the cell's calibration, resistance and capacity are
taken from its older points, and what they leave unexplained on each day is its charge against the median cell's.
A leak draws a ramp through those levels. A steady offset draws a flat line, and a swapped cell a step.
"""

import math
from collections.abc import Sequence
from itertools import combinations, groupby, pairwise
from statistics import fmean, median
from typing import NamedTuple

from bmsd.core.estimation.outliers.difference import POINTS_PER_INDEPENDENT_ONE, Comparison, Terms, Trace
from bmsd.core.estimation.outliers.least_squares import Job, dot

WINDOW_DAYS = 56  # Only a pack with gaps has points this old.
RECENT_DAYS = 14  # The points of these days are not taken for the cell's past, if there are enough others.
MIN_LEVELS_BEFORE = 3  # The days that show where the cell used to be.
MIN_LEVELS_WITHIN = 2  # A step can leave one day's level halfway down, but not two.
MIN_LEVELS = MIN_LEVELS_BEFORE + MIN_LEVELS_WITHIN + 1
REACHES = (0.015, *[0.008] * 5)
MAX_MOVE = 0.05  # The most by which one round moves a level, as a fraction of the capacity.
MAX_DEVIATION = 0.03  # A day that shows the charge less well than this gives no level.
GAP_DAYS = 2.0  # The levels of two days in a row are never further apart.
CLEARLY_BETTER = 4.0  # In chi-squared, which makes it two standard deviations.


class Level(NamedTuple):
    """A cell's charge less the median cell's on one day, as a fraction of the capacity."""

    day: float  # The last point is at 0.
    lead: float  # It leaves out what the balancers moved.
    deviation: float
    balanced: float


class Fall(NamedTuple):
    """The ramp that best fits a cell's levels."""

    first_day: float
    last_day: float
    depth: float  # A fraction of the capacity.
    deviation: float
    misfit: float  # Chi-squared.

    @property
    def days(self) -> float:
        return self.last_day - self.first_day


def daily_levels(comparison: Comparison, trace: Trace, start: Terms) -> Job[list[Level]]:
    days = comparison.days
    older = max(len(days) // 2, sum(day < -RECENT_DAYS for day in days))
    past = yield from comparison.fit(trace, range(older), start)
    window = [at for at, day in enumerate(days) if day > -WINDOW_DAYS]
    lead = past.terms.imbalance - past.terms.leak_per_day * days[min(window[0], older - 1)]
    levels, sensitivities = [], []
    for number, (_, group) in enumerate(groupby(window, lambda at: int(days[at]))):
        span = list(group)
        terms = past.terms._replace(imbalance=lead, leak_per_day=0.0)
        level, sensitivity = _level(comparison, trace, range(span[0], span[-1] + 1), terms)
        if level.deviation < MAX_DEVIATION:
            levels.append(level)
            sensitivities.append(sensitivity)
            lead = level.lead
        if number % 4 == 0:
            yield
    return _with_doubts_of_the_past(levels, sensitivities, past.deviations)


def _level(comparison: Comparison, trace: Trace, span: range, terms: Terms) -> tuple[Level, list[float]]:
    """Also gives how far an error in the calibration, the drop and the stretch would each move the level."""
    for reach in REACHES:
        rows = comparison.linearised(trace, span, terms, reach)
        ones, c_rates, slopes_v, stretches_v, _, _, weights, misfits_v = zip(*rows, strict=True)
        gains = [weight * slope_v for weight, slope_v in zip(weights, slopes_v, strict=True)]
        information = dot(gains, slopes_v)
        move = dot(gains, misfits_v) / information
        terms = terms._replace(imbalance=terms.imbalance + max(-MAX_MOVE, min(MAX_MOVE, move)))
        if move**2 * information < 1 and reach == REACHES[-1]:
            break
    scatter = max(1.0, dot(weights, [misfit_v**2 for misfit_v in misfits_v]) / len(span))
    deviation = math.sqrt(scatter * min(len(span), POINTS_PER_INDEPENDENT_ONE) / information)
    shares = [gain * slope_v / information for gain, slope_v in zip(gains, slopes_v, strict=True)]
    day, balanced = (dot(shares, values[span.start : span.stop]) for values in (comparison.days, trace.balanced))
    sensitivity = [dot(gains, column) / information for column in (ones, c_rates, stretches_v)]
    return Level(day, terms.imbalance, deviation, balanced), sensitivity


def _with_doubts_of_the_past(levels: list[Level], sensitivities: list[list[float]], doubts: Terms) -> list[Level]:
    """On a day that is unlike the others, an error in the cell's other terms would pass for a change in charge."""
    usual = list(map(median, zip(*sensitivities, strict=True)))
    sizes = doubts.calibration_v, doubts.drop_v, doubts.stretch
    widened = []
    for level, sensitivity in zip(levels, sensitivities, strict=True):
        errors = [size * (own - other) for size, own, other in zip(sizes, sensitivity, usual, strict=True)]
        widened.append(level._replace(deviation=math.hypot(level.deviation, *errors)))
    return widened


def change(levels: Sequence[Level]) -> float:
    """How far the last days lie below the first. It is cheap, so every cell can be asked."""
    if len(levels) < MIN_LEVELS:
        return 0.0
    return _mean_lead(levels[: max(MIN_LEVELS_BEFORE, len(levels) // 4)]) - _mean_lead(levels[-2:])


def _mean_lead(levels: Sequence[Level]) -> float:
    return fmean([level.lead for level in levels], [level.deviation**-2 for level in levels])


def gradual_fall(levels: Sequence[Level]) -> Job[Fall | None]:
    """The best ramp, if it is clearly better than a step. Where a gap hides which, a leak is the safer guess."""
    ramps: list[Fall] = []
    steps: list[Fall] = []
    for number, (first, last) in enumerate(combinations(range(len(levels)), 2)):
        if last - first <= MIN_LEVELS_WITHIN:
            steps.append(_ramp(levels, levels[first].day, levels[last].day))
        elif first >= MIN_LEVELS_BEFORE - 1:
            ramps.append(_ramp(levels, levels[first].day, levels[last].day))
        if number % 32 == 0:
            yield
    if not ramps:
        return None
    ramp, step = (min(falls, key=lambda fall: fall.misfit) for falls in (ramps, steps))
    advantage = (step.misfit - ramp.misfit) / max(1.0, min(ramp.misfit, step.misfit) / len(levels))
    days = [level.day for level in levels if ramp.first_day <= level.day <= ramp.last_day]
    has_gap = any(after - before > GAP_DAYS for before, after in pairwise(days))
    return ramp if advantage > (-CLEARLY_BETTER if has_gap else CLEARLY_BETTER) else None


def _ramp(levels: Sequence[Level], first_day: float, last_day: float) -> Fall:
    weights = [level.deviation**-2 for level in levels]
    shape = [max(0.0, min(1.0, (level.day - first_day) / (last_day - first_day))) for level in levels]
    mean_shape, mean_lead = fmean(shape, weights), _mean_lead(levels)
    shape = [part - mean_shape for part in shape]
    lags = [mean_lead - level.lead for level in levels]
    weighted = [weight * part for weight, part in zip(weights, shape, strict=True)]
    information = dot(weighted, shape)
    depth = dot(weighted, lags) / information
    misfit = dot(weights, [(lag - depth * part) ** 2 for lag, part in zip(lags, shape, strict=True)])
    return Fall(first_day, last_day, depth, math.sqrt(max(1.0, misfit / len(levels)) / information), misfit)
