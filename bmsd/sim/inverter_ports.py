"""The simulated inverter's battery port, in each dialect. Frames are read and written by hand, not through our DBCs."""

import math
import struct

from bmsd.bus.link import EXTENDED_ID, Frame
from bmsd.config.inverter import Inverter


class BatteryPort:
    """Keeps what the battery last said. This base class only listens, as a vehicle's controller does."""

    gives_up_s = math.inf  # No high-voltage inverter is known to stop when its battery falls silent.
    moves_power = False

    def __init__(self, settings: Inverter) -> None:
        self._settings = settings
        self.limits = (0.0, 0.0, 0.0)  # The CVL, the CCL and the DCL.
        self.empty_v = math.inf
        self.soc_pct: float | None = None
        self.has_alarm = False
        self.unheard_s = math.inf

    def speak(self) -> list[Frame]:
        """What it sends once a second."""
        return []

    def take_limits(self, full_v: float, charge_a: float, discharge_a: float, empty_v: float) -> None:
        self.limits = (full_v, charge_a, discharge_a)
        self.empty_v = empty_v
        self.unheard_s = 0.0

    def read(self, frame_id: int, data: bytes) -> None:
        if frame_id == 0x351 and len(data) == 8:
            self.take_limits(*(tenths / 10 for tenths in struct.unpack("<HhhH", data)))
        if frame_id == 0x355:
            self.soc_pct = int.from_bytes(data[:2], "little")


class LowVoltagePort(BatteryPort):
    """Sends a heartbeat, and stops soon after the battery falls silent."""

    gives_up_s = 3.0
    moves_power = True

    def speak(self) -> list[Frame]:
        return [(0x305, bytes(8))]


class SmaPort(LowVoltagePort):
    """Also stands by on any alarm."""

    def read(self, frame_id: int, data: bytes) -> None:
        super().read(frame_id, data)
        if frame_id == 0x35A:
            # The first four bytes are alarms of two bits each, and 1 raises one.
            self.has_alarm = any(byte >> shift & 3 == 1 for byte in data[:4] for shift in (0, 2, 4, 6))


class BydPort(BatteryPort):
    """Asks for the battery's identity until it has it, and then only gives its own name."""

    moves_power = True
    _knows_the_maker = False

    def speak(self) -> list[Frame]:
        return [(0x151, b"\x00BMSDSIM" if self._knows_the_maker else b"\x01" + bytes(7))]

    def read(self, frame_id: int, data: bytes) -> None:
        if frame_id == 0x110 and len(data) == 8:
            full_v, empty_v, discharge_a, charge_a = (tenths / 10 for tenths in struct.unpack(">4H", data))
            self.take_limits(full_v, charge_a, discharge_a, empty_v)
        if frame_id == 0x150:
            self.soc_pct = int.from_bytes(data[:2], "big") // 100
        if frame_id == 0x2D0:
            self._knows_the_maker = data[1:4] == b"BYD"


class PylontechHvPort(BatteryPort):
    """Polls for the battery's readings."""

    moves_power = True

    def speak(self) -> list[Frame]:
        return [(EXTENDED_ID | 0x4200, bytes(8))]

    def read(self, frame_id: int, data: bytes) -> None:
        message = frame_id - EXTENDED_ID - self._settings.address if len(data) == 8 else None
        if message == 0x4210:
            self.soc_pct = data[6]
        if message == 0x4220:
            full, empty, charge, discharge = struct.unpack("<4H", data)
            sign = -1 if self._settings.discharge_limit_is_negative else 1
            self.take_limits(full / 10, (charge - 30_000) / 10, sign * (discharge - 30_000) / 10, empty / 10)


PORTS: dict[str, type[BatteryPort]] = {
    "pylontech": LowVoltagePort,
    "sma": SmaPort,
    "victron": LowVoltagePort,
    "byd": BydPort,
    "pylontech-hv": PylontechHvPort,
    "simpbms": BatteryPort,
}
