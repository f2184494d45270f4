"""Keeps a fault in the estimator from ending the cycle. Until it works again, cruder figures are used."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

from bmsd.config.live import LiveConfig
from bmsd.core.curves import interpolate
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.outliers.detector import OutlierDetector
from bmsd.core.estimation.saved import is_same_battery, upgraded
from bmsd.core.estimation.tracker import UNSEEN_SOC
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.safety.faults import OTHER_WARNINGS
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.protection import warning_events
from bmsd.core.types import Cause, Currents, Estimate, Event, Readings

FAILED = OTHER_WARNINGS["estimate_failed"]
RETRY_AFTER_S = 60.0
CAUTIOUS_RESISTANCE_FACTOR = 4.0  # This factor on the model's highest resistance allows for age and cold.


class EstimatorFallback:
    """Runs the estimator, and restarts it from its last saved state if it fails."""

    def __init__(self, live: LiveConfig) -> None:
        self._live, pack = live, live.pack
        self.estimator = Estimator(live)
        self.estimate = Estimate()
        self.outliers = OutlierDetector(live)  # It contains its own faults, which halve no limit.
        self.failure: Cause | None = None
        self._retry_s = -math.inf
        self._working = DebounceCounter(FAILED.release_delay_s)
        self._saved: dict[str, Any] | None = None  # The last state that is known to be good.
        self._events: list[Event] = []
        model = pack.cell_model
        highest_ohm = sum(max(branch.ohm) for branch in model.branches) * model.capacity_ah / pack.capacity_ah
        self._cautious_ohm = CAUTIOUS_RESISTANCE_FACTOR * highest_ohm
        self.pulse_ohm = self._cautious_ohm  # The worst cell's resistance to a pulse.
        # How far each cell's resistance exceeds the median, once that is measured.
        self.extra_ohm: Sequence[float] = ()
        # What a battery that counts its own charge last said. A silence keeps them, so that no figure jumps.
        self.device_soc_pct: float | None = None
        self.device_soh_pct: float | None = None

    def hear_device(self, readings: Readings) -> None:
        if self._live.pack.counts_own_charge and readings.device_soc_pct is not None:
            self.device_soc_pct = readings.device_soc_pct
            self.device_soh_pct = readings.device_soh_pct

    def step(self, measured: Measurements, balancer_a: Currents, elapsed_s: float, now_s: float) -> list[Event]:
        if not self.estimator.has_model(self._live.pack.cell_model):  # A capacitor's curve changes with its limits.
            self._restart(self.save())
        if now_s >= self._retry_s:
            try:
                self._estimate(measured, balancer_a, elapsed_s, now_s)
            except Exception as error:  # Whatever it is, protection must go on.
                self._retry_s = now_s + RETRY_AFTER_S
                self._fail(error)
        if self.failure:
            self._stand_in(measured)
        pack = self._live.pack
        if self.device_soc_pct is not None:
            full_wh = pack.cells * pack.profile.nominal_v * pack.capacity_ah
            self.estimate = Estimate(self.device_soc_pct, remaining_wh=full_wh * self.device_soc_pct / 100)
        events, self._events = self._events, []
        if pack.hides_cells:
            return events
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

    def restore(self, saved: dict[str, Any] | None, stopped_s: float = 0.0) -> None:
        try:
            self.estimator.restore(saved, stopped_s)
            self._saved = saved or self._saved
        except Exception as error:
            self._fail(error)

    def restore_late(self, saved: dict[str, Any] | None, stopped_s: float = 0.0) -> None:
        """For an estimate that could only be read after the start. What has been counted since is added to it."""
        if not saved or not is_same_battery(saved, self._live.pack):
            return
        counter, energy = self.estimator.counter, self.estimator.energy
        saved = upgraded(saved, self._live.pack)
        saved = saved | {
            "charged_wh": saved["charged_wh"] + energy.charged_wh,
            "discharged_wh": saved["discharged_wh"] + energy.discharged_wh,
            "charged_ah": saved["charged_ah"] + counter.charged_ah,
            "discharged_ah": saved["discharged_ah"] + counter.discharged_ah,
        }
        if abs(counter.charged_ah - counter.discharged_ah) > UNSEEN_SOC * self._live.pack.capacity_ah:
            saved["charge"] = None  # It is out of date.
        self._restart(saved, stopped_s)

    def _restart(self, saved: dict[str, Any] | None, stopped_s: float = 0.0) -> None:
        self.estimator = Estimator(self._live)
        self.restore(saved, stopped_s)

    def _estimate(self, measured: Measurements, balancer_a: Currents, elapsed_s: float, now_s: float) -> None:
        estimator = self.estimator
        self._events += estimator.step(measured, balancer_a, elapsed_s, now_s)
        estimate, pulse_ohm = estimator.estimate, estimator.pulse_ohm(measured.temperatures.low or 0.0)
        figures = (estimate.soc_pct or 0.0) + (estimate.soc_uncertainty_pct or 0.0) + (estimate.remaining_wh or 0.0)
        if not (math.isfinite(figures) and 0 < pulse_ohm < math.inf):
            raise ArithmeticError("a result is not a usable number")
        self.estimate, self.pulse_ohm = estimate, pulse_ohm
        self.extra_ohm = estimator.resistances.extra_ohm
        if self._working.step(True, elapsed_s) and self.failure:
            self._events += warning_events([self.failure], [])
            self.failure = None

    def _fail(self, error: Exception) -> None:
        self._working.step(False)
        if self.failure and self._saved:
            self._saved = self._saved | {"charge": None}  # Twice in a row, so the saved charge may be what does it.
        if not self.failure:
            text = f"the charge estimate failed ({error!r:.200}); current limits are halved until it works again"
            self.failure = Cause(FAILED.name, "estimator", None, None, text)
            self._events += warning_events([], [self.failure])
        self.estimator = Estimator(self._live)
        with contextlib.suppress(Exception):  # It then starts from the voltages alone.
            self.estimator.restore(self._saved)

    def _stand_in(self, measured: Measurements) -> None:
        """Inverters and chargers need some state of charge, so read one off the lowest cell, and claim nothing."""
        model, low_v = self._live.pack.cell_model, measured.cells.low
        self.pulse_ohm = self._cautious_ohm
        self.extra_ohm = ()
        if low_v is not None:
            self.estimate = Estimate(interpolate(model.ocv_v, model.ocv_soc_pct, low_v), soc_uncertainty_pct=100.0)
