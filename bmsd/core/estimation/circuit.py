"""The cell model in motion. Cells in series share a current, so one circuit serves the whole string."""

import math
from bisect import bisect_right
from operator import mul

from bmsd.config.cell_model import CellModel
from bmsd.core.curves import interpolate

REFERENCE_K = 298.15
BEYOND_THE_ENDS = 1.0  # the curve goes on at this many times its top voltage per unit of charge


def arrhenius(activation_k: float, temperature_c: float) -> float:
    return math.exp(activation_k * (1 / (temperature_c + 273.15) - 1 / REFERENCE_K))


class Circuit:
    def __init__(self, model: CellModel, capacity_ah: float) -> None:
        self.model = model
        self._capacity_ah = capacity_ah
        self._ocv_soc = [pct / 100 for pct in model.ocv_soc_pct]
        self._soc = [pct / 100 for pct in model.soc_pct]

        def spread(values: list[float]) -> list[float]:
            return values * len(self._soc) if len(values) == 1 else values

        # In volts per C, which is what lets a model scale with capacity. One row for each point.
        columns = [[ohm * model.capacity_ah for ohm in spread(branch.ohm)] for branch in model.branches]
        self._volts_per_c = list(zip(*columns, strict=True))
        self._hysteresis_v, self._drift_v_per_k = spread(model.hysteresis_v), spread(model.drift_v_per_k)
        self._error_v = spread(model.error_v)

        self.c_rates = [0.0] * len(model.branches)  # through each branch's resistor
        self.hysteresis = 0.0  # from -1 after a discharge to +1 after a charge
        # What was going on before the first sample is not known, and is forgotten as the states settle.
        self._unknown_c_rates = [0.5 if branch.time_constant_s else 0.0 for branch in model.branches]
        self._unknown_hysteresis = 1.0
        self.settle(25.0)

    def assume(self, past_c_rate: float, hysteresis: float | None = None) -> None:
        self._unknown_c_rates = [min(unknown, past_c_rate) for unknown in self._unknown_c_rates]
        if hysteresis is not None:
            self.hysteresis, self._unknown_hysteresis = hysteresis, 0.0

    def advance(self, current_a: float, elapsed_s: float) -> None:
        c_rate = current_a / self._capacity_ah
        for index, branch in enumerate(self.model.branches):
            kept = math.exp(-elapsed_s / branch.time_constant_s) if branch.time_constant_s else 0.0
            drive = math.asinh(c_rate) if branch.saturates else c_rate
            self.c_rates[index] = drive + kept * (self.c_rates[index] - drive)
            self._unknown_c_rates[index] *= kept
        kept, side = math.exp(-self.model.hysteresis_rate * abs(c_rate) * elapsed_s / 3600), math.copysign(1, c_rate)
        self.hysteresis = side + kept * (self.hysteresis - side)
        self._unknown_hysteresis *= kept

    def settle(self, temperature_c: float) -> None:
        """Work out the tables that `voltages` reads, for the present state."""
        model = self.model
        self._warmths = [arrhenius(branch.activation_k, temperature_c) for branch in model.branches]
        drives = list(map(mul, self.c_rates, self._warmths))
        coldest_c, hottest_c = model.temperature_range_c
        above_25_k = max(coldest_c, min(hottest_c, temperature_c)) - 25
        self._shift_v = [
            self.hysteresis * hysteresis_v + above_25_k * drift_v_per_k
            for hysteresis_v, drift_v_per_k in zip(self._hysteresis_v, self._drift_v_per_k, strict=True)
        ]
        self._drop_v = [sum(map(mul, row, drives)) for row in self._volts_per_c]
        self._surface_lead = sum(b.diffusion_h * drive for b, drive in zip(model.branches, drives, strict=True))
        middle = len(self._soc) // 2
        unknown_drop_v = sum(map(mul, self._volts_per_c[middle], map(mul, self._unknown_c_rates, self._warmths)))
        self.unknown_v = math.hypot(unknown_drop_v, self._unknown_hysteresis * self._hysteresis_v[middle])

    def voltages(self, soc: float) -> tuple[float, float]:
        """The voltage with no current, and what the current adds to it."""
        soc += self._surface_lead
        points, ocv_v = self._soc, self.model.ocv_v
        within = max(points[0], min(points[-1], soc))
        upper = min(bisect_right(points, within), len(points) - 1)
        share = (points[upper] - within) / (points[upper] - points[upper - 1])
        shift_v = self._shift_v[upper] + share * (self._shift_v[upper - 1] - self._shift_v[upper])
        drop_v = self._drop_v[upper] + share * (self._drop_v[upper - 1] - self._drop_v[upper])
        beyond_v = BEYOND_THE_ENDS * ocv_v[-1] * (soc - max(0.0, min(1.0, soc)))
        return interpolate(self._ocv_soc, ocv_v, soc) + shift_v + beyond_v, drop_v

    def soc_at(self, terminal_v: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if sum(self.voltages(middle)) < terminal_v else (low, middle)
        return (low + high) / 2

    def soc_at_rest(self, terminal_v: float) -> float:
        return interpolate(self.model.ocv_v, self._ocv_soc, terminal_v)

    def error_v(self, soc: float) -> float:
        return interpolate(self._soc, self._error_v, soc + self._surface_lead)

    def mean_ocv_v(self, low_soc: float, high_soc: float) -> float:
        socs = (low_soc + (high_soc - low_soc) * (index + 0.5) / 10 for index in range(10))
        return sum(interpolate(self._ocv_soc, self.model.ocv_v, soc) for soc in socs) / 10

    def resistance_ohm(self, soc: float, temperature_c: float, after_s: float) -> float:
        """Volts per amp, this long into a small current step."""
        upper = max(1, min(bisect_right(self._soc, soc), len(self._soc) - 1))
        shares = [
            arrhenius(branch.activation_k, temperature_c) * (-math.expm1(-after_s / tau_s) if tau_s else 1.0)
            for branch in self.model.branches
            for tau_s in [branch.time_constant_s]
        ]
        ends = [sum(map(mul, row, shares)) for row in self._volts_per_c[upper - 1 : upper + 1]]
        return interpolate(self._soc[upper - 1 : upper + 1], ends, soc) / self._capacity_ah
