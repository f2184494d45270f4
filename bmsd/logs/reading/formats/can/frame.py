"""A captured frame, and what the text formats have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bmsd.bus.link import EXTENDED_ID
from bmsd.logs.reading.source import Source

UNTIMED = math.nan
MAX_DATA_BYTES = 8
_MAX_STANDARD_ID, _MAX_EXTENDED_ID = 0x7FF, 0x1FFF_FFFF


class Frame(NamedTuple):
    """One frame of a capture."""

    time_s: float  # It counts from any origin, or is UNTIMED.
    channel: str
    id: int
    data: bytes


class TextFormat(ABC):
    """A capture with a frame to a line."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @staticmethod
    @abstractmethod
    def is_shown_by(line: str) -> bool:
        """Whether this line, near the top of a file, tells that the file has this format."""

    @abstractmethod
    def parse(self, line: str) -> Frame | None:
        """None for a sound line that is no classic data frame. A damaged one raises ValueError."""

    def frames(self) -> Iterator[Frame]:
        """Damaged lines are lost frames, which a bus has too. They get one remark in all."""
        source, damaged, first_damaged = self.source, 0, 0
        for line in source.lines:
            try:
                frame = None if line.isspace() else self.parse(line)
            except ValueError:
                if source.is_unterminated:
                    source.note_cut(source.line_number)
                else:
                    damaged += 1
                    first_damaged = first_damaged or source.line_number
                continue
            if frame:
                yield frame
        if damaged:
            more = f", as were {damaged - 1:,} later lines" if damaged > 1 else ""
            source.note(f"not a readable frame, and skipped{more}", first_damaged)

    def data(self, words: Sequence[str], length: int, base: int = 16) -> bytes:
        """A length code above 8 stands for 8 bytes in classic CAN."""
        length = min(length, MAX_DATA_BYTES)
        if not 0 <= length <= len(words):
            raise ValueError("bytes are missing")
        # At the very end of a file, 3 may be all that is left of 32.
        if self.source.is_unterminated and len(words) == length > 0 and len(words[-1]) < (2 if base == 16 else 3):
            raise ValueError("the last byte may be cut")
        return bytes([int(word, base) for word in words[:length]])


def frame_id(number: int, is_extended: bool) -> int:
    if not 0 <= number <= _MAX_EXTENDED_ID:
        raise ValueError("no such ID")
    return number | EXTENDED_ID if is_extended or number > _MAX_STANDARD_ID else number
