"""Whatever the user's DBC describes, packed by cantools alone."""

from collections.abc import Container, Iterator
from functools import partial

import cantools
from cantools.database.can import Database, Message, Signal

from bmsd.bus.link import EXTENDED_ID, Frame
from bmsd.config.custom_device import Dbc
from bmsd.sim.devices.device import Seat, SimDevice, clamped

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
            return self._counts[message.name] % (1 << (signal.length - signal.is_signed))
        if _named(message, signal, self._settings.errors):
            return int(self.fault == "error")
        if not (name := _named(message, signal, self._sources)):
            return 0
        kind, index = self._sources[name]
        if kind == "interlock":
            return self._interlock(signal)
        if kind == "isolation":
            return _to_raw(signal, 1000 * self.plant.conditions.isolation_kohm / _ohms_in(signal.unit or ""))
        value = self._measure(kind, index)
        return None if value is None else _to_raw(signal, _in_unit(value, signal.unit or ""))

    def _interlock(self, signal: Signal) -> float:
        """An open loop is the first raw value that means neither closed nor no reading."""
        given, named = self._settings.interlock_closed, _raw_by_name(signal)
        closed = named.get(given, 0) if isinstance(given, str) else _to_raw(signal, given or 0)
        if not self.plant.conditions.interlock_open:
            return closed
        return next(raw for raw in (0, -1 if signal.is_signed else 1, 2) if raw not in (closed, named.get("NoReading")))

    def _measure(self, kind: str, index: int) -> float | None:
        if kind == "cells":
            return self.sensors.cell_v(self.seat.cells[index])
        if kind == "temperatures":
            return self.temperature_c(index)
        meters = {"current": self.current_a, "pack_voltage": self.sensors.pack_v, "load_voltage": self.sensors.load_v}
        return meters[kind]()


def _named(message: Message, signal: Signal, names: Container[str]) -> str | None:
    return next((name for name in (f"{message.name}.{signal.name}", signal.name) if name in names), None)


def _raw_by_name(signal: Signal) -> dict[str, int]:
    return {str(name): raw for raw, name in (signal.choices or {}).items()}


def _to_raw(signal: Signal, value: float) -> float:
    """A value beyond the signal's range reads as the end of it."""
    raw = (value - signal.offset) / signal.scale
    values = 1 << signal.length
    low = -values // 2 if signal.is_signed else 0
    high = low + values - 1
    return raw if signal.is_float else clamped(raw, low, high - (high == _raw_by_name(signal).get("NoReading")))


def _ohms_in(unit: str) -> float:
    return {"k": 1e3, "m": 1e6}.get(unit.strip()[:1].lower(), 1)


def _in_unit(value: float, unit: str) -> float:
    unit = unit.strip().lower()
    if unit in ("mv", "ma"):
        return 1000 * value
    return {"k": value + 273.15, "f": 1.8 * value + 32}.get(unit[-1:], value)
