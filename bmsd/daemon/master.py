"""The master coroutine: poll, decide, command, on absolute deadlines."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from bmsd.bus.link import Link
from bmsd.bus.plan import BusPlan
from bmsd.bus.poller import Poller
from bmsd.core.system import System
from bmsd.core.types import Decision, Readings
from bmsd.daemon.gpio import GpioLines

POLL_SHARE, IDENTIFY_SHARE = 0.85, 0.95  # of the period, by when each must be over


@dataclass(frozen=True, slots=True)
class Cycle:
    number: int
    now_s: float
    readings: dict[str, Readings]
    decisions: dict[str, Decision]


class Master:
    def __init__(self, plan: BusPlan, link: Link) -> None:
        self.config = config = plan.config
        self.link = link
        self.poller = Poller(plan, link)
        self._system = System(config)
        self.controllers = self._system.controllers
        self.gpio = {name: GpioLines(pack.gpio) for name, pack in config.packs.items() if pack.gpio.lines}
        self.observers: list[Callable[[Cycle], None]] = []  # They run in the cycle, so they must not block.
        self.latest: Cycle | None = None
        self.missed_cycles = 0
        self._plan = plan
        self._loop = asyncio.get_running_loop()

    async def run(self) -> None:
        """Runs until cancelled. However it ends, the last thing it does is turn every output off."""
        period_s = self.config.poll.period_s
        try:
            self.link.maintain()
            self._turn_everything_off()
            await self.poller.identify(self._loop.time() + period_s)
            origin_s, number = self._loop.time(), 0
            while True:
                late_s = self._loop.time() - (origin_s + number * period_s)
                missed = max(0, int(late_s / period_s))  # These are skipped, never run in a burst.
                number, self.missed_cycles = number + missed, self.missed_cycles + missed
                await self._cycle(number, origin_s + number * period_s, late_s)
                number += 1
                await asyncio.sleep(origin_s + number * period_s - self._loop.time())
        finally:
            self._turn_everything_off()

    async def _cycle(self, number: int, due_s: float, late_s: float) -> None:
        period_s = self.config.poll.period_s
        self.link.maintain()
        # After a stall, the last decisions are too old to act on.
        decisions = self.latest.decisions if self.latest and late_s <= period_s else {}
        started_s = max(due_s, self._loop.time())
        readings = await self.poller.read(decisions, started_s + POLL_SHARE * period_s)
        # Being frozen in the middle of a poll is as bad as starting late: its readings are old.
        late_s = max(0.0, late_s, self._loop.time() - started_s - period_s)
        for name, pack_readings in readings.items():
            pack_readings.late_s = late_s
            if name in self.gpio:
                self.gpio[name].read_into(pack_readings)

        switchings = self._system.switch(readings, due_s)
        for name, switching in switchings.items():
            self._command(name, switching.outputs)

        self.latest = Cycle(number, due_s, readings, self._system.regulate(switchings))
        for observer in self.observers:
            observer(self.latest)
        await self.poller.identify(due_s + IDENTIFY_SHARE * period_s)

    def _command(self, pack: str, outputs: frozenset[str]) -> None:
        if frame := self._plan.packs[pack].relay_frame(outputs):
            self.link.send(*frame)
        if pack in self.gpio:
            self.gpio[pack].write(outputs)

    def _turn_everything_off(self) -> None:
        for pack in self.controllers:
            self._command(pack, frozenset())
        self.poller.turn_off()
