import sqlite3
import threading

import pytest

from bmsd.store import events, writer
from bmsd.store.database import FILE_NAME, open_for_user
from bmsd.store.events import NewEvent, latest_events, lead_up_log
from bmsd.store.writer import Store
from tests.support import wait_for


@pytest.fixture(autouse=True)
def retry_quickly(monkeypatch):
    monkeypatch.setattr(writer, "RETRY_S", 0.01)


def texts(folder):
    return [event["text"] for event in latest_events(open_for_user(folder), 10_000)]


def save(folder, latches, text="an event"):
    store = Store(folder)
    store.remember("main", "latches", latches)
    store.submit(NewEvent(0, "main", "trip", "a fault", text))
    store.close()
    return store


def test_state_and_events_survive_and_text_stays_text(tmp_path):
    folder, text = tmp_path / "new?#%folder", "'); DROP TABLE events; --"
    save(folder, ["a latch"], text)
    assert (Store(folder).recall("main", "latches"), texts(folder)) == (["a latch"], [text])
    assert open_for_user(folder).execute("PRAGMA user_version").fetchone() == (1,)


@pytest.mark.parametrize("keep_bytes", [0, 100, 1024])
def test_a_corrupt_file_is_set_aside_whole_and_a_new_one_begun(keep_bytes, tmp_path):
    save(tmp_path, ["a latch"])
    path = tmp_path / FILE_NAME
    damaged = path.read_bytes()[:keep_bytes].ljust(path.stat().st_size, b"\xa5")
    path.write_bytes(damaged)
    store = save(tmp_path, ["a new latch"], "after")
    assert "was corrupt" in store.problem
    assert [kept.read_bytes() for kept in tmp_path.glob("*.corrupt-*[0-9]")] == [damaged]
    assert texts(tmp_path) == ["after"]
    restarted = Store(tmp_path)
    assert "was corrupt" in restarted.problem
    restarted.acknowledge_loss()
    restarted.close()
    assert Store(tmp_path).problem is None


def test_corruption_found_while_running_keeps_the_latches(tmp_path):
    save(tmp_path, ["a latch"])
    path = tmp_path / FILE_NAME
    (page,) = open_for_user(tmp_path).execute("SELECT rootpage FROM sqlite_schema WHERE name = 'events'").fetchone()
    content = path.read_bytes()
    path.write_bytes(content[: 1024 * (page - 1)] + b"\xa5" * 1024 + content[1024 * page :])
    store = Store(tmp_path)
    assert store.problem is None
    store.submit(NewEvent(0, "main", "trip", "a fault", "after"))
    store.close()
    assert "was corrupt" in store.problem
    assert (Store(tmp_path).recall("main", "latches"), texts(tmp_path)) == (["a latch"], ["after"])


@pytest.mark.parametrize(("pragma", "cause"), [("max_page_count = 1", "disk is full"), ("query_only = 1", "readonly")])
def test_a_full_or_read_only_disk_warns_and_catches_up_afterwards(pragma, cause, tmp_path, monkeypatch):
    save(tmp_path, ["a latch"], "before")
    real_open, broken = writer.db.open_for_writing, True

    def open_limited(path):
        database = real_open(path)
        database.execute(f"PRAGMA {pragma}" if broken else "SELECT 1")
        return database

    monkeypatch.setattr(writer.db, "open_for_writing", open_limited)
    store = Store(tmp_path)
    assert store.recall("main", "latches") == ["a latch"]
    store.remember("main", "latches", ["another"])
    store.submit(NewEvent(0, "main", "trip", "a fault", "x" * 20_000, lead_up=iter(["a", "b"])))
    assert cause in wait_for(lambda: store.problem)
    broken = False
    wait_for(lambda: store.problem is None)
    store.close()
    assert (Store(tmp_path).recall("main", "latches"), texts(tmp_path)) == (["another"], ["before", "x" * 20_000])
    assert lead_up_log(open_for_user(tmp_path), 2) == "ab"


def test_a_job_with_a_bug_is_logged_and_costs_nothing_else(tmp_path, log_lines):
    store = Store(tmp_path)
    store.submit(lambda database: 1 / 0)
    store.submit(NewEvent(0, "main", "trip", "a fault", "the next event"))
    wait_for(lambda: texts(tmp_path))
    store.remember("main", "latches", ["a later latch"])
    store.close()
    assert (texts(tmp_path), Store(tmp_path).recall("main", "latches")) == (["the next event"], ["a later latch"])
    assert "ZeroDivisionError" in log_lines[0]


def test_a_folder_that_cannot_exist_is_a_warning(write):
    store = save(write("a file", "") / "state", ["a latch"])
    assert "cannot be written" in store.problem


def test_a_newer_format_is_left_untouched(tmp_path):
    save(tmp_path, ["a latch"])
    database = sqlite3.connect(tmp_path / FILE_NAME)
    database.execute("PRAGMA user_version = 99")
    database.close()
    before = (tmp_path / FILE_NAME).read_bytes()
    assert "it has format 99" in save(tmp_path, []).problem
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_a_hung_disk_holds_nobody_up_bounds_the_queue_and_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "STUCK_AFTER_S", 0)
    store, disk, entered = Store(tmp_path), threading.Event(), threading.Event()
    store.submit(lambda database: entered.set() or disk.wait())
    entered.wait()
    for number in range(3000):
        store.submit(NewEvent(0, "main", "trip", "a fault", str(number)))
    store.remember("main", "latches", ["a latch"])
    wait_for(lambda: "does not answer" in (store.problem or ""))
    disk.set()
    wait_for(lambda: len(texts(tmp_path)) == 1000)
    store.close()
    assert (texts(tmp_path)[-1], Store(tmp_path).recall("main", "latches")) == ("2999", ["a latch"])


def test_the_oldest_events_and_lead_ups_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "MAX_EVENTS", 5)
    monkeypatch.setattr(events, "MAX_LEAD_UP_BYTES", 20)  # "x" compresses to 9 bytes
    store = Store(tmp_path)
    for number in range(8):
        store.submit(NewEvent(0, "main", "trip", "a fault", str(number), lead_up=["x"]))
    store.close()
    kept = [(event["text"], event["has_lead_up"]) for event in latest_events(open_for_user(tmp_path), 99)]
    assert kept == [("3", False), ("4", False), ("5", False), ("6", True), ("7", True)]


def test_a_folder_that_cannot_be_searched_is_read_later_and_not_taken_for_empty(tmp_path):
    save(tmp_path / "real", ["a latch"])
    folder = tmp_path / "state"
    folder.symlink_to("state")  # Root can search any folder, but not a loop.
    store = Store(folder)
    assert ("cannot be read" in store.problem, "missing" in store.problem) == (True, False)
    (tmp_path / "mended").symlink_to("real")
    (tmp_path / "mended").replace(folder)
    assert wait_for(lambda: store.found_late)["main", "latches"] == ["a latch"]
    store.close()
