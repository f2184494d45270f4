"""The daemon with its store, socket and log, on a simulated bus."""

import asyncio
import contextlib
import fcntl
import json
import os
import pwd
import socket
import stat
from pathlib import Path

import pytest
import structlog
from hypothesis import given
from hypothesis import strategies as st

from bmsd.client import ask
from bmsd.config.root import Config
from bmsd.daemon.control_socket import MAX_CLIENTS, answer
from bmsd.daemon.daemon import Daemon
from bmsd.daemon.log import logging_to_descriptor
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.sim.wire import Wire
from tests.support import PACK, PACK_TOML, config_of, eventually, running, wait_for


def stored_events(bmsd, folder):
    return json.loads(bmsd("events", "--json", "--state-dir", folder / "state")[1])["events"]


async def test_a_trip_stores_its_cause_and_30_s_of_readings_that_replay_to_the_same_trip(short_dir, bmsd, write):
    async with running(short_dir) as service:
        await asyncio.sleep(45)
        service.set(cell_reads_v={3: 4.3})
        await asyncio.sleep(1)
    events = stored_events(bmsd, short_dir)
    assert [event["kind"] for event in events] == ["start", "close", "close", "trip", "open", "stop"]
    for event in events[3:5]:
        assert (event["pack"], event["subject"], event["value"], event["limit"]) == ("main", "cell 3", 4.3, 4.25)
    assert "*" in bmsd("events", "--state-dir", short_dir / "state")[1].splitlines()[3]

    log = bmsd("events", "--lead-up", events[3]["id"], "--state-dir", short_dir / "state")[1]
    rows = bmsd("replay", write("trip.csv", log), "--config", write("a.toml", PACK_TOML))[1].splitlines()
    assert float(rows[1].split(",")[0]) == pytest.approx(-30, abs=0.11)
    assert (rows[-2].split(",")[:2], rows[-1].split(",")[:5]) == (
        ["-0.1", "1"],
        ["0", "0", "1", "0", "cell_over_voltage"],
    )
    assert "the packs are main" in bmsd("events", "--pack", "mian", "--state-dir", short_dir / "state")[2]
    assert "no readings stored" in bmsd("events", "--lead-up", 1, "--state-dir", short_dir / "state")[2]


async def test_a_latch_survives_restarts_until_it_is_reset_with_its_cause_gone(short_dir):
    async with running(short_dir, sim={"cell_reads_v": {1: 1.5}}) as service:
        await asyncio.sleep(6)
        assert [fault["name"] for fault in service.reset({})["kept"]] == ["cell_too_deep"]
    for _ in range(2):
        async with running(short_dir) as service:
            await asyncio.sleep(20)
            assert service.plant.outputs == {"alarm"}
    async with running(short_dir) as service:
        assert [fault["name"] for fault in service.reset({"pack": "main"})["reset"]] == ["cell_too_deep"]
    async with running(short_dir) as service:
        assert service.status()["health"] == "ok"


async def test_the_log_records_changes_not_cycles(short_dir, log_lines):
    async with running(short_dir, sim={"soc_pct": [50, 70], "charger_a": 1, "silent_nodes": [4]}) as service:
        await asyncio.sleep(20)
        service.set(silent_nodes=[])
        await asyncio.sleep(60)
    assert [json.loads(line)["text"] for line in log_lines[1:-1]] == [
        "waiting for node 4",
        "charge relay closed",
        "discharge relay closed",
        "all present",
        "bleeding cells 2, 4",
    ]


async def test_a_step_of_the_wall_clock_changes_nothing(short_dir, bmsd):
    offset_s, loop = 0, asyncio.get_running_loop()
    async with running(short_dir, wall=lambda: offset_s + loop.time()) as service:
        service.set(cell_reads_v={1: 2.9})
        for offset_s in (4e9, 1e6):  # noqa: B007
            await asyncio.sleep(1)
            assert service.plant.outputs == {"charge", "discharge"}
        await asyncio.sleep(2)
    assert [event["kind"] for event in stored_events(bmsd, short_dir)][3:] == ["trip", "open", "stop"]


async def test_protection_goes_on_without_a_disk(short_dir, write):
    async with running(short_dir, state_dir=write("a file", "") / "state") as service:
        await asyncio.sleep(1)
        assert (service.status()["health"], service.status()["warnings"][0]["name"]) == ("warning", "store")
        service.set(cell_reads_v={1: 4.3})
        await asyncio.sleep(0.35)
        assert service.plant.outputs == {"discharge", "alarm"}


