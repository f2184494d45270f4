"""Thermal runaway detection, from how fast a cell's temperature climbs."""

import math
from collections import defaultdict

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.staircase import Staircase
from bmsd.core.types import Finding, Subject

STAIR_K = 2.5
RUNAWAY_K_PER_S = 0.1
# The heating at 1 C, which grows with the square of the current. It is twice a typical cell's, of 0.05 ohm Ah.
JOULE_K_PER_S = 0.01
JOULE_MEMORY_S = 60.0
CHECK_EVERY_S = 0.5


class ThermalRunaway:
    """Finds a cell's probe that climbs 10 K, at 6 K a minute more than the current can explain.

    A heater pad can do that too, so it only pauses the pack. A climb past the charging limit also latches.
    """

    def __init__(self) -> None:
        self._climbs: dict[Subject, Staircase] = defaultdict(lambda: Staircase(STAIR_K))
        self._joule_k_per_s = 0.0
        self._due_s = -math.inf

    def check(self, pack: Pack, measured: Measurements, elapsed_s: float, now_s: float) -> list[Finding]:
        # A current beyond the limits trips within moments or is a bad sample, so it explains no more heat.
        c_rate = min(abs(measured.current_a or 0.0), max(pack.limits.peaks_a)) / pack.capacity_ah
        # The heat reaches a probe after the current has made it, so its memory fades slowly.
        weight = min(1.0, elapsed_s / JOULE_MEMORY_S)
        self._joule_k_per_s += weight * (JOULE_K_PER_S * c_rate * c_rate - self._joule_k_per_s)
        if now_s < self._due_s:
            return []
        self._due_s = now_s + CHECK_EVERY_S
        findings = []
        for probe, value_c in zip(measured.temperatures.subjects, measured.temperatures.values, strict=True):
            if value_c is None:
                continue
            rate_k_per_s = self._climbs[probe].step(value_c, now_s)
            if rate_k_per_s > RUNAWAY_K_PER_S + self._joule_k_per_s:
                findings.append(Finding("temperature_runaway", probe, 60 * rate_k_per_s))
                if value_c > pack.limits.charge_max_temperature_c:
                    findings.append(Finding("cell_self_heating", probe, value_c))
        return findings
