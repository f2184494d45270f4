import asyncio
from statistics import fmean, stdev

import pytest
from pydantic import ValidationError

from bmsd.config.sim import Conditions
from bmsd.sim.sensors import Sensors
from tests.sim.test_plant import plant_with, run
from tests.support import closed_loop


def sensors_with(**sim):
    return Sensors(plant_with(**{"noise_mv": 0} | sim))


def test_noise_is_seeded():
    first, again, other = (sensors_with(seed=seed, noise_mv=1).cell_v(0) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("error", "reads_a"),
    [
        ({"reads": "nothing"}, None),
        ({"reads": 7}, 7),
        ({"gain": 0}, 0),
        ({"gain": -1, "offset": 0.5}, 2.5),
        ({"drift_per_h": 6}, -1),
    ],
)
def test_a_sensor_error_spoils_its_own_reading_only(error, reads_a):
    sensors = sensors_with(load_a=2, sensor_errors={"current": error})
    sensors.current_a()
    run(sensors.plant, 600)
    assert sensors.current_a() == pytest.approx(reads_a)
    assert sensors.cell_v(0) == sensors.plant.cells[0].voltage_v


def test_a_frozen_reading_holds_until_it_is_mended_and_freezes_afresh():
    sensors = sensors_with(charger_a=2, sensor_errors={"cell 2": {"reads": "frozen"}})
    plant, frozen, first_v = sensors.plant, sensors.plant.conditions, sensors.cell_v(1)
    run(plant, 600)
    assert sensors.cell_v(1) == first_v < sensors.cell_v(0) - 0.1
    for plant.conditions in (Conditions(), frozen):
        assert sensors.cell_v(1) == plant.cells[1].voltage_v


def test_an_error_may_be_noise_or_touch_only_some_samples():
    errors = {"pack voltage": {"noise": 0.1}, "temperature 1": {"reads": "nothing", "share": 0.25}}
    sensors = sensors_with(sensor_errors=errors)
    assert stdev(sensors.pack_v() for _ in range(1000)) == pytest.approx(0.1, rel=0.1)
    assert fmean(sensors.temperature_c(0, 0) is None for _ in range(1000)) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(("is_mean", "swing_a"), [(True, 0), (False, 2)])
def test_ripple_shows_in_the_voltages_and_in_an_instants_current(is_mean, swing_a):
    sensors = sensors_with(load_a=2, ripple=0.5, current_is_mean=is_mean)
    volts, amps = zip(*((sensors.cell_v(0), sensors.current_a()) for _ in range(1000)), strict=True)
    assert (max(volts) - min(volts), max(amps) - min(amps)) == pytest.approx((2 * 0.024, swing_a), rel=0.01)
    assert fmean(amps) == pytest.approx(-2, abs=0.1)


def test_each_reading_shows_a_load_step_once_the_step_is_as_old_as_its_sample():
    sensors = sensors_with(cell_age_ms=[0, 150], current_age_ms=250)
    plant, rested_v = sensors.plant, sensors.cell_v(0)
    run(plant, 1)
    plant.conditions = Conditions(load_a=2)
    sags_v, currents_a = [], []
    for _ in range(4):
        plant.solve()
        sags_v.append([round(rested_v - sensors.cell_v(index), 3) for index in range(2)])
        currents_a.append(sensors.current_a())
        plant.advance(0.1)
    # 2 A through 24 milliohms is 48 mV.
    assert sags_v == [[0.048, 0], [0.048, 0], [0.048, 0.048], [0.048, 0.048]]
    assert currents_a == [0, 0, 0, -2]


def test_a_sensor_that_does_not_exist_is_refused():
    with pytest.raises(ValidationError, match="pack voltage"):
        Conditions(sensor_errors={"curent": {}})


async def test_replies_come_late_by_the_latency():
    async with closed_loop(cells=1, sim={"latency_ms": 4}) as rig:
        await rig.closed()
        await asyncio.sleep(0.05)
        rig.listen()
        await asyncio.sleep(0.1)
        first_s, second_s, *_ = sorted({time_s for time_s, _, _ in rig.frames})
        assert second_s - first_s == pytest.approx(0.004)


async def test_a_scripted_stall_drains_the_cells_only_until_the_lease_ends():
    async with closed_loop(sim={"load_a": 2.5, "steps": [{"at_s": 10, "stall_s": 100}]}) as rig:
        await asyncio.sleep(111)
        assert "late_cycle" in rig.trips
        assert (0.5 - rig.plant.cells[0].soc) * 3600 == pytest.approx(11, abs=0.5)  # seconds at 1 C
