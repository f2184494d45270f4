"""Real Leaf packs, against what a separate decoder made of them (model-decoded), and the formats that they come in."""

import csv
import io
import json

import pytest

from bmsd.bus.link import EXTENDED_ID
from tests.logs.test_device_captures import numbered
from tests.logs.test_real_captures import CAN, expected, frames
from tests.test_leaf_systems import JUST_THE_DRIVER

CAPTURES = ["ze0_24kwh_startup.log", "ze0_24kwh_shutdown.log", "env200_40kwh_startup.log", "ze1_62kwh_startup.log"]
CAPTURES += ["ze1_62kwh_cells.log", "ze1_62kwh_alone.txt"]
TAB_HEADER = "ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData\t\n"


@pytest.fixture
def converted(bmsd, write):
    def converted(path):
        status, out, err = bmsd("convert", path, "--config", write("a.toml", JUST_THE_DRIVER))
        assert status == 0, err
        return list(csv.DictReader(io.StringIO(out)))

    return converted


@pytest.mark.lab
@pytest.mark.parametrize("name", CAPTURES)
def test_convert_gives_the_current_voltage_and_cells(name, converted):
    rows, measured = converted(CAN / "nissan_leaf" / name), expected(f"nissan_leaf/{name}")
    currents_a, voltages_v = ([float(row[key]) for row in rows if row[key]] for key in ("current_a", "pack_v"))
    assert (currents_a[-1], voltages_v[-1]) == (measured["current_a"], measured["pack_voltage_v"])
    assert max(currents_a) < 50
    assert 330 < min(voltages_v) <= max(voltages_v) < 400
    assert numbered(rows[-1], "cell") == (measured["cell_voltages_v"] or [None] * 96)
    known_c = measured.get("temperatures_c") or [measured.get(f"{end}_temperature_c") for end in ("highest", "lowest")]
    assert numbered(rows[-1], "temp") == ([None, None] if None in known_c else [max(known_c), min(known_c)])


@pytest.mark.lab
@pytest.mark.parametrize("name", CAPTURES)
def test_scan_finds_the_pack_and_nothing_else(name, bmsd):
    measured = expected(f"nissan_leaf/{name}")
    [device] = json.loads(bmsd("scan", "--capture", CAN / "nissan_leaf" / name, "--json")[1])["devices"]
    assert device["driver"] == "leaf"
    assert f" {measured['frame_family']} " in device["notes"][0]


@pytest.mark.lab
@pytest.mark.parametrize(
    "name", ["nissan_leaf/ze1_62kwh_cells", "nissan_leaf/ze0_24kwh_startup", "orion/default_and_351"]
)
def test_every_frame_of_a_tab_log_and_of_slcan_is_read(name):
    [path] = [path for path in CAN.glob(f"{name}.*") if path.suffix != ".json"]
    assert len(frames(path)) == json.loads(path.with_suffix(".json").read_text())["frames"]


@pytest.mark.lab
@pytest.mark.parametrize("name", [name for name in CAPTURES if "startup" in name])
def test_a_waking_pack_replays_with_no_fault(name, bmsd, write):
    config = write("a.toml", JUST_THE_DRIVER + "[packs.main.sensors]\ninterlock = true\npack_voltage = true\n")
    status, out, err = bmsd("replay", CAN / "nissan_leaf" / name, "--config", config)
    assert (status, {row["faults"] for row in csv.DictReader(io.StringIO(out))}) == (0, {""}), err


def test_a_tab_log(write, capsys):
    lines = ["1\t0\t1\tRX\t1500\t\t0x000001c2\t1\t0x5d \t", "1\t0\t2\tRX\tnan\t\t0x1\t0\t\t", "1\t0\t3\tRX\t15"]
    lines += ["1\t1\t4\tRX\t1510\t\t0x18ff50e5\t2\t0x01 02 \tDefault Parser\t\n"]
    found = frames(write("a.log", TAB_HEADER + "\n".join(lines)))
    assert found == [(1.5, "0", 0x1C2, b"\x5d"), (1.51, "1", EXTENDED_ID | 0x18FF50E5, b"\1\2")]
    assert "line 3: not a readable frame" in capsys.readouterr().err


def test_slcan_with_a_clock_that_wraps(write, capsys):
    found = frames(write("a.raw", "t1C215AEA5F\rz\rr1230\rt1C215\rT000001C220102000A\rt1C215A"))
    assert found == [(59.999, "0", 0x1C2, b"\x5a"), (60.01, "0", EXTENDED_ID | 0x1C2, b"\1\2")]
    assert "cut short" in capsys.readouterr().err


def test_slcan_with_no_times_is_converted(write, converted):
    [row] = converted(write("a.raw", "t1DB87FE0FFC6000000DE\rt1DB80004C262000003B6\r"))
    assert (row["current_a"], row["pack_v"]) == ("0.0", "388.5")
