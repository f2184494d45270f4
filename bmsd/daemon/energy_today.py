"""Each pack's energy since local midnight: its lifetime counters, less what they stood at then."""

from collections.abc import Callable, Mapping
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from bmsd.client import Json
from bmsd.core.controller import Controller
from bmsd.daemon.control_loop import Cycle
from bmsd.store.writer import Store

KEY = "energy_today"
NOT_COUNTED: Json = dict.fromkeys(["charged_today_wh", "discharged_today_wh", "today_since_unix_s"])
ROUNDING_WH = 0.001  # The counters are stored to this.
MIDNIGHT_SLACK_S = 60.0  # A count that begins this soon after midnight is the whole day's.


class Start(NamedTuple):
    """When today's count began, and the lifetime counters at that time. It is stored, so a restart keeps the count."""

    unix_s: float
    charged_wh: float
    discharged_wh: float


class EnergyToday:
    """An observer that notes the counters once a day."""

    def __init__(self, controllers: Mapping[str, Controller], store: Store, clock: Callable[[], float]) -> None:
        self._controllers, self._store, self._clock = controllers, store, clock
        stored = store.recall("", KEY)
        stored = stored if isinstance(stored, dict) else {}
        self._starts = {name: Start(*stored[name]) for name in controllers if _is_start(stored.get(name))}
        self._moved_wh: dict[str, float] = {}  # The sum of each pack's two counters in the last cycle.
        self._midnight_s = self._next_midnight_s = 0.0

    def observe(self, cycle: Cycle) -> None:
        unix_s = self._clock()
        if not self._midnight_s <= unix_s < self._next_midnight_s:
            midnight = datetime.combine(datetime.fromtimestamp(unix_s), time.min)
            self._midnight_s, self._next_midnight_s = midnight.timestamp(), (midnight + timedelta(days=1)).timestamp()
        for name, controller in self._controllers.items():
            energy = controller.estimator.energy
            if not self._still_holds(name, controller):
                since_s = self._midnight_s if unix_s - self._midnight_s < MIDNIGHT_SLACK_S else round(unix_s, 3)
                self._starts[name] = Start(since_s, energy.charged_wh, energy.discharged_wh)
                self._store.remember("", KEY, {each: list(start) for each, start in self._starts.items()})
            self._moved_wh[name] = energy.charged_wh + energy.discharged_wh

    def _still_holds(self, name: str, controller: Controller) -> bool:
        """The count begins again on another day, and when the counters are lost or are read late from the disk."""
        start, energy, pack = self._starts.get(name), controller.estimator.energy, controller.pack
        if start is None or not self._midnight_s <= start.unix_s < self._next_midnight_s:
            return False
        moved_wh = energy.charged_wh + energy.discharged_wh
        has_jumped = moved_wh - self._moved_wh.get(name, moved_wh) > pack.cells * pack.target_v * pack.capacity_ah
        fall_wh = max(start.charged_wh - energy.charged_wh, start.discharged_wh - energy.discharged_wh)
        return not has_jumped and fall_wh <= ROUNDING_WH

    def figures(self) -> dict[str, Json]:
        """For the status of each pack."""
        figures = {}
        for name, start in self._starts.items():
            energy = self._controllers[name].estimator.energy
            figures[name] = {
                "charged_today_wh": round(max(0.0, energy.charged_wh - start.charged_wh), 3),
                "discharged_today_wh": round(max(0.0, energy.discharged_wh - start.discharged_wh), 3),
                "today_since_unix_s": start.unix_s,
            }
        return figures


def _is_start(value: Any) -> bool:
    return isinstance(value, list) and [type(each) in (int, float) for each in value] == [True] * len(Start._fields)
