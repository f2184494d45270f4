import itertools

import pytest

from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Cause
from tests.support import ALL_SENSORS, PACK_TOML, Bench, names

HEALTHY = {"cell_v": [3.6] * 4, "temperature_c": [25.0], "current_a": 0.0}


def cell_2(value):
    return {"cell_v": [3.6, value, 3.6, 3.6]}


def degrees(value):
    return {"temperature_c": [value]}


def amps(value):
    return {"current_a": value}


# fault, what is left allowed, delay, release delay, reading, then its values: warning, at the limit, beyond it,
# inside the limit but not yet released, released
LIMITS = [
    ("cell_over_voltage", DISCHARGE, 0.2, 5, cell_2, 4.231, 4.25, 4.251, 4.151, 4.15),
    ("cell_under_voltage", CHARGE, 3.0, 5, cell_2, 3.099, 3.0, 2.999, 3.199, 3.2),
    ("charge_over_temperature", DISCHARGE, 1.0, 5, degrees, 43.1, 45.0, 45.1, 42.1, 42.0),
    ("charge_under_temperature", DISCHARGE, 1.0, 5, degrees, 1.9, 0.0, -0.1, 2.9, 3.0),
    ("over_temperature", NEITHER, 1.0, 5, degrees, 57.1, 60.0, 60.1, 55.1, 55.0),
    ("under_temperature", NEITHER, 1.0, 5, degrees, -17.1, -20.0, -20.1, -15.1, -15.0),
    ("charge_over_current", DISCHARGE, 0.1, 10, amps, 2.38, 2.5, 2.51, 2.01, 2.0),
    ("discharge_over_current", CHARGE, 0.1, 10, amps, -4.76, -5.0, -5.01, -4.01, -4.0),
]


@pytest.mark.parametrize("row", LIMITS, ids=lambda row: row[0])
@pytest.mark.many_cycles
def test_a_limit_warns_trips_after_its_delay_and_releases_after_margin_and_release_delay(row):
    name, left, delay_s, release_delay_s, reading, warning, limit, beyond, inside, released = row
    bench = Bench()
    assert bench.run(1).allowed == BOTH
    assert name in {cause.name for cause in bench.run(4, **reading(warning)).warnings}
    assert name not in names(bench.run(10, **reading(limit)))
    assert bench.seconds_until(lambda decision: name in names(decision), **reading(beyond)) == delay_s
    assert bench.decision.allowed == left
    assert bench.decision.outputs - {"fan"} == left | {"alarm"}
    fault = next(fault for fault in bench.decision.faults if fault.cause.name == name)
    assert (fault.cause.value, fault.cause.limit, fault.latched) == (beyond, limit, False)
    assert name not in {cause.name for cause in bench.decision.warnings}
    assert name in names(bench.run(60, **reading(inside)))
    assert bench.seconds_until(lambda decision: name not in names(decision), **reading(released)) == release_delay_s
    assert bench.run(10, **HEALTHY).outputs == BOTH
    assert [event.kind for event in bench.events if event.name == name] == ["warning", "trip", "release"]


