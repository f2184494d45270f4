"""Logging that cannot hold up the cycle: lines go to a bounded queue, and a thread writes them."""

import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import structlog

MAX_WAITING_LINES = 1000
CLOSE_WAIT_S = 0.5


def log_to(write: Callable[[str], object], for_people: bool) -> None:
    processors: list[structlog.typing.Processor] = [structlog.processors.add_log_level]
    if for_people:
        processors += [structlog.processors.TimeStamper("%H:%M:%S", utc=False), _for_people]
    else:
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    logger = SimpleNamespace(info=write, warning=write, error=write)
    structlog.configure(processors=processors, logger_factory=lambda *_: logger)


def _for_people(_logger: object, _method: str, entry: structlog.typing.EventDict) -> str:
    pack = f"{entry['pack']}: " if entry.get("pack") else ""
    return f"{entry['timestamp']} {entry['level']:7} {entry['event']:9} {pack}{entry.get('text', '')}"


@contextlib.contextmanager
def logging_to_descriptor(descriptor: int) -> Iterator[None]:
    lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING_LINES)
    dropped = 0

    def enqueue(line: str) -> None:
        nonlocal dropped
        if dropped and lines.qsize() < MAX_WAITING_LINES // 2:
            count, dropped = dropped, 0
            structlog.get_logger().warning("log", text=f"{count} lines were dropped while nothing read the log")
        try:
            lines.put_nowait(line)
        except queue.Full:
            dropped += 1

    def drain() -> None:
        while (line := lines.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(descriptor, f"{line}\n".encode(errors="replace"))

    thread = threading.Thread(target=drain, daemon=True)
    thread.start()
    log_to(enqueue, for_people=os.isatty(descriptor))
    try:
        yield
    finally:
        with contextlib.suppress(queue.Full):
            lines.put_nowait(None)
        thread.join(CLOSE_WAIT_S)
