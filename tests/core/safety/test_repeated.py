"""A device that is slower than the cycle: its sample stands for many cycles, and counts once."""

import pytest

from bmsd.core.types import BOTH, CURRENT, LOAD_VOLTAGE, PACK_VOLTAGE, Subject
from tests.core.safety.test_switching import COLD, one_contactor, precharging
from tests.core.safety.timeline import Timeline

GOOD, HIGH, LOW = [3.5] * 4, [4.3, 3.5, 3.5, 3.5], [2.9, 3.5, 3.5, 3.5]
NEW = frozenset()
CELL_1 = Subject("cell", 1)


def test_one_sample_never_trips_however_long_it_stands_and_a_second_does():
    line = Timeline().step(cell_v=HIGH)
    assert not line.hold(10, repeated={CELL_1}).faults
    assert line.protection.prefailed == ["cell_over_voltage"]
    assert line.step(repeated=NEW).faults.keys() == {"cell_over_voltage"}


def test_the_time_for_which_a_sample_stood_counts_towards_the_delay():
    line = Timeline().step(cell_v=LOW).after(1, repeated={CELL_1}).after(1)
    line.after(0.5, repeated=NEW).takes(0.5, lambda: line.faults)


def test_a_sample_that_is_first_at_fault_when_it_is_repeated_counts_once():
    line = Timeline().step(cell_v=[4.15, 3.5, 3.5, 3.5]).configure(limits={"cell_max_v": 4.1})
    assert not line.hold(2, repeated={CELL_1}).faults
    assert line.step(repeated=NEW).faults.keys() == {"cell_over_voltage"}


def test_a_repeated_cell_does_not_shield_a_new_one():
    line = Timeline().hold(1, cell_v=[4.4, 4.3, 3.5, 3.5], repeated={CELL_1})
    assert line.faults["cell_over_voltage"].cause.subject == "cell 2"


def test_a_good_sample_counts_down_once():
    line = Timeline().hold(2, cell_v=LOW).after(1.25, cell_v=GOOD)
    line.after(0.25, repeated={CELL_1}).after(0.25)
    line.after(0, cell_v=LOW, repeated=NEW).takes(3 - (2 - 0.4 * 1.25 + 0.5), lambda: line.faults)


def test_a_repeated_cell_does_not_keep_another_from_counting_down():
    line = Timeline(delays={"under_voltage_s": 10}).hold(5, cell_v=[2.8, 3.5, 3.5, 2.9])
    line.after(5, cell_v=GOOD, repeated={CELL_1})
    line.after(0, cell_v=[3.5, 3.5, 3.5, 2.9]).takes(10 - (5 - 0.4 * 5), lambda: line.faults)


def test_one_contactor_opens_on_the_second_sample_of_a_forbidden_current():
    line = one_contactor().hold(3, **COLD)
    assert "main" in line.step(current_a=1.0).outputs
    assert "main" in line.hold(2, repeated={CURRENT}).outputs
    assert "main" not in line.step(repeated=NEW).outputs


def test_one_sample_of_rest_does_not_wipe_out_a_forbidden_current():
    line = one_contactor().hold(3, **COLD).step(current_a=1.0).step(current_a=0.0)
    line.hold(1, repeated={CURRENT}).hold(1)
    assert "main" in line.step(current_a=1.0, repeated=NEW).step(current_a=0.0).outputs
    assert "main" not in line.step(current_a=1.0).outputs


def test_precharge_needs_two_real_samples_of_the_load_side():
    line = precharging().step(load_v=14.0)
    assert line.hold(1, repeated={LOAD_VOLTAGE}).outputs == {"precharge"}
    assert "discharge" in line.step(repeated=NEW).outputs


def test_a_sample_from_before_the_precharge_is_not_one_of_the_two():
    line = precharging().hold(0.5, load_v=14.0, repeated={LOAD_VOLTAGE})
    assert line.step(repeated=NEW).outputs == {"precharge"}
    assert "discharge" in line.step().outputs


def test_the_zero_is_the_median_of_five_real_samples():
    line = Timeline({"current_a": 0.15}, drives_relays=True)
    line.run(1, 0.125, lambda _: {"repeated": {CURRENT}})
    for _ in range(3):
        assert not line.step(current_a=0.05, repeated=NEW).outputs
    assert line.step().outputs == BOTH
    assert line.safety.validator.current_offset.offset_a == pytest.approx(0.05)


def test_no_zero_is_learned_from_a_sensor_that_the_config_does_not_have():
    line = Timeline({"current_a": 0.15}, drives_relays=True, sensors={"current": "none"})
    assert line.outputs == BOTH


@pytest.mark.parametrize(("cycles_a_sample", "latches"), [(1, True), (30, False)])
def test_a_pack_that_runs_ahead_of_cells_that_are_merely_old_hides_no_rise(cycles_a_sample, latches):
    line = Timeline(healthy_v=4.1, sensors={"pack_voltage": True})
    line.run(10, 0.125, lambda _: {"current_a": 1.0})
    for cycle in range(1, 90):
        is_old = cycle % cycles_a_sample
        line.after(0.125, pack_v=16.65 if is_old or latches else 16.4, repeated={PACK_VOLTAGE} if is_old else NEW)
    assert ("hidden_over_voltage" in line.faults) == latches
