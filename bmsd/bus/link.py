"""What the rest of the program knows of a CAN interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable

EXTENDED_ID = 0x8000_0000  # This bit marks a frame ID of 29 bits, as in SocketCAN.

Frame = tuple[int, bytes]  # Its ID, and its data.
Receiver = Callable[[int, bytes], None]


class Link(ABC):
    """A link never blocks and never holds a frame back for later: a late command is a wrong one."""

    def __init__(self, name: str, bitrate: int = 500_000) -> None:
        self.name, self.bitrate = name, bitrate
        self.on_frame: Receiver = lambda frame_id, data: None
        self.failure: str | None = None  # Why it carries no frames now, and the remedy.
        self.error_frames = 0
        self.unsent_frames = 0

    @property
    def problem(self) -> str | None:
        """What is wrong now, and the remedy: a failure, or lesser trouble on a link that still works."""
        return self.failure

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
