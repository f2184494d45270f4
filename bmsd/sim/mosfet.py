"""The P-MOSFET of a linear balancer, with its series resistor."""

import math
import random
from typing import NamedTuple

ON_OHM = 0.075  # Fairchild's NDP6020P sheet, rev. C1, gives this at 2.5 V of gate drive.
THRESHOLDS_V = (0.4, 1.0)  # The same sheet's range.
RATED_AT_V = 3.6
MAX_POWER_W = 0.75


class Mosfet(NamedTuple):
    """Its current grows exponentially under the threshold, and in a straight line above it."""

    threshold_v: float
    transconductance_a_per_v: float  # With a cell of RATED_AT_V.
    knee_v: float  # The width of the bend between the two.

    def current_a(self, cell_v: float, drive_v: float, resistor_ohm: float) -> float:
        excess_v = drive_v - self.threshold_v
        overdrive_v = max(excess_v, 0.0) + self.knee_v * math.log1p(math.exp(-abs(excess_v) / self.knee_v))
        channel_a = self.transconductance_a_per_v * overdrive_v * cell_v / RATED_AT_V
        return min(channel_a, cell_v / (resistor_ohm + ON_OHM))


# It is fitted to the currents in Kivrak, Özer and Oğuz, 2020, whose part begins to conduct at 2.2 V.
PAPERS_PART = Mosfet(threshold_v=2.335, transconductance_a_per_v=0.55, knee_v=0.11)


def within_power_a(wanted_a: float, cell_v: float, resistor_ohm: float) -> float:
    """What a regulator holds instead, if the MOSFET would take more than MAX_POWER_W at the wanted current."""
    if wanted_a * (cell_v - wanted_a * resistor_ohm) <= MAX_POWER_W:
        return wanted_a
    return (cell_v - math.sqrt(cell_v**2 - 4 * resistor_ohm * MAX_POWER_W)) / (2 * resistor_ohm)


def data_sheet_parts(count: int, seed: int) -> list[Mosfet]:
    """Each has its own threshold. The slope and the knee are estimates, from the on-resistance and a typical part."""
    draw = random.Random(seed)
    return [Mosfet(draw.uniform(*THRESHOLDS_V), 1 / ON_OHM, knee_v=0.05) for _ in range(count)]
