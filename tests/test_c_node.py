"""The C nodes of firmware, on a board in virtual time. Frames are made and read by cantools."""

import ctypes
import math
import random
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import cantools
import pytest

from tests.firmware.circuit import BleedStage, allowed_a

pytestmark = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="needs a C compiler and make")

ROOT = Path(__file__).parents[1]
DBC = cantools.database.load_file(ROOT / "dbc/bms.dbc")
NODE = 3
WRAP_MS = 2**32
SETTLE_MS = 70  # a window of samples, and a little more
NO_VOLTAGE, NO_TEMPERATURE, NO_CURRENT = 16383, 2047, -8388608
# In the order of board.h.
INPUTS = ["cell_mv", "temperature_mdegc", "current_ma", "pack_mv", "load_mv", "isolation_kohm", "interlock", "feedback"]
INPUTS += ["negative_feedback", "key", "plug", "bleed_ma"]
OUTPUTS = ["Charge", "Discharge", "Main", "Precharge", "Fan", "Alarm", "Negative", "Spare"]
RELAYS = [*OUTPUTS[:4], "Negative"]


class Frame(ctypes.Structure):
    _fields_ = (("id", ctypes.c_uint16), ("length", ctypes.c_uint8), ("data", ctypes.c_uint8 * 8))


class Board:
    """Powered up with healthy cells, but not yet run. Signals are raw, so Lease counts tenths of a second."""

    def __init__(self, library, cells=2, temperatures=1, now_ms=0, regulates=False):
        self._library = library
        assert library.test_power_up(NODE, cells, temperatures, ctypes.c_uint32(now_ms), regulates)
        self.levels_pct = self.variable(ctypes.c_uint8 * 24, "levels_pct")
        self.peaks_pct = self.variable(ctypes.c_uint8 * 24, "peaks_pct")
        for index in range(24):
            self.set("cell_mv", 3650, index=index)
            self.set("temperature_mdegc", 25000, index=index)

    def variable(self, kind, name):
        return kind.in_dll(self._library, f"test_{name}")

    def outputs(self, name="outputs"):
        return {output for bit, output in enumerate(OUTPUTS) if self.variable(ctypes.c_uint8, name).value >> bit & 1}

    def set(self, name, *values, index=0):
        """The input gives these values in turn. With none, it fails."""
        self._library.test_set_input(INPUTS.index(name), index, (ctypes.c_int32 * 15)(*values), len(values))

    def run(self, duration_ms=SETTLE_MS):
        self._library.test_run(duration_ms)
        return self

    def stall(self, duration_ms):
        self.variable(ctypes.c_uint32, "now_ms").value += duration_ms

    def deliver(self, frame_id, data):
        """The reply's ID and data, if there is one."""
        count = self._library.test_deliver(ctypes.byref(Frame(frame_id, len(data), tuple(data))))
        assert count <= 1
        reply = self.variable(Frame, "reply")
        return (reply.id, bytes(reply.data[: reply.length])) if count else None

    def send(self, name, **signals):
        if reply := self.deliver(*encode(name, **signals)):
            message = DBC.get_message_by_frame_id(reply[0] - NODE)
            assert len(reply[1]) == message.length
            return message.decode(reply[1], decode_choices=False, scaling=False) | {"name": message.name}
        return None

    def poll(self, **signals):
        return self.send("CellPoll", **signals)

    def switches(self):
        return self.send("PackPoll") | self.send("PackPoll", Page=2)

    def command(self, *outputs, lease_ds=10):
        assert self.send("RelayCommand", Lease=lease_ds, **dict.fromkeys(outputs, 1)) is None
        return self.outputs()


def encode(name, **signals):
    message = DBC.get_message_by_name(name)
    zeros = {signal.name: 0 for signal in message.signals}
    return message.frame_id + NODE, message.encode(zeros | signals, scaling=False, strict=False)


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    build = tmp_path_factory.mktemp("c")

    def make(*arguments, succeeds=True):
        settings = [f"BUILD={build}", f"CANTOOLS={shlex.quote(sys.executable)} -m cantools", "CFLAGS=-O0"]
        command = ["make", "-s", "-C", ROOT / "firmware", "-f", "test/Makefile", *settings, *arguments]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        assert (done.returncode == 0) == succeeds, done.stdout
        return build, done.stdout

    return make


@pytest.fixture(scope="module")
def library(make):
    library = ctypes.CDLL(str(make("virtual")[0] / "virtual.so"))
    library.test_power_up.restype = ctypes.c_bool
    return library


@pytest.fixture
def board(library):
    return Board(library).run()


