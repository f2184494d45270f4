"""Which way a log's current flows: what its voltage does, and what its state column says."""

import functools
import math
import re
from collections.abc import Sequence
from typing import Literal

from bmsd.logs.reading.columns.header import Column

# A step is a change of current, from one row to the next, that is larger than both of these.
STEP_OF_PEAK = 0.1
STEP_C_RATE = 0.005
STEP_V = 0.002  # A step is evidence if the mean cell moves by this much.
CLEAR_STEP_V = 0.01  # With this much, it is a clear step.
REST_OF_STEP = 0.02  # A step starts from rest if the current before it is under this fraction of it.
ENOUGH_STEPS = 3
TOO_MANY_AGAINST = 0.1  # In a current of one sign, more contrary evidence than this shows that it flows both ways.
MAJORITY = 0.75
# A stretch is the time between steps. It is evidence if it moves this much charge, and the voltage by STRETCH_V.
STRETCH_OF_CAPACITY = 0.03
STRETCH_S = 600.0  # Where the capacity is not known, it must last this long instead.
STRETCH_V = 0.03

Verdict = Literal["right", "reversed", "mixed", "unknown"]

_DISCHARGING = re.compile(r"^d$|dis_?ch|dch|dsg|dsch|^c[cprv]+[ _-]?dc?$|^d-?c[cprv]$|entlad|放电")
_CHARGING = re.compile(r"^c$|charg|chg|chrg|^cha$|^c[cprv]+[ _-]?c$|^c-c[cv]$|^laden|充电")
_RESTING = re.compile(r"^r$|rest|pau|idle|ocv|standby|搁置|静置")


class Evidence:
    """A step up in charging current lifts the voltage at once, and a steady charge lifts it slowly."""

    def __init__(self, capacity_ah: float | None) -> None:
        self._capacity_as = 3600 * capacity_ah if capacity_ah else None
        self._min_step_a = STEP_C_RATE * (capacity_ah or 0.0)
        self._last: tuple[float, float, float] | None = None
        self._flowed_s = self._rise_v = self._moved_as = 0.0  # These cover the stretch since the last step or turn.
        # Each pair is for, and against, charging being positive.
        self._step_weights, self._stretches = [0.0, 0.0], [0, 0]
        self._starts = [0, 0]  # The clear steps out of a rest.
        self._largest_step_v = 0.0
        self.steps = 0
        self.rows_with_current = 0
        self.lowest_a = self.highest_a = 0.0

    def add(self, time_s: float, current_a: float | None, cells_v: Sequence[float | None]) -> None:
        self.rows_with_current += bool(current_a)
        known_v = list(filter(None, cells_v))
        if current_a is None or not known_v:
            return
        cell_v = sum(known_v) / len(known_v)
        if not self.lowest_a <= current_a <= self.highest_a:
            self.lowest_a, self.highest_a = min(self.lowest_a, current_a), max(self.highest_a, current_a)
            self._min_step_a = max(self._min_step_a, STEP_OF_PEAK * abs(current_a))
        if self._last:
            last_s, last_a, last_v = self._last
            step_a, step_v = current_a - last_a, cell_v - last_v
            is_step = abs(step_a) > self._min_step_a
            if is_step or current_a * self._moved_as < 0:
                self._stretches = self._with_open_stretch()
                self._flowed_s = self._rise_v = self._moved_as = 0.0
            if is_step:
                if abs(step_v) >= CLEAR_STEP_V and abs(last_a) < REST_OF_STEP * abs(step_a):
                    self._starts[step_a * step_v < 0] += 1
                if abs(step_v) >= STEP_V:
                    self.steps += 1
                    self._step_weights[step_a * step_v < 0] += math.sqrt(abs(step_a * step_v))
                    self._largest_step_v = max(self._largest_step_v, abs(step_v))
            elif abs(current_a) > self._min_step_a:  # At rest, the voltage settles against the last current.
                self._flowed_s += time_s - last_s
                self._rise_v += step_v
                self._moved_as += current_a * (time_s - last_s)
        self._last = time_s, current_a, cell_v

    def _with_open_stretch(self) -> list[int]:
        stretches = self._stretches.copy()
        if self._capacity_as:
            is_long = abs(self._moved_as) > STRETCH_OF_CAPACITY * self._capacity_as
        else:
            is_long = self._flowed_s > STRETCH_S
        if is_long and abs(self._rise_v) > STRETCH_V:
            stretches[self._rise_v * self._moved_as < 0] += 1
        return stretches

    @property
    def has_one_sign(self) -> bool:
        smaller_a, larger_a = sorted((-self.lowest_a, self.highest_a))
        return smaller_a <= 0.02 * larger_a

    def verdict(self, is_firm: bool = True) -> Verdict:
        """One clear step is evidence, but not firm."""
        stretches = self._with_open_stretch()
        by_steps, by_stretches = _vote(self._step_weights), _vote(stretches)
        if self.has_one_sign and any(min(votes) > TOO_MANY_AGAINST * max(votes) for votes in (stretches, self._starts)):
            return "mixed"  # It both charges and discharges.
        is_mostly_reversed = by_steps == "reversed" and self._step_weights[0] > TOO_MANY_AGAINST * self._step_weights[1]
        if self.has_one_sign and is_mostly_reversed:
            return "mixed"  # An example is a drive whose braking is logged with the same sign.
        if self.steps >= ENOUGH_STEPS:
            stretches_decide = by_steps == "mixed" and by_stretches != "unknown" and not self.has_one_sign
            return by_stretches if stretches_decide else by_steps
        is_clear = self._largest_step_v >= CLEAR_STEP_V
        if by_stretches == "unknown":
            return by_steps if is_clear and not is_firm else "unknown"
        return "mixed" if is_clear and by_steps != by_stretches else by_stretches


def _vote(weights: Sequence[float]) -> Verdict:
    if not any(weights):
        return "unknown"
    fraction = weights[0] / sum(weights)
    return "right" if fraction >= MAJORITY else "reversed" if fraction <= 1 - MAJORITY else "mixed"


def direction(states: Sequence[Column], row: Sequence[str]) -> int | None:
    """1 for charging, -1 for discharging and 0 for a rest."""
    for column in states:
        if column.index < len(row) and (found := _direction(column.name, row[column.index][:40])) is not None:
            return found
    return None


@functools.lru_cache(maxsize=256)
def _direction(name: str, field: str) -> int | None:
    word = field.strip().lower()
    if word.isdecimal():  # The name may be the key, as in `Charging (1) Discharging (2)`.
        word = next(iter(re.findall(rf"([a-z]+)\s*\({word}\)", name.lower())), "")
    if re.match(r"not?\b", word):
        return None
    for pattern, found in ((_DISCHARGING, -1), (_CHARGING, 1), (_RESTING, 0)):
        if pattern.search(word):
            return found
    return None
