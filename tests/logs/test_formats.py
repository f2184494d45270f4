"""Each format of capture, from small samples written to the makers' descriptions."""

import contextlib
import io
import json
import math
import os
import random
import threading

import can
import pytest

from bmsd.bus.link import EXTENDED_ID
from bmsd.errors import UserError
from bmsd.logs.reading.formats.can.detect import frames_of
from bmsd.logs.reading.source import open_source
from tests import lab

# Every sample holds these three data frames, and whatever else its format can hold.
FRAMES = [(0.0, 0x123, b"\x01\xfe"), (0.25, 0x456 | EXTENDED_ID, b""), (1.5, 0x7FF, bytes(range(10, 18)))]
EIGHT, DECIMAL = "0A 0B 0C 0D 0E 0F 10 11", "010 011 012 013 014 015 016 017"
TWELVE = EIGHT + " 00 00 00 00"


def savvycan(start_us):
    times = [start_us + us for us in (0, 250_000, 300_000, 1_500_000)]
    times = [us % 2**64 if start_us > 0 else us for us in times]
    return f"""Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8
{times[0]},00000123,false,Rx,0,2,01,FE,00,00,00,00,00,00,
{times[1]},00000456,true,Tx,0,0,,,,,,,,
{times[2]},00000100,false,Rx,0,12,{TWELVE.replace(" ", ",")},
{times[3]},000007FF,false,Rx,0,8,{EIGHT.replace(" ", ",")},
"""


def busmaster(mode, *times):
    return f"""***BUSMASTER Ver 3.2.2***
***PROTOCOL CAN***
***HEX***
***{mode} MODE***
{times[0]} Rx 1 0x123 s 2 01 FE
{times[1]} Tx 1 0x456 x 0
{times[2]} Rx 1 0x100 sr 2
{times[3]} Rx 1 0x7FF s 8 {EIGHT}
***[STOP LOGGING SESSION]***
"""


