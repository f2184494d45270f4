"""candump's log and its screen. python-can's reader takes bus-off frames for data, and raises on a cut last line."""

import re
from datetime import UTC, datetime

from bmsd.bus.link import EXTENDED_ID
from bmsd.logs.reading.formats.can.frame import MAX_DATA_BYTES, UNTIMED, Frame, TextFormat, frame_id

_NOT_DATA = 0x6000_0000  # The flags of error and remote frames, in candump's IDs.
_MAX_REORDER_S, _MIN_UNIX_TIME_S = 0.005, 1e6

_FRAME = re.compile(
    r"""\s*(?:\((?P<time>\d{1,11}\.\d+|\d{4}-\d\d-\d\d\ \d\d:\d\d:\d\d\.\d+)\)\s+)?
    (?P<channel>[!-~]{1,64})\s+(?:[RT]X\ [-B]\ [-E]\s+)?(?P<id>[0-9A-F]{3}|[0-9A-F]{8})
    (?:\#(?P<packed>\S*)|\s+\[(?P<length>\d\d?)\](?P<spaced>(?:\ {1,2}[0-9A-F]{2}\b)*)(?P<remote>\s+remote)?)""",
    re.IGNORECASE | re.VERBOSE,
)


class Candump(TextFormat):
    _last_s = 0.0

    @staticmethod
    def is_shown_by(line: str) -> bool:
        return bool(_FRAME.match(line))

    def parse(self, line: str) -> Frame | None:
        if (match := _FRAME.match(line)) is None:
            if line.startswith(("#", "\t", "```")):  # candump -e indents its account of an error
                return None
            raise ValueError("not a frame")
        number, length, payload = int(match["id"], 16), match["length"], match["packed"] or match["spaced"] or ""
        if number & _NOT_DATA or match["remote"] or payload[:1] in ("#", "R", "r") or len(length or "") == 2:
            return None  # An error frame, a remote frame or CAN FD.
        data = bytes.fromhex(payload.partition("_")[0])
        if len(data) > MAX_DATA_BYTES or (length and len(data) != min(int(length), MAX_DATA_BYTES)):
            raise ValueError("the wrong number of bytes")
        time_s = _seconds(match["time"])
        if length and time_s + _MAX_REORDER_S < self._last_s < _MIN_UNIX_TIME_S:
            raise self.source.error("time goes back, as it does with candump -td; record with candump -l")
        self._last_s = time_s
        return Frame(time_s, match["channel"], frame_id(number & ~EXTENDED_ID, len(match["id"]) == 8), data)


def _seconds(text: str | None) -> float:
    if text is None:
        return UNTIMED
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() if ":" in text else float(text)
