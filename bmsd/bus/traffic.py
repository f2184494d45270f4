"""A summary of what was heard on a bus, in bounded memory, from a capture or live."""

import math
from collections import Counter
from dataclasses import dataclass, field

from bmsd.bus.link import EXTENDED_ID

SAMPLES = 48  # This covers four cycles of a cell node with all twelve pages.
# For each size of ID, so that a flood of 29-bit ones crowds out no 11-bit device.
MAX_IDS = 8192
MIN_AGREEMENT = 0.75  # This much of the evidence must agree, since frames get lost and garbled.


@dataclass(slots=True)
class Stream:
    """The frames with one ID on one channel."""

    count: int = 0
    earliest_s: float = math.inf
    latest_s: float = -math.inf
    samples: list[bytes] = field(default_factory=list)  # The data of the first ones.

    @property
    def rate_hz(self) -> float | None:
        span_s = self.latest_s - self.earliest_s
        return (self.count - 1) / span_s if span_s > 0 else None


Heard = dict[int, Stream]  # The streams of one channel, by frame ID.


class Traffic:
    """The frames that were heard, by channel and ID."""

    def __init__(self) -> None:
        self.frames = 0
        self.channels: dict[str, Heard] = {}
        self._ids_of_size = Counter[int]()

    def add(self, time_s: float, channel: str, frame_id: int, data: bytes) -> None:
        """The time is NaN if it is not known."""
        self.frames += 1
        stream = self.channels.get(channel, {}).get(frame_id)
        if stream is None:
            if self._ids_of_size[frame_id & EXTENDED_ID] == MAX_IDS:
                return
            self._ids_of_size[frame_id & EXTENDED_ID] += 1
            stream = self.channels.setdefault(channel, {})[frame_id] = Stream()
        stream.count += 1
        if time_s < stream.earliest_s:
            stream.earliest_s = time_s
        if time_s > stream.latest_s:
            stream.latest_s = time_s
        if stream.count <= SAMPLES:
            stream.samples.append(data)
