"""Plausibility of the current: the cells' voltages must move as the measured current says they should."""

import math
from collections import deque

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.safety.current import unmeasured_pct
from bmsd.core.safety.measurements import Snapshot
from bmsd.core.types import CURRENT, Finding

STEADY_C_RATE, STEADY_S = 0.05, 300.0
MOVE, MOVE_PCT = 0.05, 25.0  # A fraction of the nominal voltage, and a percentage of the capacity.
STEP_C_RATE, STEP_V, STEP_S = 0.1, 0.002, 10.0

# Each step of the current is scored: up if the cells moved against it, and down if they followed it.
TRIP_SCORE, MIN_SCORE, MAX_SCORE = 3, -100, 8
AGREEING_VOTE = -3  # Ripple makes half of all steps contrary, and must not add up.


class CurrentPlausibility:
    """Finds a current sensor that is backwards, from load steps, or dead, from cells that move without a current."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float]] = deque(maxlen=4)  # The current, and the mean cell.
        self._score = 0.0
        self._steady_a = math.inf
        self._steady_since_s = math.inf
        self._settled_v = 0.0

    def check(self, pack: Pack, snapshot: Snapshot) -> list[Finding]:
        mean_v = sum(snapshot.cell_v) / len(snapshot.cell_v)
        self._score_step(pack, snapshot, mean_v)
        has_moved = self._has_moved_without_current(pack, snapshot, mean_v)
        if has_moved or self._score > TRIP_SCORE:
            return [Finding("current_mismatch", CURRENT, snapshot.current_a)]
        return []

    def _score_step(self, pack: Pack, snapshot: Snapshot, mean_v: float) -> None:
        """More current in lifts the voltage. The cells may be a sample early or late, so each side takes two."""
        if self._score > TRIP_SCORE:  # It fades by one an hour, since an open pack has no steps.
            self._score = max(self._score - snapshot.elapsed_s / 3600, TRIP_SCORE)
        if snapshot.elapsed_s > STEP_S:
            self._recent.clear()
        self._recent.append((snapshot.current_a, mean_v))
        if len(self._recent) < 4:
            return
        (first_a, first_v), (second_a, _), (third_a, _), (last_a, last_v) = self._recent
        rise_a = min(third_a, last_a) - max(first_a, second_a)
        fall_a = min(first_a, second_a) - max(third_a, last_a)
        if max(rise_a, fall_a) > STEP_C_RATE * pack.capacity_ah and abs(last_v - first_v) > STEP_V:
            agrees = (rise_a > fall_a) == (last_v > first_v)
            self._score = min(max(self._score + (AGREEING_VOTE if agrees else 1), MIN_SCORE), MAX_SCORE)

    def _has_moved_without_current(self, pack: Pack, snapshot: Snapshot, mean_v: float) -> bool:
        """Under a steady current, once the cells have relaxed from whatever came before."""
        has_stepped = abs(snapshot.current_a - self._steady_a) > STEADY_C_RATE * pack.capacity_ah
        if has_stepped or snapshot.was_balanced or snapshot.follows_gap:
            self._steady_a = snapshot.current_a
            self._steady_since_s = snapshot.now_s
        steady_s = snapshot.now_s - self._steady_since_s
        if steady_s < STEADY_S:
            self._settled_v = mean_v
        move_v = mean_v - self._settled_v
        if abs(move_v) <= MOVE * pack.profile.nominal_v:
            return False
        if snapshot.current_a * math.copysign(1, move_v) > pack.deadband_a:
            self._settled_v = mean_v  # The current explains it.
            return False
        curve = pack.profile.model.ocv_v, pack.profile.model.ocv_soc_pct
        move_pct = abs(interpolate(*curve, mean_v) - interpolate(*curve, self._settled_v))
        return move_pct > MOVE_PCT + unmeasured_pct(pack, steady_s)
