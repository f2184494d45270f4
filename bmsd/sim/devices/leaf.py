"""The pack of a Nissan Leaf. Its BMS measures and asks, and switches nothing."""

import struct
from collections import deque
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from statistics import fmean

from bmsd.bus.link import Frame
from bmsd.config.devices import Leaf
from bmsd.sim.devices.crc import crc_remainder
from bmsd.sim.devices.device import Seat, SimDevice, clamped

REQUEST_ID, ANSWER_ID = 0x79B, 0x7BB
UNKNOWN = 0x3FF
CRC_DIVISOR = 0x185
WAKING_S = 0.7  # Its first frames are placeholders.
INTERLOCK_CLOSES_S = 0.95
DISCHARGE_KW, CHARGE_KW = 110, 30
SENSORS = {"ze0": (0, 1, 2, 3), "aze0": (0, 1, 3), "ze1": (0, 1, 2, 3)}  # The slots of group 4 that are fitted.
TROUBLE_CODES = (0x02, 0x09)
STOP_BITS = {"discharge": 0x01, "charge": 0x02}
LAMP, OPEN_REQUEST = 0x04, 0x08
RELAYS_MAY_CLOSE, INTERLOCK_CLOSED = 0x20, 0x08


class LeafPack(SimDevice):
    """`switches_off` are its requests to stop. The fault "error" is its lamp, trouble codes and a request to open."""

    def __init__(self, settings: Leaf, seat: Seat) -> None:
        super().__init__(settings, seat)
        self.family = settings.sim.family
        self.broadcasts = [(0.01, self._every_10_ms), (0.1, self._every_100_ms), (0.5, self._every_500_ms)]
        self.handlers = {REQUEST_ID: self._hear_tester}
        self.handlers |= {frame_id: partial(self._hear_keep_alive, frame_id) for frame_id in (0x1D4, 0x1F2, 0x50C)}
        self._fast_count = self._slow_count = self._history_count = 0
        self._fast_frames: list[list[Frame]] = []  # There is a list for each value of the counter.
        self._measured_a: float | None = None  # The true current when those were made, or None if they are out of date.
        self._held: list[Frame] = []  # The rest of an answer, which waits for flow control.
        self._answer: deque[Frame] = deque()

    def advance(self, elapsed_s: float) -> None:
        self._measured_a = None

    def garbled(self, data: bytes) -> bytes:
        """Only some of its frames have a CRC to spoil."""
        return data[:7] + bytes([data[7] ^ 1]) if _has_crc(data) else data[:1]

    def _every_10_ms(self) -> list[Frame]:
        """The plant moves far less often than this, so it is measured only when it has."""
        if self._measured_a != self.plant.current_a:
            self._measured_a = self.plant.current_a
            self._fast_frames = _fast_frames(self._status(), self._limits(), self.family == "ze1")
        self._fast_count = (self._fast_count + 1) % 4
        frames = self._fast_frames[self._fast_count]
        return [*frames, self._answer.popleft()] if self._answer else frames

    @property
    def _is_waking(self) -> bool:
        return self.plant.time_s < WAKING_S

    def _status(self) -> bytes:
        if self._is_waking:
            return bytes.fromhex("7F E0 FF C6 00 00")
        conditions, current_a, pack_v = self.plant.conditions, self.current_a(), self.sensors.pack_v()
        current = UNKNOWN if current_a is None else clamped(2 * current_a, -1024, 1022) & 0x7FF
        voltage = UNKNOWN if pack_v is None else clamped(2 * pack_v, 0, 1022)
        requests = sum(STOP_BITS[way] for way in set(conditions.switches_off))
        if self.fault == "error":
            requests |= LAMP | OPEN_REQUEST
        is_open = conditions.interlock_open or self.plant.time_s < INTERLOCK_CLOSES_S
        flags = RELAYS_MAY_CLOSE | (0 if is_open else INTERLOCK_CLOSED)
        return struct.pack(">HH2x", current << 5 | requests, voltage << 6 | flags)

    def _limits(self) -> bytes:
        out, into = (UNKNOWN, UNKNOWN) if self._is_waking else (4 * DISCHARGE_KW, 4 * CHARGE_KW)
        return struct.pack(">I2x", out << 22 | into << 12 | UNKNOWN << 2)

    def _every_100_ms(self) -> list[Frame]:
        self._slow_count = (self._slow_count + 1) % 4
        soc = UNKNOWN if self._is_waking else clamped(1000 * fmean([cell.soc for cell in self.plant.cells]), 0, 1000)
        return [(0x55B, _with_crc(struct.pack(">H4xB", soc << 6, 0x10 | self._slow_count)))]

    def _every_500_ms(self) -> Iterator[Frame]:
        self._history_count += 1
        code = TROUBLE_CODES[self._history_count % 2] if self.fault == "error" else 0
        known_c = [value_c for value_c in self._temperatures_c() if value_c is not None]
        if self.family == "ze1" or self._is_waking or len(known_c) < len(self.seat.temperatures):
            yield 0x5C0, bytes([0, 0xFE, 0xFF, 0, 0, 0, 0, code])
        else:
            page = self._history_count % 3
            value_c = (max(known_c), fmean(known_c), min(known_c))[page]
            yield 0x5C0, bytes([(page + 1) << 6, 0, clamped(value_c + 40, 0, 126) << 1, 0, 0, 0, 0, code])
        if self.family != "ze0":
            yield 0x59E, bytes(8)

    def _temperatures_c(self) -> list[float | None]:
        return [self.temperature_c(position) for position in range(len(self.seat.temperatures))]

    def _hear_keep_alive(self, frame_id: int, data: bytes) -> None:
        if not _is_valid_keep_alive(frame_id, data):
            self.forbid(frame_id, data)

    def _hear_tester(self, data: bytes) -> None:
        if len(data) == 8 and data.startswith(b"\x30\0\0"):
            self._answer.extend(self._held)
            self._held = []
        elif len(data) != 8 or not data.startswith(b"\x02\x21"):
            self.forbid(REQUEST_ID, data)
        elif not self._answer:  # It drops a request that comes during an answer.
            first, *self._held = self._answer_to(data[2])
            self._answer.append(first)

    def _answer_to(self, group: int) -> list[Frame]:
        makers = {1: self._summary_group, 2: self._cell_group, 4: self._temperature_group}
        if group not in makers:
            return [(ANSWER_ID, bytes.fromhex("03 7F 21 12 FF FF FF FF"))]
        message = bytes([0x61, group]) + makers[group]()
        payloads = [struct.pack(">H", 0x1000 | len(message)) + message[:6]]
        for number, start in enumerate(range(6, len(message), 7), 1):
            payloads.append(bytes([0x20 | number % 16]) + message[start : start + 7])
        return [(ANSWER_ID, payload.ljust(8, b"\xff")) for payload in payloads]

    def _summary_group(self) -> bytes:
        if self.family != "ze1":
            return bytes(39)
        return struct.pack(">22xH27x", clamped(self.plant.conditions.isolation_kohm, 0, 0xFFFE))

    def _cell_group(self) -> bytes:
        cells_v = [self.sensors.cell_v(index) for index in self.seat.cells]
        cells_mv = [0xFFFF if value_v is None else clamped(1000 * value_v, 0, 0xFFFF) for value_v in cells_v]
        pack = clamped(sum(cells_mv) / 10, 0, 0xFFFF)
        return struct.pack(">98H", *cells_mv, pack, pack)

    def _temperature_group(self) -> bytes:
        """The plant has two probes for this pack, and its sensors take turns on them."""
        slots, probes_c = [b"\xff\xff\xff"] * 4, self._temperatures_c()
        for slot in SENSORS[self.family]:
            if (value_c := probes_c[slot % 2]) is not None:
                slots[slot] = struct.pack(">Hb", clamped(710 - value_c / 0.102, 0, 1023), clamped(value_c, -128, 127))
        return b"".join(slots).ljust(29 if self.family == "ze1" else 14, b"\xff")


@lru_cache(maxsize=256)
def _fast_frames(status: bytes, limits: bytes, is_ze1: bool) -> list[list[Frame]]:
    rounds = []
    for count in range(4):
        frames = [(0x1DB, _with_crc(status + bytes([count]))), (0x1DC, _with_crc(limits + bytes([count])))]
        rounds.append([*frames, (0x1C2, bytes([0x50 | count]))] if is_ze1 else frames)
    return rounds


@cache
def _is_valid_keep_alive(frame_id: int, data: bytes) -> bool:
    if frame_id != 0x1F2:
        return data == _with_crc(data[:-1])
    nibbles = [int(digit, 16) for digit in data.hex()]
    return len(data) == 8 and (sum(nibbles[:-1]) + 2) % 16 == nibbles[-1]


def _has_crc(data: bytes) -> bool:
    return len(data) == 8 and data == _with_crc(data[:7])


@lru_cache(maxsize=256)
def _with_crc(data: bytes) -> bytes:
    return data + bytes([crc_remainder(data, divisor=CRC_DIVISOR)])
