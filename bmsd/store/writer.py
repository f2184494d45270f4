"""The daemon's side of the store. The cycle only queues work, and a thread writes it to the disk."""

import contextlib
import json
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import structlog

from bmsd.store import database as db
from bmsd.store.latch_file import LatchFile, LatchFileReader

MAX_WAITING_JOBS = 1000
RETRY_S = 5.0
STUCK_AFTER_S = 30.0
CLOSE_WAIT_S = 2.0
LOSS = ("", "corruption")  # The warning that something stored was lost is kept under this key.
LOSS_ADVICE = ". Run bmsd reset to clear this warning"
MAX_LOSS_CHARACTERS = 1000

Job = Callable[[sqlite3.Connection], None]
State = dict[tuple[str, str], Any]  # It is keyed by pack and key.


class Store:
    """The state folder: the database, and the latch file beside it."""

    def __init__(self, state_dir: Path) -> None:
        """Reads the saved state, so call it before the first cycle."""
        self.path = state_dir / db.FILE_NAME
        self.latch_file = LatchFile(state_dir)
        self.found: State = {}  # What the database held at the start.
        self.found_late: State | None = None  # The same, if it could only be read later. See `accept_late_state`.
        self.latch_doubt: str | None = None  # Why a latch may have been lost, if there is no latch file to tell.
        self._database: sqlite3.Connection | None = None
        self._jobs: deque[Job] = deque(maxlen=MAX_WAITING_JOBS)
        self._flushes: deque[threading.Event] = deque(maxlen=MAX_WAITING_JOBS)
        self._state: State = {}
        self._saved: State = {}
        self._is_read = False
        self._is_corrupt = False
        self._failure: str | None = None
        self._busy_since_s: float | None = None
        self._wake = threading.Event()
        self._closing = threading.Event()
        self._load()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        problems = (self.write_problem, self.latch_file.write_problem, self.recall(*LOSS))
        return "; ".join(map(str, filter(None, problems))) or None

    @property
    def write_problem(self) -> str | None:
        since_s = self._busy_since_s
        if since_s is not None and time.monotonic() - since_s > STUCK_AFTER_S:
            return f"{self.path} is not being written: the disk does not answer"
        return self._failure

    @property
    def packs(self) -> list[str]:
        """Every name under which a pack's state has been kept."""
        return sorted({pack for pack, _ in self._state.copy() if pack})

    def recall(self, pack: str, key: str) -> Any:
        return self._state.get((pack, key))

    def remember(self, pack: str, key: str, value: Any) -> None:
        """Unlike a job, state is never dropped: its latest value is written when the disk allows."""
        self.remember_all({(pack, key): value})

    def remember_all(self, values: Mapping[tuple[str, str], Any]) -> None:
        """These reach the disk together, or not at all."""
        self._state.update(values)
        self._wake.set()

    def submit(self, job: Job) -> None:
        self._jobs.append(job)
        self._wake.set()

    def request_flush(self) -> threading.Event:
        """The event is set once all that was handed over until now is written, or `write_problem` says why not."""
        flushed = threading.Event()
        self._flushes.append(flushed)
        self._wake.set()
        return flushed

    def accept_late_state(self) -> None:
        """No state is written while `found_late` waits to be taken up, or it would be overwritten unseen."""
        self.found_late = None
        self._wake.set()

    def set_value_aside(self, pack: str, key: str, value: Any, why: str) -> None:
        """The value stays in the database under another key, for whoever wants to repair it."""
        self.remember_all({(pack, key): None, (pack, f"{key}.invalid"): value})
        self.report_loss(f"{why}, and was set aside")

    def report_loss(self, text: str) -> None:
        """The warning outlasts a restart, and stays until `acknowledge_loss`."""
        earlier = str(self.recall(*LOSS) or "").removesuffix(LOSS_ADVICE)
        if text not in earlier:
            self.remember(*LOSS, "; ".join(filter(None, [text, earlier]))[:MAX_LOSS_CHARACTERS] + LOSS_ADVICE)

    def acknowledge_loss(self) -> None:
        self.remember(*LOSS, None)

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self.latch_file.close()
        self._thread.join(CLOSE_WAIT_S)

    def _load(self) -> None:
        """Changes nothing until any sign of a lost latch is on the disk, since a repair would erase that sign."""
        latch_file = self.latch_file
        logged = unfiled_log(self.path, latch_file)
        trouble = None
        try:
            self.found = self._read_state()
        except Exception as error:
            trouble = f"{self.path} cannot be read ({error})"
        if self._is_corrupt:
            trouble = f"{self.path} is damaged"
        if db.is_missing(self.path) and latch_file.exists:
            self.report_loss("the database was missing, so its events, history and estimates are lost")
        trouble = trouble or dropped_from_log(self.path, logged, self.found)
        if trouble and not latch_file.exists:
            self.latch_doubt = trouble
            latch_file.leave_sign()
        self._attempt()

    def _read_state(self) -> State:
        state, self._is_corrupt = read_state(self.path)
        self._saved = state
        self._is_read = True
        for key_of_pack, value in state.items():
            self._state.setdefault(key_of_pack, value)
        return state

    def _work(self) -> None:
        closing = False
        while not closing:
            if self._failure:
                self._closing.wait(RETRY_S)
            else:
                self._wake.wait()
            self._wake.clear()
            closing = self._closing.is_set()
            self._busy_since_s = time.monotonic()
            flushes = [self._flushes.popleft() for _ in range(len(self._flushes))]
            self._attempt()
            self._busy_since_s = None
            for flushed in flushes:
                flushed.set()
        self._disconnect()

    def _write(self, database: sqlite3.Connection) -> None:
        if self.found_late is None:
            self._write_state(database)
        jobs = [self._jobs.popleft() for _ in range(len(self._jobs))]
        try:
            with database:
                for job in jobs:
                    _run(job, database)
        except sqlite3.Error:
            room = MAX_WAITING_JOBS - len(self._jobs)
            self._jobs.extendleft(reversed(jobs[max(0, len(jobs) - room) :]))
            raise

    def _write_state(self, database: sqlite3.Connection) -> None:
        """State goes first and alone, so that it does not wait for room for anything else."""
        state = self._state.copy()
        with database:
            for key, value in state.items():
                if self._saved.get(key) != value:
                    write_value(database, *key, value)
        self._saved = state

    def _attempt(self) -> None:
        try:
            if not self._is_read:
                self.found_late = self._read_state()
            if self._is_corrupt:
                self._replace_corrupt_file()
            try:
                self._write(self._connect())
            except Exception as error:
                if not db.is_corruption(error):
                    raise
                self._replace_corrupt_file()
                self._write(self._connect())
            self._failure = None
        except Exception as error:  # Whatever a damaged file makes SQLite raise, this thread must go on.
            self._disconnect()
            if self._is_read:
                self._failure = f"{self.path} cannot be written, so events and estimates are not being saved: {error}"
            else:
                self._failure = f"{self.path} cannot be read, and is left alone until it can be: {error}"

    def _replace_corrupt_file(self) -> None:
        """The state in memory is written to the new file."""
        self._disconnect()
        kept = db.set_aside(self.path)
        self._saved = {}
        self._is_corrupt = False
        self.report_loss(f"the database was corrupt, and is kept as {kept}; events and history start afresh")

    def _connect(self) -> sqlite3.Connection:
        self._database = self._database or db.open_for_writing(self.path)
        return self._database

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None


