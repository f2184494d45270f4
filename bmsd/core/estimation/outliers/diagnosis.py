"""Which of the cells' differences are findings: large, unusual in this pack, certain, and still going on.

- Large: over the kind's `healthy` figure.
- Unusual: over four times the RMS difference of the other cells, so a pack of mixed cells gets wider limits.
- Certain: four standard deviations above half of the `healthy` figure.
- Going on: a leak or a lost capacity is about half as large, or more, in each of the last two weeks.
"""

from collections.abc import Callable, Sequence
from statistics import fmean, median

from bmsd.config.pack import Pack
from bmsd.core.estimation.outliers.difference import DAY_S, Comparison, Fit
from bmsd.core.estimation.outliers.evidence import Point, unpack_steps
from bmsd.core.estimation.outliers.findings import (
    ACTIVE_FRACTION,
    HIGH_RESISTANCE,
    KINDS,
    LOW_CAPACITY,
    SELF_DISCHARGE,
    Active,
    CellFinding,
    Diagnosis,
    Figure,
    limit_in_pack,
)
from bmsd.core.estimation.outliers.least_squares import Job, dot
from bmsd.core.estimation.outliers.new_leaks import judge_new_leaks
from bmsd.core.estimation.outliers.pack_curve import is_mostly_gaps, learn_curve

MIN_CELLS = 3
RECENT_POINTS = 72  # Resistance is judged on recent points alone, since a joint can go bad or be fixed in a day.
PLATEAU_V = 0.045  # A curve that rises less says more about hysteresis than about charge.
RESISTANCE_PCT_PER_K = 3.0
MIN_DAYS_OF_READINGS = 2
MIN_DROP_V = 0.002  # Every real cell drops more at 1 C, so a fit that finds less has failed.


def undiagnosed(pack: Pack, points: Sequence[Point] = ()) -> Diagnosis:
    """Says which kinds cannot be told, before anything is fitted."""
    days = len(points) / 24
    span_days = max(days, (points[-1].time_s - points[0].time_s) / DAY_S) if points else 0.0
    reasons = {name: _obstacle(pack, name, days, span_days) for name in KINDS}
    return Diagnosis(days, span_days, pack.capacity_ah, cannot_tell={name: why for name, why in reasons.items() if why})


def _obstacle(pack: Pack, name: str, days: float, span_days: float) -> str | None:
    if pack.hides_cells:
        return "the battery reports no single cells"
    if pack.all_cells < MIN_CELLS:
        return f"it takes {MIN_CELLS} cells to tell which is the odd one"
    if pack.sensors.current == "none":
        return "the pack has no current sensor"
    if name != HIGH_RESISTANCE and not pack.profile.keeps_charge:
        return f"{pack.chemistry} cells lose too much charge by nature"
    if name == SELF_DISCHARGE and days >= MIN_DAYS_OF_READINGS:
        days = span_days  # A cell goes on leaking while nobody looks.
    if days < KINDS[name].min_days:
        return f"it takes {KINDS[name].min_days} days of readings of every cell and the current"
    return None


def sees_balancers(pack: Pack) -> bool:
    """A JK balances as it sees fit."""
    return not pack.protects_itself


def diagnose(pack: Pack, points: Sequence[Point], knows_balancers: bool = True, active: Active = ()) -> Job[Diagnosis]:
    """`active` has the name and cell of each finding that is already raised."""
    diagnosis = undiagnosed(pack, points)
    if len(diagnosis.cannot_tell) == len(KINDS):
        return diagnosis
    if not (yield from _cells_ever_differ(points)):
        diagnosis.cannot_tell = dict.fromkeys(
            KINDS, "the cells all read exactly alike, so they are not measured singly"
        )
        return diagnosis
    comparison = Comparison(pack, points, (yield from learn_curve(pack, points)))
    yield from comparison.unpack()
    whole = range(len(points))
    recent = whole[-RECENT_POINTS:]
    fits, recent_fits = [], []
    for index in range(pack.all_cells):
        trace = comparison.trace(index)
        fits.append(comparison.with_hidden_imbalance(trace, (yield from comparison.fit(trace, whole))))
        recent_fits.append((yield from comparison.fit(trace, recent, fits[-1].terms)))

    if is_mostly_gaps(points):
        for name in MEASURES if pack.profile.plateau else [LOW_CAPACITY]:
            diagnosis.cannot_tell.setdefault(name, "most of the charge moved in gaps between the readings")
    if pack.profile.plateau and not (comparison.curve.is_own and comparison.curve.ocv.rise_v > PLATEAU_V):
        diagnosis.cannot_tell = {name: KINDS[name].lacking for name in MEASURES} | diagnosis.cannot_tell
    shows_leaks = SELF_DISCHARGE not in diagnosis.cannot_tell
    if not comparison.curve.is_own:
        diagnosis.cannot_tell.setdefault(LOW_CAPACITY, KINDS[LOW_CAPACITY].lacking)
    for name, measure in MEASURES.items():
        figures = list(map(measure, fits))
        yield
        yield from _judge(diagnosis, name, figures, 0.0, active)

    drop_v, recent_drop_v = _median_drop_v(comparison, whole), _median_drop_v(comparison, recent)
    if min(drop_v, recent_drop_v) <= MIN_DROP_V:
        why = f"{KINDS[HIGH_RESISTANCE].lacking}, or the voltage does not follow the current"
        diagnosis.cannot_tell.setdefault(HIGH_RESISTANCE, why)
    diagnosis.resistance_ohm = recent_drop_v / pack.capacity_ah
    overall = _extra_resistances(fits, drop_v)
    yield
    lately = _extra_resistances(recent_fits, recent_drop_v)
    yield
    figures = [_resistance(overall[i], lately[i], diagnosis.figure(LOW_CAPACITY, i)) for i in range(pack.all_cells)]
    spread_k = fmean(points[at].temperature_spread_k for at in recent)
    yield from _judge(diagnosis, HIGH_RESISTANCE, figures, RESISTANCE_PCT_PER_K * spread_k, active)

    suspects, diagnosis.findings = diagnosis.findings, []
    for suspect in suspects:
        if (yield from _is_borne_out(suspect, comparison, fits[suspect.cell - 1], knows_balancers)):
            diagnosis.findings.append(suspect)
    if shows_leaks:
        yield from judge_new_leaks(diagnosis, comparison, fits, knows_balancers, active)
    return diagnosis


