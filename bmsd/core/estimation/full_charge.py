"""When a cell is full: at its full voltage on a tail current, at the end of a charge that led up to it.

The scale is the cell's and not the config's, so a pack that is charged to a lower voltage is never full.
"""

import math
from collections.abc import Sequence

from bmsd.config.pack import Pack
from bmsd.core.safety.debounce import DebounceCounter

TAIL_C_RATE = 0.05
FULL_AFTER_S = 30.0
MIN_RISE, UNEXPECTED_RISE = 0.002, 0.012  # A fraction of the nominal voltage.
NEW_PEAK = 1.1
NEARLY_FULL = 0.9
TAPERED = 1.5  # A charge has tapered at this many times the tail current.
POLARISED_S = 300.0  # The time constant with which a warm cell forgets a strong charge.
# A flat curve's top is steep, so a cell that stays above the plateau on next to no current is all but full.
HELD_C_RATE, HELD_S = 0.02, 1800.0


class FullChargeDetector:
    """A spike, a poor joint or a lost current reading can each show a full voltage, but none of them rises to it.

    So a cell's own voltage must have risen since the charge was at its strongest. Less current across any extra
    resistance can only have lowered it.
    """

    def __init__(self, pack: Pack) -> None:
        self._full_v, self._deadband_a = pack.profile.full_v, pack.deadband_a
        self._tail_a = TAIL_C_RATE * pack.capacity_ah
        self._nominal_v = pack.profile.nominal_v
        self._held_v = pack.profile.plateau.top_v if pack.profile.plateau else math.inf
        self._held_a = HELD_C_RATE * pack.capacity_ah
        self._peak_a = self._last_charge_a = 0.0
        self._polarising_a = 0.0  # The strongest charge of late, fading as its polarisation does.
        self._held: dict[int, DebounceCounter] = {}
        self._at_peak_v: Sequence[float] = ()
        self._full: dict[int, DebounceCounter] = {}  # One for each cell that looks full, by index.

    def cells_at_full_voltage(self, own_v: Sequence[float], current_a: float) -> list[int]:
        """By index. `own_v` is each cell's voltage less the model's drop."""
        full_v = self._full_v
        if full_v is None or abs(current_a) > self._tail_a or max(own_v) < full_v:
            return []
        return [index for index, value_v in enumerate(own_v) if value_v >= full_v]

    def step(
        self, own_v: Sequence[float], current_a: float, soc: float, sigma: float, coldness: float, elapsed_s: float
    ) -> list[int]:
        """The cells that are full. `soc` is the fullest cell's, and `coldness` the factor on the resistance."""
        if current_a < -self._deadband_a:
            self._peak_a, self._at_peak_v = 0.0, ()
        elif current_a > max(self._deadband_a, NEW_PEAK * self._peak_a):
            self._peak_a, self._at_peak_v = current_a, own_v
        if current_a > self._deadband_a:
            self._last_charge_a = current_a
        self._polarising_a = max(current_a, self._polarising_a * math.exp(-elapsed_s / (POLARISED_S * coldness)))

        # If the count does not allow for a full cell, that takes a clearer rise and a taper.
        is_expected = soc + 3 * sigma >= NEARLY_FULL
        # A charger stops within seconds of reaching the tail, whereas a reading that fails drops from anywhere.
        has_tapered = self._last_charge_a <= TAPERED * self._tail_a
        # A surge leaves a high voltage behind for minutes, and for longer in the cold.
        has_settled = soc >= NEARLY_FULL or self._polarising_a <= TAPERED * self._tail_a
        looking_full, looking_held = [], []
        if self._at_peak_v and has_settled and (is_expected or has_tapered):
            looking_full = self.cells_at_full_voltage(own_v, current_a)
            if has_tapered and abs(current_a) <= self._held_a:
                looking_held = [index for index, value_v in enumerate(own_v) if value_v >= self._held_v]

        min_v = self._nominal_v * (MIN_RISE if is_expected else UNEXPECTED_RISE)
        risen = {index for index in looking_full + looking_held if own_v[index] - self._at_peak_v[index] >= min_v}
        self._full = _counters(self._full, risen.intersection(looking_full), FULL_AFTER_S)
        self._held = _counters(self._held, risen.intersection(looking_held), HELD_S)
        counters = [*self._full.items(), *self._held.items()]
        return sorted({index for index, counter in counters if counter.step(True, elapsed_s)})


def _counters(old: dict[int, DebounceCounter], cells: set[int], limit_s: float) -> dict[int, DebounceCounter]:
    return {index: old.get(index) or DebounceCounter(limit_s, max_step=limit_s / 2) for index in cells}
