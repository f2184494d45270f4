"""Reads history back: thinned for a chart, or whole as a measurement log."""

import contextlib
import json
import math
import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from bmsd.store.blocks import MISSING, Block, Point, merged, steps_per_unit
from bmsd.store.history import TIERS, balancer_channel

PACK_CHANNELS = [
    "current_a",
    "voltage_v",
    "soc_pct",
    "cell_min_v",
    "cell_max_v",
    "temp_min_c",
    "temp_max_c",
    "charge_limit_a",
    "discharge_limit_a",
]
SENSOR_CHANNEL = re.compile(r"cell\d{1,4}_v|temp\d{1,4}_c")
DEFAULT_POINTS, MAX_POINTS = 1000, 2000
COARSEST_FOR_A_BUCKET = 4  # A tier this much coarser than a chart's buckets still draws well.

Values = Sequence[float | None]
# The time, the current, the cells, the temperatures, and the balancers' currents by index if they were recorded
Means = tuple[float, float | None, Values, Values, dict[int, float] | None]
# A block's step, the block, and its points' times, which are None for those that are not to be used
TimedBlock = tuple[int, Block, list[float | None]]


class Unwritten(NamedTuple):
    """Recent readings that the daemon may not have written yet."""

    start_s: float
    step_s: int
    block: Block


class LayoutChangedError(Exception):
    """The pack's cells or sensors changed within the range that was asked for."""

    def __init__(self, unix_s: float) -> None:
        self.unix_s = unix_s


def history_packs(database: sqlite3.Connection) -> list[str]:
    return [row[0] for row in database.execute("SELECT DISTINCT pack FROM history")]


def history_cells(database: sqlite3.Connection, pack: str) -> int:
    """How many cells the pack had when its history was last written."""
    query = "SELECT packed FROM history WHERE id = (SELECT max(id) FROM history WHERE pack = ?)"
    row = database.execute(query, (pack,)).fetchone()
    sensors = filter(SENSOR_CHANNEL.fullmatch, Block.unpack(row[0]).channels if row else [])
    return sum(channel.startswith("cell") for channel in sensors)


def chart(
    database: sqlite3.Connection,
    pack: str,
    start_s: float,
    end_s: float,
    channels: list[str],
    points: int = DEFAULT_POINTS,
    unwritten: Unwritten | None = None,
) -> dict[str, Any]:
    """At most `points` buckets. A time with no bucket had no daemon; None is a reading that was missing."""
    bucket_s = max(1.0, (end_s - start_s) / min(points, MAX_POINTS))
    wanted_step_s = max(step_s for step_s in TIERS if step_s <= COARSEST_FOR_A_BUCKET * bucket_s)
    buckets: dict[int, list[list[Point]]] = {}
    steps_s: dict[int, int] = {}
    stored = _blocks(database, pack, start_s, end_s, wanted_step_s)
    for step_s, block, times_s in _continued(stored, unwritten, start_s, end_s):
        series, at = [block.series(channel) for channel in channels], 0
        for bucket, group in groupby(times_s, lambda t: None if t is None else int((t - start_s) / bucket_s)):
            end = at + len(list(group))
            if bucket is not None:
                steps_s[bucket] = max(step_s, steps_s.get(bucket, 0))
                row = [merged(lows[at:end], means[at:end], highs[at:end]) for lows, means, highs in series]
                buckets.setdefault(bucket, []).append(row)
            at = end

    order = sorted(buckets)
    result: dict[str, Any] = {
        "unix_s": [round(start_s + bucket * bucket_s, 3) for bucket in order],
        "step_s": [max(bucket_s, steps_s[bucket]) for bucket in order],
        "channels": {},
    }
    for index, channel in enumerate(channels):
        scale = steps_per_unit(channel)
        column = [merged(*zip(*(row[index] for row in buckets[bucket]), strict=True)) for bucket in order]
        result["channels"][channel] = {
            name: [None if point[place] == MISSING else point[place] / scale for point in column]
            for place, name in enumerate(("min", "mean", "max"))
        }
    return result


def _continued(
    stored: Iterable[TimedBlock], unwritten: Unwritten | None, start_s: float, end_s: float
) -> Iterator[TimedBlock]:
    """What is stored comes first, since it has every cycle."""
    for step_s, block, times_s in stored:
        yield step_s, block, times_s
        start_s = max([start_s, *(time_s + 1 for time_s in times_s if time_s is not None)])
    if unwritten:
        all_s = [unwritten.start_s + offset_s for offset_s in unwritten.block.offsets_s]
        yield unwritten.step_s, unwritten.block, [time_s if start_s <= time_s < end_s else None for time_s in all_s]


