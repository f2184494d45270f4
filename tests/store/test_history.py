import asyncio
import csv
import io
import random
import subprocess
import sys
import tracemalloc

import pytest

from bmsd.store import history
from bmsd.store.database import FILE_NAME, open_for_user, open_for_writing
from bmsd.store.events import latest_events
from bmsd.store.history import NewBatch, add_block, seconds_block
from bmsd.store.queries import chart, export_lines, recent_minutes
from tests.support import PACK_TOML, running

CHANNELS = ["current_a", "cell1_v"]
START_S = 1_700_000_000


@pytest.fixture
def database(tmp_path, monkeypatch):
    monkeypatch.setattr(history.time, "sleep", lambda seconds: None)
    return open_for_writing(tmp_path / FILE_NAME)


def record(database, minutes, value=lambda time_s: 3.6, run=1, first=0, max_bytes=1e9, every_s=20):
    for minute in range(first, first + minutes):
        samples = [(offset_s, [-1.0, value(60 * minute + offset_s)]) for offset_s in range(0, 60, every_s)]
        NewBatch("main", run, START_S + 60 * minute, CHANNELS, samples, max_bytes)(database)
    database.commit()


def cell_chart(database, start_s, end_s, points=100):
    result = chart(database, "main", START_S + start_s, START_S + end_s, ["cell1_v"], points)
    return result["channels"]["cell1_v"] | result


def test_a_second_keeps_the_minimum_mean_and_maximum_of_its_cycles_and_missing_stays_missing(database):
    samples = [(0.0, [1.0, 3.6]), (0.1, [2.0, 4.2]), (0.2, [6.0, None]), (1.0, [None, None])]
    NewBatch("main", 1, START_S, CHANNELS, samples, 1e9)(database)
    assert chart(database, "main", START_S, START_S + 9, [*CHANNELS, "cell9_v"])["channels"] == {
        "current_a": {"min": [1, None], "mean": [3, None], "max": [6, None]},
        "cell1_v": {"min": [3.6, None], "mean": [3.9, None], "max": [4.2, None]},
        "cell9_v": {"min": [None, None], "mean": [None, None], "max": [None, None]},
    }


def test_a_reading_too_large_to_store_saturates_and_spares_the_rest(database):
    NewBatch("main", 1, START_S, CHANNELS, [(0.0, [-2e7, 3.6]), (0.1, [2e7, 3.6])], 1e9)(database)
    channels = chart(database, "main", START_S, START_S + 9, CHANNELS)["channels"]
    max_a = (2**31 - 1) / 1000
    assert (channels["current_a"], channels["cell1_v"]["mean"]) == (
        {"min": [-max_a], "mean": [0], "max": [max_a]},
        [3.6],
    )


@pytest.mark.parametrize("span_s", [200, 10_000, 100_000, 31_000_000])
def test_a_spike_stays_visible_at_every_zoom_and_the_latest_minute_is_there(database, span_s):
    record(database, 1530, lambda time_s: {100: 4.4, 91_780: 2.0}.get(time_s, 3.6))
    assert max(cell_chart(database, 0, span_s)["max"]) == 4.4
    assert min(cell_chart(database, 91_800 - span_s, 91_800)["min"]) == 2.0
    assert len(cell_chart(database, 0, span_s)["min"]) <= 100


def test_the_size_cap_drops_fine_detail_first_and_export_uses_the_finest_that_is_left(database):
    noise = random.Random(0)
    record(database, 3000, lambda time_s: noise.uniform(3.5, 3.7), max_bytes=40_000)
    assert database.execute("SELECT sum(length(packed)) FROM history").fetchone()[0] < 40_000
    rows = list(export_lines(database, "main", 0, 2e9))[1:]
    times_s = [float(line.split(",")[0]) - START_S for _, line in rows]
    assert (times_s[0], times_s[-1], times_s) == (0, 179_980, sorted(set(times_s)))
    assert [step_s for step_s, _ in rows] == sorted((step_s for step_s, _ in rows), reverse=True)
    assert {step_s for step_s, _ in rows} == {1, 60, 3600}


def test_rolling_up_an_hour_never_holds_the_whole_hour(database):
    noise, channels = random.Random(0), [f"cell{number}_v" for number in range(1, 101)]
    samples = [(offset_s, [noise.uniform(3.5, 3.7) for _ in channels]) for offset_s in range(60)]
    packed = seconds_block(channels, samples).pack()
    for minute in range(59):
        add_block(database, "main", 1, START_S + 60 * minute, 60, packed, 1e9)

    tracemalloc.start()
    try:
        add_block(database, "main", 1, START_S + 60 * 59, 60, packed, 1e9)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    block_bytes = len(channels) * 60 * 3 * 4  # A minimum, a mean and a maximum for each second, of four bytes each.
    assert database.execute("SELECT count(*) FROM history WHERE step_s = 60").fetchone() == (1,)
    assert peak_bytes < 10 * block_bytes


