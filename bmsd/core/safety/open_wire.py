"""Open-wire detection. A sense wire that floats moves the two readings beside it apart, and keeps their sum."""

from statistics import median, median_high

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Samples

MIN_MOVE = 0.025  # A fraction of the nominal voltage: 90 mV for NMC.
MEMORY_S = 10.0
# Ripple, or a load step between two cells' samples, also parts neighbours. But it scatters the other cells too.
MAX_SCATTER = 0.25  # A fraction of the pair's smaller move.


class OpenWires:
    """Finds a pair of neighbours that move apart while the rest of the string moves as one."""

    def __init__(self, pack: Pack) -> None:
        self._min_move_v = MIN_MOVE * pack.profile.nominal_v
        self._plausible_v = pack.profile.plausible_min_v, pack.profile.plausible_max_v
        self._usual_v: list[float | None] = [None] * pack.all_cells  # A running mean of each cell.
        self._unseen_s = 0.0
        self._open: list[int] = []
        self._has_just_opened = False

    def step(self, cell_v: Samples, is_trusted: bool, elapsed_s: float, is_steady: bool = True) -> list[int]:
        """The index of the lower cell beside each open wire. `cell_v` has the implausible readings too."""
        if len(cell_v) < 2:
            return []
        self._forget_unplugged_cells(cell_v, elapsed_s)
        # With only two cells, no others can show that a load step has parted them. So the current must be steady.
        may_judge = is_trusted and (is_steady or len(cell_v) > 2)
        # One sample may have caught a load step halfway. It is withdrawn unless the next one can confirm it.
        if self._has_just_opened and not may_judge:
            self._open = []
        if not is_trusted:  # An uncorrected bleed also moves neighbours apart.
            return self._open
        moves_v = [
            None if value_v is None or usual_v is None else value_v - usual_v
            for value_v, usual_v in zip(cell_v, self._usual_v, strict=True)
        ]
        known_v = [move_v for move_v in moves_v if move_v is not None]
        has_spread = bool(known_v) and max(known_v) - min(known_v) > 2 * self._min_move_v
        was_open = bool(self._open)
        if was_open or (has_spread and may_judge):
            self._open = [lower for lower in range(len(cell_v) - 1) if self._is_open(lower, cell_v, moves_v)]
        self._has_just_opened = bool(self._open) and not was_open
        for lower in self._open:
            # The false readings must not become the usual ones, so the pair follows the rest of the string.
            moves_v[lower] = moves_v[lower + 1] = median(_others_v(moves_v, lower))
        self._follow(cell_v, moves_v, min(1.0, elapsed_s / MEMORY_S))
        return self._open

    def _is_open(self, lower: int, cell_v: Samples, moves_v: Samples) -> bool:
        was_open = lower in self._open
        first_v, second_v = cell_v[lower : lower + 2]
        first_move_v, second_move_v = moves_v[lower : lower + 2]
        if first_v is None or second_v is None or first_move_v is None or second_move_v is None:
            return was_open
        gap_v, widened_v = first_v - second_v, first_move_v - second_move_v
        if was_open:
            # The wire is connected again when the two agree with each other, or differ as they did before.
            return min(abs(gap_v), abs(widened_v)) > self._min_move_v
        has_parted = abs(gap_v) > abs(gap_v - widened_v)  # A wire that is tightened brings them together.
        if not has_parted or abs(widened_v) <= 2 * self._min_move_v:
            return False
        others_v = _others_v(moves_v, lower)
        common_v = median(others_v)
        fall_v, rise_v = sorted((first_move_v - common_v, second_move_v - common_v))
        smaller_v = min(-fall_v, rise_v)
        scatter_v = median_high(abs(move_v - common_v) for move_v in others_v)
        return smaller_v > self._min_move_v and scatter_v < MAX_SCATTER * smaller_v

    def _follow(self, cell_v: Samples, moves_v: Samples, weight: float) -> None:
        low_v, high_v = self._plausible_v
        for index, (value_v, usual_v, move_v) in enumerate(zip(cell_v, self._usual_v, moves_v, strict=True)):
            if value_v is not None and low_v <= value_v <= high_v:
                self._usual_v[index] = value_v if usual_v is None or move_v is None else usual_v + weight * move_v

    def _forget_unplugged_cells(self, cell_v: Samples, elapsed_s: float) -> None:
        """Cells may be worked on while their node is unplugged."""
        self._unseen_s = self._unseen_s + elapsed_s if None in cell_v else 0.0
        if self._unseen_s > MEMORY_S:
            for index, value_v in enumerate(cell_v):
                if value_v is None and index not in self._open and index - 1 not in self._open:
                    self._usual_v[index] = None


def _others_v(moves_v: Samples, lower: int) -> list[float]:
    """The known moves of the cells outside a pair. With no such cell, the string is taken to stand still."""
    return [move_v for move_v in (*moves_v[:lower], *moves_v[lower + 2 :]) if move_v is not None] or [0.0]
