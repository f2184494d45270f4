"""One rule's life: suspected, tripped, perhaps latched, released."""

import math
from collections.abc import Mapping, Set
from typing import NamedTuple

from bmsd.core.safety.measurements import Measurements, Quantity
from bmsd.core.safety.rules import FIRST_SAMPLE, TOLERANCE_S, Rule, reaction_s
from bmsd.core.types import Cause, Finding, Subject, as_subject

# Good time cancels bad time at this rate. So one sample in three adds up to a trip, and one in four does not.
DEBOUNCE_DECREMENT_RATIO = 0.4
REPEAT_WINDOW_S = 120.0  # a trip this soon after a release is a repeat

Violations = Mapping[Subject, Finding]  # the worst first


class DebounceState(NamedTuple):
    at_fault_s: float  # counted from its first sample at fault, so that sample's own time is a reserve below zero
    measured_s: float  # when the subject last had a reading


class FaultMonitor:
    def __init__(self, rule: Rule, min_release_delay_s: float, period_s: float) -> None:
        self.cause: Cause | None = None  # set while it is tripped
        self.latched = False
        self.present = False  # the limit is exceeded in this cycle
        self.gone = False  # this cycle shows that the cause has passed its release level
        self._debounce: dict[Subject, DebounceState] = {}
        self._gone_since_s = math.inf
        self._released_s = -math.inf
        self._trips = 0  # in close succession
        self._backed_off_s = 0.0
        self.configure(rule, min_release_delay_s, period_s)

    def configure(self, rule: Rule, min_release_delay_s: float, period_s: float) -> None:
        self.rule = rule
        is_shorter_than_a_period = rule.delay_s < period_s
        self._delay_s = 0.0 if is_shorter_than_a_period else reaction_s(rule, period_s) - period_s
        self._release_delay_s = max(min_release_delay_s, rule.release_delay_s)

    @property
    def is_idle(self) -> bool:
        """Nothing but an offender can change it."""
        return not (self.cause or self.present or self._debounce)

    def step(self, measured: Measurements, found: Violations, now_s: float) -> None:
        """`found` is this cycle's findings under the rule's name."""
        threshold = self.rule.threshold
        violations = (
            _beyond(measured.quantities.get(threshold.quantity), threshold.trip, threshold.sign) if threshold else found
        )
        self.present = bool(violations)
        if self.cause:
            self.gone = self._is_seen_gone(self.cause, measured)
            self._await_release(now_s)
        else:
            self._decrement_debounce(violations, measured, now_s)
            self._increment_debounce(violations, measured.repeated, now_s)

    def restore(self, cause: Cause) -> None:
        self.cause = cause
        self.latched = True

    def reset(self) -> None:
        self.cause = None
        self._released_s = -math.inf
        self._debounce.clear()

    def _decrement_debounce(self, violations: Violations, measured: Measurements, now_s: float) -> None:
        for subject, (at_fault_s, measured_s) in list(self._debounce.items()):
            if subject in violations or subject in measured.unknown or subject in measured.repeated:
                continue  # No new reading is no evidence of recovery.
            sample_s = now_s - measured_s
            at_fault_s -= DEBOUNCE_DECREMENT_RATIO * sample_s
            self._debounce[subject] = DebounceState(at_fault_s, now_s)
            if at_fault_s < -sample_s:
                del self._debounce[subject]

    def _increment_debounce(self, violations: Violations, repeated: Set[Subject], now_s: float) -> None:
        """Each subject is timed on its own."""
        for subject, finding in violations.items():
            before = self._debounce.get(subject)
            if before and subject in repeated:
                continue
            at_fault_s = max(0.0, before.at_fault_s + now_s - before.measured_s) if before else 0.0
            self._debounce[subject] = DebounceState(at_fault_s, now_s)
            has_lasted = before is not None and at_fault_s >= self._delay_s - TOLERANCE_S
            if has_lasted or self.rule.delay_s == FIRST_SAMPLE:
                self._trip(_cause(self.rule, finding, others=len(violations) - 1), now_s)
                return

    def _trip(self, cause: Cause, now_s: float) -> None:
        is_fault = bool(self.rule.blocks)  # A warning never backs off.
        if is_fault and now_s - self._released_s <= REPEAT_WINDOW_S:
            self._trips += 1
            self._backed_off_s = min(2 * self._backed_off_s, self.rule.max_release_delay_s)
        else:
            self._trips = 1
            self._backed_off_s = self._release_delay_s
        self.cause = cause
        self.latched = is_fault and 0 < self.rule.latch_after <= self._trips
        self.gone = False
        self._gone_since_s = math.inf
        self._debounce.clear()

    def _is_seen_gone(self, cause: Cause, measured: Measurements) -> bool:
        if measured.unknown and as_subject(cause.subject) in measured.unknown:
            return False
        threshold = self.rule.threshold
        if threshold is None:
            return not self.present
        quantity = measured.quantities.get(threshold.quantity)
        if quantity and quantity.high is None:
            return False  # Its sensor is fitted, and says nothing.
        return not _beyond(quantity, threshold.release, threshold.sign)

    def _await_release(self, now_s: float) -> None:
        """The cause must stay gone for the dwell, which doubles with each repeat."""
        self._gone_since_s = min(self._gone_since_s, now_s) if self.gone else math.inf
        release_delay_s = max(self._release_delay_s, self._backed_off_s)
        if not self.latched and now_s - self._gone_since_s >= release_delay_s - TOLERANCE_S:
            self.cause = None
            self._released_s = now_s


def _beyond(quantity: Quantity | None, limit: float, sign: int) -> Violations:
    if quantity is None:
        return {}
    worst = quantity.high if sign > 0 else quantity.low
    if worst is None or sign * (worst - limit) <= 0:
        return {}
    violations = []
    for subject, value in zip(quantity.subjects, quantity.values, strict=True):
        if value is not None and sign * (value - limit) > 0:
            violations.append((subject, value))
    violations.sort(key=lambda violation: violation[1], reverse=sign > 0)
    return {subject: Finding("level", subject, value) for subject, value in violations}


def _cause(rule: Rule, finding: Finding, others: int) -> Cause:
    _, subject, value, remark = finding
    limit = rule.threshold.trip if rule.threshold else None
    side = "above" if rule.threshold and rule.threshold.sign > 0 else "below"
    text = rule.text.format(subject=subject, value=value, limit=limit, side=side, remark=remark)
    if others:
        text += f" (and {others} more)"
    return Cause(rule.name, str(subject), value, limit, text)
