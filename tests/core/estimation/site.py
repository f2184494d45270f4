"""Weeks of a home battery on the simulator's cell, with the faults and losses that the estimator is not told of."""

import math
import random
from statistics import fmean, median
from typing import NamedTuple

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.estimator import Estimator
from bmsd.sim.cell import KINDS, Cell
from tests.core.estimation.house import AH, DAY_S, feed, pack_of

ROW_S = 240
HYSTERESIS_V = {"lfp": 0.012, "nimh": 0.025}
DIFFUSION_S, DIFFUSION_OF_OHMIC = 3600.0, 1.5  # A slow polarisation, which the simulator's cell lacks.


class Score(NamedTuple):
    rms: float
    inside: float  # The share of the time for which the truth is inside the claim.
    claim: float  # The median.


class Site:
    """`cell` is the kind that is really there, and `efficiency` the share of a charge that it keeps when half full."""

    def __init__(self, chemistry, soc, cell=None, fraction=1.0, ambient_c=20.0, efficiency=1.0, seed=0, offset_c=0.001):
        name = cell or chemistry
        self.cell = Cell(KINDS[name], AH * fraction, KINDS[name].ohm_ah / AH, soc, ambient_c)
        self.ambient_c, self.efficiency, self.offset_c = ambient_c, efficiency, offset_c
        self.estimator = Estimator(LiveConfig(pack_of(chemistry)))
        self.is_stuck = False  # The current sensor reads its zero, whatever flows.
        self.rows = []
        self._draw, self._hysteresis_v = random.Random(seed), HYSTERESIS_V.get(name, 0.0)
        self._side = self._slow_a = 0.0
        self.flow(0.0, 0.0)

    def live(self, days, full_every=0, floor=0.3, ceiling=0.85):
        self.rows = []
        for day in range(1, days + 1):
            is_bright = full_every and day % full_every == 0
            sun_c, top = (0.4, 0.999) if is_bright else (self._draw.uniform(0.06, 0.2), ceiling)
            for time_s in range(0, DAY_S, ROW_S):
                sun = math.sin(math.pi * (time_s / 3600 - 8) / 8) if 8 <= time_s / 3600 <= 16 else 0.0
                c_rate, soc = sun_c * sun - self._draw.choice([0.01, 0.02, 0.05]), self.cell.soc
                self.flow(min(c_rate, 2 * max(0.0, top - soc)) if c_rate > 0 or soc > floor else 0.0)
        return self.score()

    def score(self):
        errors, claims = zip(*self.rows, strict=True)
        inside = fmean(abs(error) <= claim for error, claim in self.rows)
        return Score(math.sqrt(fmean(error**2 for error in errors)), inside, median(claims))

    def flow(self, c_rate, elapsed_s=ROW_S):
        cell = self.cell
        cell.current_a = AH * c_rate
        # Gassing takes more of a charge the fuller the cell is.
        cell.self_discharge_a = max(0.0, cell.current_a) * (1 - self.efficiency) * 2 * cell.soc
        cell.advance(elapsed_s, self.ambient_c)
        self._side += (math.copysign(1, c_rate) - self._side) * min(1, abs(c_rate) * elapsed_s / 120)
        self._slow_a += (cell.current_a - self._slow_a) * -math.expm1(-elapsed_s / DIFFUSION_S)
        cell_v = cell.voltage_v + self._hysteresis_v * self._side + self._draw.gauss(0, 0.001)
        cell_v += DIFFUSION_OF_OHMIC * cell.resistance_ohm * self._slow_a
        read_a = AH * (self.offset_c + 1.01 * c_rate * (not self.is_stuck))
        feed(self.estimator, read_a, [round(cell_v, 3)], elapsed_s, cell.temperature_c)
        estimate = self.estimator.estimate
        self.rows.append((estimate.soc_pct - 100 * cell.soc, estimate.soc_uncertainty_pct))
