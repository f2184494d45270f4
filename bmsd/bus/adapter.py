"""Every other python-can interface. Their calls can block, so they are made from two threads."""

import asyncio
import contextlib
import importlib.util
import queue
import threading
import time
from collections import deque

import can

from bmsd.bus.link import EXTENDED_ID, Link
from bmsd.config.root import Can
from bmsd.errors import install_hint

MAX_WAITING_FRAMES = 256
STALE_AFTER_S = 0.05
WAIT_S = 0.1
REOPEN_AFTER_S = 1.0
MAX_GARBLED = 50  # After so many in a row it is reopened. That takes longer than a lease, so it is a last resort.
SERIAL_INTERFACES = ("robotell", "seeedstudio", "serial", "slcan")


def missing_library(settings: Can) -> str | None:
    if settings.interface in SERIAL_INTERFACES and not importlib.util.find_spec("serial"):
        return f"the {settings.interface} interface needs pyserial, from the serial extra; {install_hint('serial')}"
    return None


class AdapterLink(Link):
    """A link through a python-can interface other than SocketCAN, such as a serial adapter."""

    def __init__(self, settings: Can) -> None:
        super().__init__(f"{settings.interface} {settings.channel}", settings.bitrate)
        self._settings = settings
        self._outbox: queue.Queue[tuple[float, can.Message] | None] = queue.Queue(MAX_WAITING_FRAMES)
        self._inbox: deque[can.Message] = deque(maxlen=MAX_WAITING_FRAMES)
        self._bus: can.BusABC | None = None
        self._closed = threading.Event()
        self._threads: list[threading.Thread] = []
        self._delivery_due = False

    def maintain(self) -> None:
        if not self._threads:
            self._threads = [
                threading.Thread(target=self._transmit, daemon=True),
                threading.Thread(target=self._stay_open, args=[asyncio.get_running_loop()], daemon=True),
            ]
            for thread in self._threads:
                thread.start()

    def send(self, frame_id: int, data: bytes) -> bool:
        extended = bool(frame_id & EXTENDED_ID)
        message = can.Message(arbitration_id=frame_id & ~EXTENDED_ID, is_extended_id=extended, data=data)
        if self._bus is None or self._outbox.full():
            self.unsent_frames += 1
            return False
        self._outbox.put_nowait((time.monotonic() + STALE_AFTER_S, message))
        return True

    def close(self) -> None:
        if self._threads:
            with contextlib.suppress(queue.Full):
                self._outbox.put(None, timeout=WAIT_S)
            self._threads[0].join(2 * WAIT_S)  # The last frames open the relays; let them out.
            self._closed.set()
            self._threads[1].join(2 * WAIT_S)

    def _transmit(self) -> None:
        while item := self._outbox.get():
            stale_at_s, message = item
            if (bus := self._bus) is None or time.monotonic() > stale_at_s:
                self.unsent_frames += 1
                continue
            try:
                bus.send(message, timeout=STALE_AFTER_S)
            except Exception as error:  # Drivers raise whatever their own libraries do.
                self.unsent_frames += 1
                self.failure = f"{self.name} cannot send: {error}"

    def _stay_open(self, loop: asyncio.AbstractEventLoop) -> None:
        while not self._closed.is_set():
            try:
                with can.Bus(**self._settings.bus_arguments) as self._bus:
                    self._receive(self._bus, loop)
            except Exception as error:
                failure = f"{self.name} is not working: {error}. Check the adapter and the [can] table"
                self.failure = missing_library(self._settings) or failure
            self._bus = None
            self._closed.wait(REOPEN_AFTER_S)

    def _receive(self, bus: can.BusABC, loop: asyncio.AbstractEventLoop) -> None:
        garbled = 0
        while not self._closed.is_set():
            try:
                message = bus.recv(WAIT_S)
                garbled = garbled if message is None else 0
            except Exception as error:
                garbled += 1
                _skip_garbled_line(bus, error, garbled)
                message = can.Message(is_error_frame=True)
            if message is not None:
                if not message.is_error_frame:
                    self.failure = None  # Here, or a frame from before a failure could clear it.
                self._inbox.append(message)
                if not self._delivery_due:
                    self._delivery_due = True
                    loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        self._delivery_due = False
        for _ in range(len(self._inbox)):
            message = self._inbox.popleft()
            if message.is_error_frame:
                self.error_frames += 1
            elif not (message.is_remote_frame or message.is_fd):
                self.on_frame(frame_id_of(message), bytes(message.data))


def _skip_garbled_line(bus: can.BusABC, error: Exception, in_a_row: int) -> None:
    """Raises if it is the adapter that has failed, not one line from it."""
    cause = error.__cause__ or error
    if isinstance(cause, OSError):
        raise error
    if in_a_row >= MAX_GARBLED:
        raise can.CanOperationError(f"{in_a_row} frames in a row could not be read ({cause})")
    # python-can's slcan keeps a line that is not UTF-8 in its buffer, where it spoils every later one.
    if isinstance(cause, UnicodeDecodeError) and hasattr(bus, "flush"):
        bus.flush()


def frame_id_of(message: can.Message) -> int:
    return message.arbitration_id | (EXTENDED_ID if message.is_extended_id else 0)
