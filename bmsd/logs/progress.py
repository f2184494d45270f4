"""One line on a terminal that says how far a long job has come."""

import os
import sys
import time
from collections.abc import Callable
from typing import Self

QUIET_START_S, REDRAW_S = 1.0, 0.2
BAR_WIDTH = 20


class Progress:
    """Writes nothing unless stderr is a terminal, and leaves nothing behind."""

    def __init__(self, is_wanted: bool = True, clock: Callable[[], float] = time.monotonic) -> None:
        self._is_shown = is_wanted and sys.stderr.isatty()
        self._clock = clock
        self._started_s = clock()
        self._due_s = self._started_s + QUIET_START_S
        self._width = 0  # The width of the text on the screen.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def reading(self, name: str, done_bytes: int, total_bytes: int) -> None:
        """A total of 0 is one that is not known, as with a pipe."""
        amount = f"{done_bytes / 1e6:,.1f} MB"
        if total_bytes >= max(done_bytes, 1):
            amount = f"{_bar(done_bytes / total_bytes)} of {total_bytes / 1e6:,.1f} MB"
        self._update(amount, name)

    def part(self, name: str, fraction: float) -> None:
        self._update(_bar(fraction), name)

    def _update(self, amount: str, name: str) -> None:
        if self._is_shown and (now_s := self._clock()) >= self._due_s:
            self._due_s = now_s + REDRAW_S
            self.show(f"{amount} in {now_s - self._started_s:.0f} s: {name}")

    def show(self, text: str) -> None:
        if not self._is_shown:
            return
        # A line that wraps cannot be drawn over. Plain characters are one column wide.
        text = "".join(character if " " <= character <= "~" else "?" for character in text)[: _columns() - 1]
        print(text.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        self._width = len(text)

    def clear(self) -> None:
        if self._width:
            self.show("")


def _bar(fraction: float) -> str:
    return f"[{'#' * int(BAR_WIDTH * fraction):{BAR_WIDTH}}] {int(100 * fraction)} %"


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except OSError:
        return 80
