"""Debouncing, tripping, latching and release, for one row of the alarm table.

    normal -> prefailed -> tripped -> released, and so normal again
                        -> latched -> reset by an operator

Prefailed: the limit is exceeded, but not yet for the rule's debounce delay. Each cell or sensor is timed on its own.
Its timer counts up while it is beyond the limit, and down at 40 % of that rate while it is within.

Tripped: the fault blocks its directions. It releases once the value has been back past the hysteresis for the release
delay. A trip within two minutes of a release is a repeat, which doubles that delay.

Latched: the fault never releases by itself. It latches at trip number `latch_after` of its rule, counting the repeats.
`Protection.reset` ends it, but only while its cause is gone. A check that infers damage reports it only once, so such a
latch can be reset at any time: it waits for a person's inspection.
"""

import math
from collections.abc import Callable, Mapping, Set
from typing import NamedTuple

from bmsd.config.live import LiveConfig
from bmsd.core.safety.debounce import FAULT_DECREMENT_RATIO, DebounceTimer
from bmsd.core.safety.measurements import Measurements, Quantity
from bmsd.core.safety.rules import FIRST_SAMPLE, TOLERANCE_S, Rule, reaction_s
from bmsd.core.types import Cause, Finding, Subject, as_subject

REPEAT_WINDOW_S = 120.0

Violations = Mapping[Subject, Finding]  # The parts that are beyond a limit in this cycle, the worst first.


class DebounceState(NamedTuple):
    """The timer of one prefailed part."""

    at_fault_s: float  # It starts at 0. The part is no longer prefailed once it falls a whole sample's time below 0.
    measured_s: float  # The time of the part's last reading.


class FaultMonitor:
    """The state of one rule."""

    def __init__(self, live: LiveConfig, rule_in: Callable[[LiveConfig], Rule]) -> None:
        self._live, self._rule_in = live, rule_in
        self.cause: Cause | None = None  # It is set while the fault is tripped or latched.
        self.latched = False
        self.present = False  # The limit is exceeded in this cycle.
        self.gone = False  # This cycle's readings show that the cause is back past the hysteresis.
        self.quantity: Quantity | None = None  # What its threshold watched in the last step.
        self._debounce: dict[Subject, DebounceState] = {}
        self._gone_for_s = 0.0
        self._gone_timer = DebounceTimer()
        self._released_s = -math.inf
        self._trips = 0  # The first trip and its repeats.
        self._backed_off_s = 0.0  # The release delay, as the repeats have doubled it.

    @property
    def rule(self) -> Rule:
        return self._live.derived(self._rule_in)

    @property
    def is_idle(self) -> bool:
        """Nothing but a new violation can change its state."""
        return not (self.cause or self.present or self._debounce)

    @property
    def release_in_s(self) -> float:
        """How much longer the cause of a tripped fault must stay away. Until it is gone, that is the whole delay."""
        return max(self.rule.release_delay_s, self._backed_off_s) - (self._gone_for_s if self.gone else 0.0)

    def step(self, measured: Measurements, found: Violations, now_s: float) -> None:
        """`found` holds this cycle's findings with the rule's name. A rule with a threshold does not use them."""
        levels = self.rule.threshold
        self.quantity = measured.quantities.get(self.rule.source)
        violations = _beyond(self.quantity, levels.trip, levels.sign) if levels else found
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
                continue  # Only a new reading within the limit counts down.
            sample_s = now_s - measured_s
            at_fault_s -= FAULT_DECREMENT_RATIO * sample_s
            self._debounce[subject] = DebounceState(at_fault_s, now_s)
            if at_fault_s < -sample_s:
                del self._debounce[subject]

    def _increment_debounce(self, violations: Violations, repeated: Set[Subject], now_s: float) -> None:
        rule, period_s = self.rule, self._live.poll.period_s
        # The delay is rounded down to whole periods.
        delay_s = 0.0 if rule.delay_s < period_s else reaction_s(rule, period_s) - period_s
        for subject, finding in violations.items():
            before = self._debounce.get(subject)
            if before and subject in repeated:
                continue  # A slow device's sample counts only once.
            at_fault_s = max(0.0, before.at_fault_s + now_s - before.measured_s) if before else 0.0
            self._debounce[subject] = DebounceState(at_fault_s, now_s)
            has_lasted = before is not None and at_fault_s >= delay_s - TOLERANCE_S
            if has_lasted or rule.delay_s == FIRST_SAMPLE:
                self._trip(rule.cause(finding, others=len(violations) - 1), now_s)
                return

    def _trip(self, cause: Cause, now_s: float) -> None:
        is_fault = bool(self.rule.blocks)  # A warning neither latches nor doubles its release delay.
        if is_fault and now_s - self._released_s <= REPEAT_WINDOW_S:
            self._trips += 1
            self._backed_off_s = min(2 * self._backed_off_s, self.rule.max_release_delay_s)
        else:
            self._trips = 1
            self._backed_off_s = self.rule.release_delay_s
        self.cause = cause
        self.latched = is_fault and 0 < self.rule.latch_after <= self._trips
        self.gone = False
        self._gone_timer = DebounceTimer()
        self._debounce.clear()

    def _is_seen_gone(self, cause: Cause, measured: Measurements) -> bool:
        """A missing reading does not show that a cause is gone."""
        if measured.unknown and as_subject(cause.subject) in measured.unknown:
            return False
        levels = self.rule.threshold
        if levels is None:
            return not self.present
        if self.quantity and self.quantity.high is None:
            return False  # Its sensor is fitted, but has no reading.
        return not _beyond(self.quantity, levels.release, levels.sign)

    def _await_release(self, now_s: float) -> None:
        self._gone_for_s = self._gone_timer.step(self.gone, now_s)
        if self.gone and not self.latched and self.release_in_s <= TOLERANCE_S:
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
