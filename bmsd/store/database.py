"""The file, its schema and its version."""

import contextlib
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from bmsd.errors import UserError

FILE_NAME = "bmsd.sqlite3"
YIELD_S = 0.0003  # A job sleeps this long between pieces of work, or the cycle would queue for the interpreter.

# Step n takes a file from version n to n + 1. Released steps never change; add another.
MIGRATIONS = [
    """
    CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        unix_s REAL NOT NULL,
        pack TEXT NOT NULL,
        kind TEXT NOT NULL,
        name TEXT NOT NULL,
        text TEXT NOT NULL,
        subject TEXT,
        value REAL,
        threshold REAL
    );
    CREATE TABLE lead_ups (event_id INTEGER PRIMARY KEY, log_csv_zlib BLOB NOT NULL);
    CREATE TABLE state (pack TEXT NOT NULL, key TEXT NOT NULL, json TEXT NOT NULL, PRIMARY KEY (pack, key));
    CREATE TABLE history (
        id INTEGER PRIMARY KEY,
        pack TEXT NOT NULL,
        step_s INTEGER NOT NULL,
        run INTEGER NOT NULL,
        start_s REAL NOT NULL,
        end_s REAL NOT NULL,
        is_rolled INTEGER NOT NULL,
        bytes INTEGER NOT NULL,
        packed BLOB NOT NULL
    );
    CREATE INDEX history_by_time ON history (pack, step_s, is_rolled, end_s, start_s, run, bytes);
    """,
]


class NewerFormatError(sqlite3.Error):
    def __init__(self, version: int) -> None:
        super().__init__(f"it has format {version}, and this bmsd knows up to {len(MIGRATIONS)}; upgrade bmsd")


def open_for_writing(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    database = sqlite3.connect(path, timeout=1, check_same_thread=False)
    try:
        version = _version(database)
        database.execute("PRAGMA page_size = 1024")  # A commit rewrites whole pages, and an SD card wears.
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")  # A latch must outlast the power cut that may follow it.
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
    except sqlite3.Error:
        database.close()
        raise
    return database


def open_for_reading(path: Path) -> sqlite3.Connection:
    # With no daemon there is no log file beside it, and a reader may have no right to create one.
    for mode in ["mode=ro"] if Path(f"{path}-wal").exists() else ["mode=ro", "immutable=1"]:
        database = None
        try:
            database = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True, timeout=2)
            _version(database)
        except sqlite3.Error as error:
            failure = error
            if database:
                database.close()
        else:
            return database
    raise failure


def open_for_user(state_dir: Path) -> sqlite3.Connection:
    path = state_dir / FILE_NAME
    try:
        path.open("rb").close()
        return open_for_reading(path)
    except PermissionError:
        raise UserError(f"{path}: permission denied; join the bmsd group, or use sudo") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}; name the daemon's folder with --state-dir") from None
    except sqlite3.Error as error:
        raise UserError(f"{path} cannot be read: {error}") from None


@contextlib.contextmanager
def reading(state_dir: Path) -> Iterator[sqlite3.Connection]:
    """Damage found in mid-query becomes a message too."""
    try:
        with contextlib.closing(open_for_user(state_dir)) as database:
            yield database
    except (sqlite3.Error, zlib.error) as error:
        raise UserError(f"the database in {state_dir} cannot be read: {error}") from None


def is_corruption(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def set_aside(path: Path) -> Path:
    stamp = int(time.time())
    while (kept := path.with_name(f"{path.name}.corrupt-{stamp}")).exists():
        stamp += 1
    for suffix in ("-wal", "-shm", ""):
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    return kept


def _version(database: sqlite3.Connection) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise NewerFormatError(version)
    return version