SAMPLES = {
    "savvycan": savvycan(1000),
    "savvycan, negative": savvycan(-1_700_000_000_000_001),
    "savvycan, wrapping at 64 bits": savvycan(2**64 - 270_001),
    "savvycan without Dir": "Time Stamp (uS),ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\r\n"
    f"7,123,0,1,2, 01,FE,\r\n250007,456,1,1,0,\r\n1500007,7FF,0,1,8, {EIGHT.replace(' ', ',')}\r\n",
    "pcan 1.0": f""";#####
; a title
 1) 100 0123 2 01 FE
 2) 350 00000456 0
 3) 360 FFFFFFFF 4 00 00 00 08 -- -- -- -- BUSHEAVY
 4) 370 0002 4 ERROR 01 02 03 04
 5) 380 0100 2 RTR
 6) 1600 07FF 8 {EIGHT}
""",
    "pcan 1.1": f""";$FILEVERSION=1.1
 1) 100.5 Rx 0123 2 01 FE
 2) 350.5 Tx 00000456 0
 3) 360.0 Warng FFFFFFFF 4 00 00 00 08 BUSHEAVY
 4) 370.0 Error 0002 4 01 02 03 04
 5) 380.0 Rx 0100 2 RTR
 6) 1600.5 Rx 07FF 8 {EIGHT}
""",
    "pcan 1.2": f""";$FILEVERSION=1.2
 1) 0.125 2 Rx 0123 2 01 FE
 2) 250.125 2 Tx 00000456 0
 3) 1500.125 2 Rx 07FF 8 {EIGHT}
""",
    "pcan 1.3": f""";$FILEVERSION=1.3
 1) 0.125 2 Rx 0123 - 2 01 FE
 2) 250.125 2 Tx 00000456 - 0
 3) 260.000 2 Rx 18FECA00 - 12 {TWELVE}
 4) 1500.125 2 Rx 07FF - 8 {EIGHT}
""",
    "pcan 2.0": f""";$FILEVERSION=2.0
;$COLUMNS=N,O,T,I,d,l,D
 1 0.125 DT 0123 Rx 2 01 FE
 2 250.125 DT 00000456 Tx 0
 3 260.000 ER Rx 01 02 03 04 05
 4 270.000 FD 0100 Rx 2 01 02
 5 280.000 RR 0100 Rx 2
 6 1500.125 DT 07FF Rx 8 {EIGHT}
""",
    "pcan 2.1, with no numbers": f""";$FILEVERSION=2.1
;$COLUMNS=O,T,B,I,d,R,L,D
 0.125 DT 1 0123 Rx - 2 01 FE
 250.125 DT 1 00000456 Tx - 0
 260.000 EV 1 a remark
 1500.125 DT 1 07FF Rx - 8 {EIGHT}
""",
    "busmaster at midnight": busmaster("SYSTEM", "23:59:59:5000", "23:59:59:7500", "00:00:00:0000", "00:00:01:0000"),
    "busmaster, absolute": busmaster("ABSOLUTE", "24:59:59:0001", "24:59:59:2501", "25:00:00:0000", "25:00:00:5001"),
    "busmaster, relative": busmaster("RELATIVE", "00:00:00:0000", "00:00:00:2500", "00:00:01:0000", "00:00:00:2500"),
    "busmaster, decimal": "***BUSMASTER Ver 3.2.2***\n***DEC***\n***ABSOLUTE MODE***\n"
    f"0:0:0:0000 Rx 1 291 s 2 001 254\n0:0:0:2500 Rx 1 1110 x 0\n0:0:1:5000 Rx 1 2047 s 8 {DECIMAL}\n",
    "candump": "(5.0) can0 123#01FE\n(5.25) can0 00000456#\n(5.3) can0 100#R\n"
    f"(6.5) can0 7FF#{EIGHT.replace(' ', '')}\n",
    "candump's screen": " (5.0) can0 123 [2] 01 FE\n (5.25) can0 00000456 [0]\n (5.3) can0 100 [2]  remote request\n"
    f" (6.5) can0 7FF [8] {EIGHT}\n",
    "asc": f"base hex timestamps absolute\n 1.0 1 123 Rx d 2 01 FE\n 1.25 1 456x Tx d 0\n 2.5 1 7FF Rx d 8 {EIGHT}\n",
}


def read(path):
    with open_source(path) as source:
        return list(frames_of(source) or ())


def from_zero(frames):
    return [(round(frame.time_s - frames[0].time_s, 6), frame.id, frame.data) for frame in frames]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_gives_its_data_frames_and_no_remark(name, write, capsys):
    assert from_zero(read(write("bus", SAMPLES[name]))) == FRAMES
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "candump"])  # whose log has no length
def test_a_sample_cut_anywhere_gives_no_wrong_frame(name, write):
    for end in range(len(SAMPLES[name])):
        with contextlib.suppress(UserError):
            frames = from_zero(read(write("bus", SAMPLES[name][:end])))
            assert frames == FRAMES[: len(frames)], end


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "asc"])  # which has lines of many kinds
def test_a_damaged_line_is_skipped_with_a_remark(name, write, capsys):
    lines = SAMPLES[name].splitlines(keepends=True)
    assert from_zero(read(write("bus", "".join([*lines[:-1], "overrun\n", lines[-1]])))) == FRAMES
    assert f"line {len(lines)}: not a readable frame" in capsys.readouterr().err


def test_a_pipe_that_begins_with_a_few_bytes(tmp_path):
    os.mkfifo(tmp_path / "pipe")

    def dribble():
        with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
            for byte in SAMPLES["pcan 1.0"].encode():
                pipe.write(bytes([byte]))

    threading.Thread(target=dribble, daemon=True).start()
    assert from_zero(read(tmp_path / "pipe")) == FRAMES


