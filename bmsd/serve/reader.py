"""Reads the database off the event loop: one query at a time, with a short queue."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from aiohttp import web

from bmsd.errors import UserError
from bmsd.store.database import reading

MAX_WAITING = 8

Result = TypeVar("Result")


class Reader:
    """One thread for database queries."""

    def __init__(self, state_dir: Callable[[], Path | None]) -> None:
        self._state_dir = state_dir
        self._thread = ThreadPoolExecutor(1, "reader")
        self._waiting = 0

    async def read(self, query: Callable[[sqlite3.Connection], Result]) -> Result:
        if self._waiting >= MAX_WAITING:
            raise web.HTTPServiceUnavailable(text=f"{MAX_WAITING} queries are already waiting; try again shortly")
        if (state_dir := self._state_dir()) is None:
            raise web.HTTPServiceUnavailable(text="no daemon has said where its database is; give serve --state-dir")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, _run, state_dir, query)
        except UserError as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None
        finally:
            self._waiting -= 1


def _run(state_dir: Path, query: Callable[[sqlite3.Connection], Result]) -> Result:
    # Opened each time: the daemon may have started, stopped or replaced the file since the last query.
    with reading(state_dir) as database:
        return query(database)
