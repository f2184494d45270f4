"""The whole process: the control loop, with its store, its socket and systemd."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from bmsd import __version__
from bmsd.bus.link import Link
from bmsd.client import TIMEOUT_S, Json
from bmsd.core.types import Event
from bmsd.daemon.alarm_status import AlarmStatus
from bmsd.daemon.commands import Commands
from bmsd.daemon.control_loop import ControlLoop, Cycle
from bmsd.daemon.control_socket import ControlSocket, Handlers
from bmsd.daemon.energy_today import EnergyToday
from bmsd.daemon.gpio import Lines, pull_up_warning
from bmsd.daemon.historian import Historian, WallClock
from bmsd.daemon.inverter_status import inverter_status
from bmsd.daemon.locks import sole_use
from bmsd.daemon.notify import notify_systemd
from bmsd.daemon.recorder import Recorder
from bmsd.daemon.reload import Reloader
from bmsd.daemon.status import health_of, status_of, summary_of
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.store.writer import Store

NOTIFY_EVERY_S = 0.25
SAVE_WAIT_S = TIMEOUT_S - 1
SAVE_POLL_S = 0.02


class Daemon:
    """Creating it takes the locks, the lines and the saved state; `run` gives them back as it ends."""

    def __init__(
        self,
        plan: BusPlan,
        link: Link,
        socket_path: Path,
        state_dir: Path,
        wall: Callable[[], float] = time.time,
        inverter_link: Link | None = None,
        config_path: Path | None = None,
        more_links: Mapping[str, Link] | None = None,
        gpio: Mapping[str, Lines] | None = None,
    ) -> None:
        """`link` is that of `[can]`, which an inverter shares unless it has its own. `more_links` are `[buses]`.

        `wall` tells the date, if it is not the system's. `gpio` takes the place of every pack's real lines.
        """
        self._clock = WallClock(asyncio.get_running_loop().time, wall)
        self._socket_path, self._state_dir = socket_path, state_dir
        self._notified_s = -math.inf
        self._status: tuple[Cycle, Json] | None = None
        with contextlib.ExitStack() as stack:
            stack.enter_context(sole_use(socket_path, state_dir))
            buses = {link if name is None else (more_links or {})[name]: each for name, each in plan.buses.items()}
            for each in {*buses, inverter_link or link}:
                stack.callback(each.close)
            self.control_loop = ControlLoop(plan.config, buses, gpio, inverter_link or link)
            for lines in self.control_loop.gpio.values():
                stack.callback(lines.close)
            self.store = Store(state_dir)
            stack.callback(self.store.close)
            self.recorder = Recorder(self.control_loop, self.store, self._clock)
            self._alarm_status = AlarmStatus(self.recorder.onsets.unix_s, socket_path)
            if warning := pull_up_warning(plan.config):
                self.recorder.warn("gpio_pull_up", warning)
            self._historian = Historian(plan.config, self.store, self._clock)
            self._today = EnergyToday(self.control_loop.controllers, self.store, self._clock)
            self._reloader = config_path and Reloader(config_path, plan.config, self.control_loop, self.recorder)
            if self._reloader:
                stack.callback(self._reloader.close)
            commands = Commands(self.control_loop, self.recorder, self.store)
            self.reset, self.manual, self.remote = commands.reset, commands.manual, commands.remote
            served = self.status, self.reset, self.manual, self.reload, self.remote, self.save
            handlers: Handlers = {each.__name__: each for each in served}
            stack.callback(ControlSocket(socket_path, handlers).close)
            self._resources = stack.pop_all()
        self.control_loop.observers += [
            self.recorder.save_restrictions,
            self.recorder.take_up_late_state,
            self._historian.observe,
            self._today.observe,
            self.recorder.observe,
            self._warn_of_failed_observers,
            self._feed_watchdog,
        ]

    async def run(self) -> None:
        with self._resources:
            if self.store.recall("", "running"):
                text = "the last run was killed or lost power, so its relays opened when their lease ran out"
                self.recorder.record("", Event("warning", "unclean_stop", text))
            self.store.remember("", "running", True)
            text = f"bmsd {__version__} started on {self.control_loop.link.name}"
            self.recorder.record("", Event("start", "daemon", text))
            reason = "it was asked to"
            try:
                await self.control_loop.run()
            except Exception as error:
                reason = f"of an internal error, {error!r}"
                raise
            finally:
                notify_systemd(STOPPING=1)
                if self._reloader:
                    self._reloader.record_repeats()
                self.recorder.save()
                # A broken historian has been warned of, and must not spoil the stop.
                with contextlib.suppress(Exception):
                    self._historian.flush()
                self.store.remember("", "running", False)
                self.recorder.record("", Event("stop", "daemon", f"all outputs off: bmsd stopped because {reason}"))

    def status(self, request: Json | None = None) -> Json:
        if (cycle := self.control_loop.latest) is None:
            raise UserError("bmsd is starting; ask again")
        if self._status is None or self._status[0] is not cycle:  # It is built once a cycle, however many ask.
            status = status_of(
                self.control_loop,
                self.recorder.problems,
                self._clock(),
                self._today.figures(),
                alarms=self._alarm_status,
            )
            inverter = inverter_status(self.control_loop, cycle, asyncio.get_running_loop().time())
            self._status = cycle, status | {"inverter": inverter, "state_dir": str(self._state_dir.absolute())}
        return self._status[1]

    def reload(self, request: Json | None = None) -> Awaitable[Json]:
        if not self._reloader:
            raise UserError("only `bmsd run` can reload its config")
        return self._reloader.request()

    def save(self, request: Json | None = None) -> Awaitable[Json]:
        """Stores the counters and the history now, as a backup wants. The reply waits until they are written."""
        self.recorder.save()
        self._historian.flush()
        return asyncio.create_task(self._until_written(self.store.request_flush()))

    async def _until_written(self, flushed: threading.Event) -> Json:
        deadline_s = time.monotonic() + SAVE_WAIT_S
        while time.monotonic() < deadline_s:
            is_written = flushed.is_set() and self.store.latch_file.is_saved
            if problem := self.store.write_problem or self.store.latch_file.write_problem:
                return {"error": problem}
            if is_written:
                return {}
            await asyncio.sleep(SAVE_POLL_S)
        return {"error": f"{self.store.path} was not written within {SAVE_WAIT_S:g} s"}

    def _warn_of_failed_observers(self, cycle: Cycle) -> None:
        text = None
        if failures := self.control_loop.observer_failures:
            text = f"an internal error: {'; '.join(failures)}. Protection goes on. Please report this as a bug"
        self.recorder.note_problem("observer", text, cycle.now_s)

    def _feed_watchdog(self, cycle: Cycle) -> None:
        """The watchdog asks only whether the cycle runs, so it is fed even if the status line cannot be made."""
        if cycle.now_s - self._notified_s < NOTIFY_EVERY_S:
            return
        status = "see bmsd status"
        try:
            packs = [f"{name}: {health_of(d)}, {summary_of(d)}" for name, d in cycle.decisions.items()]
            status = " | ".join([*packs, *self.recorder.problems.values()])
        finally:
            if notify_systemd(READY=1, WATCHDOG=1, STATUS=status[:500].encode(errors="replace").decode()):
                self._notified_s = cycle.now_s
