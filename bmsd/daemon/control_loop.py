"""The master coroutine: poll, decide, command, on absolute deadlines."""

import asyncio
import traceback
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bmsd.bus.link import Link
from bmsd.config.root import Config
from bmsd.core.system import System
from bmsd.core.types import Decision, Readings
from bmsd.daemon.gpio import GpioLines, Lines
from bmsd.daemon.port import Port
from bmsd.devices.driver import Driver, Timing, gather_readings
from bmsd.devices.inverter import InverterDriver

POLL_FRACTION, SPARE_FRACTION = 0.85, 0.95  # The polls, and the spare time, end by this much of the period.


@dataclass(frozen=True, slots=True)
class Cycle:
    """What one cycle read and decided, by pack."""

    number: int
    now_s: float
    readings: dict[str, Readings]
    decisions: dict[str, Decision]


class ControlLoop:
    """Polls the devices, runs the core and sends its commands, once in each period."""

    def __init__(
        self,
        config: Config,
        buses: Mapping[Link, Sequence[Driver]],
        gpio: Mapping[str, Lines] | None = None,
        inverter_link: Link | None = None,
    ) -> None:
        """`buses` has the drivers on each link. The first is the link of the `[can]` table, if that is used."""
        self.config = config  # It has the period in force, which is longer than the file's if a driver needs that.
        self.configured_poll = config.poll
        self._system = System(config)
        self.controllers = self._system.controllers
        self.links = list(buses)
        self.inverter_link = inverter_link or self.links[0]
        self.inverter = InverterDriver(self._system.battery) if self._system.battery else None
        if self.inverter:
            buses = {**buses, self.inverter_link: [*buses.get(self.inverter_link, ()), self.inverter]}
        self._ports = [Port(link, drivers, config.poll.reply_timeout_s) for link, drivers in buses.items()]
        self._polled_ports = self._ports[: len(self.links)]  # An inverter's own bus has nothing to poll.
        self._drivers = [driver for drivers in buses.values() for driver in drivers]
        self.link, self.poller = self._ports[0].link, self._ports[0].poller
        self.gpio: Mapping[str, Lines] = gpio or {
            name: GpioLines(pack) for name, pack in config.packs.items() if pack.gpio.lines
        }
        self.observers: list[Callable[[Cycle], None]] = [self._follow]  # They run in the cycle, so must not block.
        self.observer_failures: list[str] = []  # These are from the last cycle.
        self.latest: Cycle | None = None
        self.missed_cycles = 0
        self._loop = asyncio.get_running_loop()

    def reload(self, config: Config) -> None:
        """Take up new settings for the same packs and wiring. The period in force stays. A refusal changes nothing."""
        for driver in self._drivers:
            driver.check_limits(config)
        self._take_up(self.config.model_copy(update={"packs": config.packs}))

    def _take_up(self, config: Config) -> None:
        """The one way in which a reload, or a new period, reaches the core and the drivers."""
        self.config = config
        self._system.configure(config)
        for driver in self._drivers:
            for name, live in driver.live_configs.items():
                live.replace(config.packs[name], config.poll)

    async def run(self) -> None:
        """Runs until cancelled. However it ends, the last thing it does is turn every output off."""
        try:
            self._maintain_links()
            self._turn_everything_off()
            await self._use_spare_time(self._loop.time() + self.config.poll.period_s)
            origin_s, number = self._loop.time(), 0
            while True:
                period_s = self.config.poll.period_s
                late_s = self._loop.time() - (origin_s + number * period_s)
                missed = max(0, int(late_s / period_s))  # These are skipped, never run in a burst.
                number += missed
                self.missed_cycles += missed
                await self._cycle(number, origin_s + number * period_s, late_s)
                number += 1
                next_s = origin_s + number * period_s
                if self._follow_the_drivers_period():
                    origin_s = next_s - number * self.config.poll.period_s
                await asyncio.sleep(next_s - self._loop.time())
        finally:
            self._turn_everything_off()
            await _together([port.pacer.send_the_rest() for port in self._ports])

    async def _cycle(self, number: int, due_s: float, late_s: float) -> None:
        period_s = self.config.poll.period_s
        self._maintain_links()
        # After a stall, the last decisions are too old to act on.
        decisions = self.latest.decisions if self.latest and late_s <= period_s else {}
        started_s = max(due_s, self._loop.time())
        until_s = started_s + POLL_FRACTION * period_s
        await _together([port.poll(decisions, due_s, until_s) for port in self._polled_ports])
        readings = gather_readings(self.config, self._drivers, self._loop.time())
        # Being frozen in the middle of a poll is as bad as starting late: its readings are old.
        late_s = max(0.0, late_s, self._loop.time() - started_s - period_s)
        for name, pack_readings in readings.items():
            pack_readings.late_s = late_s
            if name in self.gpio:
                self.gpio[name].read_into(pack_readings)

        switchings = self._system.switch(readings, due_s)
        self._command({name: switching.outputs for name, switching in switchings.items()})

        self.latest = Cycle(number, due_s, readings, self._system.regulate(switchings))
        self._tell_observers(self.latest)
        await self._use_spare_time(due_s + SPARE_FRACTION * period_s)

    def _follow(self, cycle: Cycle) -> None:
        """This runs as an observer, so that a bug in an inverter's frames cannot end the cycle."""
        states = {
            name: controller.state(cycle.readings[name], cycle.decisions[name])
            for name, controller in self.controllers.items()
        }
        for port in self._ports:
            port.follow(states, cycle.now_s, self.config.poll.lease_s)

    def _tell_observers(self, cycle: Cycle) -> None:
        failures = []
        for observer in self.observers:
            try:
                observer(cycle)
            except Exception as error:  # Whatever it is, protection and the other observers must go on.
                failures.append(_describe_failure(observer, error))
        self.observer_failures = failures

    @property
    def timing(self) -> Timing:
        """The timing of the driver whose devices answer worst."""
        timings = [driver.timing for driver in self._drivers]
        return max(timings, key=lambda timing: (timing.is_too_slow, bool(timing.problem), timing.latency_s))

    def _follow_the_drivers_period(self) -> bool:
        """True if the period has changed."""
        period_ms = max(self.configured_poll.period_ms, *(driver.timing.period_ms for driver in self._drivers))
        if period_ms == self.config.poll.period_ms:
            return False
        poll = self.configured_poll.model_copy(update={"period_ms": period_ms})
        self._take_up(self.config.model_copy(update={"poll": poll}))
        return True

    def _maintain_links(self) -> None:
        for port in self._ports:
            port.link.maintain()

    async def _use_spare_time(self, until_s: float) -> None:
        await _together([port.use_spare_time(until_s) for port in self._polled_ports])

    def _command(self, outputs: dict[str, frozenset[str]]) -> None:
        if self.latest and len(outputs) > 1:  # Openings go first.
            before = self.latest.decisions
            outputs = {name: on for name, on in outputs.items() if before[name].outputs - on} | outputs
        for port in self._polled_ports:
            port.command(outputs)
        for name, lines in self.gpio.items():
            lines.write(outputs[name])

    def _turn_everything_off(self) -> None:
        for lines in self.gpio.values():
            lines.write(frozenset())
        for port in self._ports:
            port.turn_off(self.controllers)


def _describe_failure(observer: Callable[[Cycle], None], error: Exception) -> str:
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    name = getattr(observer, "__qualname__", type(observer).__name__)
    return f"{name} failed with {error!r:.200} at {Path(frame.f_code.co_filename).name}:{line}"


def _together(jobs: Sequence[Awaitable[None]]) -> Awaitable[object]:
    """So that a silent bus takes no time from another. One job alone is spared the cost of a task."""
    return jobs[0] if len(jobs) == 1 else asyncio.gather(*jobs)
