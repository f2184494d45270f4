"""Real processes on a real CAN interface, and a witness that shares no code with them.

The VM is some 30 times slower than its host, so the period is long, and tests check order and outcome, never speed.
"""

import contextlib
import json
import socket
import struct
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import cantools
import pytest

from bmsd.client import ask
from bmsd.errors import UnreachableError

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
PERIOD_S, LEASE_S = 0.5, 2.5
PATIENCE_S = 150
BOTH = {"Charge", "Discharge"}
GPIO_LEVELS = Path("/sys/module/testgpio/parameters/levels")

only_in_the_vm = pytest.mark.skipif(
    not Path("/sys/module/testgpio").exists(), reason="changes the machine, so it runs only in the VM of make test-vcan"
)

# Cell 2 starts some 140 mV ahead, and is bled as soon as a charger runs.
CONFIG = """
[packs.main]
chemistry = "nmc"
cells = 4
capacity_ah = 2.5
delays = { under_voltage_s = 1, missing_s = 2, release_s = 1 }
sim = { soc_pct = [50, 65, 50, 50] }

[poll]
period_ms = 500
reply_timeout_ms = 150
"""


def wait_for(what, condition):
    """The condition's first true value."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


def gpio_levels():
    return [int(level) for level in GPIO_LEVELS.read_text().split(",")]


def run(*command, expect=0, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=300, **options)
    assert done.returncode in (expect if isinstance(expect, tuple) else [expect]), done.stdout
    return done.stdout


@contextlib.contextmanager
def vcan_buses(*channels):
    """Adds these virtual buses for the length of the block."""
    with contextlib.ExitStack() as stack:
        for channel in channels:
            run("ip", "link", "add", channel, "up", "type", "vcan")
            stack.callback(run, "ip", "link", "del", channel)
        yield


class Process(contextlib.AbstractContextManager):
    """A child whose output is gathered, line by line, in `heard`."""

    def __init__(self, *command):
        self.popen = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, bufsize=1
        )
        self.heard = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __exit__(self, *_):
        self.popen.kill()
        self._reader.join()
        self.popen.communicate()

    def mark(self):
        """The present, for a later `since`."""
        return len(self.heard)

    def _read(self):
        for line in self.popen.stdout:
            self._hear(line)

    def _hear(self, line):
        raise NotImplementedError


class Bmsd(Process):
    def __init__(self, *arguments):
        self._name = arguments[0]
        super().__init__(BIN / "bmsd", *arguments)

    def _hear(self, line):
        print(f"{self._name}: {line}", end="")  # pytest shows it if the test fails
        self.heard.append(json.loads(line) if line.startswith("{") else {"event": "output", "text": line})

    def says(self, text, since=0):
        def entry():
            assert self.popen.poll() is None, f"bmsd {self._name} has ended"
            return next((entry for entry in self.heard[since:] if text in entry["text"]), None)

        return wait_for(f"bmsd {self._name} to say {text!r}", entry)


def status_of(daemon, socket_path, condition=lambda status: True):
    """The first status that meets the condition. `daemon` is None if systemd runs it."""

    def attempt():
        assert not daemon or daemon.popen.poll() is None, "bmsd run has ended"
        with contextlib.suppress(UnreachableError):
            status = ask(socket_path, "status")
            return condition(status) and status

    return wait_for("the daemon's status", attempt)


@dataclass
class Frame:
    name: str
    node: int
    signals: dict
    line: str

    @property
    def closed(self):
        """The relays that a RelayCommand asks for, or that a PackReply reports as driven."""
        suffix = "Applied" if self.name == "PackReply" else ""
        return {relay for relay in (*BOTH, "Main", "Precharge") if self.signals[relay + suffix]}


class Witness(Process):
    """candump, decoded by cantools."""

    def __init__(self, channel):
        self._channel = channel
        self._dbc = cantools.database.load_file(ROOT / "dbc/bms.dbc")
        super().__init__("candump", "-L", "any")  # Bound to no interface, it outlives their removal.

    def _hear(self, line):
        _, channel, frame = line.split()[:3]
        if channel == self._channel:
            id_text, data = frame.split("#")
            frame_id = int(id_text, 16)
            node = frame_id & (0xFF if frame_id >= 0x200 else 0xF)
            message = self._dbc.get_message_by_frame_id(frame_id - node)
            signals = message.decode(bytes.fromhex(data), decode_choices=False)
            self.heard.append(Frame(message.name, node, signals, line))

    def frames(self, name, since=0, node=None):
        return [frame for frame in self.heard[since:] if frame.name == name and node in (None, frame.node)]

    def sees(self, name, condition=lambda frame: True, *, since=None, node=None):
        """The first such frame; by default, from now on."""
        since = self.mark() if since is None else since
        return wait_for(f"a {name}", lambda: next(filter(condition, self.frames(name, since, node)), None))

    def poll(self, poll, reply, node):
        """Ask a node for its first page, in place of a master that has gone."""
        message, since = self._dbc.get_message_by_name(poll), self.mark()
        sequence = (self.frames(poll)[-1].signals["Sequence"] + 20) % 64  # unlike any reply still on its way
        data = message.encode({signal.name: 0 for signal in message.signals} | {"Sequence": sequence})
        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as bus:
            bus.bind((self._channel,))
            bus.send(struct.pack("=IB3x8s", message.frame_id + node, len(data), data))
            return self.sees(reply, lambda frame: frame.signals["Sequence"] == sequence, since=since, node=node)

    def pack_node_after_the_lease(self):
        """Call once the master is silent."""
        self.poll("PackPoll", "PackReply", 1)  # Its answer shows that the nodes have had the master's last frames.
        assert self.frames("RelayCommand")[-1].signals["Lease"] == pytest.approx(LEASE_S)
        time.sleep(LEASE_S + PERIOD_S / 4)  # the time under test, and the resolution of the simulator's clock
        return self.poll("PackPoll", "PackReply", 1)


class Rig(contextlib.ExitStack):
    """A simulated pack and a witness, for a daemon that is started later."""

    def __init__(self, config, channel, socket_path, witness=Witness):
        super().__init__()
        self.config, self.socket = config, socket_path
        self.bus = self.enter_context(witness(channel))
        self.sim = self.enter_context(Bmsd("sim", "--config", config, "--socket", socket_path))
        self.daemon = None

    @classmethod
    def in_folder(cls, folder, channel):
        """The usual pack, on that channel, with its daemon running."""
        return cls.with_daemon(folder, f'{CONFIG}\n[can]\nchannel = "{channel}"\n', channel)

    @classmethod
    def with_daemon(cls, folder, config_text, channel, witness=Witness):
        """Any pack, with its daemon running. The witness listens on `channel`."""
        config = folder / "bmsd.toml"
        config.write_text(config_text)
        rig = cls(config, channel, folder / "bmsd.sock", witness)
        rig.daemon = rig.enter_context(Bmsd("run", "--config", config, "--socket", rig.socket, "--state-dir", folder))
        return rig

    def change(self, line):
        since = self.sim.mark()
        self.sim.popen.stdin.write(f"{line}\n")
        assert self.sim.says(line, since)["level"] == "info"

    def status(self, condition=lambda status: True):
        return status_of(self.daemon, self.socket, condition)

    def fault(self, name):
        def named(status):
            return [fault for fault in status["packs"]["main"]["faults"] if fault["name"] == name]

        return named(self.status(named))[0]

    def cycles(self, count):
        target = self.status()["cycle"]["number"] + count
        return self.status(lambda status: status["cycle"]["number"] >= target)

    def relays_become(self, closed):
        """The master commands it, and then the pack node reports it."""
        self.bus.sees("RelayCommand", lambda frame: frame.closed == closed)
        self.bus.sees("PackReply", lambda frame: frame.closed == closed)

    def calm(self):
        """Undo whatever an earlier test left behind."""
        for line in ("cell_reads_v = {}", "sensor_reads_c = {}", "silent_nodes = []", "charger_a = 0", "load_a = 0"):
            self.sim.popen.stdin.write(f"{line}\n")

        def is_normal(status):
            pack = status["packs"]["main"]
            if any(fault["latched"] for fault in pack["faults"]):
                ask(self.socket, "reset")
            return pack["charge_allowed"] and pack["discharge_allowed"]

        self.status(is_normal)
        self.bus.sees("PackReply", lambda frame: frame.closed == BOTH)
