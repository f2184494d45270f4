"""A 48 V battery that speaks Pylontech. Like a real one, it ends its charge under bmsd's own target."""

import struct
from collections.abc import Iterator

from bmsd.bus.link import Frame
from bmsd.config.devices import Pylontech
from bmsd.sim.devices.device import Seat, clamped
from bmsd.sim.devices.own_bms import OwnBms

UNDER_TARGET_V, OVER_FLOOR_V = 0.03, 0.27  # For LFP, these give a US5000's 52.8 V and 45 V.
C_RATE = 0.5
CHARGE_NOW_PCT = 9


class PylontechBattery(OwnBms):
    def __init__(self, settings: Pylontech, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._frames = settings.sim.frames
        self.broadcasts = [(1.0, self._round)]

    def _round(self) -> Iterator[Frame]:
        pack, soc_pct = self.plant.pack, clamped(self._soc_pct, 0, 100)
        may_charge = "charge" not in self._open and soc_pct < 100
        may_discharge = "discharge" not in self._open
        limit = clamped(10 * C_RATE * pack.capacity_ah, 0, 0x7FFF)
        full, empty = (
            round(10 * pack.cells * v) for v in (pack.target_v - UNDER_TARGET_V, pack.floor_v + OVER_FLOOR_V)
        )
        yield 0x351, struct.pack("<HhhH", full, limit * may_charge, limit * may_discharge, empty)
        yield 0x355, struct.pack("<HH", soc_pct, 100)
        pack_v, current_a, temperature_c = self.sensors.pack_v(), self.current_a(), self.temperature_c(0)
        if pack_v is not None and current_a is not None and temperature_c is not None:
            words = (clamped(value, -0x8000, 0x7FFF) for value in (100 * pack_v, 10 * current_a, 10 * temperature_c))
            yield 0x356, struct.pack("<hhh", *words)

        is_high, is_low, is_broken = "charge" in self._tripped, "discharge" in self._tripped, self.fault == "error"
        if self._frames == "v1.3":
            yield 0x35A, struct.pack("<I4x", is_high << 2 | is_low << 4 | is_broken << 22)
        else:
            yield 0x359, struct.pack("<H2xB2s", is_high << 1 | is_low << 2 | is_broken << 11, 1, b"PN")
            yield 0x35C, bytes([may_charge << 7 | may_discharge << 6 | (soc_pct <= CHARGE_NOW_PCT) << 4, 0])
        yield 0x35E, b"PYLON   "
        if self._frames == "with-extremes":
            cells_mv = [clamped(1000 * (self.sensors.cell_v(index) or 0), 0, 0xFFFF) for index in self.seat.cells]
            kelvin = clamped((temperature_c or 0) + 273.15, 0, 0xFFFF)
            yield 0x373, struct.pack("<4H", min(cells_mv), max(cells_mv), kelvin, kelvin)
