"""Which of the cells' differences are findings: large, unusual in this pack, certain, and still going on."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from statistics import fmean, median
from typing import NamedTuple

from bmsd.config.pack import Pack
from bmsd.core.estimation.outliers.difference import DAY_S, Comparison, Fit
from bmsd.core.estimation.outliers.evidence import Point, unpack_steps
from bmsd.core.estimation.outliers.least_squares import Job, dot
from bmsd.core.estimation.outliers.onset import Fall, Level, change, daily_levels, gradual_fall
from bmsd.core.estimation.outliers.pack_curve import is_mostly_gaps, learn_curve

SELF_DISCHARGE, LOW_CAPACITY, HIGH_RESISTANCE = "self_discharge", "low_capacity", "high_resistance"
MIN_CELLS = 3
RECENT_POINTS = 72  # Resistance is judged on recent points alone, since a joint can go bad or be fixed in a day.
PLATEAU_V = 0.045  # A curve that rises less says more about hysteresis than about charge.
RESISTANCE_PCT_PER_K = 3.0
SPREADS = 4.0
MIN_DAYS_OF_READINGS = 2
HEALTHY_FALL_PCT = 1.5  # Sound cells lose 0 to 3 % a month, so in four weeks none falls further behind the median.
REMEMBERED_DAYS = 28  # An internal short can come and go, so a fall that has stopped stays a finding for this long.
NEW_LEAK_PCT_PER_DAY = 0.2  # A slower leak takes over a week to fall that far, and is left to the whole fit.
ACTIVE_FRACTION = 0.7  # A finding stays active down to this fraction of the limit.

Active = Collection[tuple[str, int]]  # The findings that are warned of already, each as its name and its cell.


class Kind(NamedTuple):
    """One way in which a cell goes bad, with its limit and its words."""

    key: str  # The JSON key of a cell's figure.
    title: str
    unit: str
    digits: int
    healthy: float  # The most by which a healthy cell differs from the median.
    min_days: int
    text: str
    lacking: str  # Why the figures may be too vague.
    advice: str


KINDS = {
    SELF_DISCHARGE: Kind(
        "self_discharge_pct_per_day",
        "self-discharge",
        "% a day",
        digits=2,
        healthy=0.1,  # Makers allow 3 % a month in all.
        min_days=7,
        text="loses {:.2f} % of its charge a day more than the others",
        lacking="the cells have seldom been where voltage shows their charge; a full charge each week would tell",
        advice="Check that nothing is wired across this cell alone, and that its balancer is not stuck on. "
        "If not, and it was not swapped lately, it may have an internal short, which can end in fire: "
        "replace it soon.",
    ),
    LOW_CAPACITY: Kind(
        "capacity_loss_pct",
        "capacity lost",
        "%",
        digits=1,
        healthy=5.0,
        min_days=3,
        text="holds {:.0f} % less than the others",
        lacking="the pack has not been cycled deeply enough; a full charge and a deep discharge would tell",
        advice="It limits the whole pack, and balancing cannot help. "
        "Look for swelling or a source of heat near it, and plan to replace it if the figure grows.",
    ),
    HIGH_RESISTANCE: Kind(
        "extra_resistance_pct",
        "extra resistance",
        "%",
        digits=0,
        healthy=15.0,  # Being 5 K colder adds this much.
        min_days=2,
        text="has {:.0f} % more resistance than the others",
        lacking="the current has been too small or too steady",
        advice="A poor joint gets hot. Isolate the pack, then clean and torque this cell's terminals and busbars. "
        "If they are sound, and no cable or fuse lies between its sense wires, the cell itself is worn.",
    ),
}


class Figure(NamedTuple):
    """A measured value with its uncertainty."""

    value: float  # How much worse the cell is than the median, in its kind's unit.
    uncertainty: float  # It is two standard deviations.


class CellFinding(NamedTuple):
    """One cell that is going bad in one way."""

    name: str
    cell: int
    figure: Figure
    limit: float
    fall: Fall | None = None  # Only a leak that began lately has one.

    @property
    def text(self) -> str:
        if self.fall:
            return f"cell {self.cell} has begun to lose charge, {self.figure.value:.2f} % a day more than the others"
        return f"cell {self.cell} {KINDS[self.name].text.format(self.figure.value)}"


@dataclass
class Diagnosis:
    """The result of comparing a pack's cells."""

    days: float  # The days of evidence.
    span_days: float  # From the first point to the last, with the gaps.
    capacity_ah: float
    findings: list[CellFinding] = field(default_factory=list)
    cannot_tell: dict[str, str] = field(default_factory=dict)  # Why each kind cannot be judged.
    figures: dict[str, list[Figure | None]] = field(default_factory=dict)  # None is too vague to be of use
    limits: dict[str, float] = field(default_factory=dict)
    resistance_ohm: float = 0.0  # The median cell's resistance.

    def figure(self, name: str, index: int) -> Figure | None:
        return self.figures[name][index] if name in self.figures else None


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
        fits.append((yield from comparison.fit(trace, whole)))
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
        yield from _judge_new_leaks(diagnosis, comparison, fits, knows_balancers, active)
    return diagnosis


