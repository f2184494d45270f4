"""The sensor's zero, surges and cold charging, on 60 Ah of LFP: the deadband is 0.3 A, and the largest offset 3 A."""

import math

import pytest

from bmsd.core.safety.current import CurrentOffset, SurgeLimit, cold_charge_a, unmeasured_pct
from bmsd.core.types import BOTH, CURRENT, NEITHER, Finding
from tests.core.safety.timeline import INSTANT_S, Timeline, pack_of

LFP = {"chemistry": "lfp", "cells": 5, "capacity_ah": 60}
SURGES = {"charge_max_a": 30, "charge_surge_a": 50, "discharge_max_a": 60, "discharge_surge_a": 100, "surge_s": 4}


def booted(current_a=0.0, drives_relays=True, **pack):
    return Timeline({"current_a": current_a}, drives_relays, healthy_v=3.3, **LFP | pack)


def zero_of(line):
    return line.safety.validator.current_offset.offset_a


@pytest.mark.parametrize(
    ("readings_a", "offset_a", "is_learning"),
    [
        ([0.3] * 9, 0, False),
        ([0.31], 0, True),
        ([2] * 4, 0, True),
        ([-3] * 5, -3, False),
        ([3.01] * 9, 0, False),
        ([2, 0.1, 2.9, 1.9, 2.1], 2, False),
        ([2, 2, None, 2, 2, 2], 2, False),
        ([2, 2, 2, 2, 9, 2], 0, True),
        ([2] * 5 + [1] * 3, 1, False),
        ([2] * 5 + [9, 2.2], 2, False),
    ],
)
def test_the_zero_is_the_median_of_five_readings_between_the_deadband_and_the_cap(readings_a, offset_a, is_learning):
    zero, pack = CurrentOffset(), pack_of(**LFP)
    for reading_a in readings_a:
        zero.learn(pack, reading_a, is_open=True)
    assert (zero.offset_a, zero.is_learning) == (offset_a, is_learning)


@pytest.mark.parametrize(
    ("at_start_a", "later_a", "offset_a", "warns"),
    [
        pytest.param(0, 0.89, 0.89, False, id="three deadbands are a usual offset"),
        pytest.param(0, -0.91, 0, True, id="more is a load on a welded contact"),
        pytest.param(2, 2, 2, True, id="unless it was there from the start"),
        pytest.param(-2, -1.5, -1.5, True, id="such an offset may shrink"),
        pytest.param(2, 2.5, 2, True, id="but may not grow"),
    ],
)
def test_a_small_weld_current_is_not_learned_as_the_zero(at_start_a, later_a, offset_a, warns):
    zero, pack = CurrentOffset(), pack_of(**LFP)
    for _ in range(5):
        zero.learn(pack, at_start_a, is_open=True)
    for _ in range(6):
        findings = zero.learn(pack, later_a, is_open=True)
    assert zero.offset_a == offset_a
    assert findings == warns * [Finding("current_offset_high", CURRENT, later_a)]


def test_an_offset_that_the_config_allows_is_learned_at_any_time_with_no_warning():
    line = booted(sensors={"current_offset_max_a": 2.5})
    line.withheld = BOTH
    assert line.run(10, 0.5, lambda _: {"current_a": 2.0}) == set()
    assert zero_of(line) == 2.0


def test_at_boot_the_relays_wait_for_the_zero_which_is_then_taken_off_every_reading():
    line = booted(2.0)
    assert [line.step().outputs for _ in range(4)] == [NEITHER] * 3 + [BOTH]
    line.run(10, 1, lambda _: {"current_a": 1.0})
    assert (zero_of(line), line.measured.current_a) == (2.0, -1.0)
    assert line.measured.quantities["outflow_a"].low == -1.0


def test_waiting_for_the_zero_hides_no_other_unknown():
    assert len(booted(2.0).step(temperature_c=[None]).measured.unknown) == 2


@pytest.mark.parametrize(("open_s", "offset_a"), [(5, 0), (5 + INSTANT_S, 0.5)])
def test_the_zero_is_learned_only_once_the_current_has_had_its_time_to_stop(open_s, offset_a):
    line = booted()
    line.withheld = BOTH
    line.step().after(open_s, current_a=0.5).run(4 * INSTANT_S, INSTANT_S)
    assert zero_of(line) == offset_a


@pytest.mark.parametrize(
    ("drives_relays", "sensors", "is_seen_closed", "offset_a"),
    [
        (True, {"relay_feedback": True}, False, 2),
        (True, {"relay_feedback": True}, True, 0),
        (True, {}, True, 2),
        (True, {"current": "none"}, False, 0),
        (True, {"current_offset_max_a": 1.9}, False, 0),
        (False, {}, False, 0),
    ],
)
def test_no_zero_is_learned_from_what_may_be_a_current(drives_relays, sensors, is_seen_closed, offset_a):
    first = {"current_a": 2.0, "contacts_closed": {"charge": is_seen_closed, "discharge": False}}
    line = Timeline(first, drives_relays, healthy_v=3.3, sensors=sensors, **LFP)
    line.run(1, 0.125)
    assert zero_of(line) == offset_a


@pytest.mark.parametrize(
    ("withheld", "reading_a", "faults"),
    [
        (BOTH, 3.1, ["current_while_open"]),
        (NEITHER, 60.1, ["charge_over_current"]),
        (NEITHER, -118.1, ["discharge_over_current"]),
        (NEITHER, -117.9, []),
    ],
)
def test_a_learned_zero_hides_neither_a_weld_nor_an_over_current(withheld, reading_a, faults):
    line = booted(2.0)
    line.run(1, 0.125)
    line.withheld = withheld
    assert list(line.step().hold(5, current_a=reading_a).faults) == faults


