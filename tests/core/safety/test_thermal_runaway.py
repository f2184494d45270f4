"""A temperature that runs away, on 10 Ah of LiPo."""

import pytest

from bmsd.core.safety.thermal_runaway import ThermalRunaway
from bmsd.core.types import Finding, Subject
from tests.core.safety.timeline import Timeline, measurements_of, pack_of

LIPO = {"chemistry": "lipo", "cells": 3, "capacity_ah": 10}
PACK = pack_of(limits={"discharge_max_a": 40}, **LIPO)


def runaway_after(stair_s, current_a=0.0, loaded_s=600, runaway=None):
    """The second probe climbs 2.5 K in each `stair_s`, beside one that has failed."""
    runaway = runaway or ThermalRunaway()
    runaway.check(PACK, measurements_of(temperature_c=[None, 20], current_a=current_a), loaded_s, 0)
    for stair in range(1, 5):
        findings = runaway.check(PACK, measurements_of(temperature_c=[None, 20 + 2.5 * stair]), 0, stair * stair_s)
    return findings


@pytest.mark.parametrize(
    ("current_a", "loaded_s", "allowed_k_per_s"),
    [(0, 600, 0.1), (None, 600, 0.1), (30, 600, 0.19), (-30, 60, 0.19), (-40, 15, 0.14), (1e6, 60, 0.26)],
)
def test_a_runaway_is_six_degrees_a_minute_more_than_the_last_minutes_current_explains(
    current_a, loaded_s, allowed_k_per_s
):
    """The current explains 0.01 K/s at 1 C, by its square, and a reading counts for the limit of 4 C at most."""
    faster, slower = 1.001 * allowed_k_per_s, 0.999 * allowed_k_per_s
    expected = Finding("temperature_runaway", Subject("temperature", 2), pytest.approx(60 * faster))
    assert runaway_after(2.5 / faster, current_a, loaded_s) == [expected]
    assert runaway_after(2.5 / slower, current_a, loaded_s) == []


def test_exactly_six_degrees_a_minute_is_no_runaway():
    assert runaway_after(25) == []


def test_a_current_that_has_stopped_explains_nothing_a_minute_later():
    runaway = ThermalRunaway()
    runaway.check(PACK, measurements_of(current_a=100), 60, -60)
    assert runaway_after(24, loaded_s=60, runaway=runaway)


@pytest.mark.parametrize(("stair_s", "is_seen"), [(0.5, True), (0.49, False)])
def test_the_probes_are_looked_at_twice_a_second(stair_s, is_seen):
    assert bool(runaway_after(stair_s)) is is_seen


@pytest.mark.parametrize("period_ms", [250, 2000])
@pytest.mark.parametrize(
    ("temperature_at", "current_a", "raised"),
    [
        pytest.param(lambda time_s: 10 + time_s / 5, 0, {"temperature_runaway"}, id="12 K a minute"),
        pytest.param(lambda time_s: 10 + time_s / 15, 0, set(), id="a heater"),
        pytest.param(lambda time_s: 10 if time_s < 30 else 35, 0, set(), id="a probe pressed back on"),
        pytest.param(lambda time_s: 10 + time_s / 5, -100, set(), id="a discharge at 10 C"),
    ],
)
def test_a_runaway_stops_the_pack_well_below_its_temperature_limits(temperature_at, current_a, raised, period_ms):
    line = Timeline(healthy_v=3.8, poll={"period_ms": period_ms}, limits={"discharge_max_a": 200}, **LIPO)
    found = line.run(72, period_ms / 1000, lambda t: {"temperature_c": [temperature_at(t)], "current_a": current_a})
    assert found == raised


@pytest.mark.parametrize(("peak_c", "latches"), [(45, []), (46, [("cell_self_heating", "temperature 2", 46)])])
def test_a_runaway_past_the_charging_limit_keeps_the_charge_off_after_the_cell_has_cooled(peak_c, latches):
    line = Timeline({"temperature_c": [20, 20]}, healthy_v=3.8, **LIPO)
    line.run(peak_c - 20, 1, lambda time_s: {"temperature_c": [20, 20 + time_s]})
    line.hold(3600, temperature_c=[20, 20])
    assert [(cause.name, cause.subject, cause.value) for cause in line.protection.latches] == latches
    assert line.outputs & {"charge", "discharge"} == ({"discharge"} if latches else {"charge", "discharge"})
