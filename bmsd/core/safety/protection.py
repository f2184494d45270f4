"""Runs the alarm table, and says in which directions current may flow.

A direction stops when a fault that blocks it trips. A prefailed fault does not stop a current that is flowing.
But a direction starts, at boot or after a release, only in a cycle in which every reading is present and no fault
that blocks it is prefailed. Until then its start is inhibited.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from bmsd.config.live import LiveConfig
from bmsd.core.safety.faults import LOCK_OUT, fault_table
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.monitor import FaultMonitor
from bmsd.core.safety.rules import Rule, cleared_text, warning_for
from bmsd.core.types import BOTH, NEITHER, Cause, Event, Fault, Finding, Subject

ABSENCES = ("node_lost", "missing_reading")
WARNING_RELEASE_DELAY_S = 2.0

Monitors = Sequence[FaultMonitor]
Found = dict[str, dict[Subject, Finding]]  # One cycle's findings, by name.


class Protection:
    """One pack's faults and warnings. Each has a `FaultMonitor`."""

    def __init__(self, live: LiveConfig) -> None:
        self._live = live
        monitors = [FaultMonitor(live, partial(_rule_at, index)) for index in range(len(self.rules))]
        self._faults = [monitor for monitor in monitors if monitor.rule.blocks]
        self._warnings = [monitor for monitor in monitors if not monitor.rule.blocks]
        [self._lock_out] = [monitor for monitor in monitors if monitor.rule.name == LOCK_OUT]
        self._by_source: dict[str, list[FaultMonitor]] = {}
        for monitor in monitors:
            self._by_source.setdefault(monitor.rule.source, []).append(monitor)
        self._busy: set[FaultMonitor] = set()  # The monitors that are not idle.
        self._has_heard_everything = False
        self._was_normal = False

        self.allowed = NEITHER  # What the faults allow. A permit may narrow it further.
        self.start_inhibited = BOTH
        self.faults: list[Fault] = []
        self.warnings: list[Cause] = []
        self.prefailed: list[str] = []  # The faults whose limit is exceeded, but not yet for their debounce delay.
        self.waiting_for: list[str] = []  # The parts that have not been heard since the start.
        self.allows_one_way = False  # Every active fault lets a single contactor serve the other direction.
        self.needs_trickle_guard = False  # A current too small to measure could harm a cell: see one_way.py.

    @property
    def rules(self) -> list[Rule]:
        return self._live.derived(_rules)

    @property
    def latches(self) -> list[Cause]:
        return [monitor.cause for monitor in self._faults if monitor.cause and monitor.latched]

    def monitor(self, name: str, is_fault: bool) -> FaultMonitor | None:
        """The monitor of a fault, or of the warning with that name. It is for showing, and not for stepping."""
        return next((each for each in (self._faults if is_fault else self._warnings) if each.rule.name == name), None)

    def step(self, measured: Measurements, findings: Sequence[Finding], now_s: float) -> list[Event]:
        found: Found = {}
        for finding in findings:
            found.setdefault(finding.name, {})[finding.subject] = finding

        # To save time, a monitor that is idle and has no violation is skipped. Stepping it would change nothing.
        # If all are skipped and no reading is missing, as in the cycle before, then that cycle's result still holds.
        active = self._busy | self._triggered(measured, found)
        is_normal = not (active or measured.unknown)
        if is_normal and self._was_normal:
            return []
        self._was_normal = is_normal

        is_complete = not measured.unknown and found.keys().isdisjoint(ABSENCES)
        self._has_heard_everything |= is_complete
        self.waiting_for = []
        if not self._has_heard_everything:
            # At boot, a part that is absent raises no alarm. The relays stay open until it is heard.
            for name in ABSENCES:
                self.waiting_for += map(str, found.pop(name, ()))

        faults = [monitor for monitor in self._faults if monitor in active]
        warnings = [monitor for monitor in self._warnings if monitor in active]
        events = _step_faults(faults, measured, found, now_s)
        self._decide_directions(faults, is_complete)
        events += self._step_warnings(warnings, measured, found, now_s)
        if any(cause.name == "current_mismatch" for cause in self.warnings):
            self.allows_one_way = False  # Serving one direction relies on the current sensor.
        self._busy = {monitor for monitor in active if not monitor.is_idle}
        return events

    def _triggered(self, measured: Measurements, found: Found) -> set[FaultMonitor]:
        """The monitors that may have a violation in this cycle."""
        sources, normal_ranges = list(found), self._live.derived(_normal_ranges)
        for name, each in measured.quantities.items():
            low, high = normal_ranges[name]
            if each.low is not None and each.high is not None and not low <= each.low <= each.high <= high:
                sources.append(name)
        return {monitor for source in sources for monitor in self._by_source.get(source, ())}

    def _decide_directions(self, monitors: Monitors, is_complete: bool) -> None:
        self.faults, self.prefailed = [], []
        self.allows_one_way = True
        self.needs_trickle_guard = False
        self.start_inhibited = NEITHER if is_complete else BOTH
        blocked = NEITHER
        for monitor in monitors:
            rule = monitor.rule
            if monitor.cause:
                blocked |= rule.blocks
                self.faults.append(Fault(monitor.cause, rule.blocks, monitor.latched))
                self.allows_one_way &= rule.allows_one_way
                # A latch counts too, since a frozen reading may hide a voltage fault.
                self.needs_trickle_guard |= rule.source == "cell_v" or monitor.latched
            elif monitor.present:
                self.start_inhibited |= rule.blocks
                self.prefailed.append(rule.name)
        self.allowed = (self.allowed | (BOTH - self.start_inhibited)) - blocked

    def _step_warnings(self, monitors: Monitors, measured: Measurements, found: Found, now_s: float) -> list[Event]:
        tripped = {fault.cause.name for fault in self.faults}
        for monitor in monitors:
            if monitor.rule.name in tripped:
                monitor.reset()  # The fault takes the place of its warning, which ends without an event.
            else:
                monitor.step(measured, found.get(monitor.rule.name, {}), now_s)
        before = [cause for cause in self.warnings if cause.name not in tripped]
        self.warnings = [monitor.cause for monitor in monitors if monitor.cause]
        return warning_events(before, self.warnings)

    def restore(self, latches: Iterable[Cause]) -> None:
        """Take up the latches of an earlier run. One whose name is not in the table still keeps the pack off."""
        monitors = {monitor.rule.name: monitor for monitor in self._faults}
        for cause in latches:
            if cause.name not in monitors:
                text = f"an unknown fault, {cause.name}, was latched: {cause.text}. Inspect the pack"
                cause = replace(cause, name="stored_state_lost", text=text)
            monitors[cause.name].restore(cause)
            self._busy.add(monitors[cause.name])

    def reset(self) -> tuple[list[Cause], list[Cause]]:
        """An operator's reset. It ends each latch whose cause is gone. Returns those ended, and those kept."""
        ended = []
        for monitor in self._faults:
            if monitor.cause and monitor.latched and monitor.gone and monitor is not self._lock_out:
                ended.append(monitor.cause)
                monitor.reset()
        return ended, self.latches

    def lock_out(self) -> list[Event]:
        """An operator's service lock-out, which only `unlock` ends. There is no event if it is active already."""
        if self._lock_out.cause:
            return []
        cause = self._lock_out.rule.cause(Finding(LOCK_OUT, Subject("pack")), others=0)
        self.restore([cause])
        return [Event("latch", LOCK_OUT, cause.text, cause)]

    def unlock(self) -> list[Event]:
        cause = self._lock_out.cause
        self._lock_out.reset()
        return [Event("reset", LOCK_OUT, "an operator has ended the lock-out", cause)] if cause else []


