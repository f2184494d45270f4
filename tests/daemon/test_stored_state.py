"""A latch outlasts whatever happens to the disk, and losing history alone leaves the pack running."""

import asyncio
import contextlib
import json
import random
import resource
import shutil
import sqlite3
import subprocess
import threading
from pathlib import Path

import pytest

from bmsd.store import latch_file, writer
from bmsd.store.latch_file import LatchFile
from tests.support import running, settled, wait_for

DATABASE, LOG, LATCHED, CLEAR = "bmsd.sqlite3", "bmsd.sqlite3-wal", "bmsd.latched", "bmsd.clear"
BOTH = {"charge", "discharge"}
SMALL = {"cells": 2, "poll": {"period_ms": 500}}
LATCH, LOST = "cell_too_deep", "stored_state_lost"


@pytest.fixture(autouse=True)
def retry_quickly(monkeypatch):
    monkeypatch.setattr(writer, "RETRY_S", 0.01)
    monkeypatch.setattr(latch_file, "RETRY_S", 0.01)


@contextlib.asynccontextmanager
async def started(folder, state_dir=None):
    """The cells are healthy, so only what was stored can keep a relay open."""
    async with running(folder, state_dir, **SMALL) as service:
        service.ever_closed = set()
        service.control_loop.observers.append(lambda _: service.ever_closed.update(BOTH & service.plant.outputs))
        await asyncio.sleep(4)
        yield service
        assert service.control_loop.observer_failures == []


async def latch(service):
    service.set(cell_reads_v={1: 1.5})
    await asyncio.sleep(7)
    service.set(cell_reads_v={})


async def killed(folder, is_latched=True):
    """Returns a state folder as SIGKILL leaves it, with its newest commits still in the log."""
    async with started(folder, folder / "live") as service:
        service.set(load_a=2)
        await asyncio.sleep(18)
        service.set(load_a=0)
        service.recorder.save()
        settled(service.store)
        if is_latched:
            await latch(service)
            service.manual({"order": "hold-charge"})
        on_disk(service)
        return shutil.copytree(folder / "live", folder / "state", ignore=shutil.ignore_patterns("*-shm"))


def on_disk(service):
    settled(service.store)
    service.store.latch_file.flush()


def checkpoint(state):
    edit(state, "PRAGMA wal_checkpoint")


def edit(state, *statement):
    with contextlib.closing(sqlite3.connect(state / DATABASE)) as database, database:
        return database.execute(*statement).fetchall()


def pack_of(service):
    return service.status()["packs"]["main"]


def latches(service):
    return [fault["name"] for fault in pack_of(service)["faults"] if fault["latched"]]


def orders(service):
    return [order["name"] for order in pack_of(service)["orders"]]


def warning(service):
    return service.recorder.problems.get("store", "")


@contextlib.contextmanager
def locked(state):
    with contextlib.closing(sqlite3.connect(state / DATABASE)) as database:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        database.execute("REPLACE INTO state VALUES ('', 'another program', '1')")
        database.commit()
        yield


