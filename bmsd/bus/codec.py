"""A DBC as Python: physical values in and out, and None for "no reading"."""

import copy
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any

import cantools
from cantools.database import can as dbc

from bmsd.bus.link import EXTENDED_ID
from bmsd.errors import UserError
from bmsd.text import read_limited

NO_READING = "NoReading"
MAX_DBC_BYTES = 2_000_000
MAX_DBC_SIZE = 99_999  # For a message's bytes, a signal's bits, and the multiplexer values of all ranges together.
MAX_EXCERPT_VALUES = 1024

_SIZES = re.compile(r"\bBO_\s+\d+\s+\w+\s*:\s*(\d+)|:\s*(\d+)\s*\|\s*(\d+)\s*@")
_MULTIPLEXER_RANGES = re.compile(r"\bSG_MUL_VAL_\s+\d+\s+\w+\s+\w+([\d\s,-]+)")

Values = dict[str, Any]


class Field:
    """One signal of a DBC message: its scale, its range, and its raw value for no reading."""

    def __init__(self, signal: dbc.Signal) -> None:
        if not math.isfinite(signal.scale + signal.offset):
            raise ValueError(f"the scale or offset of {signal.name} is out of range")
        self.choices = {str(name): raw for raw, name in (signal.choices or {}).items()}
        self.unit = signal.unit or ""
        self.is_float = signal.is_float
        self.frame_mask = _frame_mask(signal)  # Its bits, in the frame's data as one little-endian number.
        self.no_reading = self.choices.get(NO_READING)
        # Dividing by 1000 gives the float that 3.65 is written as; multiplying by 0.001 does not.
        self.steps_per_unit = 1 / signal.scale
        self.offset_steps = round(signal.offset / signal.scale, 6)
        half = 1 << (signal.length - 1)
        low, high = (-half, half - 1) if signal.is_signed else (0, 2 * half - 1)
        self.low, self.high = low + (low == self.no_reading), high - (high == self.no_reading)

    @property
    def span(self) -> tuple[float, float]:
        low, high = sorted(map(self.value, (self.low, self.high)))
        return low, high

    def value(self, raw: int) -> float:
        return (raw + self.offset_steps) / self.steps_per_unit

    def fitted(self, value: float, rounding: Callable[[float], int] = round) -> int | None:
        """The raw value, or None if the signal cannot hold it."""
        steps = round(value * self.steps_per_unit - self.offset_steps, 6)
        if not math.isfinite(steps):
            return None
        raw = rounding(steps)
        return raw if self.low <= raw <= self.high and raw != self.no_reading else None

    def holds_exactly(self, value: float) -> bool:
        below = self.fitted(value, math.floor)
        return below is not None and below == self.fitted(value, math.ceil)

    def raw(self, value: float | bytes | None) -> int:
        """Out-of-range values saturate; they never wrap, or pass for "no reading"."""
        if value is None:
            return self.no_reading or 0
        if isinstance(value, bytes):
            return int.from_bytes(value, "little") & self.high
        raw = round(value * self.steps_per_unit - self.offset_steps)
        return raw if self.low <= raw <= self.high else max(self.low, min(self.high, raw))


