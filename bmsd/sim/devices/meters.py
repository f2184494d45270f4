"""Current sensors."""

import struct
from collections.abc import Iterator

from bmsd.bus.link import Frame
from bmsd.config.devices import IvtS, LemCab
from bmsd.sim.devices.crc import crc_remainder
from bmsd.sim.devices.device import Seat, SimDevice, clamped

S32 = -(2**31), 2**31 - 1


class IvtShunt(SimDevice):
    """Big-endian, it has the factory's periods. Little-endian, it has those that ZombieVerter stores."""

    def __init__(self, settings: IvtS, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._order = settings.byte_order
        self._inputs = {
            settings.pack_voltage_input: self.sensors.pack_v,
            settings.load_voltage_input: self.sensors.load_v,
        }
        self._counters = [0] * 4
        current_s, voltages_s = (0.02, 0.06) if self._order == "big" else (0.1, 0.1)
        self.broadcasts = [(current_s, lambda: [self._frame(0, self.current_a())]), (voltages_s, self._voltages)]

    def _voltages(self) -> Iterator[Frame]:
        for channel in (1, 2, 3):
            yield self._frame(channel, self._inputs[channel]() if channel in self._inputs else 0.0)

    def _frame(self, channel: int, value: float | None) -> Frame:
        self._counters[channel] = (self._counters[channel] + 1) % 16
        flags = 0x80 * (self.fault == "error") | 0x20 * (value is None)
        result = clamped(1000 * (value or 0), *S32).to_bytes(4, self._order, signed=True)
        return 0x521 + channel, bytes([channel, flags | self._counters[channel]]) + result


class LemSensor(SimDevice):
    def __init__(self, settings: LemCab, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._id = settings.id
        self._counter = 0
        frames = self._frames if settings.current_bits == 32 else self._frames_with_24_bits
        self.broadcasts = [(0.1, frames)]  # The slower of its two rates.

    def _frames(self) -> Iterator[Frame]:
        current_a = self.current_a()
        is_faulty = current_a is None or self.fault == "error"
        status = (0x42 << 1 | 1) if is_faulty else 0xC8  # A healthy one's is not always 0.
        yield self._id, struct.pack(">IB3s", 2**31 + clamped(1000 * (current_a or 0), *S32), status, b"\x12\x05\x32")

    def _frames_with_24_bits(self) -> Iterator[Frame]:
        current_a = self.current_a()
        is_faulty = current_a is None or self.fault == "error"
        self._counter = (self._counter + 1) % 16
        current = clamped(2**23 + 1000 * (current_a or 0), 0, 2**24 - 1).to_bytes(3, "big")
        data = bytes([self._counter << 4 | is_faulty << 1]) + current + bytes(3)
        yield self._id, data + bytes([crc_remainder(data, initial=0xFF) ^ 0xFF])
