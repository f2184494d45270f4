"""A bought device that was heard, and what the recognisers share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from bmsd.bus.codec import Message
from bmsd.commission.traffic import MIN_AGREEMENT, Heard

CELL_RANGE_V = (0.5, 5.0)

Signals = dict[str, list[Any]]  # the values that each was heard with


@dataclass(frozen=True)
class Sighting:
    driver: str
    channel: str
    keys: dict[str, Any]  # the rest of its [[devices]] table
    frame_ids: frozenset[int]  # all that it sends or obeys
    cells: int = 0
    notes: list[str] = field(default_factory=list)  # what listening cannot settle


def sound_frames(heard: Heard, frame_id: int, is_sound: Callable[[bytes], bool]) -> list[bytes]:
    """Nothing, unless most of the frames with that ID are sound."""
    samples = heard[frame_id].samples if frame_id in heard else []
    sound = [data for data in samples if is_sound(data)]
    return sound if len(sound) >= MIN_AGREEMENT * len(samples) else []


def is_full(data: bytes) -> bool:
    return len(data) == 8


def signals_in(heard: Heard, messages: Iterable[Message], id_offset: int) -> Signals:
    signals: Signals = {}
    for message in messages:
        for data in sound_frames(heard, message.base_id + id_offset, is_full):
            for name, value in (message.decode(data) or {}).items():
                signals.setdefault(name, []).append(value)
    return signals


def is_cell(value_v: float | None) -> bool:
    return value_v is not None and CELL_RANGE_V[0] <= value_v <= CELL_RANGE_V[1]


def has_cells(signals: Signals) -> bool:
    """Most of the first four look like cells. One dead cell must not hide its board."""
    values_v = [value for number in range(1, 5) for value in signals.get(f"Cell{number}", ()) if value is not None]
    return 2 * sum(map(is_cell, values_v)) > len(values_v)


def numbers_with(signals: Signals, name: str, maximum: int, is_reading: Callable[[Any], bool]) -> list[int]:
    """Which of the signals `name`1 to `name``maximum` ever had a reading."""
    return [number for number in range(1, maximum + 1) if any(map(is_reading, signals.get(f"{name}{number}", ())))]
