"""A hybrid inverter with a solar array and a house. It reads its frames by hand, not through our DBC."""

import math
import struct

from bmsd.bus.link import Link
from bmsd.config.inverter import Inverter
from bmsd.sim.plant import Plant

LIMITS_ID, ALARMS_ID, HEARTBEAT_ID = 0x351, 0x35A, 0x305
GIVES_UP_S, RESPONSE_S = 3.0, 2.0


class SimInverter:
    def __init__(self, settings: Inverter, plants: list[Plant], link: Link) -> None:
        self.conditions, self._plants, self._link = settings.sim, plants, link
        self.limits = (0.0, 0.0, 0.0)  # The CVL, the CCL and the DCL.
        self.current_a = 0.0
        self.is_standing_by = False
        self._stops_on_alarms = settings.dialect == "sma"
        self._unheard_s, self._beat_s, self._time_s = math.inf, 0.0, 0.0
        self._pass_on, link.on_frame = link.on_frame, self._on_frame

    @property
    def hour(self) -> float:
        return (self.conditions.start_hour + self._time_s / 3600) % 24

    def advance(self, elapsed_s: float) -> None:
        self._time_s, self._unheard_s = self._time_s + elapsed_s, self._unheard_s + elapsed_s
        if self._time_s >= self._beat_s:
            self._beat_s = self._time_s + 1
            self._link.maintain()
            self._link.send(HEARTBEAT_ID, bytes(8))

        conditions, hour = self.conditions, self.hour
        solar_w = conditions.solar_peak_w * max(0.0, math.sin(math.pi * (hour - 6) / 12))
        house_w = conditions.house_w * (3 if 18 <= hour < 21 else 1)
        self.convert(solar_w - house_w, elapsed_s)

    def hear(self, limits: tuple[float, float, float]) -> None:
        self.limits = limits
        self._unheard_s = 0.0

    def convert(self, surplus_w: float, elapsed_s: float) -> None:
        """Move towards putting that power into the packs, as far as the limits let it."""
        sources = [plant.source for plant in self._plants]
        wanted_a = 0.0 if self.is_standing_by else surplus_w / sources[0][0]
        if self.conditions.obeys_limits:
            limit_v, charge_a, discharge_a = self.limits if self._unheard_s < GIVES_UP_S else (0.0, 0.0, 0.0)
            to_limit_a = max(0.0, sum(self._currents_a(sources, limit_v)))
            wanted_a = max(-discharge_a, min(wanted_a, charge_a, to_limit_a))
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

    def _currents_a(self, sources: list[tuple[float, float]], bus_v: float) -> list[float]:
        pairs = zip(self._plants, sources, strict=True)
        return [plant.passes((bus_v - emf_v) / resistance_ohm) for plant, (emf_v, resistance_ohm) in pairs]

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        if frame_id == LIMITS_ID and len(data) == 8:
            limit_v, charge_a, discharge_a, _ = (tenths / 10 for tenths in struct.unpack("<HhhH", data))
            self.hear((limit_v, charge_a, discharge_a))
        if frame_id == ALARMS_ID and self._stops_on_alarms:
            # The first four bytes are alarms of two bits each, and 1 raises one.
            self.is_standing_by = any(byte >> shift & 3 == 1 for byte in data[:4] for shift in (0, 2, 4, 6))
        self._pass_on(frame_id, data)
