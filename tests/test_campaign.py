"""A slice of `make campaign`."""

import pytest

from tests import campaign


@pytest.mark.parametrize("seed", [*range(20), 74, 113, 270])
async def test_a_random_run_has_no_unsafe_outcome(seed):
    unsafe, _ = await campaign.run(seed)
    assert unsafe == set()


@pytest.mark.parametrize("seed", range(20))
async def test_a_random_run_never_moves_the_selector_under_power_or_joins_the_stores(seed):
    unsafe, _ = await campaign.run_with_equipment(seed)
    assert unsafe == set()


async def test_the_judge_notices_a_master_that_is_too_slow():
    sim = {"soc_pct": [101], "charger_a": 0.45, "charger_cell_v": 5}
    unsafe, _ = await campaign.run(0, chemistry="nmc", delays={"over_voltage_s": 30}, sim=sim)
    assert "over-charged" in unsafe


async def test_healthy_cycling_with_noise_and_frame_loss_never_trips():
    trips, _ = await campaign.healthy_cycling(hours=0.25)
    assert trips == []
