"""An event loop whose clock jumps to the next timer, for tests and for a demo faster than life."""

import asyncio
import selectors
import time
from typing import Any

REAL_IO_EVERY_S = 0.002


class _Warp(selectors.DefaultSelector):
    """A selector that moves the clock forward in place of waiting."""

    def __init__(self, speed: float | None) -> None:
        super().__init__()
        self.now_s = 0.0
        self._speed = speed
        self._due_s = self._looked_s = time.monotonic()

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout is None:
            return super().select(None)
        real_s = time.monotonic()
        # A machine that cannot keep up just runs slower; it does not race afterwards.
        due_s = max(self._due_s, real_s - 0.1) + (timeout / self._speed if self._speed else 0)
        ready = []
        if due_s - real_s > REAL_IO_EVERY_S or real_s - self._looked_s > REAL_IO_EVERY_S:
            ready = super().select(max(0.0, due_s - real_s))
            self._looked_s = time.monotonic()
        if not ready or due_s <= self._looked_s:
            self.now_s, self._due_s = self.now_s + timeout, due_s
        return ready


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    """An asyncio loop that runs in virtual time."""

    def __init__(self, speed: float | None = None) -> None:
        """`speed` is simulated seconds per real second; None is as fast as possible."""
        self._warp = _Warp(speed)
        super().__init__(self._warp)

    def time(self) -> float:
        return self._warp.now_s

    def stall(self, duration_s: float) -> None:
        """Let time pass with nothing running, as when the process is frozen."""
        self._warp.now_s += duration_s
