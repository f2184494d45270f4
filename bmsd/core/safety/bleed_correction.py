"""Corrects the cells' readings for the drop that a bleed current causes along the sense leads."""

from collections import deque
from collections.abc import Sequence
from operator import sub

from bmsd.config.pack import Pack
from bmsd.core.curves import median_of_three
from bmsd.core.safety.current import LoadSteps
from bmsd.core.safety.measurements import Values

SAMPLES = 3  # This is the fewest whose median ignores a spike.


class BleedCorrection:
    """Gives protection the cells' own voltages while balancers run.

    Bleed current flows through the sense leads, so a bleeding cell reads low and its neighbours read
    high. Each time the bleed starts, the step that it causes is measured, and then added back.
    """

    def __init__(self, pack: Pack) -> None:
        self.load_steps = LoadSteps(pack)
        self._quiet: deque[list[float]] = deque(maxlen=SAMPLES)
        self._loaded: list[list[float]] = []
        self._levels_pct: Sequence[float] = ()
        self._offsets_v = [0.0] * pack.all_cells
        self._offsets_bleeding = [False] * pack.all_cells  # The cells that bled while the offsets were measured.
        self.trusted = True  # False asks for the bleed to stop, so that its drop can be measured afresh.

    def quiet_v(self) -> list[float] | None:
        """Each cell's median over the latest samples, if all were taken with every balancer off."""
        return _medians(self._quiet) if len(self._quiet) == SAMPLES and not self._levels_pct else None

    def step(self, cell_v: Values, levels_pct: Sequence[float], current_a: float | None) -> Values:
        known_v = [value for value in cell_v if value is not None]
        is_complete = len(known_v) == len(cell_v)
        self.load_steps.note(current_a)
        if not any(levels_pct):
            if self._levels_pct:
                self._quiet.clear()  # These are from before the bleed.
            self._levels_pct, self._loaded = (), []
            self.trusted = True
            if is_complete:
                self._quiet.append(known_v)
            return cell_v

        has_changed = bool(self._levels_pct) and levels_pct != self._levels_pct
        if has_changed and len(self._loaded) < SAMPLES:
            self._loaded = []  # A retried poll makes one node start a cycle before the rest, so measure afresh.
            has_changed = False
        self._levels_pct = levels_pct
        if has_changed or not is_complete or len(self._quiet) < SAMPLES:
            self.trusted = False
        if self.trusted and len(self._loaded) < SAMPLES:
            self._measure(known_v, levels_pct)
        return list(map(_corrected_v, cell_v, self._offsets_v, levels_pct))

    def _measure(self, cell_v: list[float], levels_pct: Sequence[float]) -> None:
        # A change of pack current now would pass for lead drop, and hide the rise that it causes.
        self.trusted = self.load_steps.is_steady
        bleeding = [bool(level_pct) for level_pct in levels_pct]
        if not self.trusted and bleeding == self._offsets_bleeding:
            return  # The last measurement of these same cells is the better one.
        self._loaded.append(cell_v)
        self._offsets_v = list(map(sub, _medians(self._quiet), _medians(self._loaded)))
        self._offsets_bleeding = bleeding


def _corrected_v(cell_v: float | None, offset_v: float, level_pct: float) -> float | None:
    """A bleeding cell can only read low, and any other only high."""
    if cell_v is None:
        return None
    if level_pct:
        return cell_v + offset_v if offset_v > 0 else cell_v
    return cell_v + offset_v if offset_v < 0 else cell_v


def _medians(samples: Sequence[list[float]]) -> list[float]:
    """Each cell's median. Of two samples, that is the lower."""
    if len(samples) < SAMPLES:
        return list(map(min, samples[0], samples[-1]))
    return list(map(median_of_three, *samples))
