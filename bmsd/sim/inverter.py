"""A hybrid inverter with a solar array and a house. Its frames are in inverter_ports.py."""

import math

from bmsd.bus.link import Link
from bmsd.config.inverter import Inverter
from bmsd.sim.inverter_ports import PORTS
from bmsd.sim.plant import Plant

RESPONSE_S = 2.0
GRID_CHARGE_C_RATE = 0.1


class SimInverter:
    def __init__(self, settings: Inverter, plants: list[Plant], link: Link) -> None:
        self.conditions, self._plants, self._link = settings.sim, plants, link
        self.port = PORTS[settings.dialect](settings)
        self.current_a = 0.0
        self._beat_s = self._time_s = 0.0
        self._pass_on, link.on_frame = link.on_frame, self._on_frame

    @property
    def limits(self) -> tuple[float, float, float]:
        """The CVL, the CCL and the DCL, as it last read them."""
        return self.port.limits

    @property
    def is_standing_by(self) -> bool:
        return self.port.has_alarm

    @property
    def hour(self) -> float:
        return (self.conditions.start_hour + self._time_s / 3600) % 24

    def advance(self, elapsed_s: float) -> None:
        self._time_s += elapsed_s
        self.port.unheard_s += elapsed_s
        if self._time_s >= self._beat_s:
            self._beat_s = self._time_s + 1
            self._link.maintain()
            for frame in self.port.speak():
                self._link.send(*frame)
        if not self.port.moves_power:
            return

        conditions, hour = self.conditions, self.hour
        solar_w = conditions.solar_peak_w * max(0.0, math.sin(math.pi * (hour - 6) / 12))
        house_w = conditions.house_w * (3 if 18 <= hour < 21 else 1)
        self.convert(solar_w - house_w, elapsed_s)

    def hear(self, limits: tuple[float, float, float]) -> None:
        self.port.take_limits(*limits, self.port.empty_v)

    def convert(self, surplus_w: float, elapsed_s: float) -> None:
        """Move towards putting that power into the packs, as far as the limits let it."""
        sources = [plant.source for plant in self._plants]
        wanted_a = 0.0 if self.is_standing_by else surplus_w / sources[0][0]
        if self.conditions.obeys_limits:
            wanted_a = self._limited_a(wanted_a, sources)
        self.current_a += (wanted_a - self.current_a) * -math.expm1(-elapsed_s / RESPONSE_S)

        # The bus settles at the voltage where the packs take that current between them.
        low_v, high_v = 0.5 * sources[0][0], 1.5 * sources[0][0]
        for _ in range(30 if len(sources) > 1 else 0):
            middle_v = (low_v + high_v) / 2
            is_low = sum(self._currents_a(sources, middle_v)) < self.current_a
            low_v, high_v = (middle_v, high_v) if is_low else (low_v, middle_v)
        shares_a = self._currents_a(sources, low_v) if len(sources) > 1 else [self.current_a]
        for plant, current_a in zip(self._plants, shares_a, strict=True):
            plant.inverter_a = current_a

    def _limited_a(self, wanted_a: float, sources: list[tuple[float, float]]) -> float:
        port = self.port
        if port.unheard_s >= port.gives_up_s:
            return 0.0
        full_v, charge_a, discharge_a = port.limits
        if self.conditions.ignores_zero_limits and port.soc_pct is not None:
            # Like a Deye or a Solis, it takes zero for no limit, and goes by the state of charge and the voltages.
            to_empty_a = max(0.0, -sum(self._currents_a(sources, port.empty_v)))
            charge_a = 0.0 if port.soc_pct >= 100 else charge_a or math.inf
            discharge_a = min(discharge_a or math.inf, to_empty_a)
            if port.soc_pct <= 0:
                wanted_a = max(wanted_a, GRID_CHARGE_C_RATE * sum(plant.pack.capacity_ah for plant in self._plants))
        to_full_a = max(0.0, sum(self._currents_a(sources, full_v)))
        return max(-discharge_a, min(wanted_a, charge_a, to_full_a))

    def _currents_a(self, sources: list[tuple[float, float]], bus_v: float) -> list[float]:
        pairs = zip(self._plants, sources, strict=True)
        return [plant.passes((bus_v - emf_v) / resistance_ohm) for plant, (emf_v, resistance_ohm) in pairs]

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        self.port.read(frame_id, data)
        self._pass_on(frame_id, data)
