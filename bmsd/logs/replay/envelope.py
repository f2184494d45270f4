"""A replay of any length in a fixed amount of memory, with every extreme kept."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

MAX_BINS = 2000
FIRST_WIDTH_S = 2**-10


@dataclass(slots=True)
class Bin:
    """A stretch of time. A series with no value in it has a low of inf and a high of -inf."""

    first_s: float
    last_s: float
    lows: list[float]
    highs: list[float]
    faults: set[str]  # The faults that were active in any row.
    standing: set[str]  # The faults that were active in the last row.

    def absorb(self, later: "Bin") -> None:
        self.last_s, self.standing = later.last_s, later.standing
        self.lows = list(map(min, self.lows, later.lows))
        self.highs = list(map(max, self.highs, later.highs))
        self.faults = self.faults | later.faults


class Envelope:
    """The lowest and highest values in bins of time, which double in width as the replay grows."""

    def __init__(self) -> None:
        self.bins: list[Bin] = []
        self._width_s = FIRST_WIDTH_S

    def add(self, time_s: float, values: Sequence[float | None], faults: Iterable[str]) -> None:
        lows = [math.inf if value is None else value for value in values]
        highs = [-math.inf if value is None else value for value in values]
        names = set(faults)
        self._append(Bin(time_s, time_s, lows, highs, names, names))
        while len(self.bins) > MAX_BINS:
            narrow, self.bins = self.bins, []
            self._width_s *= 2
            for each in narrow:
                self._append(each)

    def _append(self, later: Bin) -> None:
        if self.bins and self.bins[-1].first_s // self._width_s == later.first_s // self._width_s:
            self.bins[-1].absorb(later)
        else:
            self.bins.append(later)

    def spans(self) -> dict[str, list[tuple[float, float]]]:
        """For each fault, from when to when it was active."""
        spans: dict[str, list[tuple[float, float]]] = {}
        for each, following in zip(self.bins, [*self.bins[1:], None], strict=True):
            for name in sorted(each.faults):
                end_s = following.first_s if following and name in each.standing else each.last_s
                found = spans.setdefault(name, [])
                start_s = found.pop()[0] if found and found[-1][1] >= each.first_s else each.first_s
                found.append((start_s, end_s))
        return spans
