"""A cell: open-circuit voltage, resistance, relaxation and heat."""

import math
from bisect import bisect_right
from dataclasses import dataclass

Curve = tuple[tuple[float, float], ...]

RELAXATION_S = 30.0
COOLING_S = 600.0
HEAT_CAPACITY_J_PER_K_WH = 5.0  # 200 Wh/kg at 1 J/(g K)
RESISTANCE_DOUBLES_K = 25.0


@dataclass(frozen=True)
class Kind:
    """Shaped like published curves, but no model of any one cell."""

    ocv: Curve  # The voltage by SOC. It continues past both ends, so that abuse shows.
    ohm_ah: float
    full_v: float


# fmt: off
LEAD_ACID_2V = ((-0.05, 0.8), (0, 1.7), (0.02, 1.8), (0.06, 1.9), (0.15, 1.96), (0.5, 2.04), (0.9, 2.13), (0.97, 2.2),
                (1, 2.38), (1.05, 2.7))
NICKEL = ((-0.05, 0.2), (0, 0.95), (0.05, 1.17), (0.5, 1.27), (0.9, 1.34), (1, 1.44), (1.3, 1.5))
KINDS = {
    "nmc": Kind(((-0.05, 0.5), (0, 2.8), (0.03, 3.2), (0.1, 3.39), (0.2, 3.5), (0.35, 3.59), (0.5, 3.69),
                 (0.65, 3.83), (0.8, 3.97), (0.9, 4.07), (1, 4.19), (1.2, 4.7)), 0.06, 4.2),
    "lfp": Kind(((-0.05, 0.5), (0, 2.5), (0.03, 2.95), (0.1, 3.19), (0.3, 3.27), (0.6, 3.295), (0.7, 3.325),
                 (0.95, 3.345), (0.985, 3.4), (1, 3.55), (1.05, 4.6)), 0.04, 3.55),
    "lipo": Kind(((-0.05, 0.5), (0, 3.1), (0.05, 3.6), (0.2, 3.72), (0.5, 3.83), (0.8, 4.02), (1, 4.19),
                  (1.2, 4.7)), 0.03, 4.2),
    "lmo": Kind(((-0.05, 0.5), (0, 3.0), (0.04, 3.46), (0.11, 3.68), (0.3, 3.835), (0.5, 3.92), (0.7, 3.995),
                 (0.8, 4.05), (0.92, 4.1), (1, 4.19), (1.2, 4.7)), 0.055, 4.2),
    "lto": Kind(((-0.05, 0.5), (0, 1.7), (0.05, 2.1), (0.5, 2.28), (0.9, 2.52), (1, 2.78), (1.1, 3.5)), 0.03, 2.8),
    "sodium-ion": Kind(((-0.05, 0.3), (0, 1.6), (0.05, 2.15), (0.15, 2.55), (0.35, 2.8), (0.6, 3.22), (1, 3.95),
                        (1.2, 4.6)), 0.1, 3.95),
    # Past full, lead-acid's rising voltage is really gassing; here it is only more curve.
    "lead-acid-2v": Kind(LEAD_ACID_2V, 0.08, 2.4),
    "lead-acid-12v": Kind(tuple((soc, 6 * volts) for soc, volts in LEAD_ACID_2V), 0.48, 14.4),
    "nimh": Kind(NICKEL, 0.05, 1.45),
    "nicd": Kind(NICKEL, 0.03, 1.45),
    "li-s": Kind(((-0.05, 0.5), (0, 1.75), (0.1, 2.08), (0.68, 2.12), (0.78, 2.28), (1, 2.45), (1.1, 3.2)), 0.2, 2.5),
    "supercap": Kind(((0, 0), (2, 5.4)), 0.0005, 2.7),
}
# fmt: on


def along(curve: Curve, x: float) -> float:
    upper = bisect_right(curve, (x,))
    if upper in (0, len(curve)):
        return curve[0 if upper == 0 else -1][1]
    (x0, y0), (x1, y1) = curve[upper - 1], curve[upper]
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0)


class Cell:
    """One simulated cell."""

    def __init__(self, kind: Kind, capacity_ah: float, resistance_ohm: float, soc: float, temperature_c: float):
        self.kind = kind
        self.capacity_ah = capacity_ah
        self.resistance_at_25c_ohm = resistance_ohm
        self.soc = soc
        self.temperature_c = temperature_c
        self.current_a = self.self_discharge_a = self.heating_w = 0.0
        self._polarisation_v = 0.0
        self._heat_capacity_j_per_k = max(10.0, HEAT_CAPACITY_J_PER_K_WH * capacity_ah * kind.full_v)
        self.advance(0.0, temperature_c)

    @property
    def voltage_v(self) -> float:
        return self.emf_v + self.current_a * self.resistance_ohm

    def advance(self, elapsed_s: float, ambient_c: float) -> None:
        current_a = self.current_a
        warmth = 2 ** ((25 - min(self.temperature_c, 45)) / RESISTANCE_DOUBLES_K)
        self.resistance_ohm = self.resistance_at_25c_ohm * warmth
        self.soc += (current_a - self.self_discharge_a) * elapsed_s / 3600 / self.capacity_ah
        settled_v = current_a * self.resistance_ohm / 2
        self._polarisation_v += (settled_v - self._polarisation_v) * -math.expm1(-elapsed_s / RELAXATION_S)
        heat_w = current_a * (current_a * self.resistance_ohm + self._polarisation_v) + self.heating_w
        settled_c = ambient_c + heat_w * COOLING_S / self._heat_capacity_j_per_k
        self.temperature_c += (settled_c - self.temperature_c) * -math.expm1(-elapsed_s / COOLING_S)
        self.ocv_v = along(self.kind.ocv, self.soc)
        self.emf_v = self.ocv_v + self._polarisation_v
