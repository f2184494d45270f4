"""Probes that are not on cells, and probes that fail. These LTO cells may be charged up to 55 °C."""

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.safety.probes import Probes
from bmsd.core.types import BOTH, Subject
from tests.core.safety.timeline import Timeline, pack_of

LTO = {"chemistry": "lto", "cells": 6, "capacity_ah": 40}
MOSFET = {"temperature": 1, "role": "mosfet", "max_temperature_c": 100}
SHUNT = {"temperature": 2, "role": "shunt", "max_temperature_c": 70}
OPEN_C, SHORTED_C = -55.0, 150.0


def running(temperature_c, **sensors):
    return Timeline({"temperature_c": temperature_c}, healthy_v=2.3, sensors=sensors, **LTO)


@pytest.mark.parametrize(
    ("temperature_c", "faults"),
    [
        ([100, 70, 30], {}),
        ([-25, -25, 30], {}),
        ([101, 70, 30], {"part_over_temperature": "temperature 1"}),
        ([100, 71, 30], {"part_over_temperature": "temperature 2"}),
        ([30, 30, -21], {"charge_under_temperature": "temperature 3"}),
        ([None, 30, 30], {"missing_reading": "temperature 1"}),
    ],
)
def test_a_part_is_held_to_its_own_limit_and_not_to_the_cells(temperature_c, faults):
    line = running([30, 30, 30], probes=[MOSFET, SHUNT]).hold(10, temperature_c=temperature_c)
    assert {name: fault.cause.subject for name, fault in line.faults.items()} == faults


def test_a_log_with_only_the_parts_temperatures_has_them_taken_for_the_cells():
    probes = Probes(LiveConfig(pack_of(sensors={"probes": [MOSFET], "ambient": 2}, **LTO)))
    assert probes.step([90, 20], 1) == ([90, 20], None, {}, ())
    assert probes.step([90, 20, 30], 1).cell_c == [None, None, 30]


@pytest.mark.parametrize(
    ("may_fail", "temperature_c", "faults"),
    [
        (0, [30, OPEN_C, 30], {"implausible_reading"}),
        (1, [30, OPEN_C, 30], set()),
        (1, [30, 30, SHORTED_C], set()),
        (1, [None, 30, 30], set()),
        (1, [None, OPEN_C, 30], {"missing_reading", "implausible_reading"}),
        (2, [None, OPEN_C, 30], set()),
        (3, [None, None, None], {"missing_reading"}),
    ],
)
def test_so_many_failed_probes_are_only_a_warning_while_one_still_works(may_fail, temperature_c, faults):
    line = running([30, 30, 30], temperatures_may_fail=may_fail).hold(1, temperature_c=temperature_c)
    assert (line.faults.keys(), list(line.warnings)) == (faults, [] if faults else ["probe_failed"])


def test_a_working_probe_on_a_part_does_not_stand_in_for_the_cells():
    line = running([30, 30], probes=[MOSFET], temperatures_may_fail=1).hold(1, temperature_c=[30, None])
    assert list(line.faults) == ["missing_reading"]


@pytest.mark.parametrize(
    ("last_c", "failed_c", "is_excused"),
    [
        ([30, 52, 30], [30, None, 30], True),
        ([30, 52.1, 30], [30, None, 30], False),
        ([30, 30, 54], [30, None, 54], True),
        ([97, 30, 30], [None, 30, 30], True),
        ([97.1, 30, 30], [None, 30, 30], False),
    ],
)
def test_a_probe_that_fails_within_three_degrees_of_its_limit_may_have_burned(last_c, failed_c, is_excused):
    line = running(last_c, probes=[MOSFET], temperatures_may_fail=1).hold(3600, temperature_c=failed_c)
    assert (line.outputs >= BOTH, "missing_reading" in line.faults) == (is_excused, not is_excused)


def test_the_pack_starts_without_a_probe_that_never_worked_and_the_rest_still_protect_it():
    line = running([30, OPEN_C], temperatures_may_fail=1).after(1)
    assert (line.outputs, line.warnings["probe_failed"].subject) == (BOTH, "temperature 2")
    assert "over_temperature" in line.hold(1, temperature_c=[56, OPEN_C]).faults


def test_a_probe_has_not_failed_if_its_whole_node_is_lost():
    line = running([30, 30], temperatures_may_fail=1)
    line.hold(1, temperature_c=[30, None], unreachable={Subject("temperature", 2)})
    assert line.warnings == {}


def test_a_part_is_still_judged_beside_a_probe_that_has_failed():
    line = running([30, 30, 30], probes=[MOSFET], temperatures_may_fail=1).hold(1, temperature_c=[101, None, 30])
    assert list(line.faults) == ["part_over_temperature"]


def test_the_air_is_no_part():
    assert Probes(LiveConfig(pack_of(sensors={"ambient": 1}, **LTO))).step([90, 20], 1) == ([None, 20], None, {}, ())


def stepped(*samples, elapsed_s=1, **sensors):
    """The probes, and what they made of the last of these samples."""
    probes = Probes(LiveConfig(pack_of(sensors=sensors, **LTO)))
    return probes, [probes.step(sample, elapsed_s) for sample in samples][-1]


