"""Precharge and the single contactor, to the instant. The current's deadband is 0.25 A."""

import pytest

from bmsd.core.safety.actuators import Equipment
from bmsd.core.types import BOTH, CHARGE, DISCHARGE
from tests.core.safety.timeline import INSTANT_S, Timeline

LOW, HIGH = {"cell_v": [2.9, 3.5, 3.5, 3.5]}, {"cell_v": [4.3, 3.5, 3.5, 3.5]}
COLD = {"temperature_c": [-5.0]}


def precharging(is_measured=True, **relays):
    return Timeline(drives_relays=True, sensors={"load_voltage": is_measured}, relays={"precharge_s": 2} | relays)


def one_contactor(drives_relays=False, **relays):
    sensors = {"current_deadband_a": 0.25}
    return Timeline(drives_relays=drives_relays, sensors=sensors, relays={"wiring": "main"} | relays, capacity_ah=50)


def takes_to_open(line, seconds):
    line.takes(seconds, lambda: "main" not in line.outputs)


def takes_to_close(line, seconds):
    line.takes(seconds, lambda: "main" in line.outputs)


def probing(fault):
    line = one_contactor().hold(3, **fault)
    takes_to_close(line.step(), 60)
    return line.step()


def test_precharge_needs_two_matching_samples_in_a_row_and_overlaps_the_relay():
    line = precharging(precharge_pct=75)
    for load_v in (10.5, 10.49, 10.5):
        assert line.step(load_v=load_v).outputs == {"precharge"}
    assert line.step().outputs == {"charge", "precharge", "discharge"}
    line.takes(0.2, lambda: line.outputs == BOTH)


def test_an_unmeasured_precharge_takes_its_time():
    line = precharging(is_measured=False)
    line.takes(2, lambda: "discharge" in line.outputs)


def test_a_failed_precharge_says_how_far_it_got():
    line = precharging().after(0, load_v=5.0)
    line.takes(2, lambda: line.faults)
    cause = line.faults["precharge_failed"].cause
    assert (cause.subject, cause.value, line.outputs) == ("precharge", 5.0, {"charge", "alarm"})
    assert cause.text == (
        "precharge was not over in time: the load side stood at 35.7 % of the pack, short of 95 %. "
        "Is the load shorted, or on? To allow for a standby draw, lower relays.precharge_pct"
    )


def test_a_doubt_may_keep_a_finished_precharge_waiting_for_five_samples():
    line = precharging(is_measured=False).step().after(2, current_a=None)
    for _ in range(4):
        assert line.step().outputs == {"precharge"}
    cause = line.step().faults["precharge_failed"].cause
    assert (cause.subject, cause.value, line.outputs) == ("precharge", None, {"charge", "alarm"})
    assert cause.text == "precharge was not over in time: a reading was in doubt"


def test_the_charge_relay_does_not_open_for_a_precharge():
    line = precharging(is_measured=False).after(2).after(1)
    line.withheld = DISCHARGE
    assert line.step().outputs == CHARGE
    line.withheld = ()
    assert line.step().outputs == line.step().outputs == {"charge", "precharge"}


@pytest.mark.parametrize(("first", "closed"), [({}, BOTH), (LOW, CHARGE), (HIGH, DISCHARGE)])
def test_on_a_common_port_whichever_relay_closes_does_so_through_precharge(first, closed):
    line = Timeline(first, drives_relays=True, relays={"precharge_s": 2, "common_port": True})
    assert line.outputs == {"precharge"}
    line.takes(2, lambda: line.outputs & BOTH)
    assert line.outputs - {"alarm"} == closed | {"precharge"}
    line.takes(0.2, lambda: line.outputs - {"alarm"} == closed)


@pytest.mark.parametrize("first", [{}, LOW])
def test_on_a_common_port_a_failed_precharge_closes_neither_relay(first):
    line = Timeline(first, True, sensors={"load_voltage": True}, relays={"precharge_s": 2, "common_port": True})
    line.takes(2, lambda: line.faults)
    assert (line.faults["precharge_failed"].blocks, line.outputs) == (BOTH, {"alarm"})


@pytest.mark.parametrize(("doubt", "closed"), [({"temperature_c": [46.0]}, DISCHARGE), (LOW, CHARGE)])
def test_on_a_common_port_a_doubt_holds_up_only_its_own_relay(doubt, closed):
    line = Timeline(drives_relays=True, relays={"precharge_s": 2, "common_port": True})
    assert line.after(2, **doubt).outputs == closed | {"precharge"}


