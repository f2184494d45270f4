import re
from pathlib import Path

import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.core.controller import Controller
from bmsd.devices.driver import gather_readings
from bmsd.devices.nodes.driver import NodeDriver
from bmsd.devices.nodes.protocol import Codec
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.paths import DEFAULT_DBC
from tests.support import ALL_SENSORS, config_of

PROTOCOL = (Path(__file__).parents[2] / "firmware" / "PROTOCOL.md").read_text()
MESSAGES = cantools.database.load_file(DEFAULT_DBC).messages


def test_the_documents_worked_example():
    poll, reply = (bytes.fromhex(data) for data in re.findall(r"^[24]03#(\w+)$", PROTOCOL, re.MULTILINE))
    assert Codec()["CellPoll"].encode({"Sequence": 5, "LevelA": 80, "Lease": 1}) == poll
    values = Codec()["CellReply"].decode(reply)
    assert (values["Sequence"], values["VoltageA"], values["VoltageB"], values["Temperature"]) == (5, 3.65, None, 25)


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: message.name)
def test_the_protocol_has_each_base_and_the_dbc_explains_each_signal(message):
    name, base = f"`{message.name}`", f"0x{message.frame_id:03X}"
    assert f"{name} {base}" in PROTOCOL or f"| {base} | {name} |" in PROTOCOL
    assert [each.name for each in (message, *message.signals) if not each.comment] == []


@pytest.mark.parametrize(
    ("name", "length", "layout"),
    [
        ("RelayCommand", 2, {"Negative": (14, 1, 1), "Spare": (15, 1, 1)}),
        ("CellIdentity", 8, {"NeedsCalibration": (6, 1, 1), "RegulatesBleed": (7, 1, 1)}),
        ("CellBleed", 8, {"Sequence": (0, 6, 1), "BleedState": (6, 4, 1), "AppliedA": (10, 7, 1)}),
        ("CellBleed", 8, {"VoltageA": (24, 14, 0.001), "BleedCurrent": (38, 14, 0.001)}),
        ("CellBleed", 8, {"Temperature": (52, 11, 0.1), "Restarted": (63, 1, 1)}),
        ("PackLines", 2, {"Sequence": (0, 6, 1), "Restarted": (6, 1, 1), "NegativeApplied": (8, 1, 1)}),
        ("PackLines", 2, {"SpareApplied": (9, 1, 1), "NegativeFeedback": (10, 2, 1)}),
        ("PackLines", 2, {"Key": (12, 2, 1), "Plug": (14, 2, 1)}),
    ],
)
def test_the_signals_that_tests_release_lacks_keep_their_start_length_and_scale(name, length, layout):
    (message,) = (message for message in MESSAGES if message.name == name)
    assert message.length == length
    assert {s.name: (s.start, s.length, s.scale) for s in message.signals if s.name in layout} == layout


def test_ids_are_distinct_clear_of_inverters_and_put_relays_first():
    ids = [(m.frame_id + n, m.name) for m in MESSAGES for n in range(1, 251 if m.name.startswith("Cell") else 16)]
    assert len(dict(ids)) == len(ids)
    assert not any(0x300 <= frame_id <= 0x3FF for frame_id, _ in ids)
    assert {name for frame_id, name in ids if frame_id >= 0x7F0} <= {"CellBleed"}  # No node is asked for those.
    assert {name for _, name in sorted(ids)[:15]} == {"RelayCommand"}


def test_the_lines_page_is_clear_of_every_shipped_device_and_inverter():
    ours = {Codec()["PackLines"].base_id + node for node in range(1, 16)}
    others = [path for path in DEFAULT_DBC.parent.glob("*.dbc") if path != DEFAULT_DBC]
    assert others
    for path in others:
        boards = 16 if path.name.startswith("bmw") else 1  # A BMW board adds its number to each ID.
        theirs = {m.frame_id + n for m in cantools.database.load_file(path).messages for n in range(boards)}
        assert ours.isdisjoint(theirs), path.name


@pytest.mark.parametrize(
    ("message", "signal", "given", "expected"),
    [
        ("CellReply", "VoltageA", 0.0, 0.0),
        ("CellReply", "VoltageA", 16.001, 16.001),
        ("CellReply", "VoltageA", 99, 16.382),
        ("CellReply", "VoltageA", -1, 0.0),
        ("CellReply", "Temperature", -40.1, -40.1),
        ("CellReply", "Temperature", None, None),
        ("PackReply", "Current", -1000.01, -1000.01),
        ("PackReply", "Current", -1e9, -83886.07),
        ("CellCurrent", "Current", None, None),
    ],
)
def test_values_are_exact_and_saturate_short_of_no_reading(message, signal, given, expected):
    assert Codec()[message].decode(Codec()[message].encode({signal: given}))[signal] == expected


def test_96_one_cell_nodes_take_under_half_the_bus():
    # 97 exchanges of 95 + 135 bits with the identity poll, two of the pack node's, and a relay command
    bits = 97 * 230 + (75 + 115) + (75 + 135) + 75
    assert BusPlan(config_of(cells=96, sensors=ALL_SENSORS)).load == pytest.approx(bits / 50_000)
    assert bits < 25_000


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ("CellReply:", "Answer:", "no message is named CellReply"),
        ("VoltageB", "Volts2", "CellReply has no signal VoltageB"),
        ('2047 "NoReading"', '2047 "SNA"', "CellReply.Temperature needs a VAL_ entry named NoReading"),
        (" 1024 ", " 514 ", "CellPoll of node 3 would have ID 0x203, like CellReply of node 1"),
        (" 1536 ", " 2045 ", "0x800, which CAN does not have"),
        ("(0.001,0)", "(0.00025,0)", "CellReply.VoltageA spans 0 to 4.0955, not 4.25"),
        ("BO_ 16 ", "BO ", "not a usable DBC file"),
    ],
)
def test_an_unusable_dbc_is_refused_with_the_reason(ours, theirs, message, write):
    path = write("mine.dbc", DEFAULT_DBC.read_text().replace(ours, theirs))
    with pytest.raises(UserError, match=re.escape(message)):
        BusPlan(config_of(can={"dbc": str(path)}))


IDS = st.sampled_from([m.frame_id + 1 for m in MESSAGES]) | st.integers(0, 2**32 - 1)
PAYLOADS = st.binary(max_size=9) | st.binary(min_size=6, max_size=6).map(lambda tail: b"\0\1" + tail)


@given(st.lists(st.lists(st.tuples(IDS, PAYLOADS | st.binary(min_size=6, max_size=6).map(b"\0\0".__add__)))))
def test_arbitrary_frames_never_break_the_cycle_or_close_a_relay(cycles):
    config = config_of(sensors=ALL_SENSORS)
    driver, controller = NodeDriver(config), Controller(config.packs["main"], config.poll)
    for number, frames in enumerate(cycles):
        driver.write_polls(0, {})
        for node in driver.nodes:
            for request in (*node.requests, node.identity):
                request.asks = 1
        for frame in frames:
            driver.hear(*frame, number / 10)
        assert not controller.step(gather_readings(config, [driver], number / 10)["main"], number / 10).allowed
