"""Debouncing: a condition counts only once it has lasted. There is a counter and a timer for that.

The faults in monitor.py count like `DebounceCounter`, but by the time since each part's own last reading.
"""

import math
from dataclasses import dataclass

# A fault's counter runs down at this fraction of the rate at which it runs up.
# So a fault that shows in one sample of three still trips (1 - 2 * 0.4 > 0), and one in four does not.
FAULT_DECREMENT_RATIO = 0.4


@dataclass(slots=True)
class DebounceCounter:
    """Counts up while a condition holds, and down while it does not. It counts seconds or samples."""

    limit: float  # The condition is confirmed at this count, and the count goes no higher.
    decrement_ratio: float | None = None  # With None, one sample without the condition resets the count.
    max_step: float = math.inf  # Keep this under the limit, and one sample after a long gap cannot confirm it alone.
    count: float = 0.0

    def step(self, holds: bool, amount: float = 1.0) -> bool:
        """Takes one sample, which stands for `amount`. Returns whether the condition is confirmed."""
        if holds:
            self.count = min(self.count + min(amount, self.max_step), self.limit)
        elif self.decrement_ratio is None:
            self.count = 0.0
        else:
            self.count = max(self.count - self.decrement_ratio * amount, 0.0)
        return self.is_confirmed

    @property
    def is_confirmed(self) -> bool:
        return self.count >= self.limit


@dataclass(slots=True)
class DebounceTimer:
    """Times how long a condition has held without a break, from the first sample that showed it."""

    since_s: float = math.inf

    def step(self, holds: bool, now_s: float) -> float:
        """Returns that time, or minus infinity while the condition does not hold."""
        self.since_s = min(self.since_s, now_s) if holds else math.inf
        return now_s - self.since_s
