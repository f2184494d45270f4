"""The shipped unit, installed as docs/first-run.md says, under real systemd with a CAN card and a GPIO chip.

The relays are driven twice over, by the pack node and by GPIO, so that each test judges both.
"""

import contextlib
import json
import os
import pwd
import re
import signal
import threading
import time
import urllib.request
from pathlib import Path

import pytest

from tests.vcan.rig import BOTH, GPIO_LEVELS, Rig, gpio_levels, only_in_the_vm, run, wait_for

pytestmark = only_in_the_vm

CONFIG = Path("/etc/bmsd/bmsd.toml")
MEMBER = {"user": "nobody", "group": "nogroup", "extra_groups": ["bmsd"], "cwd": "/"}
OUTSIDER = MEMBER | {"extra_groups": []}
SERVER = MEMBER | {"user": "bmsd-serve", "group": "bmsd-serve"}

EDITS = {
    "period_ms = 100": "period_ms = 500\nreply_timeout_ms = 150",
    "# interlock = false": "interlock = true",
    "# relay_feedback = false": "relay_feedback = true",
}
ADDITIONS = """
[packs.main.delays]
missing_s = 2
relay_s = 4
release_s = 1

[packs.main.gpio]
interlock = 0
discharge_feedback = 1
charge = 2
discharge = 3
heartbeat = 4
active_low = ["discharge", "discharge_feedback"]
"""
CLOSED, OPEN = (1, 0), (0, 1)  # the levels of the charge and discharge lines


class Board(threading.Thread):
    """What is wired to the chip: an emergency stop, a relay's auxiliary contact and a heartbeat counter."""

    def __init__(self):
        super().__init__(daemon=True)
        self.interlock_closed, self.welded, self.beats = True, False, 0
        self.unplugged = threading.Event()

    def relays(self):
        return tuple(gpio_levels()[2:4])

    def run(self):
        before = 0
        while not self.unplugged.wait(0.1):
            _, _, _, discharge, heartbeat, *_ = gpio_levels()
            self.beats, before = self.beats + (heartbeat > before), heartbeat
            # A short list sets only the first lines, which is why the inputs come first.
            GPIO_LEVELS.write_text(f"{self.interlock_closed:d},{0 if self.welded else discharge}")


@pytest.fixture(scope="module")
def board():
    board = Board()
    board.start()
    yield board
    board.unplugged.set()
    board.join()


@pytest.fixture(scope="module")
def installed(board):
    run("/opt/bmsd/bin/bmsd", "init", "--chemistry", "nmc", "--cells", "4", "--capacity-ah", "2.5", "--output", CONFIG)
    text = CONFIG.read_text()
    for old, new in EDITS.items():
        assert old in text
        text = text.replace(old, new)
    CONFIG.write_text(text + ADDITIONS)
    with Rig(CONFIG, "can0", Path("/run/bmsd/bmsd.sock")) as rig:
        run("/opt/bmsd/bin/bmsd", "install", "--serve")
        yield rig
        run("systemctl", "stop", "bmsd", "bmsd-serve")


@pytest.fixture
def rig(installed, board):
    board.interlock_closed, board.welded = True, False
    installed.calm()
    yield installed
    print(run("journalctl", "--unit", "bmsd*", "--lines", "40"))  # pytest shows it if the test fails


def unit(name, service="bmsd"):
    return run("systemctl", "show", "--value", "--property", name, service).strip()


def exposure(service):
    report = run("systemd-analyze", "security", service)
    print(report)
    return float(re.search(rf"Overall exposure level for {service}.service: ([\d.]+)", report)[1])


