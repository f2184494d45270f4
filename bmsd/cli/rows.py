"""Rows of a label and a text, which wrap under themselves."""

import re
import shutil
import sys
import textwrap

from bmsd.cli.terminal import encodable, paint

MIN_COLUMNS, MAX_COLUMNS = 80, 100
LABEL_WIDTH = 17
COMMAND = re.compile(r"`[^`]*`|\bsudo [^,;()]*")  # It stays on one line, so that it can be copied.
NO_BREAK = "\N{NO-BREAK SPACE}"


def columns() -> int:
    return max(MIN_COLUMNS, min(MAX_COLUMNS, shutil.get_terminal_size().columns if sys.stdout.isatty() else 0))


def hanging(start: str, text: str, indent: int) -> list[str]:
    """The lines of `text` that follow `start`, without `start` itself. All but the first are indented."""
    first, rest = " " * len(start), " " * indent
    lines = textwrap.wrap(
        COMMAND.sub(lambda command: command[0].replace(" ", NO_BREAK), encodable(text)),
        columns(),
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
    lines = [line.replace(NO_BREAK, " ") for line in lines]
    return [lines[0].removeprefix(first), *lines[1:]] if lines else [""]


def row(label: str, text: str, level: str = "ok", indent: int = 2, width: int = LABEL_WIDTH) -> str:
    """The text has the colour of its level, unless that is ok."""
    start = " " * indent + f"{label} ".ljust(width) if label else " " * indent
    lines = hanging(start, text, indent + width if label else indent)
    return start + "\n".join(line if level == "ok" else paint(line, level) for line in lines)


def banner(before: str, word: str, level: str, text: str) -> str:
    """Such as "main: FAULT  ...", with only the word in colour."""
    start = f"{before}{word}  "
    return f"{before}{paint(word, level)}  " + "\n".join(hanging(start, text, min(len(start), LABEL_WIDTH)))
