"""Reads files of a limited size, and decodes logs and configs as editors and spreadsheets save them."""

import codecs
import errno
import io
import stat
from pathlib import Path
from typing import BinaryIO

SNIFFED_BYTES = 4096
PADDING = "\0\x1a"  # What a power cut, or a DOS tool, leaves at the end of a file.

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_limited(path: Path, max_bytes: int, may_be_pipe: bool = False) -> bytes:
    """A whole file. The `strerror` of an OSError says why it was refused."""
    if "\0" in str(path):
        raise OSError(errno.EINVAL, "its name holds a zero byte")
    # This comes before opening, since opening a FIFO waits for a writer, and opening a device can start it.
    mode = path.stat().st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode) or (may_be_pipe and stat.S_ISFIFO(mode))):
        raise OSError(errno.EINVAL, "it is a pipe, a socket or a device, and must be an ordinary file")
    with path.open("rb") as file:
        content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise OSError(errno.EFBIG, f"it is larger than {max_bytes:,} bytes, which is the limit")
    return content


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Every code page agrees on digits and English names, so a wrong guess can spoil only notes and titles.
codecs.register_error("bmsd.windows-1252", _as_windows_1252)


def encoding_of(head: bytes) -> str:
    """From a byte-order mark, or from the zero bytes that UTF-16 gives every digit and Latin letter."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    head = head[:SNIFFED_BYTES].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def text_stream(file: BinaryIO, head: bytes, encoding: str | None = None) -> io.TextIOWrapper:
    """`head` is a look at the file's first bytes. Every kind of line end comes out as a newline."""
    found = encoding_of(head)
    if encoding and found == "utf-8":  # What the file itself shows outranks what the user says.
        return io.TextIOWrapper(file, encoding, "replace")
    return io.TextIOWrapper(file, found, "bmsd.windows-1252" if found.startswith("utf-8") else "replace")


def decode(content: bytes) -> str:
    return text_stream(io.BytesIO(content), content).read().lstrip("\ufeff").rstrip(PADDING)


def is_binary(head: bytes) -> bool:
    text = decode(head[:SNIFFED_BYTES])
    controls = sum(character < " " and character not in "\t\n\f\x1b" for character in text)
    return controls > len(text) / 50