def test_the_documents_worked_example(library):
    frames = re.findall(r"^([24]03)#(\w+)$", (ROOT / "firmware/PROTOCOL.md").read_text(), re.MULTILINE)
    poll, reply = ((int(frame_id, 16), bytes.fromhex(data)) for frame_id, data in frames)
    board = Board(library, cells=1).run()
    board.poll(Page=15)
    assert board.deliver(*poll) == reply
    assert board.levels_pct[:2] == [80, 0]


@pytest.mark.parametrize(
    ("samples_mv", "expected_mv"),
    [
        ([0, 9000, 3600, 3600, 0, 3600, 9000, 3600, 3600, 0, 3600, 3600, 9000, 3600, 3600], 3600),
        ([3600] * 11 + [4500] * 4, 3700),
        ([3600] * 11 + [2700] * 4, 3500),
        ([3600] * 7 + [3601] * 8, 3601),
        ([3600] * 8 + [3601] * 7, 3600),
    ],
    ids=["three at each end are dropped", "a fourth high one counts", "a fourth low one counts", "up", "down"],
)
def test_the_trimmed_mean(board, samples_mv, expected_mv):
    board.set("cell_mv", *samples_mv)
    assert board.run().poll()["VoltageA"] == expected_mv


def test_a_full_node_keeps_every_slot_fresh_and_in_its_place(library):
    board = Board(library, cells=24, temperatures=12, now_ms=WRAP_MS - 150)
    for index in range(24):
        board.set("cell_mv", 3500 + index, index=index)
        board.set("temperature_mdegc", 1000 * index, index=index)
    board.run()
    for turn in range(192):
        page = turn % 12
        reply = board.run(1).poll(Sequence=turn % 64, Page=page, LevelA=2 * page + 1, LevelB=2 * page + 2, Lease=10)
        assert (reply["Sequence"], reply["Page"], reply["Temperature"]) == (turn % 64, page, 550 + 10 * page)
        assert (reply["VoltageA"], reply["VoltageB"]) == (3500 + 2 * page, 3501 + 2 * page)
    assert board.levels_pct[:] == list(range(1, 25))


def test_slots_that_it_lacks_have_no_reading_and_take_no_level(board):
    board.poll(Page=11, LevelA=50, LevelB=50, Lease=10)
    reply = board.run().poll(Page=11)
    assert (reply["VoltageA"], reply["VoltageB"], reply["Temperature"]) == (NO_VOLTAGE, NO_VOLTAGE, NO_TEMPERATURE)
    assert (reply["AppliedA"], reply["AppliedB"], max(board.peaks_pct)) == (0, 0, 0)


def test_there_is_no_reading_until_the_window_is_full(library):
    board = Board(library)
    assert board.run(55).poll()["VoltageA"] == NO_VOLTAGE
    assert board.run(10).poll()["VoltageA"] == 3650


def test_a_stall_leaves_no_old_reading_and_is_made_up_for(board):
    board.set("current_ma", 0)
    board.run().stall(45)
    assert board.poll()["VoltageA"] == NO_VOLTAGE  # The oldest of its samples decides.
    board.stall(60)
    assert board.poll(Page=14)["Current"] == board.send("PackPoll")["Current"] == NO_CURRENT
    assert board.run(10).poll()["VoltageA"] == 3650


CURRENT_POLLS = pytest.mark.parametrize(("poll", "page"), [("CellPoll", 14), ("PackPoll", 0)])


def feed_current(board, duration_ms, current_ma):
    """`current_ma` is a function of the board's time in seconds."""
    for _ in range(duration_ms):
        board.set("current_ma", round(current_ma(board.variable(ctypes.c_uint32, "now_ms").value / 1000)))
        board.run(1)


@CURRENT_POLLS
@pytest.mark.parametrize(("ripple_hz", "period_ms"), [(100, 100), (120, 100), (100, 2000)])
def test_an_inverters_ripple_is_averaged_out(board, poll, page, ripple_hz, period_ms):
    board.send(poll, Page=page)
    for sequence in (1, 2, 3):
        feed_current(board, period_ms, lambda time_s: -80_000 * (1 + math.sin(math.tau * ripple_hz * time_s + 1)))
        assert board.send(poll, Page=page, Sequence=sequence)["Current"] == pytest.approx(-8000, rel=0.01)


