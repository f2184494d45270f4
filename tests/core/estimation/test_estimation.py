"""Against the simulator, whose cells the built-in models only resemble."""

import asyncio

import pytest

from tests.support import Bench, closed_loop

SLOW = {"period_ms": 2000}


def true_pct(rig):
    return 100 * min(cell.soc for cell in rig.plant.cells)


def soc_pct(rig):
    return rig.decision.estimate.soc_pct


async def hold(rig, seconds, **conditions):
    rig.set(**{"charger_a": 0, "load_a": 0} | conditions)
    await asyncio.sleep(seconds)


def test_nothing_is_made_up_before_it_is_measured():
    bench = Bench()
    assert bench.run(5, cell_v=[3.6, None, 3.6, 3.6]).estimate.soc_pct is None
    bench.run(100, cell_v=[3.6] * 4)
    estimator = bench.controller.estimator
    assert estimator.resistances.ohm == [capacity.ah for capacity in estimator.tracker.cells.capacities] == [None] * 4


def test_the_pack_is_empty_with_its_weakest_cell_and_full_with_its_fullest():
    assert Bench().run(1, cell_v=[3.9, 4.2, 3.9, 3.9]).estimate.soc_pct == 100
    empty = Bench().run(1, cell_v=[3.9, 2.4, 3.9, 3.9]).estimate
    assert (empty.soc_pct, empty.remaining_wh) == pytest.approx((0, 0), abs=0.3)
    assert Bench().run(1, cell_v=[4.2] * 4).estimate.remaining_wh == pytest.approx(4 * 2.5 * 3.68, rel=0.01)


def test_coulomb_counting_counts_and_terminal_voltage_does_not():
    def after_a_quarter_is_drawn(**pack):
        bench = Bench(poll={"period_ms": 1000}, **pack)
        bench.step(cell_v=[4.2] * 4)
        return bench.run(900, current_a=-2.5).estimate.soc_pct

    assert after_a_quarter_is_drawn(estimation={"method": "coulomb"}) == pytest.approx(75)
    assert after_a_quarter_is_drawn(estimation={"method": "voltage"}) == 100
    assert after_a_quarter_is_drawn(sensors={"current": "none"}) == 100


@pytest.mark.parametrize("spike_v", [2.0, 4.9])
def test_a_spike_at_start_up_or_later_leaves_no_lasting_error(spike_v):
    expected_pct = Bench(cells=1).run(1, cell_v=[3.7]).estimate.soc_pct
    bench = Bench(cells=1, poll={"period_ms": 1000})
    bench.step(cell_v=[spike_v])
    assert bench.run(300, cell_v=[3.7]).estimate.soc_pct == pytest.approx(expected_pct, abs=3)
    assert bench.step(cell_v=[spike_v]).estimate.soc_pct == pytest.approx(expected_pct, abs=3)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize("method", ["kalman", "coulomb"])
async def test_it_re_anchors_at_full_never_passes_100_and_moves_as_soon_as_the_current_reverses(chemistry, method):
    sim = {"soc_pct": [60], "current_offset_a": 0.015, "capacity_scale": [0.85]}
    async with closed_loop(chemistry=chemistry, cells=1, poll=SLOW, estimation={"method": method}, sim=sim) as rig:
        seen_pct = []
        rig.control_loop.observers.append(lambda cycle: seen_pct.append(soc_pct(rig)))
        await hold(rig, 6000, charger_a=2)
        assert (soc_pct(rig), max(seen_pct)) == (100, 100)
        await hold(rig, 36, load_a=2.5)
        assert soc_pct(rig) == pytest.approx(99, abs=0.5)


@pytest.mark.parametrize("offset_a", [0.04, -0.04])
async def test_a_sensors_offset_is_learned_instead_of_counted(offset_a):
    sensors = {"current_deadband_a": 0.1}
    async with closed_loop(
        cells=1, poll=SLOW, sensors=sensors, sim={"soc_pct": [70], "current_offset_a": offset_a}
    ) as rig:
        await asyncio.sleep(10)
        before_pct = soc_pct(rig)
        await asyncio.sleep(6 * 3600)  # Counting alone would drift by 9.6 points.
        assert soc_pct(rig) == pytest.approx(before_pct, abs=2)
        assert rig.control_loop.controllers["main"].estimator.current_offset_a == pytest.approx(offset_a, rel=0.2)