@pytest.mark.parametrize(
    ("name", "change", "delay_s", "text"),
    [
        ("missing_reading", cell_2(None), 0.5, "cell 2 has no reading"),
        ("missing_reading", degrees(None), 0.5, "temperature 1 has no reading"),
        ("missing_reading", amps(None), 0.5, "current has no reading"),
        ("missing_reading", {"pack_v": None}, 0.5, "pack voltage has no reading"),
        ("missing_reading", {"load_v": None}, 0.5, "load voltage has no reading"),
        ("missing_reading", {"isolation_ohm": None}, 0.5, "isolation has no reading"),
        ("missing_reading", {"interlock_closed": None}, 0.5, "interlock has no reading"),
        ("missing_reading", {"contacts_closed": {"charge": True}}, 0.5, "discharge relay has no reading"),
        ("implausible_reading", cell_2(0.0), 0.2, "cell 2 reads 0, which cannot be true"),
        ("implausible_reading", cell_2(5.001), 0.2, "cell 2 reads 5.001, which cannot be true"),
        ("implausible_reading", degrees(-127.0), 0.2, "temperature 1 reads -127, which cannot be true"),
        ("implausible_reading", degrees(149.6), 0.2, "temperature 1 reads 149.6, which cannot be true"),
        ("node_lost", {"findings": {"node_lost": {"node 2": None}}}, 0.5, "node 2 does not answer"),
        ("interlock_open", {"interlock_closed": False}, 0.1, "the interlock or emergency stop is open"),
        ("cell_sum_mismatch", {"pack_v": 14.71}, 2.0, "pack voltage and the sum of the cells differ by 0.31 V"),
        ("cell_sum_mismatch", {"pack_v": 14.09}, 2.0, "pack voltage and the sum of the cells differ by 0.31 V"),
        ("low_isolation", {"isolation_ohm": 499 * 14.4}, 2.0, "isolation fell to 499 ohm/V, below 500 ohm/V"),
        ("late_cycle", {"late_s": 0.51}, 0.0, "a cycle started 0.51 s late, more than 0.50 s"),
    ],
)
def test_doubt_about_the_pack_stops_both_directions(name, change, delay_s, text):
    bench = Bench(sensors=ALL_SENSORS)
    bench.run(1)
    assert bench.seconds_until(names, **change) == delay_s
    assert bench.faults == {name}
    assert bench.decision.outputs == {"alarm"}
    assert bench.decision.why_open["charge"].startswith(text)
    assert names(bench.run(30)) == {name}


@pytest.mark.parametrize("change", [{"pack_v": 14.69}, {"isolation_ohm": 501 * 14.4}, {"late_s": 0.5}])
def test_just_inside_a_cross_check_is_only_a_warning(change):
    decision = Bench(sensors=ALL_SENSORS).run(10, **change)
    assert (decision.allowed, len(decision.warnings)) == (BOTH, 1)


def test_sensors_that_are_not_declared_are_ignored():
    bench = Bench(sensors={"current": "none"})
    decision = bench.run(10, current_a=99.0, pack_v=1.0, isolation_ohm=0.0, interlock_closed=False, load_v=None)
    assert (decision.allowed, decision.warnings) == (BOTH, [])


SPIKES = [cell_2(4.9), cell_2(0.0), cell_2(1.0), cell_2(None), degrees(85.0), degrees(-127.0), amps(500.0)]


@pytest.mark.parametrize("spike", SPIKES)
@pytest.mark.parametrize("period_ms", [100, 2000])
@pytest.mark.many_cycles
def test_one_sample_never_trips_or_warns_even_with_no_delay(spike, period_ms):
    delays = dict.fromkeys(["over_voltage_s", "under_voltage_s", "over_current_s", "temperature_s", "missing_s"], 0)
    bench = Bench(poll={"period_ms": period_ms}, delays=delays)
    for _ in range(20):
        assert [bench.step(**HEALTHY).outputs for _ in range(3)] == [BOTH] * 3
        assert bench.step(**spike).outputs == BOTH
    assert {event.kind for event in bench.events} == {"close"}


def test_a_sensor_stuck_at_its_power_on_value_trips():
    bench = Bench()
    bench.run(1)
    assert "over_temperature" in names(bench.run(1.1, **degrees(85.0)))


def test_spikes_on_different_cells_do_not_add_up():
    bench = Bench()
    bench.run(1)
    for index in range(40):
        assert not bench.step(cell_v=[4.4 if cell == index % 4 else 4.0 for cell in range(4)]).faults


@pytest.mark.parametrize("pattern", ["110", "11100", "1101010", "1?", "1??"])
def test_a_fault_present_most_of_the_time_cannot_flicker_past_its_delay(pattern):
    bench = Bench()
    bench.run(1)
    values = {"1": 61.0, "0": 30.0, "?": None}
    for symbol in itertools.islice(itertools.cycle(pattern), 80):
        bench.step(**degrees(values[symbol]))
    assert "over_temperature" in {event.name for event in bench.events if event.kind == "trip"}