@pytest.mark.parametrize(
    ("samples", "elapsed_s", "is_open"),
    [
        pytest.param([[20, 20], [20, -39]], 1, True, id="a jump to the cold end"),
        pytest.param([[20, -39]], 1, True, id="there from the start"),
        pytest.param([[20, 20], [20, -39], [20, -38]], 1, True, id="it stays there"),
        pytest.param([[20, 20], [20, -39], [20, 20]], 1, False, id="it is plugged in again"),
        pytest.param([[20, 20], [20, -30]], 1, False, id="not the cold end"),
        pytest.param([[20, -20], [20, -40]], 1, False, id="a fall of 20 K"),
        pytest.param([[20, -20], [20, -40.5]], 1, True, id="a fall of more"),
        pytest.param([[20, 20], [20, -40]], 300, False, id="60 K in a gap of five minutes"),
        pytest.param([[20, 20], [20, -40]], 299, True, id="in a shorter gap"),
        pytest.param([[-20, 20], [-20, -40]], 1, False, id="another probe is nearly as cold"),
        pytest.param([[-19.5, 20], [-19.5, -40]], 1, True, id="the other is 20.5 K warmer"),
    ],
)
def test_a_probe_that_jumps_alone_to_the_cold_end_of_its_scale_is_open(samples, elapsed_s, is_open):
    _, temperatures = stepped(*samples, elapsed_s=elapsed_s)
    last_c = samples[-1][1]
    assert temperatures.cell_c == [samples[-1][0], None if is_open else last_c]
    assert temperatures.rejects == ({Subject("temperature", 2): last_c} if is_open else {})


@pytest.mark.parametrize(
    ("samples", "is_glitch"),
    [
        pytest.param([[25, 25], [25, 85]], True, id="a digital probe's power-on value"),
        pytest.param([[25, 85]], True, id="there from the start"),
        pytest.param([[25, 25], [25, 85], [25, 88]], True, id="it stays within 3 K"),
        pytest.param([[25, 25], [25, 85], [25, None], [25, 85]], True, id="a sample is lost"),
        pytest.param([[25, 25], [25, 85], [25, 88.5]], False, id="it climbs on"),
        pytest.param([[25, 25], [25, 70]], False, id="the cells survive it"),
        pytest.param([[25, 65], [25, 85]], False, id="a rise of 20 K"),
        pytest.param([[25, 64.5], [25, 85]], True, id="a rise of more"),
        pytest.param([[65, 25], [65, 85]], False, id="the other probe is nearly as hot"),
        pytest.param([[64.5, 25], [64.5, 85]], True, id="the other is 20.5 K cooler"),
        pytest.param([[25, 25, 25], [25, 85, 85]], False, id="two probes agree"),
    ],
)
def test_a_probe_that_jumps_alone_to_a_damaging_heat_and_stays_there_has_glitched(samples, is_glitch):
    assert list(stepped(*samples)[0].glitching) == is_glitch * [Subject("temperature", 2)]


@pytest.mark.parametrize(("glitch_c", "latches"), [([25, 85, 25], []), ([25, 85, 85], ["cell_overheated"])])
def test_a_glitch_stops_the_pack_but_needs_no_reset(glitch_c, latches):
    line = running([25, 25, 25]).hold(30, temperature_c=glitch_c)
    assert line.outputs.isdisjoint(BOTH)
    assert list(line.hold(60, temperature_c=[25, 25, 25]).faults) == latches


def test_a_glitch_does_not_hide_another_probe_that_overheats():
    line = running([25, 25, 60]).hold(30, temperature_c=[25, 85, 60]).hold(30, temperature_c=[25, 85, 71])
    assert line.faults["cell_overheated"].cause.subject == "temperature 3"


@pytest.mark.parametrize(
    ("every_30_s", "has_burned"),
    [
        pytest.param([20, 25], False, id="5 K"),
        pytest.param([20, 25.5], True, id="more"),
        pytest.param([20], False, id="one sample"),
        pytest.param([20, 26, 26], False, id="it had stopped climbing"),
        pytest.param([20, 24, 28, 32], False, id="slowly"),
    ],
)
def test_a_probe_that_fails_while_it_climbs_may_have_burned(every_30_s, has_burned):
    samples = [[20, value_c] for value_c in (*every_30_s, None)]
    _, temperatures = stepped(*samples, elapsed_s=30, temperatures_may_fail=1)
    assert list(temperatures.rejects) == has_burned * [Subject("temperature", 2)]


@pytest.mark.parametrize(("steady_s", "has_burned"), [(59, True), (60, False)])
def test_a_climb_is_remembered_for_up_to_a_minute(steady_s, has_burned):
    probes, _ = stepped([20, 20], *[[20, 26]] * steady_s, [20, None])
    assert bool(probes.failed_hot) is has_burned


def test_a_hot_probe_that_drops_to_the_cold_end_is_not_tolerated_until_it_works_again():
    line = running([30, 54], temperatures_may_fail=1).hold(3600, temperature_c=[30, -39])
    assert list(line.faults) == ["implausible_reading"]
    assert line.hold(60, temperature_c=[30, 30]).hold(60, temperature_c=[30, -39]).faults == {}


def test_a_burned_probe_is_remembered_across_a_restart():
    evidence = running([30, 54], temperatures_may_fail=1).step(temperature_c=[30, None]).safety.evidence()
    assert evidence == {"hot_probes": [2]}
    line = running([None, None], temperatures_may_fail=1)
    line.safety.restore_evidence(evidence)
    assert line.hold(60, temperature_c=[30, None]).outputs.isdisjoint(BOTH)


def test_evidence_that_is_restored_late_adds_to_what_has_been_seen_since():
    safety = running([30, 30, 54], temperatures_may_fail=1).step(temperature_c=[30, 30, None]).safety
    safety.restore_evidence({"hot_probes": [1]})
    assert safety.evidence() == {"hot_probes": [1, 3]}


def test_a_missing_sample_does_not_turn_gradual_cooling_into_a_jump():
    probes = Probes(LiveConfig(pack_of(**LTO)))
    for value_c in (-28.0, None):
        probes.step([20.0, value_c], 0.1)
    assert probes.step([20.0, -32.0], 0.1).cell_c == [20.0, -32.0]
