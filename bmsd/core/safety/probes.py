"""Validates the temperature probes: which are on cells, which have failed, and which failures can be tolerated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bmsd.config.live import LiveConfig
from bmsd.core.safety.measurements import Quantity, Rejects, Values, quantity_of, sift
from bmsd.core.types import Subject, numbered

# Thermistors read at the ends of the scale when they are open or shorted.
PLAUSIBLE_C = (-50.0, 140.0)
COLD_END_C = -30.0  # Many boards show an open thermistor as about -40 °C, which is a plausible reading.
JUMP_K, JUMP_K_PER_S = 20.0, 0.2  # No cell changes by this much in one sample, at this rate or faster.
GLITCH_BAND_K = 3.0  # A faulty probe holds its false reading. A cell that is really so hot does not.

# A probe that fails this near its limit, or while it climbs this much in a minute, may have burned.
HOT_MARGIN_K = 3.0
CLIMB_K, CLIMB_SAMPLE_S = 5.0, 30.0


class Temperatures(NamedTuple):
    """One cycle's temperatures, sorted by what they can be used for."""

    cell_c: Values  # It has None for every probe that is not on a cell.
    part_excess: Quantity | None  # How far each other part is over its own limit.
    rejects: Rejects
    tolerated: Sequence[Subject]  # These have failed, but `temperatures_may_fail` allows it.


class Probes:
    """Remembers each probe's last good reading, to judge a probe that fails or jumps."""

    def __init__(self, live: LiveConfig) -> None:
        self._live = live
        self._air = Subject("temperature", live.pack.sensors.ambient)
        self.failed_hot: set[Subject] = set()  # These failed while hot or climbing, so they are never tolerated.
        self.glitching: dict[Subject, float] = {}  # These alone jumped to a damaging heat, and have stayed there.
        self._open: set[Subject] = set()  # These jumped to the cold end of the scale.
        self._last_c: dict[Subject, float] = {}
        self._old_c: dict[Subject, float] = {}  # A copy of `_last_c` that is up to 30 s old.
        self._older_c: dict[Subject, float] = {}  # The copy before that one.
        self._copy_age_s = math.inf

    @property
    def _part_max_c(self) -> dict[Subject, float]:
        """The limit of each probe that is on another part than a cell, such as a fuse."""
        return self._live.derived(_part_limits_c)

    def step(self, temperature_c: Sequence[float | None], elapsed_s: float) -> Temperatures:
        probes = numbered("temperature", len(temperature_c))
        cell_c, rejects = sift(probes, temperature_c, PLAUSIBLE_C)
        good_c = {probe: value_c for probe, value_c in zip(probes, cell_c, strict=True) if value_c is not None}
        jump_k = max(JUMP_K, JUMP_K_PER_S * elapsed_s)
        self._find_open_probes(good_c, jump_k)
        for probe in self._open:
            cell_c[probes.index(probe)] = None
            rejects[probe] = good_c.pop(probe)
        self._find_glitches(good_c, jump_k)
        self.failed_hot = {probe for probe in rejects if probe in self.failed_hot or self._was_hot_or_climbing(probe)}
        self._remember(good_c, elapsed_s)

        part_excess = None
        if (self._part_max_c or self._air.number) and self._has_one_for_the_cells(probes):
            rejects.pop(self._air, None)  # The air is only for people to look at.
            part_excess = self._set_parts_aside(probes, cell_c)
        if rejects and self._can_run_without(rejects, cell_c):
            return Temperatures(cell_c, part_excess, {}, list(rejects))
        return Temperatures(cell_c, part_excess, rejects, ())

    def _find_open_probes(self, good_c: dict[Subject, float], jump_k: float) -> None:
        """An open probe jumps to the cold end, far from the others. One that cools gradually is believed."""
        cold_c = {probe: value_c for probe, value_c in good_c.items() if value_c < COLD_END_C}
        self._open &= cold_c.keys()
        for probe, value_c in cold_c.items():
            has_jumped = self._last_c.get(probe, math.inf) - value_c > jump_k
            if has_jumped and max(good_c.values()) - value_c > JUMP_K:
                self._open.add(probe)

    def _find_glitches(self, good_c: dict[Subject, float], jump_k: float) -> None:
        """A glitch still trips `over_temperature`. It is only kept from latching `cell_overheated`."""
        self.glitching = {
            probe: first_c
            for probe, first_c in self.glitching.items()
            if abs(good_c.get(probe, first_c) - first_c) <= GLITCH_BAND_K
        }
        overheated_c = self._live.pack.overheated_c
        hot_c = {probe: value_c for probe, value_c in good_c.items() if value_c > overheated_c}
        if len(hot_c) == 1:
            [(probe, value_c)] = hot_c.items()
            has_jumped = value_c - self._last_c.get(probe, -math.inf) > jump_k
            if has_jumped and value_c - min(good_c.values()) > JUMP_K:
                self.glitching[probe] = value_c

    def _remember(self, good_c: dict[Subject, float], elapsed_s: float) -> None:
        self._last_c |= good_c
        self._copy_age_s += elapsed_s
        if self._copy_age_s >= CLIMB_SAMPLE_S:
            self._older_c = self._old_c or dict(self._last_c)
            self._old_c = dict(self._last_c)
            self._copy_age_s = 0.0

    def _was_hot_or_climbing(self, probe: Subject) -> bool:
        last_c = self._last_c.get(probe)
        if last_c is None:
            return False
        max_c = self._part_max_c.get(probe, self._live.pack.limits.charge_max_temperature_c)
        is_hot = last_c > max_c - HOT_MARGIN_K
        return is_hot or last_c - self._older_c.get(probe, last_c) > CLIMB_K

    def _has_one_for_the_cells(self, probes: Sequence[Subject]) -> bool:
        """A log may have fewer temperatures than the pack. Those are then taken for the cells'."""
        return any(probe != self._air and probe not in self._part_max_c for probe in probes)

    def _set_parts_aside(self, probes: Sequence[Subject], cell_c: Values) -> Quantity | None:
        excess_c: dict[Subject, float | None] = {}
        for index, probe in enumerate(probes):
            value_c = cell_c[index]
            if probe in self._part_max_c and value_c is not None:
                excess_c[probe] = value_c - self._part_max_c[probe]
            if probe in self._part_max_c or probe == self._air:
                cell_c[index] = None
        return quantity_of(list(excess_c), list(excess_c.values())) if excess_c else None

    def _can_run_without(self, rejects: Rejects, cell_c: Values) -> bool:
        if len(rejects) > self._live.pack.sensors.temperatures_may_fail or all(value_c is None for value_c in cell_c):
            return False
        return self.failed_hot.isdisjoint(rejects)


def _part_limits_c(live: LiveConfig) -> dict[Subject, float]:
    return {Subject("temperature", part.temperature): part.max_temperature_c for part in live.pack.sensors.probes}