def test_a_time_without_the_daemon_is_a_gap_and_an_earlier_runs_leftovers_are_rolled_up(database):
    record(database, 10)
    record(database, 10, run=2, first=100)
    assert [time_s - START_S for time_s in cell_chart(database, 0, 7200, 12)["unix_s"]] == [0, 6000]
    assert database.execute("SELECT count(*) FROM history WHERE run = 1 AND NOT is_rolled").fetchone() == (1,)


async def test_history_and_events_move_with_the_clock_when_it_is_first_set(short_dir):
    offset_s, loop = 1000, asyncio.get_running_loop()
    async with running(short_dir, poll={"period_ms": 1000}, wall=lambda: offset_s + loop.time()):
        await asyncio.sleep(150.5)
        offset_s = START_S
        await asyncio.sleep(149)
    database = open_for_user(short_dir / "state")
    assert chart(database, "main", START_S, START_S + 400, ["cell1_v"])["unix_s"] == list(range(START_S, START_S + 300))
    assert latest_events(database, 99)[0]["unix_s"] == START_S


async def test_export_writes_a_log_that_replays_to_the_same_trip(short_dir, bmsd, write):
    async with running(short_dir) as service:
        service.set(load_a=1)
        await asyncio.sleep(100)
        service.set(cell_reads_v={2: 4.3})
        await asyncio.sleep(5)
    state = ["--state-dir", short_dir / "state"]
    status, log, _ = bmsd("export", "--from", "1h", *state)
    rows = list(csv.DictReader(io.StringIO(log)))
    assert (status, len(rows), float(rows[50]["current_a"])) == (
        0,
        pytest.approx(105, abs=1),
        pytest.approx(-1, abs=0.01),
    )
    out = bmsd("replay", write("log.csv", log), "--config", write("a.toml", PACK_TOML))[1]
    assert "cell_over_voltage" in out.splitlines()[-1]
    assert "nothing was recorded" in bmsd("export", "--to", "2001-01-01", *state)[2]
    assert "neither like" in bmsd("export", "--to", "soon", *state)[2]


def test_an_export_stops_where_the_pack_changed_shape(database, tmp_path, bmsd):
    record(database, 1)
    NewBatch("main", 2, START_S + 600, [*CHANNELS, "cell2_v"], [(0, [0, 3, 3])], 1e9)(database)
    database.commit()
    status, out, err = bmsd("export", "--state-dir", tmp_path)
    assert (status, len(out.splitlines()), "go on with --from 2023-11-1" in err) == (1, 4, True)


# It names each minute from inside that minute's transaction.
WRITER = """
import itertools, pathlib, sys, threading
from bmsd.store.history import NewBatch
from bmsd.store.writer import Store
store, turn = Store(pathlib.Path(sys.argv[1])), threading.Semaphore()
def write(database):
    NewBatch("main", 1, 60.0 * (minute := next(minutes)), ["cell1_v"], [(0, [3.6])], 1e9)(database)
    print(minute, flush=True)
    turn.release()
minutes = itertools.count()
while turn.acquire():
    store.submit(write)
"""


@pytest.mark.parametrize("after", [3, 59, 70])
def test_a_kill_in_the_middle_of_a_write_loses_one_batch_at_most(after, tmp_path):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE, text=True) as writer:
        while int(writer.stdout.readline()) < after:
            pass
        writer.kill()
        last = max([after, *map(int, writer.stdout)])
    database = open_for_writing(tmp_path / FILE_NAME)
    assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    assert database.execute("SELECT count(*) FROM history WHERE step_s = 1").fetchone()[0] >= last


def test_a_balancer_that_ran_for_part_of_an_hour_rolls_up_as_idle_for_the_rest(database):
    for minute in range(60):
        balancing = [{1: -0.5} if 10 <= minute < 20 else {}]
        sample = 0.0, [0.0, 3.6, 3.6]
        NewBatch("main", 1, START_S + 60 * minute, ["current_a", "cell1_v", "cell2_v"], [sample], 1e9, balancing)(
            database
        )
    assert database.execute("SELECT count(*) FROM history WHERE step_s = 60").fetchone() == (1,)
    rows = [row for _, block in recent_minutes(database, "main", 2, 1e6) for row in block]
    assert [row[4] for row in rows] == [{}] * 10 + [{1: -0.5}] * 10 + [{}] * 40