def read_state(path: Path) -> tuple[State, bool]:
    """Whatever can be read, and whether the file is corrupt. It raises an error if a later try may succeed."""
    state: State = {}
    if db.is_missing(path):
        return state, False
    try:
        with contextlib.closing(db.open_for_reading(path)) as database:
            query = "SELECT CAST(pack AS TEXT), CAST(key AS TEXT), CAST(json AS TEXT) FROM state NOT INDEXED"
            for pack, key, text in database.execute(query):
                state[pack or "", key or ""] = _parsed(text or "")
            # This compares the rows with their index, and so finds a row that was lost or renamed.
            return state, database.execute("PRAGMA integrity_check(state)").fetchone() != ("ok",)
    except Exception as error:
        # A plain SQL error here means that the table is gone, as in a file that was cut to nothing.
        if not db.is_corruption(error) and db.error_code(error) != sqlite3.SQLITE_ERROR:
            raise
        return state, True


def write_value(database: sqlite3.Connection, pack: str, key: str, value: Any) -> None:
    database.execute("REPLACE INTO state VALUES (?, ?, ?)", (pack, key, json.dumps(value)))


def unfiled_log(path: Path, latch_file: LatchFileReader) -> bytes:
    """The database's log, if there is no latch file to go by. Read it before the database is opened."""
    try:
        return b"" if latch_file.exists else db.log_path(path).read_bytes()
    except OSError:
        return b""


def dropped_from_log(path: Path, logged: bytes, found: State) -> str | None:
    """A bad byte in the log drops commits silently."""
    for kind in ("latches", "holds"):
        is_found = any(value for (_, key), value in found.items() if key == kind)
        if f"{kind}[{{".encode() in logged and not is_found:
            return f"the log of {path} shows {kind} that the database does not"
    return None


def _parsed(text: str) -> Any:
    """What is not JSON becomes a value that passes no validation, and so is set aside like any other."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return {"unreadable": text}


def _run(job: Job, database: sqlite3.Connection) -> None:
    try:
        job(database)
    except sqlite3.Error:
        raise
    except Exception as error:  # A bug in one job must not end the thread that saves the state.
        structlog.get_logger().error("store", text=f"a record was dropped after an internal error, {error!r}")
