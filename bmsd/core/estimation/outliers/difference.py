"""How one cell departs from the median. At each point its voltage differs by

    calibration + drop * C rate + curve(charge + delta) - curve(charge),

where its SOC delta is

    imbalance + balanced + stretch * (charge + balanced) - leak * days.

A leak grows with time, a small capacity with the depth of discharge, and a resistance with the current.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from statistics import fmean, median
from typing import NamedTuple

from bmsd.config.pack import Pack
from bmsd.core.estimation.outliers.evidence import STEP_OF_CAPACITY, STEP_V, Point, steps_of_cell, unpack_steps
from bmsd.core.estimation.outliers.least_squares import Job, solve
from bmsd.core.estimation.outliers.pack_curve import PackCurve

DAY_S = 86_400
REACHES = (0.06, 0.03, 0.015, *[0.008] * 9)  # The slope is first taken widely, so that a far-off step is found.
NOISE_FRACTION = 3e-4  # A fraction of the cell's voltage: about 1 mV.
CHARGE_BLUR = 0.002
CURVE_ERROR, UNSEEN_CURVE_ERROR = 0.1, 3.0  # Fractions of the voltage that the curve is asked to explain.
CURVE_ERROR_NOISES = 5.0  # Two places on the learned curve are out by some 5 mV, however many points it has.
UNSURE_END = 0.02  # A pack waits at the ends of its range, so there the curve also holds relaxation and hysteresis.
POINTS_PER_INDEPENDENT_ONE = 6  # Errors last for hours.
MIN_SCATTER = 0.25  # At least this fraction of the expected variance remains, however well the points fit.
POINTS_PER_SLICE = 336


class Terms(NamedTuple):
    """The five terms of the formula above."""

    calibration_v: float = 0.0
    drop_v: float = 0.0  # The drop at 1 C.
    imbalance: float = 0.0
    stretch: float = 0.0
    leak_per_day: float = 0.0


class Fit(NamedTuple):
    """One cell's fitted terms, and their standard deviations."""

    terms: Terms
    deviations: Terms


@dataclass(frozen=True)
class Trace:
    """One cell's values at each point."""

    differences_v: list[float]
    balanced: list[float]  # What the balancers had given it by then, more than the median cell.