@pytest.mark.parametrize("withheld", [CHARGE, DISCHARGE])
def test_withholding_one_direction_opens_its_relay_or_the_single_contactor(withheld):
    separate, single = Timeline(), one_contactor()
    separate.withheld = single.withheld = withheld
    assert separate.step().outputs == BOTH - withheld
    assert single.step().outputs == CHARGE - withheld


def test_the_kernel_hands_every_check_what_was_commanded_and_asked():
    line = Timeline(drives_relays=True, sensors={"load_voltage": True})
    line.equipment, line.withheld = Equipment(bleeding=[0], inverter_limit_a=0.0, left_out=[1]), BOTH
    line.step().hold(120, load_v=14.0, current_a=1.0, bleed_pct=[50, 0, 50, 0])
    assert line.warnings.keys() == {"transfer_failed", "load_side_live"}
    assert line.faults.keys() == {"current_while_open", "balancer_stuck", "charge_limit_ignored"}


def test_the_looks_come_after_one_minute_then_two_and_so_on_up_to_thirty():
    line = one_contactor().hold(3, **LOW)
    for minutes in (1, 2, 4, 8, 16, 30, 30):
        takes_to_close(line.step(), 60 * minutes)
        takes_to_open(line.step(), 90)


@pytest.mark.parametrize(("cell_v", "retry_s"), [(2.501, 90), (2.5, 10), (4.3, 10)])
def test_only_an_empty_cell_less_than_half_way_to_too_deep_gets_the_long_retry(cell_v, retry_s):
    takes_to_open(probing({"cell_v": [cell_v] * 4}), retry_s)


def test_a_look_is_short_while_the_cells_are_unknown():
    assert "main" not in probing(LOW).after(10, cell_v=[None] * 4).outputs


def test_a_charger_may_start_late_in_the_look():
    line = probing(LOW).hold(85, current_a=-1.25)
    assert "main" in line.hold(600, current_a=5.0).outputs


@pytest.mark.parametrize(
    ("pattern", "opens"), [("1?", True), ("10", True), ("100", True), ("1??0", True), ("1000", False), ("0?", False)]
)
@pytest.mark.parametrize(("fault", "forbidden_a"), [(COLD, 0.3), (LOW, -0.3)])
def test_forbidden_current_in_one_sample_of_three_opens_it_and_a_missing_sample_is_no_excuse(
    fault, forbidden_a, pattern, opens
):
    line = one_contactor().hold(3, current_a=-forbidden_a, **fault)
    currents_a = {"1": forbidden_a, "0": -forbidden_a, "?": None}
    closed = ["main" in line.step(current_a=currents_a[symbol]).outputs for symbol in 8 * pattern]
    assert closed[0]
    assert all(closed) is not opens


@pytest.mark.parametrize(("fault", "forbidden_a"), [(COLD, 2.0), (LOW, -2.0)])
def test_current_from_before_a_look_counts_as_one_sample_at_most(fault, forbidden_a):
    line = one_contactor().hold(3, current_a=forbidden_a, **fault)
    takes_to_close(line.step(), 60)
    assert "main" in line.step().outputs
    assert "main" in line.step(current_a=None).outputs
    assert "main" not in line.step(current_a=forbidden_a).outputs


def test_it_serves_no_single_direction_on_a_current_sensor_that_is_in_doubt():
    line = one_contactor().hold(1, **COLD)
    assert "main" not in line.step(findings={"current_mismatch": {"current": 0.0}}).outputs
    assert line.protection.allows_one_way is False


@pytest.mark.parametrize(("closed_s", "wait_s"), [(60, 120), (60 + INSTANT_S, 60)])
def test_a_charge_more_than_a_minute_into_a_look_ends_the_back_off(closed_s, wait_s):
    line = probing(LOW).after(closed_s, current_a=1.0)
    assert "main" not in line.step(current_a=-1.0).step().outputs
    takes_to_close(line.step(current_a=0.0), wait_s)


@pytest.mark.parametrize(("fault", "onward", "retry_s"), [(LOW, 1, 90), (HIGH, -1, 10)])
def test_under_a_voltage_fault_only_a_current_beyond_the_deadband_keeps_it_closed(fault, onward, retry_s):
    assert "main" in probing(fault).hold(100, current_a=onward * 0.26).outputs
    takes_to_open(probing(fault).after(0, current_a=onward * 0.25), retry_s)


