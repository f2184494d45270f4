"""A small file beside the database, with a second copy of whatever keeps a pack off.

The file is named `bmsd.latched` while it holds something, and `bmsd.clear` otherwise. So its name alone is a sign,
whatever becomes of its bytes. It is made at full size in advance and then overwritten in place, which needs no free
space. It holds the same line twice, each with a checksum. The first is synced before the second is touched, so a
power cut leaves one of them whole. If even that write fails, an empty `bmsd.unsaved` says so.
"""

import contextlib
import json
import os
import threading
import time
import zlib
from pathlib import Path
from typing import Any

from bmsd.store.snapshot import sync

LATCHED_NAME = "bmsd.latched"
CLEAR_NAME = "bmsd.clear"
UNSAVED_NAME = "bmsd.unsaved"
FORMAT_VERSION = 1
LINE_BYTES = 16_384  # This is room for about 60 latches. More make the file grow, which does need free space.
RETRY_S = 1.0
WAIT_S = 2.0


class LatchFileReader:
    """Reads the file as it is created, and changes nothing."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / LATCHED_NAME
        self._clear_path = state_dir / CLEAR_NAME
        self._unsaved_path = state_dir / UNSAVED_NAME
        self.content: Any = None  # What the last run left, if the file was there and whole.
        self.was_clear = False  # The last run left word that nothing kept a pack off.
        self.damage: str | None = None  # Why `content` may not be all that kept a pack off.
        self._read()

    @property
    def exists(self) -> bool:
        """Under any of its names. Releases up to 0.2.0 kept latches only in the database."""
        return self.was_clear or self.content is not None or self.damage is not None

    def reject(self, why: str) -> None:
        self.content = None
        self.damage = f"{self.path} {why}"

    def _read(self) -> None:
        if os.path.lexists(self._unsaved_path):
            self.damage = f"the last run could not write {self.path}"
        try:
            lines = self.path.read_bytes().split(b"\n")
        except (FileNotFoundError, NotADirectoryError):
            self.was_clear = os.path.lexists(self._clear_path)
            return
        except OSError as error:
            self.reject(f"cannot be read ({error.strerror})")
            return
        document = next(filter(None, map(_decode, lines)), None)
        if document is None:
            self.reject("is damaged, or could not be written")
        elif document.get("version") != FORMAT_VERSION:
            self.reject("was written by a newer bmsd")
        elif document.get("packs") is None:
            self.reject("names no pack")
        else:
            self.content = document["packs"]


class LatchFile(LatchFileReader):
    """Also writes the file, on its own thread, so that a latch never waits for the database."""

    def __init__(self, state_dir: Path) -> None:
        super().__init__(state_dir)
        self.write_problem: str | None = None
        self._wanted: Any = None
        self._is_pending = False
        self._is_writing = False
        self._is_closing = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def save(self, content: Any) -> None:
        """Returns at once. None means that nothing keeps a pack off."""
        with self._changed:
            self._wanted = content
            self._is_pending = True
            self._changed.notify_all()

    @property
    def is_saved(self) -> bool:
        return not (self._is_pending or self._is_writing or self.write_problem)

    def flush(self) -> None:
        """Waits until the write has succeeded or failed, so it is not for use in the cycle."""
        with self._changed:
            self._changed.wait_for(lambda: not (self._is_pending or self._is_writing), WAIT_S)

    def close(self) -> None:
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        self._thread.join(WAIT_S)

    def leave_sign(self) -> None:
        """An empty file takes no space, and tells the next start that something could not be stored."""
        with contextlib.suppress(OSError):
            try:
                self._unsaved_path.touch()
            except OSError:
                self._clear_path.rename(self.path)
            sync(self.path.parent)

    def reject(self, why: str) -> None:
        """Keeps a copy of a file that cannot be used. The file itself stays, since it is the sign."""
        super().reject(why)
        with contextlib.suppress(OSError):
            if damaged := self.path.read_bytes():
                Path(f"{self.path}.corrupt-{int(time.time())}").write_bytes(damaged)

    def _work(self) -> None:
        is_closing = False
        while not is_closing:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._is_pending or self._is_closing, RETRY_S if self.write_problem else None
                )
                is_closing = self._is_closing
                content = self._wanted
                self._is_writing = self._is_pending or bool(self.write_problem)
                self._is_pending = False
            if self._is_writing:
                self._attempt(content)
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()

    def _attempt(self, content: Any) -> None:
        try:
            self._write(content)
            self.write_problem = None
        except OSError as error:
            if content is not None:
                self.leave_sign()
            self.write_problem = f"{self.path} cannot be written, so latches are not being saved: {error.strerror}"

    def _write(self, content: Any) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            with contextlib.suppress(FileNotFoundError):
                self.path.rename(self._clear_path)
            self._unsaved_path.unlink(missing_ok=True)  # This must not wait for a disk that can be written.
            _overwrite(self._clear_path, b"")
        elif self.path.exists() or not self._clear_path.exists():
            _overwrite(self.path, _encode(content))
        else:
            _overwrite(self._clear_path, _encode(content))
            self._clear_path.rename(self.path)
        self._unsaved_path.unlink(missing_ok=True)
        sync(self.path.parent)


def _encode(content: Any) -> bytes:
    text = json.dumps({"version": FORMAT_VERSION, "packs": content}).encode()
    return b"%08x %s" % (zlib.crc32(text), text)


def _decode(line: bytes) -> dict[str, Any] | None:
    checksum, _, text = line.rstrip().partition(b" ")
    if checksum == b"%08x" % zlib.crc32(text):
        with contextlib.suppress(ValueError, RecursionError):
            document = json.loads(text)
            return document if isinstance(document, dict) else None
    return None


def _overwrite(path: Path, line: bytes) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
        if os.geteuid() == 0:  # One run under sudo must not shut the service's user out.
            with contextlib.suppress(OSError):
                os.fchown(file.fileno(), path.parent.stat().st_uid, -1)
        line_bytes = LINE_BYTES * (1 + len(line) // LINE_BYTES)
        for _ in range(2):
            file.write(line.ljust(line_bytes - 1) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        file.truncate()
