"""Logs and stores what changes."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import structlog

from bmsd.core.control.reasons import listing
from bmsd.core.safety.faults import LOCK_OUT, OTHER_WARNINGS
from bmsd.core.safety.rules import cleared_text
from bmsd.core.types import Cause, Event, Readings
from bmsd.daemon.control_loop import ControlLoop, Cycle
from bmsd.daemon.memory import Memory
from bmsd.daemon.onsets import Onsets, onset_key
from bmsd.daemon.packing import packed, shared
from bmsd.logs.write import log_lines
from bmsd.store.events import NewEvent
from bmsd.store.writer import Store

LEAD_UP_S = 30.0
SAVE_EVERY_S = 60.0
MAX_LISTED = 20
LEVELS = {"trip": "error", "latch": "error", "warning": "warning", "open": "warning"}
NO_READINGS = Readings((), (), None)  # Every row of a lead-up shares its empty fields.


class Recorder:
    """Turns each cycle into log lines and stored events, and keeps the daemon's own warnings."""

    def __init__(self, control_loop: ControlLoop, store: Store, clock: Callable[[], float]) -> None:
        self._control_loop, self._store, self._clock = control_loop, store, clock
        self._recent: deque[tuple[float, dict[str, Readings]]] = deque()
        self._activities: dict[tuple[str, str], str] = {}
        self._balancing: dict[str, Sequence[int]] = {}  # The cells that were last logged as balancing.
        self._problem_seen_s: dict[str, float] = {}
        self.problems: dict[str, str] = {}  # The daemon's own active warnings, by name.
        self._saved_s = -math.inf
        self._memory = Memory(control_loop.controllers, store, asyncio.get_running_loop().time, clock)
        self.onsets = Onsets(control_loop.controllers, store, asyncio.get_running_loop().time, clock)
        self._announce_restored_latches({})

    def save_restrictions(self, cycle: Cycle) -> None:
        """An observer of its own, so that no failure in logging can keep a latch from the disk."""
        self._memory.save_changed_restrictions()

    def take_up_late_state(self, cycle: Cycle) -> None:
        if self._memory.take_up_late_state():
            known = {name: [fault.cause for fault in decision.faults] for name, decision in cycle.decisions.items()}
            self._announce_restored_latches(known)

    def observe(self, cycle: Cycle) -> None:
        self._recent.append((cycle.now_s, {name: _lean(readings) for name, readings in cycle.readings.items()}))
        while len(self._recent) > 1 and self._recent[1][0] <= cycle.now_s - LEAD_UP_S:
            self._recent.popleft()
        for name, decision in cycle.decisions.items():
            for event in decision.events:
                self.record(name, event)
            if decision.balancing != self._balancing.get(name):
                self._balancing[name] = decision.balancing
                self._log_change(name, "balancing", _listing("bleeding cells", decision.balancing), "stopped")
            if decision.waiting_for or self._activities.get((name, "waiting")):
                self._log_change(name, "waiting", _listing("waiting for", decision.waiting_for), "all present")
            if charger := self._control_loop.controllers[name].charger:
                self._log_change(name, "charger", charger.stage, "")
            if transfer := self._control_loop.controllers[name].transfer:
                serving = "" if transfer.cell is None else f"serving cell {transfer.cell + 1}"
                self._log_change(name, "transfer", serving, "idle")
        bus_problems = [link.problem for link in self._control_loop.links if link.problem]
        self.note_problem("bus", "; ".join(bus_problems) or None, cycle.now_s)
        self.note_problem("polling", self._control_loop.timing.problem, cycle.now_s)
        if inverter := self._control_loop.inverter:
            link_problem = self._control_loop.inverter_link.problem
            text = f"the inverter's bus: {link_problem}" if link_problem else inverter.problem
            self.note_problem("inverter", text, cycle.now_s)
        self.note_problem("store", self._store.problem, cycle.now_s)
        if cycle.now_s - self._saved_s >= SAVE_EVERY_S:
            self._saved_s = cycle.now_s
            self.save()

    def save(self) -> None:
        self._memory.save()
        self.onsets.save()

    def reset_absent(self, only: str | None, lock_outs: bool = False) -> list[tuple[str, Cause]]:
        """End the latches, or else the lock-outs, of packs that have left the config or of the one with this name."""
        ended = self._memory.end_absent_latches(only, lock_outs)
        for name, cause in ended:
            text = f"reset by an operator, for the absent pack {name}: {cause.text}"
            self.record("", Event("reset", cause.name, text, cause))
        if ended:
            self._warn_of_absent_latches()
        return ended

    def _announce_restored_latches(self, known: Mapping[str, Sequence[Cause]]) -> None:
        for name, controller in self._control_loop.controllers.items():
            for cause in controller.protection.latches:
                if cause not in known.get(name, ()):
                    self._write(name, Event("latch", cause.name, f"still latched: {cause.text}", cause))
        self._warn_of_absent_latches()

    def _warn_of_absent_latches(self) -> None:
        self.problems.pop("absent_pack", None)
        if latches := [f"{name} ({cause.text})" for name, cause in self._memory.absent_latches]:
            is_locked_out = any(cause.name == LOCK_OUT for _, cause in self._memory.absent_latches)
            command = "bmsd manual unlock" if is_locked_out else "bmsd reset"
            text = _listing(f"no longer in the config, but latched until {command}: pack", latches)
            self.warn("absent_pack", text)

    def warn(self, name: str, text: str) -> None:
        """Raises a warning of the daemon's own. It is active until it is taken out of `problems`."""
        self.problems[name] = text
        self.record("", Event("warning", name, text))

    def record(self, pack: str, event: Event) -> None:
        """`pack` is empty for an event of the daemon's own."""
        if event.kind in ("trip", "latch", "warning"):
            self.onsets.note(onset_key(pack, event.name, event.cause.subject if event.cause else ""))
        if event.kind in ("latch", "reset"):
            self.onsets.save()
        self._write(pack, event)

    def _write(self, pack: str, event: Event) -> None:
        cause = event.cause
        details = {"subject": cause.subject, "value": cause.value, "limit": cause.limit} if cause else {}
        log = getattr(structlog.get_logger(), LEVELS.get(event.kind, "info"))
        log(event.kind, pack=pack or None, name=event.name, text=event.text, **details)

        if event.kind == "reset":
            self._memory.save_changed_restrictions()
        if event.kind == "command":
            self.save()
        lead_up = None
        if event.kind in ("trip", "latch") and self._recent:
            now_s = self._recent[-1][0]
            lead_up = log_lines([(then_s - now_s, readings[pack]) for then_s, readings in self._recent])
        numbers = (cause.subject, cause.value, cause.limit) if cause else (None, None, None)
        self._store.submit(NewEvent(self._clock(), pack, event.kind, event.name, event.text, numbers, lead_up))

    def _log_change(self, pack: str, topic: str, text: str, ended: str) -> None:
        if text != self._activities.get((pack, topic), ""):
            self._activities[pack, topic] = text
            structlog.get_logger().info(topic, pack=pack, text=text or ended)

    def note_problem(self, name: str, text: str | None, now_s: float) -> None:
        """A problem that comes and goes is one warning, which clears after its release delay."""
        if text:
            self._problem_seen_s[name] = now_s
            if name not in self.problems:
                self.warn(name, text)
            self.problems[name] = text
        elif name in self.problems and now_s - self._problem_seen_s[name] >= OTHER_WARNINGS[name].release_delay_s:
            self.record("", Event("clear", name, cleared_text(self.problems.pop(name))))


def _lean(readings: Readings) -> Readings:
    """Only what a log has."""
    return replace(
        NO_READINGS,
        cell_v=packed(readings.with_uncalibrated(readings.cell_v)),
        temperature_c=packed(readings.temperature_c),
        current_a=readings.current_a,
        bleed_pct=shared(tuple(readings.bleed_pct)),
        pack_v=readings.pack_v,
        load_v=readings.load_v,
        isolation_ohm=readings.isolation_ohm,
    )


def _listing(prefix: str, items: Sequence[object]) -> str:
    return f"{prefix} {listing(items, MAX_LISTED)}" if items else ""
