"""SavvyCAN's own CSV, which GVRET and many small loggers write too."""

import re

from bmsd.bus.link import EXTENDED_ID
from bmsd.logs.reading.formats.can.frame import MAX_DATA_BYTES, Frame, TextFormat, frame_id

_HEADER = re.compile(r"Time ?Stamp[^,]*, *ID, *Extended, *(?:Dir, *)?Bus, *LEN\b", re.IGNORECASE)
_FRAME = re.compile(
    r"""\ *(?P<time>-?\d{1,24}),\ *(?P<id>\w+),\ *(?P<extended>true|false|0|1),\ *(?:[RT]x,\ *)?
    (?P<bus>\d{1,5}),\ *(?P<length>\d\d?)(?:,(?P<data>.*))?$""",
    re.IGNORECASE | re.VERBOSE,
)
_ERROR_FRAME = 0x2000_0000


class SavvyCan(TextFormat):
    _origin_us: int | None = None

    @staticmethod
    def is_shown_by(line: str) -> bool:
        return bool(_HEADER.match(line))

    def parse(self, line: str) -> Frame | None:
        if (match := _FRAME.match(line)) is None:
            if _HEADER.match(line):
                return None
            raise ValueError("not a frame")
        number, length = int(match["id"], 16), int(match["length"])
        if number & _ERROR_FRAME or length > MAX_DATA_BYTES:
            return None
        is_extended = match["extended"].lower() in ("true", "1")
        words = (match["data"] or "").rstrip(", ")
        data = self.data(words.split(",") if words else [], length)
        time_s = self._seconds(int(match["time"]))
        return Frame(time_s, match["bus"], frame_id(number & ~EXTENDED_ID, is_extended), data)

    def _seconds(self, time_us: int) -> float:
        """Some versions print a negative time as unsigned. A float has too few digits for that, so subtract first."""
        if self._origin_us is None:
            self._origin_us = time_us
        elapsed_us = (time_us - self._origin_us + 2**63) % 2**64 - 2**63
        return elapsed_us / 1_000_000