@contextlib.contextmanager
def no_writes():
    """This is harsher than a full disk: not even an overwrite succeeds."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def small_disk(short_dir):
    disk = short_dir / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk):
    with pytest.raises(OSError, match="No space"), (disk / "filler").open("ab", buffering=0) as file:  # noqa: PT012
        while True:
            file.write(bytes(4096))


async def test_the_latch_file_exists_only_while_something_is_latched_or_held(short_dir):
    async with started(short_dir) as service:

        def files():
            on_disk(service)
            return [name for name in (LATCHED, CLEAR) if (short_dir / "state" / name).exists()]

        assert files() == [CLEAR]
        service.manual({"order": "hold-charge", "duration_s": 2})
        assert files() == [LATCHED]
        await asyncio.sleep(3)
        assert files() == [CLEAR]
        await latch(service)
        assert files() == [LATCHED]
        await asyncio.sleep(3)
        service.reset({})
        assert files() == [CLEAR]


async def test_a_latch_does_not_wait_for_a_database_that_hangs(short_dir):
    async with started(short_dir) as service:
        answers = threading.Event()
        service.store.submit(lambda _: answers.wait())
        await latch(service)
        service.store.latch_file.flush()
        assert LATCH in (short_dir / "state" / LATCHED).read_text()
        answers.set()


async def test_a_latch_raised_on_a_disk_that_is_already_full_outlasts_a_restart(short_dir, small_disk, bmsd):
    async with started(short_dir, small_disk):
        pass
    fill(small_disk)
    async with started(short_dir, small_disk) as service:
        assert service.ever_closed == BOTH
        service.manual({"order": "hold-charge"})
        await latch(service)
    fill(small_disk)
    assert "started on" in bmsd("events", "--state-dir", small_disk)[1]
    assert "cell1_v" in bmsd("export", "--state-dir", small_disk)[1]
    async with started(short_dir, small_disk) as service:
        assert (service.ever_closed, latches(service), orders(service)) == (set(), [LATCH], ["hold-charge"])
        assert "cannot be written" in warning(service)
        (small_disk / "filler").unlink()
        wait_for(lambda: not service.store.problem)
        await asyncio.sleep(6)
        assert (service.ever_closed, latches(service), warning(service)) == (set(), [LATCH], "")


@pytest.mark.parametrize("is_old", [False, True])
async def test_a_read_only_disk_with_a_log_and_no_index_is_read(short_dir, small_disk, bmsd, is_old):
    shutil.copytree(await killed(short_dir), small_disk, dirs_exist_ok=True)
    if is_old:
        (small_disk / LATCHED).unlink()
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    assert "cell 1 reached 1.500 V" in bmsd("events", "--state-dir", small_disk)[1]
    async with started(short_dir, small_disk) as service:
        assert (service.ever_closed, latches(service), orders(service)) == (set(), [LATCH], ["hold-charge"])


async def test_a_disk_that_takes_no_byte_is_still_read_and_its_log_is_kept(short_dir, bmsd):
    state = await killed(short_dir)
    log = (state / LOG).read_bytes()
    with no_writes():
        assert "cell 1 reached 1.500 V" in bmsd("events", "--state-dir", state)[1]
        async with started(short_dir) as service:
            assert (service.ever_closed, latches(service)) == (set(), [LATCH])
    assert (state / LOG).read_bytes() == log


async def test_a_latch_that_could_not_be_written_at_all_leaves_a_sign(short_dir):
    async with started(short_dir):
        pass
    with no_writes():
        async with started(short_dir) as service:
            assert service.ever_closed == BOTH
            await latch(service)
    for _ in range(2):
        async with started(short_dir) as service:
            assert (service.ever_closed, latches(service)) == (set(), [LOST])
    async with started(short_dir) as service:
        service.reset({})
    async with started(short_dir) as service:
        assert (service.ever_closed, service.status()["health"]) == (BOTH, "ok")


@pytest.mark.parametrize("is_old", [False, True])
async def test_a_locked_database_is_read_when_it_is_free(short_dir, is_old):
    state = await killed(short_dir)
    if is_old:
        (state / LATCHED).unlink()
    async with contextlib.AsyncExitStack() as stack:
        with locked(state):
            service = await stack.enter_async_context(started(short_dir))
            assert latches(service) == [LOST if is_old else LATCH]
            assert "cannot be read" in warning(service)
        wait_for(lambda: service.store.found_late)
        await asyncio.sleep(2)
        assert (service.ever_closed, orders(service)) == (set(), ["hold-charge"])
        assert set(latches(service)) == ({LATCH, LOST} if is_old else {LATCH})
        assert pack_of(service)["discharged_ah"] == pytest.approx(2 * 18 / 3600, abs=0.001)
    async with started(short_dir) as service:
        assert (LATCH in latches(service), warning(service)) == (True, "")


@pytest.mark.parametrize("content", [b"", b"\xa5" * 5000, None], ids=["empty", "garbage", "deleted"])
@pytest.mark.parametrize("is_latched", [False, True])
async def test_a_lost_database_changes_no_relay_and_warns_until_a_reset(short_dir, content, is_latched):
    state = await killed(short_dir, is_latched)
    checkpoint(state)
    (state / DATABASE).unlink()
    if content is not None:
        (state / DATABASE).write_bytes(content)
    for _ in range(2):
        async with started(short_dir) as service:
            await asyncio.sleep(10)
            assert (service.ever_closed, latches(service)) == ((set(), [LATCH]) if is_latched else (BOTH, []))
            assert "Run bmsd reset" in warning(service)
    async with started(short_dir) as service:
        service.reset({})
        await asyncio.sleep(6)
        assert (latches(service), warning(service)) == ([], "")


@pytest.mark.parametrize("damage", ["empty", "log", "key", "name", "pack"])
async def test_damage_to_the_only_copy_that_an_earlier_release_kept_keeps_the_pack_off(short_dir, damage):
    state = await killed(short_dir)
    (state / LATCHED).unlink()
    if damage == "log":
        log = (state / LOG).read_bytes()
        at = log.index(b"latches[{") - 1
        (state / LOG).write_bytes(log[:at] + b"?" + log[at + 1 :])
    else:
        checkpoint(state)
        whole = (state / DATABASE).read_bytes()
        damaged = {
            "empty": b"",
            "key": whole.replace(b'"subject"', b'"subjecu"'),
            "name": whole.replace(b'"cell_too_deep"', b'"cell_too_deeq"'),
            "pack": whole.replace(b"mainlatches[{", b"maimlatches[{"),
        }
        (state / DATABASE).write_bytes(damaged[damage])
    for _ in range(2):
        async with started(short_dir) as service:
            assert (service.ever_closed, latches(service)) == (set(), [LOST])


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        ("latches", '"subject"', '"subjecu"'),
        ("holds", '"left_s"', '"left_r"'),
        ("holds", "hold-charge", "hold-charga"),
        ("nodes", "[", "{"),
        ("estimate", '"zero_a"', '"zero_c"'),
        ("estimate", '"covariance": [[', '"covariance": [[0, '),
        ("cell_health", '"points": [', '"points": [[1]'),
    ],
)
async def test_an_invalid_value_is_set_aside_and_named(short_dir, key, good, bad):
    state = await killed(short_dir)
    edit(state, "UPDATE state SET json = replace(json, ?, ?) WHERE key = ?", (good, bad, key))
    async with started(short_dir) as service:
        assert (latches(service), orders(service)) == ([LATCH], ["hold-charge"])
        assert f'"{key}" of pack main is not valid' in warning(service)
    assert bad in edit(state, "SELECT json FROM state WHERE key = ?", (f"{key}.invalid",))[0][0]


async def test_an_invalid_list_of_absent_packs_is_named_and_darkens_nothing(short_dir):
    state = await killed(short_dir, is_latched=False)
    edit(state, """REPLACE INTO state VALUES ('', 'absent_packs', '[{"namd": "old"}]')""")
    async with started(short_dir) as service:
        assert (service.ever_closed, '"absent_packs" is not valid' in warning(service)) == (BOTH, True)


async def test_evidence_is_on_the_disk_at_once_and_is_restored(short_dir):
    async with started(short_dir, short_dir / "live") as service:
        safety = service.control_loop.controllers["main"].safety
        service.set(cell_reads_v={2: 0.0})
        await asyncio.sleep(20)
        evidence = safety.evidence()
        assert [2] in evidence.values()
        service.store.latch_file.flush()
        (short_dir / "state").mkdir()
        shutil.copy(short_dir / "live" / LATCHED, short_dir / "state")
    for state in ("state", "live"):
        (short_dir / "live" / LATCHED).unlink(missing_ok=True)  # So each copy is tried alone.
        async with running(short_dir, short_dir / state, **SMALL, sim={"silent_nodes": [1, 2]}) as service:
            assert service.control_loop.controllers["main"].safety.evidence() == evidence


@pytest.mark.parametrize("written_bytes", [0, 20, 16_384, 16_400])
def test_a_power_cut_in_mid_write_leaves_the_old_content_or_the_new(tmp_path, written_bytes):
    versions = []
    for content in (["old"], ["the new one"]):
        file = LatchFile(tmp_path)
        file.save(content)
        file.close()
        versions.append(file.path.read_bytes())
    file.path.write_bytes(versions[1][:written_bytes] + versions[0][written_bytes:])
    restarted = LatchFile(tmp_path)
    restarted.close()
    assert restarted.content == (["the new one"] if written_bytes >= 16_384 else ["old"])


def flip_bits(data, draw):
    """Padding and free space are passed over, since damage there would show nothing."""
    data = bytearray(data)
    used = [at for at, byte in enumerate(data) if byte not in b" \0"]
    for at in draw.choices(used, k=draw.choice([1, 3, 30])) if used else ():
        data[at] ^= 1 << draw.randrange(8)
    return bytes(data)


def truncate(data, draw):
    return data[: draw.choice([0, draw.randrange(200), draw.randrange(len(data) + 1)])]


def scribble(data, draw):
    start = draw.choice([0, draw.randrange(len(data) + 1)])
    garbage = draw.randbytes(draw.choice([16, 1024, len(data)]))
    return data[:start] + garbage + data[start + len(garbage) :]


def damage_stored_json(state, draw):
    pack, key, text = draw.choice(edit(state, "SELECT pack, key, json FROM state ORDER BY pack, key"))
    other = json.dumps(draw.choice([7, "text", [None], {"a": []}, [[]], [{}], float("nan")])).encode()
    damaged = draw.choice([flip_bits, flip_bits, truncate, lambda *_: other])(text.encode(), draw)
    edit(state, "UPDATE state SET json = CAST(? AS TEXT) WHERE pack = ? AND key = ?", (damaged, pack, key))


def damage_at_random(state: Path, draw):
    if draw.random() < 0.4:
        damage_stored_json(state, draw)
    elif draw.random() < 0.5:
        checkpoint(state)
    elif draw.random() < 0.1 and (state / LATCHED).exists():
        (state / LATCHED).unlink()
        return  # With the database damaged too, no sign might be left for any program to find.
    files = [state / name for name in (DATABASE, LOG, LATCHED, CLEAR) if (state / name).exists()]
    for path in draw.sample(files, draw.randint(0, len(files))):
        if path.name in (DATABASE, LOG) and draw.random() < 0.2:
            path.unlink()
        else:
            path.write_bytes(draw.choice([flip_bits, flip_bits, truncate, scribble])(path.read_bytes(), draw))


@pytest.mark.parametrize(("is_latched", "rounds"), [(True, 60), (False, 20)])
async def test_random_damage_never_closes_a_latched_pack_nor_opens_another(short_dir, bmsd, is_latched, rounds):
    whole = await killed(short_dir, is_latched)
    for seed in range(rounds):
        state = shutil.copytree(whole, short_dir / f"seed {seed}")
        damage_at_random(state, random.Random(seed))
        assert bmsd("events", "--state-dir", state)[0] in (0, 1), seed
        for _ in range(2):  # The second start sees what the first made of the damage.
            async with started(short_dir, state) as service:
                assert service.ever_closed == (set() if is_latched else BOTH), seed
                assert bool(latches(service)) == is_latched, seed
