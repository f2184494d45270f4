"""Backs a state folder up into one database, and restores one. Neither loses anything that keeps a pack off."""

import contextlib
import os
import pwd
import sqlite3
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from bmsd.daemon.locks import STATE_LOCK_NAME, without_daemon
from bmsd.daemon.stored_state import ABSENT, PACK_KEYS, Record, filed_records, lost_latch, merged, valid_records
from bmsd.errors import UserError
from bmsd.paths import DEFAULT_STATE_DIR
from bmsd.store import database as db
from bmsd.store import snapshot
from bmsd.store.latch_file import LATCHED_NAME, LatchFile, LatchFileReader
from bmsd.store.writer import LOSS, LOSS_ADVICE, State, dropped_from_log, read_state, unfiled_log, write_value

SERVICE_USER = "bmsd"
FOLDER_MODE = 0o750
FAILURES = (OSError, sqlite3.Error, UnicodeDecodeError)


class Summary(NamedTuple):
    """What a backup holds."""

    events: int
    restrictions: list[str]


class _StartupState:
    """What a daemon would find at its start, in a database and the latch file of a folder. Nothing is changed."""

    def __init__(self, path: Path, state_dir: Path) -> None:
        logged = unfiled_log(state_dir / db.FILE_NAME, latch_file := LatchFileReader(state_dir))
        self.state: State = {}
        try:
            self.state, is_corrupt = read_state(path)
            trouble = "the database was damaged" if is_corrupt else None
        except sqlite3.Error as error:
            trouble = f"the database could not be read ({error})"
        trouble = trouble or dropped_from_log(state_dir / db.FILE_NAME, logged, self.state)

        self._changes: State = {}
        filed = filed_records(latch_file)
        records, lost = valid_records(self.state, latch_file, self._set_aside)
        self.records = merged(records + filed)
        self.signs = [sign for sign in (latch_file.damage, None if latch_file.exists else trouble, *lost) if sign]

    def _set_aside(self, pack: str, key: str, value: Any, why: str) -> None:
        self._changes |= {(pack, key): None, (pack, f"{key}.invalid"): value}
        self._changes[LOSS] = f"{why}, and was set aside{LOSS_ADVICE}"

    def add_restrictions_of(self, other: "_StartupState") -> None:
        """Adds whatever keeps a pack off there."""
        self.signs += other.signs
        for record in other.records:
            if record.is_restricted:
                self._add_restriction(_restrictions(record))

    def _add_restriction(self, record: Record) -> None:
        """It binds the pack of its name as well as that of its nodes. With neither to go by, it binds every pack."""
        namesakes = [each for each in self.records if each.name == record.name]
        heirs = namesakes or ([] if record.nodes else self.records)
        for heir in heirs:
            heir.absorb(replace(record, nodes=heir.nodes or record.nodes))
        if not any(record.nodes in ([], heir.nodes) for heir in heirs):
            self.records.append(record)

    def write_to(self, draft: Path) -> Summary:
        """The signs of a lost latch become a latch, since a database has no other way to keep a pack off."""
        if self.signs:
            self._add_restriction(Record("unknown", latches=[asdict(lost_latch("; ".join(self.signs)))]))
        stored_names = {pack for (pack, _), value in self.state.items() if pack and value}
        present = {record.name: record for record in self.records if record.name in stored_names}
        values = self._changes | {
            (name, key): getattr(record, key) for name, record in present.items() for key in PACK_KEYS
        }
        values[ABSENT] = [vars(record) for record in self.records if record is not present.get(record.name)]
        values["", "running"] = False  # Or the next start would report that the last run was killed.
        with snapshot.editing(draft) as database:
            for key, value in values.items():
                if (value or None) != (self.state.get(key) or None):
                    write_value(database, *key, value)
            (events,) = database.execute("SELECT count(*) FROM events").fetchone()
        return Summary(events, [line for record in self.records for line in _describe(record)])


