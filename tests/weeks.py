"""Weeks of a house battery from the simulator's cells, in long steps. The cells differ as healthy ones do."""

import math
import random
from statistics import median

from bmsd.core.estimation.outliers.diagnosis import diagnose
from bmsd.core.estimation.outliers.least_squares import finish
from bmsd.core.types import Readings
from bmsd.logs.report.gather import gather
from bmsd.sim.cell import KINDS, Cell
from bmsd.store.writer import Store
from tests.support import config_of

DAY_S, CAPACITY_AH, BLEED_OHM = 86_400, 100.0, 10.0
HYSTERESIS_V = {"lfp": 0.012}


class House:
    def __init__(self, chemistry, cells=8, seed=0, step_s=600, soc_range=(0.25, 1.0), bleeds=False, offset_a=0.3):
        balancing = {"balancer": "resistor", "resistor_ohm": BLEED_OHM}
        self.settings = {"chemistry": chemistry, "cells": cells, "capacity_ah": CAPACITY_AH, "balancing": balancing}
        self.settings["nodes"] = [{"id": 1, "count": math.ceil(cells / 16), "cells": min(cells, 16)}]
        self.pack, self.kind = config_of(**self.settings).packs["main"], KINDS[chemistry]
        self.draw, self.step_s, self.soc_range = random.Random(seed), step_s, soc_range
        self.bleeds, self.offset_a = bleeds, offset_a
        self.cells = [self.new_cell(sum(soc_range) / 2) for _ in range(cells)]
        self.now_s = self.sun_c = self.hysteresis = 0.0
        self.bleed_a, self.rows = {}, []

    def new_cell(self, soc):
        spread = self.draw.uniform
        ohm = self.kind.ohm_ah / CAPACITY_AH * spread(0.95, 1.05)
        cell = Cell(self.kind, CAPACITY_AH * spread(0.98, 1.02), ohm, soc + spread(-0.015, 0.015), 20.0)
        cell.self_discharge_a = CAPACITY_AH * spread(0.01, 0.03) / (30 * 24)
        cell.error_v, cell.warmer_k, cell.joint_ohm = spread(-0.004, 0.004), spread(-2, 2), 0.0
        return cell

    def leak(self, number, pct_per_day):
        self.cells[number - 1].self_discharge_a += CAPACITY_AH * pct_per_day / 2400

    def fade(self, number, pct):
        self.cells[number - 1].capacity_ah *= 1 - pct / 100

    def loosen(self, number, mv_at_1c):
        self.cells[number - 1].joint_ohm = mv_at_1c / 1000 / CAPACITY_AH

    def live(self, days):
        for _ in range(round(days * DAY_S / self.step_s)):
            self.step()
        return self

    def step(self):
        draw, cells, days = self.draw, self.cells, self.now_s / DAY_S
        if self.now_s % DAY_S == 0:
            self.sun_c = draw.choice([0.05, 0.1, 0.15, 0.35])
        c_rate = self.sun_c * max(0.0, -math.cos(math.tau * days)) - draw.choice([0.01, 0.02, 0.02, 0.03, 0.12])
        socs, (low, high) = [cell.soc for cell in cells], self.soc_range
        c_rate = min(max(c_rate, min(0.0, 3 * (low - min(socs)))), max(0.0, 3 * (high - max(socs))))
        ambient_c = 18 + 8 * math.sin(math.tau * days / 365) - 3 * math.cos(math.tau * days)
        self.hysteresis += (math.copysign(1, c_rate) - self.hysteresis) * min(1, abs(c_rate) * self.step_s / 120)
        is_bleeding = self.bleeds and c_rate >= 0 and self.now_s % 3600 >= 1200
        ahead = [index for index, soc in enumerate(socs) if is_bleeding and soc > min(socs) + 0.005]
        self.bleed_a = {index: -cells[index].voltage_v / BLEED_OHM for index in ahead}
        for index, cell in enumerate(cells):
            cell.current_a = CAPACITY_AH * c_rate + self.bleed_a.get(index, 0.0)
            cell.advance(self.step_s, ambient_c + cell.warmer_k)
        self.now_s += self.step_s

        common_v = HYSTERESIS_V.get(self.pack.chemistry, 0.0) * self.hysteresis
        cell_v = [
            round(c.voltage_v + common_v + c.current_a * c.joint_ohm + c.error_v + draw.gauss(0, 0.001), 3)
            for c in cells
        ]
        offset_a = self.offset_a * (1 + 0.02 * (ambient_c - 18))
        probes_c = [cells[0].temperature_c, cells[-1].temperature_c]
        self.rows.append((self.now_s, 1.01 * CAPACITY_AH * c_rate + offset_a, cell_v, probes_c, self.bleed_a))

    def replace(self, number, soc_ahead):
        self.cells[number - 1] = self.new_cell(median(cell.soc for cell in self.cells) + soc_ahead)

    def readings(self):
        for time_s, current_a, cell_v, probes_c, bleed_a in self.rows:
            levels_pct = [100 * (index in bleed_a) for index in range(len(cell_v))]
            yield time_s, Readings(cell_v, probes_c, current_a, levels_pct)

    def log_only_trips(self):
        """As a car's logger does: 50 minutes in every five hours, and nothing of the balancers."""
        self.rows = [(*row[:4], None) for row in self.rows if row[0] % (5 * 3600) < 3000]
        return self

    def diagnosis(self):
        return finish(diagnose(self.pack, *gather(self.pack, self.rows[-30 * DAY_S // self.step_s :])))

    def found(self):
        return {(finding.name, finding.cell) for finding in self.diagnosis().findings}


FAILING = {("self_discharge", 2), ("low_capacity", 5), ("high_resistance", 7)}


def failing(chemistry, **options):
    house = House(chemistry, **options)
    house.leak(2, 0.4)
    house.fade(5, 15)
    house.loosen(7, 60)
    return house


def remember(house, state_dir):
    """Leaves the house's evidence where a daemon would have, for a pack on node 1."""
    points, _ = gather(house.pack, house.rows)
    saved = {"version": 1, "pack": [house.pack.chemistry, house.pack.cells, CAPACITY_AH], "points": points}
    store = Store(state_dir)
    store.remember_all({("main", "nodes"): ["node 1"], ("main", "cell_health"): saved})
    store.close()
