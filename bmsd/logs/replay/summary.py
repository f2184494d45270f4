"""What a replay came to, in a few lines."""

import math
from collections import Counter
from collections.abc import Sequence

from bmsd.core.control.reasons import listing
from bmsd.core.curves import extremes
from bmsd.core.types import Decision, Readings


class Extremes:
    """The lowest and the highest reading, each with its time and the number of its sensor."""

    def __init__(self) -> None:
        self._low, self._high = (math.inf, 0.0, 0), (-math.inf, 0.0, 0)

    def add(self, time_s: float, values: Sequence[float | None]) -> None:
        low, high = extremes(values)
        if low is not None and low < self._low[0]:
            self._low = low, time_s, values.index(low) + 1
        if high is not None and high > self._high[0]:
            self._high = high, time_s, values.index(high) + 1

    def describe(self, form: str) -> str:
        if self._low > self._high:
            return "no readings"
        ends = self._low, self._high
        return " to ".join(form.format(value=value, at=_seconds(time_s), n=number) for value, time_s, number in ends)


class Summary:
    def __init__(self) -> None:
        self._rows = 0
        self._has_probes = True
        self._first_s = self._last_s = 0.0
        self._last: Decision | None = None
        self._cell_v, self._temperature_c, self._current_a = Extremes(), Extremes(), Extremes()
        self._hides_cells = False
        self._cell_sum_v = Extremes()
        self._trips: Counter[str] = Counter()
        self._first_trips: dict[str, tuple[float, str]] = {}

    def add(self, time_s: float, readings: Readings, decision: Decision) -> None:
        if not self._rows:
            self._first_s = time_s
            self._has_probes = bool(readings.temperature_c)
        self._rows += 1
        self._last_s = time_s
        self._last = decision
        self._cell_v.add(time_s, readings.cell_v)
        if readings.cell_sum_v is not None:
            self._hides_cells = True
            self._cell_sum_v.add(time_s, (readings.cell_sum_v,))
        self._temperature_c.add(time_s, readings.temperature_c)
        self._current_a.add(time_s, (readings.current_a,))
        for event in decision.events:
            if event.kind in ("trip", "latch"):
                self._trips[event.name] += 1
                self._first_trips.setdefault(event.name, (time_s, event.text))

    def lines(self) -> list[str]:
        soc_pct = self._last.estimate.soc_pct if self._last else None
        measured = {
            "rows": f"{self._rows:,} over {_duration(self._last_s - self._first_s)}",
            "voltage": self._cell_v.describe("{value:.3f} V (cell {n} at {at})"),
            "temperature": self._temperature_c.describe("{value:.1f} °C (sensor {n} at {at})"),
            "current": self._current_a.describe("{value:+.2f} A (at {at})"),
            "final SoC": "unknown" if soc_pct is None else f"{soc_pct:.1f} %",
            "trips": str(self._trips.total() or "none"),
        }
        if self._hides_cells:
            measured["voltage"] = self._cell_sum_v.describe("{value:.2f} V (at {at})") + "; no single cells"
        if not self._has_probes:
            measured["temperature"] = "not in the log, and not judged"
        lines = [f"{label:<12} {fact}" for label, fact in measured.items()]
        latched = {fault.cause.name for fault in self._last.faults if fault.latched} if self._last else set()
        for name, (time_s, cause) in self._first_trips.items():
            times = "once," if self._trips[name] == 1 else f"{self._trips[name]:,} times, first"
            lines.append(f"  {name}{' (latched)' if name in latched else ''}: {times} at {_seconds(time_s)}: {cause}")
        # Nothing trips before every sensor has been heard once, so "none" alone would mislead.
        if self._last and (names := self._last.waiting_for):
            lines.append(f"  current was never allowed: still waiting for {listing(names)}")
        return lines


def _seconds(time_s: float) -> str:
    return f"{time_s:.3f}".rstrip("0").rstrip(".") + " s"


def _duration(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    return _seconds(seconds) + (f" ({hours} h {minutes} min)" if hours else "")
