"""`bmsd export --backup` and `--restore`."""

import asyncio
import contextlib
import inspect
import os
import shutil
import sqlite3

import pytest

from bmsd.cli import main
from bmsd.store import database as db
from bmsd.store import snapshot
from bmsd.store.events import NewEvent
from tests.support import eventually, running, settled

TOO_DEEP = {"cell_reads_v": {1: 1.5}}


@pytest.fixture
def export(bmsd, short_dir):
    def run(option, file="backup", folder="state"):
        return bmsd(
            "export", option, short_dir / file, "--state-dir", short_dir / folder, "--socket", short_dir / "sock"
        )

    return run


def rows(path, table):
    with contextlib.closing(db.open_unchanging(path)) as database:
        return database.execute(f"SELECT * FROM {table}").fetchall()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def restrictions(service):
    pack = service.status()["packs"]["main"]
    return {fault["name"] for fault in pack["faults"] if fault["latched"]} | {each["name"] for each in pack["orders"]}


async def restrictions_in(short_dir, folder, **pack):
    async with running(short_dir, short_dir / folder, **pack) as service:
        await asyncio.sleep(1)
        return restrictions(service)


async def run_once(short_dir, folder="state", order=None, **pack):
    async with running(short_dir, short_dir / folder, **pack) as service:
        await asyncio.sleep(6)
        if order and inspect.isawaitable(reply := service.manual({"order": order})):
            await reply
        await asyncio.sleep(0.3)
        return restrictions(service)


def put_in_empty_folder(short_dir):
    (short_dir / "empty").mkdir()
    shutil.copy(short_dir / "backup", short_dir / "empty" / db.FILE_NAME)


@pytest.mark.real_time
async def test_a_backup_under_load_restores_on_an_empty_machine_with_every_event_latch_and_counter(short_dir, export):
    async def flood(store):
        while True:
            store.submit(NewEvent(0.0, "main", "warning", "load", "x" * 500, (None, None, None), None))
            await asyncio.sleep(0.002)

    pack = {"capacity_ah": 100, "poll": {"period_ms": 100, "reply_timeout_ms": 30}}
    async with running(short_dir, wall=lambda: 1.7e9 + asyncio.get_running_loop().time(), **pack) as service:
        service.set(load_a=80)
        await eventually(lambda: service.status()["packs"]["main"]["discharged_ah"] > 0.01)
        service.set(load_a=0, **TOO_DEEP)
        service.manual({"order": "hold-charge"})
        await eventually(lambda: "cell_too_deep" in restrictions(service))
        before = service.status()["packs"]["main"]
        load = asyncio.create_task(flood(service.store))
        command = ["export", "--backup", str(short_dir / "backup"), "--socket", str(short_dir / "sock")]
        assert await asyncio.to_thread(main, command) == 0
        load.cancel()
        assert service.store.problem is None
        assert "already using" in export("--restore")[2]

    assert export("--restore", folder="new/state")[0] == 0
    original, restored = short_dir / "state" / db.FILE_NAME, short_dir / "new/state" / db.FILE_NAME
    for table in ("events", "lead_ups", "history"):
        copied = rows(restored, table)
        assert copied == rows(original, table)[: len(copied)] != []
    assert {"start", "latch", "command"} <= {row[3] for row in rows(restored, "events")}
    async with running(short_dir, restored.parent, **pack) as service:
        assert restrictions(service) == {"cell_too_deep", "hold-charge"}
        after = service.status()["packs"]["main"]
    for key in ("charged_ah", "discharged_ah", "charged_wh", "discharged_wh"):
        assert after[key] == pytest.approx(before[key], abs=0.002)
    assert "unclean_stop" not in {row[4] for row in rows(restored, "events")}


async def test_what_only_the_latch_file_holds_is_in_the_backup(short_dir, export):
    await run_once(short_dir)
    shutil.copy(short_dir / "state" / db.FILE_NAME, short_dir / "before")
    standing = await run_once(short_dir, order="lock-out", sim=TOO_DEEP)
    assert len(standing) == 2
    shutil.copy(short_dir / "before", short_dir / "state" / db.FILE_NAME)
    assert export("--backup")[0] == 0
    put_in_empty_folder(short_dir)
    assert await restrictions_in(short_dir, "empty") == standing


@pytest.mark.real_time
async def test_a_daemon_that_cannot_write_is_backed_up_with_a_warning(short_dir, export, monkeypatch):
    def full(database):
        raise sqlite3.OperationalError("database or disk is full")

    async with running(short_dir) as service:
        settled(service.store)
        monkeypatch.setattr(service.store, "_write", full)
        service.manual({"order": "hold-charge"})
        await eventually(lambda: service.store.write_problem)
        status, out, err = await asyncio.to_thread(export, "--backup")
    assert (status, "hold-charge" in out, "disk is full" in err) == (0, True, True)