async def test_a_second_daemon_is_refused_on_the_same_socket_or_the_same_state(short_dir):
    async with running(short_dir):
        for socket_path, state_dir in [("sock", "other"), ("other.sock", "state")]:
            with pytest.raises(UserError, match="another bmsd is already using"):
                Daemon(BusPlan(config_of()), Wire().attach(), short_dir / socket_path, short_dir / state_dir)
        assert stat.filemode((short_dir / "sock").stat().st_mode) == "srw-rw----"
    assert not (short_dir / "sock").exists()


async def test_one_who_may_only_read_the_state_cannot_keep_the_daemon_from_starting(short_dir):
    async with running(short_dir):
        state = short_dir / "state"
        readable = [state, *(path for path in state.iterdir() if path.stat().st_mode & 0o044)]
    with contextlib.ExitStack() as stack:
        for path in filter(Path.exists, readable):
            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        async with running(short_dir) as service:
            assert service.status()["packs"]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
async def test_a_run_as_root_leaves_its_locks_to_the_folders_owner(short_dir):
    os.chown(short_dir, 4321, -1)
    async with running(short_dir, short_dir):
        assert [path.stat().st_uid for path in short_dir.glob("*.lock")] == [4321, 4321]


async def test_a_file_in_the_sockets_place_is_not_removed(short_dir):
    (short_dir / "sock").write_text("precious")
    with pytest.raises(UserError, match="is not a socket"):
        Daemon(BusPlan(config_of()), Wire().attach(), short_dir / "sock", short_dir)
    assert (short_dir / "sock").read_text() == "precious"


