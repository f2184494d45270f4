import asyncio
import csv
import io
import json
from types import SimpleNamespace

import can
import pytest

from bmsd.logs.reading.capture.rows import read_capture
from bmsd.logs.reading.formats.can.detect import frames_of
from bmsd.logs.reading.source import open_source
from bmsd.sim.clock import VirtualTimeLoop
from tests.support import PACK_TOML, closed_loop, config_of, names

EPOCH_S = 1_700_000_000


async def record():
    """Joins a running bus, and sees an over-voltage, then a node that falls silent and comes back."""
    async with closed_loop() as rig:
        await rig.closed()
        await asyncio.sleep(0.05)
        cycles = []
        rig.control_loop.observers.append(cycles.append)
        rig.listen()
        for conditions in ({"load_a": 1}, {"cell_reads_v": {2: 4.4}}, {"silent_nodes": [3]}, {"silent_nodes": []}):
            rig.set(**conditions)
            await asyncio.sleep(2)
        return SimpleNamespace(frames=rig.frames, cycles=cycles, trips=rig.trips)


@pytest.fixture(scope="module")
def live():
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        return runner.run(record())


@pytest.fixture
def replayed(bmsd, write):
    def replayed(log, *options, config=PACK_TOML):
        path = write("capture", log) if isinstance(log, str | bytes) else log
        status, out, err = bmsd("replay", path, "--config", write("a.toml", config), *options)
        return status, [set(row["faults"].split()) for row in csv.DictReader(io.StringIO(out))], err

    return replayed


def live_faults(live):
    return [names(cycle.decisions["main"]) for cycle in live.cycles]


def candump(frames, channel="can0"):
    return "".join(f"({EPOCH_S + t:.6f}) {channel} {frame_id:03X}#{data.hex()}\n" for t, frame_id, data in frames)


def written(path, frames):
    with can.Logger(path) as logger:
        for time_s, frame_id, data in frames:
            stamp = {"timestamp": EPOCH_S + time_s, "channel": 0}
            logger(can.Message(arbitration_id=frame_id, data=data, is_extended_id=False, **stamp))
            if frame_id == 0x201:  # None of these is node 1's reply.
                logger(can.Message(is_error_frame=True, **stamp))
                logger(can.Message(arbitration_id=0x401, data=data + bytes(4), is_extended_id=True, **stamp))
                logger(can.Message(arbitration_id=0x401, is_remote_frame=True, is_extended_id=False, **stamp))
                logger(can.Message(arbitration_id=0x355, data=bytes(8), is_extended_id=False, **stamp))
    return path


@pytest.mark.parametrize("suffix", ["log", "asc", "blf", "trc"])
def test_a_capture_gives_the_live_readings_and_trips(live, replayed, tmp_path, suffix):
    assert live.trips == ["cell_over_voltage", "node_lost"]
    path = written(tmp_path / f"bus.{suffix}", live.frames)
    status, faults, err = replayed(path)
    assert (status, faults) == (0, live_faults(live))
    assert "node 3 does not answer" in err
    assert "bmsd:" not in err
    with open_source(path) as source:
        rows = list(read_capture(source, frames_of(source), config_of(), "main"))
    assert [time_s for time_s, _ in rows] == pytest.approx([n / 10 for n in range(80)], abs=1e-4)
    assert [(r.cell_v, r.temperature_c, r.current_a) for _, r in rows] == [
        (r.cell_v, r.temperature_c, r.current_a) for r in (cycle.readings["main"] for cycle in live.cycles)
    ]


@pytest.mark.parametrize("suffix", ["log", "asc", "blf"])
def test_a_capture_cut_anywhere_gives_the_rows_before_the_cut(live, replayed, tmp_path, suffix):
    content = written(tmp_path / f"bus.{suffix}", live.frames).read_bytes()
    for missing in range(300, 340, 7):
        status, faults, _ = replayed(content[:-missing])
        assert (status, faults) == (0, live_faults(live)[: len(faults)])
        assert len(faults) > 70


def test_a_capture_that_starts_inside_a_cycle_starts_with_the_next(live, replayed):
    assert replayed(candump(live.frames[3:]))[1] == live_faults(live)[1:]


def test_candumps_screen_format(live, replayed):
    lines = [f" ({t:010.6f})  can0  {i:03X}   [{len(data)}]  {data.hex(' ').upper()}\n" for t, i, data in live.frames]
    lines[5:5] = [" (000.000000)  can0  20000040   [8]  00 00 00 00 00 00 00 00   ERRORFRAME\n", "\tbus-off\n"]
    assert replayed("".join(lines).encode("utf-16"))[1] == live_faults(live)


def test_asc_with_decimal_numbers_and_relative_times(live, replayed):
    lines, last_s = ["base dec  timestamps relative\n"], live.frames[0][0]
    for time_s, frame_id, data in live.frames:
        lines.append(f" {time_s - last_s:.6f} 1  {frame_id}  Rx d {len(data)} {' '.join(map(str, data))}\n")
        last_s = time_s
    assert replayed("".join(lines))[1] == live_faults(live)