@CURRENT_POLLS
def test_the_mean_spans_one_period_and_a_repeated_poll_gets_it_again(board, poll, page):
    board.send(poll, Page=page)
    feed_current(board, 40, lambda _: 50_000)
    feed_current(board, 160, lambda _: 0)
    assert board.send(poll, Page=page, Sequence=1)["Current"] == 1000
    feed_current(board, 20, lambda _: 30_000)
    assert board.send(poll, Page=page, Sequence=1)["Current"] == 1000
    feed_current(board, 180, lambda _: 0)
    assert board.send(poll, Page=page, Sequence=2)["Current"] == 300


@CURRENT_POLLS
def test_a_mean_outlives_neither_its_sensor_nor_its_master(board, poll, page):
    board.set("current_ma", 50_000)
    board.run().set("current_ma")
    assert board.run(5).send(poll, Page=page, Sequence=1)["Current"] == NO_CURRENT
    board.set("current_ma", 50_000)
    board.run(1000).set("current_ma", 1000)
    assert board.run(3000).send(poll, Page=page, Sequence=2)["Current"] == 100


def test_a_slow_sensors_value_stands_for_its_time_and_never_comes_back(board):
    board.set("isolation_kohm", 500)
    board.run()
    board.set("isolation_kohm")
    board.set("temperature_mdegc")
    assert board.run(1990).poll()["Temperature"] == 800
    assert board.run(20).poll()["Temperature"] == NO_TEMPERATURE
    assert board.run(27970).send("PackPoll", Page=1)["Isolation"] == 500
    assert board.run(30).send("PackPoll", Page=1)["Isolation"] == 65535
    board.stall(WRAP_MS - 30000)
    assert (board.poll()["Temperature"], board.send("PackPoll", Page=1)["Isolation"]) == (NO_TEMPERATURE, 65535)


def test_applied_is_the_highest_level_behind_the_reading(board):
    assert board.poll(LevelA=80, Lease=10)["AppliedA"] == 0
    assert board.run(10).poll(LevelA=30, Lease=10)["AppliedA"] == 80
    assert board.run(40).poll(LevelA=30, Lease=10)["AppliedA"] == 80
    assert board.run().poll()["AppliedA"] == 30
    assert board.levels_pct[0] == 0
    assert board.run(55).poll()["AppliedA"] == 30
    reply = board.run(15).poll()
    assert (reply["AppliedA"], reply["AppliedB"]) == (0, 0)


@pytest.mark.parametrize(("switched", "asked_pct"), [(True, 1), (False, 127)], ids=["switched resistor", "over 100"])
def test_a_level_becomes_100(board, switched, asked_pct):
    board.variable(ctypes.c_bool, "switched").value = switched
    board.poll(LevelB=asked_pct, Lease=10)
    assert board.levels_pct[:2] == [0, 100]
    assert board.run().poll()["AppliedB"] == 100


@pytest.mark.parametrize("start_ms", [0, 2**31 - 500, WRAP_MS - 500, WRAP_MS - SETTLE_MS - 1000])
@pytest.mark.parametrize(("lease_ds", "length_ms"), [(10, 1000), (255, 10000)])
def test_leases_end_on_time_wherever_the_clock_stands(library, start_ms, lease_ds, length_ms):
    board = Board(library, now_ms=start_ms).run()
    board.poll(LevelA=80, Lease=lease_ds)
    board.command()
    board.command(*OUTPUTS, lease_ds=lease_ds)
    board.run(length_ms - 1)
    assert (board.levels_pct[0], board.outputs()) == (80, set(OUTPUTS))
    board.run(1)
    assert (board.levels_pct[0], board.outputs()) == (0, set())
    board.stall(WRAP_MS - length_ms)  # The ended lease now looks new.
    board.run()
    assert (board.levels_pct[0], board.outputs(), board.send("PackPoll")["Armed"]) == (0, set(), 0)


def test_only_a_cells_own_page_renews_its_lease(library):
    board = Board(library, cells=4).run()
    for page in (0, 1):
        board.poll(Page=page, LevelA=80, Lease=10)
    board.run(900)
    for page in range(1, 16):
        board.poll(Page=page, LevelA=50, Lease=10)
    assert board.levels_pct[:4] == [80, 0, 50, 0]
    assert board.run(100).levels_pct[:4] == [0, 0, 50, 0]


def test_a_lease_of_zero_is_off_without_a_pulse_and_disarms(board):
    board.poll(LevelA=80)
    board.command()
    board.command(*OUTPUTS, lease_ds=0)
    assert (board.peaks_pct[0], board.outputs("outputs_ever")) == (0, set())
    board.command(lease_ds=0)
    assert board.command("Main") == set()