class Comparison:
    """What all the cells' fits share. `unpack` completes it."""

    def __init__(self, pack: Pack, points: Sequence[Point], curve: PackCurve) -> None:
        self.points, self.curve = points, curve
        self._cells, nominal_v = pack.all_cells, pack.profile.nominal_v
        self._noise_v = max(0.001, NOISE_FRACTION * nominal_v)
        self._priors = Terms(10 * self._noise_v, nominal_v, imbalance=0.3, stretch=0.5, leak_per_day=0.05)
        self.c_rates = [point.c_rate for point in points]
        self.days = [(point.time_s - points[-1].time_s) / DAY_S for point in points]
        mean_charge = fmean(curve.charges)
        self.swings = [charge - mean_charge for charge in curve.charges]
        self._curve_v = list(map(curve.ocv.voltage_at, curve.charges))
        self._differences: list[bytes] = []
        self._balanced: list[bytes] = []
        self._median_balanced: list[float] = [0.0] * len(points)

    def unpack(self) -> Job[None]:
        nothing = bytes(2 * self._cells)
        for number, point in enumerate(self.points):
            self._differences.append(unpack_steps(point.differences))
            self._balanced.append(unpack_steps(point.balanced) if point.balanced else nothing)
            if number % 32 == 0:
                yield
        totals = []
        for index in range(0, self._cells, math.ceil(self._cells / 16)):  # Any of them would do as an origin.
            totals.append(self.trace(index).balanced)
            yield
        self._median_balanced = list(map(median, zip(*totals, strict=True)))

    def trace(self, index: int) -> Trace:
        given = zip(accumulate(steps_of_cell(self._balanced, index)), self._median_balanced, strict=True)
        return Trace(
            [STEP_V * steps for steps in steps_of_cell(self._differences, index)],
            [STEP_OF_CAPACITY * steps - usual for steps, usual in given],
        )

    def fit(self, trace: Trace, span: range, start: Terms | None = None) -> Job[Fit]:
        """Gauss-Newton, over the points in `span`."""
        terms = deviations = start or Terms(imbalance=-trace.balanced[len(trace.balanced) // 2])
        for reach in REACHES[3 * bool(start) :]:
            rows: list[tuple[float, ...]] = []
            for first in range(0, len(span), POINTS_PER_SLICE):
                rows += self.linearised(trace, span[first : first + POINTS_PER_SLICE], terms, reach)
                yield
            *columns, values_v, weights, misfits_v = zip(*rows, strict=True)
            before, (terms, deviations) = terms, map(Terms._make, solve(columns, values_v, weights, self._priors))
            yield
            is_settled = all(abs(new - old) < by for new, old, by in zip(terms, before, deviations, strict=True))
            if is_settled and reach == REACHES[-1]:
                break
        scatter = max(MIN_SCATTER, fmean(map(mul, weights, map(mul, misfits_v, misfits_v))))
        widening = math.sqrt(scatter * POINTS_PER_INDEPENDENT_ONE)
        # A fit that needs a monitor to be far out has more likely taken a part of the curve for that.
        widening *= max(1.0, (terms.calibration_v / self._priors.calibration_v / 2) ** 2)
        return Fit(terms, Terms._make(widening * deviation for deviation in deviations))

    def with_hidden_imbalance(self, trace: Trace, fit: Fit) -> Fit:
        """Widens the stretch's deviation by what a standing imbalance could pass for.

        Where the curve is flat, its own small errors outweigh an imbalance, and the fit puts the cell level with the
        median there. A sound cell that is low everywhere then seems low at one end only, as a small cell is.
        """
        ocv, terms = self.curve.ocv, fit.terms
        standing = terms.imbalance + fmean(trace.balanced) - terms.leak_per_day * fmean(self.days)
        side = math.copysign(1.0, standing)
        # At this end of the range, the fit puts the cell nearest to the median, or past it.
        end = max(range(len(self.swings)), key=lambda at: -side * terms.stretch * self.swings[at])
        delta = standing + terms.stretch * self.swings[end]
        charge = max(ocv.lowest + UNSURE_END, min(ocv.highest - UNSURE_END, self.curve.charges[end] + delta))
        unseen = abs(ocv.charge_at(ocv.voltage_at(charge) + side * CURVE_ERROR_NOISES * self._noise_v) - charge)
        # An error of the curve can hide an imbalance, but cannot turn it round.
        hidden = min(unseen, max(0.0, abs(standing) + min(0.0, side * delta)))
        deviation = math.hypot(fit.deviations.stretch, hidden / (ocv.highest - ocv.lowest))
        return Fit(fit.terms, fit.deviations._replace(stretch=deviation))

    def linearised(self, trace: Trace, span: range, terms: Terms, reach: float) -> list[tuple[float, ...]]:
        """For each point: the five terms' columns, what they must add up to, its weight, and the present misfit."""
        ocv, charges = self.curve.ocv, self.curve.charges
        rows: list[tuple[float, ...]] = []
        voltage_at, lowest, highest, noise = ocv.voltage_at, ocv.lowest, ocv.highest, self._noise_v**2
        calibration_v, drop_v, imbalance, stretch, leak_per_day = terms
        for at in span:
            c_rate, days, balanced = self.c_rates[at], self.days[at], trace.balanced[at]
            swing = self.swings[at] + balanced
            lead = imbalance + stretch * swing - leak_per_day * days
            charge = charges[at] + balanced + lead
            own_v = voltage_at(charge)
            slope_v = (voltage_at(charge + reach) - voltage_at(charge - reach)) / (2 * reach)
            expected_v = own_v - self._curve_v[at]
            seen_v = trace.differences_v[at] - calibration_v - drop_v * c_rate
            doubt_v = CURVE_ERROR * max(abs(expected_v), abs(seen_v)) + CHARGE_BLUR * slope_v
            if not lowest <= charge <= highest:
                doubt_v += UNSEEN_CURVE_ERROR * slope_v * max(lowest - charge, charge - highest)
            value_v = trace.differences_v[at] - expected_v + slope_v * lead
            weight = 1 / (noise + doubt_v * doubt_v)
            rows.append((1.0, c_rate, slope_v, slope_v * swing, -slope_v * days, value_v, weight, seen_v - expected_v))
        return rows
