"""A JK BMS with V2 firmware."""

import struct
from collections.abc import Iterator
from functools import partial

from bmsd.bus.link import EXTENDED_ID, Frame
from bmsd.config.devices import Jk
from bmsd.sim.devices.device import Seat, clamped
from bmsd.sim.devices.own_bms import OwnBms

SWITCH_COMMAND_ID = EXTENDED_ID | 0x18F0_F428
# The lowest bit of each alarm's level, of which 1 is the worst.
ALARM_BITS = {"charge": 0, "discharge": 2}  # A high cell, and a low one.
INTERNAL_ALARM_BIT = 28


class JkBms(OwnBms):
    def __init__(self, settings: Jk, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._address, self._fitted = settings.address, settings.temperatures
        self.broadcasts = [(0.1, self._summary), (0.5, self._switches), (1.0, self._temperatures), (1.5, self._cells)]
        self.handlers = {SWITCH_COMMAND_ID: partial(self.forbid, SWITCH_COMMAND_ID)}

    def _summary(self) -> Iterator[Frame]:
        pack_v, current_a = self.sensors.pack_v(), self.current_a()
        soc_pct = clamped(self._soc_pct, 0, 100)
        if pack_v is not None and current_a is not None:
            words = clamped(10 * pack_v, 0, 0xFFFF), clamped(10 * (current_a + 400), 0, 0xFFFF)
            yield self._frame(0x2F4, struct.pack("<HHB", *words, soc_pct))
        numbered = [(clamped(1000 * volts, 0, 0xFFFF), number) for number, volts in enumerate(self._true_cells_v(), 1)]
        yield self._frame(0x4F4, struct.pack("<HBHB", *max(numbered), *min(numbered)))
        alarms = sum(1 << ALARM_BITS[way] for way in self._tripped) | (self.fault == "error") << INTERNAL_ALARM_BIT
        if alarms:
            yield self._frame(0x7F4, struct.pack("<I", alarms))

    def _switches(self) -> Iterator[Frame]:
        yield self._frame(0x18F5_28F4, bytes([("charge" not in self._open) | ("discharge" not in self._open) << 1]))

    def _temperatures(self) -> Iterator[Frame]:
        values_c = {sensor: self.temperature_c(position) for position, sensor in enumerate(self._fitted)}
        raw = {sensor: clamped(value_c + 50, 1, 0xFE) for sensor, value_c in values_c.items() if value_c is not None}
        yield self._frame(0x18F2_28F4, bytes([0x10, *(raw.get(sensor, 0) for sensor in range(1, 6))]))
        yield self._frame(0x18F4_28F4, struct.pack("<I2xB", int(self.plant.time_s), 100))

    def _cells(self) -> Iterator[Frame]:
        cells_mv = [clamped(1000 * (self.sensors.cell_v(index) or 0), 0, 0xFFFF) for index in self.seat.cells]
        for first in range(0, len(cells_mv), 4):
            four = cells_mv[first : first + 4]
            yield self._frame(0x18E0_28F4 + first // 4 * 0x10000, struct.pack(f"<{len(four)}H", *four))

    def _frame(self, base_id: int, payload: bytes) -> Frame:
        return (base_id + self._address) | EXTENDED_ID * (base_id > 0x7FF), payload.ljust(8, b"\0")
