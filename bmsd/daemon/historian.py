"""Collects every cycle's values, and hands them to the store a minute at a time."""

import secrets
from collections.abc import Callable
from functools import partial

from bmsd.config.root import Config
from bmsd.core.curves import extremes
from bmsd.core.types import Decision, Readings
from bmsd.daemon.control_loop import Cycle
from bmsd.daemon.packing import packed
from bmsd.store.history import Balancing, NewBatch, Sample, shift_run
from bmsd.store.queries import PACK_CHANNELS
from bmsd.store.writer import Store

BATCH_S = 60.0
CLOCK_STEP_S = 2.0
TRUSTED_AFTER_S = 86_400.0


class WallClock:
    """The date, as monotonic time plus an offset that changes only when the clock is set."""

    def __init__(self, monotonic: Callable[[], float], wall: Callable[[], float]) -> None:
        self._monotonic, self._wall = monotonic, wall
        self.offset_s = wall() - monotonic()

    def __call__(self) -> float:
        return self._monotonic() + self.offset_s

    def follow_a_step(self) -> float:
        step_s = self._wall() - self()
        if abs(step_s) < CLOCK_STEP_S:
            return 0.0
        self.offset_s += step_s
        return step_s


class Historian:
    """The observer that records the history."""

    def __init__(self, config: Config, store: Store, clock: WallClock) -> None:
        self._config, self._store, self._clock = config, store, clock
        self._run = secrets.randbits(62)
        self._samples: dict[str, list[Sample]] = {name: [] for name in config.packs}
        self._balancing: dict[str, list[Balancing]] = {name: [] for name in config.packs}
        self._batch_start_s = 0.0
        self._started_s: float | None = None

    def observe(self, cycle: Cycle) -> None:
        if self._started_s is None:
            self._started_s = self._batch_start_s = cycle.now_s
        if cycle.now_s - self._batch_start_s >= BATCH_S - 1e-6:
            self.flush()
            self._batch_start_s = cycle.now_s
        # A Pi starts with the date at which it was last stopped, until it finds a time server.
        if (step_s := self._clock.follow_a_step()) and cycle.now_s - self._started_s < TRUSTED_AFTER_S:
            self._store.submit(partial(shift_run, self._run, step_s))
        for name, decision in cycle.decisions.items() if self._config.history.max_mb else ():
            values = packed(_values(cycle.readings[name], decision), "f")
            self._samples[name].append((cycle.now_s - self._batch_start_s, values))
            self._balancing[name].append(decision.balancer_a)

    def flush(self) -> None:
        start_s, max_bytes = self._batch_start_s + self._clock.offset_s, int(1e6 * self._config.history.max_mb)
        for name, samples in self._samples.items():
            balancing = self._balancing[name]
            self._samples[name], self._balancing[name] = [], []
            if samples and not self._store.write_problem:  # While the disk fails, the queue is kept for events.
                cells = [f"cell{n + 1}_v" for n in range(self._config.packs[name].all_cells)]
                sensors = [f"temp{n + 1}_c" for n in range(len(samples[0][1]) - len(PACK_CHANNELS) - len(cells))]
                channels = PACK_CHANNELS + cells + sensors
                self._store.submit(NewBatch(name, self._run, start_s, channels, samples, max_bytes, balancing))


def _values(readings: Readings, decision: Decision) -> list[float | None]:
    """In the order of PACK_CHANNELS, then the cells and the temperatures."""
    return [
        readings.current_a,
        decision.string_v,
        decision.estimate.soc_pct,
        *(readings.cell_extremes_v or extremes(decision.cell_v)),
        *extremes(decision.temperature_c),
        decision.limits.charge_a,
        decision.limits.discharge_a,
        *decision.cell_v,
        *readings.temperature_c,
    ]
