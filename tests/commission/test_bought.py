"""`bmsd scan --capture` on the frames of bought devices."""

import csv
import json
import re
import tomllib

import pytest

from bmsd.bus.link import EXTENDED_ID
from tests import lab
from tests.commission.frames import (
    bmw,
    bmw_board,
    bmw_status,
    cab,
    cab24,
    candump,
    elcon,
    ivt,
    j1850,
    jk,
    line,
    outlander,
)

GPIO = "[packs.main.gpio]\ncharge = 5\ndischarge = 6\nheartbeat = 7\n"
SHUNT = {"driver": "ivt-s", "byte_order": "big", "pack_voltage_input": 1, "load_voltage_input": 2}


def boards(driver, addresses, cells, sensors):
    return {"driver": driver, "boards": addresses, "cells": cells, "temperatures": sensors}


@pytest.fixture
def scan(bmsd, write):
    """The tables and the text. The JSON must have the same tables."""

    def run(capture):
        path = write("bus.log", capture) if isinstance(capture, str) else capture
        status, text, err = bmsd("scan", "--capture", path)
        entries = json.loads(bmsd("scan", "--capture", path, "--json")[1])["devices"]
        tables = [{key: each[key] for key in each.keys() - {"channel", "notes"}} for each in entries]
        packs = tomllib.loads(text)["packs"].values() if tables else []
        assert (status, err, [table for pack in packs for table in pack["devices"]]) == (0, "", tables)
        return tables, text

    return run


@pytest.fixture
def check(bmsd, write):
    def run(text):
        filled = text.replace('chemistry = ""', 'chemistry = "nmc"').replace("capacity_ah = 0", "capacity_ah = 26")
        status, out, err = bmsd("check", "--config", write("a.toml", filled.replace("cells = 0", "cells = 4") + GPIO))
        assert status == 0, err
        return out

    return run


def test_the_tests_crc_is_the_published_one():
    assert bmw(0x080, bytes.fromhex("C71000002000"), 1)[1].hex() == "c7100000200010e8"
    assert j1850(b"123456789") == 0x4B  # the catalogued check value


@pytest.mark.parametrize("frames_at", [lambda _: cab24(3), lambda n: cab24(n, 5_000_000)], ids=["frozen", "5 kA"])
def test_a_crc_alone_makes_no_cab(frames_at, scan):
    assert scan(candump(frames_at))[0] == []


@pytest.mark.parametrize(
    ("frames_at", "tables", "said"),
    [
        (
            lambda n: bmw_board("bmw-phev", 0, n) + bmw_board("bmw-phev", 3, n, cells=12),
            [boards("bmw-phev", [0, 3], [16, 12], [1, 2, 3])],
            "Board 3 reports 12 of 16 cells",
        ),
        (
            lambda n: bmw_board("bmw-i3", 1, n, sensors=b"\x3c\x00\x3c\xff") + bmw_board("bmw-i3", 2, n),
            [boards("bmw-i3", [1], [12], [1, 3]), boards("bmw-i3", [2], [12], [1, 2, 3, 4])],
            "cells = 24",
        ),
        (lambda n: bmw_status(2, n), [boards("bmw-phev", [2], [16], [1, 2, 3])], "variant cannot be told"),
        (lambda n: bmw_status(7, n), [boards("bmw-i3", [7], [12], [1, 2, 3, 4])], "variant cannot be told"),
        (
            lambda n: outlander(1, (3900, 0, 3900, 3900)) + outlander(11, (3900,) * 7 + (0,)),
            [boards("outlander", [1, 11], [4, 8], [1, 2, 3, 4, 5])],
            "cells = 12",
        ),
        (lambda n: outlander(2, sensors=b"FF\xffF\xff"), [boards("outlander", [2], [8], [1, 2, 4])], "too warm"),
        (ivt, [SHUNT], "nothing that measures cells"),
        (lambda n: ivt(n, "little"), [SHUNT | {"byte_order": "little"}], "bitrate = 500000"),
        (lambda n: ivt(n, values=(0, 0, 0)), [SHUNT], "byte order cannot be told"),
        (lambda n: ivt(n, "little")[:1] + ivt(n, values=(0, 35_000, 35_000))[1:], [SHUNT], "differ in byte order"),
        (lambda n: ivt(n)[:1], [SHUNT | {"pack_voltage_input": 0, "load_voltage_input": 0}], "flip_current"),
        (cab24, [{"driver": "lem-cab", "id": 0x3C2, "current_bits": 24}], "current_bits = 24"),
        (lambda n: cab(frame_id=0x3C1), [{"driver": "lem-cab", "id": 0x3C1}], "id = 0x3C1"),
        (lambda n: [(0x3C2, b"\xff\xff\xff\xff\x83CAB")], [{"driver": "lem-cab", "id": 0x3C2}], "id = 0x3C2"),
        (
            lambda n: jk(3),
            [{"driver": "jk", "address": 3, "cells": 7, "temperatures": [1, 2, 4]}],
            "bitrate = 250000",
        ),
        (
            lambda n: jk(cells=8, pack_v=52.8),
            [{"driver": "jk", "address": 0, "cells": 8, "temperatures": [1, 2, 4]}],
            "its voltage is that of 16",
        ),
    ],
)
def test_a_device_is_named_with_its_keys_and_its_config_passes_check(frames_at, tables, said, scan, check):
    found, text = scan(candump(frames_at))
    assert (found, said in text) == (tables, True)
    check(text)


