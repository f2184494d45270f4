"""Plausibility of a charge: the cells must rise about as fast as the configured chemistry and capacity say."""

import math
from dataclasses import dataclass

from bmsd.config.pack import Pack
from bmsd.core.curves import interpolate
from bmsd.core.safety.measurements import Snapshot
from bmsd.core.types import Finding, Subject

OFFSET_DEADBANDS = 5  # A smaller current may be the sensor's offset, which would seem to fill any cell in time.

MIN_RISE = 0.013  # A fraction of the nominal voltage: 47 mV for NMC.
# A cell may take this many times the charge that such a rise needs on the flattest part of the curve.
ALLOWANCE_RATIO = 4.0
MIN_ALLOWANCE_PCT, MAX_ALLOWANCE_PCT = 25.0, 90.0
RETRY_PCT, RETRY_BUDGET_PCT = 1.0, 5.0  # The charge that each retry may add, and that all of them may add together.
OVERPOTENTIAL_V_PER_C_RATE = 0.4  # This is for a worn cell at 25 °C.
RESISTANCE_FALL_PER_K = 0.035

STEEP_RATIO = 5.0  # A cell may rise this many times as fast as its curve.
MAX_EXCESS = 0.07  # A fraction of the nominal voltage: 252 mV for NMC.
MIN_STEEP_SAMPLES = 4
LOWEST_PCT = 10.0  # Below this, every chemistry rises steeply.
RISING_C_RATE, POLARISATION_S = 0.05, 300.0


def allowance_pct(pack: Pack) -> float:
    """The charge that a healthy cell may take without a clear rise."""
    flattest_pct = MIN_RISE * pack.profile.nominal_v / pack.profile.flattest_v_per_pct
    return min(max(ALLOWANCE_RATIO * flattest_pct, MIN_ALLOWANCE_PCT), MAX_ALLOWANCE_PCT)


@dataclass(slots=True)
class Baseline:
    """A cell's lowest reading since it last rose, and the charge that it has taken since then."""

    cell_v: float
    overpotential_v: float
    charged_pct: float = 0.0
    pauses: int = 0


class FlatRise:
    """Finds a cell that takes charge and does not rise: its reading is frozen, or it is not what the config says.

    The charge first pauses and retries. A healthy cell falls in the pause and rises after it, which clears it.
    """

    def __init__(self) -> None:
        self._baselines: dict[int, Baseline] = {}

    def check(self, pack: Pack, snapshot: Snapshot) -> list[Finding]:
        if snapshot.follows_gap:
            self._baselines.clear()  # The cells may have been drained since, so a low reading is no evidence.
        moved_ah, hours = snapshot.moved_ah, snapshot.elapsed_s / 3600
        if 0 < moved_ah <= OFFSET_DEADBANDS * pack.deadband_a * hours:
            moved_ah = 0.0
        if snapshot.was_transferring and pack.transfer:
            moved_ah -= pack.transfer.current_a * hours
        rise_v, allowed_pct = MIN_RISE * pack.profile.nominal_v, allowance_pct(pack)
        overpotential_v = _overpotential_v(pack, snapshot)

        findings = []
        for index, value_v in enumerate(snapshot.cell_v):
            baseline = self._baselines.get(index)
            if baseline is None or baseline.charged_pct < 0 or _rise_v(baseline, value_v, overpotential_v) >= rise_v:
                self._baselines[index] = Baseline(value_v, overpotential_v)
                continue
            bled_ah = value_v / pack.balancing.resistor_ohm * hours if index in snapshot.bled else 0.0
            baseline.charged_pct += 100 * (moved_ah - bled_ah) / pack.capacity_ah
            baseline.cell_v = min(baseline.cell_v, value_v)
            if baseline.charged_pct > allowed_pct + RETRY_BUDGET_PCT:
                remark = f"took {baseline.charged_pct:.0f} % of its capacity and hardly rose"
                findings.append(Finding("reading_stuck", Subject("cell", index + 1), baseline.charged_pct, remark))
                del self._baselines[index]
            elif baseline.charged_pct > allowed_pct + baseline.pauses * RETRY_PCT:
                findings.append(Finding("charge_without_rise", Subject("cell", index + 1), baseline.charged_pct))
                baseline.pauses += 1
        return findings


def _overpotential_v(pack: Pack, snapshot: Snapshot) -> float:
    """A generous figure for how far the charge current lifts a cell above its open-circuit voltage."""
    c_rate = min(max(snapshot.current_a, 0.0), pack.limits.charge_max_a) / pack.capacity_ah
    return OVERPOTENTIAL_V_PER_C_RATE * c_rate * math.exp(RESISTANCE_FALL_PER_K * (25 - snapshot.coldest_c))


def _rise_v(baseline: Baseline, cell_v: float, overpotential_v: float) -> float:
    """A falling current or a warming cell takes off what the charge adds, so that much counts as risen."""
    return cell_v - baseline.cell_v + max(baseline.overpotential_v - overpotential_v, 0.0)


class SteepRise:
    """Finds a charge that lifts the highest cell far faster than its curve allows, as full LFP does if run as NMC."""

    def __init__(self) -> None:
        self._last: Snapshot | None = None
        self._settled_a = 0.0  # The current that the cells' polarisation has caught up with.
        self._excess_v = 0.0  # The rise that the charge does not explain.

    def check(self, pack: Pack, snapshot: Snapshot) -> list[Finding]:
        last, self._last = self._last, snapshot
        self._settled_a += (snapshot.current_a - self._settled_a) * min(1.0, snapshot.elapsed_s / POLARISATION_S)
        if last is None or not self._is_steady_charge(pack, snapshot, last):
            self._excess_v = 0.0
            return []
        model, high_v = pack.profile.model, max(snapshot.cell_v)
        from_pct = interpolate(model.ocv_v, model.ocv_soc_pct, max(last.cell_v))
        to_pct = from_pct + STEEP_RATIO * 100 * snapshot.moved_ah / pack.capacity_ah
        from_v, to_v = (interpolate(model.ocv_soc_pct, model.ocv_v, pct) for pct in (from_pct, to_pct))
        max_excess_v = MAX_EXCESS * pack.profile.nominal_v
        # One sample adds only a part of the limit, so a reading that jumps does not reach it.
        added_v = min(high_v - max(last.cell_v) - (to_v - from_v), max_excess_v / MIN_STEEP_SAMPLES)
        self._excess_v = max(self._excess_v + added_v, 0.0) if from_pct > LOWEST_PCT else 0.0
        if self._excess_v <= max_excess_v:
            return []
        self._excess_v = 0.0
        remark = f"rose to {high_v:.3f} V far faster than a {pack.chemistry} cell does"
        return [Finding("reading_stuck", Subject("cell", snapshot.cell_v.index(high_v) + 1), high_v, remark)]

    def _is_steady_charge(self, pack: Pack, snapshot: Snapshot, last: Snapshot) -> bool:
        is_all_counted = math.isclose(snapshot.now_s - last.now_s, snapshot.elapsed_s)  # It is not, after a gap.
        is_rising = snapshot.current_a - self._settled_a > RISING_C_RATE * pack.capacity_ah
        return is_all_counted and not is_rising and snapshot.current_a > OFFSET_DEADBANDS * pack.deadband_a
