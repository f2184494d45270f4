"""PEAK's trace files, as PCAN-View writes them.

python-can's reader takes version 1.2 for 1.0, and raises on a damaged line and on 1.0's error frames.
"""

import re

from bmsd.logs.reading.formats.can.frame import MAX_DATA_BYTES, Frame, TextFormat, frame_id
from bmsd.logs.reading.source import Source, quoted

# In PEAK's letters: Number, Offset in ms, Type, Bus, ID, direction, Reserved, length or Length code, Data.
# Version 1 has the type and the direction in one column.
_COLUMNS = {
    "1.0": "N,O,I,L,D",
    "1.1": "N,O,T,I,L,D",
    "1.2": "N,O,B,T,I,L,D",
    "1.3": "N,O,B,T,I,R,L,D",
    "2.0": "N,O,T,I,d,l,D",
    "2.1": "N,O,T,B,I,d,R,L,D",
}
_DATA_TYPES = {"Rx", "Tx", "DT"}
_OTHER_TYPES = {"Warng", "Error", "FD", "FB", "FE", "BI", "RR", "ST", "EC", "ER", "EV"}
_STATUS_ID = "FFFFFFFF"
_UNVERSIONED_FRAME = re.compile(r"\s*\d+\)\s+\d+\s+(?:[0-9A-F]{4}|[0-9A-F]{8})\s+\d(?:\s+[0-9A-F]{2})*\s*$")
_OFFSET = re.compile(r"\d{1,14}(?:\.\d+)?")


class Pcan(TextFormat):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._set_columns(_COLUMNS["1.0"])  # That format does not state its version.

    @staticmethod
    def is_shown_by(line: str) -> bool:
        return line.startswith(";$FILEVERSION=") or bool(_UNVERSIONED_FRAME.match(line))

    def parse(self, line: str) -> Frame | None:
        if line.lstrip().startswith(";"):
            self._take_setting(line.strip())
            return None
        words = line.split()
        fields, rest = dict(zip(self._columns, words, strict=False)), words[len(self._columns) :]
        kind = fields.get("T", "DT")
        if kind in _OTHER_TYPES or fields.get("I") == _STATUS_ID or rest[:1] in (["RTR"], ["ERROR"]):
            return None
        if kind not in _DATA_TYPES or len(words) < len(self._columns) or not _OFFSET.fullmatch(fields["O"]):
            raise ValueError("not a frame")
        length = int(fields["L"])
        if length > MAX_DATA_BYTES and (len(rest) > MAX_DATA_BYTES or self.source.is_unterminated):
            return None  # A J1939 message, put together from several frames.
        number, channel = int(fields["I"], 16), str(int(fields.get("B", 1)))
        is_extended = len(fields["I"]) > 4
        return Frame(float(fields["O"]) / 1000, channel, frame_id(number, is_extended), self.data(rest, length))

    def _take_setting(self, line: str) -> None:
        name, _, value = line.partition("=")
        if name == ";$FILEVERSION":
            if value not in _COLUMNS:
                raise self.source.error(f"trace version {quoted(value)} is not known; save it as 1.1 or 2.1")
            self._set_columns(_COLUMNS[value])
        elif name == ";$COLUMNS":
            self._set_columns(value)

    def _set_columns(self, letters: str) -> None:
        *self._columns, last = letters.replace("l", "L").split(",")
        if last != "D" or not {"O", "I", "L"} <= set(self._columns):
            raise self.source.error("the trace lacks the time, ID, length or data column; save it with all four")
