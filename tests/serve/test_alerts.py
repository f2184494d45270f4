"""Alerts, to an HTTP receiver on loopback; and the ledger's rules, in virtual time."""

import contextlib
import json
import shutil
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from bmsd.alarms import HELP
from bmsd.serve import alert_ledger, alerts
from bmsd.serve.alert_ledger import Ledger, StatusCheck
from bmsd.serve.alert_news import News, news_of_event
from bmsd.store.database import FILE_NAME, open_for_writing
from bmsd.store.events import Cursor, NewEvent
from tests.support import PACK, wait_for

SECRET = "s3cret"
FAULT = "cell_over_voltage"
TRIPPED, OVER = f"{FAULT} has tripped", f"{FAULT} is over"


class Phone(HTTPServer):
    """While it is down, it answers with an error."""

    def __init__(self):
        self.messages, self.is_down, self.refusals = [], False, 0
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"json://me:{SECRET}@127.0.0.1:{self.server_port}/{SECRET}"

    def got(self, count):
        wait_for(lambda: len(self.messages) >= count)
        return [message["title"].rpartition(": ")[2] for message in self.messages]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if is_down := self.server.is_down:
            self.server.refusals += 1
        else:
            self.server.messages.append(message)
        self.send_response(503 if is_down else 200)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def phone(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("BMSD_NOTIFY", raising=False)
    with Phone() as phone:
        threading.Thread(target=phone.serve_forever, args=[0.02], daemon=True).start()
        yield phone
        phone.shutdown()


@pytest.fixture
def alerter(phone, tmp_path, monkeypatch, log_lines):
    monkeypatch.setattr(alerts, "TURN_S", 0.02)
    monkeypatch.setattr(alerts, "FIRST_RETRY_S", 0.02)

    def start():
        return contextlib.closing(alerts.Alerter(alerts.Receiver(1, phone.url), tmp_path / "a.json", lambda: tmp_path))

    return start


def store(folder, *kinds, name=FAULT):
    with contextlib.closing(open_for_writing(folder / FILE_NAME)) as database, database:
        for kind in kinds:
            NewEvent(time.time(), "main", kind, name, "its text")(database)


def test_a_trip_and_its_release_arrive_once_through_an_outage_and_a_restart(site, phone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as hung:
        hung_url = f"json://127.0.0.1:{hung.getsockname()[1]}?rto=600"
        options = ["--notify", hung_url, "--notify", phone.url, "--notify-state-dir", tmp_path]
        site.start_daemon({"main": PACK | {"delays": {"release_s": 1}}})
        site.serve(*options)
        site.until_healthy()
        assert SECRET not in Path(f"/proc/{site.server.pid}/cmdline").read_text()
        phone.is_down = True
        site.set(cell_reads_v={2: 4.3})
        wait_for(lambda: phone.refusals)
        wait_for(lambda: site.get("/api/status").json.get("health") == "fault")
        site.server.kill()
        assert SECRET not in site.server.stderr.read()
        site.set(cell_reads_v={})
        phone.is_down = False
        site.serve(*options)
        assert phone.got(2) == [TRIPPED, OVER]
    assert "cell 2" in phone.messages[0]["message"]
    assert HELP["cell_over_voltage"].remedy in phone.messages[0]["message"]
    assert [SECRET in path.name + path.read_text() for path in tmp_path.glob("*.json")] == [False, False]


def test_neither_the_past_nor_a_restart_nor_another_database_repeats_or_loses_an_alert(alerter, phone, tmp_path):
    store(tmp_path, "trip", "release", name="old")
    shutil.copy(tmp_path / FILE_NAME, tmp_path / "backup")
    with alerter():
        store(tmp_path, "open", "trip")
        phone.got(1)
    shutil.copy(tmp_path / "backup", tmp_path / FILE_NAME)
    store(tmp_path, "release", "close", "close")  # These use the same IDs again.
    with alerter():
        phone.got(2)
    for path in tmp_path.glob(f"{FILE_NAME}*"):
        path.unlink()
    store(tmp_path, "latch", "latch", "reset")
    with alerter():
        assert phone.got(4) == [TRIPPED, OVER, f"{FAULT} has latched", f"{FAULT} was reset"]


def test_silence_is_told_with_no_database_and_a_damaged_ledger(alerter, phone, tmp_path, monkeypatch):
    monkeypatch.setattr(alert_ledger, "SILENT_AFTER_S", 0.1)
    (tmp_path / "a.json").write_text('{"format": 2}')
    with alerter() as running:
        phone.got(1)
        running.update({"health": "ok", "packs": {}})
        assert phone.got(2) == ["the daemon is silent", "the daemon answers again"]
    assert (tmp_path / "a.unreadable").read_text() == '{"format": 2}'


def test_a_test_goes_to_each_source_and_says_which_failed(bmsd, phone, write, monkeypatch):
    monkeypatch.setenv("BMSD_NOTIFY", f"{phone.url}1")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(write("notify", f"{phone.url}2").parent))
    arguments = ["serve", "--notify-test", "--notify-file", write("urls", f"# mine\n\n{phone.url}\n")]
    assert bmsd(*arguments)[0] == 0
    assert phone.got(3) == 3 * ["a test"]
    phone.is_down = True
    status, out, err = bmsd(*arguments)
    assert (status, SECRET in out + err) == (1, False)
    assert "receiver 3 (json) did not take the test" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"--notify {SECRET}://x {SECRET}", "cannot use alert URL 1"),
        (f"--notify-file json://{SECRET}", "name a file"),
        ("--notify-file /dev/null", "one URL a line"),
        ("", "need a URL"),
    ],
)
def test_bad_options_get_a_remedy_and_no_secret_is_repeated(bmsd, arguments, message, monkeypatch):
    monkeypatch.delenv("BMSD_NOTIFY", raising=False)
    status, out, err = bmsd("serve", "--notify-test", *arguments.split())
    assert (status, message in err, SECRET in out + err) == (1, True, False)


