"""The events table: what happened, why, and the readings that led up to it."""

import sqlite3
import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from bmsd.store.database import YIELD_S

MAX_EVENTS = 100_000
MAX_LEAD_UP_BYTES = 50_000_000
LATEST_UNIX_S = 2e11  # Python's dates end a little later, with the year 9999.

_FIELDS = ("id", "unix_s", "pack", "kind", "name", "text", "subject", "value", "limit", "has_lead_up")


@dataclass
class NewEvent:
    """A job for the store's thread. That thread also writes out the lead-up, which is the pre-trip log."""

    unix_s: float
    pack: str
    kind: str
    name: str
    text: str
    cause: tuple[str | None, float | None, float | None] = (None, None, None)
    lead_up: Iterable[str] | None = None
    _packed: bytes | None = None

    def __call__(self, database: sqlite3.Connection) -> None:
        if self.lead_up:
            compressor, parts = zlib.compressobj(), []  # A line at a time, since the whole text can take megabytes.
            for line in self.lead_up:
                parts.append(compressor.compress(line.encode()))
                time.sleep(YIELD_S)
            self._packed = b"".join([*parts, compressor.flush()])
            self.lead_up = None
        row = (self.unix_s, self.pack, self.kind, self.name, self.text, *self.cause)
        event_id = database.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row).lastrowid
        database.execute("DELETE FROM events WHERE id <= ? - ?", (event_id, MAX_EVENTS))
        if self._packed:
            database.execute("INSERT INTO lead_ups VALUES (?, ?)", (event_id, self._packed))
            database.execute(
                """DELETE FROM lead_ups WHERE event_id IN (
                       SELECT event_id FROM (
                           SELECT event_id, sum(length(log_csv_zlib)) OVER (ORDER BY event_id DESC) AS bytes
                           FROM lead_ups)
                       WHERE bytes > ?)""",
                (MAX_LEAD_UP_BYTES,),
            )


class Cursor(NamedTuple):
    """How far a reader has come. IDs are used again in a restored database, so the event's time is kept too."""

    read_until_s: float  # The time of the last event that was read, in this database or an earlier one.
    event_id: int = 0
    event_unix_s: float = 0.0


def events_after(database: sqlite3.Connection, cursor: Cursor, count: int) -> tuple[list[dict[str, Any]], Cursor]:
    """The next events, and the cursor after them. In a database that lacks the cursor's event, it goes by time."""
    found = _events(database, "id >= ? ORDER BY id LIMIT ?", cursor.event_id, count + 1)
    if found and (found[0]["id"], found[0]["unix_s"]) == (cursor.event_id, cursor.event_unix_s):
        events = found[1:]
    else:
        last = _events(database, "unix_s <= ? ORDER BY id DESC LIMIT 1", cursor.read_until_s)
        cursor = Cursor(cursor.read_until_s, *((last[0]["id"], last[0]["unix_s"]) if last else ()))
        events = _events(database, "id > ? ORDER BY id LIMIT ?", cursor.event_id, count)
    if events:
        cursor = Cursor(events[-1]["unix_s"], events[-1]["id"], events[-1]["unix_s"])
    return events, cursor


def latest_events(database: sqlite3.Connection, count: int, pack: str | None = None) -> list[dict[str, Any]]:
    """Oldest first, in the order they happened, whatever the clock said."""
    return _events(database, "? IS NULL OR pack IN (?, '') ORDER BY id DESC LIMIT ?", pack, pack, count)[::-1]


def _events(database: sqlite3.Connection, condition: str, *values: object) -> list[dict[str, Any]]:
    query = f"SELECT events.*, event_id IS NOT NULL FROM events LEFT JOIN lead_ups ON event_id = id WHERE {condition}"
    events = [dict(zip(_FIELDS, row, strict=True)) for row in database.execute(query, values)]
    for event in events:
        if not (isinstance(event["unix_s"], float) and 0 <= event["unix_s"] <= LATEST_UNIX_S):
            event["unix_s"] = 0.0  # One damaged date must not hide every event.
        event["time"] = datetime.fromtimestamp(event["unix_s"], UTC).isoformat(timespec="milliseconds")
        event["pack"], event["has_lead_up"] = event["pack"] or None, bool(event["has_lead_up"])
    return events


def event_packs(database: sqlite3.Connection) -> list[str]:
    """Every pack that a daemon has run with, whether or not anything happened to it."""
    query = "SELECT pack FROM state WHERE pack != '' UNION SELECT pack FROM events WHERE pack != ''"
    return [row[0] for row in database.execute(query)]


def lead_up_log(database: sqlite3.Connection, event_id: int) -> str | None:
    row = database.execute("SELECT log_csv_zlib FROM lead_ups WHERE event_id = ?", (event_id,)).fetchone()
    return zlib.decompress(row[0]).decode() if row else None
