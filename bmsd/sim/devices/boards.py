"""Cell boards from cars. Where nobody knows what a real one does, these do the worst: they never stop bleeding."""

import asyncio
import struct
from collections.abc import Iterator
from functools import partial

from bmsd.bus.link import Frame
from bmsd.config.devices import Boards, Outlander
from bmsd.sim.devices.crc import crc_remainder
from bmsd.sim.devices.device import Seat, SimDevice, clamped

# While a board bleeds, as in a capture of an i3.
TOP_CELL_ERROR_V, UNBLED_CELL_ERROR_V = -0.04, 0.07
BMW_SERVICE_IDS = range(0x0A0, 0x0B1)
BMW_POWER_UP_FLAG = 0x1000_0000


class Board(SimDevice):
    """What the simulated cell boards have in common."""

    def __init__(self, settings: Boards, seat: Seat, address: int) -> None:
        super().__init__(settings, seat, address)
        self.address, self._fitted = address, settings.sensors
        self.target_v: float | None = None
        self.mask = 0

    @property
    def is_resting(self) -> bool:
        return False

    def advance(self, elapsed_s: float) -> None:
        target_v = None if self.is_resting else self.target_v
        if target_v is None and not self.mask:
            return
        self.mask = 0
        for bit, index in enumerate(self.seat.cells):
            cell = self.plant.cells[index]
            unbled_v = cell.voltage_v + self.plant.bleed_a[index] * cell.resistance_ohm
            is_bled = target_v is not None and unbled_v > target_v
            self.plant.bleed_pct[index] = 100 * is_bled
            self.mask |= is_bled << bit

    def cells_mv(self) -> list[int | None]:
        cells_v = [self.sensors.cell_v(index) for index in self.seat.cells]
        errors_v = [0.0] * len(cells_v)
        if self.mask:
            errors_v = [0.0 if self.mask >> bit & 1 else UNBLED_CELL_ERROR_V for bit in range(len(cells_v))]
            errors_v[-1] += TOP_CELL_ERROR_V
        pairs = zip(cells_v, errors_v, strict=True)
        return [None if cell_v is None else clamped(1000 * (cell_v + error_v), 0, 0x3FFE) for cell_v, error_v in pairs]

    def temperature_bytes(self, count: int, offset_c: float, unfitted: int) -> list[int | None]:
        values_c = {sensor: self.temperature_c(position) for position, sensor in enumerate(self._fitted)}
        raw = {sensor: None if c is None else clamped(c + offset_c, 0, 0xFE) for sensor, c in values_c.items()}
        return [raw.get(sensor, unfitted) for sensor in range(1, count + 1)]


class BmwBoard(Board):
    """It has no way to say "no reading", so a frame that lacks one is not sent."""

    CELL_FRAMES: int

    def __init__(self, settings: Boards, seat: Seat, address: int) -> None:
        super().__init__(settings, seat, address)
        self.fault_word = BMW_POWER_UP_FLAG
        self._is_shut_down = False
        self._counters: dict[int, int] = {}
        self.broadcasts = [(0.05, self._status)]
        self.handlers = {0x080 + address: self._on_poll}
        for frame_id in BMW_SERVICE_IDS:
            self.handlers[frame_id] = partial(self.forbid, frame_id)

    def garbled(self, data: bytes) -> bytes:
        return bytes([data[0], data[1] ^ 0x04]) + data[2:]

    def _on_poll(self, data: bytes) -> None:
        frame_id = 0x080 + self.address
        if len(data) != 8 or data[7] != bmw_crc(frame_id, data[:7]) or data[6] >> 4 == 15:
            return
        if data[4] == 0x41:
            self._is_shut_down = True
            self.forbid(frame_id, data)
        if data[6] & 0x04:
            self.fault_word &= ~BMW_POWER_UP_FLAG
        if self._is_shut_down or not self._asks_to_measure(data):
            return
        self.target_v = int.from_bytes(data[:2], "little") / 1000 if data[4] & 0x08 else None
        reply_s = 0.01 + 0.002 * self.address
        asyncio.get_running_loop().call_later(reply_s, lambda: self.send(self._measurements()))

    def _status(self) -> Iterator[Frame]:
        if not self._is_shut_down:
            yield self._frame(0x100, struct.pack("<IH", self.fault_word, self.mask))

    def _measurements(self) -> Iterator[Frame]:
        cells_mv = self.cells_mv()
        for page in range(self.CELL_FRAMES):
            three = cells_mv[3 * page : 3 * page + 3]
            words = [mv | self._cell_flags for mv in three if mv is not None]
            if len(words) == len(three):
                yield self._frame(0x120 + 0x10 * page, struct.pack(f"<{len(words)}H", *words))
        for base_id, values in self._other_frames(sum(filter(None, cells_mv))):
            if len(known := [value for value in values if value is not None]) == len(values):
                yield self._frame(base_id, bytes(known))

    def _frame(self, base_id: int, payload: bytes) -> Frame:
        frame_id = base_id + self.address
        self._counters[base_id] = counter = (self._counters.get(base_id, base_id >> 4) + 1) % 15
        data = payload.ljust(6, b"\0") + bytes([counter << 4])
        return frame_id, data + bytes([bmw_crc(frame_id, data)])

    @property
    def _cell_flags(self) -> int:
        return 0

    def _asks_to_measure(self, poll: bytes) -> bool:
        raise NotImplementedError

    def _other_frames(self, module_mv: int) -> list[tuple[int, list[int | None]]]:
        raise NotImplementedError