@pytest.mark.parametrize("period_ms", [50, 125])
@pytest.mark.parametrize(
    ("current_a", "name", "borne_s"),
    [
        (-100, "discharge_over_current", 4),
        (-80, "discharge_over_current", 4 * (100**2 - 60**2) / (80**2 - 60**2)),
        (-100.1, "discharge_over_current", 0),
        (50, "charge_over_current", 4),
        (40, "charge_over_current", 4 * (50**2 - 30**2) / (40**2 - 30**2)),
        (50.1, "charge_over_current", 0),
    ],
)
def test_an_overload_is_borne_on_the_i2t_curve_through_the_surge(current_a, name, borne_s, period_ms):
    line, period_s = booted(limits=SURGES, poll={"period_ms": period_ms}), period_ms / 1000
    assert line.run(borne_s - period_s, period_s, lambda _: {"current_a": current_a}) == set()
    line.run(5 * period_s, period_s, lambda _: {"current_a": current_a})
    assert (line.faults[name].cause.subject, line.faults[name].cause.value) == ("current", current_a)


def test_a_surge_key_allows_nothing_in_the_other_direction():
    assert "charge_over_current" in booted(limits={"discharge_surge_a": 200}).hold(0.1, current_a=61).faults


@pytest.mark.parametrize(("peak_a", "trips"), [(84, False), (95, True)])
def test_a_pulsing_load_is_judged_by_its_rms(peak_a, trips):
    """Half the time at 84 A is 59.4 A, and at 95 A it is 67 A."""
    line = booted(limits=SURGES)
    raised = line.run(40, 0.125, lambda time_s: {"current_a": -peak_a if time_s % 0.25 else 0.0})
    assert ("discharge_over_current" in raised) is trips


@pytest.mark.parametrize(
    ("spells", "judged_a"),
    [
        ([(3, 100)], 3),
        ([(5, 3.99)], None),
        ([(5, 4)], 5),
        ([(5, 4), (3, 100)], 5),
        ([(0, 1000), (5, 4)], 5),
        ([(900, 1), (5, 2.99)], None),
        ([(5, 3), (0, 16 / 9), (5, 1.99)], None),
        ([(5, 3), (-900, 16 / 9), (5, 1.99)], None),
        ([(5, 3), (-900, 16 / 9), (5, 2.01)], 5),
        ([(5, 1000), (0, 0.7)], 5),
        ([(5, 1000), (0, 0.72)], 0),
    ],
)
def test_heat_builds_by_the_square_and_rest_takes_it_away(spells, judged_a):
    """With a limit of 3 A and a surge of 5 A for 4 s, the allowance is 64 A²s, and rest gives back 9 A²s a second."""
    surge = SurgeLimit()
    judged = [surge.step(current_a, 3, 5, 4, seconds) for current_a, seconds in spells]
    assert judged[-1] == judged_a


@pytest.mark.parametrize(
    ("pack", "coldest_c", "max_a"),
    [
        (LFP, -5, 0.05 * 60),
        (LFP, 5, 0.12 * 60),
        (LFP, 12.5, 0.4 * 60),
        (LFP, 20, 60),
        (LFP, 20.1, math.inf),
        (LFP | {"limits": {"cold_charge": []}}, 5, math.inf),
        ({"chemistry": "lto"}, -15, math.inf),
        ({"chemistry": "lto", "limits": {"cold_charge": [{"temperature_c": 0, "c_rate": 0.4}]}}, -15, 1),
    ],
)
def test_the_cold_limit_follows_the_chemistrys_table_or_the_configs(pack, coldest_c, max_a):
    assert cold_charge_a(pack_of(**pack), coldest_c) == pytest.approx(max_a)


@pytest.mark.parametrize(
    ("current_a", "temperature_c", "trips"),
    [(7.51, [25, 5], True), (7.49, [25, 5], False), (-50, [25, 5], False), (50, [25, 25], False), (50, [None], False)],
)
def test_the_coldest_probe_limits_a_charge_to_the_table_and_a_deadband(current_a, temperature_c, trips):
    fault = booted().hold(30, current_a=current_a, temperature_c=temperature_c).faults.get("cold_charge_over_current")
    assert (fault and fault.cause.subject) == ("current" if trips else None)


def test_an_inverter_has_time_to_follow_the_cold_limit():
    raised = booted().run(60, 1, lambda time_s: {"temperature_c": [5], "current_a": 30 if time_s < 25 else 7})
    assert raised == set()


def test_the_cold_limit_holds_for_a_small_cell_too():
    assert "cold_charge_over_current" in booted(capacity_ah=1.5).hold(30, current_a=0.3, temperature_c=[5]).faults


@pytest.mark.parametrize(("max_offset_a", "current_a"), [(2.0, 0), (1.9, -2)])
def test_a_zero_beyond_a_newly_lowered_cap_is_dropped(max_offset_a, current_a):
    line = booted(-2.0)
    line.run(1, 0.125)
    assert line.configure(sensors={"current_offset_max_a": max_offset_a}).step().measured.current_a == current_a


def test_a_drift_to_exactly_the_usual_offset_is_learned_without_a_warning():
    zero, pack = CurrentOffset(), pack_of(**LFP, sensors={"current_offset_max_a": 1.5})
    zero.learn(pack, 0.0, is_open=True)
    assert [zero.learn(pack, 1.5, is_open=True) for _ in range(5)] == [[]] * 5
    assert zero.offset_a == 1.5


def test_the_default_deadband_hides_half_a_percent_an_hour():
    assert unmeasured_pct(pack_of(**LFP), 7200) == pytest.approx(1.0, rel=1e-9)
