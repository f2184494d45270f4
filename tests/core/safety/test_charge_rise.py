"""Cells that rise too little or too fast for the charge that they take."""

import pytest

from bmsd.core.safety.charge_rise import FlatRise, SteepRise, allowance_pct
from bmsd.core.types import Finding, Subject
from tests.core.safety.timeline import pack_of, snapshot_of

# A reading must rise 31.2 mV. At its flattest the curve takes 20 % in 60 mV, so four times that rise is 41.6 Ah.
LTO = {"chemistry": "lto", "cells": 2, "capacity_ah": 100}
TRANSFER = {"balancing": {"strategy": "active"}, "transfer": {"current_a": 3, "selector": [[0], [1]]}}
RISEN_V = 2.25 + 0.013 * 2.4
SECOND = Subject("cell", 2)


def charged(moved_ah, cell_v=2.25, current_a=20.0, hours=1, **changes):
    """The first cell keeps rising; `cell_v` is the second."""
    return {"cell_v": cell_v, "moved_ah": moved_ah, "current_a": current_a, "elapsed_s": 3600 * hours} | changes


def flat(*steps, first=None, **pack):
    pack = pack_of(**LTO | pack)
    check, findings = FlatRise(), []
    for number, step in enumerate([first or charged(0), *steps]):
        findings += check.check(pack, snapshot_of(**step | {"cell_v": [2 + number / 10, step["cell_v"]]}))
    return findings


@pytest.mark.parametrize(
    ("chemistry", "allowed_pct"),
    [("lto", 41.6), ("lipo", 54.97), ("lfp", 90), ("supercap", 25)],  # The last two are the most and the least.
)
def test_the_charge_that_a_reading_may_take_follows_the_flattest_part_of_its_curve(chemistry, allowed_pct):
    assert allowance_pct(pack_of(chemistry=chemistry)) == pytest.approx(allowed_pct, abs=0.01)


def test_the_charge_pauses_at_each_further_percent_and_latches_after_five():
    found = flat(*(charged(moved_ah, hours=0.01) for moved_ah in (41.5, 0.2, 0.8, 0.2, 0.8, 0.2, 2.8, 0.2, 20)))
    assert [(name, pytest.approx(value)) for name, _, value, _ in found] == [
        ("charge_without_rise", 41.7),
        ("charge_without_rise", 42.7),
        ("charge_without_rise", 43.7),
        ("charge_without_rise", 46.5),
        ("reading_stuck", 46.7),
    ]
    assert {finding.subject for finding in found} == {SECOND}
    assert found[-1].remark == "took 47 % of its capacity and hardly rose"


@pytest.mark.parametrize(
    ("steps", "is_flat"),
    [
        pytest.param([charged(40, RISEN_V), charged(40, RISEN_V)], False, id="it rises"),
        pytest.param([charged(40, RISEN_V), charged(42, RISEN_V)], True, id="and then sticks"),
        pytest.param([charged(40, RISEN_V - 0.001), charged(2.6, RISEN_V - 0.001)], True, id="too little"),
        pytest.param([charged(20, 2.21), charged(40)], False, id="it rises from its lowest"),
        pytest.param([charged(30), charged(-20), charged(30)], False, id="a discharge is taken off"),
        pytest.param([charged(-0.5), charged(0), charged(42)], True, id="but is no credit"),
        pytest.param([charged(0.5, hours=0.01), charged(41.2)], True, id="small charges add up"),
        pytest.param([charged(41), charged(50, hours=20), charged(0.5)], False, id="an offset of five deadbands"),
        pytest.param([charged(41), charged(0.9)], False, id="a smaller offset"),
        pytest.param([charged(50.01, hours=20)], True, id="more than an offset"),
        pytest.param([charged(40), charged(-2), charged(3)], False, id="a small discharge counts"),
        pytest.param([charged(50, current_a=12.1)], False, id="a taper of 7.9 A hides 31.6 mV"),
        pytest.param([charged(50, current_a=12.3)], True, id="one of 7.7 A does not"),
        pytest.param([charged(50, RISEN_V, current_a=40)], False, id="more current takes nothing off a rise"),
        pytest.param([charged(50, coldest_c=39.2)], False, id="14.2 K of warming hides 31.3 of 80 mV"),
        pytest.param([charged(50, coldest_c=39)], True, id="14 K does not"),
    ],
)
def test_only_a_net_charge_that_shows_neither_as_a_rise_nor_as_less_overpotential_counts(steps, is_flat):
    assert bool(flat(*steps)) is is_flat


