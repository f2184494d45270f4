"""What the rest of the program knows of a CAN interface."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

EXTENDED_ID = 0x8000_0000  # set in a frame ID that has 29 bits, as SocketCAN does
OVERFLOW_SHOWN_S = 10.0

Frame = tuple[int, bytes]  # its ID, and its data
Receiver = Callable[[int, bytes], None]


class Link(ABC):
    """A link never blocks and never holds a frame back for later: a late command is a wrong one."""

    def __init__(self, name: str, bitrate: int = 500_000) -> None:
        self.name, self.bitrate = name, bitrate
        self.on_frame: Receiver = lambda frame_id, data: None
        self.failure: str | None = None  # why it carries no frames now, and the remedy
        self._overflowed_s = -math.inf
        self.error_frames = 0
        self.unsent_frames = 0

    @property
    def problem(self) -> str | None:
        """What is wrong now, and the remedy. Unlike a failure, an overflow is not over when the next frame comes."""
        if self.failure or time.monotonic() - self._overflowed_s > OVERFLOW_SHOWN_S:
            return self.failure
        return (
            f"{self.name} is losing frames to receive overflows, which can open the relays; "
            "an MCP2515 holds only two frames, so use an MCP2518FD or a candleLight adapter"
        )

    def note_overflow(self) -> None:
        self._overflowed_s = time.monotonic()

    @abstractmethod
    def send(self, frame_id: int, data: bytes) -> bool:
        """False if the frame was dropped."""

    @abstractmethod
    def maintain(self) -> None:
        """Open the interface if it is not open. Called once a cycle."""

    def catch_up(self) -> None:  # noqa: B027
        """Hand over the frames that have come but wait for the loop's next turns, before anything is called missing."""

    @abstractmethod
    def close(self) -> None: ...