def _cells_ever_differ(points: Sequence[Point]) -> Job[bool]:
    """A log with only the pack's voltage has it shared out evenly."""
    for number, point in enumerate(points):
        if any(unpack_steps(point.differences)):
            return True
        if number % 32 == 0:
            yield
    return False


def _judge_new_leaks(
    diagnosis: Diagnosis, comparison: Comparison, fits: Sequence[Fit], knows_balancers: bool, active: Active
) -> Job[None]:
    courses: list[list[Level]] = []
    changes_pct = []
    for index, fit in enumerate(fits):
        courses.append((yield from daily_levels(comparison, comparison.trace(index), fit.terms)))
        changes_pct.append(100 * change(courses[-1]))
    # Cells that gain say nothing of how far one may fall. They are half of the pack, so the others count twice.
    limit_pct = _limit([math.sqrt(2) * max(0.0, change_pct) for change_pct in changes_pct], HEALTHY_FALL_PCT)
    yield
    named = {finding.cell for finding in diagnosis.findings if finding.name == SELF_DISCHARGE}
    for cell, (levels, change_pct) in enumerate(zip(courses, changes_pct, strict=True), 1):
        fraction = ACTIVE_FRACTION if (SELF_DISCHARGE, cell) in active else 1.0
        if change_pct > 2 * limit_pct and cell not in named:
            diagnosis.figures[SELF_DISCHARGE][cell - 1] = None  # It has dropped, so it is not called sound.
        if change_pct <= fraction * limit_pct or not (fall := (yield from gradual_fall(levels))):
            continue
        depth_pct, uncertainty_pct = 100 * fall.depth, 200 * fall.deviation
        limit = max(NEW_LEAK_PCT_PER_DAY, limit_pct / fall.days)
        is_large = depth_pct / fall.days > fraction * limit
        is_certain = depth_pct > fraction * (HEALTHY_FALL_PCT / 2 + 2 * uncertainty_pct)
        # A cell that is not behind was bled into line, unless it is known that the balancers are making up for it.
        is_behind = -(levels[-1].lead + levels[-1].balanced) > fall.depth / 3
        is_going_on = fall.last_day >= levels[-2].day
        is_news = (is_behind and fall.last_day > -REMEMBERED_DAYS) or (knows_balancers and is_going_on)
        if is_large and is_certain and is_news:
            figure = Figure(depth_pct / fall.days, uncertainty_pct / fall.days)
            _add_new_leak(diagnosis, CellFinding(SELF_DISCHARGE, cell, figure, limit, fall))


def _add_new_leak(diagnosis: Diagnosis, leak: CellFinding) -> None:
    """A steady leak fits a ramp too. It keeps the whole fit's figure, which rests on more points."""
    for steady in [each for each in diagnosis.findings if (each.name, each.cell) == (leak.name, leak.cell)]:
        if leak.figure.value < 1.5 * steady.figure.value:
            return
        diagnosis.findings.remove(steady)
    diagnosis.findings.insert(0, leak)
    diagnosis.figures[SELF_DISCHARGE][leak.cell - 1] = leak.figure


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
    return max(1e-4, dot(weights, [comparison.curve.drops_v[at] for at in span]) / sum(weights))


def _limit(values: Sequence[float], healthy: float) -> float:
    """Each cell that is within the limit shows how much this pack's cells differ, and may widen it."""
    limit, squares = healthy, 0.0
    for count, size in enumerate(sorted(map(abs, values))):
        if size > limit and count > len(values) / 2:
            break
        squares += size**2
        limit = max(healthy, SPREADS * math.sqrt(squares / max(1, count)))
    return limit


def _judge(diagnosis: Diagnosis, name: str, figures: list[Figure], allowance: float, active: Active) -> Job[None]:
    if name in diagnosis.cannot_tell:
        return
    healthy, usual = KINDS[name].healthy, median(figure.value for figure in figures)
    figures = [Figure(value - usual, uncertainty) for value, uncertainty in figures]
    yield
    limit = _limit([figure.value for figure in figures], healthy + allowance)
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
