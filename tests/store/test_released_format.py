"""What a release has stored must open, whole, in every later one."""

import asyncio
import contextlib
import csv
import io
import sqlite3
from pathlib import Path

import pytest

from bmsd.store.database import FILE_NAME
from tests.support import running


@pytest.fixture
def state_dir(short_dir):
    with contextlib.closing(sqlite3.connect(short_dir / FILE_NAME)) as database:
        database.executescript(Path(__file__).with_name("format-1.sql").read_text())
    return short_dir


async def test_format_1_keeps_its_latch_hold_counters_events_and_history(state_dir, bmsd):
    async with running(state_dir, state_dir, cells=2) as service:
        await asyncio.sleep(1)
        pack = service.status()["packs"]["main"]
    assert [(fault["name"], fault["value"], fault["latched"]) for fault in pack["faults"]] == [
        ("cell_too_deep", 1.5, True)
    ]
    assert [order["name"] for order in pack["orders"]] == ["hold-charge"]
    assert pack["discharged_ah"] == pytest.approx(14 / 3600, abs=0.0005)  # 1 A, until the trip

    def rows(*command):
        return list(csv.DictReader(io.StringIO(bmsd(*command, "--state-dir", state_dir)[1])))

    assert "discharge relay opened: cell 2 reached 1.500 V" in bmsd("events", "--state-dir", state_dir)[1]
    assert [row["cell2_v"] for row in rows("events", "--lead-up", 4)][-4:] == ["1.5"] * 4
    history = rows("export", "--to", "2024-01-01")
    assert (len(history), history[5]["current_a"], history[-1]["cell2_v"]) == (19, "-1.0", "1.5")
