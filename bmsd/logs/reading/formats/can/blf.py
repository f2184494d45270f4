"""Vector's BLF, through python-can."""

import re
import struct
import zlib
from collections.abc import Iterator

from can import Message
from can.io.blf import BLFParseError, BLFReader

from bmsd.bus.adapter import frame_id_of
from bmsd.errors import UserError
from bmsd.logs.reading.formats.can.frame import Frame
from bmsd.logs.reading.source import Source

_OBJECT_OF_NO_SIZE = re.compile(rb"LOBJ.{4}\x00{4}", re.DOTALL)


class _NoSizeError(Exception):
    """A damaged object in the file claims to have no size."""


class _Reader(BLFReader):
    """python-can's reader, guarded against such an object."""

    def _parse_data(self, data: bytes) -> Iterator[Message]:
        if _OBJECT_OF_NO_SIZE.search(data):  # python-can would read it again and again, for ever.
            raise _NoSizeError
        return super()._parse_data(data)


def blf_frames(source: Source) -> Iterator[Frame]:
    damaged = UserError(f"{source.name}: this BLF file is damaged; copy or export it again")
    try:
        for message in _Reader(source.file):
            if not (message.is_error_frame or message.is_remote_frame or message.is_fd):
                # Vector counts channels from 1.
                channel = str(message.channel + 1) if isinstance(message.channel, int) else ""
                yield Frame(message.timestamp, channel, frame_id_of(message), bytes(message.data))
    except (_NoSizeError, MemoryError):  # A size is nothing, or gigabytes.
        raise damaged from None
    except (BLFParseError, struct.error, zlib.error, ValueError):
        if source.file.read(1):
            raise damaged from None
        source.note("the end of the file is cut short, and was dropped")
