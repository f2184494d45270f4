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
    """A later release has written this database."""

    def __init__(self, version: int) -> None:
        super().__init__(f"it has format {version}, and this bmsd knows up to {len(MIGRATIONS)}; upgrade bmsd")


def open_for_writing(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    database = sqlite3.connect(path, timeout=1, check_same_thread=False)
    try:
        _version(database)  # A newer file must not be touched.
        database.execute("PRAGMA page_size = 1024")  # A commit rewrites whole pages, and an SD card wears.
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")  # A latch must outlast the power cut that may follow it.
        database.execute("PRAGMA cache_size = -64")  # In KiB. The default of 2,000 fills with pages read only once.
        migrate(database)
    except Exception:
        database.close()
        raise
    return database


def migrate(database: sqlite3.Connection) -> None:
    version = _version(database)
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")


def open_unchanging(path: Path) -> sqlite3.Connection:
    """For a file that no program is writing. Unless it has a log, nothing is made beside it."""
    return open_for_reading(path) if log_size(path) else _open_read_only(path, "immutable=1")


def open_for_reading(path: Path) -> sqlite3.Connection:
    try:
        return _open_read_only(path, "mode=ro")
    except sqlite3.Error as error:
        # An ordinary reader needs an index file beside the database. A full or read-only disk refuses to make one.
        if not log_size(path):
            return _open_read_only(path, "immutable=1")
        if error_code(error) == sqlite3.SQLITE_BUSY:
            raise  # Another program is writing, so it is not safe to read without a lock.
        # In exclusive mode SQLite keeps that index in memory. A read-only file cannot take the lock, so none is used.
        return _open_read_only(path, "mode=ro&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")


def _open_read_only(path: Path, options: str, *pragmas: str) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True, timeout=2)
    database.text_factory = lambda text: text.decode(errors="replace")  # One bad byte must not hide every row.
    try:
        for pragma in pragmas:
            database.execute(pragma)
        _version(database)
    except sqlite3.Error:
        database.close()
        raise
    return database


def is_missing(path: Path) -> bool:
    """A file in a folder that cannot be searched is not missing: opening it will say what is wrong."""
    try:
        path.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False


def log_path(path: Path) -> Path:
    """SQLite's write-ahead log, which holds the newest commits."""
    return Path(f"{path}-wal")


def log_size(path: Path) -> int:
    try:
        return log_path(path).stat().st_size
    except FileNotFoundError:
        return 0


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
        raise UserError(f"{path} cannot be read: {error}{_remedy(error)}") from None


@contextlib.contextmanager
def reading(state_dir: Path) -> Iterator[sqlite3.Connection]:
    """Damage found in mid-query becomes a message too."""
    try:
        with contextlib.closing(open_for_user(state_dir)) as database:
            yield database
    except (sqlite3.Error, zlib.error, UnicodeDecodeError) as error:
        raise UserError(f"the database in {state_dir} cannot be read: {error}{_remedy(error)}") from None


def _remedy(error: Exception) -> str:
    is_damage = isinstance(error, zlib.error) or is_corruption(error)
    return ". It is damaged; if you have a backup, use bmsd export --restore" if is_damage else ""


def error_code(error: Exception) -> int:
    code: int = getattr(error, "sqlite_errorcode", 0)
    return code & 0xFF


def is_corruption(error: Exception) -> bool:
    if isinstance(error, UnicodeDecodeError):  # SQLite's message quotes a damaged schema.
        return True
    return error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def set_aside(path: Path, why: str = "corrupt") -> Path:
    stamp = int(time.time())
    while (kept := path.with_name(f"{path.name}.{why}-{stamp}")).exists():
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
