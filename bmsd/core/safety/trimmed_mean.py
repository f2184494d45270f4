"""An optional filter for noisy nodes. It makes the faults that it feeds slower to trip."""

from collections import defaultdict, deque
from collections.abc import Sequence
from statistics import fmean, median

WINDOW, TRIMMED = 15, 3
ADDED_PERIODS = WINDOW - TRIMMED - 1  # A step takes so many periods to come through whole.


class TrimmedMean:
    """The mean of each reading's last 15 samples, without the 3 highest and the 3 lowest."""

    def __init__(self) -> None:
        self._windows: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=WINDOW))

    def step(self, values: Sequence[float | None]) -> list[float | None]:
        """A missing value stays missing: the filter never stands in for a sensor."""
        return [self._filter(index, value) for index, value in enumerate(values)]

    def _filter(self, index: int, value: float | None) -> float | None:
        window = self._windows[index]
        if value is None:
            window.clear()  # What came before a gap may be of any age.
            return None
        window.append(value)
        if len(window) < WINDOW:
            return median(window)
        return round(fmean(sorted(window)[TRIMMED:-TRIMMED]), 6)
