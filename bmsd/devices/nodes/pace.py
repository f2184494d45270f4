"""Fits the round of polls to how late the replies really come.

The cheapest remedy goes first: a longer wait for each reply, then more polls in flight, and last a longer period.
"""

import math
from collections.abc import Mapping, Sequence
from operator import attrgetter

from bmsd.bus.poll import IN_FLIGHT, MAX_IN_FLIGHT, USUAL_WINDOW, WIDEST_WINDOW, Window
from bmsd.config.root import MAX_PERIOD_MS, Config
from bmsd.core.types import Decision
from bmsd.devices.driver import Timing, lacks_replies
from bmsd.devices.nodes.node import Node

ROUND_FRACTION = 0.7  # Polls take this much of the period. The rest is for retries and for deciding.
GROWN_FRACTION = 0.6  # The first measurements run low, and a second growth would cost another outage.
EASY_FRACTION = 0.5  # A period shrinks only to where the round takes this little, so that it need not grow again.
TIMEOUT_PER_LATENCY = 1.5
MAX_GROWTH = 5  # The period may grow to this many times the configured one.
INVERTER_PERIOD_MS = 1000  # It needs a round every second.
OVERRUNS_TO_GROW = 10
RELAX_EVERY_CYCLES = 64
SLOWER = 4  # Nodes that take this many times as long as the quickest cannot blame the link that they share.

# The deep ones come last and on trial, since the protocol lets a node drop a third poll.
WIDE_WINDOWS = [Window(polls) for polls in range(IN_FLIGHT, MAX_IN_FLIGHT + 1)]
DEEP_WINDOWS = [Window(MAX_IN_FLIGHT, polls) for polls in range(IN_FLIGHT + 1, MAX_IN_FLIGHT + 1)]


def round_s(nodes: Sequence[tuple[int, float]], window: Window) -> float:
    """How long a round takes if the worst node comes last, given each node's number of polls and the time of one."""
    total_s = sum(polls * each_s for polls, each_s in nodes)
    return max(
        (total_s - polls * each_s) / window.on_the_bus + math.ceil(polls / window.per_device) * each_s
        for polls, each_s in nodes
    )


def period_ms_for(duration_s: float, fraction: float = ROUND_FRACTION) -> int:
    return 10 * math.ceil(100 * duration_s / fraction)


