"""BUSMASTER's log."""

import re

from bmsd.logs.reading.formats.can.frame import Frame, TextFormat, frame_id
from bmsd.logs.reading.source import quoted

_TICKS_PER_S = 10_000
_DAY_TICKS = 86_400 * _TICKS_PER_S
_BASES = {"HEX": 16, "DEC": 10}
_EVENT = re.compile(r"\s*(\d{1,6}):(\d\d?):(\d\d?):(\d{1,4})\s+(.*)")
_IS_EXTENDED = {"s": False, "x": True}  # Other types are remote frames, CAN FD and errors.


class Busmaster(TextFormat):
    _base, _mode, _ticks = 16, "SYSTEM", 0

    @staticmethod
    def is_shown_by(line: str) -> bool:
        return line.startswith(("***BUSMASTER", "***<Time><Tx/Rx><Channel><CAN ID>"))

    def parse(self, line: str) -> Frame | None:
        if line.startswith("***"):
            self._take_setting(line.strip().strip("*"))
            return None
        if (event := _EVENT.match(line)) is None:
            raise ValueError("not a frame")
        hours, minutes, seconds, ticks = map(int, event.groups()[:4])
        self._advance(((hours * 60 + minutes) * 60 + seconds) * _TICKS_PER_S + ticks)
        _, channel, name, kind, length, *words = event[5].split()
        if kind not in _IS_EXTENDED:
            return None
        number, data = int(name, self._base), self.data(words, int(length), self._base)
        return Frame(self._ticks / _TICKS_PER_S, str(int(channel)), frame_id(number, _IS_EXTENDED[kind]), data)

    def _take_setting(self, setting: str) -> None:
        if setting in _BASES:
            self._base = _BASES[setting]
        elif setting in ("SYSTEM MODE", "ABSOLUTE MODE", "RELATIVE MODE"):
            self._mode = setting.removesuffix(" MODE")
        elif setting.startswith("PROTOCOL ") and setting != "PROTOCOL CAN":
            raise self.source.error(f"this log is of {quoted(setting)}; turn on BUSMASTER's CAN log, and record again")

    def _advance(self, ticks: int) -> None:
        if self._mode == "RELATIVE":  # The time then counts from the line before.
            self._ticks += ticks
        elif self._mode == "SYSTEM":  # The time of day, which may start again at midnight.
            days_behind = round((self._ticks - ticks) / _DAY_TICKS)
            self._ticks = ticks + max(days_behind, 0) * _DAY_TICKS
        else:
            self._ticks = ticks
