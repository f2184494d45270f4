"""Cell boards from cars, and the JK BMS."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from bmsd.bus.link import EXTENDED_ID
from bmsd.commission.bought.sighting import (
    Sighting,
    Signals,
    has_cells,
    is_cell,
    numbers_with,
    signals_in,
    sound_frames,
)
from bmsd.commission.traffic import Heard
from bmsd.config.devices import BmwI3, BmwPhev, Boards, Outlander
from bmsd.devices.third_party import bmw, jk, outlander
from bmsd.devices.third_party.listener import shipped

BMW_POLL_IDS = range(0x080, 0x090)
BMW_SERVICE_IDS = range(0x0A0, 0x0B1)
# Those of every address, since a board may be silent until it is polled.
BMW_IDS = frozenset([*(base + board for base in bmw.USED_BASE_IDS for board in Boards.ADDRESSES), *BMW_SERVICE_IDS])
BMW_STATUS, BMW_CELL_16, PHEV_TEMPERATURES, PHEV_MODULE = 0x100, 0x170, 0x180, 0x1E0
BMW_CHECKED_BASE_IDS = (BMW_STATUS, *range(0x120, 0x190, 0x10), PHEV_MODULE)
BMW_SENSOR_RANGE_C = (-39, 125)
PHEV_BOARDS = 6
UNKNOWN_VARIANT = (
    "The variant cannot be told by listening, as these BMW boards sent no cells. "
    "{driver}, with full boards, is a guess; --poll-bmw asks them, on a live bus."
)
OUTLANDER_SCALE = (
    "The temperature scale is disputed, and may read 3 to 4 °C too warm, which would let freezing cells be charged. "
    "Check temperature_offset_c against a thermometer; until then, raise limits.charge_min_temperature_c by 4."
)
COUNT_THEM = "Count them: a cell that is left out is not protected."

JK_ADDRESSES, JK_CELLS, JK_SENSORS = range(12), 28, 5
JK_SWITCHES_ID = EXTENDED_ID | 0x18F0_F428

MODELS: dict[str, type[Boards]] = {"bmw-phev": BmwPhev, "bmw-i3": BmwI3, "outlander": Outlander}


class Board(NamedTuple):
    driver: str
    address: int
    cells: int
    sensors: list[int]
    notes: list[str]


def bmw_variants(heard: Heard) -> dict[int, str | None]:
    """The driver for each address that was heard, or None where it cannot be told."""
    variants: dict[int, str | None] = {}
    for address in Boards.ADDRESSES:
        frames = {base: _checked(heard, base + address) for base in BMW_CHECKED_BASE_IDS}
        if sum(len(set(each)) for each in frames.values()) < 2:  # One frame in 256 has the CRC by chance.
            continue
        if frames[PHEV_TEMPERATURES] or frames[PHEV_MODULE]:
            variants[address] = "bmw-phev"
        elif frames[BMW_CELL_16]:  # An i3 has temperatures there, which fill more than one word.
            variants[address] = "bmw-i3" if any(any(data[2:5]) for data in frames[BMW_CELL_16]) else "bmw-phev"
        else:
            variants[address] = None
    return variants


def bmw_boards(channel: str, heard: Heard) -> Iterator[Sighting]:
    variants = bmw_variants(heard)
    by_size = "bmw-phev" if max(variants, default=0) < PHEV_BOARDS else "bmw-i3"
    guess = next(filter(None, variants.values()), by_size)
    boards = [_bmw_board(heard, address, variant, guess) for address, variant in variants.items()]
    yield from _tables(channel, boards, BMW_IDS)


def _checked(heard: Heard, frame_id: int) -> list[bytes]:
    return sound_frames(heard, frame_id, partial(_has_crc, frame_id))


def _has_crc(frame_id: int, data: bytes) -> bool:
    return len(data) == 8 and data[7] == bmw.crc(frame_id, data)


def _bmw_board(heard: Heard, address: int, variant: str | None, guess: str) -> Board:
    driver = variant or guess
    model = MODELS[driver]
    signals = signals_in(heard, shipped(driver).values(), address) if variant else {}
    # What was not heard is taken as fitted: a missing reading stops the pack, and a missing cell would not.
    unheard = [number for number in range(1, model.CELLS + 1) if f"Cell{number}" not in signals]
    cells = max([*numbers_with(signals, "Cell", model.CELLS, is_cell), *unheard], default=model.CELLS)
    low_c, high_c = BMW_SENSOR_RANGE_C
    sensors = _fitted(signals, model.SENSORS, lambda value_c: low_c <= value_c <= high_c)
    return Board(driver, address, cells, sensors, [] if variant else [UNKNOWN_VARIANT.format(driver=driver)])


def outlander_boards(channel: str, heard: Heard) -> Iterator[Sighting]:
    messages = dict(shipped("outlander"))
    frame_ids, boards = {messages.pop("Bleed").base_id}, []
    base_ids = [outlander.UNREAD_BASE_ID, *(message.base_id for message in messages.values())]
    for address in Outlander.ADDRESSES:
        signals = signals_in(heard, messages.values(), outlander.ID_STEP * address)
        if "BleedMask" in signals and has_cells(signals):
            cells = max(numbers_with(signals, "Cell", Outlander.CELLS, _is_given))
            sensors = _fitted(signals, Outlander.SENSORS, _is_given)
            boards.append(Board("outlander", address, cells, sensors, [OUTLANDER_SCALE]))
            frame_ids |= {base_id + outlander.ID_STEP * address for base_id in base_ids}
    yield from _tables(channel, boards, frozenset(frame_ids))


def _is_given(value: float | None) -> bool:
    return value is not None


def _fitted(signals: Signals, maximum: int, is_reading: Callable[[Any], bool]) -> list[int]:
    """All of them, if their frame was not heard."""
    if "Temperature1" not in signals:
        return list(range(1, maximum + 1))
    return numbers_with(signals, "Temperature", maximum, is_reading)


def _tables(channel: str, boards: list[Board], frame_ids: frozenset[int]) -> Iterator[Sighting]:
    """The boards of one table have the same sensors fitted."""
    for (driver, sensors), group in groupby(boards, lambda board: (board.driver, board.sensors)):
        model, alike = MODELS[driver], list(group)
        counts = [board.cells for board in alike]
        keys = {"boards": [board.address for board in alike], "cells": counts, "temperatures": sensors}
        notes = list(dict.fromkeys(note for board in alike for note in board.notes))
        notes += [
            f"Board {board.address} reports {board.cells} of {model.CELLS} cells. {COUNT_THEM}"
            for board in alike
            if board.cells < model.CELLS
        ]
        notes += ["Check that this is the boards' order from the negative end."] * (len(boards) > 1)
        yield Sighting(driver, channel, keys, frame_ids, sum(counts), notes)


def jk_bmses(channel: str, heard: Heard) -> Iterator[Sighting]:
    messages = shipped("jk").values()
    base_ids = [*jk.UNREAD_IDS, *(message.base_id for message in messages)]
    for address in JK_ADDRESSES:
        signals = signals_in(heard, messages, address)
        if "Voltage" not in signals or not has_cells(signals):
            continue
        numbers = numbers_with(signals, "Cell", JK_CELLS, _is_given)
        sensors = _fitted(signals, JK_SENSORS, lambda value_c: value_c not in (None, jk.NO_SENSOR_C))
        keys = {"address": address, "cells": max(numbers), "temperatures": sensors}
        notes = ["The sign of its current is disputed: if charging shows as negative, set sensors.flip_current."]
        cell_v = statistics.median(max(filter(_is_given, signals[f"Cell{number}"])) for number in numbers)
        if (by_voltage := round(statistics.median(signals["Voltage"]) / cell_v)) != max(numbers):
            notes.append(f"It sent {max(numbers)} cells, but its voltage is that of {by_voltage}. {COUNT_THEM}")
        frame_ids = frozenset([*(base_id + address for base_id in base_ids), jk.CHARGER_COMMAND_ID, JK_SWITCHES_ID])
        yield Sighting("jk", channel, keys, frame_ids, max(numbers), notes)


def remarks_on_jks(heard: Heard) -> Iterator[str]:
    """0x4F4 has the highest and the lowest cell, each followed by its number."""
    for address in JK_ADDRESSES:
        signals = signals_in(heard, shipped("jk").values(), address)
        if "Voltage" in signals and "Cell1" not in signals and sound_frames(heard, 0x4F4 + address, _has_extremes):
            yield f"What may be a JK BMS at address {address} sent no single cells; bmsd needs its protocol V2."


def _has_extremes(data: bytes) -> bool:
    highest_v, lowest_v = (int.from_bytes(data[at : at + 2], "little") / 1000 for at in (0, 3))
    return len(data) == 8 and is_cell(highest_v) and is_cell(lowest_v) and lowest_v <= highest_v
