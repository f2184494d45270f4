"""Resistance from current steps, and capacity from the charge moved between synchronisation points.

A resistance is the median of the last few steps, referred to 25 °C and half charge. A synchronisation point is a full
cell, or a rested one where the curve is steep. A sensor offset that is not yet learned enters a capacity in full.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, median_low
from typing import NamedTuple

from bmsd.config.pack import Pack
from bmsd.core.estimation.circuit import Circuit

MIN_STEP_C_RATE = 0.2
STEP_S, MAX_STEP_S = 1.0, 2.0
STEPS_KEPT, STEPS_NEEDED = 9, 3
STEP_SOC = (0.2, 0.95)  # Towards the ends, resistance tells of charge and not of wear.
WORN_FACTOR = 2.0

MIN_SPAN = 0.5
SAME_SOC = 0.02  # A new point replaces those this close to it.
SYNC_POINT_LIFE_S = 48 * 3600
CAPACITY_BOUNDS = (0.3, 1.3)
CAPACITY_WALK = 0.01  # The random walk between one measurement and the next.
SENSOR_OFFSET_C = 0.002


@dataclass(slots=True)
class Sample:
    """The current and the cells' voltages at one instant."""

    time_s: float
    current_a: float
    cell_v: Sequence[float | None]
    balanced_cells: list[int]


class Resistances:
    """Each cell's internal resistance, from its voltage step at a step of the current."""

    def __init__(self, pack: Pack, circuit: Circuit, period_s: float) -> None:
        self._circuit = circuit
        self._min_step_a = max(MIN_STEP_C_RATE * pack.capacity_ah, 5 * pack.deadband_a)
        self._samples: deque[Sample] = deque(maxlen=3)
        self._steps_ohm: list[deque[float]] = [deque(maxlen=STEPS_KEPT) for _ in range(pack.all_cells)]
        self._next_s = -math.inf
        self.modelled_ohm = circuit.resistance_ohm(0.5, 25, 2 * period_s if 2 * period_s <= STEP_S else period_s)
        self.ohm: list[float | None] = [None] * pack.all_cells  # Each is for half charge and 25 °C.
        self.median_factor: float | None = None  # The median cell's resistance over the model's.
        self.worst_factor: float | None = None
        self.extra_ohm: list[float] = []  # How far each cell's resistance exceeds the median, as last measured.

        settings = pack.estimation
        # A built-in model is of no cell in particular, so it cannot say what this one was like when new.
        self._new_ohm = self.modelled_ohm if pack.model else None
        if settings.new_resistance_mohm:
            self._new_ohm = settings.new_resistance_mohm / 1000
        self._worn_ohm = (settings.worn_resistance_mohm or 0) / 1000 or WORN_FACTOR * (self._new_ohm or 0)

    def step(self, sample: Sample, soc: float, temperature_c: float) -> None:
        samples = self._samples
        samples.append(sample)
        # Cells and current are read at different instants, so a step that falls between them spoils one
        # sample. Where the rate allows, the comparison reaches over the sample in the middle.
        spans_two = sample.time_s - samples[0].time_s <= STEP_S
        then = samples[0 if spans_two else -2]
        step_a, now_s = sample.current_a - then.current_a, sample.time_s
        if abs(step_a) < self._min_step_a or now_s < self._next_s or not STEP_SOC[0] <= soc <= STEP_SOC[1]:
            return
        just_stepped = spans_two and abs(sample.current_a - samples[-2].current_a) > self._min_step_a / 2
        after_s = now_s - then.time_s
        if just_stepped or after_s > MAX_STEP_S or sample.balanced_cells != then.balanced_cells:
            return
        self._next_s = now_s + STEP_S
        to_standard = self._circuit.resistance_ohm(0.5, 25, after_s)
        to_standard /= self._circuit.resistance_ohm(soc, temperature_c, after_s)
        for index, (before_v, after_v) in enumerate(zip(then.cell_v, sample.cell_v, strict=True)):
            if before_v is not None and after_v is not None:
                steps_ohm = self._steps_ohm[index]
                steps_ohm.append(to_standard * (after_v - before_v) / step_a)
                if len(steps_ohm) >= STEPS_NEEDED and (ohm := median(steps_ohm)) > 0:
                    self.ohm[index] = ohm
        self._compare(to_standard)

    def restore(self, ohm: Sequence[float | None]) -> None:
        self.ohm = list(ohm)
        self._compare(1.0)

    def _compare(self, to_standard: float) -> None:
        measured_ohm = [ohm for ohm in self.ohm if ohm is not None]
        if len(measured_ohm) == len(self.ohm):
            median_ohm = median_low(measured_ohm)
            self.median_factor = median_ohm / self.modelled_ohm
            self.worst_factor = max(measured_ohm) / self.modelled_ohm
            self.extra_ohm = [max(0.0, ohm - median_ohm) / to_standard for ohm in measured_ohm]

    def soh_pct(self, ohm: float | None) -> float | None:
        if ohm is None or self._new_ohm is None:
            return None
        return max(0.0, min(100.0, 100 * (self._worn_ohm - ohm) / (self._worn_ohm - self._new_ohm)))


class SyncPoint(NamedTuple):
    """A moment when the voltage alone told the state of charge."""

    soc: float
    sigma: float
    counted_ah: float
    time_s: float


class Capacity:
    """One cell's capacity, from the charge counted between two synchronisation points."""

    def __init__(self, nominal_ah: float) -> None:
        self._nominal_ah = nominal_ah
        self._sync_points: list[SyncPoint] = []  # The emptiest and the fullest of late.
        self.ah: float | None = None
        self.variance = 0.02**2  # It is relative to the capacity.

    def synchronise(self, new: SyncPoint) -> None:
        furthest, emptiest, fullest = new, new, new
        for old in self._sync_points:
            distance = abs(new.soc - old.soc)
            if distance <= SAME_SOC or new.time_s - old.time_s > SYNC_POINT_LIFE_S:
                continue
            if distance > abs(new.soc - furthest.soc):
                furthest = old
            if old.soc < emptiest.soc:
                emptiest = old
            if old.soc > fullest.soc:
                fullest = old
        if abs(new.soc - furthest.soc) >= MIN_SPAN:
            self._measure(furthest, new)
            emptiest = fullest = new
        self._sync_points = [emptiest, fullest]

    def forget_sync_points(self) -> None:
        """Charge may have moved uncounted since them."""
        self._sync_points = []

    def _measure(self, old: SyncPoint, new: SyncPoint) -> None:
        span = new.soc - old.soc
        measured_ah = (new.counted_ah - old.counted_ah) / span
        if not CAPACITY_BOUNDS[0] <= measured_ah / self._nominal_ah <= CAPACITY_BOUNDS[1]:
            return
        drift = SENSOR_OFFSET_C * (new.time_s - old.time_s) / 3600
        variance = (old.sigma**2 + new.sigma**2 + drift**2) / span**2
        if self.ah is None:
            self.ah, self.variance = measured_ah, variance
            return
        prior = self.variance + CAPACITY_WALK**2
        gain = prior / (prior + variance)
        self.ah, self.variance = self.ah + gain * (measured_ah - self.ah), (1 - gain) * prior
