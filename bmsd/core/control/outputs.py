"""Outputs that follow a signal: the fan, and those of the config's `outputs` tables.

Each switches as a fault does: on after a debounce delay, and off with hysteresis. That is its demand, which stands
while the signal is unknown. The fan simply follows its demand. bmsd cannot know what any other output drives, so
a fault, an unknown signal or a failed condition turns it off.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bmsd.config.live import LiveConfig
from bmsd.config.outputs import Condition, Output
from bmsd.core.safety.gate import fault_that_stops
from bmsd.core.safety.measurements import Measurements, single
from bmsd.core.safety.monitor import FaultMonitor
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.rules import TOLERANCE_S, Rule, Threshold
from bmsd.core.types import NEITHER, Event, Subject

FAN_HYSTERESIS_K = 2.0
DEBOUNCE_S = 1.0
MAX_RESTART_DELAY_S = 900.0

ReadSignal = Callable[[str], float | None]


class Demand:
    """Whether a quantity has passed its on level, and not yet its off level."""

    def __init__(self, live: LiveConfig, rule_in: Callable[[LiveConfig], Rule]) -> None:
        self._monitor = FaultMonitor(live, rule_in)

    @property
    def is_on(self) -> bool:
        return self._monitor.cause is not None

    def step(self, measured: Measurements, now_s: float) -> None:
        self._monitor.step(measured, {}, now_s)


def fan_demand(live: LiveConfig) -> Demand:
    return Demand(live, _fan_rule)


class RuleOutput:
    """One output of the config. It is decided at the end of a cycle, and switched in the next."""

    def __init__(self, name: str, live: LiveConfig) -> None:
        self.name, self._live = name, live
        self._demand = Demand(live, partial(_output_rule, name))
        self._known: dict[str, tuple[float, float]] = {}  # Each signal's last value, and its time.
        self._started_s = -math.inf
        self._ran_before_s = 0.0  # Its running time for this demand, up to the last interruption.
        self._interrupted_s = -math.inf  # The last time at which something other than its signal stopped it.
        self._restart_delay_s = 0.0
        self._restarts_at_s = -math.inf
        self._rests_until_s = -math.inf
        self.is_on = False
        self.why = "it has not been judged yet"

    @property
    def settings(self) -> Output:
        return self._live.pack.outputs[self.name]

    def step(self, read: ReadSignal, measured: Measurements, protection: Protection, now_s: float) -> list[Event]:
        settings, was_on = self.settings, self.is_on
        values = {name: read(name) for name in settings.signals}
        self._known |= {name: (value, now_s) for name, value in values.items() if value is not None}
        subject, value = Subject(settings.signal), values[settings.signal]
        quantities = {settings.signal: single(subject, value)}
        unknown = {subject} if value is None else set()
        self._demand.step(replace(measured, quantities=quantities, unknown=unknown, repeated=frozenset()), now_s)

        if inhibit := self._inhibit(protection, now_s):
            if was_on:
                self._note_interruption(now_s)
            self._restarts_at_s = now_s + self._restart_delay_s
            self.is_on, self.why = False, inhibit
        else:
            self.is_on, self.why = self._decide(now_s)
        if self.is_on == was_on:
            return []
        if self.is_on:
            self._started_s = now_s
        return [Event("output", self.name, f"{self.name} turned {'on' if self.is_on else 'off'}: {self.why}")]

    def _note_interruption(self, now_s: float) -> None:
        """A condition has no hysteresis, so the delay before a restart doubles for as long as interruptions repeat."""
        is_repeat = now_s - self._interrupted_s < 2 * MAX_RESTART_DELAY_S
        first_s = self._live.pack.delays.release_s
        self._restart_delay_s = min(2 * self._restart_delay_s, MAX_RESTART_DELAY_S) if is_repeat else first_s
        self._ran_before_s += now_s - self._started_s
        self._interrupted_s = now_s

    def _inhibit(self, protection: Protection, now_s: float) -> str | None:
        """What keeps it off, whatever its signal and its minimum time ask."""
        settings = self.settings
        if fault := fault_that_stops(protection.faults, settings.runs_in_faults):
            return f"{fault.cause.name} is active"
        if protection.waiting_for and not settings.runs_in_faults:
            return "the pack's readings are not all there yet"
        # One lost sample must not stop a generator, so a value stands for as long as protection waits for one.
        oldest_s = now_s - self._live.pack.delays.missing_s - TOLERANCE_S
        for name in settings.signals:
            if name not in self._known or self._known[name][1] < oldest_s:
                return f"{name} is unknown"
        for condition in settings.only_if:
            value, _ = self._known[condition.signal]
            if not condition.holds(value):
                return f"{condition.signal} is {value:g}, and it runs only {_range_text(condition)}"
        return None

    def _decide(self, now_s: float) -> tuple[bool, str]:
        settings, ran_s = self.settings, now_s - self._started_s
        if self.is_on and settings.max_run_s and self._ran_before_s + ran_s >= settings.max_run_s - TOLERANCE_S:
            self._rests_until_s = now_s + (settings.rest_s or settings.max_run_s)
        if now_s < self._rests_until_s or not self._demand.is_on:
            self._ran_before_s = 0.0
        if now_s < self._rests_until_s:
            return False, f"it ran for its longest time, and rests for {self._rests_until_s - now_s:.0f} s more"

        on, off = settings.levels
        towards_on, towards_off = ("below", "rises") if on < off else ("above", "falls")
        reading = f"{settings.signal} is {self._known[settings.signal][0]:g}"
        if not self._demand.is_on:
            if self.is_on and ran_s < (settings.min_run_s or 0) - TOLERANCE_S:
                return True, f"it runs for its shortest time, {settings.min_run_s:g} s"
            return False, f"{reading}, and it turns on {towards_on} {on:g}"
        if now_s < self._restarts_at_s - TOLERANCE_S:
            return False, f"it was interrupted, and starts again in {self._restarts_at_s - now_s:.0f} s"
        return True, f"{reading}, and it runs until that {towards_off} to {off:g}"


def _fan_rule(live: LiveConfig) -> Rule:
    delays, on_c = live.pack.delays, live.pack.limits.fan_on_c
    hot = Threshold("temperature_c", on_c, None, round(on_c - FAN_HYSTERESIS_K, 6))
    return Rule("fan", NEITHER, delays.temperature_s, threshold=hot, release_delay_s=delays.release_s)


def _output_rule(name: str, live: LiveConfig) -> Rule:
    settings = live.pack.outputs[name]
    on, off = settings.levels
    levels = Threshold(settings.signal, on, None, off)
    return Rule("output", NEITHER, DEBOUNCE_S, threshold=levels, release_delay_s=DEBOUNCE_S)


def _range_text(condition: Condition) -> str:
    bounds = {"above": condition.above, "below": condition.below}
    return " and ".join(f"{side} {bound:g}" for side, bound in bounds.items() if bound is not None)
