import asyncio

import pytest

from tests.support import Bench, closed_loop, swings


def limits_at(**readings):
    return Bench().run(0.3, **readings).limits


def test_limits_are_unknown_until_everything_has_been_read():
    limits = limits_at(temperature_c=[None])
    assert (limits.charge_a, limits.discharge_a, limits.charge_v) == (None, None, None)


def test_in_the_middle_the_limits_stay_a_tenth_under_the_trips():
    limits = limits_at(cell_v=[3.8] * 4)
    assert (limits.charge_a, limits.discharge_a, limits.charge_v) == pytest.approx((2.25, 4.5, 16.8))


def test_near_the_ends_the_worst_cell_sets_them_by_the_power_formula():
    bench = Bench()
    limits = bench.run(0.3, cell_v=[3.2, 3.7, 3.7, 4.15]).limits
    ohm = bench.controller.estimator.pulse_ohm(25)
    assert limits.charge_w == pytest.approx(4 * 4.2 * (4.2 - 4.15) / ohm)
    assert limits.discharge_w == pytest.approx(4 * 3.12 * (3.2 - 3.12) / ohm)
    assert limits.charge_v == pytest.approx(14.75 + 4 * 0.05)


def test_the_voltage_limit_is_never_under_the_packs_own_voltage():
    limits = limits_at(cell_v=[4.0, 4.0, 4.0, 4.24])
    assert (limits.charge_a, limits.charge_v) == (0, pytest.approx(16.24))


@pytest.mark.parametrize(("temperature_c", "share"), [(0.5, 0), (4.5, 0.5), (8, 1), (37, 1), (40.5, 0.5), (44, 0)])
def test_charging_is_derated_towards_its_temperature_limits(temperature_c, share):
    assert limits_at(cell_v=[3.6] * 4, temperature_c=[25.0, temperature_c]).charge_a == pytest.approx(2.25 * share)


def test_the_lowest_derating_wins_falls_at_once_and_rises_slowly():
    bench = Bench()
    bench.run(1)
    warm, nearly_full = {"temperature_c": [40.5], "cell_v": [3.6] * 4}, {"temperature_c": [25.0], "cell_v": [4.199] * 4}
    assert bench.run(0.2, **warm).limits.charge_a == pytest.approx(1.125)
    seen_a = [bench.run(0.5, **readings).limits.charge_a for readings in [nearly_full, warm] * 20]
    assert max(seen_a) < 0.05
    assert bench.run(6, **warm).limits.charge_a == pytest.approx(seen_a[-1] + 2.5 / 10)


def test_one_sample_does_not_move_a_limit_but_a_trip_zeroes_its_own_direction():
    bench = Bench()
    bench.run(1, cell_v=[3.8] * 4)
    assert bench.step(cell_v=[3.8, 4.9, 3.8, 3.8]).limits.charge_a == 2.25
    assert bench.step(cell_v=[3.8] * 4).limits.charge_a == 2.25
    limits = bench.run(0.2, current_a=3.0).limits
    assert (limits.charge_a, limits.discharge_a) == (0, 4.5)


def test_a_charge_that_one_full_cell_has_tapered_to_nothing_still_balances():
    bench = Bench()
    assert bench.run(1, cell_v=[4.1, 4.2, 4.1, 4.1]).balancing == []
    bench.run(1, current_a=0.5)
    assert bench.run(10, current_a=0.0).balancing == [2]
    bench.step(current_a=-0.5)
    assert bench.run(1, current_a=0.0).balancing == []


def obey(rig, lag_cycles, charge):
    """A charger or a load that follows the limits, late. Returns the limits that it saw."""
    seen_a = []

    def follow(cycle):
        limits = rig.decision.limits
        seen_a.append((limits.charge_a if charge else limits.discharge_a) or 0)
        late_a = seen_a[-lag_cycles] if len(seen_a) > lag_cycles else 0
        rig.set(charger_a=late_a * charge, load_a=late_a * (not charge), charger_cell_v=5)

    rig.control_loop.observers.append(follow)
    return seen_a


@pytest.mark.parametrize(("chemistry", "soc_pct"), [("nmc", [75, 88, 78, 75]), ("lfp", [88, 95, 89, 88])])
@pytest.mark.parametrize("resistance_scale", [1, 2.5])
async def test_a_charger_that_follows_the_limits_fills_an_unbalanced_pack_calmly(chemistry, soc_pct, resistance_scale):
    sim = {"soc_pct": soc_pct, "resistance_scale": [1, resistance_scale, 1, 1]}
    async with closed_loop(chemistry=chemistry, poll={"period_ms": 1000}, sim=sim) as rig:
        seen_a = obey(rig, lag_cycles=3, charge=True)
        await rig.until(lambda: min(cell.soc for cell in rig.plant.cells) > 0.955, limit_s=9000, every_s=10)
        assert rig.trips == []
        assert swings(seen_a, 0.25) <= 2  # It may dip at the knee and climb back to what the bleed takes, once.


async def test_a_load_that_follows_the_limits_empties_a_cold_pack_with_no_trip():
    sim = {"soc_pct": [30, 25, 30, 30], "ambient_c": -5, "resistance_scale": [1, 1.5]}
    async with closed_loop(limits={"charge_min_temperature_c": -10}, poll={"period_ms": 1000}, sim=sim) as rig:
        seen_a = obey(rig, lag_cycles=3, charge=False)
        await asyncio.sleep(2500)
        assert (rig.trips, rig.plant.cells[1].soc < 0.04, swings(seen_a[200:], 0.25)) == ([], True, 0)


@pytest.mark.parametrize(("coldest_c", "c_rate"), [(10, 0.3), (12.5, 0.4), (15, 0.5), (25, 1)])
def test_cold_lfp_is_offered_nine_tenths_of_its_table(coldest_c, c_rate):
    bench = Bench(chemistry="lfp", capacity_ah=100)
    limits = bench.run(0.3, cell_v=[3.0] * 4, temperature_c=[25.0, coldest_c]).limits
    assert limits.charge_a == pytest.approx(0.9 * 100 * c_rate)


def test_a_config_replaces_the_cold_table():
    table = [{"temperature_c": 10, "c_rate": 0.1}, {"temperature_c": 20, "c_rate": 0.3}]
    bench = Bench(limits={"cold_charge": table})
    assert bench.run(0.3, cell_v=[3.6] * 4, temperature_c=[15.0]).limits.charge_a == pytest.approx(0.9 * 2.5 * 0.2)
