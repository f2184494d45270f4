"""Weeks on a cell that bmsd has no model of."""

import json

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.soc_filter import GAIN, SOC, SocFilter
from tests.core.estimation.house import AH, House, feed, pack_of

CELLS = [("nmc", 1.5, 0.004), ("nmc", -1.5, -0.002), ("lfp", -2, 0.004), ("lfp", 2, -0.002)]


def after_a_summer(chemistry="nmc", makes=1.5, offset_c=0.004):
    house = House(chemistry, 0.999, makes, offset_c)
    house.live(8, full_every=2)
    return house


@pytest.mark.parametrize(("chemistry", "makes", "offset_c"), CELLS)
def test_two_full_charges_teach_the_sensors_offset_and_the_count_then_holds(chemistry, makes, offset_c):
    house = House(chemistry, 0.999, makes, offset_c)
    assert house.live(4, full_every=4)[1] >= 0.9
    assert house.estimator.current_offset_a == pytest.approx(AH * offset_c, abs=0.02)
    rms, inside, claim = house.live(4, full_every=4)
    assert (rms < 2, inside >= 0.9, claim < 5) == (True, True, True)
    assert not house.estimator.estimate.full_charge_due


@pytest.mark.parametrize(("chemistry", "makes", "offset_c"), CELLS)
def test_with_no_full_charge_it_stays_vague_and_true_and_asks_for_one(chemistry, makes, offset_c):
    house = House(chemistry, 0.6, makes, offset_c)
    assert not house.estimator.estimate.full_charge_due
    _, inside, claim = house.live(8)
    assert inside >= 0.9
    assert 7 < claim < {"nmc": 15, "lfp": 35}[chemistry]  # 50 mV is some 6 points of NMC
    assert house.estimator.estimate.full_charge_due
    house.restart()
    assert house.estimator.estimate.full_charge_due
    house.live(1, full_every=1)
    assert not house.estimator.estimate.full_charge_due


def test_no_full_charge_is_asked_of_a_pack_whose_limits_stop_short_of_one():
    estimator = Estimator(LiveConfig(pack_of("nmc", limits={"cell_max_v": 4.1})))
    for _ in range(30):
        feed(estimator, 0.0, [3.7], 3600)
    assert estimator.estimate.soc_uncertainty_pct > 10
    assert not estimator.estimate.full_charge_due


def test_a_sensor_whose_offset_changes_is_learned_anew():
    house = after_a_summer()
    house.offset_c = 0.002
    house.live(4, full_every=2)
    assert house.estimator.current_offset_a == pytest.approx(0.2, abs=0.03)


def test_the_cells_own_curve_is_learned_and_tells_the_charge_better_than_the_model():
    house = after_a_summer()
    curve = house.estimator.tracker.voltage.own_curve()
    assert len(curve) >= 8
    assert [ocv_v for _, ocv_v in curve] == pytest.approx([house.ocv_v(soc) for soc, _ in curve], abs=0.02)

    def error_from_voltage_pct(estimator):
        return abs(50 * sum(estimator.tracker.voltage.bounds(house.ocv_v(0.7))) - 70)

    house.restart()
    assert error_from_voltage_pct(house.estimator) < 3 < 5 < error_from_voltage_pct(House("nmc", 0.7, 1.5, 0).estimator)


def test_what_is_learned_outlives_a_restart_but_not_the_pack():
    house = after_a_summer()
    before, saved = house.estimator, house.estimator.save()
    assert json.loads(json.dumps(saved)) == saved
    assert house.restart() == []
    assert house.estimator.current_offset_a == before.current_offset_a
    assert len(house.estimator.tracker.voltage.own_curve()) == len(before.tracker.voltage.own_curve())
    assert house.estimator.estimate.soc_pct == pytest.approx(before.estimate.soc_pct, abs=0.1)
    assert house.live(2, full_every=2)[0] < 2

    house.soc = 0.2
    assert [event.name for event in house.restart()] == ["pack_changed"]
    assert (house.estimator.current_offset_a, house.estimator.tracker.voltage.own_curve()) == (0, [])


def test_a_new_model_keeps_the_charge_and_drops_the_curve():
    house = after_a_summer()
    before_pct = house.estimator.estimate.soc_pct
    lifted = [house.ocv_v(pct / 100) for pct in house.pack.cell_model.ocv_soc_pct]
    house.restart(
        house.pack.model_copy(update={"cell_model": house.pack.cell_model.model_copy(update={"ocv_v": lifted})})
    )
    assert house.estimator.estimate.soc_pct == pytest.approx(before_pct, abs=0.1)
    assert house.estimator.tracker.voltage.own_curve() == []


