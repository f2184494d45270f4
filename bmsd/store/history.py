"""Writes history: a block of seconds each minute, rolled up into minutes each hour and into hours each day."""

import sqlite3
import time
import zlib
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from bmsd.store.blocks import LARGEST, MISSING, Block, Point, absent_value, merged, steps_per_unit
from bmsd.store.database import YIELD_S

# Seconds a point: how many such blocks make one of the next tier, and this tier's share of the size cap
TIERS = {1: (60, 0.4), 60: (24, 0.4), 3600: (None, 0.2)}
BYTES_PER_STORED_BYTE = 1.35  # SQLite's pages are never full

Sample = tuple[float, Sequence[float | None]]  # The seconds from the batch's start, and a value for each channel.
Balancing = Mapping[int, float]  # The amps that the balancers put into each cell that has any, by index.


@dataclass(frozen=True)
class NewBatch:
    """A job for the store's thread: every cycle's values for a minute or less."""

    pack: str
    run: int
    start_s: float
    channels: list[str]
    samples: list[Sample]
    max_bytes: int
    balancing: Sequence[Balancing] = ()  # There is one for each sample.

    def __call__(self, database: sqlite3.Connection) -> None:
        block = seconds_block(self.channels, self.samples)
        if self.balancing:
            self._add_balancers(block)
        add_block(database, self.pack, self.run, self.start_s, block.offsets_s[-1] + 1, block.pack(), self.max_bytes)

    def _add_balancers(self, block: Block) -> None:
        """Only those that ran get a channel. The first always does, which tells this from a block of 0.1.1."""
        running = sorted({0}.union(*self.balancing))
        pairs = zip(self.samples, self.balancing, strict=True)
        samples = ((at_s, [amps.get(index, 0.0) for index in running]) for (at_s, _), amps in pairs)
        balancers = seconds_block(list(map(balancer_channel, running)), samples)
        block.channels += balancers.channels
        block.values += balancers.values


def balancer_channel(index: int) -> str:
    return f"balancer{index + 1}_a"


def seconds_block(channels: list[str], samples: Iterable[Sample]) -> Block:
    scales = [steps_per_unit(channel) for channel in channels]
    offsets_s = []
    by_second = array("i")  # As tuples, a minute's points would take ten times the memory.
    for offset_s, group in groupby(samples, lambda sample: int(sample[0] + 1e-6)):
        offsets_s.append(offset_s)
        columns = zip(*(values for _, values in group), strict=True)
        for column, scale in zip(columns, scales, strict=True):
            by_second.extend(_point(column, scale))
        time.sleep(YIELD_S)
    by_channel, width = array("i"), 3 * len(channels)
    for place in range(width):
        by_channel += by_second[place::width]
    return Block(list(channels), offsets_s, by_channel)


def _point(values: Sequence[float | None], scale: int) -> Point:
    known = [value for value in values if value is not None]
    if not known:
        return MISSING, MISSING, MISSING
    low, mean, high = round(scale * min(known)), round(scale * sum(known) / len(known)), round(scale * max(known))
    if low < -LARGEST or high > LARGEST:  # A user's own DBC may carry such a glitch.
        low, mean, high = (max(-LARGEST, min(LARGEST, steps)) for steps in (low, mean, high))
    return low, mean, high


def add_block(
    database: sqlite3.Connection, pack: str, run: int, start_s: float, length_s: int, packed: bytes, max_bytes: int
) -> None:
    _insert(database, pack, 1, run, start_s, start_s + length_s, packed)
    for step_s, next_step_s in zip(TIERS, list(TIERS)[1:], strict=False):
        if not _roll_up(database, pack, step_s, next_step_s, run):
            return
        _prune(database, step_s, max_bytes)
    _prune(database, max(TIERS), max_bytes)


def _insert(
    database: sqlite3.Connection, pack: str, step_s: int, run: int, start_s: float, end_s: float, packed: bytes
) -> None:
    database.execute(
        "INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, 0, ?, ?)",
        (pack, step_s, run, start_s, end_s, len(packed), packed),
    )


def _roll_up(database: sqlite3.Connection, pack: str, step_s: int, next_step_s: int, run: int) -> bool:
    """Each block becomes one point of the next tier. An earlier run's leftovers are rolled as they are."""
    where = "FROM history WHERE pack = ? AND step_s = ? AND is_rolled = 0"
    runs = [row[0] for row in database.execute(f"SELECT run {where} ORDER BY id", (pack, step_s))]
    if not runs or (runs[0] == run and len(runs) < (TIERS[step_s][0] or 0)):
        return False
    query = f"SELECT id, start_s, end_s {where} AND run = ? ORDER BY id"
    rows = database.execute(query, (pack, step_s, runs[0])).fetchall()
    start_s = min(row[1] for row in rows)
    offsets_s: list[int] = []
    points: dict[str, array[int]] = {}
    for block_id, block_start_s, _ in rows:
        (packed,) = database.execute("SELECT packed FROM history WHERE id = ?", (block_id,)).fetchone()
        try:
            block = Block.unpack(packed)
        except zlib.error:
            continue  # One damaged block must not stop all later history.
        for channel in block.channels:
            if channel not in points:
                points[channel] = array("i", [absent_value(channel)] * 3 * len(offsets_s))
        for channel, channel_points in points.items():
            channel_points.extend(merged(*block.series(channel)))
        offsets_s.append(round(block_start_s - start_s))
        time.sleep(YIELD_S)
    database.executemany("UPDATE history SET is_rolled = 1 WHERE id = ?", [row[:1] for row in rows])
    if offsets_s:
        end_s = max(row[2] for row in rows)
        _insert(database, pack, next_step_s, runs[0], start_s, end_s, Block.of(offsets_s, points).pack())
    return True


def _prune(database: sqlite3.Connection, step_s: int, max_bytes: int) -> None:
    """Drops a tier's oldest blocks, but none that is still to be rolled up."""
    per_block, fraction = TIERS[step_s]
    (stored,) = database.execute("SELECT total(bytes) FROM history WHERE step_s = ?", (step_s,)).fetchone()
    excess, dropped = stored - fraction * max_bytes / BYTES_PER_STORED_BYTE, []
    query = "SELECT id, bytes FROM history WHERE step_s = ? AND (is_rolled OR ?) ORDER BY id"
    for block_id, size in database.execute(query, (step_s, per_block is None)) if excess > 0 else ():
        dropped.append((block_id,))
        if (excess := excess - size) <= 0:
            break
    database.executemany("DELETE FROM history WHERE id = ?", dropped)


def shift_run(run: int, by_s: float, database: sqlite3.Connection) -> None:
    """The clock has been set, so what this run stamped with the old one moves with it."""
    database.execute("UPDATE history SET start_s = start_s + ?1, end_s = end_s + ?1 WHERE run = ?2", (by_s, run))
    database.execute(
        "UPDATE events SET unix_s = unix_s + ? WHERE id >= (SELECT max(id) FROM events WHERE kind = 'start')", (by_s,)
    )
