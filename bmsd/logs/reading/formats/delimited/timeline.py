"""Keeps a log's time running forwards: past a row with a wrong time, a restart of the clock, and midnight."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from bmsd.errors import UserError
from bmsd.logs.reading.columns.time_column import Clock
from bmsd.logs.reading.columns.values import Values
from bmsd.logs.reading.formats.delimited.tally import Tally
from bmsd.logs.reading.source import Source, quoted

DAY_S = 86400
MIDNIGHT_GAP_S = 3600
RESTART_S = 30.0  # A clock that falls to this, or to two rows' worth, has started again.

# The time as the log shows it, the line's number, its fields, and its readings
Row = tuple[float, int, list[str], Values]


class Restarts(NamedTuple):
    """What is known of a clock's way of starting again."""

    step_columns: list[int]
    is_step_time: bool
    needs_a_step: bool


class Timeline:
    """Turns a log's own times into ones that never go back."""

    def __init__(self, source: Source, clock: Clock, restarts: Restarts, tally: Tally) -> None:
        self._source, self._clock, self._restarts, self._tally = source, clock, restarts, tally
        self._offset_s = 0.0
        self._has_restarted = False

    def follow(self, rows: Iterator[Row]) -> Iterator[tuple[float, list[str], Values]]:
        """A row is given out once the next has shown that its time is not a stray."""
        held, before_s = next(rows, None), -math.inf
        ahead: Row | None = None
        is_step_time = self._restarts.is_step_time
        while held is not None:
            try:
                row = ahead or next(rows, None)
            except UserError:
                yield held[0] + self._offset_s, held[2], held[3]
                raise
            time_s, ahead = held[0] + self._offset_s, None
            if row and (row[0] < held[0] or (is_step_time and self._is_new_step(held, row))):
                ahead = next(rows, None)
                if self._starts_again(before_s, held, row, ahead):
                    yield time_s, held[2], held[3]
                    held, before_s = row, -math.inf
                elif (ahead and ahead[0] >= held[0]) or (not ahead and before_s > -math.inf):
                    self._tally.skip("with a wrong time", row[1])
                elif ahead and before_s <= row[0] <= ahead[0]:
                    self._tally.skip("with a wrong time", held[1])
                    held = row
                else:
                    yield time_s, held[2], held[3]
                    raise self._goes_back(held, row)
            else:
                yield time_s, held[2], held[3]
                before_s = held[0]
                held = row

    def _is_new_step(self, held: Row, row: Row) -> bool:
        return any(held[2][index : index + 1] != row[2][index : index + 1] for index in self._restarts.step_columns)

    def _starts_again(self, before_s: float, held: Row, row: Row, ahead: Row | None) -> bool:
        """If so, later times are moved on."""
        zero_s, restarts = self._clock.zero_s, self._restarts
        if zero_s is None:
            return False
        last_s, next_s = held[0] - zero_s, row[0] - zero_s
        is_new_step = self._is_new_step(held, row)
        is_expected = restarts.is_step_time or self._has_restarted
        stays_back = ahead is not None and ahead[0] < held[0]
        if not is_new_step and restarts.needs_a_step:
            return False
        if not is_new_step and DAY_S - MIDNIGHT_GAP_S < last_s - next_s < DAY_S and (stays_back or not ahead):
            self._offset_s += DAY_S
            self._tally.count("midnight was taken to pass {times}", row[1])
            return True
        if not (is_new_step and is_expected):
            interval_s = held[0] - before_s
            nearly_zero_s = math.inf if is_new_step else max(RESTART_S, 2 * interval_s)
            has_fallen = row[0] <= before_s and 0 <= next_s <= min(nearly_zero_s, last_s / 2)
            if not (has_fallen and (stays_back or is_expected)):
                return False
        self._offset_s += max(last_s, last_s - next_s)
        self._has_restarted = True
        self._tally.count("the clock restarts {times}, and was followed", row[1])
        return True

    def _goes_back(self, held: Row, row: Row) -> UserError:
        remedy = "sort the rows oldest first, or split the log here"
        if self._clock.zero_s is None or ":" in self._clock.text(row[2]):
            remedy += "; across midnight or a clock change, times need their date and zone"
        last, this = (quoted(self._clock.text(each[2])) for each in (held, row))
        return self._source.error(f"time goes back from {last} to {this}; {remedy}", row[1])
