"""How any fault is timed, repeated, latched and reset, to the instant."""

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.types import BOTH, CHARGE, NEITHER, Cause, Fault
from tests.core.safety.timeline import INSTANT_S, Timeline
from tests.support import config_of

GOOD, LOW = [3.5] * 4, [2.9, 3.5, 3.5, 3.5]
WELDED = Cause("relay_welded", "main relay", None, None, "welded")
DEEP = Cause("cell_too_deep", "cell 1", 1.9, 2.0, "too deep")


def trip_and_release(line, release_delay_s):
    line.step(cell_v=LOW).takes(3, lambda: line.faults)
    line.step(cell_v=GOOD).takes(release_delay_s, lambda: not line.faults)


def test_good_time_cancels_bad_time_at_two_fifths_of_the_rate():
    line = Timeline().hold(2, cell_v=LOW).after(0.5, cell_v=GOOD).after(2)
    line.after(0, cell_v=LOW).takes(3 - (2 - 0.4 * 2.5), lambda: line.faults)


def test_bad_time_that_is_cancelled_whole_is_forgotten():
    line = Timeline().hold(2, cell_v=LOW).after(5, cell_v=GOOD).after(1).after(1).after(1)
    line.after(2, cell_v=LOW).takes(3, lambda: line.faults)


@pytest.mark.parametrize("period_ms", [50, 250, 1000])
@pytest.mark.parametrize(("one_in", "trips"), [(2, True), (3, True), (4, False)])
def test_one_sample_in_three_adds_up_to_a_trip_and_one_in_four_does_not(period_ms, one_in, trips):
    line = Timeline(poll={"period_ms": period_ms})
    tripped = set()
    for sample in range(22 * one_in):  # Three samples gain a fifth of a period, and the delay is four periods at most.
        tripped.update(line.after(period_ms / 1000, cell_v=GOOD if sample % one_in else [4.3, 3.5, 3.5, 3.5]).faults)
    assert tripped == ({"cell_over_voltage"} if trips else set())


def test_a_missing_sample_cancels_nothing():
    line = Timeline().hold(2, cell_v=LOW).after(0.25, cell_v=[None, 3.5, 3.5, 3.5])
    line.after(0.25, cell_v=LOW).takes(0.5, lambda: line.faults)


def test_a_cells_count_falls_while_another_stays_at_fault():
    line = Timeline(delays={"under_voltage_s": 10}).hold(2, cell_v=[2.8, 3.5, 3.5, 2.9])
    line.after(4, cell_v=LOW).after(1, cell_v=[2.9, 3.5, 3.5, 2.5]).takes(3, lambda: line.faults)
    assert line.faults["cell_under_voltage"].cause.subject == "cell 1"


@pytest.mark.parametrize(("apart_s", "release_delay_s"), [(120, 10), (120 + INSTANT_S, 5)])
def test_a_trip_within_two_minutes_of_its_release_doubles_the_release_delay(apart_s, release_delay_s):
    line = Timeline()
    trip_and_release(line, 5)
    trip_and_release(line.after(apart_s - 3 - INSTANT_S), release_delay_s)


def test_a_reset_begins_the_count_of_trips_afresh():
    line = Timeline()
    stuck = {"relay_stuck_open": {"main relay": None}}
    for _ in range(2):
        for release_delay_s in (5, 10):
            line.hold(1, findings=stuck).step(findings={}).takes(release_delay_s, lambda: not line.faults)
        latch = line.hold(1, findings=stuck).faults["relay_stuck_open"].cause
        assert line.protection.reset() == ([], [latch])
        assert line.step(findings={}).protection.reset() == ([latch], [])


def test_a_reset_leaves_a_fault_that_is_not_latched_to_its_release_delay():
    line = Timeline().hold(3, cell_v=LOW).step(cell_v=GOOD)
    assert line.protection.reset() == ([], [])
    line.takes(5, lambda: not line.faults)


def test_restored_latches_stand_until_they_are_seen_gone_and_reset():
    line = Timeline()
    line.protection.restore([DEEP, WELDED])
    assert line.protection.reset() == ([], [DEEP, WELDED])
    assert line.hold(1000).protection.faults == [Fault(DEEP, BOTH, True), Fault(WELDED, BOTH, True)]
    assert line.step(cell_v=[None, 3.5, 3.5, 3.5]).protection.reset() == ([WELDED], [DEEP])
    assert line.step(cell_v=[3.5, None, 3.5, 3.5]).protection.reset() == ([DEEP], [])
    assert line.step(cell_v=GOOD).outputs == BOTH


def test_a_cross_check_is_not_released_while_it_cannot_be_made():
    line = Timeline(sensors={"pack_voltage": True}).hold(2, pack_v=15.0)
    assert "cell_sum_mismatch" in line.hold(60, pack_v=14.0, cell_v=[None, 3.5, 3.5, 3.5]).faults


def test_a_doubt_stops_no_current_and_lets_none_start():
    running, booting = Timeline().step(cell_v=LOW), Timeline({"cell_v": LOW})
    assert (running.outputs, booting.outputs) == (BOTH, CHARGE)
    assert running.protection.prefailed == ["cell_under_voltage"]
    assert running.step(cell_v=GOOD).protection.prefailed == []


def test_doubts_add_up():
    assert Timeline({"cell_v": [2.9, 3.5, 3.5, 4.3]}).outputs == NEITHER
    assert Timeline({"cell_v": [None, 3.5, 3.5, 4.3]}).outputs == NEITHER


def test_at_boot_only_an_absence_is_waited_for():
    findings = {"node_lost": {"node 2": None}, "gpio_failed": {"chip": None}}
    line = Timeline({"current_a": None, "findings": findings}).hold(60)
    assert (line.protection.waiting_for, list(line.faults)) == (["node 2", "current"], ["gpio_failed"])
    assert line.step(**line.healthy).protection.waiting_for == []


def test_nothing_is_allowed_before_the_first_cycle():
    config = config_of()
    safety = PackSafety(LiveConfig(config.packs["main"], config.poll), drives_relays=True)
    protection = safety.protection
    assert (safety.granted, safety.outputs) == (NEITHER, NEITHER)
    assert (protection.allowed, protection.start_inhibited) == (NEITHER, BOTH)
    assert protection.faults == protection.warnings == protection.prefailed == protection.waiting_for == []
    assert protection.allows_one_way is protection.needs_trickle_guard is False


def test_a_good_sample_that_took_no_time_cancels_nothing():
    assert Timeline().step(cell_v=LOW).after(0, cell_v=GOOD).after(3, cell_v=LOW).faults
