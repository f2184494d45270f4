"""The cell model in motion. Cells in series share a current, so one circuit serves the whole string."""

import math
from bisect import bisect_right
from functools import lru_cache
from operator import mul

from bmsd.config.cell_model import CellModel
from bmsd.core.curves import Curve, interpolate

REFERENCE_K = 298.15
BEYOND_THE_ENDS = 1.0  # Past its ends, the curve rises by this times its top voltage per unit of SOC.

# The model between two of its points: the upper one's charge, and the distance to the lower;
# then, for the shift and for the drop, the value at the upper point and its change back to the lower.
_Stretch = tuple[float, float, float, float, float, float]


def _coldness_per_k(temperature_c: float) -> float:
    """By Arrhenius's law, a resistance grows by e to the power of this times its activation."""
    return 1 / (temperature_c + 273.15) - 1 / REFERENCE_K


class Circuit:
    """The state of the equivalent circuit: its polarisation voltages and its hysteresis."""

    def __init__(self, model: CellModel, capacity_ah: float) -> None:
        self.model = model
        self._capacity_ah, self._hysteresis_rate = capacity_ah, model.hysteresis_rate
        ocv_soc = [pct / 100 for pct in model.ocv_soc_pct]
        self._ocv_v = Curve(ocv_soc, model.ocv_v)
        self._rested_soc = Curve(model.ocv_v, ocv_soc)
        self._beyond_v = BEYOND_THE_ENDS * model.ocv_v[-1]
        self._soc = [pct / 100 for pct in model.soc_pct]

        def spread(values: list[float]) -> list[float]:
            return values * len(self._soc) if len(values) == 1 else values

        # In volts per C, which is what lets a model scale with capacity. One row for each point.
        columns = [[ohm * model.capacity_ah for ohm in spread(branch.ohm)] for branch in model.branches]
        self._volts_per_c = list(zip(*columns, strict=True))
        self._hysteresis_v, self._drift_v_per_k = spread(model.hysteresis_v), spread(model.drift_v_per_k)
        self._error_v = Curve(self._soc, spread(model.error_v))
        self._branches = [(b.time_constant_s, b.activation_k, b.saturates, b.diffusion_h) for b in model.branches]

        # Temperatures and periods repeat, and their exponentials are much of a cycle's work.
        self._warmths = lru_cache(maxsize=64)(self._warmths_at)
        self._risen = lru_cache(maxsize=64)(self._risen_at)
        self._decays = lru_cache(maxsize=64)(self._decays_after)

        self.hysteresis = 0.0  # It goes from -1 after a discharge to +1 after a charge.
        self.forget()
        self.settle(25.0)

    def forget(self) -> None:
        """What was going on before the next sample is not known. That matters less as the states settle."""
        self.c_rates = [0.0] * len(self._branches)  # The current through each branch's resistor.
        self._unknown_c_rates = [0.5 if branch.time_constant_s else 0.0 for branch in self.model.branches]
        self._unknown_hysteresis = 1.0

    def assume(self, past_c_rate: float, hysteresis: float | None = None) -> None:
        self._unknown_c_rates = [min(unknown, past_c_rate) for unknown in self._unknown_c_rates]
        if hysteresis is not None:
            self.hysteresis = hysteresis
            self._unknown_hysteresis = 0.0

    def advance(self, current_a: float, elapsed_s: float) -> None:
        c_rate = current_a / self._capacity_ah
        for index, kept, saturates in self._decays(elapsed_s):
            drive = math.asinh(c_rate) if saturates else c_rate
            self.c_rates[index] = drive + kept * (self.c_rates[index] - drive)
            self._unknown_c_rates[index] *= kept
        kept, side = math.exp(-self._hysteresis_rate * abs(c_rate) * elapsed_s / 3600), math.copysign(1.0, c_rate)
        self.hysteresis = side + kept * (self.hysteresis - side)
        self._unknown_hysteresis *= kept

    def settle(self, temperature_c: float) -> None:
        """Fix the state that `voltages` answers for."""
        middle = len(self._soc) // 2
        middle_volts_per_c = self._volts_per_c[middle]
        drives = []
        surface_lead = unknown_drop_v = 0.0
        for index, warmth, diffusion_h in self._warmths(temperature_c):
            drive = self.c_rates[index] * warmth
            drives.append(drive)
            surface_lead += diffusion_h * drive
            unknown_drop_v += middle_volts_per_c[index] * (self._unknown_c_rates[index] * warmth)
        self._drives, self._surface_lead = drives, surface_lead
        self.hysteresis_v = self._hysteresis_v[middle]
        self.coldness = max(1.0, self._warmths(temperature_c)[0][1])  # The factor on the series resistance.
        self.unknown_v = math.hypot(unknown_drop_v, self._unknown_hysteresis * self._hysteresis_v[middle])

        coldest_c, hottest_c = self.model.temperature_range_c
        self._above_25_k = max(coldest_c, min(hottest_c, temperature_c)) - 25
        self._settled_hysteresis = self.hysteresis
        self._stretches: dict[int, _Stretch] = {}  # A string's cells lie on few, so each is worked out on demand.

    def _warmths_at(self, temperature_c: float) -> list[tuple[int, float, float]]:
        """For each branch: its index, the factor on its resistance, and its diffusion."""
        coldness_per_k = _coldness_per_k(temperature_c)
        return [
            (index, math.exp(activation_k * coldness_per_k), diffusion_h)
            for index, (_, activation_k, _, diffusion_h) in enumerate(self._branches)
        ]

    def _decays_after(self, elapsed_s: float) -> list[tuple[int, float, bool]]:
        """For each branch: its index, the fraction of its state that is left, and whether it saturates."""
        return [
            (index, math.exp(-elapsed_s / time_constant_s) if time_constant_s else 0.0, saturates)
            for index, (time_constant_s, _, saturates, _) in enumerate(self._branches)
        ]

    def _risen_at(self, upper: int, temperature_c: float, after_s: float) -> tuple[list[float], list[float]]:
        """The charges of the point at `upper` and the one under it, and their volts per C this long into a step."""
        gains = []
        for (time_constant_s, *_), (_, warmth, _) in zip(self._branches, self._warmths(temperature_c), strict=True):
            gains.append(warmth * (-math.expm1(-after_s / time_constant_s) if time_constant_s else 1.0))
        pair = slice(upper - 1, upper + 1)
        return self._soc[pair], [sum(map(mul, row, gains)) for row in self._volts_per_c[pair]]

    def voltages(self, soc: float) -> tuple[float, float]:
        """The voltage with no current, and what the current adds to it."""
        soc += self._surface_lead
        place = bisect_right(self._soc, soc)
        end_soc, width, shift_v, shift_back_v, drop_v, drop_back_v = self._stretches.get(place) or self._stretch(place)
        fraction = (end_soc - soc) / width
        open_v = self._ocv_v.at(soc) + (shift_v + fraction * shift_back_v)
        if soc > 1.0:
            open_v += self._beyond_v * (soc - 1.0)
        elif soc < 0.0:
            open_v += self._beyond_v * soc
        return open_v, drop_v + fraction * drop_back_v

    def _stretch(self, place: int) -> _Stretch:
        """What lies just under the point at `place`. Beyond the first and the last point it is flat."""
        start = place - 1 if place else 0
        end = place if place < len(self._soc) else start
        start_shift_v, start_drop_v = self._at_point(start)
        shift_v, drop_v = self._at_point(end)
        width = self._soc[end] - self._soc[start] or 1.0
        stretch = self._soc[end], width, shift_v, start_shift_v - shift_v, drop_v, start_drop_v - drop_v
        self._stretches[place] = stretch
        return stretch

    def _at_point(self, index: int) -> tuple[float, float]:
        """What hysteresis and temperature add to the voltage, and what the current does."""
        shift_v = self._settled_hysteresis * self._hysteresis_v[index] + self._above_25_k * self._drift_v_per_k[index]
        return shift_v, sum(map(mul, self._volts_per_c[index], self._drives))

    def soc_at(self, terminal_v: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if sum(self.voltages(middle)) < terminal_v else (low, middle)
        return (low + high) / 2

    def soc_at_rest(self, terminal_v: float) -> float:
        return self._rested_soc.at(terminal_v)

    def error_v(self, soc: float) -> float:
        return self._error_v.at(soc + self._surface_lead)

    def ocv_v(self, soc: float) -> float:
        return self._ocv_v.at(soc)

    def mean_ocv_v(self, low_soc: float, high_soc: float) -> float:
        return self._ocv_v.mean(low_soc, high_soc)

    def resistance_ohm(self, soc: float, temperature_c: float, after_s: float) -> float:
        """Volts per amp, this long into a small current step."""
        upper = bisect_right(self._soc, soc, 1, len(self._soc) - 1)
        socs, volts_per_c = self._risen(upper, temperature_c, after_s)
        return interpolate(socs, volts_per_c, soc) / self._capacity_ah