def test_a_name_stays_text_for_a_service_that_takes_html(phone):
    assert alerts.Receiver(1, f"{phone.url}?format=html").send("title", "<b>shed</b>", "info")
    assert phone.messages[0]["message"] == "&lt;b&gt;shed&lt;/b&gt;"


def news(kind, name=FAULT):
    return News(kind=kind, unix_s=0, pack="main", name=name, text="its text")


@pytest.fixture
def ledger():
    return Ledger(cursor=Cursor(0))


@pytest.mark.parametrize("changes", [5, 120, 121])
def test_flapping_is_summarised_and_its_final_state_is_told(ledger, changes):
    kinds, told = [("trip", "release")[number % 2] for number in range(changes)], []
    for turn in range(300):
        if turn < changes:
            ledger.note(news(kinds[turn]), 10 * turn)
        ledger.post_summaries(10 * turn)
        told += ledger.outbox
        ledger.outbox = []
    assert len(told) <= 4 + 2  # Twenty minutes make two summaries.
    assert told[-1].kind == kinds[-1]
    assert sum(1 + each.skipped for each in told) == changes


def test_a_latch_never_waits_and_an_outage_is_bounded(ledger):
    for kind in ["trip", "release"] * 5 + ["latch"]:
        ledger.note(news(kind), 0)
    assert ledger.outbox[-1].kind == "latch"
    for day in range(1, 201):
        ledger.note(news(("trip", "release")[day % 2]), day * 86_400)
    assert len(ledger.outbox) == alert_ledger.MAX_OUTBOX
    ledger.outbox = []
    ledger.post_summaries(201 * 86_400)
    assert [each.kind for each in ledger.outbox] == ["trip"]


def test_the_status_tells_what_no_event_did(ledger):
    ledger.note(news("trip"), 0)
    lock_out = {"name": "locked_out", "subject": "pack", "text": "its text", "latched": True}
    status, check = {"packs": {"main": {"faults": [lock_out], "warnings": [], "waiting_for": []}}}, StatusCheck()
    assert check.due(ledger, status, 0, 0) == check.due(ledger, status, 0, 29) == []
    locked, over = check.due(ledger, status, 0, 30)
    assert (locked.body.endswith("run `bmsd manual unlock`."), over.title.endswith(OVER)) == (True, True)


def test_each_bad_cell_is_news_and_other_warnings_are_not(ledger):
    event = {"kind": "warning", "unix_s": 0, "pack": "main", "name": "self_discharge", "text": "its text"}
    for cell in (1, 2, 1):
        ledger.note(news_of_event(event | {"subject": f"cell {cell}"}), 0)
    assert [each.subject for each in ledger.outbox] == ["cell 1", "cell 2"]
    assert HELP["self_discharge"].remedy in ledger.outbox[0].body
    assert news_of_event(event | {"name": FAULT, "subject": "cell 1"}) is None
