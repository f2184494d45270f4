"""What a serial CAN adapter sends, as it was saved from the port. This is also called the Lawicel protocol."""

import re

from bmsd.logs.reading.formats.can.frame import UNTIMED, Frame, TextFormat, frame_id

_FRAME = re.compile(r"(?P<id>t[0-7][0-9A-Fa-f]{2}|T[01][0-9A-Fa-f]{7})(?P<length>[0-8])(?P<rest>(?:[0-9A-Fa-f]{2})*)")
_NOT_DATA = tuple("rRdDbBzZ")  # Remote frames, CAN FD, and the adapter's answers to frames that it was given.
_TIME_BYTES = 2
_CLOCK_WRAPS_MS = 60_000


class Slcan(TextFormat):
    _time_ms: int | None = None

    @staticmethod
    def is_shown_by(line: str) -> bool:
        return bool(_FRAME.fullmatch(line))

    def parse(self, line: str) -> Frame | None:
        if line.startswith(_NOT_DATA):
            return None
        if (match := _FRAME.fullmatch(line.strip())) is None:
            raise ValueError("not a frame")
        length, rest = int(match["length"]), bytes.fromhex(match["rest"])
        is_timed = len(rest) == length + _TIME_BYTES
        if not is_timed and (len(rest) != length or self._time_ms is not None):
            raise ValueError("the wrong number of bytes")
        time_s = self._seconds(int.from_bytes(rest[length:])) if is_timed else UNTIMED
        return Frame(time_s, "0", frame_id(int(match["id"][1:], 16), match["id"][0] == "T"), rest[:length])

    def _seconds(self, clock_ms: int) -> float:
        """The clock starts again each minute, so whole minutes of silence cannot be seen."""
        last_ms = self._time_ms or 0
        self._time_ms = last_ms + (clock_ms - last_ms) % _CLOCK_WRAPS_MS
        return self._time_ms / 1000
