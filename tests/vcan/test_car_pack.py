"""One `bmsd run` for a car's pack: 96 cells on BMW boards and an IVT-S on one bus, an Elcon on another, GPIO relays."""

import contextlib
import struct
from typing import NamedTuple

import pytest

from tests.vcan.rig import Process, Rig, gpio_levels, only_in_the_vm, run, vcan_buses, wait_for

pytestmark = only_in_the_vm

CELL_BUS, CHARGER_BUS = "vcan2", "vcan3"
CHARGE_A, LOAD_A = 8, 3
CLOSED, LOAD_ONLY, OPEN = (1, 1), (0, 1), (0, 0)  # the levels of the charge and discharge lines

# The VM needs the long period and age limits. A little-endian shunt sends the fewest frames.
CONFIG = f"""
[packs.main]
chemistry = "nmc"
cells = 96
capacity_ah = 26
devices = [
  {{ driver = "bmw-phev", max_age_s = 4 }},
  {{ driver = "ivt-s", byte_order = "little", max_age_s = 6 }},
  {{ driver = "elcon", bus = "charger", max_age_s = 8 }},
]
limits = {{ cell_max_v = 4.15, cell_full_v = 4.05 }}
delays = {{ release_s = 1, current_stop_s = 30 }}
charging = {{ current_a = {CHARGE_A} }}
sensors = {{ pack_voltage = true }}
gpio = {{ charge = 10, discharge = 11, heartbeat = 12 }}
sim = {{ load_a = {LOAD_A} }}

[can]
channel = "{CELL_BUS}"

[buses.charger]
channel = "{CHARGER_BUS}"
bitrate = 250000

[poll]
period_ms = 2000
"""


class Command(NamedTuple):
    decivolts: int
    deciamps: int
    stop: int


class ChargerWitness(Process):
    """The commands to the Elcon, as candump shows them and TC's protocol lays them out."""

    def __init__(self, channel):
        self._channel = channel
        super().__init__("candump", "-L", "any,1806E5F4:1FFFFFFF")

    def _hear(self, line):
        _, channel, frame = line.split()[:3]
        if channel == self._channel:
            self.heard.append(Command(*struct.unpack(">HHB3x", bytes.fromhex(frame.partition("#")[2]))))

    def sees(self, condition):
        since = self.mark()
        return wait_for("a command to the charger", lambda: next(filter(condition, self.heard[since:]), None))


def relays():
    return tuple(gpio_levels()[10:12])


def pack_when(rig, condition):
    return rig.status(lambda status: condition(status["packs"]["main"]))["packs"]["main"]


def current_becomes(rig, amps):
    return pack_when(rig, lambda pack: pack["current_a"] == pytest.approx(amps, abs=0.3))


@contextlib.contextmanager
def failed(rig, part):
    """A device falls silent, or the kernel takes a bus down."""
    if part in (CELL_BUS, CHARGER_BUS):
        run("ip", "link", "set", part, "down")
    else:
        rig.change(f'device_faults."{part}" = "silent"')
    try:
        yield
    finally:
        rig.change("device_faults = {}")
        for bus in (CELL_BUS, CHARGER_BUS):
            run("ip", "link", "set", bus, "up")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("car")
    with vcan_buses(CELL_BUS, CHARGER_BUS), Rig.with_daemon(folder, CONFIG, CHARGER_BUS, ChargerWitness) as rig:
        yield rig


@pytest.fixture
def rig(running):
    """Each test starts with a charge, and must leave a pack that goes back to it by itself."""

    def charges():
        pack_when(running, lambda pack: pack["health"] == "ok")
        current_becomes(running, CHARGE_A - LOAD_A)
        assert relays() == CLOSED

    charges()
    yield running
    charges()


def test_it_charges_until_a_cell_trips_and_the_load_stays_on(rig):
    pack = rig.status()["packs"]["main"]
    assert [cell["voltage_v"] for cell in pack["cells"]] == pytest.approx([3.7] * 96, abs=0.1)  # half-full NMC
    assert rig.bus.sees(lambda command: command.deciamps == 10 * CHARGE_A).stop == 0
    assert max(command.decivolts for command in rig.bus.heard) <= 96 * 41.5

    rig.change("cell_reads_v.96 = 4.2")
    assert rig.fault("cell_over_voltage")["subject"] == "cell 96"
    assert relays() == LOAD_ONLY
    rig.bus.sees(lambda command: command.stop)
    current_becomes(rig, -LOAD_A)
    rig.change("cell_reads_v = {}")


@pytest.mark.parametrize(
    ("part", "subject"), [("bmw-phev 3", "bmw-phev board 3"), ("ivt-s", "the IVT-S shunt")], ids=["board", "shunt"]
)
def test_a_silent_board_or_shunt_opens_both_relays(rig, part, subject):
    with failed(rig, part):
        assert rig.fault("node_lost")["subject"] == subject
        assert relays() == OPEN
        rig.bus.sees(lambda command: command.stop)


@pytest.mark.parametrize("part", ["elcon", CHARGER_BUS], ids=["charger", "its bus"])
def test_losing_the_charger_only_warns_and_the_load_stays_on(rig, part):
    since = rig.sim.mark()

    def warns(pack):
        assert (relays()[1], pack["faults"]) == (1, [])
        return any(warning["name"] == "accessory_lost" for warning in pack["warnings"])

    with failed(rig, part):
        pack_when(rig, warns)
        pack = current_becomes(rig, -LOAD_A)
        assert warns(pack)
        assert pack["health"] == "warning"
        assert None not in [cell["voltage_v"] for cell in pack["cells"]]
    assert all("discharge" in entry["text"] for entry in rig.sim.heard[since:] if entry["event"] == "outputs")


def test_losing_the_cells_bus_opens_both_relays_and_the_other_bus_stops_the_charger(rig):
    with failed(rig, CELL_BUS):
        rig.fault("node_lost")
        assert relays() == OPEN
        rig.bus.sees(lambda command: command.stop)
        status = rig.status()
        assert any(f"{CELL_BUS} is down" in warning["text"] for warning in status["warnings"])
        assert "accessory_lost" not in [warning["name"] for warning in status["packs"]["main"]["warnings"]]
