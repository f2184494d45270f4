"""Open-wire detection, sample by sample. On these NMC cells each neighbour must move by more than 90 mV."""

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.safety.open_wire import OpenWires
from bmsd.core.safety.validation import Validator
from bmsd.core.types import Finding, Readings, Subject
from tests.core.safety.timeline import Timeline, pack_of

PACK = pack_of()
EVEN_V = [3.5] * 4


def settled(cell_v=EVEN_V):
    wires = OpenWires(pack_of(cells=len(cell_v)))
    assert wires.step(cell_v, True, 0.0) == []
    return wires


@pytest.mark.parametrize(
    ("moves_v", "open_wires"),
    [
        pytest.param([0, 0.091, -0.091, 0], [1], id="just enough"),
        pytest.param([0, 0, -0.091, 0.091], [2], id="the last pair"),
        pytest.param([0.091, -0.091], [0], id="two cells"),
        pytest.param([0.5], [], id="one cell"),
        pytest.param([0, 0.089, -0.5, 0], [], id="one rises too little"),
        pytest.param([0, 0.5, -0.089, 0], [], id="one falls too little"),
        pytest.param([-0.3, -0.2, -0.4, -0.3], [1], id="during a load step"),
        pytest.param([-0.049, 0.2, -0.2, 0.049], [1], id="the others scatter by under a quarter of that"),
        pytest.param([-0.051, 0.2, -0.2, 0.051], [], id="they scatter by more, as under ripple"),
        pytest.param([0, 0, -0.4, -0.4], [], id="a load step between two cells' samples"),
        pytest.param([0.2, -0.2, 0, 0, 0, 0, 0.2, -0.2], [0, 6], id="two wires"),
    ],
)
def test_two_neighbours_must_move_apart_while_the_rest_move_as_one(moves_v, open_wires):
    wires = settled([3.5] * len(moves_v))
    assert wires.step([3.5 + move_v for move_v in moves_v], True, 0.1) == open_wires


def test_a_wire_that_was_loose_from_the_start_and_is_tightened_is_not_open():
    assert settled([3.5, 3.75, 3.25, 3.5]).step(EVEN_V, True, 0.1) == []


def test_a_wire_stays_open_for_as_long_as_its_readings_stay_apart():
    wires = settled()
    for cell_v in ([3.5, 3.75, 3.25, 3.5], [3.0, 3.25, 2.75, 3.0], [3.5, None, 3.25, 3.5], [3.5, 3.75, None, 3.5]):
        assert [wires.step(cell_v, True, 60) for _ in range(3)] == [[1]] * 3
    assert wires.step([3.5, 3.546, 3.454, 3.5], True, 60) == [1]


@pytest.mark.parametrize(
    ("before_v", "after_v"),
    [
        pytest.param(EVEN_V, [3.5, 3.544, 3.456, 3.5], id="the pair agrees within 90 mV"),
        pytest.param(EVEN_V, [3.9] * 4, id="the pack has come to rest elsewhere"),
        pytest.param([3.5, 3.6, 3.4, 3.5], [3.5, 3.6, 3.4, 3.5], id="the pair differs as it always did"),
        pytest.param([3.5, 3.6, 3.4, 3.5], EVEN_V, id="the pair was balanced meanwhile"),
    ],
)
def test_a_wire_is_sound_again_once_its_readings_agree(before_v, after_v):
    wires = settled(before_v)
    assert wires.step([3.5, 4.0, 3.0, 3.5], True, 1) == [1]
    assert [wires.step(after_v, True, 1) for _ in range(3)] == [[]] * 3


def test_an_uncorrected_bleed_neither_opens_nor_clears_a_wire():
    wires, loose_v = settled(), [3.5, 3.75, 3.25, 3.5]
    assert [wires.step(loose_v, is_trusted, 0.1) for is_trusted in (False, True, True)] == [[], [1], [1]]
    assert wires.step(EVEN_V, False, 0.1) == [1]


def test_an_uncorrected_bleed_does_not_make_one_sample_count_twice():
    wires, loose_v = settled(), [3.5, 3.75, 3.25, 3.5]
    assert [wires.step(loose_v, is_trusted, 0.1) for is_trusted in (True, False, True)] == [[1], [], [1]]


@pytest.mark.parametrize(("elapsed_s", "usual_gap_v"), [(5, 0.08), (10, 0.16), (20, 0.16)])
@pytest.mark.parametrize(("jump_v", "open_wires"), [(0.089, []), (0.091, [0])])
def test_the_usual_voltage_follows_a_cell_within_ten_seconds(elapsed_s, usual_gap_v, jump_v, open_wires):
    wires = settled()
    wires.step([3.66, 3.5, 3.5, 3.5], True, elapsed_s)
    assert wires.step([3.5 + usual_gap_v + jump_v, 3.5 - jump_v, 3.5, 3.5], True, 0) == open_wires


@pytest.mark.parametrize(("read_v", "is_usual"), [(5.0, True), (5.1, False), (0.5, True), (0.4, False)])
def test_an_implausible_reading_never_becomes_the_usual_one(read_v, is_usual):
    wires = settled()
    wires.step([3.5, read_v, 3.5, 3.5], True, 10)
    assert wires.step([3.5, 3.75, 3.25, 3.5] if read_v > 3.5 else [3.5, 3.25, 3.75, 3.5], True, 0) == (
        [] if is_usual else [1]
    )


@pytest.mark.parametrize(("unseen_s", "suspects"), [(10, [1]), (10.5, [])])
def test_a_cell_is_forgotten_after_ten_seconds_unseen(unseen_s, suspects):
    running, booting = settled(), settled([None, 3.5, 3.5, 3.5])
    running.step(EVEN_V, True, 60)
    for wires in (running, booting):
        for _ in range(2):
            wires.step([None, None, 3.5, 3.5], True, unseen_s / 2)
        assert wires.step([3.5, 3.75, 3.25, 3.5], True, 0.1) == suspects