def test_an_adapter_that_does_not_record_what_it_sends(live, replayed):
    replies = [frame for frame in live.frames if frame[1] >= 0x400 or 0x110 <= frame[1] < 0x140]
    assert replayed(candump(replies))[1] == live_faults(live)


def test_a_reply_recorded_before_its_poll_still_counts(live, replayed):
    order = sorted(live.frames, key=lambda frame: (round(frame[0], 4), frame[1] != 0x401))
    assert replayed(candump(order))[1] == live_faults(live)


def test_a_clock_that_is_set_back_does_not_reach_the_core(live, replayed):
    change_s = live.cycles[21].now_s - 0.01
    _, faults, err = replayed(candump((t - 3600 * (t > change_s), *rest) for t, *rest in live.frames))
    assert faults == live_faults(live)
    assert "the clock goes back" in err


def test_a_line_that_is_no_frame_is_skipped_with_a_remark(live, replayed):
    _, faults, err = replayed(candump(live.frames[:9]) + "DROPCOUNT: dropped 1\n" + candump(live.frames[9:]))
    assert faults == live_faults(live)
    assert "line 10: not a readable frame" in err


def test_two_buses_with_the_same_ids_need_a_choice(live, replayed):
    log = candump([(0, 0x201, bytes(8))], "can1") + candump(live.frames)
    assert "choose one with --channel" in replayed(log)[2]
    assert replayed(log, "--channel", "can0")[1] == live_faults(live)
    assert "use --channel with can0, can1" in replayed(log, "--channel", "can2")[2]


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (candump([(0, 0x355, bytes(8))] * 3), "none of its 3 frames is to or from a node of pack main"),
        (candump([(0, 0x201, bytes(4))]), "no whole poll cycle"),
        ("  can0  201   [4]  05 40 01 0A\n", "line 1: this frame has no time; record with candump -l"),
        (" (000.098000)  can0  201   [1]  05\n (000.000200)  can0  401   [1]  05\n", "candump -td"),
    ],
)
def test_a_capture_that_cannot_be_used_says_why(replayed, log, message):
    status, faults, err = replayed(log)
    assert (status, faults) == (1, [])
    assert message in err


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_a_converted_capture_has_the_live_readings_and_replays_alike(live, bmsd, write, tmp_path):
    config, path = write("a.toml", PACK_TOML), written(tmp_path / "bus.trc", live.frames)
    status, converted, _ = bmsd("convert", path, "--config", config)
    assert status == 0
    cell_v = [[float(row[f"cell{n}_v"] or 0) or None for n in (1, 2, 3, 4)] for row in rows_of(converted)]
    assert cell_v == [cycle.readings["main"].cell_v for cycle in live.cycles]
    first, again = (rows_of(bmsd("replay", log, "--config", config)[1]) for log in (path, write("b.csv", converted)))
    assert first[:40] == again[:40]  # until the node falls silent, which only a capture can name
    for relay in ("charge_allowed", "discharge_allowed"):
        assert [row[relay] for row in first] == [row[relay] for row in again]


def test_a_conversion_keeps_the_cycle_that_the_capture_ends_in(live, bmsd, write):
    end = max(index for index, frame in enumerate(live.frames) if frame[1] == 0x404)
    rows = rows_of(bmsd("convert", write("bus", candump(live.frames[:end])), "--config", write("a.toml", PACK_TOML))[1])
    assert (len(rows), bool(rows[-1]["cell1_v"]), rows[-1]["cell4_v"]) == (len(live.cycles), True, "")


def test_fit_decodes_a_capture_with_a_config(live, bmsd, write, tmp_path):
    fit = "fit", write("bus", candump(live.frames)), "--capacity-ah", 2.5, "--chemistry", "nmc"
    fit += "--output", tmp_path / "cell.toml"
    assert "add --config" in bmsd(*fit)[2]
    assert "the cell is never full" in bmsd(*fit, "--config", write("a.toml", PACK_TOML))[2]


@pytest.mark.parametrize("has_polls", [True, False])
def test_a_scan_finds_the_nodes_in_a_capture(live, bmsd, write, has_polls):
    frames = [frame for frame in live.frames[3:] if has_polls or frame[1] >= 0x400 or 0x110 <= frame[1] < 0x140]
    found = json.loads(bmsd("scan", "--capture", write("bus", candump(frames)), "--json")[1])
    nodes = [("cell node", 1), ("cell node", 2), ("cell node", 3), ("cell node", 4), ("pack node", 1)]
    devices = [{"driver": "bmsd", "channel": "can0", "kind": kind, "id": node} for kind, node in nodes]
    assert found == {"frames": len(frames), "devices": devices}