@pytest.mark.parametrize(("first_a", "later_a"), [(5000, 200), (0, -50), (0.9, 0)])
def test_only_a_believable_charge_current_has_an_overpotential(first_a, later_a):
    assert flat(charged(50, RISEN_V - 0.004, current_a=later_a), first=charged(0, current_a=first_a))


@pytest.mark.parametrize(
    ("balanced", "pack", "charged_pct"),
    [
        ({"bled": {1}}, {}, 50 - 2 * 2.25 / 5),
        ({"bled": {0}}, {}, 50),
        ({"was_transferring": True}, TRANSFER, 50 - 2 * 3),
        ({}, TRANSFER, 50),
    ],
)
def test_what_a_balancer_may_have_taken_is_not_counted(balanced, pack, charged_pct):
    [finding] = flat(charged(50, hours=2, **balanced), **pack)
    assert finding.value == pytest.approx(charged_pct)


LIPO = pack_of(chemistry="lipo", cells=2, capacity_ah=100)  # Its cells may rise 259 mV more than the charge explains.


def steep(rises_v, from_v=3.8, currents_a=(20,), moved_ah=0.0, every_s=300, counted_s=None):
    """The second cell is the highest, and rises by these steps. The last of the currents goes on."""
    check, findings, high_v = SteepRise(), [], from_v
    for number, rise_v in enumerate([0, *rises_v]):
        high_v += rise_v
        timing = {"now_s": number * every_s, "elapsed_s": counted_s or every_s}
        current_a = currents_a[min(number, len(currents_a) - 1)]
        findings += check.check(LIPO, snapshot_of([3.0, high_v], current_a=current_a, moved_ah=moved_ah, **timing))
    return findings


def test_too_steep_a_rise_is_named_once():
    remark = "rose to 4.060 V far faster than a lipo cell does"
    assert steep([0.052] * 9) == [Finding("reading_stuck", SECOND, pytest.approx(4.06), remark)]


@pytest.mark.parametrize(
    ("rises_v", "settings", "is_steep"),
    [
        pytest.param([0.0517] * 5, {}, False, id="258.5 mV"),
        pytest.param([0.5, 0.06, 0.06, 0.06], {}, False, id="a jump counts for a quarter"),
        pytest.param([0.5, 0.06, 0.06, 0.06, 0.015], {}, True, id="and for no less"),
        pytest.param([-0.1] + [0.052] * 5, {}, True, id="a fall is no credit"),
        pytest.param([0.052] * 4 + [-0.01, 0.052], {}, False, id="but is taken off"),
        pytest.param([0.0945] * 5, {"from_v": 4.02, "moved_ah": 1}, True, id="five times the curve, and more"),
        pytest.param([0.052] * 5, {"moved_ah": 0.01}, False, id="the charge explains 2 mV each time"),
        pytest.param([0.05973] * 5, {"from_v": 3.87, "moved_ah": 0.2}, True, id="39.5 mV explained of 298.65 mV"),
        pytest.param([0.052] * 5, {"from_v": 3.68}, False, id="from the bottom tenth"),
        pytest.param([0.052] * 5, {"from_v": 3.681}, True, id="from just above it"),
        pytest.param([0.052] * 5, {"currents_a": [2.5]}, False, id="the current may be an offset"),
        pytest.param([0.052] * 5, {"currents_a": [2.6]}, True, id="it is more"),
        pytest.param([0.052] * 5, {"counted_s": 60}, False, id="gaps in the readings"),
        pytest.param([0.052] * 5, {"every_s": 150, "currents_a": [20]}, True, id="polarisation is 5 A behind"),
        pytest.param([0.052] * 5, {"every_s": 150, "currents_a": [20.1]}, False, id="it is further behind"),
        pytest.param([0.052] * 5, {"every_s": 3000, "currents_a": [20, 3, 20]}, True, id="it never runs ahead"),
        pytest.param([0.052] * 8, {"currents_a": [20] * 4 + [0, 20]}, False, id="a pause starts afresh"),
    ],
)
def test_a_steady_charge_may_lift_a_cell_five_times_as_fast_as_its_curve_and_a_little_more(rises_v, settings, is_steep):
    assert bool(steep(rises_v, **settings)) is is_steep


def test_a_charge_that_stops_altogether_takes_all_of_its_overpotential_with_it():
    """At 8 A the allowance for overpotential is 32 mV, which is just over the 31.2 mV that counts as a rise."""
    steps = charged(41.5, current_a=8.0), charged(0, current_a=0.0), charged(1, hours=0.01)
    assert flat(*steps, first=charged(0, current_a=8.0)) == []