@pytest.mark.many_cycles
def test_short_excursions_with_long_gaps_do_not_add_up():
    bench = Bench()
    for _ in range(20):
        bench.run(5, **cell_2(3.3))
        bench.run(2, **cell_2(2.8))  # a load step
    assert {event.kind for event in bench.events} == {"close"}


def test_a_delay_that_is_not_whole_periods_still_trips_within_the_delay_plus_one():
    bench = Bench(delays={"over_voltage_s": 0.39})
    bench.run(1)
    assert bench.seconds_until(names, **cell_2(4.3)) == 0.3


def test_a_slow_poll_may_miss_two_samples_before_it_trips():
    bench = Bench(poll={"period_ms": 1000})
    bench.run(2)
    assert bench.seconds_until(names, **cell_2(None)) == 2


def test_a_missed_reading_warns_before_it_trips_and_the_warning_clears():
    bench = Bench()
    bench.run(1)
    assert [cause.text for cause in bench.run(0.2, **cell_2(None)).warnings] == ["cell 2 has no reading"]
    assert bench.seconds_until(lambda decision: not decision.warnings, **HEALTHY) == 2
    assert [(event.kind, event.text) for event in bench.events[2:]] == [
        ("warning", "cell 2 has no reading"),
        ("clear", "cleared (was: cell 2 has no reading)"),
    ]


def test_a_warning_has_hysteresis():
    bench = Bench()
    bench.run(1, **cell_2(4.231))
    assert bench.run(10, **cell_2(4.227)).warnings
    assert not bench.run(3, **cell_2(4.226)).warnings


def test_booting_with_a_node_missing_waits_for_it_by_name_with_no_alarm():
    bench = Bench()
    lost = {"findings": {"node_lost": {"node 2": None}}, "unreachable": frozenset({"cell 2"})}
    decision = bench.run(60, **cell_2(None), **lost)
    assert (decision.outputs, decision.faults, decision.warnings, bench.events) == (set(), [], [], [])
    assert decision.why_open == {"charge": "waiting for node 2", "discharge": "waiting for node 2"}
    assert bench.step(**HEALTHY, findings={}).outputs == BOTH


def test_a_long_list_of_absentees_is_cut_short():
    decision = Bench(cells=7).step(cell_v=[None] * 7)
    assert decision.why_open["charge"] == "waiting for cell 1, cell 2, cell 3, cell 4, cell 5 and 2 more"
    assert Bench(cells=5).step(cell_v=[None] * 5).why_open["charge"].endswith("cell 4, cell 5")


def test_booting_beyond_a_limit_never_closes_that_relay():
    bench = Bench()
    assert bench.step(**cell_2(4.3)).why_open == {"charge": "waiting for a full set of readings within limits"}
    bench.run(5)
    assert [event.name for event in bench.events if event.kind == "close"] == ["discharge"]


def test_a_relay_does_not_close_again_while_a_reading_is_missing():
    bench = Bench()
    bench.run(1, **cell_2(4.3))
    bench.run(5, **HEALTHY)
    assert (bench.step(**degrees(None)).faults, bench.decision.allowed) == ([], DISCHARGE)
    assert bench.step(**HEALTHY).allowed == BOTH


def test_a_fault_is_not_released_while_its_sensor_is_silent():
    bench = Bench(sensors=ALL_SENSORS)
    bench.run(3, **cell_2(4.3), pack_v=20.0)
    assert {"cell_over_voltage", "cell_sum_mismatch"} <= names(bench.run(60, **cell_2(None)))


def test_a_relapse_restarts_the_release_delay():
    bench = Bench()
    bench.run(1, **cell_2(4.3))
    bench.run(4, **HEALTHY)
    bench.step(**cell_2(4.2))
    assert bench.seconds_until(lambda decision: not decision.faults, **HEALTHY) == 5


