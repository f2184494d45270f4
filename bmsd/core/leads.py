"""What the sense leads do to a reading: the drop of a bleed current, and a loose wire."""

from collections import deque
from collections.abc import Sequence

from bmsd.config.pack import Pack

SAMPLES = 3  # the fewest whose median ignores a spike
STEADY_C_RATE = 0.1
WIRE_JUMP = 0.025  # of the nominal voltage: 90 mV for NMC
WIRE_MEMORY_S = 10.0


class BleedCorrection:
    """Gives protection the cells' own voltages while balancers run.

    Bleed current flows through the sense leads, so a bleeding cell reads low and its neighbours read
    high. Each time the bleed starts, the step that it causes is measured, and then added back.
    """

    def __init__(self, pack: Pack) -> None:
        self._steady_a = max(STEADY_C_RATE * pack.capacity_ah, 2 * pack.deadband_a)
        self._quiet: deque[list[float]] = deque(maxlen=SAMPLES)
        self._loaded: list[list[float]] = []
        self._currents_a: deque[float] = deque(maxlen=2 * SAMPLES)
        self._levels_pct: Sequence[float] = ()
        self._offsets_v = [0.0] * pack.cells
        self._offsets_pct: Sequence[float] = [0.0] * pack.cells  # the levels that they were measured at
        self.trusted = True  # False asks for the bleed to stop, so that it can be measured afresh

    def quiet_v(self) -> list[float] | None:
        """Each cell's median over the latest samples, if all were taken with every balancer off."""
        return _medians(self._quiet) if len(self._quiet) == SAMPLES and not self._levels_pct else None

    def step(
        self, cell_v: list[float | None], levels_pct: Sequence[float], current_a: float | None
    ) -> list[float | None]:
        known_v = [value for value in cell_v if value is not None]
        complete = len(known_v) == len(cell_v)
        self._currents_a.append(current_a or 0.0)
        if not any(levels_pct):
            if self._levels_pct:
                self._quiet.clear()
            self._levels_pct, self._loaded, self.trusted = (), [], True
            if complete:
                self._quiet.append(known_v)
            return cell_v

        changed = bool(self._levels_pct) and levels_pct != self._levels_pct
        if changed and len(self._loaded) < SAMPLES:
            self._loaded, changed = [], False  # A retried poll makes one node start a cycle before the rest.
        self._levels_pct = levels_pct
        self.trusted = self.trusted and complete and not changed and len(self._quiet) == SAMPLES
        offsets_v = self._offsets_v
        if self.trusted and len(self._loaded) < SAMPLES:
            offsets_v = self._measure(known_v, levels_pct)
        return [
            # Cells that are not bleeding can only read high, so a correction never raises them.
            None if value is None else value + (max(offset_v, 0) if level_pct else min(offset_v, 0))
            for value, offset_v, level_pct in zip(cell_v, offsets_v, levels_pct, strict=True)
        ]

    def _measure(self, cell_v: list[float], levels_pct: Sequence[float]) -> list[float]:
        # A change of pack current now would pass for lead drop, and hide the rise that it causes.
        self.trusted = max(self._currents_a) - min(self._currents_a) <= self._steady_a
        same_cells = all(bool(a) == bool(b) for a, b in zip(levels_pct, self._offsets_pct, strict=True))
        if same_cells and not self.trusted:
            return self._offsets_v
        self._loaded.append(cell_v)
        pairs = zip(_medians(self._quiet), _medians(self._loaded), strict=True)
        self._offsets_v = [quiet_v - loaded_v for quiet_v, loaded_v in pairs]
        self._offsets_pct = levels_pct
        return self._offsets_v


class LooseWires:
    """Finds neighbours whose readings move apart, which cells that share a current cannot do."""

    def __init__(self, pack: Pack) -> None:
        self._jump_v = WIRE_JUMP * pack.profile.nominal_v
        self._usual_v: list[float | None] = [None] * pack.cells
        self._unseen_s = 0.0
        self._suspects: dict[int, tuple[float, float]] = {}  # lower cell: usual difference, and its jump

    def step(self, cell_v: Sequence[float | None], trusted: bool, elapsed_s: float) -> list[int]:
        """The index of the lower cell of each suspect pair."""
        self._unseen_s = self._unseen_s + elapsed_s if None in cell_v else 0.0
        if self._unseen_s > WIRE_MEMORY_S:  # Cells may be worked on while their node is unplugged.
            self._usual_v = [None if v is None else usual for v, usual in zip(cell_v, self._usual_v, strict=True)]
        if not trusted:  # An uncorrected bleed also moves neighbours apart.
            return list(self._suspects)
        usual_v, jump_v = self._usual_v, self._jump_v
        moves_v = [
            0.0 if value is None or usual is None else value - usual
            for value, usual in zip(cell_v, usual_v, strict=True)
        ]
        if max(moves_v) > jump_v and min(moves_v) < -jump_v:
            for lower in range(len(cell_v) - 1):
                low_v, high_v = sorted(moves_v[lower : lower + 2])
                if low_v < -jump_v and high_v > jump_v:
                    usual_difference_v = (usual_v[lower] or 0) - (usual_v[lower + 1] or 0)
                    self._suspects.setdefault(lower, (usual_difference_v, high_v - low_v))

        for lower, (usual_difference_v, jumped_v) in list(self._suspects.items()):
            first_v, second_v = cell_v[lower : lower + 2]
            moves_v[lower] = moves_v[lower + 1] = 0.0
            if first_v is not None and second_v is not None:
                mended = abs(first_v - second_v - usual_difference_v) < jumped_v / 2
                if mended:
                    del self._suspects[lower]
                    usual_v[lower : lower + 2] = first_v, second_v

        weight = min(1.0, elapsed_s / WIRE_MEMORY_S)
        self._usual_v = [
            value if usual is None else usual + weight * move_v
            for value, usual, move_v in zip(cell_v, usual_v, moves_v, strict=True)
        ]
        return list(self._suspects)


def _medians(samples: Sequence[list[float]]) -> list[float]:
    middle = (len(samples) - 1) // 2
    return [values[middle] for values in map(sorted, zip(*samples, strict=True))]
