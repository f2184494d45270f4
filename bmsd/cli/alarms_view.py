"""One fault or warning in the status: what happened and when, how it stands now, and what to do."""

from datetime import datetime

from bmsd.cli.rows import banner, row
from bmsd.client import Json

INDENT, LABEL_WIDTH = 4, 8
AGES = ((2 * 86_400, 86_400, "days"), (2 * 3600, 3600, "h"), (120, 60, "min"), (0, 1, "s"))  # From, in units of.


def title(alarm: Json, level: str) -> str:
    place = f", at {alarm['place']}" if alarm["place"] else ""
    return banner("  ", level + ", latched" * bool(alarm.get("latched")), level, alarm["title"] + place)


def details(alarm: Json, unix_s: float) -> list[str]:
    since_unix_s = alarm.get("since_unix_s")  # The daemon may not know it, and an older one has none of these.
    texts = {
        "since": since_unix_s and f"{when(since_unix_s, unix_s)}, {ago(unix_s - since_unix_s)}",
        "cause": alarm["text"],
        "now": alarm.get("now"),
        "effect": alarm.get("effect"),
        "clears": alarm.get("clears"),
        "to do": alarm.get("remedy"),
    }
    if alarm.get("value") is not None:
        texts = {"then" if label == "cause" else label: text for label, text in texts.items()}
    lines = [row(label, text, indent=INDENT, width=LABEL_WIDTH) for label, text in texts.items() if text]
    if command := alarm.get("command"):  # It is never wrapped, so that it can be copied.
        lines.append(" " * INDENT + "run".ljust(LABEL_WIDTH) + command)
    return lines


def when(then_unix_s: float, unix_s: float) -> str:
    then = datetime.fromtimestamp(then_unix_s)
    return f"{then:%H:%M:%S}" if then.date() == datetime.fromtimestamp(unix_s).date() else f"{then:%Y-%m-%d %H:%M:%S}"


def ago(age_s: float) -> str:
    for from_s, unit_s, unit in AGES:
        if age_s >= from_s:
            return f"{age_s // unit_s:.0f} {unit} ago"
    return "before the clock was set back"