async def test_bled_charge_is_counted_for_its_own_cell():
    pack = {"cells": 2, "estimation": {"method": "coulomb"}, "balancing": {"at_rest": True}}
    async with closed_loop(**pack, poll=SLOW, sim={"soc_pct": [60, 90]}) as rig:
        await asyncio.sleep(1)
        tracker = rig.control_loop.controllers["main"].estimator.tracker
        before = tracker.socs[1]
        await asyncio.sleep(1500)
        assert before - tracker.socs[1] == pytest.approx(0.9 - rig.plant.cells[1].soc, rel=0.1)


@pytest.mark.parametrize("ambient_c", [10, 25])
@pytest.mark.parametrize(("period_ms", "trimmed_mean"), [(100, False), (100, True), (1000, False)])
async def test_an_aged_cells_resistance_is_found_within_10_percent_and_gives_its_health(
    ambient_c, period_ms, trimmed_mean
):
    estimation = {"new_resistance_mohm": 24, "worn_resistance_mohm": 48}
    sim = {"resistance_scale": [1, 1.6], "ambient_c": ambient_c}
    async with closed_loop(
        cells=2, poll={"period_ms": period_ms}, estimation=estimation, sensors={"trimmed_mean": trimmed_mean}, sim=sim
    ) as rig:
        for load_a in (0, 2.5, 0, 2.5, 0, 2.5, 0):
            await hold(rig, 10.05, load_a=load_a)
        resistances = rig.control_loop.controllers["main"].estimator.resistances
        assert resistances.ohm == pytest.approx([0.024, 1.6 * 0.024], rel=0.1)
        assert [resistances.soh_pct(ohm) for ohm in (0.02, 0.024, 0.0384, 0.06)] == pytest.approx([100, 100, 40, 0])


def test_health_stays_unknown_with_no_figure_for_a_new_cell():
    assert Bench().controller.estimator.resistances.soh_pct(0.03) is None


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
async def test_an_aged_cells_capacity_is_found_within_3_percent(chemistry):
    sim = {"soc_pct": [95], "capacity_scale": [0.8], "resistance_scale": [1.5], "current_offset_a": 0.003}
    async with closed_loop(chemistry=chemistry, cells=1, poll=SLOW, sim=sim) as rig:
        await hold(rig, 2500, charger_a=1.25)
        rig.set(charger_a=0, load_a=1.25)
        await rig.until(lambda: rig.trips, limit_s=9000, every_s=10)
        await hold(rig, 1500)
        estimator = rig.control_loop.controllers["main"].estimator
        assert estimator.tracker.cells.capacities[0].ah == pytest.approx(2.0, rel=0.03)
        assert estimator.counter.discharged_ah == pytest.approx(2.0 * (1 - rig.plant.cells[0].soc), rel=0.02)
        await hold(rig, 2900, charger_a=1.25)
        assert soc_pct(rig) == pytest.approx(true_pct(rig), abs=4)


def restarted(first, cell_v, **pack):
    second = Bench(**pack)
    second.controller.estimator.restore(first.controller.estimator.save())
    second.step(cell_v=cell_v)
    return second


def test_a_restart_keeps_the_charge_that_a_flat_curve_could_not_tell():
    first = Bench(chemistry="lfp", poll={"period_ms": 1000}, estimation={"method": "coulomb"})
    first.step(cell_v=[3.5] * 4)
    first.run(2160, cell_v=[3.25] * 4, current_a=-2.5)
    for _ in range(3):
        first = restarted(first, [3.29] * 4, chemistry="lfp")
        assert first.decision.estimate.soc_pct == pytest.approx(40, abs=0.1)
        assert first.controller.estimator.counter.discharged_ah == pytest.approx(1.5)
        assert "pack_changed" not in [event.name for event in first.events]


@pytest.mark.parametrize(
    ("chemistry", "before_v", "after_v"), [("nmc", 4.0, 3.85), ("lfp", 3.3, 3.0), ("lfp", 3.2, 3.5)]
)
def test_a_pack_that_changed_while_the_daemon_was_off_is_noticed(chemistry, before_v, after_v):
    first = Bench(chemistry=chemistry)
    first.run(2, cell_v=[before_v] * 4)
    second = restarted(first, [after_v] * 4, chemistry=chemistry)
    afresh_pct = Bench(chemistry=chemistry).step(cell_v=[after_v] * 4).estimate.soc_pct
    assert second.decision.estimate.soc_pct == pytest.approx(afresh_pct, abs=0.5)
    assert "pack_changed" in [event.name for event in second.events]


def test_what_was_saved_for_another_pack_is_ignored_and_a_start_with_no_readings_loses_nothing():
    first = Bench()
    first.run(10, current_a=-2.0)
    assert restarted(first, [3.6] * 5, cells=5).controller.estimator.counter.discharged_ah == 0
    assert restarted(first, [None] * 4).controller.estimator.save() == first.controller.estimator.save()
