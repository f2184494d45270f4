"""Measures what history costs at 16 cells: bytes written a day, size after a year, and time to chart it.

python -m bench.history
"""

import asyncio
import contextlib
import tempfile
import time
from pathlib import Path

from bmsd.daemon.log import log_to
from bmsd.store import history
from bmsd.store.database import FILE_NAME, open_for_reading, open_for_writing
from bmsd.store.queries import PACK_CHANNELS, chart
from tests.campaign import in_virtual_time
from tests.support import running, settled

YEAR_MINUTES = 365 * 1440


def bytes_to_disk():
    return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())["write_bytes"])


async def one_hour(folder):
    pack = {"chemistry": "lfp", "cells": 16, "nodes": [{"id": 1, "cells": 16, "temperatures": 4}]}
    async with running(folder, **pack, sim={"soc_pct": [90], "noise_mv": 1}) as daemon:
        daemon.set(load_a=1)
        await asyncio.sleep(1)
        before = bytes_to_disk()
        for _ in range(120):
            await asyncio.sleep(30)
            settled(daemon.store)
    return bytes_to_disk() - before


def main():
    log_to(lambda line: None, for_people=True)
    with tempfile.TemporaryDirectory(dir=".") as name:  # /tmp may be in memory
        print(f"written a day: {24 * in_virtual_time(one_hour, Path(name)) / 1e6:.0f} MB", flush=True)
        query = "SELECT packed FROM history WHERE step_s = 1 LIMIT 60"
        minutes = [row[0] for row in open_for_reading(Path(name, "state", FILE_NAME)).execute(query)]
        history.time = type("NoYield", (), {"sleep": lambda seconds: None})
        with contextlib.closing(open_for_writing(Path(name, FILE_NAME))) as database:
            for minute in range(YEAR_MINUTES):  # that hour, over and over
                history.add_block(database, "main", 1, 60.0 * minute, 60, minutes[minute % 60], 100_000_000)
                if minute % 1440 == 0:
                    database.commit()
            database.commit()
        print(f"size after a year: {Path(name, FILE_NAME).stat().st_size / 1e6:.0f} MB")
        database = open_for_reading(Path(name, FILE_NAME))
        for step_s, days in database.execute("SELECT step_s, sum(end_s - start_s) / 86400 FROM history GROUP BY 1"):
            print(f"kept at {step_s} s: {days:.0f} days")
        for days in (365, 30, 7, 1):
            started_s, end_s = time.perf_counter(), 60 * YEAR_MINUTES
            chart(database, "main", end_s - 86_400 * days, end_s, PACK_CHANNELS)
            print(f"charting {days} days: {time.perf_counter() - started_s:.2f} s")


if __name__ == "__main__":
    main()
