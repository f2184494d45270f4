"""Turns captured frames into one row of readings for each poll period, through the daemon's own drivers."""

import math
from collections.abc import Iterable, Iterator, Sequence

from bmsd.config.root import Config
from bmsd.core.types import Readings
from bmsd.devices.driver import Driver, gather_readings
from bmsd.errors import UserError
from bmsd.logs.reading.capture.cycles import MAX_CYCLE_S, Cycle, Cycles, whole_cycles
from bmsd.logs.reading.capture.periods import NO_TIME, Periods, steadily_timed
from bmsd.logs.reading.capture.routing import Router
from bmsd.logs.reading.formats.can.frame import Frame
from bmsd.logs.reading.source import Source

MAX_CHANNELS_NAMED = 10


def read_capture(
    source: Source,
    frames: Iterable[Frame],
    config: Config,
    pack: str,
    channel: str | None = None,
    keeps_cut_cycle: bool = False,
    as_sent: bool = False,
) -> Iterator[tuple[float, Readings]]:
    """Time counts from the first row."""
    alone = config.model_copy(update={"packs": {pack: config.packs[pack]}})
    frames = _on_channel(source, frames, channel)
    if config.packs[pack].devices:
        # Whoever names a channel knows whose it is, whatever the config says of other packs.
        router = Router(source, alone if channel else config, pack, as_sent)
        periods = Periods(source, alone, router.drivers)
        routed = router.routed(steadily_timed(source, frames, needs_times=not as_sent))
        cycles, requests, longest_step_s = periods.cycles(routed), periods.requests, math.inf
    else:

        def gather(drivers: Sequence[Driver], now_s: float) -> Readings:
            return gather_readings(alone, drivers, now_s)[pack]

        nodes = Cycles(alone, gather)
        cycles, requests = _node_cycles(source, frames, nodes, pack), nodes.requests
        longest_step_s = config.poll.lease_s + MAX_CYCLE_S
    return _rows(source, whole_cycles(cycles, requests, keeps_cut_cycle), pack, config.poll.period_s, longest_step_s)


def _rows(
    source: Source, cycles: Iterable[Cycle], pack: str, period_s: float, longest_step_s: float
) -> Iterator[tuple[float, Readings]]:
    origin_s, time_s, remarks = None, 0.0, set()
    for cycle in cycles:
        if origin_s is None:
            origin_s = cycle.started_s
        step_s = cycle.started_s - origin_s - time_s
        if step_s < 0:  # Captures carry the wall clock, which a Pi sets when it finds a network.
            if "back" not in remarks:
                source.note(f"the clock goes back by {-step_s:.3f} s at {time_s:.1f} s; counted as one poll period")
            remarks.add("back")
            origin_s += step_s - period_s
        elif step_s > longest_step_s and "gap" not in remarks:
            source.note(f"no polls for {step_s:.1f} s after {time_s:.1f} s; gaps like this have no rows")
            remarks.add("gap")
        time_s = cycle.started_s - origin_s
        assert cycle.readings
        yield round(time_s, 6), cycle.readings
    if origin_s is None:
        raise UserError(f"{source.name}: has no whole poll cycle of pack {pack}; record for longer")


def _on_channel(source: Source, frames: Iterable[Frame], chosen: str | None) -> Iterator[Frame]:
    others: set[str] = set()
    is_there = False
    for frame in frames:
        if chosen in (None, frame.channel):
            is_there = True
            yield frame
        elif len(others) < MAX_CHANNELS_NAMED:
            others.add(frame.channel)
    if others and not is_there:
        raise UserError(f"{source.name}: has no channel {chosen}; use --channel with {', '.join(sorted(others))}")


def _node_cycles(source: Source, frames: Iterable[Frame], nodes: Cycles, pack: str) -> Iterator[Cycle]:
    """Of a pack that has only our own nodes. Another bus may use the same IDs for other things."""
    ours, count, time_s = None, 0, 0.0
    for frame in frames:
        if math.isnan(frame.time_s):
            raise source.error(NO_TIME)
        count += 1
        if frame.id in nodes.frame_ids:
            if ours not in (None, frame.channel):
                raise UserError(
                    f"{source.name}: channels {ours} and {frame.channel} both have this pack's frame IDs; "
                    "choose one with --channel"
                )
            ours, time_s = frame.channel, frame.time_s
            yield from nodes.hear(frame)
    if ours is None:
        raise UserError(
            f"{source.name}: none of its {count:,} frames is to or from a node of pack {pack}; "
            "check that the config has the node IDs and the DBC of the bus that was recorded"
        )
    yield from nodes.close(time_s)