def test_the_worst_cell_is_named_and_the_others_are_counted():
    bench = Bench()
    cause = bench.run(1, cell_v=[4.26, 4.0, 4.3, 4.27]).faults[0].cause
    assert cause == Cause(
        "cell_over_voltage", "cell 3", 4.3, 4.25, "cell 3 reached 4.300 V, above 4.250 V (and 2 more)"
    )
    assert Bench().run(4, cell_v=[2.9, 2.8, 3.5, 3.5]).faults[0].cause.text.startswith("cell 2 reached 2.800 V, below")


def rebound(bench):
    """Sags until it trips, then rebounds. Returns how long the relay stayed open."""
    bench.seconds_until(names, **cell_2(2.9))
    return bench.seconds_until(lambda decision: not decision.faults, limit_s=1000, **cell_2(3.4))


@pytest.mark.many_cycles
def test_a_rebounding_cell_backs_off_without_latching_and_can_still_be_charged():
    bench = Bench()
    assert [rebound(bench) for _ in range(5)] == [5, 10, 20, 40, 80]
    bench.seconds_until(names, **cell_2(2.9))
    decision = bench.run(100, **cell_2(3.4))
    assert (decision.faults[0].latched, decision.allowed) == (False, CHARGE)
    assert bench.run(200).allowed == BOTH
    assert rebound(bench) == 5


@pytest.mark.many_cycles
def test_trips_that_are_far_apart_never_back_off():
    bench = Bench()
    for _ in range(6):
        assert rebound(bench) == 5
        bench.run(118)


@pytest.mark.parametrize("cell_min_v", [2.0, 3.0, 3.7])
@pytest.mark.many_cycles
def test_too_deep_is_the_chemistrys_own_voltage_and_latches(cell_min_v):
    bench = Bench(limits={"cell_min_v": cell_min_v})
    assert "charge" in bench.run(60, **cell_2(2.0)).allowed
    assert bench.seconds_until(lambda decision: not decision.allowed, **cell_2(1.999)) == 5
    assert bench.run(60, cell_v=[4.0] * 4).allowed == NEITHER
    assert bench.faults == {"cell_too_deep"}


def test_a_reset_needs_the_cause_to_be_seen_gone():
    bench = Bench()
    protection = bench.controller.protection
    bench.run(6, **cell_2(1.9))
    for reading in (1.9, 2.05, None):
        bench.step(**cell_2(reading))
        ended, kept = protection.reset()
        assert (ended, [cause.name for cause in kept]) == ([], ["cell_too_deep"])
    bench.step(**cell_2(2.5))
    assert len(protection.reset()[0]) == 1
    assert (bench.step().allowed, bench.faults, protection.latches) == (CHARGE, {"cell_under_voltage"}, [])


def test_a_restored_latch_holds_from_the_first_cycle():
    first, second = Bench(), Bench()
    first.run(6, **cell_2(1.9))
    second.controller.protection.restore(first.controller.protection.latches)
    assert second.controller.protection.reset()[0] == []
    assert second.run(60).faults == [fault for fault in first.decision.faults if fault.latched]
    assert second.events == []


def test_a_restored_latch_whose_name_is_unknown_keeps_the_pack_off_until_a_reset():
    bench = Bench()
    bench.controller.protection.restore([Cause("newer_fault", "cell 2", 1.0, 2.0, "cell 2 bulges")])
    text = "an unknown fault, newer_fault, was latched: cell 2 bulges. Inspect the pack"
    assert [fault.cause for fault in bench.run(1).faults] == [Cause("stored_state_lost", "cell 2", 1.0, 2.0, text)]
    assert bench.decision.allowed == set()
    bench.controller.protection.reset()
    assert bench.step().allowed == {"charge", "discharge"}


def test_an_opening_carries_its_own_cause():
    bench = Bench()
    bench.run(1)
    bench.run(1, **cell_2(4.3))
    bench.run(1, **amps(-6.0))
    assert [(event.name, event.cause.name, event.text) for event in bench.events if event.kind == "open"] == [
        ("charge", "cell_over_voltage", "charge relay opened: cell 2 reached 4.300 V, above 4.250 V"),
        ("discharge", "discharge_over_current", "discharge relay opened: current reached -6.00 A, beyond -5.00 A"),
    ]