def test_the_cells_beside_a_loose_wire_are_unknown():
    validator = Validator(LiveConfig(PACK))
    validator.step(Readings(EVEN_V, [25.0], 0.0), 0.1)
    measured, findings = validator.step(Readings([3.75, 3.25, 3.5, 3.5], [25.0], 0.0), 0.1)
    assert findings == [Finding("loose_sense_wire", Subject("sense wire", 1))]
    assert (measured.cells.values, measured.unknown) == (
        [None, None, 3.5, 3.5],
        {Subject("cell", 1), Subject("cell", 2)},
    )
    measured, _ = validator.step(Readings([3.5, 3.5, 3.75, 3.25], [25.0], 0.0), 0.1)
    assert measured.unknown == {Subject("cell", 3), Subject("cell", 4)}


def test_a_floating_tap_that_reads_like_a_ruined_cell_needs_no_reset():
    line = Timeline().hold(60, cell_v=[3.5, 5.7, 1.3, 3.5])
    assert line.faults.keys() == {"loose_sense_wire", "implausible_reading"}
    assert line.hold(10, cell_v=EVEN_V).faults == {}


@pytest.mark.parametrize(("cells", "current_a", "is_open"), [(2, 0, True), (2, -2, False), (3, -2, True)])
def test_two_cells_alone_are_compared_only_under_a_steady_current(cells, current_a, is_open):
    line = Timeline(cells=cells)
    line.run(0.3, 0.1, lambda _: {"cell_v": [3.75, 3.25, 3.5][:cells], "current_a": current_a})
    assert ("loose_sense_wire" in line.faults) is is_open
    assert "loose_sense_wire" in line.run(0.5, 0.1)


def test_the_readings_beside_an_open_wire_never_become_the_usual_ones():
    wires = settled([3.5, 3.6, 3.4, 3.5])
    for _ in range(3):
        assert wires.step([3.5, 3.85, 3.15, 3.5], True, 60) == [1]
    assert wires.step([3.5, 3.6, 3.4, 3.5], True, 0.1) == []


@pytest.mark.parametrize("unplugged", [1, 2])
def test_an_open_wire_is_not_forgotten_while_its_cell_is_unplugged(unplugged):
    wires, apart_v = settled(), [3.5, 3.75, 3.25, 3.5]
    wires.step(apart_v, True, 0.1)
    wires.step([None if index == unplugged else value_v for index, value_v in enumerate(apart_v)], True, 60)
    assert [wires.step([3.5, 3.56, 3.44, 3.5], True, 0.1) for _ in range(2)] == [[1], [1]]


def test_one_unplugged_cell_does_not_hide_a_wire_that_opens_elsewhere():
    wires = settled([3.5] * 6)
    assert wires.step([3.5, 3.75, 3.25, 3.5, 3.5, None], True, 60) == [1]


def test_only_the_two_cells_beside_an_open_wire_are_taken_out():
    validator = Validator(LiveConfig(pack_of(cells=5, sensors={"pack_voltage": True})))
    validator.step(Readings([3.5, 3.5, 3.5, 3.5, 0.2], [25.0], 0.0), 0.1)
    measured, _ = validator.step(Readings([3.75, 3.25, 3.5, 3.5, 0.2], [25.0], 0.0), 0.1)
    assert measured.cells.values == [None, None, 3.5, 3.5, None]
    assert measured.quantities["deep_discharge_v"].values == [None, None, 3.5, 3.5, 0.2]


def test_cells_beside_an_open_wire_have_no_sum_to_hold_against_the_pack_voltage():
    validator = Validator(LiveConfig(pack_of(sensors={"pack_voltage": True})))
    bleeding = [0, 0, 0, 50]
    for bleed_pct in 3 * [()] + 3 * [bleeding]:
        validator.step(Readings(EVEN_V, [25.0], 0.0, bleed_pct, pack_v=14.0), 0.1)
    measured, _ = validator.step(Readings([3.75, 3.25, 3.5, 3.5], [25.0], 0.0, bleeding, pack_v=14.0), 0.1)
    assert measured.quantities["sum_error_v"].values == (None,)


def test_a_reading_of_minus_infinity_is_no_deep_cell():
    measured, _ = Validator(LiveConfig(PACK)).step(Readings([3.5, 3.5, 3.5, float("-inf")], [25.0], 0.0), 0.1)
    assert measured.quantities["deep_discharge_v"].values == [3.5, 3.5, 3.5, None]


@pytest.mark.parametrize("next_v", [[3.35, 3.65], [3.8, 3.65]], ids=["a step back", "a further step"])
def test_two_cells_parted_by_a_load_step_that_the_current_shows_late_are_no_open_wire(next_v):
    wires = settled([3.5, 3.5])
    wires.step([3.65, 3.35], True, 0.1, is_steady=True)
    assert wires.step(next_v, True, 0.1, is_steady=False) == []


def test_an_open_wire_between_two_cells_stays_open_through_the_load_step_of_its_own_trip():
    wires = settled([3.5, 3.5])
    assert [wires.step([3.65, 3.35], True, 0.1, is_steady) for is_steady in (True, True, False)] == [[0]] * 3


def test_a_load_step_does_not_withdraw_a_new_open_wire_that_a_third_cell_bears_out():
    wires = settled([3.5] * 3)
    wires.step([3.65, 3.35, 3.5], True, 0.1, is_steady=True)
    assert wires.step([3.56, 3.44, 3.5], True, 0.1, is_steady=False) == [0]
