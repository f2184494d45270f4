"""Tells a CAN capture by its content, and gives its data frames."""

from collections.abc import Iterator

from bmsd.logs.reading.formats.can.asc import Asc
from bmsd.logs.reading.formats.can.busmaster import Busmaster
from bmsd.logs.reading.formats.can.candump import Candump
from bmsd.logs.reading.formats.can.frame import Frame, TextFormat
from bmsd.logs.reading.formats.can.pcan import Pcan
from bmsd.logs.reading.formats.can.savvycan import SavvyCan
from bmsd.logs.reading.formats.can.slcan import Slcan
from bmsd.logs.reading.formats.can.tab_log import TabLog
from bmsd.logs.reading.source import Source
from bmsd.text import is_binary

FORMAT_NAMES = "candump, ASC, BLF, SavvyCAN, PCAN-View, BUSMASTER, slcan or a tab log"
_TEXT_FORMATS: tuple[type[TextFormat], ...] = (SavvyCan, Pcan, Busmaster, TabLog, Candump, Asc, Slcan)
_MAX_LINES_SEARCHED = 200


def frames_of(source: Source) -> Iterator[Frame] | None:
    """None if the content is not a capture's. The file's name does not count."""
    if source.head.startswith(b"LOGG") and is_binary(source.head):
        # Imported late, since python-can takes longer to load than a short CSV log takes to replay.
        from bmsd.logs.reading.formats.can.blf import blf_frames

        return blf_frames(source)
    for line in source.head_lines[:_MAX_LINES_SEARCHED]:
        for text_format in _TEXT_FORMATS:
            if text_format.is_shown_by(line):
                return text_format(source).frames()
    return None
