"""Each active fault and warning in the status document: when it began, how it stands now, and what clears it."""

import math
import shlex
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from bmsd import alarms
from bmsd.alarms import HELP, Unit, duration_text
from bmsd.client import Json
from bmsd.core.controller import Controller
from bmsd.core.safety.faults import LOCK_OUT, OTHER_WARNINGS
from bmsd.core.safety.monitor import FaultMonitor
from bmsd.core.safety.rules import Rule
from bmsd.core.types import Cause, Decision, Fault, Readings, Subject, as_subject
from bmsd.daemon.onsets import OnsetKey, onset_key
from bmsd.paths import DEFAULT_SOCKET

NOT_MEASURED: Json = {"value_now": None, "unit": None, "now": None}


class AlarmStatus:
    """Words the alarms of one running daemon."""

    def __init__(
        self, onset_unix_s: Callable[[OnsetKey], float | None] = lambda key: None, socket: Path = DEFAULT_SOCKET
    ) -> None:
        self._onset_unix_s = onset_unix_s
        self._socket = socket

    def of_daemon(self, name: str, text: str) -> Json:
        since_unix_s = self._onset_unix_s(onset_key("", name))
        entry = {"name": name, "text": text, "since_unix_s": since_unix_s} | NOT_MEASURED
        return entry | self._advice("", OTHER_WARNINGS[name], None, has_relays=True)

    def of_fault(self, pack: str, fault: Fault, controller: Controller, readings: Readings, decision: Decision) -> Json:
        monitor = controller.protection.monitor(fault.cause.name, is_fault=True)
        entry = self._entry(pack, fault.cause, monitor, controller, readings, decision)
        return entry | {"blocks": sorted(fault.blocks), "latched": fault.latched}

    def of_warning(
        self, pack: str, cause: Cause, controller: Controller, readings: Readings, decision: Decision
    ) -> Json:
        monitor = controller.protection.monitor(cause.name, is_fault=False)
        return self._entry(pack, cause, monitor, controller, readings, decision)

    def _entry(
        self,
        pack: str,
        cause: Cause,
        monitor: FaultMonitor | None,
        controller: Controller,
        readings: Readings,
        decision: Decision,
    ) -> Json:
        """The estimators' warnings have no monitor."""
        rule = monitor.rule if monitor else OTHER_WARNINGS[cause.name]
        if monitor and rule.threshold:
            present = _present_level(cause, monitor)
        else:
            present = _present_reading(cause, readings, decision)
        since_unix_s = self._onset_unix_s(onset_key(pack, cause.name, cause.subject))
        advice = self._advice(pack, rule, monitor, has_relays=bool(controller.pack.relays.fitted))
        return asdict(cause) | {"since_unix_s": since_unix_s} | present | advice

    def _advice(self, pack: str, rule: Rule, monitor: FaultMonitor | None, has_relays: bool) -> Json:
        words = HELP[rule.name]
        is_latched = bool(monitor and monitor.latched)
        is_counting_down = monitor and monitor.gone and not is_latched and not words.clears
        command = words.command
        if is_latched:
            command = "bmsd manual unlock" if rule.name == LOCK_OUT else "bmsd reset"
        return {
            "effect": alarms.effect_text(rule, has_relays),
            "clears": words.clears or _clears_text(rule, monitor),
            "clears_in_s": round(monitor.release_in_s, 1) if monitor and is_counting_down else None,
            "remedy": words.remedy,
            "command": command and self._addressed(command, pack),
        }

    def _addressed(self, command: str, pack: str) -> str:
        """The command with the options that bring it to this pack and this daemon, quoted for a shell."""
        options = [f"--pack={pack}"] if pack else []
        if self._socket != DEFAULT_SOCKET:
            options.append(f"--socket={self._socket.absolute()}")
        return shlex.join([*command.split(), *options])


def _clears_text(rule: Rule, monitor: FaultMonitor | None) -> str:
    condition = alarms.release_condition(rule)
    if monitor and monitor.latched:
        if monitor.gone:
            return "It is latched, and waits for a person. Once you have dealt with the cause, a reset will end it."
        return f"It is latched. A reset can end it only once {condition}."
    if monitor and monitor.gone:
        return f"It clears by itself in {duration_text(monitor.release_in_s)}, unless the cause comes back."
    delay_s = monitor.release_in_s if monitor else rule.release_delay_s
    return f"It clears by itself {duration_text(delay_s)} after {condition}."


def _present_level(cause: Cause, monitor: FaultMonitor) -> Json:
    """The value that the threshold watches now. Another cell or probe may have become the worst since the trip."""
    levels, quantity = monitor.rule.threshold, monitor.quantity
    assert levels
    unit = alarms.UNITS[levels.quantity]
    values = dict(zip(map(str, quantity.subjects), quantity.values, strict=True)) if quantity else {}
    value = values.get(cause.subject)
    if value is None:
        return NOT_MEASURED | {"unit": unit.symbol}
    derived = alarms.DERIVED_QUANTITIES.get(levels.quantity)
    now = f"{derived} is now {unit.text(value)}" if derived else f"{cause.subject} now reads {unit.text(value)}"
    known = {subject: each for subject, each in values.items() if each is not None}
    worst = max(known, key=lambda subject: levels.sign * known[subject])
    if known[worst] != value and levels.sign * (known[worst] - levels.release) > 0:
        now += f", and {worst} is at {unit.text(known[worst])}"
    return {"value_now": round(value, 4), "unit": unit.symbol, "now": _sentence(now)}


def _present_reading(cause: Cause, readings: Readings, decision: Decision) -> Json:
    """For an alarm with no threshold: what its subject reads, if that is a sensor."""
    reading = _reading_of(as_subject(cause.subject), readings, decision)
    if reading is None:
        return NOT_MEASURED
    value, unit = reading
    now = _sentence(f"{cause.subject} now reads {unit.text(value)}")
    if not HELP[cause.name].value_is_reading:
        return NOT_MEASURED | {"now": now}
    return {"value_now": round(value, 4), "unit": unit.symbol, "now": now}


def _reading_of(subject: Subject, readings: Readings, decision: Decision) -> tuple[float, Unit] | None:
    sensors = {
        "cell": (readings.cell_v, alarms.CELL_VOLTS),
        "temperature": (readings.temperature_c, alarms.DEGREES),
        "current": ([decision.current_a], alarms.AMPS),
        "load voltage": ([readings.load_v], alarms.VOLTS),
        "pack voltage": ([readings.pack_v], alarms.VOLTS),
    }
    if subject.kind not in sensors:
        return None
    values, unit = sensors[subject.kind]
    index = (subject.number or 1) - 1
    value = values[index] if index < len(values) else None  # A stored latch may name a cell of a larger pack.
    return (value, unit) if value is not None and math.isfinite(value) else None


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."
