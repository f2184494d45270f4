"""Unpacks a gzip file as it is read."""

import gzip
import io
import zlib
from typing import Any

from bmsd.errors import UserError

GZIP_MAGIC = b"\x1f\x8b"


class Unpacked(io.RawIOBase):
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