async def test_the_cycle_itself_feeds_the_watchdog(short_dir, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(short_dir / "notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind(str(short_dir / "notify"))
        async with running(short_dir, sim={"silent_nodes": [2]}) as service:
            assert systemd.recv(999) == b"READY=1\nWATCHDOG=1\nSTATUS=main: warning, waiting for node 2"
            await asyncio.sleep(300)  # Nobody reads, so the socket fills.
            assert service.control_loop.missed_cycles == 0


@pytest.mark.real_time
async def test_clients_that_never_write_or_never_read_do_no_harm(short_dir):
    nodes = [{"id": 1, "count": 42, "cells": 24}]
    async with running(short_dir, cells=1008, nodes=nodes, poll={"period_ms": 1000}) as service:
        with contextlib.ExitStack() as stack:
            descriptors = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
            for number in range(100):
                client = stack.enter_context(socket.socket(socket.AF_UNIX))
                client.connect(str(short_dir / "sock"))
                client.sendall([b"", b'{"command": "status"}\n', b'{"comm'][number % 3])
            status = await asyncio.to_thread(ask, short_dir / "sock", "status")
            assert len(status["packs"]["main"]["cells"]) == 1008
            assert len(os.listdir("/proc/self/fd")) - descriptors <= 100 + MAX_CLIENTS + 2  # noqa: PTH208
            await eventually(lambda: service.control_loop.latest.number > status["cycle"]["number"])
        with pytest.raises(UserError, match="at most 4096 bytes"):
            await asyncio.to_thread(ask, short_dir / "sock", "reset", pack="x" * 5000)
        with pytest.raises(UserError, match="no such pack"):
            await asyncio.to_thread(ask, short_dir / "sock", "reset", pack=["main"])


JSON = st.recursive(st.none() | st.floats() | st.text(), lambda inner: st.dictionaries(st.just("command"), inner))


@given(st.binary() | JSON.map(lambda value: json.dumps(value).encode()) | st.just(b"[" * 4000))
def test_any_bytes_on_the_socket_get_an_error_in_json(line):
    assert "error" in json.loads(json.dumps(answer(line, {"status": dict})))


def test_a_log_pipe_that_nobody_reads_drops_lines_and_says_so():
    reader, writer = os.pipe2(0)
    os.set_blocking(reader, False)
    received = bytearray()

    def caught_up():
        structlog.get_logger().info("later")
        with contextlib.suppress(BlockingIOError):
            received.extend(os.read(reader, 1 << 20))
        return b"lines were dropped" in received

    with logging_to_descriptor(writer):
        for number in range(5000):
            structlog.get_logger().info("trip", text=f"{number:100}")
        wait_for(caught_up)
    assert json.loads(received.splitlines()[0])["event"] == "trip"


async def test_the_estimate_is_saved_every_minute_so_that_it_survives_a_kill(short_dir, monkeypatch):
    pack = {"chemistry": "lfp", "capacity_ah": 0.5}
    async with running(short_dir, **pack, sim={"soc_pct": [100]}) as service:
        service.set(load_a=0.9)
        await asyncio.sleep(605)
        monkeypatch.setattr(service.recorder, "save", lambda: None)  # no last word
    async with running(short_dir, **pack, sim={"soc_pct": [70]}) as service:
        status = service.status()["packs"]["main"]
        assert (status["soc_pct"], status["cycles"]) == (pytest.approx(70, abs=1), 0.3)
        assert (status["soh_pct"], status["measured_capacity_ah"]) == (None, None)


async def test_an_order_is_stored_and_a_hold_outlasts_a_restart_but_not_its_time(short_dir, bmsd):
    async with running(short_dir) as service:
        assert "for up to 100 s" in service.manual({"order": "hold-charge", "duration_s": 100})["text"]
        service.manual({"order": "balance"})
        await asyncio.sleep(40)
        assert (service.plant.outputs, service.status()["health"]) == ({"discharge"}, "warning")
    async with running(short_dir) as service:
        await asyncio.sleep(59)
        assert [order["name"] for order in service.status()["packs"]["main"]["orders"]] == ["hold-charge"]
        await asyncio.sleep(2)
        assert service.plant.outputs == {"charge", "discharge"}
        assert service.manual({"order": "auto"})["text"] == "no orders are active"
    texts = [event["text"] for event in stored_events(bmsd, short_dir)]
    assert {"charge relay opened: held open by an operator", "expired: hold charging off"} <= set(texts)


@pytest.mark.real_time
async def test_the_serving_user_may_only_ask_for_the_status_and_give_remote_orders(short_dir, monkeypatch):
    monkeypatch.setattr("bmsd.daemon.control_socket.NETWORK_USER", pwd.getpwuid(os.getuid()).pw_name)
    async with running(short_dir):
        assert "packs" in await asyncio.to_thread(ask, short_dir / "sock", "status")
        for command in ("reset", "manual"):
            with pytest.raises(UserError, match=r"this user can give; use status, remote$"):
                await asyncio.to_thread(ask, short_dir / "sock", command, order="hold-charge")


@pytest.mark.parametrize(
    "broken",
    [
        "bmsd.daemon.historian._values",
        "bmsd.daemon.recorder._lean",
        "bmsd.daemon.recorder.Recorder.record",
        "bmsd.daemon.daemon.summary_of",
        "bmsd.devices.inverter.InverterDriver.follow",
    ],
)
async def test_a_broken_observer_is_a_warning_and_costs_no_trip_latch_or_watchdog(short_dir, monkeypatch, broken):
    notices = []
    monkeypatch.setattr("bmsd.daemon.daemon.notify_systemd", lambda **fields: notices.append(fields))
    config = Config.model_validate({"packs": {"main": PACK}, "inverter": {"dialect": "pylontech", "channel": "can0"}})
    async with running(short_dir, config=config) as service:
        with monkeypatch.context() as patch:
            patch.setattr(broken, lambda *_: 1 / 0)
            service.set(cell_reads_v={1: 1.5})
            await asyncio.sleep(8)
            notices.clear()
            await asyncio.sleep(2)
            assert service.plant.outputs == {"alarm"}
            assert notices[-1]["WATCHDOG"] == 1
            wait_for((short_dir / "state/bmsd.latched").exists)
            if not broken.endswith("record"):  # That fails only when there is an event, so its warning has cleared.
                assert "ZeroDivisionError" in service.recorder.problems["observer"]
        await asyncio.sleep(6)
        assert (service.status()["warnings"], service.control_loop.missed_cycles) == ([], 0)


async def test_correcting_the_capacity_keeps_the_lifetime_counters(short_dir):
    async with running(short_dir, sim={"load_a": 2}) as service:
        await asyncio.sleep(36)
    async with running(short_dir, capacity_ah=3, sim={"silent_nodes": [1]}):
        pass  # The estimator never starts in this run.
    async with running(short_dir, capacity_ah=3) as service:
        await asyncio.sleep(1)
        assert service.status()["packs"]["main"]["discharged_ah"] == pytest.approx(2 * 36 / 3600, abs=0.001)
        assert service.status()["health"] == "ok"
