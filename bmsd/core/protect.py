"""Runs the fault table, and says in which directions current may flow."""

from collections.abc import Iterable

from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.faults import WARNING_DWELL_S, fan_rule, fault_table, warning_for
from bmsd.core.monitor import Monitor
from bmsd.core.types import BOTH, NEITHER, Cause, Event, Fault
from bmsd.core.validate import Facts

ABSENCES = ("node_lost", "missing_reading")


class Protection:
    def __init__(self, pack: Pack, poll: Poll) -> None:
        rules = fault_table(pack, poll)
        milder = [warning_for(rule) if rule.blocks else rule for rule in rules]
        self._faults = [Monitor(rule, pack.delays.release_s, poll.period_s) for rule in rules if rule.blocks]
        self._warnings = [Monitor(rule, WARNING_DWELL_S, poll.period_s) for rule in milder if rule]
        self._fan = Monitor(fan_rule(pack), pack.delays.release_s, poll.period_s)
        self._started = False

        self.allowed = NEITHER
        self.faults: list[Fault] = []
        self.warnings: list[Cause] = []
        self.suspected: list[str] = []  # faults whose limit is exceeded, but not yet for their delay
        self.waiting_for: list[str] = []
        self.doubted = BOTH  # directions in which no current may start now
        self.may_probe = False
        self.has_voltage_fault = False

    @property
    def fan(self) -> bool:
        return self._fan.cause is not None

    @property
    def latches(self) -> list[Cause]:
        return [monitor.cause for monitor in self._faults if monitor.cause and monitor.latched]

    def step(self, facts: Facts, now_s: float) -> list[Event]:
        complete = not facts.unknown and not any(name in facts.findings for name in ABSENCES)
        self._started = self._started or complete
        # Until everything has been heard once, an absence is something to wait for, not an alarm.
        absences = [] if self._started else [facts.findings.pop(name, {}) for name in ABSENCES]
        self.waiting_for = [subject for subjects in absences for subject in subjects]

        events = [event for monitor in self._faults if (event := _advance(monitor, facts, now_s))]
        tripped = [(monitor, monitor.cause) for monitor in self._faults if monitor.cause]
        suspects = [monitor.rule for monitor in self._faults if monitor.present and not monitor.cause]
        self.faults = [Fault(cause, monitor.rule.blocks, monitor.latched) for monitor, cause in tripped]
        self.suspected = [rule.name for rule in suspects]
        self.may_probe = all(monitor.rule.may_probe for monitor, _ in tripped)
        self.has_voltage_fault = any(m.rule.level and m.rule.level.signal == "cell_v" for m, _ in tripped)

        # A doubt shorter than its delay does not stop a current, but none starts while there is one.
        self.doubted = NEITHER.union(*(rule.blocks for rule in suspects)) if complete else BOTH
        blocked = NEITHER.union(*(fault.blocks for fault in self.faults))
        self.allowed = (self.allowed | (BOTH - self.doubted)) - blocked

        self._fan.step(facts, now_s)
        return events + self._warn(facts, now_s)

    def _warn(self, facts: Facts, now_s: float) -> list[Event]:
        tripped = {fault.cause.name for fault in self.faults}
        for monitor in self._warnings:
            if monitor.rule.name in tripped:
                monitor.reset()
            else:
                monitor.step(facts, now_s)
        before = {cause.name: cause for cause in self.warnings}
        now = {m.rule.name: m.cause for m in self._warnings if m.cause}
        self.warnings = list(now.values())
        return [Event("warning", name, cause.text, cause) for name, cause in now.items() if name not in before] + [
            Event("clear", name, f"over: {cause.text}", cause)
            for name, cause in before.items()
            if name not in now and name not in tripped
        ]

    def restore(self, latches: Iterable[Cause]) -> None:
        causes = {cause.name: cause for cause in latches}
        for monitor in self._faults:
            if monitor.rule.name in causes:
                monitor.restore(causes[monitor.rule.name])

    def reset(self) -> tuple[list[Cause], list[Cause]]:
        """End every latch whose cause is gone. Returns those ended, and those kept."""
        ended: list[Cause] = []
        kept: list[Cause] = []
        for monitor in self._faults:
            if monitor.cause and monitor.latched:
                (ended if monitor.gone else kept).append(monitor.cause)
                if monitor.gone:
                    monitor.reset()
        return ended, kept


def _advance(monitor: Monitor, facts: Facts, now_s: float) -> Event | None:
    before = monitor.cause
    monitor.step(facts, now_s)
    if monitor.cause and not before:
        return Event("latch" if monitor.latched else "trip", monitor.cause.name, monitor.cause.text, monitor.cause)
    if before and not monitor.cause:
        return Event("release", before.name, f"over: {before.text}", before)
    return None
