"""What the nodes measure: the plant's truth, with noise, ripple, skew and whatever is wrong with each sensor."""

import math
import random

from bmsd.config.sim import SensorError
from bmsd.sim.plant import Plant, nth

LOOSE_WIRE_SHIFT = 0.1  # A loose sense wire raises the cell below it, and lowers the one above, by this fraction.


class Sensors:
    def __init__(self, plant: Plant) -> None:
        self.plant, self._sim = plant, plant.pack.sim
        self._random = random.Random(self._sim.seed)
        self._onsets: dict[str, tuple[SensorError, float, float]] = {}  # Each error, when it began, and the reading.

    def cell_v(self, index: int, gain: float = 1.0) -> float | None:
        """What a node's ADC sees at the end of the cell's leads."""
        plant, sim = self.plant, self._sim
        conditions, cell, bleed_a = plant.conditions, plant.cells[index], plant.bleed_a
        if (forced := conditions.cell_reads_v.get(index + 1)) is not None:
            return None if isinstance(forced, str) else forced
        # A lead is shared with the neighbour, whose bleed flows through it the other way.
        neighbours_a = sum(bleed_a[max(0, index - 1) : index + 2]) - bleed_a[index]
        # Within a sample's age, only the drop across the cell's resistance changes much.
        skew_a = plant.current_ago_a(nth(sim.cell_age_ms, index) / 1000) - plant.current_a
        value = cell.voltage_v + (skew_a + self._ripple_a()) / plant.pack.strings * cell.resistance_ohm
        value -= sim.lead_ohm * (2 * bleed_a[index] - neighbours_a)
        value *= gain * (1 + nth(sim.gain_error_pct, index) / 100)
        if (loose := conditions.loose_wire_above_cell) in (index, index + 1):
            value *= 1 + (LOOSE_WIRE_SHIFT if loose == index + 1 else -LOOSE_WIRE_SHIFT)
        return self._with_error(f"cell {index + 1}", value + self._random.gauss(0, sim.noise_mv / 1000))

    def bleed_a(self, index: int) -> float:
        return max(0.0, self.plant.bleed_a[index] + self._random.gauss(0, self._sim.noise_mv / 1000))

    def temperature_c(self, sensor: int, cell: int) -> float | None:
        plant = self.plant
        if (forced := plant.conditions.sensor_reads_c.get(sensor + 1)) is not None:
            return None if isinstance(forced, str) else forced
        is_air = sensor + 1 == plant.pack.sensors.ambient
        true_c = plant.conditions.ambient_c if is_air else plant.cells[cell].temperature_c
        return self._with_error(f"temperature {sensor + 1}", true_c + self._random.gauss(0, self._sim.noise_mv / 10))

    def current_a(self) -> float | None:
        plant, sim = self.plant, self._sim
        noise_a = self._random.gauss(0, sim.noise_mv / 1000 * plant.pack.capacity_ah)
        ripple_a = 0.0 if plant.conditions.current_is_mean else self._ripple_a()
        sampled_a = plant.current_ago_a(sim.current_age_ms / 1000)
        return self._with_error("current", sampled_a + ripple_a + sim.current_offset_a + noise_a)

    def pack_v(self) -> float | None:
        ripple_v = self._ripple_a() * sum(cell.resistance_ohm for cell in self.plant.cells) / self.plant.pack.strings**2
        return self._with_error("pack voltage", self.plant.voltage_v + ripple_v)

    def load_v(self) -> float | None:
        return self._with_error("load voltage", self.plant.load_v)

    def _ripple_a(self) -> float:
        """It is far faster than any poll, so each sample catches it at a phase of its own."""
        conditions = self.plant.conditions
        peak_a = 0.0 if conditions.load_shorted else conditions.ripple * self.plant.current_a
        return peak_a and peak_a * math.sin(math.tau * self._random.random())

    def _with_error(self, name: str, value: float) -> float | None:
        error, now_s = self.plant.conditions.sensor_errors.get(name), self.plant.time_s
        if error is None:
            self._onsets.pop(name, None)
            return value
        if name not in self._onsets or self._onsets[name][0] != error:
            self._onsets[name] = error, now_s, value
        _, since_s, first = self._onsets[name]
        if self._random.random() >= error.share:
            return value
        if error.reads == "nothing":
            return None
        if error.reads is not None:
            value = first if error.reads == "frozen" else error.reads
        drift = error.drift_per_h * (now_s - since_s) / 3600
        return error.gain * value + error.offset + drift + self._random.gauss(0, error.noise)
