"""Copies a database into one self-contained file, which gets its name only once it is whole and on the disk."""

import contextlib
import errno
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bmsd.store import database as db

FILE_MODE = 0o640  # As the service makes its own.


@contextlib.contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """A path on that folder's file system. Whatever is left there is removed."""
    with tempfile.TemporaryDirectory(prefix=".bmsd-draft-", dir=folder.absolute()) as scratch:
        yield Path(scratch, db.FILE_NAME)


def copy(source: sqlite3.Connection, draft: Path) -> None:
    """In one read transaction, which a writer with a write-ahead log never waits for."""
    (size,) = source.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()
    if shutil.disk_usage(draft.parent).free < size:  # The daemon may need what is left.
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    source.execute("VACUUM INTO ?", (draft.as_uri(),))


@contextlib.contextmanager
def editing(draft: Path) -> Iterator[sqlite3.Connection]:
    """Brings it to today's format, and verifies it after the changes."""
    with contextlib.closing(sqlite3.connect(draft)) as database:
        db.migrate(database)
        with database:
            yield database
        verify(database)
    with contextlib.suppress(PermissionError):  # A memory stick's file system may have no modes.
        draft.chmod(FILE_MODE)
    sync(draft)


def verify(database: sqlite3.Connection) -> None:
    (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(f"it is damaged ({' '.join(verdict.split())})")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    with contextlib.closing(sqlite3.connect(":memory:")) as model:
        model.executescript(";".join(db.MIGRATIONS[:version]))
        if version < 1 or not _columns(model) <= _columns(database):
            raise sqlite3.DatabaseError("it does not have bmsd's tables")


def _columns(database: sqlite3.Connection) -> set[tuple[str, str]]:
    query = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'"
    return set(database.execute(query))


def publish(draft: Path, path: Path) -> None:
    """Never takes the place of another file."""
    try:
        os.link(draft, path)
    except OSError:  # The name is taken, or the file system has no links.
        require_new(path)
        draft.rename(path)
    sync(path.parent)


def require_new(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "it exists already, so choose another name")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