def back_up(state_dir: Path, path: Path) -> Summary:
    try:
        snapshot.require_new(path)
        with snapshot.draft_in(path.parent) as draft:
            # With no database, a latch file is still worth a backup.
            if not (db.is_missing(state_dir / db.FILE_NAME) and LatchFileReader(state_dir).exists):
                with contextlib.closing(db.open_for_user(state_dir)) as source:
                    snapshot.copy(source, draft)
            summary = _StartupState(draft, state_dir).write_to(draft)
            snapshot.publish(draft, path)
    except FAILURES as error:
        raise UserError(f"{state_dir} was not backed up to {path}: {_why(error)}{_backup_remedy(error)}") from None
    return summary


def restore(path: Path, state_dir: Path) -> tuple[Summary, Path | None]:
    """Also returns where the folder's own database is kept, if it had one."""
    try:
        with contextlib.closing(_open_backup(path)) as source:
            _make_folder(state_dir)
            with without_daemon(state_dir), snapshot.draft_in(state_dir) as draft:
                snapshot.copy(source, draft)
                return _install(draft, state_dir)
    except FAILURES as error:
        remedy = "use sudo" if isinstance(error, PermissionError) else "check that folder and its free space"
        raise UserError(f"{path} was not restored to {state_dir}: {_why(error)}; {remedy}") from None


def _open_backup(path: Path) -> sqlite3.Connection:
    if not path.is_file():
        raise UserError(f"{path} is not a file; name one that bmsd export --backup wrote")
    path.open("rb").close()  # SQLite would not say that permission is what it lacks.
    try:
        with contextlib.closing(db.open_unchanging(path)) as database:
            snapshot.verify(database)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        remedy = "" if isinstance(error, db.NewerFormatError) else "; use an intact, uncompressed backup"
        raise UserError(f"{path} cannot be restored, and nothing was changed: {error}{remedy}") from None
    return db.open_unchanging(path)


def _make_folder(state_dir: Path) -> None:
    if not state_dir.exists():
        state_dir.mkdir(FOLDER_MODE, parents=True)
        if state_dir == DEFAULT_STATE_DIR and os.geteuid() == 0:
            with contextlib.suppress(KeyError):  # Before `bmsd install` there is no such user; systemd hands it over.
                user = pwd.getpwnam(SERVICE_USER)
                os.chown(state_dir, user.pw_uid, user.pw_gid)
    if os.geteuid() not in (0, state_dir.stat().st_uid):
        raise UserError(f"{state_dir} belongs to another user, who could not write your files; use sudo")


def _install(draft: Path, state_dir: Path) -> tuple[Summary, Path | None]:
    path = state_dir / db.FILE_NAME
    backup = _StartupState(draft, draft.parent)
    backup.add_restrictions_of(_StartupState(path, state_dir))
    summary = backup.write_to(draft)
    # The latch file goes first, so that a power cut between the two databases ends no latch.
    _file_restrictions(backup.records, state_dir)
    for each in (draft, state_dir / LATCHED_NAME, state_dir / STATE_LOCK_NAME):
        if os.geteuid() == 0 and each.exists():
            os.lchown(each, state_dir.stat().st_uid, state_dir.stat().st_gid)
    kept = db.set_aside(path, "replaced")
    snapshot.publish(draft, path)
    return summary, kept if kept.exists() else None


def _file_restrictions(records: list[Record], state_dir: Path) -> None:
    """All that the latch file held is among the records. One that was damaged is kept as a copy."""
    if not any(record.is_restricted for record in records):
        return
    with contextlib.closing(LatchFile(state_dir)) as latch_file:
        filed_records(latch_file)
        latch_file.save([vars(_restrictions(record)) for record in records])
        latch_file.flush()
        if not latch_file.is_saved:
            raise OSError(latch_file.write_problem or "the disk does not answer")


def _restrictions(record: Record) -> Record:
    return replace(record, estimate=None, cell_health=None)


def _describe(record: Record) -> list[str]:
    latches = [f"{record.name} is latched: {latch['text']}" for latch in record.latches]
    return latches + [f"{record.name} is under {hold['name']}" for hold in record.holds]


def _backup_remedy(error: Exception) -> str:
    if isinstance(error, FileExistsError) or not isinstance(error, OSError):
        return ""
    return "; choose a folder that exists, that you can write to and that has room"


def _why(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
