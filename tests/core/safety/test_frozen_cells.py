"""One reading stands still while the other cells move. On NMC the others must drift by 108 mV."""

import pytest

from bmsd.core.safety.frozen_cells import FrozenCells
from bmsd.core.types import Finding, Subject
from tests.core.safety.timeline import pack_of, snapshot_of

SECOND = Subject("cell", 2)
STUCK = Finding("reading_stuck", SECOND, remark="stood still while the other cells moved")


def found_in(samples_v, chemistry="nmc", **changes):
    pack, check = pack_of(chemistry=chemistry, cells=len(samples_v[0])), FrozenCells()
    return [finding for cell_v in samples_v for finding in check.check(pack, snapshot_of(cell_v, **changes))]


def beside(others_v, second_v=(3.7,), **settings):
    """The second cell of five goes round `second_v`, while the rest follow `others_v`."""
    samples_v = [[value_v, second_v[number % len(second_v)], *[value_v] * 3] for number, value_v in enumerate(others_v)]
    return found_in(samples_v, **settings)


def swinging(swings, by_v=0.022):
    return [3.7 - by_v * (number % 2) for number in range(swings + 1)]


@pytest.mark.parametrize(
    ("others_v", "settings", "times"),
    [
        pytest.param(swinging(5), {}, 0, id="five swings"),
        pytest.param(swinging(6), {}, 1, id="six"),
        pytest.param(swinging(11), {}, 1, id="it is named once"),
        pytest.param(swinging(12), {}, 2, id="and again after six more"),
        pytest.param(swinging(20, by_v=0.02), {}, 0, id="one count of a coarse monitor"),
        pytest.param([3.7, 3.715, 3.73, 3.715, 3.7] * 4, {}, 1, id="slow swings"),
        pytest.param([3.7 - 0.025 * step for step in range(4)] + swinging(3), {}, 0, id="steps one way are one swing"),
        pytest.param(swinging(6), {"second_v": (3.7, 3.7059)}, 1, id="noise"),
        pytest.param(swinging(6), {"second_v": (3.7, 3.7061)}, 0, id="it moves"),
        pytest.param(swinging(6), {"second_v": (3.7, 3.704, 3.696)}, 0, id="it moves both ways"),
        pytest.param(swinging(6), {"second_v": (3.7, 3.696, 3.704)}, 0, id="and in the other order"),
        pytest.param(swinging(6), {"bled": {1}}, 0, id="it is bled"),
        pytest.param(swinging(6), {"bled": {0}}, 1, id="another is bled"),
        pytest.param(swinging(6), {"was_transferring": True}, 0, id="the active balancer runs"),
    ],
)
def test_a_reading_that_misses_six_swings_of_the_string_is_frozen(others_v, settings, times):
    assert beside(others_v, **settings) == times * [STUCK]


@pytest.mark.parametrize(
    ("others_v", "settings", "is_frozen"),
    [
        pytest.param([3.7] + [3.809] * 9, {}, True, id="109 mV"),
        pytest.param([3.7] + [3.807] * 9, {}, False, id="107 mV"),
        pytest.param([3.7] + [3.81] * 4, {}, True, id="for four samples"),
        pytest.param([3.7] + [3.81] * 3 + [3.8] + [3.81] * 3, {}, False, id="for three at a time"),
        pytest.param([4.0] + [4.12] * 4, {"second_v": (4.179,)}, True, id="it is nearly full"),
        pytest.param([4.0] + [4.12] * 4, {"second_v": (4.181,)}, False, id="a charger holds it full"),
        pytest.param([2.95] + [3.12] * 4, {}, False, id="the others climb off the knee, by 1.5 % of their charge"),
        pytest.param([3.12] + [3.25] * 4, {}, False, id="by 3.1 %, which is 18 mV where the curve is flattest"),
        pytest.param([3.12] + [3.27] * 4, {}, True, id="by 4.2 %, which is 25 mV"),
        pytest.param([3.36] + [3.6] * 4, {"chemistry": "lfp", "second_v": (3.34,)}, False, id="LFP on its plateau"),
    ],
)
def test_a_reading_that_misses_a_long_climb_of_the_string_is_frozen(others_v, settings, is_frozen):
    assert beside(others_v, **settings) == is_frozen * [STUCK]


@pytest.mark.parametrize("second_v", [3.7, 4.2])
def test_a_reading_that_misses_a_long_fall_stops_the_discharge_too(second_v):
    found = beside([3.9] + [3.75] * 9, second_v=(second_v,))
    assert found == [STUCK, Finding("reading_stuck_on_discharge", SECOND, pytest.approx(0.15))]


@pytest.mark.parametrize(
    ("later_v", "is_frozen"),
    [
        pytest.param([3.9, 3.7], False, id="one of two cells moves"),
        pytest.param([3.3, 3.7], False, id="or falls"),
        pytest.param([4.0, 3.7, 3.753, 3.9], False, id="half of four cells move, and a third by 53 mV"),
        pytest.param([4.0, 3.7, 3.755, 3.9], True, id="by 55 mV"),
    ],
)
def test_in_a_short_string_most_cells_must_have_moved(later_v, is_frozen):
    assert found_in([[3.6 if len(later_v) == 2 else 3.7, *[3.7] * (len(later_v) - 1)], *[later_v] * 4]) == (
        is_frozen * [STUCK]
    )


def test_two_readings_that_freeze_together_are_both_named():
    samples_v = [[value_v, 3.7, value_v, 3.7, value_v] for value_v in swinging(6)]
    assert found_in(samples_v) == [STUCK, STUCK._replace(subject=Subject("cell", 4))]
