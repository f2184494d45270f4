"""Compares the cells inside the daemon, a slice each cycle, and keeps a fault in that from costing anything else.

The evidence follows the pack through a restart or a rename. It is dropped when the config's chemistry, cell count or
capacity changes, and on the warning `pack_changed`.
"""

import math
from typing import Any

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.outliers.diagnosis import diagnose, sees_balancers, undiagnosed
from bmsd.core.estimation.outliers.evidence import Evidence, Point
from bmsd.core.estimation.outliers.findings import KINDS, Diagnosis
from bmsd.core.estimation.outliers.least_squares import Job
from bmsd.core.estimation.saved import signature
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.protection import warning_events
from bmsd.core.types import Cause, Currents, Event

FORMAT_VERSION = 1
DIAGNOSE_EVERY_S = 23.5 * 3600  # Each 24th point, but by the clock: a vehicle may take a week to give 24.
SAVE_EVERY_POINTS = 6
SLICE_EVERY_S = 10.0  # A slice runs at least this often, so that a replay of sparse rows keeps up.
RETRY_AFTER_S = 3600.0
MAX_WARNINGS = 24
FAILED = "cell_health_failed"
CELL_HEALTH_WARNINGS = frozenset({*KINDS, FAILED})


class OutlierDetector:
    """Cell outlier detection: gathers the evidence, runs the diagnosis, and raises its warnings."""

    def __init__(self, live: LiveConfig) -> None:
        self._live = live
        self.warnings: list[Cause] = []
        self._events: list[Event] = []
        self._out_for_s = 0.0
        self.forget()

    def forget(self) -> None:
        self._evidence = Evidence(self._live.pack)
        self.diagnosis = undiagnosed(self._live.pack)
        self._job: Job[Diagnosis] | None = None
        self._saved: dict[str, Any] | None = None
        self._diagnosed_s = -math.inf  # The time of the last point that was compared.
        self._save_at = 1  # It counts points. The first is saved, in case every run is short.

    def step(self, measured: Measurements, balancer_a: Currents, elapsed_s: float) -> list[Event]:
        if self._out_for_s > 0:
            self._out_for_s -= elapsed_s
        else:
            try:
                self._work(measured, balancer_a, elapsed_s)
            except Exception as error:  # Whatever it is, protection and the estimate must go on.
                self._fail(error)
        events, self._events = self._events, []
        return events

    def save(self, unix_s: float) -> dict[str, Any] | None:
        """It changes only every few hours, and so is seldom written. The date tells how long the daemon was away."""
        evidence = self._evidence
        try:
            evidence.catch_up(unix_s)
            if self._saved is None or evidence.points_made >= self._save_at:
                self._saved = {
                    "version": FORMAT_VERSION,
                    "pack": signature(self._live.pack),
                    "points": list(evidence.points),
                }
                self._save_at = evidence.points_made + (SAVE_EVERY_POINTS if evidence.points_made else 1)
        except Exception as error:
            self._fail(error)
        return self._saved

    def restore(self, saved: dict[str, Any] | None) -> None:
        try:
            if saved and (saved["version"], saved["pack"]) == (FORMAT_VERSION, signature(self._live.pack)):
                self.forget()
                self._evidence.resume([Point(*point) for point in saved["points"]])
                self.diagnosis = undiagnosed(self._live.pack, self._evidence.points)
                self._saved = saved
        except Exception as error:
            self._fail(error)

    def _work(self, measured: Measurements, balancer_a: Currents, elapsed_s: float) -> None:
        evidence = self._evidence
        if evidence.count(measured.current_a, balancer_a, elapsed_s):
            temperatures_c = measured.temperatures.low, measured.temperatures.high
            evidence.sample(measured.current_a, measured.cells.values, temperatures_c)
        if self._job:
            try:
                for _ in range(1 + int(elapsed_s / SLICE_EVERY_S)):
                    next(self._job)
            except StopIteration as end:
                self._job = None
                self._conclude(end.value)
        elif evidence.last_point_s >= self._diagnosed_s + DIAGNOSE_EVERY_S:
            self._diagnosed_s = evidence.last_point_s
            active = {(finding.name, finding.cell) for finding in self.diagnosis.findings}
            self._job = diagnose(self._live.pack, list(evidence.points), sees_balancers(self._live.pack), active)

    def _conclude(self, diagnosis: Diagnosis) -> None:
        self.diagnosis = diagnosis
        worst = sorted(diagnosis.findings, key=lambda finding: -finding.excess)[:MAX_WARNINGS]
        self._warn_of(
            [
                Cause(each.name, f"cell {each.cell}", round(each.figure.value, 3), round(each.limit, 3), each.text)
                for each in worst
            ]
        )

    def _fail(self, error: Exception) -> None:
        self.forget()  # The evidence may be what does it.
        self._out_for_s = RETRY_AFTER_S
        text = f"the comparison of the cells failed ({error!r:.200}); it starts afresh in an hour"
        self._warn_of([Cause(FAILED, "cells", None, None, text)])

    def _warn_of(self, causes: list[Cause]) -> None:
        self._events += warning_events(self.warnings, causes)
        self.warnings = causes
