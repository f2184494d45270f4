"""Internal-short detection: one cell loses far more charge than the string has given."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import median_high

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.safety.current import unmeasured_pct
from bmsd.core.safety.measurements import Snapshot
from bmsd.core.safety.staircase import Staircase
from bmsd.core.types import Finding, Subject

STAIR, MIN_FALL = 0.005, 0.017  # A fraction of the nominal voltage: 18 and 61 mV for NMC.
MIN_LOSS_PCT = 5.0
# A worn cell of another make seems, by the profile's curve, to lose several times the charge that is drawn.
# Near the knee of the curve it seems to lose far more, and every pack has a cell that gets there first.
LOSS_RATIO, KNEE_LOSS_RATIO = 5.0, 20.0
KNEE_PCT = 25.0
TOP_PCT = 95.0  # Above this, cells relax after a charge each at its own pace.

# Cells are compared only under a steady current, so that one with a high resistance does not seem to fall.
STEADY_DEADBANDS = 4
SETTLE_S = 300.0
WINDOW_S, WINDOW_PCT = 6 * 3600.0, 1.5  # A window ends after this time, or when this much charge has moved.


class InternalShort:
    """Finds a cell that falls gradually, alone, and by more than the charge drawn can explain."""

    def __init__(self, pack: Pack) -> None:
        self._nominal_v = pack.profile.nominal_v
        self._model = pack.profile.model
        self._top_v = interpolate(self._model.ocv_soc_pct, self._model.ocv_v, TOP_PCT)
        self._steady_a = math.inf
        self._start_window(math.inf)

    def _start_window(self, from_s: float) -> None:
        self._from_s = from_s
        self._first_v: Sequence[float] = ()
        self._falls: dict[int, Staircase] = defaultdict(lambda: Staircase(STAIR * self._nominal_v))
        self._moved_pct = 0.0
        self._suspects: dict[int, float] = {}

    def check(self, pack: Pack, snapshot: Snapshot) -> list[Finding]:
        now_s = snapshot.now_s
        has_stepped = abs(snapshot.current_a - self._steady_a) > STEADY_DEADBANDS * pack.deadband_a
        if has_stepped or snapshot.was_balanced or snapshot.follows_gap:
            self._steady_a = snapshot.current_a
            self._start_window(now_s + SETTLE_S)
        if now_s < self._from_s:
            return []
        self._moved_pct += 100 * abs(snapshot.moved_ah) / pack.capacity_ah
        if not self._suspects and (now_s > self._from_s + WINDOW_S or self._moved_pct > WINDOW_PCT):
            self._start_window(now_s)

        cell_v = [min(value_v, self._top_v) for value_v in snapshot.cell_v]
        self._first_v = self._first_v or cell_v
        unseen_pct = unmeasured_pct(pack, now_s - self._from_s)
        before = self._suspects
        self._suspects = self._fallen_cells(cell_v, unseen_pct, now_s)
        findings = []
        for index, fall_v in self._suspects.items():
            if index in before:  # It is seen twice in a row, so it is no spike.
                findings.append(Finding("cell_sinking", Subject("cell", index + 1), fall_v))
        if findings:
            self._start_window(now_s)
        return findings

    def _fallen_cells(self, cell_v: list[float], unseen_pct: float, now_s: float) -> dict[int, float]:
        """By index, each with its fall. `unseen_pct` is what a current within the deadband may have drawn."""
        median_v = median_high(cell_v)
        common_fall_v = abs(median_high(self._first_v) - median_v)
        fallen = {}
        for index, value_v in enumerate(cell_v):
            is_gradual = self._falls[index].step(-value_v, now_s) > 0
            start_v = min(self._first_v[index], median_v)  # A fall to meet the others does not count.
            is_alone = start_v - value_v > MIN_FALL * self._nominal_v + common_fall_v
            if is_gradual and is_alone and self._is_unexplained(start_v, value_v, unseen_pct):
                fallen[index] = self._first_v[index] - value_v
        return fallen

    def _is_unexplained(self, from_v: float, to_v: float, unseen_pct: float) -> bool:
        curve = self._model.ocv_v, self._model.ocv_soc_pct
        from_pct = interpolate(*curve, from_v)
        if from_pct > KNEE_PCT:
            explained_pct = LOSS_RATIO * self._moved_pct
        else:
            explained_pct = KNEE_LOSS_RATIO * (self._moved_pct + unseen_pct)
        return from_pct - interpolate(*curve, to_v) > MIN_LOSS_PCT + explained_pct
