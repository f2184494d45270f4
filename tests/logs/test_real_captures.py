"""Other people's recordings of real devices, against what a separate decoder made of them (model-decoded)."""

import csv
import io
import json
import re

import pytest

from bmsd.config.load import parse
from bmsd.config.root import Config
from bmsd.core.types import Setpoint
from bmsd.devices.driver import gather_readings
from bmsd.devices.third_party.registry import third_party_drivers
from bmsd.logs.reading.formats.can.detect import frames_of
from bmsd.logs.reading.source import open_source
from tests import lab
from tests.devices.rig import sent_by
from tests.logs.test_device_captures import config_text, numbered

CAN = lab.DATA / "can"
pytestmark = [pytest.mark.lab, pytest.mark.skipif(not CAN.is_dir(), reason="BMSD_LAB_DATA has no CAN captures")]


def expected(name):
    return json.loads((CAN / name).with_suffix(".json").read_text())["expected"]


def frames(path):
    with open_source(path) as source:
        return list(frames_of(source))


@pytest.fixture
def capture(write):
    """The path of a capture, rewritten as candump if it has a form of its own."""

    def capture(name):
        text = (CAN / name).read_text()
        if name.startswith("bmw_i3"):
            found = re.findall(r"\[MCP2515 [RT]X\] 0x(\w+) \[8\] (.{23})", text)
            return write("i3.log", "".join(f"can0  {frame_id}  [8]  {data}\n" for frame_id, data in found))
        if name.startswith("jk_bms"):
            lines = [
                f"({float(row['start_us']) / 1e6:.6f}) can0 {row['can_id'][2:]}#{row['data_hex'].replace(' ', '')}\n"
                for row in csv.DictReader(io.StringIO(text))
            ]
            return write("jk.log", "".join(lines))
        return CAN / name

    return capture


@pytest.fixture
def run(bmsd, write, capture):
    def run(name, cells, device, command="convert"):
        status, out, err = bmsd(command, capture(name), "--config", write("a.toml", config_text(cells, device)))
        assert status == 0, err
        return list(csv.DictReader(io.StringIO(out)))

    return run


