"""Drawing on a terminal, or plainly where stdout is something else."""

import os
import sys

BAR_WIDTH = 24
EIGHTHS = " ▏▎▍▌▋▊▉"
HEIGHTS, PLAIN_HEIGHTS = "▁▂▃▄▅▆▇█", "_.-=+*%#"
IN_ASCII = str.maketrans({"°": "", "±": "+/-", "Ω": "ohm"})
COLOURS = {"ok": "1;32", "warning": "1;33", "fault": "1;31", "dim": "2"}


def redraw(text: str) -> None:
    if sys.stdout.isatty():
        rows = os.get_terminal_size().lines or 1000
        text = "\x1b[H" + "\x1b[K\n".join(text.splitlines()[: rows - 1]) + "\x1b[J"
    print(encodable(text), flush=True)


def encodable(text: str) -> str:
    """Spells out the signs of units where stdout cannot carry them."""
    try:
        text.encode(sys.stdout.encoding or "ascii")
    except UnicodeEncodeError:
        return text.translate(IN_ASCII)
    return text


def paint(text: str, style: str) -> str:
    return f"\x1b[{COLOURS[style]}m{text}\x1b[0m" if sys.stdout.isatty() and not os.environ.get("NO_COLOR") else text


def bar(fraction: float) -> str:
    full, eighths = divmod(round(8 * BAR_WIDTH * max(0.0, min(1.0, fraction))), 8)
    return ("█" * full + EIGHTHS[eighths].strip() if _has_blocks() else "#" * full).ljust(BAR_WIDTH)


def column(fraction: float) -> str:
    """One character, as tall as this."""
    return (HEIGHTS if _has_blocks() else PLAIN_HEIGHTS)[round(7 * max(0.0, min(1.0, fraction)))]


def figure(value: float | None, template: str) -> str:
    before, _, rest = template.partition("{")
    return f"{before}?{rest.partition('}')[2]}" if value is None else template.format(value)


def _has_blocks() -> bool:
    return "utf" in (sys.stdout.encoding or "").lower()
