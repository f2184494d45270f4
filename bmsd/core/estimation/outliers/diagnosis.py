"""Which of the cells' differences are findings: large, unusual in this pack, certain, and still going on."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from statistics import fmean, median
from typing import NamedTuple

from bmsd.config.pack import Pack
from bmsd.core.estimation.outliers.difference import Comparison, Fit
from bmsd.core.estimation.outliers.evidence import Point
from bmsd.core.estimation.outliers.least_squares import Job, dot
from bmsd.core.estimation.outliers.pack_curve import learn_curve

SELF_DISCHARGE, LOW_CAPACITY, HIGH_RESISTANCE = "self_discharge", "low_capacity", "high_resistance"
MIN_CELLS = 3
RECENT_POINTS = 72  # Resistance is judged on recent points alone, since a joint can go bad or be fixed in a day.
PLATEAU_V = 0.045  # A curve that rises less says more about hysteresis than about charge.
RESISTANCE_PCT_PER_K = 3.0
SPREADS = 4.0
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
        "If not, it may have an internal short, which can end in fire: replace it soon.",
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

    @property
    def text(self) -> str:
        return f"cell {self.cell} {KINDS[self.name].text.format(self.figure.value)}"


@dataclass
class Diagnosis:
    """The result of comparing a pack's cells."""

    days: float  # The days of evidence.
    capacity_ah: float
    findings: list[CellFinding] = field(default_factory=list)
    cannot_tell: dict[str, str] = field(default_factory=dict)  # Why each kind cannot be judged.
    figures: dict[str, list[Figure | None]] = field(default_factory=dict)  # None is too vague to be of use
    limits: dict[str, float] = field(default_factory=dict)
    resistance_ohm: float = 0.0  # The median cell's resistance.

    def figure(self, name: str, index: int) -> Figure | None:
        return self.figures[name][index] if name in self.figures else None


def undiagnosed(pack: Pack, days: float = 0.0) -> Diagnosis:
    """Says which kinds cannot be told, whatever the points may hold."""
    reasons = {name: _obstacle(pack, name, days) for name in KINDS}
    return Diagnosis(days, pack.capacity_ah, cannot_tell={name: reason for name, reason in reasons.items() if reason})


def _obstacle(pack: Pack, name: str, days: float) -> str | None:
    if pack.hides_cells:
        return "the battery reports no single cells"
    if pack.all_cells < MIN_CELLS:
        return f"it takes {MIN_CELLS} cells to tell which is the odd one"
    if pack.sensors.current == "none":
        return "the pack has no current sensor"
    if name != HIGH_RESISTANCE and not pack.profile.keeps_charge:
        return f"{pack.chemistry} cells lose too much charge by nature"
    if days < KINDS[name].min_days:
        return f"it takes {KINDS[name].min_days} days of readings of every cell and the current"
    return None


def sees_balancers(pack: Pack) -> bool:
    """A JK balances as it sees fit."""
    return not pack.protects_itself


def diagnose(pack: Pack, points: Sequence[Point], knows_balancers: bool = True, active: Active = ()) -> Job[Diagnosis]:
    """`active` has the name and cell of each finding that is already raised."""
    diagnosis = undiagnosed(pack, len(points) / 24)
    if len(diagnosis.cannot_tell) == len(KINDS):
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

    if pack.profile.plateau and not (comparison.curve.is_own and comparison.curve.ocv.rise_v > PLATEAU_V):
        diagnosis.cannot_tell = {name: KINDS[name].lacking for name in MEASURES} | diagnosis.cannot_tell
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
    return diagnosis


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
    leaked = own.leak_per_day * len(whole) / 24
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
