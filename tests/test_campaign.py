"""A slice of `make campaign`, and proof that its judges can fail a run."""

import pytest

from tests.campaign import banks, bought, empty, equipment, healthy, leaf, skew, slow, sudden, vehicle, winter, year
from tests.sim.hardware import CELL_DEVICES

STEADY = {"chemistry": "nmc", "relays": {}, "limits": {}}


@pytest.mark.parametrize(
    ("run", "seed"),
    [
        *((sudden.run, seed) for seed in range(30)),
        *((slow.run, seed) for seed in [*range(6), 42, 515, 766]),
        *((equipment.run, seed) for seed in range(15)),
        *((bought.run, seed) for seed in range(10)),
        *((banks.run, seed) for seed in range(3)),
        *((empty.run, seed) for seed in [1, 2, 12, 61]),
        *((skew.run, seed) for seed in [*range(3), 17, 37, 90]),
        (leaf.run, 0),
        (vehicle.run, 0),
    ],
    ids=lambda value: getattr(value, "__module__", value),
)
async def test_a_random_run_harms_no_cell_and_keeps_the_lights_on(run, seed):
    verdict = await run(seed)
    assert not verdict.has_failed, verdict


async def test_the_judge_notices_a_master_that_is_too_slow():
    sim = {"soc_pct": [101], "charger_a": 0.45, "charger_cell_v": 5}
    verdict = await sudden.run(0, **STEADY, delays={"over_voltage_s": 30}, sim=sim)
    assert "over-charged" in verdict.harm


async def test_the_judge_allows_a_quick_board_none_of_a_slow_ones_time():
    pack = {"devices": [CELL_DEVICES["bmw-i3"], {"driver": "lem-cab"}], "buses": {}, "charging": None, "sensors": {}}
    sim = {"soc_pct": [101], "charger_a": 18, "charger_cell_v": 5}
    verdict = await bought.run(0, **pack, chemistry="nmc", delays={"over_voltage_s": 2.5}, sim=sim)
    assert "over-charged" in verdict.harm


async def test_the_judge_notices_a_house_that_stays_dark():
    verdict = await sudden.run(0, **STEADY, delays={"release_s": 300}, sim={"load_a": 3})
    assert verdict.dark_s > 120


async def test_the_judge_notices_a_latch_with_no_damage():
    """The sensor's offset is more than the config allows for, and so is taken for a weld."""
    sensors, sim = {"current_offset_max_a": 0.03}, {"current_offset_a": -0.1, "soc_pct": [1]}
    verdict = await sudden.run(0, **STEADY, sensors=sensors, sim=sim)
    assert "current_while_open" in verdict.unearned


async def test_the_judge_notices_a_bank_that_goes_on_being_charged():
    verdict = await banks.run(19, limits={"charge_min_temperature_c": -15, "cold_charge": []})
    assert verdict.harm == {"the charge limit stays above zero", "the charge goes on"}


async def test_the_judge_notices_healthy_banks_that_are_limited_to_zero():
    verdict = await banks.run(2, delays={"release_s": 300})
    assert verdict.uncharged_s > 0


async def test_the_judge_notices_an_empty_pack_that_cannot_be_recharged():
    verdict = await empty.run(0, chemistry="nmc", sim={"soc_pct": [5], "load_a": 20, "ambient_c": -5})
    assert verdict.uncharged_s > 0


async def test_the_judge_notices_a_skew_that_trips():
    sim = {"resistance_scale": [3], "cell_age_ms": [10_000]}
    verdict = await skew.run(0, chemistry="nmc", sensors={"pack_voltage": True}, sim=sim)
    assert "trip cell_sum_mismatch" in verdict.unearned


@pytest.mark.parametrize(("start_hour", "soc_pct", "reaches_v"), [(12, 86, 4.05), (19, 12, 3.4)], ids=["full", "empty"])
async def test_a_leaf_is_filled_and_emptied_by_an_inverter_that_ignores_zero_limits(start_hour, soc_pct, reaches_v):
    verdict, extremes_v = await leaf.day(0.1, start_hour, soc_pct, house_w=2000)
    assert not verdict.has_failed, verdict
    assert pytest.approx(reaches_v, abs=0.015) in extremes_v


async def test_in_a_winter_morning_the_heater_lets_a_frozen_pack_charge():
    week = await winter.run(days=0.07, start_hour=10)
    assert week.trips == ["charge_under_temperature"]
    assert 0 < week.coldest_charge_c < 5
    assert len(week.generator_starts_s) == 1
    assert week.errors_pct == pytest.approx([0, 0], abs=1)


@pytest.mark.parametrize("chemistry", year.CELLS)
@pytest.mark.parametrize("first_day", [0, 190])
def test_a_day_of_a_noisy_house_raises_nothing_unearned(chemistry, first_day):
    house = year.run(chemistry, first_day=first_day, days=1)
    assert not house.verdict.has_failed, house.verdict
    assert house.charged_ah > 0 or first_day == 0  # Winter's cells may be too cold all day.


def test_the_years_judge_notices_a_limit_that_a_motor_trips():
    verdict = year.run("lfp", first_day=190, days=0.6, limits={"discharge_surge_a": 111}).verdict
    assert verdict.dark_s > 0
    assert any("trip discharge_over_current" in text for text in verdict.unearned)


async def test_healthy_cycling_with_noise_and_frame_loss_never_trips():
    trips, _ = await healthy.healthy_cycling(hours=0.25)
    assert trips == []
