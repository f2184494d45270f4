"""The routes. Their paths, parameters and keys are promises: add, but never rename."""

import json
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path

from aiohttp import web

from bmsd.client import Json
from bmsd.serve.history_csv import csv_text, file_name
from bmsd.serve.metrics import CONTENT_TYPE, metrics_text
from bmsd.serve.parameters import Parameters, require
from bmsd.serve.reader import Reader, Result
from bmsd.serve.recent import Recent
from bmsd.serve.stream import Stream
from bmsd.serve.watcher import Watcher
from bmsd.store.events import latest_events, lead_up_log
from bmsd.store.queries import DEFAULT_POINTS, MAX_POINTS, chart, history_cells, history_packs

DEFAULT_RANGE_S, MAX_RANGE_DAYS = 3600, 3660
DEFAULT_EVENTS, MAX_EVENTS = 100, 1000


class Api:
    """The HTTP handlers."""

    def __init__(self, watcher: Watcher, recent: Recent, state_dir: Callable[[], Path | None]) -> None:
        self._watcher = watcher
        self._recent = recent
        self._history, self._events = Reader(state_dir), Reader(state_dir)  # A trip never waits behind a year's chart.
        self.routes = {
            "/api/status": self.status,
            "/api/stream": Stream(watcher).handle,
            "/api/packs": self.packs,
            "/api/history": self.history,
            "/api/history.csv": self.history_csv,
            "/api/events": self.events,
            "/api/events/{id:[0-9]{1,18}}/lead-up": self.lead_up,
            "/metrics": self.metrics,
        }

    async def status(self, request: web.Request) -> web.StreamResponse:
        is_live, document = self._watcher.document()
        return web.json_response(text=document, status=200 if is_live else 503)

    async def metrics(self, request: web.Request) -> web.StreamResponse:
        return web.Response(body=metrics_text(self._watcher.status), headers={"Content-Type": CONTENT_TYPE})

    async def packs(self, request: web.Request) -> web.StreamResponse:
        status = self._watcher.status
        running = {name: len(pack["cells"]) for name, pack in status["packs"].items()} if status else {}

        def query(database: sqlite3.Connection) -> Json:
            names = _pack_names(database, status)
            cells = {name: running.get(name) or history_cells(database, name) for name in names}
            return {"packs": names, "cells": cells}

        return web.json_response(await self._events.read(query))

    async def history(self, request: web.Request) -> web.StreamResponse:
        text = await self._read_history(request, lambda history: json.dumps(history, separators=(",", ":")))
        return web.json_response(text=text)

    async def history_csv(self, request: web.Request) -> web.StreamResponse:
        return _download(*await self._read_history(request, lambda history: (file_name(history), csv_text(history))))

    async def _read_history(self, request: web.Request, render: Callable[[Json], Result]) -> Result:
        """`render` runs on the query's thread too, since a long history takes a while to write out."""
        given = Parameters(request, "pack", "from_unix_s", "to_unix_s", "channels", "points")
        status, recent = self._watcher.status, self._recent.copy()
        end_s = given.unix_s("to_unix_s", status["unix_s"] if status else time.time())
        start_s = given.unix_s("from_unix_s", max(0, end_s - DEFAULT_RANGE_S))
        require(start_s < end_s, "from_unix_s must be before to_unix_s")
        require(end_s - start_s <= MAX_RANGE_DAYS * 86_400, f"the range is at most {MAX_RANGE_DAYS} days")
        channels, points = given.channels(), given.count("points", DEFAULT_POINTS, MAX_POINTS)

        def query(database: sqlite3.Connection) -> Result:
            pack = given.pack(_pack_names(database, status))
            found = chart(database, pack, start_s, end_s, channels, points, recent.unwritten(pack, channels))
            return render({"pack": pack, "from_unix_s": start_s, "to_unix_s": end_s} | found)

        return await self._history.read(query)

    async def events(self, request: web.Request) -> web.StreamResponse:
        count = Parameters(request, "pack", "last").count("last", DEFAULT_EVENTS, MAX_EVENTS)
        events = await self._events.read(lambda database: latest_events(database, count, request.query.get("pack")))
        return web.json_response({"events": events})

    async def lead_up(self, request: web.Request) -> web.StreamResponse:
        event_id = int(request.match_info["id"])
        if (log := await self._events.read(lambda database: lead_up_log(database, event_id))) is None:
            raise web.HTTPNotFound(text=f"no lead-up is stored for event {event_id}")
        return _download(f"lead-up-{event_id}.csv", log)


def _download(name: str, csv: str) -> web.Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return web.Response(text=csv, content_type="text/csv", headers=headers)


def _pack_names(database: sqlite3.Connection, status: Json | None) -> list[str]:
    """A running pack has no history in its first minute, and a removed one still has some."""
    return list(dict.fromkeys([*(status["packs"] if status else []), *history_packs(database)]))