@pytest.mark.parametrize(
    ("name", "limit", "beyond", "levels_pct"),
    [
        ("cell_mv", 3000, [2999], [0, 80]),
        ("cell_mv", 3000, [], [0, 80]),
        ("temperature_mdegc", 60000, [60001], [0, 0]),
        ("temperature_mdegc", 60000, [], [0, 0]),
    ],
    ids=["low", "no voltage", "hot", "no temperature"],
)
def test_it_stops_bleeding_by_itself_until_cured_and_told_again(board, name, limit, beyond, levels_pct):
    bleed = {"LevelA": 80, "LevelB": 80, "Lease": 100}
    board.set(name, limit)
    board.run().poll(**bleed)
    assert board.run().levels_pct[:2] == [80, 80]
    board.set(name, *beyond)
    assert board.run(2100).levels_pct[:2] == levels_pct
    board.peaks_pct[0] = 0
    assert board.poll(**bleed)["AppliedA"] == 0
    board.set(name, limit)
    assert board.run().peaks_pct[0] == 0
    board.poll(**bleed)
    assert board.levels_pct[:2] == [80, 80]


@pytest.mark.parametrize("relay", RELAYS)
def test_relays_close_only_once_armed(board, relay):
    assert board.command(relay, "Fan", "Alarm", "Spare") == {"Fan", "Alarm", "Spare"}
    assert board.send("PackPoll")["Armed"] == 0
    board.command("Fan", "Spare")
    assert board.switches()["SpareApplied"] == 1
    assert board.command(relay) == {relay}
    reply = board.switches()
    assert (reply["Armed"], [output for output in OUTPUTS if reply[f"{output}Applied"]]) == (1, [relay])
    board.run(999).send("PackPoll")  # A poll renews nothing.
    board.run(1)
    assert board.command(relay) == set()


def test_a_late_command_cannot_renew_a_lease_that_ended_in_a_stall(board):
    board.command()
    assert board.command("Main") == {"Main"}
    board.stall(1000)
    assert board.command("Main") == set()


def test_contacts_are_reported_as_sensed(board):
    board.set("interlock", 1)
    for index, closed in enumerate([0, 1, 0]):
        board.set("feedback", closed, index=index)
    reply = board.run().switches()
    assert [reply["Interlock"], *(reply[f"{relay}Feedback"] for relay in RELAYS)] == [1, 0, 1, 0, 3, 3]


@pytest.mark.parametrize(
    ("name", "signal"), [("negative_feedback", "NegativeFeedback"), ("key", "Key"), ("plug", "Plug")]
)
def test_each_line_is_reported_as_sensed_and_never_when_old(board, name, signal):
    unwired = {"NegativeFeedback": 3, "Key": 3, "Plug": 3}
    for level in (0, 1):
        board.set(name, level)
        assert board.run().switches().items() >= (unwired | {signal: level}).items()
    board.stall(101)
    assert board.switches()[signal] == 3


@pytest.mark.parametrize(("kind", "other_page"), [("Cell", 14), ("Pack", 1), ("Pack", 2)])
def test_restarted_holds_until_the_identity_is_asked(board, kind, other_page):
    def restarted():
        return [board.send(f"{kind}Poll", Page=page)["Restarted"] for page in (0, other_page)]

    assert restarted() == [1, 1]
    expected = {"name": f"{kind}Identity", "Sequence": 63, "ProtocolVersion": 1, "Serial": 0xC0FFEE01}
    counts = (
        {"CellCount": 2, "TemperatureCount": 1, "NeedsCalibration": 0, "RegulatesBleed": 0} if kind == "Cell" else {}
    )
    assert board.send(f"{kind}Poll", Page=15, Sequence=63) == expected | counts
    assert restarted() == [0, 0]


def test_unknown_pages_get_no_answer(board):
    assert [page for page in range(16) if not board.poll(Page=page)] == [12, 13]
    assert [page for page in range(16) if board.send("PackPoll", Page=page)] == [0, 1, 2, 15]


@pytest.mark.parametrize(
    ("name", "signals"),
    [("CellPoll", {"LevelA": 80, "Lease": 10}), ("PackPoll", {}), ("RelayCommand", {"Fan": 1, "Lease": 10})],
)
def test_short_frames_and_other_ids_are_ignored_and_long_frames_are_not(board, name, signals):
    def reacts(frame_id, data):
        return bool(board.deliver(frame_id, data) or board.outputs() or board.levels_pct[0])

    frame_id, data = encode(name, **signals)
    assert not any(reacts(frame_id, data[:length]) for length in range(len(data)))
    assert not any(reacts(other_id, data) for other_id in (frame_id - NODE, frame_id + 1))
    assert reacts(frame_id, data.ljust(8, b"\xff"))


