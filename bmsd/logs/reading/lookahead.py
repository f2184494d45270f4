"""A bounded look at the lines ahead, which works on a pipe too."""

from collections import deque
from collections.abc import Iterator

from bmsd.logs.reading.source import Source

MAX_CHARACTERS = 2_000_000


class Window:
    """Holds back lines that have been looked at, so that they can still be read."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._held: deque[tuple[str, int, bool]] = deque()
        self._characters = 0
        self.dropped = 0

    def peek(self, count: int, start: int = 0) -> Iterator[str]:
        """Reads no further than the caller does."""
        for index in range(start, start + count):
            if index >= len(self._held):
                line = next(self.source.lines, None) if self._characters < MAX_CHARACTERS else None
                if line is None:
                    return
                self._held.append((line, self.source.line_number, self.source.is_unterminated))
                self._characters += len(line)
                self.source.is_unterminated = False  # It is set again when that line is given out.
            yield self._held[index][0]

    def drop(self, count: int) -> None:
        self.dropped += count
        for _ in range(count):
            self._characters -= len(self._held.popleft()[0])

    def lines(self) -> Iterator[str]:
        """The rest of the log. The source tells of each line as if it had just been read."""
        source = self.source
        was_exhausted, source.is_exhausted = source.is_exhausted, False
        while self._held:
            line, source.line_number, source.is_unterminated = self._held.popleft()
            yield line
        source.is_exhausted = was_exhausted
        yield from source.lines
