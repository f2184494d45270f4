"""A cell that loses charge of its own accord, on 10 Ah of LiPo. The deadband is 0.05 A."""

import pytest

from bmsd.core.safety.internal_short import InternalShort
from bmsd.core.types import Finding, Subject
from tests.core.safety.timeline import INSTANT_S, pack_of, snapshot_of

PACK = pack_of(chemistry="lipo", cells=3, capacity_ah=10)


def fall(from_v, to_v, others_v=None, others_to_v=None):
    """The second cell falls in four equal steps and stays there, while the others go to `others_to_v`."""
    others_v = others_v or from_v
    steps_v = [from_v + (to_v - from_v) * step / 4 for step in (1, 2, 3)] + [to_v, to_v]
    later_v = others_to_v or others_v
    return [[others_v, from_v, others_v]] + [[later_v, value_v, later_v] for value_v in steps_v]


def sinks(cells_v, from_s=300, every_s=60, sinking=None, changes=None):
    """What is found in a rest that began at 0 s. `changes` are to the snapshots, by their number."""
    sinking, findings = sinking or InternalShort(PACK), []
    sinking.check(PACK, snapshot_of(cells_v[0], now_s=0))
    for number, cell_v in enumerate(cells_v):
        snapshot = snapshot_of(cell_v, now_s=from_s + number * every_s, **(changes or {}).get(number, {}))
        findings += sinking.check(PACK, snapshot)
    return findings


SHORTED = fall(3.87, 3.79)


def test_a_sinking_cell_is_named_once_with_its_whole_fall():
    cells_v = fall(3.97, 3.79, others_v=3.87)
    assert sinks(cells_v + 3 * cells_v[-1:]) == [Finding("cell_sinking", Subject("cell", 2), pytest.approx(0.18))]


@pytest.mark.parametrize(
    ("cells_v", "is_sinking"),
    [
        pytest.param(fall(3.87, 3.87 - 0.0741), True, id="four stairs of 18.5 mV"),
        pytest.param(fall(3.87, 3.87 - 0.0739), False, id="less"),
        pytest.param(SHORTED[:-1], False, id="seen only once"),
        pytest.param(SHORTED[:1] + 5 * SHORTED[-1:], False, id="a step"),
        pytest.param(fall(3.6, 3.6, others_v=3.95), False, id="a standing spread"),
        pytest.param(fall(3.8, 3.72, others_v=3.95), True, id="the lowest cell sinks further"),
        pytest.param(fall(3.97, 3.87 - 0.0630, others_v=3.87), True, id="62.9 mV past the others"),
        pytest.param(fall(3.97, 3.87 - 0.0628, others_v=3.87), False, id="not so far past them"),
        pytest.param(fall(3.9, 3.85 - 0.114, others_to_v=3.85), True, id="by the others' fall again"),
        pytest.param(fall(3.9, 3.85 - 0.112, others_to_v=3.85), False, id="all relax"),
        pytest.param(fall(3.9, 3.9 - 0.112, others_to_v=3.95), False, id="the others move up"),
        pytest.param(fall(4.2, 4.09), False, id="relaxing from full"),
        pytest.param(fall(4.15, 4.06), True, id="from 95 % to 85 %"),
    ],
)
def test_a_cell_sinks_if_it_falls_gradually_and_alone(cells_v, is_sinking):
    assert bool(sinks(cells_v)) is is_sinking


@pytest.mark.parametrize(
    ("cells_v", "moved_ah", "is_sinking"),
    [
        pytest.param(fall(4.02, 3.945), -0.099, True, id="10 % lost, of which five times 0.99 % is explained"),
        pytest.param(fall(4.02, 3.945), -0.101, False, id="five times 1.01 %"),
        pytest.param(fall(4.02, 3.945), 0.101, False, id="the same on a charge"),
        pytest.param(fall(3.73, 3.5), -0.0518, True, id="17 % lost at the knee, where it is twenty times"),
        pytest.param(fall(3.73, 3.5), -0.0568, False, id="a little more drawn"),
        pytest.param(fall(3.748, 3.5), -0.14, True, id="just above the knee"),
        pytest.param(fall(3.747, 3.5), -0.14, False, id="just below it"),
    ],
)
def test_the_loss_must_exceed_several_times_the_charge_drawn_by_five_percent(cells_v, moved_ah, is_sinking):
    """At the knee, the 0.042 % that the deadband may hide in these five minutes counts as drawn too."""
    assert bool(sinks(cells_v, changes={1: {"moved_ah": moved_ah / 2}, 2: {"moved_ah": moved_ah / 2}})) is is_sinking


@pytest.mark.parametrize(("moved_ah", "is_seen"), [(-0.15, True), (-0.151, False)])
def test_the_cells_are_compared_afresh_once_one_and_a_half_percent_has_moved(moved_ah, is_seen):
    assert bool(sinks(SHORTED, changes={2: {"moved_ah": moved_ah}})) is is_seen


def test_a_short_is_seen_under_a_steady_load():
    assert sinks([SHORTED[0], *SHORTED], every_s=300, changes={number: {"current_a": -3} for number in range(7)})


@pytest.mark.parametrize(
    ("change", "is_rest"), [({"current_a": -0.2}, True), ({"current_a": -0.21}, False), ({"bled": {0}}, False)]
)
def test_a_step_of_more_than_four_deadbands_or_a_balancer_ends_the_comparison(change, is_rest):
    assert bool(sinks(SHORTED, changes={2: change})) is is_rest


@pytest.mark.parametrize(
    ("from_s", "every_s", "is_seen"),
    [(300 - INSTANT_S, 60, False), (300, 6 * 900, True), (300 + INSTANT_S, 6 * 900, False), (7 * 3600, 60, True)],
)
def test_cells_settle_for_five_minutes_and_are_then_watched_six_hours_at_a_time(from_s, every_s, is_seen):
    assert bool(sinks(SHORTED, from_s, every_s)) is is_seen


def test_a_rest_after_a_load_is_watched_afresh():
    sinking = InternalShort(PACK)
    sinking.check(PACK, snapshot_of([4.1] * 3, now_s=-900))
    sinking.check(PACK, snapshot_of([4.1] * 3, now_s=-600))
    sinking.check(PACK, snapshot_of([3.8] * 3, now_s=-300, current_a=-10))
    assert sinks(SHORTED, sinking=sinking)
