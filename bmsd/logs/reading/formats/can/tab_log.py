"""A log with tabs between its columns and times in milliseconds, in which many Nissan Leaf captures are published."""

from bmsd.logs.reading.formats.can.frame import Frame, TextFormat, frame_id

_HEADER = "ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData"


class TabLog(TextFormat):
    @staticmethod
    def is_shown_by(line: str) -> bool:
        return line.startswith(_HEADER)

    def parse(self, line: str) -> Frame | None:
        if self.is_shown_by(line):
            return None
        _, channel, _, _, time_ms, _, name, length, words, *_ = line.split("\t")
        if not (time_ms.isdecimal() and len(time_ms) <= 15):
            raise ValueError("not a time")
        data = self.data(words.removeprefix("0x").split(), int(length))
        # Every ID has eight digits, so only its value tells its size.
        return Frame(int(time_ms) / 1000, str(int(channel)), frame_id(int(name, 16), is_extended=False), data)
