"""The built cell image on the board with a shunt, against a MOSFET that warms as it bleeds."""

import itertools

import pytest

from bmsd.config.balancing import Balancing
from bmsd.core.control.bleed import BleedCircuit
from tests.firmware.boards import CellBoard, RegulatedBoard
from tests.firmware.circuit import MOSFET_MAX_W, SERIES_OHM, allowed_a


def currents_a(board, duration_s):
    board.trace.clear()
    return [current_a for _, current_a in board.run(duration_s).trace]


def report(board, asked_a):
    """The state, and the mean current over the next 0.1 s."""
    board.ask_for(asked_a)
    reply = board.run(0.1).ask_for(asked_a)
    return reply["BleedState"], reply["BleedCurrent"]


# With the reference at 1.2 V, a cell of 3.0 V sits on the edge of being refused as too low. So it reads high here.
@pytest.mark.parametrize(("cell_v", "reference_v"), [(3.0, 1.16), (4.2, 1.24)])
@pytest.mark.parametrize(("asked_a", "threshold_v"), [*itertools.product([0.05, 0.6], [0.4, 1.0, 2.2]), (0.25, 0.4)])
def test_it_settles_within_a_second_and_holds_the_current(asked_a, threshold_v, cell_v, reference_v):
    board = RegulatedBoard(cell_v=cell_v, threshold_v=threshold_v, reference_v=reference_v).run()
    board.ask_for(asked_a)
    rising_a, held_a = currents_a(board, 0.9), currents_a(board, 0.4)
    assert held_a == pytest.approx([allowed_a(cell_v, asked_a)] * len(held_a), rel=0.1)
    assert max(held_a) - min(held_a) < 0.003 + 0.01 * asked_a  # This is two steps of the DAC.
    assert max(rising_a) < 1.15 * asked_a
    assert board.stage.junction_c > 28
    assert report(board, asked_a)[1] == pytest.approx(board.current_a * 1.2 / reference_v, rel=0.01, abs=0.003)


@pytest.mark.parametrize("asked_a", [0.3, 0.42, 0.57])
def test_the_mosfets_power_is_limited_by_bleeding_less(asked_a):
    board = RegulatedBoard(cell_v=4.2).run()
    board.ask_for(asked_a)
    assert report(board.run(0.4), asked_a) == ("PowerLimited", pytest.approx(allowed_a(4.2, asked_a), rel=0.03))
    assert board.stage.mosfet_w == pytest.approx(MOSFET_MAX_W, rel=0.02)


def test_a_weak_mosfet_is_not_left_at_its_hottest():
    board = RegulatedBoard(cell_v=4.2, threshold_v=2.2).run()
    board.stage.gain_a_per_v2 = 0.35  # Fully driven, it passes 0.45 A and takes 0.88 W.
    board.ask_for(0.8)
    assert report(board.run(0.9), 0.8)[0] == "PowerLimited"
    assert board.stage.mosfet_w == pytest.approx(MOSFET_MAX_W, rel=0.02)


@pytest.mark.parametrize(
    ("failure", "asked_a", "state", "current_a"),
    [
        (None, 0, "Off", 0),
        (None, 0.2, "Regulating", 0.2),
        (None, 1.5, "FullyOn", 3.7 / SERIES_OHM),
        ("short", 0, "Off", 3.7 / SERIES_OHM),
        ("open", 0.01, "FullyOn", 0),
    ],
)
def test_the_report_tells_a_short_and_an_open_path_from_a_sound_one(failure, asked_a, state, current_a):
    board = RegulatedBoard().run()
    board.stage.failure = failure
    board.ask_for(asked_a)
    assert report(board.run(0.8), asked_a) == (state, pytest.approx(current_a, abs=0.009))


def test_a_bleed_that_is_refused_says_so_until_its_lease_ends():
    board = RegulatedBoard(cell_v=2.9).run()
    assert report(board, 0.3) == ("Refused", 0)
    board.ask_for(0.3, lease_s=0.1)
    assert board.run(0.11).ask_for(0)["BleedState"] == "Off"


@pytest.mark.parametrize(
    ("harm", "off_after_s"),
    [
        (lambda board: board.ask_for(0), 0),
        (lambda board: board.ask("CellPoll", Lease=10), 0),
        (lambda board: board.ask_for(0.6, lease_s=0.2), 0.2),
        (lambda board: board.fault(), 0),
        (lambda board: setattr(board, "adc_is_dead", True), 0.01),
    ],
    ids=["no current", "no level", "the lease ends", "hard fault", "the ADC fails"],
)
def test_the_current_stops(harm, off_after_s):
    board = RegulatedBoard(threshold_v=0.4, may_reset=True).run()
    board.ask_for(0.6)
    assert board.run(0.2).current_a > 0.5
    harm(board)
    assert board.run(off_after_s + 0.015).current_a < 0.001


def test_the_dac_stays_at_zero_from_power_up():
    board, seen = RegulatedBoard(), set()
    board.on_write = lambda: seen.add(board.duty)
    board.run(0.3)
    assert (seen, board.timer_3.pwm_hz) == ({0}, 12_000)


@pytest.mark.parametrize(("cell_v", "level_pct"), [(3.6, 50), (3.6, 67), (3.6, 83), (3.6, 100), (4.1, 62), (3.2, 95)])
def test_a_level_gives_the_current_that_the_masters_table_expects_in_time_for_its_lead_correction(cell_v, level_pct):
    """The master measures the drop along the leads in its second reading, whose samples centre on 0.17 s."""
    board = RegulatedBoard(cell_v=cell_v, threshold_v=1.0).run()
    board.ask("CellPoll", LevelA=level_pct, Lease=10)
    expected_a = BleedCircuit(Balancing()).current_a(cell_v, level_pct)
    assert board.run(0.17).current_a == pytest.approx(expected_a, abs=0.05)  # This is 5 mV on leads of 0.1 ohm.
    assert board.run(0.3).current_a == pytest.approx(expected_a, rel=0.05)
    assert board.ask("CellPoll")["AppliedA"] == level_pct
    assert board.run(0.08).ask("CellPoll")["AppliedA"] == 0


def test_only_a_board_with_the_strap_claims_to_regulate_or_takes_a_current():
    assert RegulatedBoard().run().ask("CellPoll", Page=15)["RegulatesBleed"] == 1
    board = CellBoard().run()
    assert board.ask("CellPoll", Page=15)["RegulatesBleed"] == 0
    assert (board.ask("CellPoll", Page=12, LevelA=30, Lease=10), board.run().is_on) == (None, False)
