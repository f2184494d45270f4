"""What a row of the fault table means."""

import math
from dataclasses import dataclass, replace

from bmsd.core.types import NEITHER, Directions

TOLERANCE_S = 1e-4  # so that 0.1 + 0.1 reaches 0.2
# The two shortest delays. One sample is enough only where the evidence itself took time to gather.
FIRST_SAMPLE = -1.0
SECOND_SAMPLE = 0.0


@dataclass(frozen=True)
class Threshold:
    """A threshold on a signal. A value exactly at a threshold is not beyond it."""

    quantity: str
    trip: float
    warning: float | None
    release: float

    @property
    def sign(self) -> int:
        """1 if the fault lies above `trip`, and -1 if below."""
        return 1 if self.trip > self.release else -1


@dataclass(frozen=True)
class Rule:
    name: str
    blocks: Directions  # NEITHER makes it a warning
    delay_s: float  # for which the cause must last
    text: str
    threshold: Threshold | None = None  # without one, the rule watches the findings under its name
    latch_after: int = 0  # so many trips in close succession wait for an operator's reset; with 0, none do
    release_delay_s: float = 0.0  # for which the cause must be gone; at least the pack's `delays.release_s`
    max_release_delay_s: float = 900.0  # to which repeated trips double the dwell
    warns: bool = False  # a finding that has lasted two samples is a warning until it trips
    allows_one_way: bool = False  # a single contactor may be closed for current in the other direction: see one_way.py

    @property
    def source(self) -> str:
        """The name of the signal or the findings that it watches."""
        return self.threshold.quantity if self.threshold else self.name


def above(quantity: str, trip: float, *, warning: float, hysteresis: float) -> Threshold:
    """`warning` and `hysteresis` are distances inside `trip`. A `warning` of 0 means none."""
    return Threshold(quantity, trip, round(trip - warning, 6) if warning else None, round(trip - hysteresis, 6))


def below(quantity: str, trip: float, *, warning: float, hysteresis: float) -> Threshold:
    return above(quantity, trip, warning=-warning, hysteresis=-hysteresis)


def warning_for(rule: Rule) -> Rule | None:
    """The earlier, milder twin of a fault, if it has one. A rule that blocks nothing is its own warning."""
    if not rule.blocks:
        return rule
    twin = replace(rule, blocks=NEITHER, release_delay_s=0.0)
    threshold = rule.threshold
    if threshold and threshold.warning is not None:
        hysteresis = (threshold.trip - threshold.warning) / 5
        return replace(
            twin, threshold=Threshold(threshold.quantity, threshold.warning, None, threshold.warning - hysteresis)
        )
    return replace(twin, delay_s=SECOND_SAMPLE) if rule.warns else None


def reaction_s(rule: Rule, period_s: float) -> float:
    """The longest from crossing to trip: the delay in whole periods (two samples at least), plus one."""
    if rule.delay_s == FIRST_SAMPLE:
        return period_s
    periods = max(1, math.floor(rule.delay_s / period_s + TOLERANCE_S))
    return (periods + 1) * period_s
