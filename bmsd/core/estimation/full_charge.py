"""When a cell is full: at its full voltage on a tail current, at the end of a charge that led up to it."""

from collections.abc import Sequence

from bmsd.config.pack import Pack
from bmsd.core.safety.debounce import DebounceCounter

TAIL_C_RATE = 0.05
FULL_AFTER_S = 30.0
MIN_RISE, UNEXPECTED_RISE = 0.002, 0.012  # A fraction of the nominal voltage.
NEW_PEAK = 1.1
TAPERED = 1.5  # A charge has tapered at this many times the tail current.


class FullChargeDetector:
    """A spike, a poor joint or a lost current reading can each show a full voltage, but none of them rises to it.

    So a cell's own voltage must have risen since the charge was at its strongest. Less current across any extra
    resistance can only have lowered it.
    """

    def __init__(self, pack: Pack) -> None:
        self._full_v, self._deadband_a = pack.profile.full_v, pack.deadband_a
        self._tail_a = TAIL_C_RATE * pack.capacity_ah
        self._nominal_v = pack.profile.nominal_v
        self._peak_a = self._last_charge_a = 0.0
        self._at_peak_v: Sequence[float] = ()
        self._full: dict[int, DebounceCounter] = {}  # One for each cell that looks full, by index.

    def cells_at_full_voltage(self, own_v: Sequence[float], current_a: float) -> list[int]:
        """By index. `own_v` is each cell's voltage less the model's drop."""
        full_v = self._full_v
        if full_v is None or abs(current_a) > self._tail_a or max(own_v) < full_v:
            return []
        return [index for index, value_v in enumerate(own_v) if value_v >= full_v]

    def step(self, own_v: Sequence[float], current_a: float, is_expected: bool, elapsed_s: float) -> list[int]:
        """The cells that are full. If the count does not expect it, that takes a clearer rise and a taper."""
        if current_a < -self._deadband_a:
            self._peak_a, self._at_peak_v = 0.0, ()
        elif current_a > max(self._deadband_a, NEW_PEAK * self._peak_a):
            self._peak_a, self._at_peak_v = current_a, own_v
        if current_a > self._deadband_a:
            self._last_charge_a = current_a

        # A charger stops within seconds of reaching the tail, whereas a reading that fails drops from anywhere.
        is_charge = self._at_peak_v and (is_expected or self._last_charge_a <= TAPERED * self._tail_a)
        looking_full = self.cells_at_full_voltage(own_v, current_a) if is_charge else []
        min_v = self._nominal_v * (MIN_RISE if is_expected else UNEXPECTED_RISE)
        risen = [index for index in looking_full if own_v[index] - self._at_peak_v[index] >= min_v]
        self._full = {i: self._full.get(i) or DebounceCounter(FULL_AFTER_S, max_step=FULL_AFTER_S / 2) for i in risen}
        return [index for index, full in self._full.items() if full.step(True, elapsed_s)]
