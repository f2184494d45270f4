"""What is worth an alert, and its words. The remedies come from the alarm table."""

import socket
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel

from bmsd.alarms import HELP
from bmsd.client import Json
from bmsd.core.estimation.outliers.detector import CELL_HEALTH_WARNINGS, FAILED
from bmsd.core.safety.faults import LOCK_OUT

Kind = Literal["trip", "latch", "release", "reset", "warning", "clear", "silent", "back"]

# For each kind of news: what the title says, and Apprise's type of message.
KINDS: dict[Kind, tuple[str, str]] = {
    "trip": ("{name} has tripped", "failure"),
    "latch": ("{name} has latched", "failure"),
    "release": ("{name} is over", "success"),
    "reset": ("{name} was reset", "success"),
    "warning": ("{subject} is going bad", "warning"),
    "clear": ("{subject} no longer shows {name}", "success"),
    "silent": ("the daemon is silent", "failure"),
    "back": ("the daemon answers again", "success"),
}
LOCK_OUT_TITLES = {"latch": "locked out for service", "reset": "the lock-out has ended"}
ENDINGS = ("release", "reset", "clear", "back")
CELL_WARNINGS = CELL_HEALTH_WARNINGS - {FAILED}
DAEMON = "daemon"
MAX_TEXT_LENGTH = 1000

REMEDIES = {name: words.remedy for name, words in HELP.items()}
REMEDIES |= {name: f"{words.remedy} Run `{words.command}`." for name, words in HELP.items() if words.command}
REMEDIES[LOCK_OUT] += " Then run `bmsd manual unlock`."
REMEDIES[DAEMON] = "See `systemctl status bmsd`. Check the computer's load, its disk and its CAN adapter."


class News(BaseModel):
    """One change in a fault, in a cell's health, or in whether the daemon answers."""

    kind: Kind
    unix_s: float
    pack: str = ""
    name: str
    subject: str = ""  # Only a cell's warning has one, since several cells can have the same warning.
    text: str
    skipped: int = 0  # The earlier changes that this one stands for.

    @property
    def topic(self) -> str:
        """What it is about. A trip and its release have the same topic."""
        return f"{self.name}/{self.subject}/{self.pack}"

    @property
    def state(self) -> str:
        return "over" if self.kind in ENDINGS else self.kind

    @property
    def title(self) -> str:
        what = (self.name == LOCK_OUT and LOCK_OUT_TITLES.get(self.kind)) or KINDS[self.kind][0]
        return title_of(what.format(name=self.name, subject=self.subject), self.pack)

    @property
    def body(self) -> str:
        when = datetime.fromtimestamp(self.unix_s, UTC).astimezone()
        lines = [f"{when:%Y-%m-%d %H:%M:%S %Z}: {self.text[:MAX_TEXT_LENGTH]}"]
        if self.skipped:
            lines.append(f"It comes and goes: this is the latest of {self.skipped + 1} changes since the last alert.")
        if self.state == "over" and not self.skipped:
            lines.append("There is nothing to do.")
        else:
            lines.append(REMEDIES.get(self.name, "See `bmsd status`."))
        if self.kind == "latch" and self.name != LOCK_OUT:
            lines.append("It stays latched until the cause is gone and you run `bmsd reset`.")
        return "\n".join(lines)


def title_of(what: str, pack: str = "") -> str:
    return f"bmsd on {socket.gethostname()}" + f", pack {pack}" * bool(pack) + f": {what}"


def news_of_event(event: Json) -> News | None:
    is_of_cell = event["kind"] in ("warning", "clear") and event["name"] in CELL_WARNINGS
    if not (is_of_cell or event["kind"] in ("trip", "latch", "release", "reset")):
        return None
    pack, name, text, subject = (str(event[key] or "") for key in ("pack", "name", "text", "subject"))
    subject = subject if is_of_cell else ""
    return News(kind=event["kind"], unix_s=event["unix_s"], pack=pack, name=name, subject=subject, text=text)


def active_in(status: Json, unix_s: float) -> list[News]:
    """The news that would announce each fault and bad cell of this status."""
    events = []
    for name, pack in status["packs"].items():
        events += [fault | {"pack": name, "kind": "latch" if fault["latched"] else "trip"} for fault in pack["faults"]]
        events += [warning | {"pack": name, "kind": "warning"} for warning in pack["warnings"]]
    return [news for event in events if (news := news_of_event(event | {"unix_s": unix_s}))]
