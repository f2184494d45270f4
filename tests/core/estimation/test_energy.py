import random

import pytest

from tests.support import Bench

PACK = {"capacity_ah": 100, "poll": {"period_ms": 2000}}


def counted_wh(bench):
    energy = bench.controller.estimator.energy
    return [energy.charged_wh, energy.discharged_wh]


def test_energy_is_voltage_times_current_times_time_in_each_direction():
    bench = Bench(**PACK)
    bench.run(360, cell_v=[3.8] * 4, current_a=20.0)
    bench.run(360, cell_v=[3.7] * 4, current_a=-10.0)
    assert counted_wh(bench) == pytest.approx([4 * 3.8 * 20 / 10, 4 * 3.7 * 10 / 10], rel=0.01)


def test_a_standby_load_under_the_deadband_counts_and_noise_does_not():
    bench, dice = Bench(**PACK), random.Random(1)
    for _ in range(1800):
        bench.step(cell_v=[3.7] * 4, current_a=dice.gauss(-0.2, 0.2))
    assert counted_wh(bench) == pytest.approx([0, 4 * 3.7 * 0.2], abs=0.1)


def test_the_counts_outlast_a_restart_and_an_older_format_starts_from_its_ampere_hours():
    bench = Bench(**PACK)
    bench.run(360, cell_v=[3.8] * 4, current_a=20.0)
    saved = bench.controller.estimation.save()
    older = {key: value for key, value in saved.items() if not key.endswith(("_wh", "since_full_s"))} | {"version": 2}
    for stored, cell_v in ((saved, 3.8), (older, 3.6)):
        restarted = Bench(**PACK)
        restarted.controller.estimation.restore(stored)
        assert counted_wh(restarted) == pytest.approx([4 * cell_v * 2, 0], rel=0.01)
