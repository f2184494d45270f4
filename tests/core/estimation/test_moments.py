"""Awkward moments in the life of an LFP battery, whose voltage says least. A row a minute."""

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.estimator import Estimator
from tests.core.estimation.house import AH, feed, pack_of


class Battery:
    def __init__(self, cells=1, method="kalman"):
        self.estimator, self.cells = Estimator(LiveConfig(pack_of("lfp", cells, estimation={"method": method}))), cells

    def go(self, minutes, current_a, start_v, end_v=None, every=1, temperature_c=25.0):
        for minute in range(every, minutes + 1, every):
            cell_v = start_v + ((end_v or start_v) - start_v) * minute / minutes
            feed(self.estimator, current_a, [cell_v] * self.cells, 60.0 * every, temperature_c)
        return self

    def full(self):
        self.go(20, 20, 3.4, 3.52)
        for current_a in (15, 10, 6, 4, 3, 2):
            self.go(2, current_a, 3.52)
        assert self.soc_pct == 100
        return self

    def half(self):
        return self.full().go(120, -25, 3.3, 3.26).go(30, 0, 3.28, 3.29)

    @property
    def soc_pct(self):
        return self.estimator.estimate.soc_pct

    def covers(self, true_pct, within=100):
        return abs(self.soc_pct - true_pct) <= min(within, self.estimator.estimate.soc_uncertainty_pct)


def test_a_full_cell_that_settles_onto_the_plateau_is_still_nearly_full():
    assert Battery().full().go(600, 0, 3.45, 3.345, every=5).go(20 * 1440, 0, 3.345, 3.335, every=30).covers(98, 5)


@pytest.mark.parametrize(("current_a", "cell_v", "temperature_c"), [(50, 3.43, 25), (-25, 3.15, 2)])
def test_a_start_under_current_does_not_take_the_drop_for_charge(current_a, cell_v, temperature_c):
    assert Battery().go(10, current_a, cell_v, temperature_c=temperature_c).covers(55)


@pytest.mark.parametrize("current_a", [-40, 30])
def test_the_first_current_after_a_gap_is_not_counted_for_all_of_it(current_a):
    battery = Battery().half()
    battery.go(300, current_a, 3.29 + current_a / 1000, every=300)
    assert battery.covers(50, within=5)
    assert battery.estimator.estimate.soc_uncertainty_pct > 20


def test_a_steady_current_is_counted_across_a_gap():
    assert Battery().half().go(5, -10, 3.28).go(55, -10, 3.275, every=55).covers(40, within=1)


@pytest.mark.parametrize("reading_a", [0.3, -0.2])
def test_weeks_of_an_offset_at_rest_are_not_counted(reading_a):
    assert Battery().half().go(20 * 1440, reading_a, 3.29, every=30).covers(50, within=10)


def test_a_standby_load_that_looks_like_an_offset_is_found_out_by_the_voltage():
    days = 45 / 0.2 / 24
    battery = Battery().half().go(round(0.8 * days * 1440), -0.2, 3.29, 3.21, every=30)
    assert battery.go(round(0.2 * days * 1440), -0.2, 3.21, 3.07, every=30).covers(5, within=8)


@pytest.mark.parametrize(("reads", "within"), [(None, 1.5), (0.0, 7)])
def test_a_current_reading_that_fails_in_a_fast_charge_does_not_make_the_cell_full(reads, within):
    battery = Battery().half().go(10, 60, 3.42, 3.46).go(5, reads, 3.46).go(1, 60, 3.46)
    assert battery.covers(66, within)


def test_a_lost_current_is_not_carried_on_once_the_voltage_shows_it_has_stopped():
    assert Battery().half().go(6, -50, 3.22).go(10, None, 3.28).covers(45, within=1.5)


def test_a_loose_busbar_on_a_gentle_charge_is_not_a_full_cell():
    battery = Battery(cells=3).half()
    for minute in range(60):
        feed(battery.estimator, 4, [value_v + minute / 20_000 for value_v in (3.33, 3.52, 3.33)], 60.0)
    assert battery.covers(54, within=3)


@pytest.mark.parametrize("minutes", [1, 3])
def test_a_high_reading_after_a_discharge_is_not_a_full_cell(minutes):
    assert Battery().half().go(5, 3, 3.31).go(5, -2, 3.29).go(minutes, -2, 3.6).go(2, -2, 3.29).covers(50, within=2)


@pytest.mark.parametrize("current_a", [30 * AH, -10 * AH])
def test_a_current_that_the_voltage_does_not_feel_is_not_counted(current_a):
    assert Battery().half().go(5, -2, 3.285).go(1, current_a, 3.285).go(5, -2, 3.285).covers(50, within=1.5)


def test_a_charge_that_the_count_missed_still_ends_at_full():
    battery = Battery().half().go(5, 20, 3.34)
    assert battery.full().soc_pct == 100


def test_a_charge_that_the_count_missed_ends_at_full_though_the_charger_stops_as_it_reaches_the_tail():
    battery = Battery(method="coulomb").half().go(20, 20, 3.4, 3.55)
    for current_a in (15, 10, 6):
        battery.go(2, current_a, 3.55)
    assert battery.go(3, 0, 3.53, 3.5).soc_pct == 100


@pytest.mark.parametrize("current_a", [10, -10])
def test_a_count_does_not_run_on_past_either_end(current_a):
    battery = Battery(method="coulomb").go(3000, current_a, 3.3, every=5).go(300, -current_a, 3.3, every=5)
    assert battery.soc_pct == pytest.approx(50, abs=9)


def test_the_voltage_method_goes_on_without_the_current():
    assert Battery(method="voltage").go(1, 0, 3.34).go(1, None, 3.0).soc_pct < 5


def test_a_joint_of_known_resistance_is_not_taken_for_a_small_cell():
    battery = Battery(cells=3).full()
    battery.estimator.resistances.restore([0.0005, 0.0035, 0.0005])
    for minute in range(120):
        feed(battery.estimator, -25, [value_v - minute / 3000 for value_v in (3.3, 3.225, 3.3)], 60.0)
    assert battery.covers(50, within=2)


@pytest.mark.parametrize(("held_v", "is_full"), [(3.42, True), (3.37, False)])
def test_a_cell_held_above_the_plateau_until_the_current_dies_away_is_full(held_v, is_full):
    battery = Battery().go(30, 0, 3.28).go(60, 15, 3.32, held_v)
    for current_a in (10, 6, 4, 2, 1, 0.7, 0.6):
        battery.go(15, current_a, held_v)
    assert (battery.soc_pct > 97 and battery.estimator.estimate.soc_uncertainty_pct < 6) == is_full


@pytest.mark.parametrize("then_a", [4, 0])
def test_a_surge_into_a_cold_cell_does_not_make_it_full(then_a):
    battery = Battery().go(30, 0, 3.29, temperature_c=2).go(6, 50, 3.45, 3.6, temperature_c=2)
    assert battery.go(8, then_a, 3.55, 3.36, temperature_c=2).soc_pct < 90
