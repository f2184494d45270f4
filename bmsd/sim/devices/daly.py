"""A Daly BMS. It says nothing until it is asked."""

import struct
from collections.abc import Callable, Iterator
from functools import partial

from bmsd.bus.link import EXTENDED_ID
from bmsd.config.devices import Daly
from bmsd.sim.devices.device import Seat, clamped
from bmsd.sim.devices.own_bms import OwnBms

SWITCH_COMMANDS = (0xD9, 0xDA)
STALE_MV = 3295  # The spare slots of the last cell frame hold an old, plausible voltage.
REST_A = 0.2


class DalyBms(OwnBms):
    def __init__(self, settings: Daly, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._address = settings.address
        answers = {
            0x90: self._pack,
            0x92: self._temperatures,
            0x93: self._switches,
            0x94: self._counts,
            0x95: self._cells,
            0x98: self._faults,
        }
        for item, payloads in answers.items():
            self.handlers[self._request_id(item)] = partial(self._answer, item, payloads)
        for frame_id in map(self._request_id, SWITCH_COMMANDS):
            self.handlers[frame_id] = partial(self.forbid, frame_id)

    def _request_id(self, item: int) -> int:
        return EXTENDED_ID | 0x1800_0040 | item << 16 | self._address << 8

    def _answer(self, item: int, payloads: Callable[[], Iterator[bytes]], data: bytes) -> None:
        frame_id = EXTENDED_ID | 0x1800_4000 | item << 16 | self._address
        self.send([(frame_id, payload.ljust(8, b"\0")) for payload in payloads()])

    def _pack(self) -> Iterator[bytes]:
        pack_v, current_a = self.sensors.pack_v(), self.current_a()
        if pack_v is not None and current_a is not None:
            words = clamped(10 * pack_v, 0, 0xFFFF), clamped(30_000 + 10 * current_a, 0, 0xFFFF)
            yield struct.pack(">H2xHH", *words, clamped(10 * self._soc_pct, 0, 1000))

    def _temperatures(self) -> Iterator[bytes]:
        values_c = [self.temperature_c(position) for position in range(2)]
        numbered = [(clamped(c + 40, 0, 0xFE), number) for number, c in enumerate(values_c, 1) if c is not None]
        if numbered:
            yield bytes([*max(numbered), *min(numbered)]).ljust(8, b"\xff")

    def _switches(self) -> Iterator[bytes]:
        current_a = self.plant.current_a
        state = 1 if current_a > REST_A else 2 if current_a < -REST_A else 0
        yield bytes([state, "charge" not in self._open, "discharge" not in self._open])

    def _counts(self) -> Iterator[bytes]:
        yield bytes([len(self.seat.cells), 2])

    def _cells(self) -> Iterator[bytes]:
        cells_mv = [clamped(1000 * (self.sensors.cell_v(index) or 0), 0, 0xFFFF) for index in self.seat.cells]
        for first in range(0, len(cells_mv), 3):
            yield struct.pack(">B3H", 1 + first // 3, *[*cells_mv, STALE_MV, STALE_MV][first : first + 3])

    def _faults(self) -> Iterator[bytes]:
        cells = ("charge" in self._tripped) << 1 | ("discharge" in self._tripped) << 3
        yield bytes([cells, 0, 0, 0, 0, self.fault == "error"])