@pytest.mark.parametrize(
    ("name", "poll", "page", "signal", "lowest", "highest", "usual"),
    [
        ("cell_mv", "CellPoll", 0, "VoltageA", 0, NO_VOLTAGE - 1, (12345, 12345)),
        ("temperature_mdegc", "CellPoll", 0, "Temperature", 0, NO_TEMPERATURE - 1, (-10060, 449)),
        ("current_ma", "CellPoll", 14, "Current", NO_CURRENT + 1, 8388607, (1235, 124)),
        ("current_ma", "PackPoll", 0, "Current", NO_CURRENT + 1, 8388607, (-1235, -124)),
        ("pack_mv", "PackPoll", 1, "PackVoltage", 0, 1048574, (400010, 20001)),
        ("load_mv", "PackPoll", 1, "LoadVoltage", 0, 1048574, (400009, 20000)),
        ("isolation_kohm", "PackPoll", 1, "Isolation", 0, 65534, (500, 500)),
    ],
)
def test_values_round_and_saturate_short_of_no_reading(board, name, poll, page, signal, lowest, highest, usual):
    for value, raw in ((-(2**31), lowest), (2**31 - 1, highest), usual):
        board.set(name, value)
        assert board.run().send(poll, Page=page)[signal] == raw


@pytest.mark.parametrize("config", [(0, 1, 1), (16, 1, 1), (251, 1, 1), (1, 0, 1), (1, 25, 1), (1, 1, 13)])
def test_an_impossible_id_or_count_is_refused(library, config):
    assert not library.test_power_up(*config, 0, False)


@pytest.mark.parametrize("config", [(1, 2, 1), (1, 1, 2)])
def test_only_a_node_of_one_page_and_one_cell_may_regulate(library, config):
    assert not library.test_power_up(*config, 0, True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs SocketCAN's headers")
def test_the_linux_programs_build_and_explain_bad_arguments(make):
    build, _ = make("all")
    for words, status, text in [
        ("cell-node absent0 257", 2, "usage: cell-node"),
        ("cell-node absent0 1 25", 2, "usage: cell-node"),
        ("cell-node absent0 1 regulated 1", 2, "usage: cell-node"),
        ("cell-node absent0 1 regulated", 1, "absent0: "),
        ("relay-node absent0 1x", 2, "usage: relay-node"),
        ("relay-node absent0 1", 1, "absent0: "),
    ]:
        program, *arguments = words.split()
        done = subprocess.run([build / program, *arguments], capture_output=True, text=True, timeout=10)
        assert (done.returncode, done.stderr[: len(text)]) == (status, text)


def test_a_node_that_cannot_measure_its_bleed_refuses_it(library):
    board = Board(library, cells=1, regulates=True)
    board.set("bleed_ma", 0)
    board.run().poll(Page=12, LevelA=30, Lease=10)
    dac = board.run(20).variable(ctypes.c_uint16, "dac")
    assert dac.value > 0
    board.set("bleed_ma")
    reply = board.run(4).poll(Page=12, LevelA=30, Lease=10, Sequence=1)
    assert (reply["BleedState"], reply["BleedCurrent"], dac.value) == (4, 16383, 0)


def test_the_bleed_current_is_the_mean_over_the_period(library):
    board = Board(library, cells=1, regulates=True)
    board.set("bleed_ma", 0)
    board.run().poll(Page=12)
    board.run(60).set("bleed_ma", 500)
    assert board.run(40).poll(Page=12, Sequence=1)["BleedCurrent"] == 200


def test_the_regulator_holds_any_current_on_any_cell_and_mosfet(library):
    """tests/firmware has the corners, with the built image."""
    draw = random.Random(0).uniform
    for _ in range(60):
        cell_v, asked_a = draw(3.0, 4.2), round(draw(0.05, 0.6), 2)
        stage = BleedStage(threshold_v=draw(0.4, 2.2), ambient_c=draw(-20, 60), gain_a_per_v2=draw(15, 40))
        board = Board(library, cells=1, regulates=True)
        board.set("cell_mv", round(1000 * cell_v))
        board.set("bleed_ma", 0)
        board.run().poll(Page=12, LevelA=round(100 * asked_a), Lease=20)
        currents_a = []
        for _ in range(300):
            stage.run(0.004, cell_v, board.variable(ctypes.c_uint16, "dac").value / 65535)
            board.set("bleed_ma", round(1000 * stage.current_a))
            board.run(4)
            currents_a.append(stage.current_a)
        assert currents_a[250:] == pytest.approx([allowed_a(cell_v, asked_a)] * 50, rel=0.05)
        assert max(currents_a) < 1.2 * asked_a
