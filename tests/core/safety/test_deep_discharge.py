"""A flat cell against an unplugged wire. LTO is too deep below 1 V, empty below 2.1 V, and implausible below 0.3 V."""

import math

import pytest

from bmsd.core.safety.deep_discharge import DeepDischarge
from bmsd.core.safety.measurements import quantity_of
from bmsd.core.types import BOTH, numbered
from tests.core.safety.timeline import Timeline, measurements_of, pack_of

LTO = {"chemistry": "lto", "cells": 2, "capacity_ah": 40}
FLAT = [(0.0, 1), (0.0, 5)]


def depths_v(samples):
    """Of the second cell, for each reading and the seconds since the one before. The first cell is unplugged."""
    deep_discharge, pack, found = DeepDischarge(), pack_of(**LTO), []
    for value_v, elapsed_s in samples:
        cells = measurements_of([None, value_v if value_v and 0.3 <= value_v <= 3.6 else None]).cells
        found.append(deep_discharge.step(pack, [None, value_v], cells, elapsed_s).values[1])
    return found


@pytest.mark.parametrize(
    ("value_v", "deep_discharge_v"),
    [(2.3, 2.3), (0.29, 0.29), (0.025, 0.025), (0.024, None), (-0.024, None), (-0.5, -0.5), (None, None), (9.0, None)],
)
def test_a_reading_too_low_to_use_is_a_depth_unless_it_is_within_a_hundredth_of_nothing(value_v, deep_discharge_v):
    assert depths_v([(value_v, 1)]) == [deep_discharge_v]


@pytest.mark.parametrize(
    ("samples", "deep_discharge_v"),
    [
        ([*FLAT, (2.09, 1)], 0),
        ([*FLAT, (2.1, 1)], 2.1),
        ([*FLAT, (2.1, 1), (2.0, 1)], 2.0),
        ([(0.0, 100), (0.0, 4.9), (2.0, 1)], 2.0),
        ([(0.0, 1), (0.0, 3), (0.0, 2), (2.0, 1)], 0),
        ([*FLAT, (None, 1), (2.0, 1)], 0),
        ([*FLAT, (math.nan, 1), (2.0, 1)], 0),
        ([*FLAT, (9.0, 1), (2.0, 1)], 0),
        ([*FLAT, (3.6, 1), (2.0, 1)], 2.0),
    ],
)
def test_a_cell_that_read_nothing_for_five_seconds_was_flat_if_it_comes_back_empty(samples, deep_discharge_v):
    assert depths_v(samples)[-1] == deep_discharge_v


@pytest.mark.parametrize(("period_s", "samples"), [(1, 10), (0.25, 40), (60, 3)])
def test_that_is_shown_for_twice_the_delay_and_three_samples_at_least(period_s, samples):
    assert depths_v(FLAT + [(2.0, period_s)] * 50)[2:] == [0] * samples + [2.0] * (50 - samples)


def test_a_dead_cell_is_not_hidden_by_a_neighbour_that_reads_nothing():
    deep_discharge = DeepDischarge().step(pack_of(**LTO), [0.0, 0.2], measurements_of([None, None]).cells, 1)
    assert deep_discharge.values == [None, 0.2]


@pytest.mark.parametrize("period_ms", [250, 2000])
@pytest.mark.parametrize(("low_v", "back_v", "latches"), [(0.2, 2.3, True), (0.0, 1.95, True), (0.0, 2.3, False)])
def test_a_cell_that_was_flat_is_never_charged_until_a_reset_but_a_wire_may_be_plugged_in_again(
    low_v, back_v, latches, period_ms
):
    line = Timeline(healthy_v=2.3, poll={"period_ms": period_ms}, **LTO).hold(20, cell_v=[2.3, low_v])
    outputs = [line.after(period_ms / 1000, cell_v=[2.3, back_v]).outputs for _ in range(60)]
    assert any("charge" in each for each in outputs) is not latches
    assert [(cause.name, cause.subject) for cause in line.protection.reset()[0]] == latches * [
        ("cell_too_deep", "cell 2")
    ]
    assert line.step().outputs == BOTH


def test_a_capacitor_may_be_flat():
    line = Timeline(healthy_v=0.0, chemistry="supercap", cells=2).hold(60).hold(60, cell_v=[0.05, 0.05])
    assert line.faults == {}


def test_a_plausible_reading_on_a_loose_wire_is_no_depth():
    deep_discharge = DeepDischarge().step(pack_of(**LTO), [0.3, 3.6], measurements_of([None, None]).cells, 1)
    assert deep_discharge.values == [None, None]


@pytest.mark.parametrize(("flat_s", "evidence"), [(4.5, {}), (5, {"flat_cells": [2]})])
def test_a_cell_that_has_read_nothing_for_five_seconds_is_evidence(flat_s, evidence):
    assert Timeline(healthy_v=2.3, **LTO).hold(flat_s, cell_v=[2.3, 0.0]).safety.evidence() == evidence


@pytest.mark.parametrize("cell", [1, 2])
@pytest.mark.parametrize(("back_v", "latches"), [(1.95, True), (2.3, False)])
def test_a_cell_that_was_flat_before_a_restart_is_judged_by_how_it_comes_back(cell, back_v, latches):
    line = Timeline({"cell_v": [None, None]}, healthy_v=2.3, **LTO)
    line.safety.restore_evidence({"flat_cells": [0, cell, 3]})  # The pack has no cell 0 or 3.
    assert line.safety.evidence() == {"flat_cells": [cell]}
    line.run(20, 1, lambda _: {"cell_v": [back_v, back_v]})
    assert [cause.subject for cause in line.protection.latches] == latches * [f"cell {cell}"]


def test_a_restored_flat_cell_that_comes_back_empty_is_shown_as_flat_for_twice_the_delay():
    deep_discharge, pack = DeepDischarge(), pack_of(**LTO)
    deep_discharge.restore([1])
    cells = quantity_of(numbered("cell", 2), [1.95, 2.3])
    assert [deep_discharge.step(pack, cells.values, cells, 1.0).low for _ in range(11)] == [0.0] * 10 + [1.95]