def served(path):
    """Empty unless the answer is 200."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with contextlib.suppress(OSError), direct.open(f"http://127.0.0.1:8425{path}", timeout=30) as reply:
        return json.load(reply)
    return {}


def events(**user):
    return json.loads(run("/usr/local/bin/bmsd", "events", "--json", "--last", "1000", **user))["events"]


def wait_for_a_successor(pid):
    wait_for("the old daemon to go", lambda: not Path(f"/proc/{pid}").exists())
    wait_for("a restart", lambda: unit("ActiveState") == "active" and int(unit("MainPID")) not in (0, pid))


def test_the_documented_commands_give_a_ready_service(rig):
    assert (unit("Type"), unit("ActiveState"), unit("UnitFileState")) == ("notify", "active", "enabled")
    wait_for("a healthy STATUS", lambda: unit("StatusText") == "main: ok, all cells and sensors are within limits")
    rig.change("cell_reads_v.2 = 4.3")
    wait_for("the cause in STATUS", lambda: unit("StatusText").startswith("main: fault, cell 2 reached 4.300 V"))


def test_networkd_brings_can0_up_with_its_bit_rate_and_restart_time(rig):
    (link,) = json.loads(run("ip", "-json", "-details", "link", "show", "can0"))
    settings = link["linkinfo"]["info_data"]
    assert "UP" in link["flags"]
    assert (settings["bittiming"]["bitrate"], settings["restart_ms"]) == (500_000, 100)


def test_installing_again_does_not_take_the_bus_from_under_the_running_daemon(rig):
    since = rig.sim.mark()
    run("/usr/local/bin/bmsd", "install")
    rig.relays_become(BOTH)
    assert [entry["text"] for entry in rig.sim.heard[since:] if entry["event"] == "bus"] == []


def test_the_daemon_is_unprivileged(rig):
    lines = Path(f"/proc/{unit('MainPID')}/status").read_text().splitlines()
    process = {key: value.split() for key, _, value in (line.partition(":") for line in lines)}
    assert process["Uid"] == [str(pwd.getpwnam("bmsd").pw_uid)] * 4
    assert process["Uid"][0] != "0"
    assert int(process["CapBnd"][0], 16) == 0
    assert (process["NoNewPrivs"], process["Seccomp"]) == (["1"], ["2"])


def test_systemd_rates_the_sandbox_2_or_lower(installed):
    assert exposure("bmsd") <= 2.0


def test_the_socket_and_events_are_for_the_bmsd_group_only(rig):
    rig.status(lambda status: status["health"] == "ok")
    assert "main: OK" in run("/usr/local/bin/bmsd", "status", **MEMBER)
    assert events(**MEMBER)[0]["kind"] == "start"
    assert "permission denied; join the bmsd group" in run("/usr/local/bin/bmsd", "status", expect=3, **OUTSIDER)
    assert "permission denied; join the bmsd group" in run("/usr/local/bin/bmsd", "events", expect=1, **OUTSIDER)


def test_serve_reads_across_a_restart_of_the_daemon_and_can_change_nothing(rig):
    def starts():
        return sum(event["kind"] == "start" for event in served("/api/events").get("events", []))

    wait_for("the status to be served", lambda: served("/api/status").get("packs"))
    before, pid = wait_for("the events to be served", starts), unit("MainPID", "bmsd-serve")
    assert Path(f"/proc/{pid}").owner() == "bmsd-serve"
    assert exposure("bmsd-serve") <= 2.0
    assert Path("/etc/bmsd/serve.env").stat().st_mode & 0o777 == 0o600

    for command in (["reset"], ["manual", "hold-charge"]):
        assert "this user can give; use status" in run("/usr/local/bin/bmsd", *command, expect=1, **SERVER)
    assert run("find", "/var/lib/bmsd", "/run/bmsd", "-writable", **SERVER).split() == ["/run/bmsd/bmsd.sock"]

    run("systemctl", "restart", "bmsd")  # It removes /run/bmsd, and makes another.
    restarted_s = time.time()
    wait_for("the new daemon's status", lambda: served("/api/status").get("unix_s", 0) > restarted_s)
    wait_for("the new daemon's events", lambda: starts() == before + 1)
    assert unit("MainPID", "bmsd-serve") == pid
    run("systemctl", "stop", "bmsd-serve")  # The tests that follow need the VM's processor.
    assert unit("Result", "bmsd-serve") == "success"


def test_gpio_levels_inputs_and_heartbeat(rig, board):
    assert board.relays() == CLOSED
    beats = board.beats
    wait_for("the heartbeat", lambda: board.beats >= beats + 3)

    rig.change("cell_reads_v.2 = 4.3")
    wait_for("the charge line alone to drop", lambda: board.relays() == (OPEN[0], CLOSED[1]))
    board.interlock_closed = False
    rig.fault("interlock_open")
    assert board.relays() == OPEN
    rig.status(lambda status: status["packs"]["main"]["relays"]["discharge"]["feedback"] == "open")


def test_a_wall_clock_step_changes_nothing(rig):
    pid, since, last_event = unit("MainPID"), rig.bus.mark(), events()[-1]["id"]
    year_s = 365 * 86400
    for step_s in (-year_s, year_s):
        time.clock_settime(time.CLOCK_REALTIME, time.time() + step_s)
        assert rig.cycles(6)["unix_s"] == pytest.approx(time.time(), abs=3600)
    assert {frozenset(command.closed) for command in rig.bus.frames("RelayCommand", since)} == {frozenset(BOTH)}
    assert [event for event in events() if event["id"] > last_event and event["kind"] in ("trip", "open")] == []
    assert unit("MainPID") == pid


def test_sigkill_opens_the_relays_and_the_service_restarts(rig, board):
    pid = int(unit("MainPID"))
    os.kill(pid, signal.SIGKILL)
    wait_for("the daemon to die", lambda: not Path(f"/proc/{pid}").exists())
    assert rig.bus.pack_node_after_the_lease().closed == set()

    # The chip keeps its levels, as a Pi does. Only ExecStopPost can change them before the next daemon speaks.
    since = rig.bus.mark()
    wait_for("the GPIO outputs to be released", lambda: board.relays() == OPEN and not gpio_levels()[4])
    assert rig.bus.frames("RelayCommand", since) == []

    wait_for_a_successor(pid)
    rig.relays_become(BOTH)
    assert "unclean_stop" in [event["name"] for event in events()]


def test_sigstop_opens_the_relays_and_the_watchdog_restarts_the_service(rig, board):
    pid = int(unit("MainPID"))
    os.kill(pid, signal.SIGSTOP)
    beats = board.beats + 1  # The counter may not have seen the last one yet.
    assert rig.bus.pack_node_after_the_lease().closed == set()
    wait_for("the GPIO outputs to be released", lambda: board.relays() == OPEN)
    assert board.beats <= beats

    wait_for_a_successor(pid)
    assert "Failed with result 'watchdog'" in run("journalctl", "--unit", "bmsd")
    rig.relays_become(BOTH)
    wait_for("the heartbeat", lambda: board.beats > beats + 1)


def test_gpio_off_reaches_every_pack_even_if_one_chip_is_missing(board, tmp_path):
    pack = 'chemistry = "nmc"\ncells = 1\ncapacity_ah = 1'
    config = tmp_path / "two.toml"
    config.write_text(f"""
        [packs.a]
        {pack}
        gpio = {{ chip = "/dev/gpiochip9", fan = 8 }}
        [packs.b]
        {pack}
        nodes = [{{ id = 2 }}]
        pack_node = 2
        gpio = {{ fan = 8, active_low = ["fan"] }}
    """)
    assert gpio_levels()[8] == 0
    assert "/dev/gpiochip9: cannot take" in run("/opt/bmsd/bin/bmsd", "gpio-off", "--config", config, expect=1)
    assert gpio_levels()[8] == 1


def test_a_latch_survives_a_restart_until_it_is_reset(rig, board):
    board.welded, board.interlock_closed = True, False
    assert rig.fault("relay_welded")["latched"]
    assert "relay_welded stays latched" in run("/usr/local/bin/bmsd", "reset", expect=2, **MEMBER)

    board.welded, board.interlock_closed = False, True
    since = rig.bus.mark()
    run("systemctl", "restart", "bmsd")
    rig.status(lambda status: not status["packs"]["main"]["waiting_for"])
    rig.cycles(6)  # longer than the release delay
    assert rig.fault("relay_welded")["latched"]
    assert not any(command.closed for command in rig.bus.frames("RelayCommand", since))
    assert board.relays() == OPEN
    assert "still latched: the discharge relay stays closed" in run("/usr/local/bin/bmsd", "events", **MEMBER)

    assert "reset relay_welded" in run("/usr/local/bin/bmsd", "reset", **MEMBER)
    rig.relays_become(BOTH)


def test_reload_takes_up_a_limit_and_fails_on_what_it_cannot_take_without_opening_a_relay(rig):
    def limit_v():
        return rig.cycles(2)["packs"]["main"]["limits"]["cell_max_v"]

    pid, since, original = unit("MainPID"), rig.bus.mark(), CONFIG.read_text()
    tightened, count = re.subn(r"(?m)^(# )?cell_max_v = [\d.]+", "cell_max_v = 4.1", original)
    assert count == 1
    try:
        CONFIG.write_text(tightened)
        run("systemctl", "reload", "bmsd")
        assert limit_v() == 4.1
        refused = {"not valid TOML": f"{original}[packs.", "needs a restart": f"{original}[history]\nmax_mb = 1"}
        for why, text in refused.items():
            CONFIG.write_text(text)
            run("systemctl", "reload", "bmsd", expect=1)
            wait_for("the reason in the journal", lambda why=why: why in run("journalctl", "--unit", "bmsd"))
            assert limit_v() == 4.1
    finally:
        CONFIG.write_text(original)
    os.kill(int(pid), signal.SIGHUP)
    wait_for("the first limit", lambda: limit_v() == 4.25)
    assert (unit("MainPID"), unit("ActiveState")) == (pid, "active")
    assert {frozenset(command.closed) for command in rig.bus.frames("RelayCommand", since)} == {frozenset(BOTH)}


def test_stop_opens_the_relays_and_leaves_the_events_readable(rig, board):
    """Last, since it leaves the service stopped."""
    since = rig.bus.mark()
    run("systemctl", "stop", "bmsd")
    assert unit("Result") == "success"
    # The daemon says so itself, and does not leave it to the lease.
    command = rig.bus.sees("RelayCommand", lambda command: not command.closed, since=since)
    assert command is rig.bus.frames("RelayCommand")[-1]
    assert rig.bus.poll("PackPoll", "PackReply", 1).closed == set()
    assert board.relays() == OPEN
    assert events(**MEMBER)[-1]["kind"] == "stop"
