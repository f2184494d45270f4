"""Which falls from a cell's own past are findings: large, unusual in this pack, certain, gradual, and still so.

A fall is still so if the cell is behind the median by a third of it, and it ended within four weeks. It is also still
so if it goes on, and the balancers' work is known.
"""

import math
from collections.abc import Sequence

from bmsd.core.estimation.outliers.difference import Comparison, Fit
from bmsd.core.estimation.outliers.findings import (
    ACTIVE_FRACTION,
    SELF_DISCHARGE,
    Active,
    CellFinding,
    Diagnosis,
    Figure,
    limit_in_pack,
)
from bmsd.core.estimation.outliers.least_squares import Job
from bmsd.core.estimation.outliers.onset import Level, change, daily_levels, gradual_fall

HEALTHY_FALL_PCT = 1.5  # Sound cells lose 0 to 3 % a month, so in four weeks none falls further behind the median.
REMEMBERED_DAYS = 28  # An internal short can come and go, so a fall that has stopped stays a finding for this long.
NEW_LEAK_PCT_PER_DAY = 0.2  # A slower leak takes over a week to fall that far, and is left to the whole fit.


def judge_new_leaks(
    diagnosis: Diagnosis, comparison: Comparison, fits: Sequence[Fit], knows_balancers: bool, active: Active
) -> Job[None]:
    courses: list[list[Level]] = []
    changes_pct = []
    for index, fit in enumerate(fits):
        courses.append((yield from daily_levels(comparison, comparison.trace(index), fit.terms)))
        changes_pct.append(100 * change(courses[-1]))
    # Cells that gain say nothing of how far one may fall. They are half of the pack, so the others count twice.
    limit_pct = limit_in_pack([math.sqrt(2) * max(0.0, change_pct) for change_pct in changes_pct], HEALTHY_FALL_PCT)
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