def _cells_ever_differ(points: Sequence[Point]) -> Job[bool]:
    """A log with only the pack's voltage has it shared out evenly."""
    for number, point in enumerate(points):
        if any(unpack_steps(point.differences)):
            return True
        if number % 32 == 0:
            yield
    return False


def _self_discharge(fit: Fit) -> Figure:
    return Figure(100 * fit.terms.leak_per_day, 200 * fit.deviations.leak_per_day)


def _capacity_loss(fit: Fit) -> Figure:
    """The uncertainty is not scaled down with the figure, or a wild fit would look certain."""
    return Figure(100 - 100 / max(0.1, 1 + fit.terms.stretch), 200 * fit.deviations.stretch)


MEASURES: dict[str, Callable[[Fit], Figure]] = {SELF_DISCHARGE: _self_discharge, LOW_CAPACITY: _capacity_loss}


def _extra_resistances(fits: Sequence[Fit], drop_v: float) -> list[Figure]:
    median_v = median(fit.terms.drop_v for fit in fits)
    return [Figure(100 * (fit.terms.drop_v - median_v) / drop_v, 200 * fit.deviations.drop_v / drop_v) for fit in fits]


def _resistance(overall: Figure, lately: Figure, loss: Figure | None) -> Figure:
    """A cell that has lost a tenth of its plates may have a ninth more resistance for that reason alone."""
    extra_pct, uncertainty = lately if abs(lately.value - overall.value) > lately.uncertainty else overall
    excused_pct = 100 * loss.value / max(10.0, 100 - loss.value) if loss else 0.0
    return Figure(extra_pct - max(0.0, min(extra_pct, excused_pct)), uncertainty)


def _median_drop_v(comparison: Comparison, span: range) -> float:
    weights = [comparison.c_rates[at] ** 2 + 1e-9 for at in span]
    return max(MIN_DROP_V, dot(weights, [comparison.curve.drops_v[at] for at in span]) / sum(weights))


def _judge(diagnosis: Diagnosis, name: str, figures: list[Figure], allowance: float, active: Active) -> Job[None]:
    if name in diagnosis.cannot_tell:
        return
    healthy, usual = KINDS[name].healthy, median(figure.value for figure in figures)
    figures = [Figure(value - usual, uncertainty) for value, uncertainty in figures]
    yield
    limit = limit_in_pack([figure.value for figure in figures], healthy + allowance)
    yield
    useful = [figure if figure.uncertainty < max(2 * healthy, figure.value / 2) else None for figure in figures]
    diagnosis.figures[name], diagnosis.limits[name] = useful, limit
    if useful.count(None) > len(useful) / 2:
        diagnosis.cannot_tell[name] = KINDS[name].lacking
    for cell, figure in enumerate(figures, 1):
        fraction = ACTIVE_FRACTION if (name, cell) in active else 1.0
        if figure.value > fraction * max(limit, healthy / 2 + 2 * figure.uncertainty):
            diagnosis.findings.append(CellFinding(name, cell, figure, limit))


def _is_borne_out(suspect: CellFinding, comparison: Comparison, fit: Fit, knows_balancers: bool) -> Job[bool]:
    """A cell that was swapped, or charged by hand, makes one step. A fault shows in each of the last two weeks."""
    if suspect.name not in MEASURES:
        return True
    own, trace = fit.terms, comparison.trace(suspect.cell - 1)
    whole = range(len(comparison.points))
    leaked = own.leak_per_day * -comparison.days[0]
    if suspect.name == SELF_DISCHARGE and not knows_balancers and -own.imbalance < leaked / 3:
        return False  # It has hardly fallen behind, so it was ahead, and may have been bled into line.
    week = min(7 * 24, len(whole) // 2)
    measure = MEASURES[suspect.name]
    overall = measure(fit).value
    for span in (whole[-week:], whole[-2 * week : -week]):
        figure = measure((yield from comparison.fit(trace, span, own)))
        if overall - figure.value > suspect.figure.value / 2 + figure.uncertainty / 4:
            return False
    return True
