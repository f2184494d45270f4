"""Counts what was skipped or mended in a log, to say so once at its end."""

from collections import Counter

from bmsd.logs.reading.source import Source

FEW = 20
MAX_SKIPPED = 0.25  # With more than this fraction of the lines skipped, the log is not what it was taken for.


class Tally:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._counts: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}
        self._skipped = 0
        self.cut_line: int | None = None

    def count(self, remark: str, line_number: int | None = None) -> None:
        """The remark may hold {rows} or {times}."""
        self._counts[remark] += 1
        self._first_lines.setdefault(remark, line_number or self._source.line_number)

    def skip(self, kind: str, line_number: int | None = None) -> None:
        self.count("skipped {rows} " + kind, line_number)
        self._skipped += 1
        if self._skipped > FEW + MAX_SKIPPED * self._source.line_number:
            raise self._source.error(
                f"too many rows {kind}; keep one device's rows, oldest first, "
                "or choose the time with --column time_s=NAME",
                line_number,
            )

    def report(self) -> None:
        if self.cut_line:
            self._source.note_cut(self.cut_line)
        for remark, count in self._counts.items():
            rows, times = ("1 row", "once") if count == 1 else (f"{count:,} rows", f"{count:,} times")
            where = f" ({'' if count == 1 else 'first '}on line {self._first_lines[remark]})"
            self._source.note(remark.format(rows=rows, times=times) + where)
