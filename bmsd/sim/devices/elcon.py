"""An Elcon or TC charger."""

import math
import struct
from collections.abc import Iterator

from bmsd.bus.link import EXTENDED_ID, Frame
from bmsd.config.devices import Elcon
from bmsd.sim.devices.device import Seat, SimDevice, clamped

TIME_OUT_S = 5.0


class ElconCharger(SimDevice):
    def __init__(self, settings: Elcon, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._address = settings.address
        self._asked, self._unheard_s = (0.0, 0.0), math.inf
        self.broadcasts = [(1.0, self._status)]
        self.handlers = {EXTENDED_ID | 0x1806_00F4 | self._address << 8: self._on_command}

    def advance(self, elapsed_s: float) -> None:
        self._unheard_s += elapsed_s
        is_on = self._unheard_s < TIME_OUT_S and self.fault != "error"
        self.plant.setpoint = self._asked if is_on else (0.0, 0.0)

    def _on_command(self, data: bytes) -> None:
        if len(data) == 8:
            decivolts, deciamps, stop, heating = struct.unpack(">HHBB2x", data)
            self._asked = (0.0, 0.0) if stop or heating else (decivolts / 10, deciamps / 10)
            self._unheard_s = 0.0

    def _status(self) -> Iterator[Frame]:
        plant = self.plant
        has_battery = plant.is_closed(plant.pack.relays.charge_path)
        flags = 0x01 * (self.fault == "error") | 0x08 * (not has_battery) | 0x10 * (self._unheard_s >= TIME_OUT_S)
        output = clamped(10 * plant.voltage_v * has_battery, 0, 0xFFFF), clamped(10 * plant.charger_a, 0, 0x7FFF)
        yield EXTENDED_ID | 0x18FF_5000 | self._address, struct.pack(">HHB3x", *output, flags)