def warning_events(before: Sequence[Cause], now: Sequence[Cause]) -> list[Event]:
    """An event for each warning that has begun or ended, whichever part of the core raises it."""
    old, new = ({(cause.name, cause.subject): cause for cause in causes} for causes in (before, now))
    begun = [Event("warning", cause.name, cause.text, cause) for key, cause in new.items() if key not in old]
    ended = [
        Event("clear", cause.name, cleared_text(cause.text), cause) for key, cause in old.items() if key not in new
    ]
    return begun + ended


def _rules(live: LiveConfig) -> list[Rule]:
    """The faults, which release after `delays.release_s` at the soonest, and then the warnings, after 2 s."""
    table = fault_table(live.pack, live.poll)
    rules = [(rule, live.pack.delays.release_s) for rule in table if rule.blocks]
    rules += [(warning, WARNING_RELEASE_DELAY_S) for warning in map(warning_for, table) if warning]
    return [replace(rule, release_delay_s=max(rule.release_delay_s, min_s)) for rule, min_s in rules]


def _rule_at(index: int, live: LiveConfig) -> Rule:
    return live.derived(_rules)[index]


def _step_faults(monitors: Monitors, measured: Measurements, found: Found, now_s: float) -> list[Event]:
    events = []
    for monitor in monitors:
        before = monitor.cause
        monitor.step(measured, found.get(monitor.rule.name, {}), now_s)
        cause = monitor.cause
        if cause and not before:
            events.append(Event("latch" if monitor.latched else "trip", cause.name, cause.text, cause))
        elif before and not cause:
            events.append(Event("release", before.name, cleared_text(before.text), before))
    return events


def _normal_ranges(live: LiveConfig) -> dict[str, tuple[float, float]]:
    """For each quantity, the range in which it is beyond no rule's threshold."""
    ranges: dict[str, tuple[float, float]] = {}
    for levels in filter(None, (rule.threshold for rule in live.derived(_rules))):
        low, high = ranges.get(levels.quantity, (-math.inf, math.inf))
        ranges[levels.quantity] = (low, min(high, levels.trip)) if levels.sign > 0 else (max(low, levels.trip), high)
    return ranges