def test_the_fan_starts_above_its_temperature_and_stops_two_degrees_lower():
    bench = Bench()
    assert "fan" not in bench.run(5, **degrees(40.0)).outputs
    assert bench.seconds_until(lambda decision: "fan" in decision.outputs, **degrees(40.1)) == 1
    assert "fan" in bench.run(60, **degrees(38.1)).outputs
    assert bench.seconds_until(lambda decision: "fan" not in decision.outputs, **degrees(38.0)) == 5


@pytest.mark.many_cycles
def test_a_node_that_keeps_restarting_is_a_warning_for_a_minute_and_never_latches():
    bench = Bench()
    for _ in range(6):
        assert bench.step(findings={"node_restarted": {"node 1": None}}).warnings[0].text == "node 1 restarted"
        assert bench.seconds_until(lambda decision: not decision.warnings, findings={}) == 60
    assert bench.decision.allowed == BOTH


def test_a_latch_can_be_reset_once_its_sensor_has_left_the_config():
    bench = Bench()
    bench.controller.protection.restore([Cause("low_isolation", "isolation", 10, 500, "")])
    bench.step()
    assert len(bench.controller.protection.reset()[0]) == 1


def test_a_reset_in_the_very_cycle_of_the_latch_is_refused():
    bench = Bench()
    bench.seconds_until(lambda decision: "cell_too_deep" in names(decision), **cell_2(1.9))
    assert bench.controller.protection.reset()[0] == []


def test_a_cell_exactly_at_the_limit_is_not_counted_beside_one_beyond_it():
    assert Bench().run(1, cell_v=[4.25, 4.3, 4.0, 4.0]).faults[0].cause.text.endswith("above 4.250 V")


@pytest.mark.parametrize("doubt", [cell_2(0.0), {"findings": {"node_lost": {"pack node 1": None}}}])
def test_at_boot_any_one_doubt_keeps_the_pack_waiting(doubt):
    bench = Bench()
    assert bench.step(**doubt).allowed == NEITHER
    assert bench.run(5, **cell_2(None), findings={}).waiting_for == ["cell 2"]


def test_no_old_warning_comes_back_after_a_quick_release():
    bench = Bench(delays={"release_s": 1})
    bench.run(1, **cell_2(4.24))
    bench.run(1, **cell_2(4.3))
    bench.run(5, **HEALTHY)
    assert [e.kind for e in bench.events if e.name == "cell_over_voltage"] == ["warning", "trip", "release"]


def test_the_air_temperature_is_never_judged():
    bench = Bench(nodes=[{"id": 1, "cells": 4, "temperatures": 2}], sensors={"ambient": 1})
    for air_c in (90.0, None, -127.0):
        assert bench.run(3, temperature_c=[air_c, 25.0]).outputs == BOTH
    assert bench.run(3, temperature_c=[25.0, 90.0]).faults[0].cause.subject == "temperature 2"


def test_the_trimmed_mean_hides_three_spikes_and_adds_at_most_eleven_periods(bmsd, write):
    bench = Bench(sensors={"trimmed_mean": True})
    bench.run(2, **cell_2(4.2))
    assert bench.run(0.3, **cell_2(4.9)).cell_v[1] == 4.2
    assert bench.step(**cell_2(None)).cell_v[1] is None
    bench.run(2, **cell_2(4.2))
    assert bench.seconds_until(names, **cell_2(4.251)) == pytest.approx(0.2 + 1.1)
    out = bmsd("check", "--config", write("a.toml", PACK_TOML + "sensors.trimmed_mean = true"))[1]
    assert ("adds 1.1 s" in out, "4.15 V    1.4 s" in out) == (True, True)


def test_the_trimmed_mean_forgets_what_came_before_a_gap():
    bench = Bench(poll={"period_ms": 2000}, sensors={"trimmed_mean": True})
    bench.run(40)
    bench.run(60, **degrees(None))
    assert not any(bench.step(**degrees(70.0)).allowed for _ in range(20))
