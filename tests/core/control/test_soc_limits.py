"""The ceiling, the floor and the periodic full charge, on an ideal cell that follows the limits."""

from itertools import pairwise

import pytest
from pydantic import ValidationError

from bmsd.core.curves import interpolate
from tests.support import Bench, config_of

CAPACITY_AH, STEP_S = 100, 20


class Cells:
    def __init__(self, chemistry, soc_pct, **soc_limits):
        self.bench = Bench(chemistry=chemistry, capacity_ah=CAPACITY_AH, soc_limits=soc_limits)
        self.bench.period_s, self.soc_pct, self.limits_a = STEP_S, soc_pct, []
        self.run(60, 0)

    @classmethod
    def from_full(cls, soc_pct, **soc_limits):
        """NMC cells whose estimate is certain, because they have been full."""
        cells = cls("nmc", 100, **soc_limits)
        cells.run((100 - soc_pct) * 3600 / 50, -50)
        return cells

    @property
    def control(self):
        return self.bench.controller.control

    def run(self, seconds, wanted_a):
        model = self.bench.pack.profile.model
        for _ in range(round(seconds / STEP_S)):
            limits = self.bench.decision and self.bench.decision.limits
            current_a = max(-limits.discharge_a, min(wanted_a, limits.charge_a)) if wanted_a else 0.0
            self.soc_pct += 100 * current_a * STEP_S / 3600 / CAPACITY_AH
            past_full_v = 0.1 * max(0.0, self.soc_pct - 100)
            cell_v = interpolate(model.ocv_soc_pct, model.ocv_v, self.soc_pct) + past_full_v + 0.0017 * current_a
            decision = self.bench.step(cell_v=[cell_v] * 4, current_a=current_a)
            self.limits_a.append(decision.limits.charge_a)
        return self.bench.decision


def test_the_charge_stops_at_the_ceiling_and_the_discharge_at_the_floor_with_no_fault():
    cells = Cells.from_full(50, max_pct=80, min_pct=15)
    decision = cells.run(3 * 3600, 20)
    assert (decision.estimate.soc_pct, cells.soc_pct) == (pytest.approx(80, abs=0.3), pytest.approx(80, abs=3))
    assert (decision.limits.charge_a, decision.limits.discharge_a > 0) == (0, True)
    while decision.limits.discharge_a:
        decision = cells.run(STEP_S, -20)
    assert decision.estimate.soc_pct == pytest.approx(15, abs=0.3)
    assert cells.soc_pct == pytest.approx(15, abs=decision.estimate.soc_uncertainty_pct)
    decision = cells.run(3600, -20)
    assert (decision.limits.charge_a > 0, decision.limits.discharge_a) == (True, 0)
    assert [event for event in cells.bench.events if event.kind in ("trip", "warning", "open")] == []


def test_clouds_at_the_ceiling_do_not_make_the_limit_chatter():
    cells = Cells.from_full(75, max_pct=80)
    cells.run(3600, 20)
    cells.limits_a.clear()
    for _ in range(30):  # Each cloud takes a tenth of a point, so the limit returns once in twenty.
        cells.run(60, -6)
        cells.run(60, 20)
    assert sum(not before and bool(after) for before, after in pairwise(cells.limits_a)) == 1


@pytest.mark.parametrize(("every_days", "fills"), [(0.25, True), (0, False)])
def test_the_ceiling_lifts_for_one_full_charge_and_then_holds_again(every_days, fills):
    cells = Cells("nmc", 70, max_pct=80, full_every_days=every_days)
    cells.run(5.9 * 3600, 20)
    assert cells.soc_pct < 83
    cells.run(3 * 3600, 20)
    assert (cells.soc_pct > 97) is fills
    cells.run(1.5 * 3600, -20)
    cells.run(2 * 3600, 20)
    assert cells.bench.decision.estimate.soc_pct == pytest.approx(80, abs=0.5)


def test_the_time_since_a_full_charge_outlasts_a_restart():
    before = Cells("nmc", 70, max_pct=80, full_every_days=0.25)
    before.run(6.1 * 3600, 0)
    bench = Bench(capacity_ah=CAPACITY_AH, soc_limits={"max_pct": 80, "full_every_days": 0.25})
    bench.controller.estimation.restore(before.bench.controller.estimation.save())
    bench.run(1, cell_v=before.bench.values["cell_v"])
    assert bench.controller.control.soc_limiter.is_lifted


def test_charge_to_full_lifts_only_the_configs_ceiling_and_ends_at_full():
    cells = Cells.from_full(75, max_pct=80)
    cells.control.remote.give("charge-to-full")
    cells.control.overrides.give("ceiling", 90, 7200)
    assert cells.run(7000, 20).estimate.soc_pct == pytest.approx(90, abs=0.3)
    cells.run(2 * 3600, 20)
    assert cells.soc_pct > 97
    assert "charge-to-full" not in cells.control.remote


def test_an_order_cannot_raise_the_ceiling():
    cells = Cells.from_full(75, max_pct=80)
    cells.control.remote.give("ceiling", 95)
    assert cells.run(3000, 20).estimate.soc_pct == pytest.approx(80, abs=0.3)


@pytest.mark.parametrize(("soc_pct", "limits", "stops"), [(55, {"max_pct": 30}, True), (55, {"max_pct": 90}, False)])
def test_an_uncertain_estimate_gives_way_to_the_rested_voltage(soc_pct, limits, stops):
    cells = Cells("lfp", soc_pct, **limits)
    decision = cells.bench.decision
    assert decision.estimate.soc_uncertainty_pct > 25
    assert (decision.limits.charge_a == 0) is stops
    assert ["rested voltage" in permit.reason for permit in cells.control.soc_limiter.permits] == [True] * stops


def test_a_ceiling_that_is_raised_lets_the_charge_go_on():
    cells = Cells("lfp", 55)
    cells.control.overrides.give("ceiling", 30)
    assert cells.run(60, 0).limits.charge_a == 0
    cells.control.overrides.give("ceiling", 90)
    assert cells.run(60, 0).limits.charge_a > 0


def test_a_heavy_load_on_the_plateau_is_not_taken_for_the_floor():
    cells = Cells("lfp", 60, min_pct=15)
    assert cells.run(600, -100).limits.discharge_a > 0
    assert cells.control.soc_limiter.goes_by_voltage


def test_a_floor_must_leave_room_under_the_ceiling():
    with pytest.raises(ValidationError, match="at least 5 less than max_pct"):
        config_of(soc_limits={"max_pct": 50, "min_pct": 48})
