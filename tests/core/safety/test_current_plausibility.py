"""A current sensor that is backwards or dead, on 100 Ah of LTO."""

import pytest

from bmsd.core.safety.current_plausibility import CurrentPlausibility
from bmsd.core.types import CURRENT, Finding
from tests.core.safety.timeline import pack_of, snapshot_of

LTO = {"chemistry": "lto", "cells": 2, "capacity_ah": 100}


def mismatched(*snapshots):
    """What the last of them shows. Each is the time, the current and the mean cell, and perhaps other changes."""
    check, pack = CurrentPlausibility(), pack_of(**LTO)
    for now_s, current_a, mean_v, *changes in snapshots:
        snapshot = snapshot_of([mean_v] * 2, now_s=1000 + now_s, current_a=current_a, **dict(*changes))
        findings = check.check(pack, snapshot)
    assert findings in ([], [Finding("current_mismatch", CURRENT, current_a)])
    return bool(findings)


def stepping(votes, step_a=20.0, step_v=0.02, elapsed_s=5):
    """A load that goes on and off, for two samples each time.

    With "+" the voltage follows the current, and with "-" it goes against it.
    """
    snapshots, mean_v = 2 * [(0, 30.0, 2.25)], 2.25
    for number, vote in enumerate(votes, start=1):
        direction = 1 if number % 2 else -1
        mean_v += direction * step_v * (1 if vote == "+" else -1)
        snapshots += 2 * [(number, 30 + step_a * (number % 2), mean_v, {"elapsed_s": elapsed_s})]
    return snapshots


def then_resting(votes, hours, then=""):
    snapshots, rest_at = stepping(votes + then), 2 * len(votes) + 2
    resting = snapshots[rest_at - 1][:3]
    return [*snapshots[:rest_at], (*resting, {"elapsed_s": 3600 * hours}), resting, *snapshots[rest_at:]]


@pytest.mark.parametrize(
    ("snapshots", "is_backwards"),
    [
        (stepping("---"), False),
        (stepping("----"), True),
        (stepping("+------"), False),
        (stepping("+-------"), True),
        (stepping("----+"), False),
        (stepping("------------+"), True),
        (stepping("------------++-"), False),
        (stepping("------------++--"), True),
        (stepping("+" * 40 + "-" * 103), False),
        (stepping("+" * 40 + "-" * 104), True),
        (stepping("+-" * 20 + "-" * 30), False),
        (then_resting("-" * 12, hours=4.99), True),
        (then_resting("-" * 12, hours=4.999), False),  # The snapshot after it makes up the 5 hours.
        (then_resting("----", hours=24, then="-"), True),
        (then_resting("---", hours=24, then="-"), True),
        (stepping("----", step_a=10.0), False),
        (stepping("----", step_a=10.1, step_v=0.0021, elapsed_s=10), True),
        (stepping("----", step_v=0.0019), False),
        (stepping("----", elapsed_s=10.1), False),
    ],
)
def test_steps_that_are_nearly_all_against_the_current_show_a_backwards_sensor(snapshots, is_backwards):
    assert mismatched(*snapshots) is is_backwards


@pytest.mark.parametrize("cells_late_by", [-1, 0, 1])
@pytest.mark.parametrize("samples_a_step", [1, 2, 3, 6])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_sample_of_skew_neither_blames_a_sound_sensor_nor_hides_a_backwards_one(sign, samples_a_step, cells_late_by):
    """A load that changes at every sample cannot be judged, and nor can one that the skew takes half of."""

    def load_a(sample):
        return -20.0 * (sample // samples_a_step % 2)

    snapshots = [(sample, sign * load_a(sample), 2.25 + load_a(sample - cells_late_by) / 1000) for sample in range(60)]
    can_be_judged = samples_a_step > (2 if cells_late_by else 1)
    assert mismatched(*snapshots) is (sign < 0 and can_be_judged)


@pytest.mark.parametrize(
    ("snapshots", "is_dead"),
    [
        pytest.param([(0, 0, 2.22), (300, 0, 2.341)], True, id="5 % of the voltage and 32 % of the charge"),
        pytest.param([(0, 0, 2.22), (300, 0, 2.339)], False, id="less voltage"),
        pytest.param([(0, 0, 2.38), (300, 0, 2.6)], False, id="24 % of the charge"),
        pytest.param([(0, 0, 2.22), (299, 0, 2.38), (600, 0, 2.38)], False, id="relaxing"),
        pytest.param([(0, 0, 2.38), (300, 0, 2.3), (600, 0, 2.22)], True, id="falling"),
        pytest.param([(0, 0, 2.22), (300, 0.5, 2.38)], True, id="within the deadband"),
        pytest.param([(0, 0, 2.22), (300, 0.6, 2.38)], False, id="charged"),
        pytest.param([(0, 0, 2.22), (300, 0.6, 2.38), (600, 0, 2.38)], False, id="charged, and then resting"),
        pytest.param([(0, 0, 2.22), (300, 0.6, 2.38), (600, 0, 2.22)], True, id="charged, and then falling"),
        pytest.param([(0, -9, 2.38), (300, -9, 2.22)], False, id="discharged"),
        pytest.param([(0, -9, 2.22), (300, -14, 2.38)], True, id="rising on a steady discharge"),
        pytest.param([(0, -9, 2.22), (300, -14.1, 2.38)], False, id="the current has changed"),
        pytest.param([(0, 0, 2.22), (300, 0, 2.38, {"was_transferring": True})], False, id="balanced"),
        pytest.param([(0, 0, 2.38), (4 * 3600 - 1, 0, 2.64)], True, id="27 %, of which the deadband hides under 2"),
        pytest.param([(0, 0, 2.38), (4 * 3600, 0, 2.64)], False, id="27 %, of which it hides 2"),
    ],
)
def test_cells_that_move_far_with_no_current_to_move_them_show_a_dead_sensor(snapshots, is_dead):
    assert mismatched(*snapshots) is is_dead
