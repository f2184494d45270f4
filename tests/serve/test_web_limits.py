"""The server's bounds, in this process, against a stand-in for the daemon."""

import asyncio
import contextlib
import itertools
import socket
import threading

import pytest
from aiohttp.test_utils import TestClient, TestServer

from bmsd.serve import api, reader, stream, watcher
from bmsd.serve.app import application
from bmsd.serve.recent import Recent
from bmsd.store.database import FILE_NAME, open_for_writing
from tests.support import eventually

pytestmark = pytest.mark.real_time


@contextlib.asynccontextmanager
async def serving(monkeypatch, folder, numbers, padding=""):
    def ask(path, command):
        cycle = {"number": next(numbers), "period_s": 0.01}
        return {"cycle": cycle, "unix_s": 1e9, "packs": {"main": padding}, "state_dir": str(folder)}

    monkeypatch.setattr(watcher, "ask", ask)
    monkeypatch.setattr(watcher, "ASK_EVERY_S", 0.01)
    source = watcher.Watcher(folder / "sock")
    app = application(api.Api(source, Recent(), lambda: folder), None)
    await source.refresh()
    task = asyncio.create_task(source.run())
    async with TestClient(TestServer(app)) as client:
        client.watcher = source
        yield client
    task.cancel()


async def test_a_daemon_that_repeats_itself_counts_as_unreachable(monkeypatch, tmp_path):
    monkeypatch.setattr(watcher, "STALE_AFTER_S", 0.05)
    async with serving(monkeypatch, tmp_path, itertools.repeat(1)) as client:
        published = []
        client.watcher.observers.append(published.append)
        await eventually(lambda: None in published)
        response = await client.get("/api/status", headers={"Host": "any.test"})  # as when not on loopback
        assert (response.status, "stopped reporting" in (await response.json())["error"]) == (503, True)


async def test_a_client_that_never_reads_is_dropped_and_its_place_is_free_again(monkeypatch, tmp_path):
    monkeypatch.setattr(stream, "MAX_CLIENTS", 1)
    monkeypatch.setattr(stream, "STUCK_AFTER_S", 1)
    async with serving(monkeypatch, tmp_path, itertools.count(), "x" * 50_000) as client, asyncio.timeout(30):
        with socket.create_connection((client.host, client.port)) as stuck:
            stuck.sendall(b"GET /api/stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
            stuck.setblocking(False)
            await asyncio.get_running_loop().sock_recv(stuck, 1)
            statuses = []
            while 200 not in statuses:
                async with client.get("/api/stream") as response:
                    statuses.append(response.status)
                await asyncio.sleep(0.05)
    assert statuses[0] == 503


async def test_slow_history_queries_queue_only_so_far_and_hold_up_nothing_else(monkeypatch, tmp_path):
    open_for_writing(tmp_path / FILE_NAME).close()
    may_end = threading.Event()
    monkeypatch.setattr(api, "chart", lambda *_: {"ended": may_end.wait(30)})
    async with serving(monkeypatch, tmp_path, itertools.count()) as client:
        queries = [asyncio.ensure_future(client.get("/api/history")) for _ in range(reader.MAX_WAITING + 1)]
        assert (await next(asyncio.as_completed(queries))).status == 503
        assert [(await client.get(path)).status for path in ("/api/status", "/api/events")] == [200, 200]
        may_end.set()
        assert [response.status for response in await asyncio.gather(*queries)].count(200) == reader.MAX_WAITING
