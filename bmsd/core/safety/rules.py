"""The columns of the alarm table in faults.py."""

import math
from dataclasses import dataclass, replace

from bmsd.core.types import NEITHER, Cause, Directions, Finding

TOLERANCE_S = 1e-4  # It lets sums of floats, such as 0.1 + 0.1, reach 0.2.
# The two shortest debounce delays. The first sample trips only where noise cannot be the cause: the check itself took
# time to find the fault, or a node has reported its own state.
FIRST_SAMPLE = -1.0  # This is a marker, not a time.
SECOND_SAMPLE = 0.0


@dataclass(frozen=True)
class Threshold:
    """The levels of one measured quantity at which a fault trips, warns and releases.

    A value exactly at a level is not beyond it.
    """

    quantity: str  # A key of `Measurements.quantities`.
    trip: float
    warning: float | None
    release: float

    @property
    def sign(self) -> int:
        """1 if the fault lies above `trip`, and -1 if below."""
        return 1 if self.trip > self.release else -1


@dataclass(frozen=True)
class Rule:
    """One row of the alarm table: a fault, or a warning if it blocks no direction."""

    name: str
    blocks: Directions
    delay_s: float  # The debounce delay: the cause must last this long, rounded down to whole poll periods.
    text: str = "{remark}"  # What happened.
    threshold: Threshold | None = None  # Without one, the cause is a `Finding` with the rule's name.
    latch_after: int = 0  # The fault latches at this trip in a row: 1 is the first, and 0 is never.
    release_delay_s: float = 0.0  # The cause must be gone this long, and for at least the pack's `delays.release_s`.
    max_release_delay_s: float = 900.0  # Each repeated trip doubles the release delay, up to this.
    warns: bool = False  # A finding that has lasted two samples raises a warning until the fault trips.
    allows_one_way: bool = False  # A single contactor may stay closed for the other direction: see one_way.py.

    @property
    def source(self) -> str:
        """The name of the quantity, or of the findings, that it watches."""
        return self.threshold.quantity if self.threshold else self.name

    def cause(self, finding: Finding, others: int) -> Cause:
        """The finding in words. `others` is the number of further parts, such as cells, that show the same."""
        _, subject, value, remark = finding
        limit = self.threshold.trip if self.threshold else None
        side = "above" if self.threshold and self.threshold.sign > 0 else "below"
        text = self.text.format(subject=subject, value=value, limit=limit, side=side, remark=remark)
        if others:
            text += f" (and {others} more)"
        return Cause(self.name, str(subject), value, limit, text)


def cleared_text(text: str) -> str:
    """The words for an alarm's end. They must not read like a new alarm."""
    return f"cleared (was: {text})"


def above(quantity: str, trip: float, *, warning: float, hysteresis: float) -> Threshold:
    """`warning` and `hysteresis` are distances from `trip` towards the safe side. A `warning` of 0 means none."""
    return Threshold(quantity, trip, round(trip - warning, 6) if warning else None, round(trip - hysteresis, 6))


def below(quantity: str, trip: float, *, warning: float, hysteresis: float) -> Threshold:
    return above(quantity, trip, warning=-warning, hysteresis=-hysteresis)


def warning_for(rule: Rule) -> Rule | None:
    """The warning that comes before a fault, if it has one. A rule that blocks nothing is a warning already."""
    if not rule.blocks:
        return rule
    warning = replace(rule, blocks=NEITHER, release_delay_s=0.0)
    levels = rule.threshold
    if levels and levels.warning is not None:
        hysteresis = (levels.trip - levels.warning) / 5
        return replace(warning, threshold=Threshold(levels.quantity, levels.warning, None, levels.warning - hysteresis))
    return replace(warning, delay_s=SECOND_SAMPLE) if rule.warns else None


def reaction_s(rule: Rule, period_s: float) -> float:
    """The longest time from a fault's onset to its trip.

    That is the debounce delay in whole periods, one at least, plus a period until the first sample.
    """
    if rule.delay_s == FIRST_SAMPLE:
        return period_s
    periods = max(1, math.floor(rule.delay_s / period_s + TOLERANCE_S))
    return (periods + 1) * period_s