@pytest.mark.parametrize(("fault", "tolerated_a", "too_much_a"), [(LOW, -1.25, -1.26), (HIGH, 0.25, 0.26)])
def test_two_samples_of_forbidden_current_end_a_look(fault, tolerated_a, too_much_a):
    line = probing(fault).hold(1, current_a=tolerated_a)
    assert "main" in line.step(current_a=too_much_a).outputs
    assert "main" not in line.step().outputs


def test_once_a_charge_has_begun_a_standby_draw_counts_from_ten_seconds_into_the_look():
    line = probing(LOW).after(5, current_a=1.0).after(0, current_a=-1.0)
    takes_to_open(line.after(5 - INSTANT_S).step(), INSTANT_S)


def test_a_standby_draw_is_not_tolerated_outside_a_look():
    line = one_contactor().hold(3, current_a=1.0, **LOW)
    assert "main" in line.step(current_a=-0.26).outputs
    assert "main" not in line.step().outputs


def test_under_a_temperature_fault_it_stays_closed_at_rest_and_without_a_current_reading():
    line = one_contactor().hold(1, **COLD).hold(1000)
    assert line.hold(0.25, current_a=None).outputs == {"main", "discharge", "alarm"}


def test_a_look_goes_through_precharge():
    line = one_contactor(precharge_s=2).after(2).after(1).hold(3, **LOW).step()
    line.takes(60, lambda: "precharge" in line.outputs)
    takes_to_close(line, 2)


@pytest.mark.parametrize(
    ("fault", "current_a", "cell_v", "is_reversed"),
    [
        (COLD, -0.26, 4.25 + 0.02, False),
        (COLD, -0.26, 4.271, True),
        (HIGH, -0.26, 4.3 + 0.02, False),
        (HIGH, -0.26, 4.321, True),
        (HIGH, -0.25, 4.321, False),
        (LOW, 0.26, 2.9 - 0.1, False),
        (LOW, 0.26, 2.799, True),
        (LOW, 0.25, 2.799, False),
        (LOW, None, 2.799, False),
    ],
)
def test_a_cell_that_worsens_by_its_warning_margin_against_the_current_latches_current_reversed(
    fault, current_a, cell_v, is_reversed
):
    onward_a = 1.0 if fault is LOW else -1.0
    line = one_contactor(drives_relays=True).hold(3, current_a=onward_a, **fault)
    line.hold(1, current_a=current_a, cell_v=[cell_v, 3.5, 3.5, 3.5])
    latched = [(cause.name, cause.subject, cause.value) for cause in line.protection.latches]
    assert latched == ([("current_reversed", "current", cell_v)] if is_reversed else [])


def test_an_open_contactor_latches_no_sensor_fault():
    line = one_contactor(drives_relays=True).hold(3, **LOW)
    assert line.hold(1, current_a=1.0, cell_v=[2.5, 3.5, 3.5, 3.5]).faults.keys() == {"cell_under_voltage"}


def test_recorded_data_cannot_fail_a_precharge():
    assert Timeline(sensors={"load_voltage": True}, relays={"precharge_s": 2}).hold(60).faults == {}


@pytest.mark.parametrize(("wiring", "fault"), [("main", {"current_a": -6.0}), ("separate", LOW)])
def test_the_gate_stops_a_contactor_that_wants_to_close_against_a_fault(wiring, fault, monkeypatch):
    line = Timeline(relays={"wiring": wiring})
    monkeypatch.setattr(line.safety.contactors, "step", lambda *_: BOTH | {"main", "precharge"})
    assert line.hold(3, **fault).outputs == {"charge", "alarm"}


def test_the_first_sample_after_boot_is_only_one_sample():
    line = Timeline({"current_a": 1.0}, relays={"wiring": "main"}, poll={"period_ms": 2000})
    assert line.step(current_a=None, **COLD).step().outputs == {"main", "discharge", "alarm"}


def test_under_a_latch_that_may_hide_a_full_cell_no_trickle_goes_on():
    line = one_contactor().step(findings={"reading_stuck": {"cell 1": 30.0}}, current_a=-1.0)
    takes_to_open(line.after(0, findings={}, current_a=0.25), 10)