class Pace:
    """Chooses how many polls are in flight, their timeouts and, as a last resort, a longer period."""

    def __init__(self, config: Config, nodes: Sequence[Node], packs: Mapping[str, Sequence[Node]]) -> None:
        """`packs` has the nodes that each pack cannot run without."""
        self._nodes, self._packs = nodes, packs
        self._requests = [request for node in nodes for request in node.requests]
        self._configured_ms = self._period_ms = config.poll.period_ms
        ceiling_ms = INVERTER_PERIOD_MS if config.inverter else MAX_PERIOD_MS
        self._longest_ms = min(MAX_GROWTH * self._configured_ms, ceiling_ms)
        self._windows = WIDE_WINDOWS + DEEP_WINDOWS
        self._window = USUAL_WINDOW
        self._latencies_s = dict.fromkeys(nodes, 0.0)
        self._overruns = 0  # The rounds that ended before their replies came, since a pack went off for lack of them.
        self._cycles = self._overran_at = 0
        self.timing = Timing(self._period_ms)

    def review(self, decisions: Mapping[str, Decision]) -> None:
        """Learn from the round that has just ended, before its polls are written over."""
        self._cycles += 1
        has_timed_out = any(map(attrgetter("timed_out"), self._requests))
        is_deep = self._window.per_device > IN_FLIGHT
        has_overrun = any(map(attrgetter("was_late"), self._nodes)) or (is_deep and has_timed_out)
        starved = [name for name, decision in decisions.items() if lacks_replies(decision)]
        is_time_to_relax = self._cycles % RELAX_EVERY_CYCLES == 0
        if has_overrun:
            self._overruns += 1
            self._overran_at = self._cycles
        if not starved or self._cycles - self._overran_at > RELAX_EVERY_CYCLES:
            self._overruns = 0
        if not (has_overrun or has_timed_out or is_time_to_relax or self.timing.is_too_slow):
            return

        self._latencies_s = {node: node.latency_s for node in self._nodes}
        if has_overrun:
            self._widen()
        elif is_time_to_relax:
            self._relax()
        if self._overruns >= OVERRUNS_TO_GROW and is_deep:  # The trial has failed.
            self._windows = WIDE_WINDOWS
            self._window = WIDEST_WINDOW
            self._overruns = 0
        if self._overruns >= OVERRUNS_TO_GROW and self._may_grow(decisions, starved):
            self._grow()
        self._apply()

    def _round_s(self, window: Window = WIDEST_WINDOW) -> float:
        return round_s([(len(node.requests), each_s) for node, each_s in self._latencies_s.items()], window)

    def _fits(self, window: Window) -> bool:
        return period_ms_for(self._round_s(window)) <= self._period_ms

    def _widen(self) -> None:
        """To the first window that fits. If none does, to the last that stands a chance."""
        wider = [window for window in self._windows if window >= self._window]
        hopeful = [window for window in wider if 1000 * self._round_s(window) < self._period_ms]
        best = next(filter(self._fits, wider), max(WIDEST_WINDOW, self._window, *hopeful))
        if best != self._window:
            self._window = best  # Give this its chance first.
            self._overruns = 0

    def _may_grow(self, decisions: Mapping[str, Decision], starved: Sequence[str]) -> bool:
        """A longer period slows every trip. So no pack may be running, and one must lack nothing but time."""
        is_any_running = any(decision.allowed for decision in decisions.values())
        is_any_whole = any(all(node.is_identified for node in self._packs[name]) for name in starved)
        return is_any_whole and not is_any_running

    def _grow(self) -> None:
        needed_ms = min(period_ms_for(self._round_s(), GROWN_FRACTION), self._longest_ms)
        would_help = needed_ms > self._period_ms and 1000 * self._round_s() < needed_ms
        if would_help and not self._fits(WIDEST_WINDOW):
            self._period_ms = needed_ms
            self._overruns = 0

    def _relax(self) -> None:
        easy_ms = max(self._configured_ms, period_ms_for(self._round_s(), EASY_FRACTION))
        narrower = max((window for window in self._windows if window < self._window), default=USUAL_WINDOW)
        if easy_ms < self._period_ms:
            self._period_ms = easy_ms
            self._widen()
        elif self._fits(narrower):
            self._window = narrower

    def _apply(self) -> None:
        longest_wait_s = ROUND_FRACTION * self._period_ms / 1000
        for node, latency_s in self._latencies_s.items():
            node.was_late = False
            for request in node.all_requests:
                request.timeout_s = min(TIMEOUT_PER_LATENCY * latency_s, longest_wait_s)
                request.window = self._window
        is_too_slow = self._overruns >= OVERRUNS_TO_GROW and not self._fits(self._window)
        latency_s = max(self._latencies_s.values())
        problem = self._problem(is_too_slow)
        self.timing = Timing(self._period_ms, latency_s, self._window.on_the_bus, is_too_slow, problem)

    def _problem(self, is_too_slow: bool) -> str | None:
        if is_too_slow:
            needed_ms = period_ms_for(self._round_s(), GROWN_FRACTION)
            outcome = f"too long for a round every {self._period_ms} ms"
        elif self._period_ms > self._configured_ms:
            needed_ms = self._period_ms
            outcome = f"so the period has grown from {self._configured_ms} to {needed_ms} ms, and trips are slower"
        else:
            return None
        remedy = f", or set poll.period_ms = {needed_ms}" if needed_ms <= MAX_PERIOD_MS else ""
        return f"{self._culprit()}, {outcome}; cure the delay{remedy}"

    def _culprit(self) -> str:
        measured_s = {node: latency_s for node, latency_s in self._latencies_s.items() if node.round_trips_s}
        slowest = max(measured_s, key=measured_s.__getitem__)
        takes = f"{1000 * measured_s[slowest]:.0f} ms"
        quickest_s = min(measured_s.values())
        slow = [node for node, latency_s in measured_s.items() if latency_s > SLOWER * quickest_s]
        if not slow and len(measured_s) > 1:
            return f"every reply takes about {takes}, which points to the CAN adapter or a busy computer"
        if not slow:
            return f"replies from {slowest.name} take {takes}, in the node or the CAN adapter"
        others = f" and {len(slow) - 1} more" if len(slow) > 1 else ""
        return f"replies from {slowest.name}{others} take up to {takes}"