def test_a_capture_of_three_buses_gives_each_its_table_and_bit_rate(scan, check):
    capture = candump(lambda n: bmw_board("bmw-phev", 0, n)) + candump(ivt, "can1")
    tables, text = scan(capture + candump(lambda n: elcon(0xE7), "can2"))
    assert tables[1:] == [SHUNT | {"bus": "bus2"}, {"driver": "elcon", "address": 0xE7, "bus": "bus3"}]
    assert tomllib.loads(text)["buses"] == {
        "bus2": {"channel": "can1", "bitrate": 500_000},
        "bus3": {"channel": "can2", "bitrate": 250_000},
    }
    assert "16 nmc cells" in check(text)


def test_a_second_jk_is_a_second_pack(scan, check):
    text = scan(candump(lambda n: jk(0, 4)) + candump(lambda n: jk(1, 8), "can1"))[1]
    assert [pack["cells"] for pack in tomllib.loads(text)["packs"].values()] == [4, 8]
    check(text)


def test_a_slow_sensor_gets_three_of_its_intervals_as_its_age_limit(scan):
    assert scan(candump(lambda n: cab(), every_s=0.5))[0][0]["max_age_s"] == 1.5


def test_devices_that_collide_are_both_named_and_the_config_says_so(scan):
    tables, text = scan(candump(lambda n: jk() + elcon()))
    assert ([table["driver"] for table in tables], "both use ID 0x1806e5f4" in text) == (["jk", "elcon"], True)


@pytest.mark.parametrize(
    ("frames_at", "said"),
    [
        (lambda n: [(frame_id, data + b"\0\0") for frame_id, data in ivt(n)], "no device"),
        (lambda n: [(0x521, bytes(6))], "no device"),
        (lambda n: [(0x3C2, bytes(8))], "no device"),
        (lambda n: [(frame_id, data[:7] + b"\0") for frame_id, data in bmw_board("bmw-i3", 0, n)], "no device"),
        (lambda n: [bmw(0x080, b"\xc7\x10", n)], "no device"),
        (lambda n: outlander(1, (300,) * 8), "no device"),
        (lambda n: [(EXTENDED_ID | 0x1806_E5F4, bytes(8))], "no charger answers"),
        (lambda n: jk()[:2], "needs its protocol V2"),
    ],
    ids=["long results", "no counter", "zeros", "bad CRCs", "polls", "no cells", "commands", "JK V1"],
)
def test_a_devices_ids_do_not_make_it_that_device(frames_at, said, scan):
    tables, text = scan(candump(frames_at))
    assert (tables, said in text) == ([], True)


def test_a_capture_cannot_be_polled(bmsd, write):
    assert "leave out --poll-bmw" in bmsd("scan", "--capture", write("bus", candump(ivt)), "--poll-bmw")[2]


def readable(path):
    """Two captures are in their authors' own formats."""
    if path.parent.name == "bmw_i3":
        frames = re.findall(r"X\] 0x(\w+) \[8\]((?: \w\w){8})", path.read_text())
    elif path.parent.name == "jk_bms":
        frames = [(row["can_id"], row["data_hex"]) for row in csv.DictReader(path.read_text().splitlines())]
    else:
        return path
    frames = [(int(name, 16), bytes.fromhex(data)) for name, data in frames]
    return "".join(line(0, "can0", each | EXTENDED_ID * (each > 0x7FF), data) for each, data in frames)


PHEV = boards("bmw-phev", list(range(6)), [16] * 6, [1, 2, 3])
CAPTURES = {
    "can/bmw_phev/power_on.csv": [PHEV],
    "can/bmw_phev/unpolled.csv": [PHEV],
    "can/bmw_phev/wrong_poll.csv": [PHEV],
    "can/bmw_i3/bleeding.txt": [boards("bmw-i3", list(range(8)), [12] * 8, [1, 2, 3, 4])],
    "can/outlander_cmu/two_modules.csv": [boards("outlander", [1, 11], [4, 8], [1, 2, 3, 4, 5])],
    "can/ivt_s/precharge.csv": [SHUNT | {"byte_order": "little"}],
    "can/lem_cab/charging.txt": [{"driver": "lem-cab", "id": 0x3C2}],
    "can/lem_cab/discharging.csv": [{"driver": "lem-cab", "id": 0x3C2}],
    "can/jk_bms/idle_16s.csv": [{"driver": "jk", "address": 0, "cells": 16, "temperatures": [1, 2, 3, 4, 5]}],
    "can/elcon/commands.md": [],
    "can/bmw_sbox/load_15a.csv": [],
    "field/savvycan.csv": [],
    "field/pcan.trc": [],
    "field/busmaster.log": [],
}


@pytest.mark.lab
@pytest.mark.parametrize("name", CAPTURES)
def test_a_real_capture_names_its_own_device_and_no_other(name, scan, check):
    tables, text = scan(readable(lab.DATA / name))
    assert tables == CAPTURES[name]
    assert ("cannot be told" in text) == ("unpolled" in name or "wrong_poll" in name)
    if tables:
        check(text)
