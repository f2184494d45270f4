"""How the median cell behaves: its voltage against its charge, its resistance, and where it was at each point.

The counted charge is good for a day, but drifts. The voltage does not drift, but needs a curve. So the curve is
drawn through the points, the points are moved along to fit the curve, and so on in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from operator import itemgetter
from statistics import fmean, median

from bmsd.config.pack import Pack
from bmsd.core.curves import Curve
from bmsd.core.estimation.outliers.evidence import Point
from bmsd.core.estimation.outliers.least_squares import Job, dot, solve

ROUNDS, KNOTS = 8, 60
MIN_SWING = 0.15  # A pack that moves less than this fraction of its capacity shows no curve of its own.
REST_C_RATE = 0.005
MIN_SLOPE_V = 0.005  # The curve rises at least this much, so that it can be read backwards.
END_FRACTION = 0.1  # The slope of this fraction of the curve, at each end, carries on beyond that end.
WANDER_PER_ROOT_H, LOST_IN_A_GAP, BLUR = 0.002, 0.3, 0.004  # Standard deviations of the counted charge.
MIN_MISFIT_V = 0.003
HYSTERESIS_PER_CAPACITY = 50.0


class Ocv:
    """A rising curve that goes straight on beyond what was seen."""

    def __init__(self, charges: Sequence[float], volts: Sequence[float]) -> None:
        self.lowest, self.highest, self.rise_v = charges[0], charges[-1], volts[-1] - volts[0]
        below_v, above_v = _end_slope_v(charges, volts), _end_slope_v(charges[::-1], volts[::-1])
        self.charges = [charges[0] - 10, *charges, charges[-1] + 10]
        self.volts = [volts[0] - 10 * below_v, *volts, volts[-1] + 10 * above_v]
        self.voltage_at, self.charge_at = Curve(self.charges, self.volts).at, Curve(self.volts, self.charges).at

    def slope_v(self, charge: float, reach: float) -> float:
        return (self.voltage_at(charge + reach) - self.voltage_at(charge - reach)) / (2 * reach)


@dataclass(frozen=True)
class PackCurve:
    """The median cell's voltage curve and resistance, as learned from the evidence."""

    ocv: Ocv
    charges: list[float]  # The charge at each point, as a fraction of the capacity, from any origin.
    drops_v: list[float]  # What 1 C would add to the voltage within minutes, at each point.
    is_own: bool  # If not, it is the chemistry's.


def learn_curve(pack: Pack, points: Sequence[Point]) -> Job[PackCurve]:
    median_v = [point.median_v for point in points]
    counts = _counts_without_drift(points)
    yield
    ocv = Ocv([pct / 100 for pct in pack.cell_model.ocv_soc_pct], pack.cell_model.ocv_v)
    is_own = max(counts) - min(counts) >= MIN_SWING
    origin = ocv.charge_at(median(median_v)) - median(counts)
    charges = counts = [count + origin for count in counts]
    if is_mostly_gaps(points):
        is_own = False
        charges = counts = _placed_by_voltage(points, counts, ocv)

    # A pack that waits, as at empty, would put so many points in one place that any drift drew a flat stretch there.
    moving = [at for at, point in enumerate(points) if not (_is_at_rest(point) and _is_at_rest(points[at - 1]))]
    is_own = is_own and len(moving) > 1
    causes = _causes_of_overvoltage(points, counts)
    rest_v, sizes = median_v, [0.0] * len(causes)
    for number in range(ROUNDS):
        if is_own:
            ocv = _curve_through([charges[at] for at in moving], [rest_v[at] for at in moving])
        yield
        beyond_v = [value_v - ocv.voltage_at(charge) for value_v, charge in zip(median_v, charges, strict=True)]
        doubts_v = [math.hypot(MIN_MISFIT_V, 0.01 * ocv.slope_v(charge, 0.02)) for charge in charges]
        yield
        columns = [*causes, [1.0] * len(points)]
        *sizes, _ = solve(columns, beyond_v, [doubt_v**-2 for doubt_v in doubts_v], [1.0, 0.01, 0.1, 0.02, 1.0])[0]
        rest_v = [value_v - dot(sizes, row) for value_v, *row in zip(median_v, *causes, strict=True)]
        yield
        if number:  # The first curve was drawn through voltages under load.
            sightings = _sightings(ocv, charges, rest_v)
            yield
            charges = _smooth(points, counts, sightings)
            yield
    sightings = _sightings(ocv, charges, rest_v)
    charges = [_blend(charge, BLUR**2, *sighting)[0] for charge, sighting in zip(charges, sightings, strict=True)]
    mean_c = fmean(point.temperature_c for point in points)
    return PackCurve(ocv, charges, [sizes[0] + sizes[1] * (p.temperature_c - mean_c) for p in points], is_own)


