"""SocketCAN, read and written straight from the event loop."""

import asyncio
import errno
import math
import socket
import struct
import time
from collections.abc import Callable
from pathlib import Path

import can
from can.interfaces.socketcan import SocketcanBus

from bmsd.bus.link import Link
from bmsd.config.root import Can

FRAME = struct.Struct("=IB3x8s")  # This is Linux's struct can_frame.
FRAME_BYTES = FRAME.size
ERROR_FLAG, REMOTE_FLAG, BUS_OFF = 0x2000_0000, 0x4000_0000, 0x40
NOT_DATA = ERROR_FLAG | REMOTE_FLAG
CONTROLLER_ERROR = 0x04  # CAN_ERR_CRTL, in the ID of an error frame
RECEIVE_OVERFLOW = 0x01  # CAN_ERR_CRTL_RX_OVERFLOW, in its second byte
OVERFLOW_SHOWN_S = 10.0
MAX_FRAMES_AT_ONCE = 64  # This is so that a flood cannot keep the loop from its timers.
LINKS = Path("/sys/class/net")


def open_socket(settings: Can) -> socket.socket:
    bus = can.Bus(**settings.bus_arguments)
    assert isinstance(bus, SocketcanBus)
    with bus:
        return bus.socket.dup()


def _takes_restart_time(name: str) -> bool:
    """False if in doubt: newer kernels refuse the whole command for gs_usb, and for slcan, which has no device."""
    try:
        return (LINKS / name / "device/driver").readlink().name != "gs_usb"
    except (OSError, ValueError):
        return False


class SocketCanLink(Link):
    """A link through a raw CAN socket, which reopens itself after an error."""

    def __init__(self, settings: Can, opener: Callable[[Can], socket.socket] = open_socket) -> None:
        super().__init__(str(settings.channel), settings.bitrate)
        self._settings = settings
        self._opener = opener
        self._socket: socket.socket | None = None
        self._overflowed_s = -math.inf

    @property
    def problem(self) -> str | None:
        """Unlike a failure, an overflow is not over when the next frame comes."""
        if self.failure or time.monotonic() - self._overflowed_s > OVERFLOW_SHOWN_S:
            return self.failure
        return (
            f"{self.name} is losing frames to receive overflows, which can open the relays; "
            "an MCP2515 holds only two frames, so use an MCP2518FD or a candleLight adapter"
        )

    def maintain(self) -> None:
        if self._socket:
            self.catch_up()
            return
        try:
            self._socket = self._opener(self._settings)
        except (OSError, can.CanError) as error:
            self._fail(error)
            return
        self._socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def send(self, frame_id: int, data: bytes) -> bool:
        try:
            if self._socket:
                self._socket.send(FRAME.pack(frame_id, len(data), data))
                return True
        except OSError as error:
            self._fail(error)
        self.unsent_frames += 1
        return False

    def close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def catch_up(self) -> None:
        try:
            for _ in range(MAX_FRAMES_AT_ONCE):
                if not self._read():
                    return
        except Exception as error:  # As when the loop calls, a fault in the receiver must not end the cycle.
            asyncio.get_running_loop().call_exception_handler({"message": "a frame was not taken", "exception": error})

    def _read(self) -> bool:
        """One frame, or False. Most come alone, and the loop calls again if there are more."""
        if self._socket is None:
            return False
        try:
            frame = self._socket.recv(FRAME_BYTES + 1)
        except BlockingIOError:
            return False
        except OSError as error:
            self._fail(error)
            return False
        if len(frame) != FRAME_BYTES:
            return True  # CAN FD
        frame_id, length, data = FRAME.unpack(frame)
        if not frame_id & NOT_DATA:
            self.failure = None
            self.on_frame(frame_id, data[:length])
        elif frame_id & ERROR_FLAG:
            self._note_error(frame_id, data)
        return True

    def _note_error(self, frame_id: int, data: bytes) -> None:
        self.error_frames += 1
        if frame_id & CONTROLLER_ERROR and data[1] & RECEIVE_OVERFLOW:
            self._overflowed_s = time.monotonic()
        if frame_id & BUS_OFF:
            remedy = "check wiring and bit rate, and that restart-ms is set if the driver takes it"
            self.failure = f"{self.name} is bus-off; {remedy}"

    def _fail(self, error: Exception) -> None:
        name, number = self.name, getattr(error, "errno", None)
        if number in (errno.ENOBUFS, errno.EAGAIN):
            self.failure = f"{name} is not getting frames out; check wiring, termination, bit rate and node power"
            return
        # After any other error uvloop stops watching the socket, and a removed device needs a new one.
        self.close()
        bring_up = f"sudo ip link set {name} up type can bitrate {self._settings.bitrate}"
        if _takes_restart_time(name):
            bring_up += " restart-ms 100"
        if name.startswith("vcan"):
            bring_up = f"sudo ip link add {name} type vcan; sudo ip link set {name} up"
        no_can = f"{name} cannot exist: this kernel has no CAN support loaded (sudo modprobe can_raw)"
        missing = f"{name} does not exist; check the adapter and its driver"
        causes = {
            errno.ENETDOWN: f"{name} is down",
            errno.ENODEV: missing,
            errno.ENXIO: missing,
            errno.EAFNOSUPPORT: no_can,
            errno.EPROTONOSUPPORT: no_can,
        }
        self.failure = f"{causes.get(number or 0, f'{name}: {error}')}. Bring it up with: {bring_up}"
