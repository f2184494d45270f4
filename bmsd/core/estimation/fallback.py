"""Keeps a fault in the estimator from ending the cycle. While it is out, cruder figures stand in."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.outliers.detector import OutlierDetector
from bmsd.core.estimation.saved import is_same_battery
from bmsd.core.estimation.tracker import UNSEEN_SOC
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import Cause, Estimate, Event

RETRY_AFTER_S = RECOVERED_AFTER_S = 60.0
CAUTIOUS_RESISTANCE_FACTOR = 4.0  # on the model's highest, for age and cold


class EstimatorFallback:
    def __init__(self, pack: Pack, period_s: float) -> None:
        self._pack, self._period_s = pack, period_s
        self.estimator = Estimator(pack, period_s)
        self.estimate = Estimate()
        self.outliers = OutlierDetector(pack)  # It contains its own faults, which halve no limit.
        self.failure: Cause | None = None
        self._retry_s = -math.inf
        self._working_for_s = 0.0
        self._saved: dict[str, Any] | None = None  # the last state known to be sound
        self._events: list[Event] = []
        model = pack.cell_model
        highest_ohm = sum(max(branch.ohm) for branch in model.branches) * model.capacity_ah / pack.capacity_ah
        self._cautious_ohm = CAUTIOUS_RESISTANCE_FACTOR * highest_ohm
        self.pulse_ohm = self._cautious_ohm  # the worst cell's resistance to a pulse
        self.extra_ohm: Sequence[float] = ()  # by how much each cell's exceeds the usual, once that is measured

    def configure(self, pack: Pack) -> None:
        is_same_model = pack.cell_model == self._pack.cell_model
        self._pack = pack
        self.outliers.configure(pack)
        if is_same_model:
            self.estimator.configure(pack)
        else:  # A capacitor's curve runs between its limits, so new ones need a new estimator.
            saved = self.save()
            self.estimator = Estimator(pack, self._period_s)
            self.restore(saved)

    def step(
        self, measured: Measurements, balancer_a: Mapping[int, float], elapsed_s: float, now_s: float
    ) -> list[Event]:
        if now_s >= self._retry_s:
            try:
                self._estimate(measured, balancer_a, elapsed_s, now_s)
            except Exception as error:  # Whatever it is, protection must go on.
                self._retry_s = now_s + RETRY_AFTER_S
                self._fail(error)
        if self.failure:
            self._stand_in(measured)
        events, self._events = self._events, []
        if events and any(event.name == "pack_changed" for event in events):
            self.outliers.forget()
        return events + self.outliers.step(measured, balancer_a, elapsed_s)

    @property
    def warnings(self) -> list[Cause]:
        return [self.failure, *self.outliers.warnings] if self.failure else self.outliers.warnings

    def save(self) -> dict[str, Any] | None:
        try:
            self._saved = self.estimator.save()
        except Exception as error:
            self._fail(error)
        return self._saved

    def restore(self, saved: dict[str, Any] | None) -> None:
        try:
            self.estimator.restore(saved)
            self._saved = saved or self._saved
        except Exception as error:
            self._fail(error)

    def restore_late(self, saved: dict[str, Any] | None) -> None:
        """For an estimate that could only be read after the start. What has been counted since is added to it."""
        if not saved or not is_same_battery(saved, self._pack):
            return
        counter = self.estimator.counter
        saved = saved | {
            "charged_ah": saved["charged_ah"] + counter.charged_ah,
            "discharged_ah": saved["discharged_ah"] + counter.discharged_ah,
        }
        if abs(counter.charged_ah - counter.discharged_ah) > UNSEEN_SOC * self._pack.capacity_ah:
            saved["charge"] = None  # It is out of date.
        self.estimator = Estimator(self._pack, self._period_s)
        self.restore(saved)

    def _estimate(
        self, measured: Measurements, balancer_a: Mapping[int, float], elapsed_s: float, now_s: float
    ) -> None:
        estimator = self.estimator
        self._events += estimator.step(measured, balancer_a, elapsed_s, now_s)
        estimate, pulse_ohm = estimator.estimate, estimator.pulse_ohm(measured.temperatures.low or 0.0)
        figures = (estimate.soc_pct or 0.0) + (estimate.soc_uncertainty_pct or 0.0) + (estimate.remaining_wh or 0.0)
        if not (math.isfinite(figures) and 0 < pulse_ohm < math.inf):
            raise ArithmeticError("a result is not a usable number")
        self.estimate, self.pulse_ohm = estimate, pulse_ohm
        self.extra_ohm = estimator.resistances.extra_ohm
        self._working_for_s += elapsed_s
        if self.failure and self._working_for_s >= RECOVERED_AFTER_S:
            self._events.append(Event("clear", self.failure.name, f"over: {self.failure.text}", self.failure))
            self.failure = None

    def _fail(self, error: Exception) -> None:
        self._working_for_s = 0.0
        if self.failure and self._saved:
            self._saved = self._saved | {"charge": None}  # Twice in a row, so the saved charge may be what does it.
        if not self.failure:
            text = f"the charge estimate failed ({error!r:.200}); current limits are halved until it works again"
            self.failure = Cause("estimate_failed", "estimator", None, None, text)
            self._events.append(Event("warning", self.failure.name, text, self.failure))
        self.estimator = Estimator(self._pack, self._period_s)
        with contextlib.suppress(Exception):  # It then starts from the voltages alone.
            self.estimator.restore(self._saved)

    def _stand_in(self, measured: Measurements) -> None:
        """Inverters and chargers need some state of charge, so read one off the lowest cell, and claim nothing."""
        model, low_v = self._pack.cell_model, measured.cells.low
        self.pulse_ohm, self.extra_ohm = self._cautious_ohm, ()
        if low_v is not None:
            self.estimate = Estimate(interpolate(model.ocv_v, model.ocv_soc_pct, low_v), soc_uncertainty_pct=100.0)
