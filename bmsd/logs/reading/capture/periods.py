"""Cuts a capture of third-party devices into poll periods. While a master polls our own nodes, its cycles are those."""

import math
from collections.abc import Iterable, Iterator, Sequence

from bmsd.config.root import Config
from bmsd.core.types import Readings
from bmsd.devices.driver import Driver, gather_readings
from bmsd.devices.third_party.boards import CellBoards
from bmsd.logs.reading.capture.cycles import Cycle, Cycles
from bmsd.logs.reading.capture.routing import Route
from bmsd.logs.reading.formats.can.frame import Frame
from bmsd.logs.reading.source import Source

NO_TIME = "this frame has no time; record with candump -l"
MAX_REORDER_S = 0.5  # A logger with several buses writes their frames a little out of order.
SILENCE_SHOWN_S = 10.0  # A gap gets rows for this long after every reading is stale, so that the silence is judged.


def steadily_timed(source: Source, frames: Iterable[Frame], needs_times: bool) -> Iterator[Frame]:
    """The frames, with times that count from the first and never go back, as drivers expect."""
    origin_s, now_s, has_gone_back = None, 0.0, False
    for frame in frames:
        is_untimed = math.isnan(frame.time_s)
        if origin_s is None:
            origin_s = frame.time_s
            if is_untimed and not needs_times:
                source.note("its frames have no times, so all are taken as at 0 s: each reading is the last one sent")
        if is_untimed != math.isnan(origin_s) or (is_untimed and needs_times):
            raise source.error(NO_TIME if is_untimed else "this frame has a time, and those above have none")
        time_s = 0.0 if is_untimed else round(frame.time_s - origin_s, 6)
        if time_s < now_s - MAX_REORDER_S:
            if not has_gone_back:
                source.note(f"the clock goes back by {now_s - time_s:.3f} s at {now_s:.1f} s; counted as no time")
            origin_s, has_gone_back = frame.time_s - now_s, True
        now_s = max(now_s, time_s)
        yield Frame(now_s, frame.channel, frame.id, frame.data)


class Periods:
    """Hands a capture's frames to the drivers, and takes their readings once in each period."""

    def __init__(self, source: Source, config: Config, devices: Sequence[Driver]) -> None:
        """`config` has the one pack."""
        self._source, self._config, self._devices = source, config, devices
        [(self._pack, pack)] = config.packs.items()
        self._nodes = Cycles(config, self._gather) if config.has_nodes else None
        self.requests = self._nodes.requests if self._nodes else 0
        age_limits_s = [device.age_limit_s(kind) for device in pack.devices for kind in device.supplies]
        self._longest_gap_s = max(age_limits_s, default=0) + config.poll.lease_s + SILENCE_SHOWN_S
        self._started_s = 0.0  # The start of the period that has no row yet.
        self._has_skipped = False

    def cycles(self, routed: Iterable[tuple[Frame, Route]]) -> Iterator[Cycle]:
        nodes, last_s = self._nodes, None
        for frame, route in routed:
            if last_s is None:
                self._started_s = last_s = frame.time_s
            if frame.time_s - last_s > self._longest_gap_s:
                yield from self._ended_by(last_s + self._longest_gap_s)
                self._skip(last_s, frame.time_s)
            yield from self._ended_by(frame.time_s)
            last_s = frame.time_s
            for driver in route.devices:
                driver.hear(frame.id, frame.data, frame.time_s)
            if nodes and route.is_for_nodes and frame.id in nodes.frame_ids:
                yield from nodes.hear(frame)
        assert last_s is not None  # The router refuses a capture with nothing for this pack.
        yield from nodes.close(last_s) if nodes and nodes.open else [self._period(last_s)]

    def _ended_by(self, now_s: float) -> Iterator[Cycle]:
        poll, nodes = self._config.poll, self._nodes
        if nodes and nodes.open:
            lapsed_s = nodes.open.started_s + poll.lease_s
            if now_s < lapsed_s:
                return
            yield from nodes.close(lapsed_s)
            self._started_s = lapsed_s
        while (end_s := round(self._started_s + poll.period_s, 6)) <= now_s:
            yield self._period(end_s)
            self._started_s = end_s

    def _skip(self, last_s: float, now_s: float) -> None:
        if not self._has_skipped:
            self._source.note(
                f"no frames for {now_s - last_s:.1f} s after {last_s:.1f} s; "
                f"gaps like this have rows for their first {self._longest_gap_s:g} s only"
            )
        self._started_s = now_s
        self._has_skipped = True

    def _period(self, end_s: float) -> Cycle:
        """It awaits no answer, so it is as whole as a cycle that has them all."""
        readings = self._nodes.unpolled(end_s) if self._nodes else self._gather([], end_s)
        return Cycle(self._started_s, readings=readings, answers=self.requests)

    def _gather(self, nodes: Sequence[Driver], now_s: float) -> Readings:
        for driver in self._devices:
            if isinstance(driver, CellBoards):
                driver.follow_recorded_bursts(now_s)
        return gather_readings(self._config, [*nodes, *self._devices], now_s)[self._pack]
