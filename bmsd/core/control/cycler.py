"""Notices an empty pack, and on an operator's override fills and empties it to measure its capacity."""

from bmsd.config.live import LiveConfig
from bmsd.core.control.charger import Charger
from bmsd.core.control.overrides import ManualOverrides
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import Event

EMPTY_AFTER_S = 1.0
REFILLED_PCT = 10.0


class Cycler:
    """Runs the test cycles. It also tells packs that share a load when this one is empty."""

    def __init__(self, live: LiveConfig, charger: Charger, overrides: ManualOverrides) -> None:
        self._live, self._charger, self._overrides = live, charger, overrides
        self._at_floor = DebounceCounter(EMPTY_AFTER_S, max_step=EMPTY_AFTER_S / 2)
        self._drawn_ah = 0.0
        self._empty_pct: float | None = None
        self.phase: str | None = None  # "charge" or "discharge", while cycling
        self.capacities_ah: list[float] = []

    @property
    def is_empty(self) -> bool:
        return self._empty_pct is not None

    def step(self, measured: Measurements, soc_pct: float | None, has_fault: bool, elapsed_s: float) -> list[Event]:
        self._detect_empty(measured, soc_pct or 0.0, elapsed_s)
        if "cycle" not in self._overrides:
            self.phase = None
            return []
        if has_fault:
            return [self._overrides.end("cycle", "abandoned after a fault")]
        if self.phase is None:
            self.capacities_ah = []
            self._begin_charge()
        elif self.phase == "charge" and self._charger.is_full:
            self.phase = "discharge"
            self._drawn_ah = 0.0
            self._empty_pct = None
        elif self.phase == "discharge":
            self._drawn_ah -= (measured.current_a or 0.0) * elapsed_s / 3600
            if self.is_empty:
                return self._report()
        return []

    def _detect_empty(self, measured: Measurements, soc_pct: float, elapsed_s: float) -> None:
        low_v = measured.cells.low
        if self._at_floor.step(low_v is not None and low_v <= self._live.pack.floor_v, elapsed_s):
            self._empty_pct = soc_pct
        elif self._empty_pct is not None and soc_pct >= min(90, self._empty_pct + REFILLED_PCT):
            self._empty_pct = None  # The charge decides this, because the voltage rebounds.

    def _begin_charge(self) -> None:
        self.phase = "charge"
        self._charger.restart()

    def _report(self) -> list[Event]:
        self.capacities_ah.append(round(self._drawn_ah, 5))
        done, ordered = len(self.capacities_ah), self._overrides.value("cycle")
        events = [Event("result", "cycle", f"cycle {done} of {ordered} measured {self._drawn_ah:.4g} Ah")]
        self._begin_charge()
        return [*events, self._overrides.end("cycle", "finished")] if done >= ordered else events