def test_frames_without_times_in_a_page_of_text(write):
    page = "# Notes\n" + "Some words about the charger, and how it was wired to the bus.\n" * 150
    (frame,) = read(write("notes.md", page + "```\n  can0  123   [2]  01 FE   '..'\n```\n"))
    assert (math.isnan(frame.time_s), *frame[1:]) == (True, "can0", 0x123, b"\x01\xfe")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (";$FILEVERSION=9.0\n", "version '9.0' is not known"),
        (";$FILEVERSION=2.1\n;$COLUMNS=N,T,I,D\n", "lacks the time"),
        ("***BUSMASTER Ver 3.2.2***\n***PROTOCOL LIN***\n", "PROTOCOL LIN"),
    ],
)
def test_a_kind_of_file_that_is_not_read_says_so(content, message, write):
    with pytest.raises(UserError, match=message):
        read(write("bus", content))


def blf():
    file = io.BytesIO()
    file.close = lambda: None
    with can.BLFWriter(file, compression_level=0) as writer:
        for number in range(3):
            writer(can.Message(timestamp=1_700_000_000 + number, arbitration_id=number, data=b"\1\2"))
    return file.getvalue()


def test_a_blf_object_of_no_size_is_damage(write):
    content = blf()
    size_at = content.rindex(b"LOBJ") + 8
    with pytest.raises(UserError, match="damaged"):
        read(write("bus", content[:size_at] + bytes(4) + content[size_at + 4 :]))


@pytest.mark.parametrize("name", [*SAMPLES, "blf"])
def test_any_damage_ends_in_frames_or_a_clear_error(name, write):
    draw, sound = random.Random(name), blf() if name == "blf" else SAMPLES[name].encode()
    pieces = [b"", b"-", b" ", b",", b"\n", b"\0" * 4, b"\xff" * 4, b"9" * 400, b"nan", b"1e999", "٣²".encode()]
    for _ in range(int(os.environ.get("BMSD_EXAMPLES", 150))):
        content = bytearray(sound)
        for _ in range(draw.randint(1, 4)):
            piece, start = draw.choice([*pieces, draw.randbytes(1)]), draw.randrange(len(content))
            content[start : start + draw.choice([0, 1, 5, len(piece)])] = piece
        with contextlib.suppress(UserError):
            for frame in read(write("bus", bytes(content))):
                assert not math.isinf(frame.time_s)
                assert len(frame.data) <= 8
                assert 0 <= frame.id & ~EXTENDED_ID < 2**29


@pytest.mark.lab
@pytest.mark.parametrize("name", ["savvycan.csv", "pcan.trc", "busmaster.log"])
def test_captures_from_the_real_tools(name):
    expected = json.loads((lab.DATA / "field/expected.json").read_text())[name]
    frames = from_zero(read(lab.DATA / "field" / name))
    assert len(frames) == expected["frames"]
    for frame, want in ((frames[0], expected["first_frame"]), (frames[-1], expected["last_frame"])):
        assert frame == (want["time_s"], int(want["id"], 16), bytes.fromhex(want["data"]))


@pytest.mark.lab
def test_captures_of_other_makers_devices_are_read_whole_and_hold_none_of_our_nodes(bmsd):
    counts = {lab.DATA / "field" / name: n for name, n in (("savvycan.csv", 1999), ("pcan.trc", 1984))}
    counts[lab.DATA / "field/busmaster.log"] = 986
    for path in (lab.DATA / "can").glob("*/*"):
        about = json.loads(path.with_suffix(".json").read_text())
        if path.suffix != ".json" and about["format"] in ("savvycan_csv", "candump_text"):
            counts[path] = about["frames"]
    assert len(counts) > 3
    for path, count in counts.items():
        status, out, err = bmsd("scan", "--capture", path, "--json")
        assert (status, err, json.loads(out)["frames"]) == (0, "", count), path
        assert "bmsd" not in [device["driver"] for device in json.loads(out)["devices"]], path
        times_s = [frame.time_s for frame in read(path)]
        is_untimed = path.read_text(errors="replace").split()[0] == "can0"  # Plain candump output has no times.
        assert all(map(math.isnan, times_s)) if is_untimed else 0.4 < max(times_s) - min(times_s) < 21, path