def is_mostly_gaps(points: Sequence[Point]) -> bool:
    """Then the count links too few points to give a curve its width."""
    return sum(point.follows_gap for point in points) > len(points) / 2


def _placed_by_voltage(points: Sequence[Point], counts: Sequence[float], ocv: Ocv) -> list[float]:
    """Each stretch between two gaps is moved to where its voltages put it."""
    errors = [ocv.charge_at(point.median_v) - count for point, count in zip(points, counts, strict=True)]
    own_errors = _about_their_means(errors, _stretches(points))
    return [count + error - own for count, error, own in zip(counts, errors, own_errors, strict=True)]


def _stretches(points: Sequence[Point]) -> list[int]:
    return list(accumulate(int(point.follows_gap) for point in points))


def _is_at_rest(point: Point) -> bool:
    return abs(point.moved) <= REST_C_RATE * point.counted_h


def _counts_without_drift(points: Sequence[Point]) -> list[float]:
    """What the count gains with time, and the voltage does not, is the sensor's offset. Rest is not counted."""
    counts = list(accumulate(0.0 if _is_at_rest(point) else point.moved for point in points))
    hours = list(accumulate(0.0 if _is_at_rest(point) else point.counted_h for point in points))
    ranks = [0.0] * len(points)  # The ranks follow the charge, whatever the curve's shape.
    for rank, index in enumerate(sorted(range(len(points)), key=lambda index: points[index].median_v)):
        ranks[index] = rank / len(points)
    stretches = _stretches(points)  # Each has its own origin.
    counts, hours, own_ranks = (_about_their_means(values, stretches) for values in (counts, hours, ranks))
    # Short stretches say little of the swing, so its prior is wide. A narrow one would squeeze the curve.
    (offset_c, swing), _ = solve([hours, own_ranks], counts, [1.0] * len(points), [0.1, 10.0])
    rows = zip(counts, hours, ranks, own_ranks, strict=True)
    return [count - offset_c * hour + swing * (rank - own_rank) for count, hour, rank, own_rank in rows]


def _about_their_means(values: Sequence[float], groups: Sequence[int]) -> list[float]:
    centred = []
    for _, pairs in groupby(zip(groups, values, strict=True), itemgetter(0)):
        members = [value for _, value in pairs]
        mean = fmean(members)
        centred += [value - mean for value in members]
    return centred


def _causes_of_overvoltage(points: Sequence[Point], counts: Sequence[float]) -> list[list[float]]:
    """Resistance, its change with temperature, diffusion and hysteresis."""
    mean_c = fmean(point.temperature_c for point in points)
    hysteresis = [0.0]
    for before, after in pairwise(counts):
        side, kept = math.copysign(1, after - before), math.exp(-HYSTERESIS_PER_CAPACITY * abs(after - before))
        hysteresis.append(side + kept * (hysteresis[-1] - side))
    return [
        [point.c_rate for point in points],
        [point.c_rate * (point.temperature_c - mean_c) for point in points],
        [point.slow_c_rate for point in points],
        hysteresis,
    ]


