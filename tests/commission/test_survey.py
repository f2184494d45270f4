import json
import random

import pytest

from bmsd.bus.link import EXTENDED_ID
from bmsd.bus.traffic import MAX_IDS, SAMPLES, Traffic
from bmsd.commission.recognise import devices_in
from bmsd.commission.survey import MAX_LISTED_IDS, survey_lines
from bmsd.devices.nodes.protocol import Codec


def test_the_text_lists_each_id_with_its_count_and_rate(bmsd, write):
    log = "".join(f"({n / 20:.6f}) can0 355#0{n % 8}\n" for n in range(41)) + "(1.0) can1 00000355#\n"
    status, out, _ = bmsd("scan", "--capture", write("bus", log))
    lines = [line.split() for line in out.splitlines()]
    assert (status, lines[0]) == (0, ["42", "frames"])
    assert lines[-2:] == [["can0", "0x355", "41", "20.0", "00"], ["can1", "0x00000355", "1", "-"]]
    assert json.loads(bmsd("scan", "--capture", write("bus", log), "--channel", "can1", "--json")[1])["frames"] == 1


def test_frames_without_times_have_no_rate(bmsd, write):
    out = bmsd("scan", "--capture", write("bus", "  can0  355   [1]  07\n" * 2))[1]
    assert out.splitlines()[-1].split() == ["can0", "0x355", "2", "-", "07"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time_s,voltage_v\n0,3.7\n", [], "not a CAN capture"),
        ("(1.0) can0 355#00\n", ["--channel", "can1"], "no frames on channel can1"),
        ("(1.0) can0 355#00\n", ["--interface", "slcan"], "leave out --interface"),
    ],
)
def test_a_scan_that_cannot_be_done_says_why(bmsd, write, content, options, message):
    status, out, err = bmsd("scan", "--capture", write("bus", content), *options)
    assert (status, out, message in err) == (1, "", True)


def test_a_flood_of_ids_is_counted_but_not_kept():
    traffic = Traffic()
    for number in range(2 * MAX_IDS):
        traffic.add(0.0, "can0", EXTENDED_ID | number, b"")
    for _ in range(1000):
        traffic.add(0.0, "can0", 0x355, b"")
    assert len(traffic.channels["can0"]) == MAX_IDS + 1
    assert len(traffic.channels["can0"][0x355].samples) == SAMPLES
    assert survey_lines(traffic, [])[-1] == f"and {2 * MAX_IDS - (MAX_LISTED_IDS - 1):,} frames with other IDs"


@pytest.mark.parametrize(
    "data_of",
    [
        lambda cycle, draw: bytes(8),
        lambda cycle, draw: bytes(4),
        lambda cycle, draw: draw.randbytes(8),
        lambda cycle, draw: bytes([cycle]) + bytes(7),
        lambda cycle, draw: bytes([cycle % 16]) + draw.randbytes(7),
    ],
    ids=["zeros", "short zeros", "noise", "a counter", "a counter and noise"],
)
def test_other_devices_on_all_our_ids_are_not_our_nodes(data_of):
    traffic, draw = Traffic(), random.Random(1)
    for cycle in range(8):
        for frame_id in range(0x800):
            traffic.add(cycle / 10, "can0", frame_id, data_of(cycle, draw))
    assert devices_in(traffic, Codec()) == []
