"""Finds a cell whose reading stands still while the rest of its string moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, median_high, median_low

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.safety.measurements import Snapshot
from bmsd.core.types import Finding, Subject

STILL_V = 0.006  # A reading that stays within this range has not moved. It allows for noise.
CLEAR_MOVE_V = 0.021  # This is more than one count of the coarsest cell monitors.
MIN_SWINGS = 6
MIN_DRIFT = 0.03  # A fraction of the nominal voltage: 108 mV for NMC.
MIN_DRIFT_SAMPLES = 4  # Ripple can hide a load step from one cell for a sample or two.


@dataclass(slots=True)
class Standstill:
    """One reading's range since it last moved, and the state of the string at that time."""

    low_v: float
    high_v: float
    string_v: Sequence[float]  # The voltage of every cell.
    median_v: float
    swings: int
    drift_samples: int = 0  # The samples in a row in which the other cells had clearly moved.


class FrozenCells:
    """Cells in series share one current, so they move together. This needs no model of the current's effect.

    A reading is frozen if it stands still while the median cell swings up and down with the load, or drifts far.
    """

    def __init__(self) -> None:
        self._standstills: dict[int, Standstill] = {}
        self._swings = 0  # How often the median cell has turned round.
        self._direction = 1
        self._extreme_v = 0.0  # The median cell's furthest point in that direction.

    def check(self, pack: Pack, snapshot: Snapshot) -> list[Finding]:
        median_v = median(snapshot.cell_v)
        self._count_swing(median_v)
        min_drift_v = MIN_DRIFT * pack.profile.nominal_v
        findings = []
        for index, value_v in enumerate(snapshot.cell_v):
            still = self._standstills.get(index)
            is_balanced = index in snapshot.bled or snapshot.was_transferring  # A balancer can hold a cell level.
            if still is None or is_balanced or value_v - still.low_v > STILL_V or still.high_v - value_v > STILL_V:
                self._standstills[index] = Standstill(value_v, value_v, snapshot.cell_v, median_v, self._swings)
                continue
            if value_v < still.low_v:
                still.low_v = value_v
            elif value_v > still.high_v:
                still.high_v = value_v
            has_drifted = abs(median_v - still.median_v) >= min_drift_v
            drift_v = _clear_drift_v(pack, still, snapshot.cell_v, median_v) if has_drifted else 0.0
            still.drift_samples = still.drift_samples + 1 if drift_v else 0
            if drift_v or self._has_missed_swings(still):
                findings += self._judge(pack, index, drift_v)
        return findings

    def _count_swing(self, median_v: float) -> None:
        onward_v = self._direction * (median_v - self._extreme_v)
        if onward_v > 0:
            self._extreme_v = median_v
        elif -onward_v > CLEAR_MOVE_V:
            self._swings += 1
            self._direction = -self._direction
            self._extreme_v = median_v

    def _has_missed_swings(self, still: Standstill) -> bool:
        return self._swings - still.swings >= MIN_SWINGS

    def _judge(self, pack: Pack, index: int, drift_v: float) -> list[Finding]:
        """Each finding is given once, so that `bmsd reset` can end its latch while the pack stands still."""
        still, cell = self._standstills[index], Subject("cell", index + 1)
        findings = []
        if still.drift_samples < MIN_DRIFT_SAMPLES:
            drift_v = 0.0
        # A charger that follows bmsd's limit holds the fullest cell at its target, while a balancer lifts the rest.
        is_held_full = still.high_v > pack.target_v - pack.margins.high_warning_v
        if self._has_missed_swings(still) or drift_v < 0 or (drift_v > 0 and not is_held_full):
            findings.append(Finding("reading_stuck", cell, remark="stood still while the other cells moved"))
            still.swings = self._swings
        if drift_v < 0:
            findings.append(Finding("reading_stuck_on_discharge", cell, -drift_v))
        if drift_v:
            del self._standstills[index]
        return findings


def _clear_drift_v(pack: Pack, still: Standstill, cell_v: Sequence[float], median_v: float) -> float:
    """How far most cells have moved since the standstill began, or 0 if a healthy cell might not have followed."""
    # The others may be on the knee of the curve while this cell is still on its flattest part.
    curve = pack.profile.model.ocv_v, pack.profile.model.ocv_soc_pct
    drift_pct = abs(interpolate(*curve, median_v) - interpolate(*curve, still.median_v))
    if drift_pct * pack.profile.flattest_v_per_pct < CLEAR_MOVE_V:
        return 0.0
    # In a short string one moving cell can shift the median, so the cells' own moves decide.
    moves_v = [now_v - then_v for now_v, then_v in zip(cell_v, still.string_v, strict=True)]
    drift_v = min(median_low(moves_v), median_high(moves_v), key=abs)
    return drift_v if abs(drift_v) > MIN_DRIFT * pack.profile.nominal_v / 2 else 0.0
