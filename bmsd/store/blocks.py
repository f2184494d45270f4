"""A stretch of history: for every channel and point, a minimum, a mean and a maximum."""

import json
import sys
import zlib
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

MISSING, LARGEST = -(2**31), 2**31 - 1
STEPS_PER_UNIT = {"v": 1000, "a": 1000, "c": 10, "pct": 100}  # They are keyed by the last word of a channel's name.

Point = tuple[int, int, int]


def steps_per_unit(channel: str) -> int:
    return STEPS_PER_UNIT[channel.rpartition("_")[2]]


def absent_value(channel: str) -> int:
    """Of a channel that a block lacks. A balancer that has none was idle."""
    return 0 if channel.startswith("balancer") else MISSING


def merged(lows: Sequence[int], means: Sequence[int], highs: Sequence[int]) -> Point:
    if MISSING in means:
        lows, means, highs = ([value for value in values if value != MISSING] for values in (lows, means, highs))
    return (min(lows), round(sum(means) / len(means)), max(highs)) if means else (MISSING, MISSING, MISSING)


@dataclass
class Block:
    """One row of the history table, unpacked."""

    channels: list[str]
    offsets_s: list[int]  # The time of each point, from the block's start.
    values: "array[int]"  # For each channel: its minima, then its means, then its maxima.

    @classmethod
    def of(cls, offsets_s: list[int], points: Mapping[str, Sequence[int]]) -> "Block":
        """Each channel has its points end to end: a minimum, a mean, a maximum, the next minimum, and so on."""
        values = array("i")
        for channel_points in points.values():
            for statistic in range(3):
                values.extend(channel_points[statistic::3])
        return cls(list(points), offsets_s, values)

    def series(self, channel: str) -> tuple[Sequence[int], Sequence[int], Sequence[int]]:
        count = len(self.offsets_s)
        if channel not in self.channels:
            return ([absent_value(channel)] * count,) * 3
        at = 3 * count * self.channels.index(channel)
        return (
            self.values[at : at + count],
            self.values[at + count : at + 2 * count],
            self.values[at + 2 * count : at + 3 * count],
        )

    def pack(self) -> bytes:
        """A line of JSON, then little-endian integers regrouped by byte, which is what makes them compress."""
        header = json.dumps([self.channels, self.offsets_s], separators=(",", ":")).encode() + b"\n"
        raw, compressor = memoryview(self.values).cast("B"), zlib.compressobj()
        parts = [compressor.compress(header)]
        for place in _byte_order():  # One plane at a time, so that the block is never copied whole.
            parts.append(compressor.compress(raw[place::4].tobytes()))
        return b"".join([*parts, compressor.flush()])

    @classmethod
    def unpack(cls, packed: bytes) -> "Block":
        header, _, planes = zlib.decompress(packed).partition(b"\n")
        raw, size = bytearray(len(planes)), len(planes) // 4
        for plane, place in enumerate(_byte_order()):
            raw[place::4] = planes[plane * size : (plane + 1) * size]
        channels, offsets_s = json.loads(header)
        return cls(channels, offsets_s, array("i", raw))


def _byte_order() -> Sequence[int]:
    return range(4) if sys.byteorder == "little" else range(3, -1, -1)
