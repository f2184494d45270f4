"""Memory over a simulated week: 96 cells, a cycle a day, a trip each day, and history on.

It leaves out mapped files, whose pages the kernel drops and reads again as it likes.

python -m bench.week
"""

import asyncio
import tempfile
from pathlib import Path

from bench.daemon import memory_mib
from bmsd.daemon.log import log_to
from tests.campaign import in_virtual_time
from tests.support import running, settled


async def week(folder):
    pack = {"cells": 96, "capacity_ah": 50, "nodes": [{"id": 1, "count": 4, "cells": 24}], "poll": {"period_ms": 2000}}
    async with running(folder, **pack, sim={"soc_pct": [50] + [40] * 9}) as daemon:
        for day in range(1, 8):
            for hours, conditions in [(11.5, {"charger_a": 2}), (1, {"silent_nodes": [2]}), (11.5, {"load_a": 2})]:
                daemon.set(**{"charger_a": 0, "load_a": 0, "silent_nodes": []} | conditions)
                for _ in range(round(12 * hours)):
                    await asyncio.sleep(300)
                    settled(daemon.store)
                daemon.status()
            print(f"day {day}: {memory_mib('RssAnon'):.1f} MiB", flush=True)


if __name__ == "__main__":
    log_to(lambda line: None, for_people=False)
    with tempfile.TemporaryDirectory() as name:
        in_virtual_time(week, Path(name))