class Message:
    """One DBC message, which encodes and decodes its frames."""

    def __init__(self, message: dbc.Message) -> None:
        self.name = message.name
        self.is_multiplexed = message.is_multiplexed()
        self.length = message.length
        self.cycle_time_ms = message.cycle_time
        self.base_id = message.frame_id | (EXTENDED_ID if message.is_extended_frame else 0)
        self.fields = {signal.name: Field(signal) for signal in message.signals}
        self._layout = {
            (s.name, s.start, s.length, s.byte_order, s.is_signed, s.scale, s.offset) for s in message.signals
        }
        self._blank = {name: field.raw(None) for name, field in self.fields.items()}
        self._scaled = [
            (name, field.no_reading, field.offset_steps, field.steps_per_unit)
            for name, field in self.fields.items()
            if (field.no_reading, field.offset_steps, field.steps_per_unit) != (None, 0, 1)
        ]
        # Most messages are plain. Shifting their bits takes a fraction of the time that cantools does.
        is_plain = not self.is_multiplexed and all(map(_is_plain, message.signals))
        self._by_cantools = None if is_plain else message
        self._bit_fields = [(signal.name, signal.start, (1 << signal.length) - 1) for signal in message.signals]

    @property
    def worst_case_bits(self) -> int:
        """On the wire, with every possible stuff bit and the gap before the next frame."""
        return (80 if self.base_id & EXTENDED_ID else 55) + 10 * self.length

    def upgraded_to(self, newer: "Message") -> "Message":
        """`newer` at this message's ID, if all that it does is add signals. Otherwise this one, as it is."""
        if not (self._layout < newer._layout and self.length == newer.length):
            return self
        upgraded = copy.copy(newer)
        upgraded.base_id = self.base_id
        return upgraded

    def encode(self, values: Mapping[str, float | None]) -> bytes:
        """A signal that is not given is sent as "no reading", or else as zero bits."""
        fields = self.fields
        return self.encode_raw({name: fields[name].raw(value) for name, value in values.items() if name in fields})

    def encode_raw(self, given: dict[str, int]) -> bytes:
        """Each raw value must fit its signal."""
        raw = self._blank | given
        if self._by_cantools:
            return self._by_cantools.encode(raw, scaling=False, strict=False)
        return sum(raw[name] << start for name, start, _ in self._bit_fields).to_bytes(self.length, "little")

    def decode(self, data: bytes) -> Values | None:
        """None for a frame that is too short. A longer one is a later version's, or padded."""
        if len(data) < self.length:
            return None
        if self._by_cantools is None:
            bits = int.from_bytes(data, "little")
            values: Values = self._blank.copy()  # It has its full size at once.
            for name, start, mask in self._bit_fields:
                values[name] = bits >> start & mask
        else:
            try:
                values = self._by_cantools.decode_simple(data, decode_choices=False, scaling=False)
            except cantools.database.errors.DecodeError:  # A multiplexer's value that the DBC does not have.
                return None
        scaled = [each for each in self._scaled if each[0] in values] if self.is_multiplexed else self._scaled
        for name, no_reading, offset_steps, steps_per_unit in scaled:
            raw = values[name]
            values[name] = None if raw == no_reading else (raw + offset_steps) / steps_per_unit
        return values

    def decode_bits(self, bits: int) -> Values:
        """For a frame that is long enough, read as one little-endian number."""
        return self.decode((bits % 256**self.length).to_bytes(self.length, "little")) or {}

    @cached_property
    def excerpts(self) -> dict[str, "Excerpt"]:
        """One for each signal."""
        return {name: Excerpt(self, [name], itemgetter(name)) for name in self.fields}


class Excerpt(dict[int, Any]):
    """What `pick` makes of some signals of a message. It is looked up as `excerpt[bits & excerpt.mask]`.

    `bits` is the frame's data as one little-endian number. A pack's readings repeat, so each is decoded only once.
    """

    __slots__ = ("_message", "_pick", "mask")

    def __init__(self, message: Message, names: Iterable[str], pick: Callable[[Values], Any]) -> None:
        """The message must not be multiplexed. It need not have all the signals."""
        self._message, self._pick = message, pick
        self.mask = sum(message.fields[name].frame_mask for name in names if name in message.fields)

    def __missing__(self, bits: int) -> Any:
        if len(self) >= MAX_EXCERPT_VALUES:
            self.clear()
        value = self[bits] = self._pick(self._message.decode_bits(bits))
        return value


def _frame_mask(signal: dbc.Signal) -> int:
    """A big-endian signal runs down from its start bit, and goes on at the top of the next byte."""
    if signal.byte_order == "little_endian":
        return (1 << signal.length) - 1 << signal.start
    first = signal.start ^ 7
    return sum(1 << (place ^ 7) for place in range(first, first + signal.length))


def _is_plain(signal: dbc.Signal) -> bool:
    is_unsigned = not (signal.is_signed or signal.is_float)
    choices_fit = all(0 <= raw < 1 << signal.length for raw in signal.choices or ())
    return signal.byte_order == "little_endian" and is_unsigned and choices_fit


def _check_sizes(text: str) -> None:
    """cantools makes a list with an entry for each bit and each multiplexer value, so a small file can fill memory."""
    if any(int(size) > MAX_DBC_SIZE for sizes in _SIZES.findall(text) for size in sizes if size):
        raise ValueError(f"the length or position of a message or signal is over {MAX_DBC_SIZE:,}, which is the limit")
    ranges = re.findall(r"\b(\d+)\s*-\s*(\d+)", ",".join(_MULTIPLEXER_RANGES.findall(text)))
    if sum(abs(int(last) - int(first)) for first, last in ranges) > MAX_DBC_SIZE:
        raise ValueError(f"its multiplexer ranges span more than {MAX_DBC_SIZE:,} values, which is the limit")


@cache
def read_dbc(path: Path, key: str = "can.dbc", with_multiplexed: bool = False) -> dict[str, Message]:
    try:
        content = read_limited(path, MAX_DBC_BYTES)
        text = io.TextIOWrapper(io.BytesIO(content), "cp1252", "replace").read()  # As cantools reads a file.
        _check_sizes(text)
        database = cantools.database.load_string(text, database_format="dbc")
        assert isinstance(database, dbc.Database)
        messages = {message.name: Message(message) for message in database.messages}
    except OSError as error:
        raise UserError(f"{path}: the DBC cannot be read: {error.strerror}; check {key}") from None
    except (cantools.database.errors.Error, ValueError, ArithmeticError) as error:
        raise UserError(f"{path}: not a usable DBC file: {error}") from None
    return {name: message for name, message in messages.items() if with_multiplexed or not message.is_multiplexed}
