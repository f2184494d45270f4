"""Whatever the user's DBC describes, packed by cantools alone."""

from collections.abc import Container, Iterator
from functools import partial

import cantools
from cantools.database.can import Database, Message, Signal

from bmsd.bus.link import EXTENDED_ID, Frame
from bmsd.config.custom_device import Dbc
from bmsd.sim.devices.device import Seat, SimDevice, within

USUAL_PERIOD_MS = 100  # This is for a message with no GenMsgCycleTime.


class CustomDevice(SimDevice):
    def __init__(self, settings: Dbc, seat: Seat) -> None:
        super().__init__(settings, seat)
        database = cantools.database.load_file(settings.dbc, database_format="dbc")
        assert isinstance(database, Database)
        self._settings = settings
        self._counts: dict[str, int] = {}
        self._sources = {
            name: (kind, index) for kind, names in settings.signals.items() for index, name in enumerate(names)
        }
        for message in database.messages:
            if any(_named(message, signal, self._sources) for signal in message.signals):
                self.broadcasts.append(((message.cycle_time or USUAL_PERIOD_MS) / 1000, partial(self._frames, message)))

    def _frames(self, message: Message) -> Iterator[Frame]:
        """One for each page of a multiplexed message. One that lacks a reading is not sent."""
        selectors = [signal.name for signal in message.signals if signal.is_multiplexer]
        pages = sorted({page for signal in message.signals for page in signal.multiplexer_ids or ()})
        for page in pages or [0]:
            self._counts[message.name] = self._counts.get(message.name, 0) + 1
            signals = [signal for signal in message.signals if page in (signal.multiplexer_ids or [page])]
            values = {signal.name: self._raw(message, signal) for signal in signals} | dict.fromkeys(selectors, page)
            raw = {name: value for name, value in values.items() if value is not None}
            if len(raw) == len(values):
                data = message.encode(raw, scaling=False, strict=False)
                yield message.frame_id | EXTENDED_ID * message.is_extended_frame, data

    def _raw(self, message: Message, signal: Signal) -> float | None:
        if _named(message, signal, self._settings.counters):
            return self._counts[message.name] % (1 << signal.length - signal.is_signed)
        if _named(message, signal, self._settings.errors):
            return int(self.fault == "error")
        if not (name := _named(message, signal, self._sources)):
            return 0
        if (value := self._measure(*self._sources[name])) is None:
            return None
        raw = (_in_unit(value, signal.unit or "") - signal.offset) / signal.scale
        values = 1 << signal.length
        low = -values // 2 if signal.is_signed else 0
        return raw if signal.is_float else within(raw, low, low + values - 1)

    def _measure(self, kind: str, index: int) -> float | None:
        if kind == "cells":
            return self.sensors.cell_v(self.seat.cells[index])
        if kind == "temperatures":
            return self.temperature_c(index)
        return {"current": self.current_a, "pack_voltage": self.sensors.pack_v, "load_voltage": self.sensors.load_v}[
            kind
        ]()


def _named(message: Message, signal: Signal, names: Container[str]) -> str | None:
    return next((name for name in (f"{message.name}.{signal.name}", signal.name) if name in names), None)


def _in_unit(value: float, unit: str) -> float:
    unit = unit.strip().lower()
    if unit in ("mv", "ma"):
        return 1000 * value
    return {"k": value + 273.15, "f": 1.8 * value + 32}.get(unit[-1:], value)
