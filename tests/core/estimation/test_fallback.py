import asyncio
import math

import pytest

from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.soc_filter import SocFilter
from bmsd.core.types import BOTH, DISCHARGE, Estimate
from tests.support import Bench, names, running


def broken(*_):
    raise ZeroDivisionError("a bug")


def not_a_number(estimator, *_):
    estimator.estimate = Estimate(math.nan)
    return []


BUGS = [
    (SocFilter, "count", broken),
    (Estimator, "step", broken),
    (Estimator, "step", not_a_number),
    (Estimator, "pulse_ohm", broken),
    (Estimator, "pulse_ohm", lambda *_: 0.0),
]


@pytest.mark.parametrize("bug", BUGS)
def test_a_fault_in_the_estimate_warns_halves_the_limits_and_leaves_protection_working(bug, monkeypatch):
    bench = Bench()
    bench.run(2, cell_v=[3.7] * 4)
    monkeypatch.setattr(*bug)
    decision = bench.run(200)
    assert (decision.outputs, [cause.name for cause in decision.warnings]) == (BOTH, ["estimate_failed"])
    assert 0 < decision.limits.charge_a <= 2.5 / 2
    assert 0 < decision.limits.discharge_a <= 5 / 2
    assert 30 < decision.estimate.soc_pct < 70  # NMC at 3.7 V
    assert decision.estimate.soc_uncertainty_pct == 100
    assert bench.seconds_until(names, cell_v=[3.7, 4.3, 3.7, 3.7]) == 0.2
    assert bench.decision.allowed == DISCHARGE
    assert [event.kind for event in bench.events if event.name == "estimate_failed"] == ["warning"]


def test_the_estimate_comes_back_by_itself_with_its_counters(monkeypatch):
    bench = Bench()
    bench.run(36, current_a=-1.0)
    bench.controller.estimation.save()
    with monkeypatch.context() as patch:
        patch.setattr(Estimator, "step", broken)
        bench.run(70, current_a=0.0)
    bench.seconds_until(lambda decision: not decision.warnings, limit_s=130)
    assert bench.decision.estimate.soc_uncertainty_pct < 50
    assert bench.controller.estimator.counter.discharged_ah == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize("damage", [{"charge": [[0.5]]}, {"capacity_ah": 7}])
def test_a_saved_state_that_cannot_be_used_does_not_keep_the_estimate_out(damage):
    first, second = Bench(), Bench()
    first.step()
    second.controller.estimation.restore(first.controller.estimation.save() | damage)
    assert [cause.name for cause in second.step().warnings] == ["estimate_failed"]
    assert second.run(190).warnings == []


async def test_the_daemon_outlives_an_estimator_that_can_neither_step_nor_save(short_dir, monkeypatch):
    monkeypatch.setattr(Estimator, "step", broken)
    monkeypatch.setattr(Estimator, "save", broken)
    async with running(short_dir) as service:
        await asyncio.sleep(65)
        pack = service.status()["packs"]["main"]
        assert service.plant.outputs == BOTH
    assert (pack["health"], "ZeroDivisionError" in pack["summary"]) == ("warning", True)