class BmwPhevBoard(BmwBoard):
    CELL_FRAMES = 6

    def _asks_to_measure(self, poll: bytes) -> bool:
        return poll[3] == 0 and bool(poll[4] & 0x40) and poll[5] == 1

    def _other_frames(self, module_mv: int) -> list[tuple[int, list[int | None]]]:
        module = struct.pack("<H", clamped(module_mv / 2, 0, 0xFFFF))
        return [(0x180, [*self.temperature_bytes(3, 40, unfitted=0), 0x5F]), (0x1E0, [*module])]


class BmwI3Board(BmwBoard):
    CELL_FRAMES = 4

    @property
    def is_resting(self) -> bool:
        """One minute in ten."""
        return self.plant.time_s % 600 >= 540

    @property
    def _cell_flags(self) -> int:
        return 0x8000 if self.mask else 0

    def _asks_to_measure(self, poll: bytes) -> bool:
        return poll[3] == 0x50

    def _other_frames(self, module_mv: int) -> list[tuple[int, list[int | None]]]:
        board = clamped(self.plant.cells[self.seat.cells[0]].temperature_c + 35 + 40, 0, 0xFF)
        module = struct.pack("<H", clamped(module_mv, 0, 0xFFFF))
        return [(0x160, [*module]), (0x170, [*self.temperature_bytes(4, 40, unfitted=0), board])]


class OutlanderBoard(Board):
    def __init__(self, settings: Outlander, seat: Seat, address: int) -> None:
        super().__init__(settings, seat, address)
        self._offset_c = settings.temperature_offset_c
        self.broadcasts = [(0.041, self._frames)]
        self.handlers = {0x3C3: self._on_command}

    def _on_command(self, data: bytes) -> None:
        if data[3:] == bytes([4, 3, 0, 0, 0]):
            self.target_v = int.from_bytes(data[:2], "big") / 1000 if data[2] == 1 else None

    def _frames(self) -> Iterator[Frame]:
        base_id = 0x600 + 0x10 * self.address
        temperatures = self.temperature_bytes(6, self._offset_c, unfitted=0xFF)
        yield base_id + 1, bytes([self.mask, 0x30, *(0xFF if raw is None else raw for raw in temperatures)])
        words = b"".join(struct.pack(">H", 0xFFFF if mv is None else mv) for mv in self.cells_mv())
        yield base_id + 2, words[:8].ljust(8, b"\xff")
        if words[8:]:
            yield base_id + 3, words[8:].ljust(8, b"\xff")
        yield base_id + 4, b"\xff" * 8


def bmw_crc(frame_id: int, data: bytes) -> int:
    return crc_remainder(struct.pack("<H", frame_id) + data)
