import math

import pytest

from bmsd.sim.plant import Plant
from tests.support import config_of


def plant_with(outputs=("charge", "discharge"), **sim):
    plant = Plant(config_of(sim=sim).packs["main"])
    plant.outputs = frozenset(outputs)
    plant.solve()
    return plant


def run(plant, seconds):
    for _ in range(seconds):
        plant.advance(1)
        plant.solve()


def test_charge_is_conserved_in_cells_of_unequal_capacity():
    plant = plant_with(charger_a=1, capacity_scale=[1, 0.8])
    run(plant, 1800)
    assert [cell.soc for cell in plant.cells[:2]] == pytest.approx([0.5 + 0.5 / 2.5, 0.5 + 0.5 / 2.0])


def test_the_charger_holds_its_current_and_then_its_voltage():
    plant = plant_with(charger_a=2, soc_pct=[80])
    assert plant.current_a == 2
    run(plant, 2000)
    assert (plant.voltage_v, plant.current_a < 0.2) == (pytest.approx(16.8), True)


@pytest.mark.parametrize(("outputs", "current_a"), [((), 0), (("charge",), 2), (("discharge",), -3)])
def test_the_charger_and_the_load_obey_their_relays(outputs, current_a):
    assert plant_with(outputs, charger_a=2, load_a=3).current_a == current_a


def test_a_cell_sags_warms_and_relaxes():
    plant = plant_with(load_a=5)
    cell = plant.cells[0]
    assert cell.ocv_v - cell.voltage_v == pytest.approx(5 * 0.024)
    run(plant, 300)
    assert 27 < cell.temperature_c < 25 + 5**2 * 0.036 * 300 / 52.5  # under what no cooling would give
    plant.outputs = frozenset()
    plant.solve()
    lag_v = cell.ocv_v - cell.voltage_v
    run(plant, 30)
    assert cell.ocv_v - cell.voltage_v == pytest.approx(lag_v / math.e)


@pytest.mark.parametrize(
    ("drive_v", "current_a"), [(3.6, 0.70), (3.5, 0.65), (3.0, 0.36), (2.7, 0.21), (2.4, 0.06), (2.2, 0.02), (2, 0)]
)
def test_the_mosfet_circuit_draws_the_measured_currents(drive_v, current_a):
    plant = plant_with(soc_pct=[36.5])  # 3.6 V
    plant.bleed_pct[0] = 100 * drive_v / 3.6
    plant.solve()
    assert plant.bleed_a[0] == pytest.approx(current_a, abs=0.01)


def test_a_motor_adds_its_current_at_each_start():
    plant, drawn_a = plant_with(load_a=1, motor_a=4, motor_s=2, motor_every_s=5), []
    for _ in range(7):
        drawn_a.append(-plant.current_a)
        run(plant, 1)
    assert drawn_a == [5, 5, 1, 1, 1, 5, 5]


def test_a_heated_cell_climbs_alone_by_its_heat_capacity():
    plant = plant_with(heating_w={2: 21})
    run(plant, 10)
    assert [cell.temperature_c for cell in plant.cells] == pytest.approx([25, 25 + 210 / 52.5, 25, 25], abs=0.05)


@pytest.mark.parametrize(("obeys", "current_a"), [(True, 0.5), (False, 2)])
def test_a_charger_node_may_ignore_its_set_points(obeys, current_a):
    sim = {"charger_a": 2, "charger_obeys": obeys}
    plant = Plant(config_of(charging={"current_a": 1}, sim=sim).packs["main"])
    plant.outputs, plant.setpoint = frozenset({"charge"}), (16.8, 0.5)
    plant.solve()
    assert plant.current_a == current_a


def test_a_data_sheet_mosfet_has_its_own_threshold_and_is_fully_on_where_the_papers_begins():
    plant = plant_with(soc_pct=[36.5], mosfet="data-sheet")  # 3.6 V
    thresholds_v = {mosfet.threshold_v for mosfet in plant.mosfets}
    assert (len(thresholds_v), min(thresholds_v) >= 0.4, max(thresholds_v) <= 1) == (len(plant.cells), True, True)
    assert plant.unregulated_a(0, 100 * 2.2 / 3.6) == pytest.approx(3.6 / 5.075, abs=0.01)
