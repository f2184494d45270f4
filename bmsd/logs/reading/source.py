"""An open log of any format, read once from start to end so that a pipe will do.

Gzip is unpacked as it is read. Its checksum is at its end, so rows may have been given before damage is found.
To read what a cut file does hold, pipe it through `zcat`.
"""

import contextlib
import gzip
import io
import itertools
import os
import select
import sys
import time
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from bmsd.errors import UserError
from bmsd.logs.progress import Progress
from bmsd.text import PADDING, decode, is_binary, text_stream

MAX_LINE_CHARACTERS = 100_000
HEAD_BYTES, HEAD_PATIENCE_S = 65_536, 1.0
GZIP_MAGIC = b"\x1f\x8b"
_BINARY_REMEDIES = {
    b"PK\3\4": "a spreadsheet or a ZIP archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    GZIP_MAGIC: "compressed twice; unpack it once",
}


class Source:
    """A log's bytes and lines, with the line number that its messages name."""

    def __init__(
        self, name: str, file: io.BufferedReader, encoding: str | None, progress: Progress | None, is_file: bool
    ) -> None:
        self.name, self.file, self._encoding, self.progress = name, file, encoding, progress
        self.is_file = is_file  # It can be opened and read again.
        self.head = file.peek(HEAD_BYTES)[:HEAD_BYTES]
        self.line_number = 0  # The number of the line that was last given out.
        self.is_unterminated = False  # That line has no line end, so it may have been cut.
        self.is_exhausted = False

    @property
    def head_lines(self) -> list[str]:
        return decode(self.head).split("\n")

    @cached_property
    def lines(self) -> Iterator[str]:
        for magic, remedy in _BINARY_REMEDIES.items():
            if self.head.startswith(magic) and is_binary(self.head):
                raise UserError(f"{self.name}: this is {remedy}")
        if is_binary(self.head):
            raise UserError(f"{self.name}: this is not a text file; export the log as CSV")
        return self._read_lines()

    def _read_lines(self) -> Iterator[str]:
        with text_stream(self.file, self.head, self._encoding) as text:
            for number in itertools.count(1):
                line = text.readline(MAX_LINE_CHARACTERS + 1)
                if not line.endswith("\n"):
                    if len(line.rstrip(PADDING)) > MAX_LINE_CHARACTERS:
                        raise self.error(f"longer than {MAX_LINE_CHARACTERS:,} characters; is it a log?", number)
                    if len(line) > MAX_LINE_CHARACTERS and text.readline(MAX_LINE_CHARACTERS).strip(PADDING):
                        raise self.error("a long run of zero bytes; the file is damaged, so split it here", number)
                    line = line.rstrip(PADDING)
                    if line:
                        self.line_number, self.is_unterminated = number, True
                        yield line
                    break
                self.line_number = number
                yield line
        self.is_exhausted = True

    def error(self, problem: str, line_number: int | None = None) -> UserError:
        return UserError(f"{self.name}, line {line_number or self.line_number}: {problem}")

    def note(self, remark: str, line_number: int | None = None) -> None:
        where = f"{self.name}, line {line_number}" if line_number else self.name
        if self.progress:
            self.progress.clear()
        print(f"bmsd: {where}: {remark}", file=sys.stderr)

    def note_cut(self, line_number: int) -> None:
        self.note("the last line looks cut short, and was dropped", line_number)


class _File(io.FileIO):
    """Progress is told of each block that is read, which costs the rows nothing."""

    def __init__(self, path: Path, name: str, progress: Progress | None) -> None:
        super().__init__(path)
        self._name, self._progress, self._read_bytes = name, progress, 0

    def readinto(self, buffer: Any) -> int:
        try:
            count = super().readinto(buffer) if self._read_bytes else self._read_head(memoryview(buffer))
        except OSError as error:
            raise _unreadable(self._name, error) from None
        self._read_bytes += count
        if self._progress:
            done_bytes = self.tell() if self.seekable() else self._read_bytes
            self._progress.reading(Path(self._name).name, done_bytes, os.fstat(self.fileno()).st_size)
        return count

    def _read_head(self, buffer: memoryview) -> int:
        """A pipe may begin with a few bytes, too few to tell the format by. A live one is not waited on for long."""
        count = more = super().readinto(buffer)
        deadline_s = time.monotonic() + HEAD_PATIENCE_S
        while more and count < len(buffer) and select.select([self], [], [], max(deadline_s - time.monotonic(), 0))[0]:
            more = super().readinto(buffer[count:])
            count += more
        return count


class _Unpacked(io.RawIOBase):
    """The content of a gzip file, a block at a time."""

    def __init__(self, name: str, file: io.BufferedReader) -> None:
        self._name = name
        self._gzip = gzip.GzipFile(fileobj=file)
        self._has_failed = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._gzip.readinto(buffer)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            self._has_failed = True
            if isinstance(error, EOFError):
                problem = "is cut short; copy it again, or read what there is with zcat FILE | bmsd COMMAND -"
            else:
                problem = "is damaged, so rows already read from it may be wrong; copy it again"
            raise UserError(f"{self._name}: this gzip file {problem}") from None

    def check_rest(self) -> None:
        """Raises if the file is damaged. Its checksum is at its very end."""
        while not self._has_failed and self.readinto(bytearray(io.DEFAULT_BUFFER_SIZE)):
            pass


def _unreadable(name: str, error: OSError) -> UserError:
    return UserError(f"{name}: cannot be read: {error.strerror}")


@contextlib.contextmanager
def open_source(path: Path, encoding: str | None = None, progress: Progress | None = None) -> Iterator[Source]:
    """`-` is standard input. A gzip file is told by its content, and unpacked."""
    name, path = ("standard input", Path("/dev/stdin")) if str(path) == "-" else (str(path), path)
    try:
        raw = _File(path, name, progress)
    except OSError as error:
        raise _unreadable(name, error) from None
    file: io.BufferedReader = io.BufferedReader(raw, HEAD_BYTES)
    with file:
        is_file = file.seekable() and Path(name).is_file()
        if not file.peek().startswith(GZIP_MAGIC):
            yield Source(name, file, encoding, progress, is_file)
            return
        unpacked = _Unpacked(name, file)
        try:
            yield Source(name, io.BufferedReader(unpacked, HEAD_BYTES), encoding, progress, is_file)
        except UserError:
            if is_file:  # Damage garbles the text before the checksum shows it, and is then the error to name.
                unpacked.check_rest()
            raise


def quoted(text: str) -> str:
    """A piece of a log, made short and safe for a message."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:40] + "...")
