"""Runs the plausibility checks that need a history. Most see only a snapshot of the cells every few seconds."""

import math
from typing import cast

from bmsd.config.pack import Pack
from bmsd.core.safety.charge_rise import MAX_ALLOWANCE_PCT, FlatRise, SteepRise, allowance_pct
from bmsd.core.safety.current_plausibility import CurrentPlausibility
from bmsd.core.safety.frozen_cells import FrozenCells
from bmsd.core.safety.hidden_over_voltage import HiddenOverVoltage
from bmsd.core.safety.internal_short import InternalShort
from bmsd.core.safety.measurements import Measurements, Snapshot
from bmsd.core.safety.thermal_runaway import ThermalRunaway
from bmsd.core.types import Finding, Readings

SNAPSHOT_EVERY_S = 5.0
LONGEST_SAMPLE_S = 60.0  # Nothing is known of the current in a longer gap.
GAP_S = 300.0  # After this long with an unknown current, the cells may have moved a long way.

SlowCheck = CurrentPlausibility | FrozenCells | FlatRise | SteepRise | InternalShort


class SlowDiagnostics:
    """Sums up the samples between two snapshots, and hands each snapshot to the checks that suit the chemistry."""

    def __init__(self, pack: Pack) -> None:
        self._runaway = ThermalRunaway()
        self._hidden_over_voltage = HiddenOverVoltage()
        self._slow_checks = _slow_checks(pack)
        self._snapshot_s = -math.inf
        self._coldest_c = 25.0
        self._clear_sums()

    def _clear_sums(self) -> None:
        self._elapsed_s = 0.0
        self._moved_ah = 0.0
        self._bled: set[int] = set()
        self._was_transferring = False

    def check(
        self, pack: Pack, readings: Readings, measured: Measurements, elapsed_s: float, now_s: float
    ) -> list[Finding]:
        findings = self._runaway.check(pack, measured, elapsed_s, now_s)
        if pack.sensors.pack_voltage:
            findings += self._hidden_over_voltage.check(pack, readings.pack_v, measured, elapsed_s)
        if measured.current_a is None:  # A snapshot needs the current, so a pack with no sensor gets no slow checks.
            return findings

        self._add_to_sums(pack, readings, measured.current_a, min(elapsed_s, LONGEST_SAMPLE_S))
        if now_s < self._snapshot_s + SNAPSHOT_EVERY_S or measured.string_v is None:
            return findings
        if all(cell in measured.repeated for cell in measured.cells.subjects):
            return findings  # Old voltages beside a new current would seem to contradict it.
        if measured.temperatures.low is not None:
            self._coldest_c = measured.temperatures.low
        snapshot = Snapshot(
            now_s=now_s,
            elapsed_s=self._elapsed_s,
            cell_v=cast(list[float], measured.cells.values),  # They have a sum, so all are known.
            current_a=measured.current_a,
            moved_ah=self._moved_ah,
            bled=self._bled,
            was_transferring=self._was_transferring,
            coldest_c=self._coldest_c,
            follows_gap=now_s - self._snapshot_s - self._elapsed_s > GAP_S,
        )
        self._snapshot_s = now_s
        self._clear_sums()
        for check in self._slow_checks:
            findings += check.check(pack, snapshot)
        return findings

    def _add_to_sums(self, pack: Pack, readings: Readings, current_a: float, elapsed_s: float) -> None:
        self._elapsed_s += elapsed_s
        # More than the limit is a spike, or has another rule to stop it.
        self._moved_ah += min(current_a, pack.limits.charge_max_a) * elapsed_s / 3600
        if any(readings.bleed_pct):
            self._bled.update(index for index, level_pct in enumerate(readings.bleed_pct) if level_pct)
        if readings.transfer and readings.transfer.source_on:
            self._was_transferring = True


def _slow_checks(pack: Pack) -> list[SlowCheck]:
    if pack.profile.is_capacitor:
        return []  # A capacitor has no curve to hold its readings to.
    checks: list[SlowCheck] = [CurrentPlausibility()]
    if pack.hides_cells:
        return checks  # The other checks follow single cells.
    # Cells that are held full by overcharging take charge with no rise, and lose it again each at its own pace.
    if not pack.profile.takes_overcharge:
        checks += [FrozenCells(), FlatRise(), InternalShort(pack)]
        if allowance_pct(pack) < MAX_ALLOWANCE_PCT:  # A curve with a plateau is meant to end in a steep rise.
            checks.append(SteepRise())
    return checks
