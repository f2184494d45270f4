"""Days of a home battery whose cell is of another make than the built-in model, as the estimator alone sees them."""

import math
import random
from statistics import fmean, median

from bmsd.config.live import LiveConfig
from bmsd.core.curves import interpolate
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.safety.measurements import Measurements, single
from bmsd.core.types import CURRENT, Subject
from tests.support import config_of

AH, ROW_S, DAY_S = 100, 240, 86_400


def pack_of(chemistry, cells=1, **keys):
    return config_of(chemistry=chemistry, cells=cells, capacity_ah=AH, **keys).packs["main"]


def feed(estimator, current_a, cell_v, elapsed_s, temperature_c=25.0):
    cells = single(Subject("cell"), min(cell_v))
    cells.values, cells.high = cell_v, max(cell_v)
    temperatures = single(Subject("temperature"), temperature_c)
    unknown = {CURRENT} if current_a is None else set()
    estimator.fed_s = getattr(estimator, "fed_s", 0.0) + elapsed_s
    measured = Measurements(cells, temperatures, cell_v, current_a, sum(cell_v), {}, unknown)
    return estimator.step(measured, {}, elapsed_s, estimator.fed_s)


class House:
    """`makes` is how far its curve is from the model's, in what separates makes."""

    def __init__(self, chemistry, soc, makes, offset_c, seed=0, **keys):
        self.pack, self.soc, self.offset_c = pack_of(chemistry, **keys), soc, offset_c
        self.estimator = Estimator(LiveConfig(self.pack))
        self._lift_v, self._draw = makes * {"nmc": 0.05, "lfp": 0.02}[chemistry], random.Random(seed)
        self._read(0.0, 0.0)

    def ocv_v(self, soc):
        model = self.pack.cell_model
        return interpolate(model.ocv_soc_pct, model.ocv_v, 100 * soc) + self._lift_v * math.sin(math.pi * soc) ** 0.5

    def live(self, days, full_every=0):
        """Returns the RMS error, the share of the time inside the claim, and the median claim."""
        errors, claims = [], []
        for day in range(1, days + 1):
            is_bright = full_every and day % full_every == 0
            sun_c, top = (0.4, 0.999) if is_bright else (self._draw.uniform(0.06, 0.2), 0.85)
            for time_s in range(0, DAY_S, ROW_S):
                sun = math.sin(math.pi * (time_s / 3600 - 8) / 8) if 8 <= time_s / 3600 <= 16 else 0.0
                c_rate = sun_c * sun - self._draw.choice([0.01, 0.02, 0.05])
                c_rate = min(c_rate, 3 * max(0.0, top - self.soc)) if c_rate > 0 or self.soc > 0.3 else 0.0
                self._read(c_rate, ROW_S)
                errors.append(self.estimator.estimate.soc_pct - 100 * self.soc)
                claims.append(self.estimator.estimate.soc_uncertainty_pct)
        inside = fmean(abs(error) <= claim for error, claim in zip(errors, claims, strict=True))
        return math.sqrt(fmean(error**2 for error in errors)), inside, median(claims)

    def restart(self, pack=None):
        saved, self.estimator = self.estimator.save(), Estimator(LiveConfig(pack or self.pack))
        self.estimator.restore(saved)
        return self._read(0.0, 0.0)

    def _read(self, c_rate, elapsed_s):
        self.soc += c_rate * elapsed_s / 3600
        cell_v = self.ocv_v(self.soc) + 0.12 * c_rate + self._draw.gauss(0, 0.001)
        return feed(self.estimator, AH * (1.01 * c_rate + self.offset_c), [cell_v], elapsed_s)
