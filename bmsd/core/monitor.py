"""One rule's life: suspected, tripped, perhaps latched, released."""

import math
from collections.abc import Mapping

from bmsd.core.faults import Rule
from bmsd.core.types import Cause
from bmsd.core.validate import Facts

TOLERANCE_S = 1e-4  # so that 0.1 + 0.1 reaches 0.2
FORGIVENESS = 0.5  # good time cancels bad time at this rate, so flicker cannot dodge a delay
REPEAT_WINDOW_S = 120.0  # a trip this soon after a release is a repeat


def reaction_s(rule: Rule, period_s: float) -> float:
    """The longest from crossing to trip: the delay in whole periods (two samples at least), plus one."""
    periods = 0 if rule.delay_s is None else max(1, math.floor(rule.delay_s / period_s + TOLERANCE_S))
    return (periods + 1) * period_s


class Monitor:
    def __init__(self, rule: Rule, dwell_s: float, period_s: float) -> None:
        self.rule = rule
        self.cause: Cause | None = None
        self.latched = False
        self.present = False  # the limit is exceeded in this cycle
        self.gone = False  # this cycle shows that the cause has passed its release level
        self._delay_s = reaction_s(rule, period_s) - period_s if (rule.delay_s or 0) >= period_s else 0.0
        self._dwell_s = max(dwell_s, rule.dwell_s)
        self._suspects: dict[str, tuple[float, float]] = {}  # subject: time at fault, when last measured
        self._gone_since_s = math.inf
        self._released_s = -math.inf
        self._trips = 0

    def step(self, facts: Facts, now_s: float) -> None:
        offenders = self._offenders(facts, release=False)
        self.present = bool(offenders)
        if self.cause:
            self._await_release(self.cause, facts, now_s)
        elif offenders or self._suspects:
            self._debounce(offenders, facts.unknown, now_s)

    def restore(self, cause: Cause) -> None:
        self.cause, self.latched, self._trips = cause, True, 1

    def reset(self) -> None:
        self.cause, self.latched, self._trips = None, False, 0
        self._suspects.clear()

    def _offenders(self, facts: Facts, release: bool) -> Mapping[str, float | None]:
        level = self.rule.level
        if level is None:
            return facts.findings.get(self.rule.name, {})
        signal = facts.signals.get(level.signal)
        if signal is None:
            return {}
        sign, limit = level.sign, level.release if release else level.trip
        worst = signal.high if sign > 0 else signal.low
        if worst is None or sign * (worst - limit) <= 0:
            return {}
        beyond = [(index, v) for index, v in enumerate(signal.values, 1) if v is not None and sign * (v - limit) > 0]
        beyond.sort(key=lambda item: -sign * item[1])
        return {signal.subject.format(index): value for index, value in beyond}

    def _debounce(self, offenders: Mapping[str, float | None], unknown: set[str], now_s: float) -> None:
        for subject, (fault_s, measured_s) in list(self._suspects.items()):
            if subject in offenders or subject in unknown:
                continue  # No reading is no evidence of recovery.
            self._suspects[subject] = fault_s - FORGIVENESS * (now_s - measured_s), now_s
            if self._suspects[subject][0] <= TOLERANCE_S:
                del self._suspects[subject]

        for subject, value in offenders.items():
            seen_before = subject in self._suspects
            fault_s, measured_s = self._suspects.get(subject, (0.0, now_s))
            fault_s += now_s - measured_s
            self._suspects[subject] = fault_s, now_s
            if self.rule.delay_s is None or (seen_before and fault_s >= self._delay_s - TOLERANCE_S):
                self._trip(subject, value, len(offenders) - 1, now_s)
                return

    def _trip(self, subject: str, value: float | None, others: int, now_s: float) -> None:
        rule, level = self.rule, self.rule.level
        limit = level.trip if level else None
        side = "above" if level and level.sign > 0 else "below"
        text = rule.text.format(subject=subject, value=value, limit=limit, side=side)
        self.cause = Cause(rule.name, subject, value, limit, text + (f" (and {others} more)" if others else ""))
        is_repeat = bool(rule.blocks) and now_s - self._released_s <= REPEAT_WINDOW_S
        self._trips = self._trips + 1 if is_repeat else 1
        self.latched = bool(rule.blocks) and self._trips >= rule.latch_after
        self.gone, self._gone_since_s = False, math.inf
        self._suspects.clear()

    def _await_release(self, cause: Cause, facts: Facts, now_s: float) -> None:
        signal = facts.signals.get(self.rule.level.signal) if self.rule.level else None
        unmeasured = cause.subject in facts.unknown or (signal is not None and signal.high is None)
        self.gone = not unmeasured and not self._offenders(facts, release=True)
        self._gone_since_s = min(self._gone_since_s, now_s) if self.gone else math.inf
        backed_off_s = self._dwell_s * 2 ** (self._trips - 1)
        if not self.latched and now_s - self._gone_since_s >= backed_off_s - TOLERANCE_S:
            self.cause, self._released_s = None, now_s
