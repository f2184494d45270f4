"""Strings of cells in parallel, behind one contactor and one current sensor."""

import pytest

from tests.support import Bench

PACK = {"cells": 12, "strings": 4, "capacity_ah": 160, "sensors": {"pack_voltage": True}}
TOLERANCE_V = 0.02 * 12 * 3.6


def with_string(number, cell_v, others_v=3.8, strings=4):
    return [cell_v if index // 12 + 1 == number else others_v for index in range(12 * strings)]


def test_the_packs_voltage_and_its_voltage_limits_are_those_of_one_string():
    bench = Bench(**PACK)
    decision = bench.run(3, cell_v=with_string(1, 3.84), pack_v=12 * 3.81)
    assert decision.string_v == pytest.approx(12 * 3.81)
    assert not decision.faults + decision.warnings
    assert 12 * 4.0 < decision.limits.charge_v < 12 * 4.25


def test_a_cell_of_the_last_string_trips_like_any_other():
    cell_v = [4.2] * 47 + [4.3]
    [fault] = Bench(**PACK).run(1, cell_v=cell_v, pack_v=12 * 4.2).faults
    assert (fault.cause.name, fault.cause.subject) == ("cell_over_voltage", "cell 48")


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("by_v", [0.08, -0.08])
def test_a_string_that_parts_from_the_others_is_named_after_ten_seconds(number, by_v):
    bench = Bench(**PACK | {"strings": 3})
    readings = {"cell_v": with_string(number, 3.8 + by_v, strings=3), "pack_v": 12 * 3.8}
    assert bench.seconds_until(lambda decision: decision.faults, **readings) == 10
    [fault] = bench.decision.faults
    assert (fault.cause.subject, fault.cause.value) == (f"string {number}", pytest.approx(0.96))
    assert fault.cause.text == f"the cells of string {number} add up to 0.96 V more or less than the other strings'"
    assert (bench.decision.allowed, fault.latched) == (frozenset(), False)


def test_two_strings_are_compared_too():
    bench = Bench(**PACK | {"strings": 2})
    bench.run(11, cell_v=with_string(2, 3.88, strings=2), pack_v=12 * 3.84)
    assert bench.faults == {"string_mismatch"}


@pytest.mark.parametrize(("fraction", "warns"), [(0.74, False), (0.76, True)])
def test_it_warns_from_three_quarters_of_the_tolerance(fraction, warns):
    cell_v = with_string(2, 3.8 + fraction * TOLERANCE_V / 12)
    decision = Bench(**PACK).run(11, cell_v=cell_v, pack_v=12 * 3.8)
    assert ([cause.name for cause in decision.warnings], decision.faults) == (["string_mismatch"] * warns, [])


@pytest.mark.parametrize(("fraction", "releases"), [(0.74, True), (0.76, False)])
def test_it_releases_under_three_quarters_of_the_tolerance(fraction, releases):
    bench = Bench(**PACK)
    bench.run(11, cell_v=with_string(2, 3.88), pack_v=12 * 3.8)
    bench.run(6, cell_v=with_string(2, 3.8 + fraction * TOLERANCE_V / 12))
    assert bench.faults == (set() if releases else {"string_mismatch"})


def test_a_missing_cell_is_no_mismatch():
    assert Bench(**PACK).run(1, cell_v=[3.8] * 48, pack_v=45.6).faults == []
    bench = Bench(**PACK)
    bench.run(1, cell_v=[3.8] * 48, pack_v=45.6)
    bench.run(11, cell_v=[None] + [3.8] * 47)
    assert bench.faults == {"missing_reading"}


def test_a_reading_that_hides_an_overcharge_is_not_diluted_by_the_other_strings():
    """One cell really rises by 0.2 V, and its string's others fall to match, since the strings share one voltage."""
    bench = Bench(**PACK)
    bench.run(3, cell_v=[4.1] * 48, pack_v=12 * 4.1, current_a=20.0)
    bench.run(5, cell_v=[4.1] * 37 + [4.1 - 0.2 / 11] * 11)
    assert bench.faults == {"hidden_over_voltage"}
