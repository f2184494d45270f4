"""Time without readings, in a log or while the daemon was stopped."""

import asyncio

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.gaps import Pace
from bmsd.core.estimation.saved import age_s, stamped
from tests.core.estimation.house import House, feed
from tests.core.estimation.test_moments import Battery
from tests.support import running

HOUR_S = 3600


def flow(house, current_a, rows, first_after_s=10):
    """A row every 10 s. Nothing flows before the first."""
    for row in range(rows):
        house.soc += bool(row) * current_a / 100 * 10 / HOUR_S
        feed(house.estimator, current_a, [house.ocv_v(house.soc) + 0.0012 * current_a], 10 if row else first_after_s)


def covers(house, within):
    estimate = house.estimator.estimate
    return abs(estimate.soc_pct - 100 * house.soc) <= min(within, estimate.soc_uncertainty_pct)


def test_one_gap_does_not_make_the_next_usual_but_a_slow_log_is_no_gap():
    assert list(map(Pace().is_gap, [0, 10, 10, 10, 2000, 2000, 10])) == [False] * 4 + [True, True, False]
    assert list(map(Pace().is_gap, [0, 900, 900, 900, 7200])) == [False] * 4 + [True]


@pytest.mark.parametrize("hours", [0.9, 9])
def test_a_load_on_both_sides_of_a_gap_is_not_counted_through_it(hours):
    house = House("nmc", 0.8, 0, 0)
    flow(house, -36, 61)
    flow(house, -36, 41, first_after_s=hours * HOUR_S)
    assert covers(house, within=6)
    assert house.estimator.counter.discharged_ah == pytest.approx(10, rel=0.02)
    assert house.estimator.energy.discharged_wh == pytest.approx(10 * 3.85, rel=0.03)


@pytest.mark.parametrize(("before", "after"), [(0.1, 0.9), (0.9, 0.3), (0.6, 0.75)])
def test_charge_that_moved_in_a_gap_is_followed_from_the_first_row(before, after):
    house = House("nmc", before, 0, 0)
    flow(house, 0, 20)
    house.soc = after
    flow(house, 0, 1, first_after_s=8 * HOUR_S)
    assert covers(house, within=3)


def test_no_capacity_is_measured_across_a_gap():
    house = House("nmc", 0.02, 0, 0)
    flow(house, 0, 200)
    house.soc = 0.42
    flow(house, 50, 400, first_after_s=2 * HOUR_S)
    house.soc = 0.985
    flow(house, 4, 130)
    assert house.estimator.estimate.soc_pct == 100
    assert house.estimator.measured_capacity_ah is None


def test_a_flat_curve_keeps_its_charge_over_a_gap_but_not_its_certainty():
    battery = Battery().full().go(36, -25, 3.32).go(30, 0, 3.33)
    battery.go(1440, 0, 3.33, every=1440).go(60, -2, 3.328)
    assert battery.covers(83, within=2)
    assert battery.covers(40)


@pytest.mark.parametrize(("stopped_s", "is_vague"), [(20, False), (8 * HOUR_S, True)])
def test_a_long_stop_is_a_gap_and_its_doubt_outlasts_the_next_restart(stopped_s, is_vague):
    estimator = Battery().half().estimator
    for away_s in (stopped_s, 0):
        saved, estimator = stamped(estimator.save(), 1e9), Estimator(LiveConfig(estimator._live.pack))
        estimator.restore(saved, age_s(saved, 1e9 + away_s))
        assert feed(estimator, 0.0, [3.29], 0.0) == []
        assert estimator.estimate.soc_pct == pytest.approx(50, abs=1)
        assert (estimator.estimate.soc_uncertainty_pct > 20) == is_vague


async def test_the_daemon_knows_for_how_long_it_was_stopped(short_dir, monkeypatch):
    stops_s, restore = [], Estimator.restore
    monkeypatch.setattr(Estimator, "restore", lambda *given: (stops_s.append(given[2]), restore(*given)))
    for wall_s in (1.8e9, 1.8e9 + HOUR_S):
        async with running(short_dir, wall=lambda wall_s=wall_s: wall_s):
            await asyncio.sleep(2)
    assert stops_s[-1] == HOUR_S
