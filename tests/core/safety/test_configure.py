"""New settings take hold at once, open nothing by themselves, and excuse nothing that has happened."""

import pytest

from bmsd.core.types import BOTH
from tests.core.safety.timeline import Timeline

LOW = {"cell_v": [2.9, 3.5, 3.5, 3.5]}


@pytest.mark.parametrize(
    ("settings", "raised"),
    [
        ({}, set()),
        ({"limits": {"cell_min_v": 3.55}}, {"cell_under_voltage"}),
        ({"limits": {"charge_max_temperature_c": 26}}, {"charge_over_temperature"}),
        ({"limits": {"charge_max_a": 1.0}}, {"charge_over_current"}),
        ({"limits": {"charge_max_a": 1.0, "charge_surge_a": 2.0, "surge_s": 60}}, set()),
        ({"limits": {"cold_charge": [{"temperature_c": 30, "c_rate": 0.1}]}}, {"cold_charge_over_current"}),
    ],
)
def test_a_new_limit_applies_to_readings_that_have_not_changed(settings, raised):
    line = Timeline().hold(1, current_a=1.2).configure(**settings)
    assert line.step().outputs == BOTH
    assert line.run(32, 2) == raised


def test_a_fault_on_its_way_keeps_its_count_under_a_new_delay():
    line = Timeline().hold(2, **LOW).configure(delays={"under_voltage_s": 5})
    line.takes(3, lambda: line.faults)


def test_delays_are_counted_in_the_new_period():
    line = Timeline().configure(poll={"period_ms": 2000})
    line.step(**LOW).takes(2, lambda: line.faults)


def test_a_fault_that_a_new_limit_ends_waits_out_the_new_release_delay():
    line = Timeline().hold(3, **LOW).configure(limits={"cell_min_v": 2.6}, delays={"release_s": 20})
    line.step().takes(20, lambda: not line.faults)


def test_a_warning_that_a_new_limit_ends_waits_out_its_release_delay():
    line = Timeline().hold(3, cell_v=[3.05] * 4).configure(limits={"cell_min_v": 2.6})
    line.step().takes(2, lambda: not line.warnings)


def test_a_latch_outlives_new_settings():
    line = Timeline().hold(5, cell_v=[1.9] * 4).configure(limits={"cell_min_v": 2.6})
    assert list(line.hold(3600, cell_v=[3.5] * 4).faults) == ["cell_too_deep"]


def test_a_failed_probe_can_be_excused_without_a_restart():
    line = Timeline().hold(1, temperature_c=[25.0, None])
    assert line.configure(sensors={"temperatures_may_fail": 1}).hold(5).outputs == BOTH


def test_a_probe_that_failed_while_hot_cannot():
    line = Timeline().step(temperature_c=[25.0, 44.0]).hold(1, temperature_c=[25.0, None])
    assert "missing_reading" in line.configure(sensors={"temperatures_may_fail": 1}).hold(5).faults


def test_a_precharge_under_way_takes_the_new_time():
    line = Timeline(drives_relays=True, relays={"precharge_s": 2}).after(1).configure(relays={"precharge_s": 4})
    line.takes(3, lambda: "discharge" in line.outputs)


def test_the_slow_checks_take_up_a_new_deadband():
    """The cells all fall by half of their charge. With the new deadband, the 0.05 A that is measured counts as rest."""
    line = Timeline(healthy_v=4.0).configure(sensors={"current_deadband_a": 0.1})
    raised = line.run(1800, 60, lambda time_s: {"current_a": -0.05, "cell_v": [4.0 - time_s / 3600] * 4})
    assert raised == {"current_mismatch"}
