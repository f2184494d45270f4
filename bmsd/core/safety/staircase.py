"""A rate-of-rise detector that a spike or a jump cannot trigger."""

import math
from collections import deque

STAIRS = 4


class Staircase:
    """Times a value's rise through equal steps, called stairs. One sample climbs at most one stair."""

    def __init__(self, stair: float) -> None:
        self._stair = stair
        self._level = math.inf
        self._times_s: deque[float] = deque(maxlen=STAIRS)

    def step(self, value: float, now_s: float) -> float:
        """How fast it has lately climbed, per second. It is 0 until there are four stairs with no step back."""
        if value < self._level - self._stair / 2:
            self._level = value
            self._times_s.clear()
        elif value >= self._level + self._stair:
            self._level = max(self._level + self._stair, value - self._stair / 2)
            self._times_s.append(now_s)
        if len(self._times_s) < STAIRS:
            return 0.0
        return (STAIRS - 1) * self._stair / (now_s - self._times_s[0])