@pytest.mark.parametrize(
    ("name", "cells", "device"),
    [
        ("bmw_phev/power_on.csv", 96, 'driver = "bmw-phev"'),
        ("bmw_i3/bleeding.txt", 96, 'driver = "bmw-i3"'),
        ("outlander_cmu/two_modules.csv", 12, 'driver = "outlander"\nboards = [1, 11]\ncells = [4, 8]'),
        ("jk_bms/idle_16s.csv", 16, 'driver = "jk"'),
    ],
)
def test_cells_temperatures_and_bleeding(run, name, cells, device):
    last, measured = run(name, cells, device)[-1], expected(name)
    assert numbered(last, "cell") == measured["cell_voltages_v"]
    assert numbered(last, "temp") == (measured.get("temperatures_c") or measured["temperatures_c_if_offset_is_50"])
    masks = measured.get("bleed_mask", [0])
    bleeding = [100 * (mask >> bit & 1) for mask in masks for bit in range(cells // len(masks))]
    assert numbered(last, "bleed") == bleeding


@pytest.mark.parametrize("cells", [1, 96, 250])  # The more cell nodes, the more of a car's IDs are theirs too.
@pytest.mark.parametrize(
    ("name", "device", "columns"),
    [
        ("ivt_s/precharge.csv", 'driver = "ivt-s"\nbyte_order = "little"', {"pack_v": "u1_v", "load_v": "u2_v"}),
        ("lem_cab/charging.txt", 'driver = "lem-cab"', {}),
        ("lem_cab/discharging.csv", 'driver = "lem-cab"', {}),
    ],
)
def test_a_current_sensor_on_a_cars_bus(run, name, device, columns, cells):
    rows, measured, captured = run(name, cells, device), expected(name), frames(CAN / name)
    for column, key in (columns | {"current_a": "current_a"}).items():
        assert float(rows[-1][column]) == measured[key]
    assert len(rows) == pytest.approx((captured[-1].time_s - captured[0].time_s) / 0.1, abs=1)
    assert {value for row in rows for value in numbered(row, "cell") + numbered(row, "temp")} == {None}


def test_a_jks_current_and_voltage(run):
    last, measured = run("jk_bms/idle_16s.csv", 16, 'driver = "jk"')[-1], expected("jk_bms/idle_16s.csv")
    assert (float(last["current_a"]), float(last["pack_v"])) == (measured["current_a"], measured["pack_voltage_v"])


def test_an_idle_jk_replays_with_no_fault(run):
    rows = run("jk_bms/idle_16s.csv", 16, 'driver = "jk"', "replay")
    assert {row["faults"] for row in rows} == {""}
    assert rows[-1]["discharge_allowed"] == "1"


@pytest.mark.parametrize("name", ["bmw_phev/unpolled.csv", "bmw_phev/wrong_poll.csv"])
def test_boards_that_are_not_measuring_give_rows_with_no_cells(run, name):
    rows = run(name, 96, 'driver = "bmw-phev"')
    assert len(rows) == pytest.approx(50, abs=5)
    assert {value for row in rows for value in numbered(row, "cell") + numbered(row, "temp")} == {None}
    assert {row["current_a"] + row["pack_v"] + row["load_v"] for row in rows} == {""}  # not taken for the pack node's


def driver_of(cells, device):
    config = parse(Config, config_text(cells, device), "a.toml", CAN)
    [(_, driver)] = third_party_drivers(config)
    return config, driver


def our_polls(device, rounds):
    config, driver = driver_of(96, device)
    polls = []
    for number in range(rounds):
        gather_readings(config, [driver], number / 10)
        polls += sent_by(driver, frozenset(), number / 10)
    return polls


def captured_polls(name):
    return [(frame.id, frame.data) for frame in frames(CAN / name) if 0x080 <= frame.id <= 0x08F]


def test_our_phev_polls_are_those_of_bmws_master_from_its_first():
    """After two seconds it starts to send a cell's voltage as the target, though it does not bleed."""
    assert our_polls('driver = "bmw-phev"', 20) == captured_polls("bmw_phev/power_on.csv")[: 20 * 6]


def test_bmws_master_and_its_healthy_boards_replay_with_no_alarm(run):
    rows = run("bmw_phev/power_on.csv", 96, 'driver = "bmw-phev"', "replay")
    raised = {name for row in rows for name in f"{row['faults']} {row['warnings']}".split()}
    assert len(rows) > 30
    assert raised.isdisjoint({"second_master", "device_alarm"})


def test_our_i3_polls_are_those_of_simpbms():
    ours = {(frame_id, data[6] >> 4): data for frame_id, data in our_polls('driver = "bmw-i3"', 19)}
    captured = captured_polls("bmw_phev/wrong_poll.csv")
    assert len(captured) > 80
    assert [(frame_id, ours[frame_id, data[6] >> 4]) for frame_id, data in captured] == captured


def test_our_elcon_command_is_the_captured_one():
    measured = expected("elcon/commands.md")
    captured = [(frame.id, frame.data) for frame in frames(CAN / "elcon/commands.md")]
    _, driver = driver_of(64, 'driver = "elcon"\n[packs.main.charging]\ncurrent_a = 1.5')
    decision = type("Decision", (), {"charger": Setpoint(measured["voltage_limit_v"], measured["current_limit_a"])})
    driver.begin({"main": decision})
    assert sent_by(driver, frozenset({"charge"}), 0.0) == captured[:1]
    # To stop, that master keeps its set points and we send zeros.
    [(stop_id, stop)] = sent_by(driver, frozenset(), 0.1)
    assert (stop_id, stop[4:]) == (captured[-2][0], captured[-2][1][4:])
