"""Runs a coroutine until SIGTERM, Ctrl-C, or SIGHUP unless the process has blocked that."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any


def fastest_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def run_until_stopped(
    work: Coroutine[Any, Any, None], loop_factory: Callable[[], asyncio.AbstractEventLoop] = fastest_loop
) -> None:
    async def stoppable() -> None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await asyncio.sleep(0)  # The work sets itself up.
        gc.freeze()  # A full collection through that, and all that is imported, would take tens of milliseconds.
        with contextlib.suppress(asyncio.CancelledError):
            await task

    gc.collect()  # What the imports left over would otherwise be frozen too.
    sys.setswitchinterval(0.0002)  # Another thread can keep the cycle waiting this long. The default is 5 ms.
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        runner.run(stoppable())
