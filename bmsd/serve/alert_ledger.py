"""What one receiver has been told, and what it is still owed. It has no clock and does no input or output."""

from typing import Literal

from pydantic import BaseModel

from bmsd.client import Json
from bmsd.core.safety.rules import cleared_text
from bmsd.serve.alert_news import DAEMON, News, active_in
from bmsd.store.events import Cursor

SINGLE_ALERTS = 4  # Two trips and their releases. After those a topic is flapping, until it has been quiet.
QUIET_S = 1800.0
SUMMARY_AFTER_S = 600.0
NEVER_HELD = ("latch", "reset")  # A latch waits for a person, so it cannot flap.
MAX_OUTBOX = 50  # Beyond this, each topic keeps only its latest news.
SILENT_AFTER_S = 60.0  # A restart or an upgrade of the daemon is over sooner.
EVENT_WAIT_S = 30.0  # How long the status may differ from the events before it is believed.
DIAGNOSIS_WAIT_S = 2 * 86_400.0  # A daemon that has just started may not have compared its cells yet.


class Topic(BaseModel):
    """One fault of one pack, one warning of one cell, or the daemon's silence."""

    latest: News
    changed_s: float
    changes: int = 0  # Since it was last quiet.
    held_s: float | None = None  # Since when news has been held back for a summary.


class Ledger(BaseModel):
    """This is the stored format. Its times are Unix times, and that clock can jump either way."""

    format: Literal[1] = 1
    cursor: Cursor
    topics: dict[str, Topic] = {}
    outbox: list[News] = []

    def note(self, news: News, now_s: float) -> None:
        topic = self.topics.get(news.topic)
        if topic is None:
            topic = self.topics[news.topic] = Topic(latest=news, changed_s=now_s)
        elif topic.latest.state == news.state:
            return  # Each start of the daemon announces its latches and warnings again.
        if topic.held_s is not None:
            news = news.model_copy(update={"skipped": topic.latest.skipped + 1})
        topic.changes = 1 if abs(now_s - topic.changed_s) > QUIET_S else topic.changes + 1
        topic.latest = news
        topic.changed_s = now_s
        if (topic.changes <= SINGLE_ALERTS or news.kind in NEVER_HELD) and len(self.outbox) < MAX_OUTBOX:
            self._post(topic)
        elif topic.held_s is None:
            topic.held_s = now_s

    def post_summaries(self, now_s: float) -> None:
        """Only once all else is delivered, so that summaries do not pile up in an outage."""
        if not self.outbox:
            for topic in self.topics.values():
                wait_s = 0 if topic.latest.kind in NEVER_HELD else SUMMARY_AFTER_S
                if topic.held_s is not None and abs(now_s - topic.held_s) >= wait_s:
                    self._post(topic)

    def _post(self, topic: Topic) -> None:
        self.outbox.append(topic.latest)
        topic.held_s = None


class StatusCheck:
    """Finds the news that no event tells: the daemon's silence, and a state that differs from the ledger's.

    A fault that ends while the daemon is stopped has no release, and a full disk stores no trip.
    """

    def __init__(self) -> None:
        self._since_s: dict[tuple[str, str], float] = {}  # When each difference was first seen.

    def due(self, ledger: Ledger, status: Json | None, unix_s: float, monotonic_s: float) -> list[News]:
        active = {key: topic.latest for key, topic in ledger.topics.items() if topic.latest.state != "over"}
        found = _differences(active, status, unix_s)
        keys = [(news.topic, news.state) for news in found]
        self._since_s = {key: self._since_s.get(key, monotonic_s) for key in keys}
        waits_s = {"silent": SILENT_AFTER_S, "back": 0.0, "clear": DIAGNOSIS_WAIT_S}
        return [
            news
            for news in found
            if monotonic_s - self._since_s[news.topic, news.state] >= waits_s.get(news.kind, EVENT_WAIT_S)
        ]


def _differences(active: dict[str, News], status: Json | None, unix_s: float) -> list[News]:
    if status is None:
        text = f"the daemon has not answered for {SILENT_AFTER_S:g} s, so nothing may be watching the battery"
        return [News(kind="silent", unix_s=unix_s, name=DAEMON, text=text)]
    present = {news.topic: news for news in active_in(status, unix_s)}
    found = [news for key, news in present.items() if key not in active or active[key].state != news.state]
    for key, news in active.items():
        pack = status["packs"].get(news.pack)
        if news.kind == "silent":
            text = f"the daemon answers again, and its health is: {status['health']}"
            found.append(News(kind="back", unix_s=unix_s, name=DAEMON, text=text))
        elif key not in present and pack and not pack["waiting_for"]:  # A pack that is unheard has no faults yet.
            kind = "clear" if news.kind == "warning" else "release"
            ending = {"kind": kind, "unix_s": unix_s, "text": cleared_text(news.text), "skipped": 0}
            found.append(news.model_copy(update=ending))
    return found