@pytest.mark.parametrize("has_database", [True, False])
@pytest.mark.parametrize("sign", ["bmsd.latched", "bmsd.unsaved"])
async def test_a_sign_of_a_lost_latch_is_in_the_backup(sign, has_database, short_dir, export):
    await run_once(short_dir)
    (short_dir / "state" / sign).write_text("garbage")
    if not has_database:
        (short_dir / "state" / db.FILE_NAME).unlink()
    assert export("--backup")[0] == 0
    put_in_empty_folder(short_dir)
    assert await restrictions_in(short_dir, "empty") == {"stored_state_lost"}


@pytest.mark.parametrize("lost", [None, "bmsd.latched", db.FILE_NAME])
@pytest.mark.parametrize("first_node", [1, 11])
async def test_a_restore_ends_no_latch_and_keeps_the_old_database(first_node, lost, short_dir, export):
    await run_once(short_dir, "other", order="hold-charge")
    export("--backup", folder="other")
    standing = await run_once(short_dir, order="lock-out", sim=TOO_DEEP, nodes=[{"id": first_node, "count": 4}])
    old = (short_dir / "state" / db.FILE_NAME).read_bytes()
    if lost:
        (short_dir / "state" / lost).unlink()
    assert export("--restore")[0] == 0
    kept = [path.read_bytes() for path in (short_dir / "state").glob("*.replaced-*[0-9]")]
    assert kept == [old] * (lost != db.FILE_NAME)
    assert await restrictions_in(short_dir, "state") == standing | {"hold-charge"}


async def test_a_restore_over_a_damaged_database_with_no_latch_file_keeps_the_pack_off(short_dir, export):
    await run_once(short_dir, "other")
    export("--backup", folder="other")
    (short_dir / "state").mkdir()
    (short_dir / "state" / db.FILE_NAME).write_text("garbage" * 500)
    assert export("--restore")[0] == 0
    assert await restrictions_in(short_dir, "state") == {"stored_state_lost"}


@pytest.mark.parametrize("spoil", ["empty", "cut", "text", "DROP TABLE lead_ups", "PRAGMA user_version = 99"])
async def test_a_file_that_is_not_a_whole_backup_changes_nothing(spoil, short_dir, export):
    await run_once(short_dir)
    export("--backup")
    path = short_dir / "backup"
    if " " in spoil:
        with contextlib.closing(sqlite3.connect(path)) as database:
            database.execute(spoil)
    else:
        path.write_bytes({"empty": b"", "cut": path.read_bytes()[:-1024], "text": b"a,b\n" * 99}[spoil])
    before = contents(short_dir / "state")
    status, _, err = export("--restore")
    assert (status, contents(short_dir / "state")) == (1, before)
    assert ("upgrade bmsd" if "99" in spoil else "cannot be restored") in err


async def test_an_existing_file_and_a_full_disk_lose_nothing(short_dir, export, monkeypatch):
    def fill_up(source, draft):
        draft.write_text("half")
        raise sqlite3.OperationalError("database or disk is full")

    await run_once(short_dir, sim=TOO_DEEP)
    (short_dir / "out").mkdir()
    export("--backup", "out/first")
    before = contents(short_dir / "out"), contents(short_dir / "state")
    assert "exists already" in export("--backup", "out/first")[2]
    monkeypatch.setattr(snapshot, "copy", fill_up)
    assert "disk is full" in export("--backup", "out/second")[2]
    assert "disk is full" in export("--restore", "out/first")[2]
    assert (contents(short_dir / "out"), contents(short_dir / "state")) == before


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
async def test_a_restore_by_root_leaves_files_that_the_folders_owner_owns(short_dir, export):
    await run_once(short_dir, sim=TOO_DEEP)
    export("--backup")
    (short_dir / "new").mkdir()
    os.chown(short_dir / "new", 1234, 4321)
    assert export("--restore", folder="new")[0] == 0
    assert {(path.stat().st_uid, path.stat().st_gid) for path in (short_dir / "new").iterdir()} == {(1234, 4321)}


async def test_saving_in_mid_minute_neither_loses_nor_repeats_a_second(short_dir, bmsd):
    async with running(short_dir) as service:
        await asyncio.sleep(10.45)
        saving = service.save()
        settled(service.store)  # Or virtual time would race on while the disk works.
        assert await saving == {}
        assert len(rows(short_dir / "state" / db.FILE_NAME, "history")) == 1
        await asyncio.sleep(5)
    times_s = [float(line.split(",")[0]) for line in bmsd("export", "--state-dir", short_dir / "state")[1].split()[1:]]
    assert times_s == pytest.approx([times_s[0] + n for n in range(max(15, len(times_s)))], abs=0.01)


def test_a_state_folder_that_cannot_be_searched_is_an_error_and_not_an_empty_backup(export, short_dir):
    (short_dir / "state").symlink_to("state")  # Root can search any folder, but not a loop.
    status, out, err = export("--backup")
    assert (status, out, (short_dir / "backup").exists()) == (1, "", False)
    assert "--state-dir" in err