def test_a_zero_that_protection_learns_is_not_taken_off_twice():
    house = after_a_summer(offset_c=0.008)
    house.estimator.zero_a, house.offset_c = 0.8, 0.0
    assert house.live(2, full_every=2)[0] < 1.5
    assert house.estimator.current_offset_a == pytest.approx(0.8, abs=0.03)


def test_format_1_keeps_its_charge_and_health_but_not_its_certainty():
    stored = {
        "pack": ["lfp", 2, AH],
        "charge": [[0.4, 0.002, 0.003], [0.45, 0.002, 0.003]],
        "c_rate": 0.0,
        "capacity_ah": [90.0, None],
        "resistance_ohm": [0.001, 0.002],
        "charged_ah": 12.0,
        "discharged_ah": 34.0,
    }
    estimator = Estimator(LiveConfig(pack_of("lfp", cells=2)))
    estimator.restore(stored)
    assert feed(estimator, 0.0, [3.29, 3.29], 0.0) == []
    assert estimator.tracker.socs == pytest.approx([0.4, 0.45])
    assert estimator.estimate.soc_uncertainty_pct > 15
    saved = estimator.save()
    kept = ("pack", "capacity_ah", "resistance_ohm", "charged_ah", "discharged_ah")
    assert (saved["version"], [saved[key] for key in kept]) == (4, [stored[key] for key in kept])


def test_a_count_that_has_drifted_for_days_is_the_same_pack_and_teaches_the_right_offset():
    house = House("nmc", 0.6, 0, -0.003, estimation={"method": "coulomb"})
    house.live(4)
    assert house.restart() == []
    house.live(1, full_every=1)
    assert house.estimator.current_offset_a == pytest.approx(-0.3, abs=0.1)


def test_a_count_that_ran_past_full_is_the_same_pack():
    house = House("nmc", 0.999, 0, 0)
    saved = house.estimator.save()
    saved["charge"][0][0] = 1.06
    estimator = Estimator(LiveConfig(house.pack))
    estimator.restore(saved)
    assert feed(estimator, 0.0, [4.18], 0.0) == []


@pytest.mark.parametrize("keys", [{"estimation": {"method": "voltage"}}, {"limits": {"cell_max_v": 4.1}}])
def test_a_full_charge_is_no_longer_due_once_the_config_leaves_no_way_to_see_one(keys):
    house = House("nmc", 0.6, 0, 0)
    for _ in range(30):
        feed(house.estimator, 0.0, [house.ocv_v(0.6)], 3600)
    assert house.estimator.estimate.full_charge_due
    house.restart(pack_of("nmc", **keys))
    assert not house.estimator.estimate.full_charge_due


def test_doubt_about_the_charge_adds_none_about_the_capacity():
    charge = SocFilter(0.03)
    charge.start(1.0, 0.005)
    charge.count(-0.5, 0.0, 0.0)
    charge.impose(SOC, 0.4, 0.1)
    assert (charge.sigma(SOC), charge.sigma(GAIN)) == pytest.approx((0.1, 0.03))


@pytest.mark.parametrize(
    ("chemistry", "trickle_a", "trickle_v", "drawn_v"), [("nimh", 4, 1.43, 1.29), ("lead-acid-2v", 0.8, 2.27, 2.09)]
)
def test_days_of_trickle_into_a_full_cell_are_not_learned_as_an_offset(chemistry, trickle_a, trickle_v, drawn_v):
    estimator = Estimator(LiveConfig(pack_of(chemistry)))
    for _ in range(3 * 288):
        feed(estimator, trickle_a, [trickle_v], 300)
    assert estimator.estimate.soc_uncertainty_pct >= 1
    for left in range(120, 0, -1):
        feed(estimator, -3, [drawn_v + left / 3000], 300)
    assert estimator.current_offset_a == pytest.approx(0, abs=trickle_a / 4)
    assert abs(estimator.estimate.soc_pct - 70) <= estimator.estimate.soc_uncertainty_pct


def test_a_curve_far_from_the_model_does_not_narrow_the_claim():
    """Its bounds disagree from one charge to another, and leave little between them."""
    assert House("nmc", 0.6, 3.2, 0.003).live(4)[2] > 11


def test_a_voltage_that_falls_while_the_sensor_reads_zero_widens_the_claim():
    house = House("nmc", 0.999, 0, 0)
    for minute in range(600):
        feed(house.estimator, 0.0, [house.ocv_v(0.999 - minute / 4000)], 60)
    estimate = house.estimator.estimate
    assert abs(estimate.soc_pct - 85) <= estimate.soc_uncertainty_pct