def export_lines(database: sqlite3.Connection, pack: str, start_s: float, end_s: float) -> Iterator[tuple[int, str]]:
    """The finest means that are still stored, each with its step in seconds. The first line is the header."""
    channels: list[str] = []
    latest_s = -math.inf
    for step_s, block, times_s in _blocks(database, pack, start_s, end_s, 1):
        own = ["current_a", *filter(SENSOR_CHANNEL.fullmatch, block.channels)]
        if not any(times_s):
            continue
        if not channels:
            channels = own
            yield step_s, ",".join(["time_s", *channels])
        elif own != channels:
            raise LayoutChangedError(next(filter(None, times_s)))
        columns = [(block.series(channel)[1], steps_per_unit(channel)) for channel in channels]
        for index, time_s in enumerate(times_s):
            if time_s is not None and time_s > latest_s:  # A clock that was set back leaves two of some times.
                latest_s = time_s
                fields = ("" if means[index] == MISSING else str(means[index] / scale) for means, scale in columns)
                yield step_s, ",".join([f"{time_s:.1f}", *fields])


def stored_pack(database: sqlite3.Connection, pack: str) -> list[Any]:
    """Its chemistry, number of cells and capacity, or nothing. 0.1.1 kept them only with the estimate."""
    query = "SELECT json FROM state WHERE pack = ? AND key IN ('cell_health', 'estimate') ORDER BY key"
    for (text,) in database.execute(query, (pack,)).fetchall():
        with contextlib.suppress(ValueError, TypeError, KeyError):  # It is null, or damaged.
            chemistry, cells, capacity_ah = json.loads(text)["pack"]
            return [chemistry, cells, capacity_ah]
    return []


def recent_minutes(
    database: sqlite3.Connection, pack: str, cells: int, span_s: float
) -> Iterator[tuple[float, list[Means]]]:
    """The latest history in blocks, each with the share that is done. Another length of pack is left out."""
    first_s, end_s = database.execute("SELECT min(start_s), max(end_s) FROM history WHERE pack = ?", (pack,)).fetchone()
    start_s = max(first_s, end_s - span_s)
    for _, block, times_s in _blocks(database, pack, start_s, end_s, 60):
        sensors = list(filter(SENSOR_CHANNEL.fullmatch, block.channels))
        if sum(channel.startswith("cell") for channel in sensors) != cells:
            continue
        balancers = [balancer_channel(index) for index in range(cells)] * (balancer_channel(0) in block.channels)
        channels = ["current_a", "temp_min_c", "temp_max_c", *sensors[:cells], *balancers]
        rows: list[Means] = []
        for time_s, current_a, *values in zip(times_s, *(_means(block, each) for each in channels), strict=True):
            balancer_a = {index: amps for index, amps in enumerate(values[2 + cells :]) if amps} if balancers else None
            if time_s is not None:
                rows.append((time_s, current_a, values[2 : 2 + cells], values[:2], balancer_a))
        if rows:
            yield (rows[-1][0] - start_s) / (end_s - start_s), rows


def _means(block: Block, channel: str) -> Values:
    scale = steps_per_unit(channel)
    return [None if mean == MISSING else mean / scale for mean in block.series(channel)[1]]


def _blocks(
    database: sqlite3.Connection, pack: str, start_s: float, end_s: float, wanted_step_s: int
) -> Iterator[TimedBlock]:
    """In time order: the wanted tier, coarser ones where it has been pruned, and finer ones not yet rolled up."""
    parts, covered_from_s = [], end_s
    for step_s in TIERS:
        is_finer = step_s < wanted_step_s
        rows = database.execute(
            f"""SELECT start_s, id FROM history WHERE pack = ? AND step_s = ? AND is_rolled IN (0, {int(not is_finer)})
                AND end_s > ? AND start_s < ?""",
            (pack, step_s, start_s, covered_from_s),
        ).fetchall()
        parts += [(block_start_s, block_id, step_s, covered_from_s) for block_start_s, block_id in rows]
        if rows and not is_finer:
            covered_from_s = min(row[0] for row in rows)
    for block_start_s, block_id, step_s, until_s in sorted(parts):
        if row := database.execute("SELECT packed FROM history WHERE id = ?", (block_id,)).fetchone():
            block = Block.unpack(row[0])
            times_s = [block_start_s + offset_s for offset_s in block.offsets_s]
            yield step_s, block, [time_s if start_s <= time_s < until_s else None for time_s in times_s]
