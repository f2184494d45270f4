"""Deep-discharge detection. It also looks at readings that are too low to be plausible for anything else."""

from collections.abc import Iterable, Sequence

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Quantity, quantity_of

ZERO_READING = 0.01  # A fraction of the nominal voltage.
FLAT_S = 5.0
MIN_SAMPLES = 3


class DeepDischarge:
    """A reading of 0 V may be an unplugged wire, so such a cell is judged by how it comes back.

    Plugged in again, a cell shows its charge at once. A cell that really was flat comes back empty.
    """

    def __init__(self) -> None:
        self._flat_s: dict[int, float] = {}  # For how long each cell, by index, has read 0 V.
        self._back_s: dict[int, float] = {}  # For how long it has read more since then.

    @property
    def flat_cells(self) -> list[int]:
        """The numbers of the cells that have read 0 V for long enough to be judged by how they come back."""
        return sorted(index + 1 for index, flat_s in self._flat_s.items() if flat_s >= FLAT_S)

    def restore(self, flat_cells: Iterable[int]) -> None:
        for number in flat_cells:
            self._flat_s[number - 1] = FLAT_S
            self._back_s[number - 1] = 0.0

    def step(self, pack: Pack, raw_v: Sequence[float | None], cells: Quantity, elapsed_s: float) -> Quantity:
        if not self._flat_s and None not in cells.values:
            return cells
        depths_v = list(cells.values)
        for index, value_v in enumerate(raw_v):
            if value_v is None or not value_v <= pack.profile.plausible_max_v:
                continue
            is_implausible = value_v < pack.profile.plausible_min_v
            if is_implausible and abs(value_v) <= ZERO_READING * pack.profile.nominal_v:
                self._flat_s[index] = self._flat_s.get(index, -elapsed_s) + elapsed_s
                self._back_s[index] = 0.0
            elif index in self._flat_s and self._is_back_from_flat(pack, index, value_v, elapsed_s):
                depths_v[index] = 0.0
            elif is_implausible:
                depths_v[index] = value_v
        return quantity_of(cells.subjects, depths_v)

    def _is_back_from_flat(self, pack: Pack, index: int, value_v: float, elapsed_s: float) -> bool:
        """True for twice the delay of `cell_too_deep`, so that it trips, and can later be reset."""
        shown_s = 2 * (pack.delays.under_voltage_s + 2)
        is_empty = value_v < pack.limits.cell_min_v + pack.margins.low_release_v
        if self._flat_s[index] < FLAT_S or not is_empty or self._back_s[index] >= shown_s:
            del self._flat_s[index]
            return False
        self._back_s[index] += min(elapsed_s, shown_s / MIN_SAMPLES)
        return True
