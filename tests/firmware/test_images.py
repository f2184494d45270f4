"""Each built image alone."""

import itertools
import math

import pytest

from tests.firmware.boards import CONTACT_PINS, OUTPUT_PINS, ROOT, CellBoard, RegulatedBoard, RelayBoard

both = pytest.mark.parametrize("kind", [CellBoard, RelayBoard])
POLLS = {CellBoard: "CellPoll", RegulatedBoard: "CellPoll", RelayBoard: "PackPoll"}
LONGEST_WATCHDOG_S = 4000 / 30e3


@both
def test_an_image_is_under_16_kib(kind):
    assert (ROOT / "firmware/build" / kind.IMAGE).stat().st_size < 16 * 1024


@both
def test_no_output_moves_from_power_up_and_the_quickest_watchdog_is_fed(kind):
    board, seen = kind(watchdog_hz=60e3), set()
    board.on_write = lambda: seen.add(board.is_on)
    board.run(0.3)
    assert (seen, board.sent, board.watchdog.due_s is not None) == ({False}, [], True)


@pytest.mark.parametrize(("kind", "node"), [(CellBoard, 1), (CellBoard, 250), (RelayBoard, 1), (RelayBoard, 14)])
def test_the_straps_give_the_id_and_the_filter_lets_in_nothing_else(kind, node):
    board = kind(node).run()
    frame_id, data = board.frame(POLLS[kind])
    assert board.ask(POLLS[kind], Sequence=37)["Sequence"] == 37
    assert not any(board.receive(other, data) for other in range(0x800) if other not in (frame_id, 0x010 + node))
    assert not any(board.receive(frame_id, data, flags) for flags in (2, 4))


@pytest.mark.parametrize(("kind", "node"), [(CellBoard, 0), (CellBoard, 251), (RelayBoard, 0)])
def test_with_no_valid_id_it_stays_off_the_bus(kind, node):
    board = kind(node, may_reset=True).run(0.3)
    assert not any(board.receive(frame_id, bytes(4)) for frame_id in range(0x800))


@both
def test_every_bit_of_the_unique_id_shows_in_the_serial(kind):
    serials = {kind(serial=serial).run(0.02).ask(POLLS[kind], Page=15)["Serial"] for serial in (0, 1, 1 << 40, 1 << 95)}
    assert len(serials) == 4


def test_a_length_code_over_8_means_8():
    board = CellBoard().run()
    board.receive(*board.frame("CellPoll"), length=15)
    assert len(board.run(0.002).sent) == 1


@pytest.mark.parametrize(("cell_v", "supply_v"), [(2.5, 3.3), (3.7, 3.0), (4.25, 3.3), (4.25, 3.6)])
@pytest.mark.parametrize("reference_v", [1.16, 1.2, 1.24])
def test_a_cell_reads_true_to_the_reference_on_any_supply(cell_v, supply_v, reference_v):
    board = CellBoard(cell_v=cell_v, reference_v=reference_v)
    board.supply_v = supply_v
    assert board.run().ask("CellPoll")["VoltageA"] == pytest.approx(cell_v * 1.2 / reference_v, abs=0.0015)
    assert board.ask("CellPoll", Page=15)["NeedsCalibration"]


def test_the_thermistor_follows_its_law_and_an_open_or_shorted_one_is_no_reading():
    board = CellBoard().run()
    for temperature_c in range(-38, 125, 9):
        board.warm_to(temperature_c)
        assert board.run(0.01).ask("CellPoll")["Temperature"] == pytest.approx(temperature_c, abs=0.4)
    board.warm_to(160)
    assert board.run(0.01).ask("CellPoll")["Temperature"] > 125
    for ohm in (1e9, 1):
        board = CellBoard()
        board.ntc_ohm = ohm
        assert (board.run().turn_on()["Temperature"], board.is_on) == ("NoReading", False)


@pytest.mark.parametrize("harm", [{"adc_is_dead": True}, {"reference_v": 0.2}])
def test_a_failed_converter_ends_the_bleed_and_the_node_still_answers(harm):
    board = CellBoard().run()
    board.turn_on()
    vars(board).update(harm)
    assert (board.run(0.02).is_on, board.ask("CellPoll")["VoltageA"]) == (False, "NoReading")


def test_the_pwm_is_the_level_and_too_quick_for_the_gates_filter():
    board = CellBoard().run()
    for level_pct in (1, 62, 100, 0):
        board.ask("CellPoll", LevelA=level_pct, Lease=10)
        assert (board.bleed_pct, board.timer_3.pwm_hz) == (level_pct, 24_000)


def test_each_output_and_contact_has_its_pin():
    board = RelayBoard().run()
    for output in OUTPUT_PINS:
        board.turn_on(output)
        assert board.outputs == {output}
    for contact, pin in CONTACT_PINS.items():
        grounded = board.grounded_a if pin[0] == "a" else board.grounded
        grounded.add(int(pin[1:]))
        signals = board.run(0.02).ask("PackPoll") | board.ask("PackPoll", Page=2)
        assert [name for name, value in signals.items() if value in ("Closed", "On", "PluggedIn")] == [contact]
        grounded.remove(int(pin[1:]))


