"""The one task that asks the daemon for its status, however many are looking."""

import asyncio
import json
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from bmsd.client import Json, ask
from bmsd.errors import UnreachableError

ASK_EVERY_S = 0.5
STALE_AFTER_S, STALE_AFTER_PERIODS = 3.0, 3  # The longer of the two applies.


class Watcher:
    """Keeps the daemon's latest status, and knows when it has gone stale."""

    def __init__(self, socket_path: Path) -> None:
        self.socket_path = socket_path
        self.state_dir: Path | None = None  # The folder that the daemon last named.
        self.observers: list[Callable[[Json | None], None]] = []
        self._status: Json | None = None
        self._error: str | None = "the daemon has not answered yet"
        self._fresh_until_s = 0.0
        self._logged = ""

    @property
    def error(self) -> str | None:
        """Judged when asked, so that a daemon that hangs in mid-answer counts too."""
        is_stale = time.monotonic() > self._fresh_until_s
        return self._error or ("the daemon has stopped reporting new cycles" if is_stale else None)

    @property
    def status(self) -> Json | None:
        return None if self.error else self._status

    def document(self) -> tuple[bool, str]:
        """Whether there is a status, and either it or the reason as JSON."""
        error = self.error
        return not error, json.dumps({"error": error} if error else self._status)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(ASK_EVERY_S)
            await self.refresh()

    async def refresh(self) -> None:
        try:
            status = await asyncio.to_thread(ask, self.socket_path, "status")
        except UnreachableError as error:
            self._error = str(error)
        else:
            if status != self._status:
                allowed_s = max(STALE_AFTER_S, STALE_AFTER_PERIODS * status["cycle"]["period_s"])
                self._fresh_until_s = time.monotonic() + allowed_s
            self._status = status
            self._error = None
            self.state_dir = Path(status["state_dir"])
        self._log_change()
        for observer in self.observers:
            observer(self.status)

    def _log_change(self) -> None:
        error, log = self.error, structlog.get_logger()
        if (text := error or f"the daemon answers at {self.socket_path}") != self._logged:
            self._logged = text
            (log.warning if error else log.info)("daemon", text=text)
