"""Vector's ASC. python-can's reader ignores relative timestamps, and raises on a cut last line."""

import re

from bmsd.logs.reading.formats.can.frame import Frame, TextFormat, frame_id

_SETTINGS = re.compile(r"\s*base\s+(hex|dec)\s+timestamps\s+(absolute|relative)", re.IGNORECASE)
_EVENT = re.compile(
    r"""\s*(?P<time>\d{1,11}\.\d+)\s+
    (?:(?P<channel>\d{1,5})\s+(?P<id>\w+)\s+[RT]x\s+d\s+(?P<length>\d)\b(?P<data>.*))?""",
    re.IGNORECASE | re.VERBOSE,
)


class Asc(TextFormat):
    _base, _is_relative, _time_s = 16, False, 0.0

    @staticmethod
    def is_shown_by(line: str) -> bool:
        event = _EVENT.match(line)
        return bool(event["id"] if event else _SETTINGS.match(line))

    def parse(self, line: str) -> Frame | None:
        if (event := _EVENT.match(line)) is None:
            if settings := _SETTINGS.match(line.lower()):
                self._base = 16 if settings[1] == "hex" else 10
                self._is_relative = settings[2] == "relative"
            return None
        self._time_s = float(event["time"]) + (self._time_s if self._is_relative else 0)
        if event["id"] is None:
            return None  # An error frame, or one of many other events.
        name = event["id"].lower()
        number = int(name.removesuffix("x"), self._base)
        data = self.data(event["data"].split(), int(event["length"]), self._base)
        return Frame(self._time_s, event["channel"], frame_id(number, name.endswith("x")), data)