@pytest.mark.parametrize(("mean_a", "ripple_hz"), [(4, 100), (-3, 120)])
def test_the_current_is_the_mean_of_an_inverters_ripple(mean_a, ripple_hz):
    board = RelayBoard(reference_v=1.24)
    board.current_a = lambda now_s: mean_a * (1 - math.cos(2 * math.pi * ripple_hz * now_s))
    board.run().ask("PackPoll")
    assert board.run(0.098).ask("PackPoll", Sequence=1)["Current"] == pytest.approx(mean_a, rel=0.03)


def test_an_unplugged_current_sensor_is_no_reading():
    board = RelayBoard()
    board.pins_v[3] = lambda _: 0.0
    assert board.run().ask("PackPoll")["Current"] == "NoReading"


def go_bus_off(board):
    board.can.is_bus_off = True


@both
@pytest.mark.parametrize(
    ("harm", "off_after_s"),
    [
        (lambda board: None, 1.0),
        (go_bus_off, 1.0),
        (lambda board: board.hang(), LONGEST_WATCHDOG_S),
        (lambda board: board.fault(), 0.0),
        (lambda board: board.stop_crystal(), 0.0),
    ],
    ids=["polls stop", "bus-off", "hang", "hard fault", "crystal stops"],
)
def test_every_output_is_off_within_the_lease(kind, harm, off_after_s):
    board = kind(may_reset=True).run()
    board.turn_on()
    harm(board)
    assert board.run(0.9 * off_after_s).is_on
    assert not board.run(0.1 * off_after_s + 0.002).is_on
    seen = set()
    board.on_write = lambda: seen.add(board.is_on)
    assert not board.run(0.3).is_on
    assert True not in seen


@both
def test_a_clock_that_stands_still_cannot_hold_a_lease_open(kind):
    board = kind(may_reset=True).run()
    board.turn_on()
    stuck = board.timer_2.read_cnt()
    board.timer_2.read_cnt = lambda: stuck
    while board.is_on and board.now_s < 0.2:
        board.step()
    assert not board.is_on


@both
@pytest.mark.parametrize("harm", ["hang", "fault"])
def test_after_a_hang_or_a_fault_it_comes_back_and_says_that_it_restarted(kind, harm):
    board = kind(may_reset=True).run()
    board.ask(POLLS[kind], Page=15)
    getattr(board, harm)()
    assert (board.run(0.3).resets, board.ask(POLLS[kind])["Restarted"]) == (1, 1)


@both
def test_with_no_crystal_it_stays_off_and_silent_and_starts_when_there_is_one(kind):
    board = kind(may_reset=True, has_crystal=False)
    board.slice = 5000
    assert (board.run(0.3).turn_on(), board.is_on, board.resets > 0) == (None, False, True)
    board.has_crystal, board.slice = True, 300
    assert board.run(0.3).turn_on()


@both
def test_it_recovers_from_bus_off_and_sends_no_reply_that_waited_through_it(kind):
    board = kind().run()
    for _ in range(3):
        board.receive(*board.frame(POLLS[kind], Sequence=9))
    go_bus_off(board)
    assert len(board.run(0.005).can.pending) == 3
    board.run(0.03).can.end_bus_off()
    assert board.sent == []
    assert board.ask(POLLS[kind], Sequence=10)["Sequence"] == 10


@pytest.mark.parametrize("kind", POLLS)
def test_the_worst_reply_to_two_polls_at_once_meets_the_deadline(kind):
    """They arrive at every point of the busiest turns, while a falling voltage gives the sort its worst case."""
    board = kind()
    board.pins_v[1] = lambda now_s: 2.1 - now_s / 5
    board.run().turn_on()
    worst_s = worst_instructions = 0
    for sequence, delay in zip(itertools.cycle(range(64)), range(0, 3000, 20)):
        board.slice = 20
        board.now_s += 0.01 if kind is RelayBoard else 0.004  # so that a whole round of samples is due
        for _ in range(delay // 20):
            board.step()
        board.sent.clear()
        if kind is RelayBoard:
            board.receive(*board.frame("RelayCommand", Lease=10, Charge=1))
        bleed = {} if kind is RelayBoard else {"LevelA": 95, "Lease": 10}
        for page in (0, 12 if kind is RegulatedBoard else 1):
            board.receive(*board.frame(POLLS[kind], Page=page, Sequence=sequence, **bleed))
        since_s, since = board.now_s, board.instructions
        while len(board.sent) < 2:
            assert board.now_s - since_s < 0.0005
            board.step()
        worst_s = max(worst_s, board.now_s - since_s)
        worst_instructions = max(worst_instructions, board.instructions - since)
        board.slice = 300
        board.settle(board.now_s + 0.004)
    print(f"{kind.__name__}: {worst_instructions} instructions; {1e6 * worst_s:.0f} µs with the waits for the ADC")
    assert worst_s < 0.0005
