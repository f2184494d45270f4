"""A daemon on the real clock, and `bmsd serve` beside it, each as its own process."""

import contextlib
import http.client
import json
import os
import subprocess
import sys
from urllib.parse import urlencode, urlsplit

import pytest

from bmsd.store import history
from bmsd.store.blocks import Block
from bmsd.store.database import FILE_NAME, open_for_writing
from bmsd.store.queries import PACK_CHANNELS
from tests.support import bmsd_process, wait_for

PERIOD_MS = int(os.environ.get("BMSD_PERIOD_MS", 500))  # long enough for a loaded machine
DAEMON = """
import asyncio, json, sys
from pathlib import Path
from bmsd.devices.plan import BusPlan
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.daemon.loop import run_until_stopped
from bmsd.daemon.daemon import Daemon
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire

async def main(config, folder):
    wire = Wire()
    simulator = Simulator(config, wire.attach())
    change = lambda: simulator.change(next(iter(config.packs)), Conditions(**json.loads(input())))
    asyncio.get_running_loop().add_reader(sys.stdin, change)
    async with asyncio.TaskGroup() as group:
        group.create_task(simulator.run())
        group.create_task(Daemon(BusPlan(config), wire.attach(), folder / "sock", folder).run())

run_until_stopped(main(Config.model_validate(json.loads(sys.argv[1])), Path(sys.argv[2])))
"""


class Site:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack

    def start_daemon(self, packs, period_ms=PERIOD_MS, **tables):
        config = json.dumps({"packs": packs, "poll": {"period_ms": period_ms}} | tables)
        command = [sys.executable, "-c", DAEMON, config, self.folder]
        self.daemon = self._stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, text=True))
        self._stack.callback(self.daemon.kill)

    def set(self, **conditions):
        """Changes the first pack's surroundings."""
        print(json.dumps(conditions), file=self.daemon.stdin, flush=True)

    def serve(self, *options):
        command = ["serve", "--listen", "127.0.0.1:0", "--socket", self.folder / "sock", *options]
        self.server = self._stack.enter_context(bmsd_process(*command))
        self.url = next(entry["url"] for entry in map(json.loads, self.server.stderr) if "url" in entry)

    def connect(self):
        return self._stack.enter_context(
            contextlib.closing(http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=60))
        )

    def get(self, path, method="GET", headers=None, **parameters):
        """The response, with its `text`, and its `json` if it is that."""
        with contextlib.closing(self.connect()) as connection:
            connection.request(method, path + f"?{urlencode(parameters)}" * bool(parameters), headers=headers or {})
            response = connection.getresponse()
            response.text = response.read().decode()
        is_json = "json" in response.headers["Content-Type"]
        response.json = json.loads(response.text) if is_json and response.text else None
        return response

    def until_healthy(self):
        wait_for(lambda: self.get("/api/status").json.get("health") == "ok")

    def store_days(self, pack, starts_s, cells=4):
        """A day of hourly points from each start: every channel has a mean of 2000 steps, and 1000 either side."""
        channels = PACK_CHANNELS + [f"cell{n + 1}_v" for n in range(cells)]
        block = Block.of(list(range(0, 86_400, 3600)), {name: [1000, 2000, 3000] * 24 for name in channels}).pack()
        with contextlib.closing(open_for_writing(self.folder / FILE_NAME)) as database, database:
            for start_s in starts_s:
                history._insert(database, pack, 3600, 1, start_s, start_s + 86_400, block)


@pytest.fixture
def site(short_dir):
    with contextlib.ExitStack() as stack:
        yield Site(short_dir, stack)
