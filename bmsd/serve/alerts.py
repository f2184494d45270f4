"""Sends alerts through Apprise. Each receiver has a thread and a ledger of its own, so none can delay another."""

import contextlib
import hashlib
import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from bmsd.client import Json
from bmsd.errors import UserError, install_hint
from bmsd.serve.alert_ledger import Ledger, StatusCheck
from bmsd.serve.alert_news import KINDS, news_of_event, title_of
from bmsd.store.database import reading
from bmsd.store.events import Cursor, events_after

TURN_S = 1.0
FIRST_RETRY_S, LAST_RETRY_S = 2.0, 120.0
CLOSE_WAIT_S = 2.0
EVENTS_A_TURN = 1000
HASH_ROUNDS = 50_000


class Receiver:
    """One Apprise URL. Only `label` may be shown."""

    def __init__(self, number: int, url: str) -> None:
        try:
            import apprise
        except ImportError:
            raise UserError(f"alerts need Apprise; {install_hint('serve')}") from None
        logging.getLogger("apprise").disabled = True  # Its messages can quote the URL.
        asset = apprise.AppriseAsset(async_mode=False)
        self._url = url
        self._apprise = apprise.Apprise(asset=asset)
        with contextlib.suppress(Exception):  # So can a plugin's exception.
            if service := apprise.Apprise.instantiate(url, asset=asset):
                self._apprise.add(service)
        if not len(self._apprise):
            raise UserError(f"Apprise cannot use alert URL {number}; compare it with Apprise's page for that service")
        self.label = f"receiver {number} ({url.partition(':')[0][:20]})"

    def send(self, title: str, body: str, message_type: str) -> bool:
        """As plain text, which Apprise escapes for a service that takes HTML or Markdown."""
        with contextlib.suppress(Exception):
            return bool(self._apprise.notify(body, title, message_type, body_format="text"))
        return False

    def file_name(self, socket_path: Path) -> str:
        """The hash is slow, so that a password is hard to guess from it. The socket tells two daemons apart."""
        digest = hashlib.pbkdf2_hmac("sha256", os.fsencode(self._url), bytes(socket_path.absolute()), HASH_ROUNDS)
        return f"alerts-{digest.hex()[:16]}.json"


def receivers_of(urls: list[str]) -> list[Receiver]:
    return [Receiver(number, url) for number, url in enumerate(urls, 1)]


def send_tests(urls: list[str]) -> None:
    failed = []
    for receiver in receivers_of(urls):
        if receiver.send(title_of("a test"), "Alerts will arrive here. There is nothing to do.", "info"):
            print(f"{receiver.label} took the test")
        else:
            failed.append(f"{receiver.label} did not take the test; check its URL and the network")
    if failed:
        raise UserError("\n".join(failed))


class Alerter:
    """Follows the events and the status for one receiver."""

    def __init__(self, receiver: Receiver, path: Path, state_dir: Callable[[], Path | None]) -> None:
        self._receiver, self._path, self._state_dir = receiver, path, state_dir
        self._status: Json | None = None
        self._check = StatusCheck()
        self._problems: dict[str, str | None] = {}
        self._retry_s = FIRST_RETRY_S
        self._send_at_s = 0.0
        self._saved = ""
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._ledger = self._load()
            self._save()
        except OSError as error:
            raise UserError(f"{path.parent}: {error.strerror}; choose another with --notify-state-dir") from None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="alerts", daemon=True)
        self._thread.start()

    def update(self, status: Json | None) -> None:
        """None means that the daemon is unreachable. It never blocks."""
        self._status = status

    def close(self) -> None:
        self._closing.set()
        self._thread.join(CLOSE_WAIT_S)

    def _run(self) -> None:
        # The ledger is saved before sending too, so that an alert outlasts both this process and the database.
        steps = (self._read_events, self._check_status, self._save, self._send, self._save)
        while not self._closing.wait(TURN_S):
            for step in steps:
                try:
                    step()
                except Exception as error:  # A broken database or a full disk must not stop the other steps.
                    self._log_change(step.__name__, str(error))
                else:
                    self._log_change(step.__name__, None)

    def _read_events(self) -> None:
        if state_dir := self._state_dir():
            with reading(state_dir) as database:
                events, self._ledger.cursor = events_after(database, self._ledger.cursor, EVENTS_A_TURN)
            for news in filter(None, map(news_of_event, events)):
                self._ledger.note(news, time.time())

    def _check_status(self) -> None:
        now_s = time.time()
        self._ledger.post_summaries(now_s)
        for news in self._check.due(self._ledger, self._status, now_s, time.monotonic()):
            self._ledger.note(news, now_s)

    def _send(self) -> None:
        if not self._ledger.outbox or time.monotonic() < self._send_at_s:
            return
        news = self._ledger.outbox[0]
        if self._receiver.send(news.title, news.body, KINDS[news.kind][1]):
            del self._ledger.outbox[0]
            self._retry_s = FIRST_RETRY_S
            self._log_change("delivery", None)
            self._log("info", f"sent {news.title}")
        else:
            self._send_at_s = time.monotonic() + self._retry_s
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)
            self._log_change("delivery", "it did not take an alert; trying again until it does")

    def _load(self) -> Ledger:
        try:
            return Ledger.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            pass
        except ValueError:
            kept = self._path.replace(self._path.with_suffix(".unreadable"))
            self._log("warning", f"{kept} is damaged, or from a later bmsd; alerts start again from now")
        return Ledger(cursor=Cursor(read_until_s=time.time()))

    def _save(self) -> None:
        if (text := self._ledger.model_dump_json()) != self._saved:
            draft = self._path.with_suffix(".new")
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            self._saved = text

    def _log_change(self, activity: str, problem: str | None) -> None:
        """Changes only, so that a night without a network is one line."""
        if problem and problem != self._problems.get(activity):
            self._log("warning", problem)
        self._problems[activity] = problem

    def _log(self, level: str, text: str) -> None:
        getattr(structlog.get_logger(), level)("alert", text=f"{self._receiver.label}: {text}")
