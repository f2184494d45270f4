"""Runs the fault table, and says in which directions current may flow.

A direction stops when a fault that blocks it trips. It starts, at boot or after a release, only in a cycle in
which nothing is in doubt: every reading is there, and no rule that blocks it is counting towards its delay.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.safety.faults import fault_table
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.monitor import FaultMonitor
from bmsd.core.safety.rules import Rule, warning_for
from bmsd.core.types import BOTH, NEITHER, Cause, Event, Fault, Finding, Subject

ABSENCES = ("node_lost", "missing_reading")
WARNING_RELEASE_DELAY_S = 2.0

Found = dict[str, dict[Subject, Finding]]  # the findings, by name


class Protection:
    def __init__(self, pack: Pack, poll: Poll) -> None:
        faults, warnings = _rules(pack, poll)
        self._faults = [FaultMonitor(rule, pack.delays.release_s, poll.period_s) for rule in faults]
        self._warnings = [FaultMonitor(rule, WARNING_RELEASE_DELAY_S, poll.period_s) for rule in warnings]
        self._watchers: dict[str, list[FaultMonitor]] = {}
        for monitor in (*self._faults, *self._warnings):
            self._watchers.setdefault(monitor.rule.source, []).append(monitor)
        self._normal_ranges = _normal_ranges([*faults, *warnings])
        self._busy: set[FaultMonitor] = set()  # those that are not idle
        self._has_heard_everything = False
        self._was_normal = False

        self.allowed = NEITHER  # for the cells' sake; the kernel may withhold more
        self.start_inhibited = BOTH  # directions in which no current may start now
        self.faults: list[Fault] = []
        self.warnings: list[Cause] = []
        self.prefailed: list[str] = []  # faults whose limit is exceeded, but not yet for their delay
        self.waiting_for: list[str] = []
        self.allows_one_way = False  # no standing fault keeps a single contactor from serving one direction
        self.has_voltage_fault = False

    def configure(self, pack: Pack, poll: Poll) -> None:
        """Take up new levels and delays. Whatever has tripped, or is on its way to, stays so."""
        faults, warnings = _rules(pack, poll)
        for monitor, rule in zip(self._faults, faults, strict=True):
            monitor.configure(rule, pack.delays.release_s, poll.period_s)
        for monitor, rule in zip(self._warnings, warnings, strict=True):
            monitor.configure(rule, WARNING_RELEASE_DELAY_S, poll.period_s)
        self._normal_ranges = _normal_ranges([*faults, *warnings])

    @property
    def latches(self) -> list[Cause]:
        return [monitor.cause for monitor in self._faults if monitor.cause and monitor.latched]

    def step(self, measured: Measurements, findings: Sequence[Finding], now_s: float) -> list[Event]:
        found: Found = {}
        for finding in findings:
            found.setdefault(finding.name, {})[finding.subject] = finding

        # Only monitors that are idle and have no offender are skipped, and stepping those would change nothing.
        # If all are skipped and nothing is unknown, as in the cycle before, then that cycle's verdict stands.
        active = self._busy | self._triggered(measured, found)
        is_normal = not (active or measured.unknown)
        if is_normal and self._was_normal:
            return []
        self._was_normal = is_normal

        is_complete = not measured.unknown and found.keys().isdisjoint(ABSENCES)
        self._has_heard_everything |= is_complete
        self.waiting_for = []
        if not self._has_heard_everything:
            # At boot an absence is something to wait for, with the relays open, and not an alarm.
            for name in ABSENCES:
                self.waiting_for += map(str, found.get(name, ()))
            found = {name: subjects for name, subjects in found.items() if name not in ABSENCES}

        faults = [monitor for monitor in self._faults if monitor in active]
        warnings = [monitor for monitor in self._warnings if monitor in active]
        events = _step_faults(faults, measured, found, now_s)
        self._permit(faults, is_complete)
        events += self._step_warnings(warnings, measured, found, now_s)
        if any(cause.name == "current_mismatch" for cause in self.warnings):
            self.allows_one_way = False  # That rests on the current's sensor.
        self._busy = {monitor for monitor in active if not monitor.is_idle}
        return events

    def _triggered(self, measured: Measurements, found: Found) -> set[FaultMonitor]:
        """The monitors that may have an offender in this cycle."""
        sources = list(found)
        for name, quantity in measured.quantities.items():
            low, high = self._normal_ranges[name]
            if (
                quantity.low is not None
                and quantity.high is not None
                and not low <= quantity.low <= quantity.high <= high
            ):
                sources.append(name)
        return {monitor for source in sources for monitor in self._watchers.get(source, ())}

    def _permit(self, monitors: Iterable[FaultMonitor], is_complete: bool) -> None:
        self.faults, self.prefailed = [], []
        self.allows_one_way, self.has_voltage_fault = True, False
        self.start_inhibited = NEITHER if is_complete else BOTH
        blocked = NEITHER
        for monitor in monitors:
            rule = monitor.rule
            if monitor.cause:
                blocked |= rule.blocks
                self.faults.append(Fault(monitor.cause, rule.blocks, monitor.latched))
                self.allows_one_way &= rule.allows_one_way
                self.has_voltage_fault |= rule.source == "cell_v" or monitor.latched  # A latch may hide one.
            elif monitor.present:
                self.start_inhibited |= rule.blocks
                self.prefailed.append(rule.name)

        # A doubt shorter than its delay does not stop a current, but none starts while there is one.
        may_start = BOTH - self.start_inhibited
        self.allowed = (self.allowed | may_start) - blocked

    def _step_warnings(
        self, monitors: Iterable[FaultMonitor], measured: Measurements, found: Found, now_s: float
    ) -> list[Event]:
        tripped = {fault.cause.name for fault in self.faults}
        standing: dict[str, Cause] = {}
        for monitor in monitors:
            name = monitor.rule.name
            if name in tripped:
                monitor.reset()  # The fault takes its warning's place.
            else:
                monitor.step(measured, found.get(name, {}), now_s)
            if monitor.cause:
                standing[name] = monitor.cause

        before = {cause.name: cause for cause in self.warnings}
        self.warnings = list(standing.values())
        events = []
        for name, cause in standing.items():
            if name not in before:
                events.append(Event("warning", name, cause.text, cause))
        for name, cause in before.items():
            if name not in standing and name not in tripped:
                events.append(Event("clear", name, f"over: {cause.text}", cause))
        return events

    def restore(self, latches: Iterable[Cause]) -> None:
        """Take up the latches of an earlier run. One whose name is not in the table still keeps the pack off."""
        names = {monitor.rule.name for monitor in self._faults}
        causes = {}
        for cause in latches:
            if cause.name not in names:
                text = f"an unknown fault, {cause.name}, was latched: {cause.text}. Inspect the pack"
                cause = replace(cause, name="stored_state_lost", text=text)
            causes[cause.name] = cause
        for monitor in self._faults:
            if monitor.rule.name in causes:
                monitor.restore(causes[monitor.rule.name])
                self._busy.add(monitor)

    def reset(self) -> tuple[list[Cause], list[Cause]]:
        """End every latch whose cause is gone. Returns those ended, and those kept."""
        ended: list[Cause] = []
        kept: list[Cause] = []
        for monitor in self._faults:
            if not (monitor.cause and monitor.latched):
                continue
            if monitor.gone:
                ended.append(monitor.cause)
                monitor.reset()
            else:
                kept.append(monitor.cause)
        return ended, kept


def _rules(pack: Pack, poll: Poll) -> tuple[list[Rule], list[Rule]]:
    """The faults, and the warnings."""
    table = fault_table(pack, poll)
    return [rule for rule in table if rule.blocks], list(filter(None, map(warning_for, table)))


def _step_faults(monitors: Iterable[FaultMonitor], measured: Measurements, found: Found, now_s: float) -> list[Event]:
    events = []
    for monitor in monitors:
        before = monitor.cause
        monitor.step(measured, found.get(monitor.rule.name, {}), now_s)
        cause = monitor.cause
        if cause and not before:
            events.append(Event("latch" if monitor.latched else "trip", cause.name, cause.text, cause))
        elif before and not cause:
            events.append(Event("release", before.name, f"over: {before.text}", before))
    return events


def _normal_ranges(rules: Iterable[Rule]) -> dict[str, tuple[float, float]]:
    """For each signal, the range in which it is beyond no rule's level."""
    bands: dict[str, tuple[float, float]] = {}
    for rule in rules:
        if threshold := rule.threshold:
            low, high = bands.get(threshold.quantity, (-math.inf, math.inf))
            bands[threshold.quantity] = (
                (low, min(high, threshold.trip)) if threshold.sign > 0 else (max(low, threshold.trip), high)
            )
    return bands