def _curve_through(charges: Sequence[float], volts: Sequence[float]) -> Ocv:
    """Points are grouped by their distance along the curve, so that a knee gets as many knots as a plateau."""
    width, height_v = max(charges) - min(charges) + 1e-9, max(volts) - min(volts) + 1e-9
    along = sorted((charge / width + v / height_v, charge, v) for charge, v in zip(charges, volts, strict=True))
    knots: list[tuple[int, float, float]] = []  # How many points, and their mean charge and voltage.
    for _, group in groupby(along, lambda each: int((each[0] - along[0][0]) * KNOTS / 2)):
        _, its_charges, its_volts = zip(*group, strict=True)
        count, charge, value_v = len(its_charges), fmean(its_charges), fmean(its_volts)
        while knots and not 1e-4 < charge - knots[-1][1] < (value_v - knots[-1][2]) / MIN_SLOPE_V:
            more, last_charge, last_v = knots.pop()  # The curve must rise, so the two become one.
            count += more
            charge, value_v = (
                charge + (last_charge - charge) * more / count,
                value_v + (last_v - value_v) * more / count,
            )
        knots.append((count, charge, value_v))
    if len(knots) == 1:
        knots.append((0, knots[0][1] + 1, knots[0][2] + MIN_SLOPE_V))
    curve = _without_a_flat_end([(charge, value_v) for _, charge, value_v in knots])
    curve = _without_a_flat_end(curve[::-1])[::-1]
    return Ocv([charge for charge, _ in curve], [value_v for _, value_v in curve])


def _without_a_flat_end(curve: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """A cell's curve steepens towards its ends. A last stretch that flattens is a few points that were misplaced."""
    if len(curve) < 5:
        return curve

    def slope_v(first: int, last: int) -> float:
        return (curve[last][1] - curve[first][1]) / (curve[last][0] - curve[first][0])

    return curve[1:] if slope_v(0, 1) < slope_v(1, 3) / 2 else curve


def _end_slope_v(charges: Sequence[float], volts: Sequence[float]) -> float:
    for charge, value_v in zip(charges[1:], volts[1:], strict=True):
        fraction = (charge - charges[0]) / (charges[-1] - charges[0]) + (value_v - volts[0]) / (volts[-1] - volts[0])
        if fraction > END_FRACTION:
            break
    return (value_v - volts[0]) / (charge - charges[0])


def _sightings(ocv: Ocv, charges: Sequence[float], rest_v: Sequence[float]) -> list[tuple[float, float]]:
    """Where the voltage alone puts each point, and the variance of that."""
    misfits_v = [value_v - ocv.voltage_at(charge) for value_v, charge in zip(rest_v, charges, strict=True)]
    doubt_v = max(MIN_MISFIT_V, 3 * median(map(abs, misfits_v)))
    sightings = []
    for charge, value_v, misfit_v in zip(charges, rest_v, misfits_v, strict=True):
        sighted = ocv.charge_at(value_v)
        charge_per_v = (sighted - charge) / misfit_v if abs(misfit_v) > 1e-6 else 1 / MIN_SLOPE_V
        sightings.append((sighted, (doubt_v * charge_per_v) ** 2 + 1e-7))
    return sightings


def _smooth(points: Sequence[Point], counts: Sequence[float], sightings: Sequence[tuple[float, float]]) -> list[float]:
    """The count's error is a random walk: a Kalman filter forwards, and Rauch's smoother back."""
    error, variance, filtered = 0.0, 1.0, []
    for point, count, (sighted, doubt) in zip(points, counts, sightings, strict=True):
        wander = WANDER_PER_ROOT_H**2 * point.counted_h + point.moved_doubt**2 + LOST_IN_A_GAP**2 * point.follows_gap
        error, variance = _blend(error, variance + wander, sighted - count, doubt + BLUR**2)
        filtered.append((error, variance, wander))
    charges, next_wander = [], 0.0
    for count, (own_error, variance, wander) in zip(reversed(counts), reversed(filtered), strict=True):
        error = own_error + (error - own_error) * variance / (variance + next_wander)
        charges.append(count + error)
        next_wander = wander
    return charges[::-1]


def _blend(value: float, variance: float, other: float, other_variance: float) -> tuple[float, float]:
    gain = variance / (variance + other_variance)
    return value + gain * (other - value), variance * (1 - gain)
