"""The active balancer: charges the lowest cell from an isolated source, in turns with rests between.

A cell reads high while it is served, so cells are only ever compared at the end of a rest.
"""

import math
from statistics import fmean, median

from bmsd.config.balancing import Transfer as Settings
from bmsd.config.live import LiveConfig
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.protection import Protection
from bmsd.core.types import TransferState

REST_S, RAMP_S = 30.0, 5.0
COMPARE_S = 1.0  # The end of a rest, over which each cell's median is taken.
DEAD_FRACTION = 0.1  # Less than this fraction of the current counts as none.
MAX_SETPOINT_FRACTION = 1.5
CAUGHT_UP, PROGRESS = 0.25, 0.1  # These are fractions of the balancing threshold.
NO_CURRENT_S = 30.0
RETRY_AFTER_S = 86_400.0
UNDER_VOLTAGE = "cell_under_voltage"


class Transfer:
    """The active balancer's state machine: resting, selecting a cell, and charging it."""

    def __init__(self, live: LiveConfig, settings: Settings) -> None:
        self._live, self._settings, self._patterns = live, settings, settings.patterns
        self._stage_s = self._setpoint_a = self._served_s = self._best_v = 0.0
        self._no_current = DebounceCounter(NO_CURRENT_S)
        self._samples_v: list[list[float]] = []
        self.left_out_s: dict[int, float] = {}  # The time until each cell, by index, is tried again.
        self.stage = "resting"
        self.cell: int | None = None  # The index of the cell that is being charged.

    def retry(self) -> None:
        self.left_out_s.clear()

    def currents_a(self, seen: TransferState | None, measured: Measurements) -> dict[int, float]:
        """What the balancer puts into each cell, by index."""
        if not (seen and seen.current_a and seen.source_on and measured.string_v) or self.cell is None:
            return {}
        input_w = seen.current_a * (measured.cells.values[self.cell] or 0.0) / self._settings.efficiency
        drawn_a = input_w / measured.string_v if self._settings.source == "pack" else 0.0
        return {index: seen.current_a * (index == self.cell) - drawn_a for index in range(self._live.pack.cells)}

    def step(
        self,
        measured: Measurements,
        seen: TransferState | None,
        protection: Protection,
        is_shunting: bool,
        elapsed_s: float,
    ) -> TransferState:
        self._stage_s += elapsed_s
        self.left_out_s = {i: left_s - elapsed_s for i, left_s in self.left_out_s.items() if left_s > elapsed_s}
        troubles = {fault.cause.name for fault in protection.faults} | set(protection.prefailed)
        is_discharging = (measured.current_a or 0.0) < -self._live.pack.deadband_a
        cell_v = [value for value in measured.cells.values if value is not None]
        is_clear = not (measured.unknown or troubles - {UNDER_VOLTAGE} or is_shunting or is_discharging)
        if seen is None or seen.current_a is None or not is_clear:
            self._enter("resting")
        elif self.stage == "resting":
            self._rest(cell_v, seen.source_on or abs(seen.current_a) > DEAD_FRACTION * self._settings.current_a)
        else:
            self._serve(self.cell or 0, cell_v, seen, elapsed_s)

        if self.stage == "resting":
            return TransferState()
        return TransferState(self.stage == "charging", self._patterns[self.cell or 0], self._setpoint_a)

    def _rest(self, cell_v: list[float], is_live: bool) -> None:
        if is_live:
            self._enter("resting")
        elif self._stage_s >= REST_S - COMPARE_S:
            self._samples_v.append(cell_v)
            if self._stage_s >= REST_S and len(self._samples_v) >= 3:
                self.cell = self._choose([median(values) for values in zip(*self._samples_v, strict=True)])
                self._enter("resting" if self.cell is None else "selecting")

    def _choose(self, cell_v: list[float]) -> int | None:
        threshold_v, mean_v, served = self._live.pack.balancing.threshold_mv / 1000, fmean(cell_v), self.cell
        if served is None or served in self.left_out_s or mean_v - cell_v[served] <= CAUGHT_UP * threshold_v:
            candidates = (index for index in range(len(cell_v)) if index not in self.left_out_s)
            served = min(candidates, key=cell_v.__getitem__, default=None)
            if served is None or mean_v - cell_v[served] <= threshold_v:
                return None
            self._best_v = -math.inf
        # Its own voltage must rise: the gap also closes when the others are merely drained.
        if cell_v[served] >= self._best_v + PROGRESS * threshold_v:
            self._best_v = cell_v[served]
            self._served_s = 0.0
        if self._served_s < self._settings.give_up_s:
            return served
        self.left_out_s[served] = RETRY_AFTER_S
        return None

    def _serve(self, cell: int, cell_v: list[float], seen: TransferState, elapsed_s: float) -> None:
        pack, settings = self._live.pack, self._settings
        is_selected = seen.selector == self._patterns[cell]
        donors_v = cell_v[:cell] + cell_v[cell + 1 :]
        if settings.source == "pack" and min(donors_v) <= pack.limits.cell_min_v:
            self._enter("resting")  # One cell is not rescued at the cost of another.
        elif self.stage == "selecting":
            self._stage_s *= is_selected  # The relays settle from when the node reports them.
            if self._stage_s >= settings.settle_s:
                self._enter("charging")
        elif not is_selected or self._stage_s >= settings.turn_s:
            self._enter("resting")
        else:
            self._regulate(cell, cell_v[cell], seen.current_a or 0.0, elapsed_s)

    def _regulate(self, cell: int, cell_v: float, measured_a: float, elapsed_s: float) -> None:
        target_a = self._settings.current_a
        full_v = self._live.pack.target_v
        step_a = target_a * min(0.2, elapsed_s / RAMP_S)
        change_a = -step_a if cell_v >= full_v else max(-step_a, min(step_a, (target_a - measured_a) / 4))
        self._setpoint_a = max(0.0, min(MAX_SETPOINT_FRACTION * target_a, self._setpoint_a + change_a))
        self._served_s += elapsed_s
        if self._no_current.step(measured_a < DEAD_FRACTION * target_a, elapsed_s):
            self.left_out_s[cell] = RETRY_AFTER_S
            self._enter("resting")

    def _enter(self, stage: str) -> None:
        self.stage = stage
        self._samples_v = []
        self._stage_s = self._setpoint_a = self._no_current.count = 0.0
