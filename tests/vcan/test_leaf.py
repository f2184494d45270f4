"""A Leaf pack on one bus, a byd inverter on another, and the pack's three contactors on GPIO."""

import time

from tests.vcan.rig import PATIENCE_S, Process, Rig, gpio_levels, only_in_the_vm, vcan_buses, wait_for

pytestmark = only_in_the_vm

PACK_BUS, INVERTER_BUS = "vcan4", "vcan5"
LINES = {"negative": 10, "precharge": 11, "main": 12}

# The VM needs the long period and age limits.
CONFIG = f"""
[packs.main]
chemistry = "nmc"
cells = 96
capacity_ah = 50
devices = [{{ driver = "leaf", cells_every_s = 5, max_age_s = {{ cells = 30, temperatures = 30, current = 6 }} }}]
relays = {{ wiring = "main", precharge_s = 2 }}
gpio = {{ negative = 10, precharge = 11, main = 12, heartbeat = 13 }}

[can]
channel = "{PACK_BUS}"

[inverter]
dialect = "byd"
channel = "{INVERTER_BUS}"

[poll]
period_ms = 1000
"""


class LimitsWitness(Process):
    """The discharge and charge limits of BYD's 0x110, in tenths of an ampere."""

    def __init__(self, channel):
        super().__init__("candump", "-L", f"{channel},110:7FF")

    def _hear(self, line):
        data = bytes.fromhex(line.split()[2].partition("#")[2])
        self.heard.append((int.from_bytes(data[4:6]), int.from_bytes(data[6:8])))


def closed():
    levels = gpio_levels()
    return {relay for relay, line in LINES.items() if levels[line]}


def steps_until(last):
    steps, deadline_s = [closed()], time.monotonic() + 2 * PATIENCE_S
    while steps[-1] != last:
        assert time.monotonic() < deadline_s, steps
        time.sleep(0.1)
        if (now := closed()) != steps[-1]:
            steps.append(now)
    return steps


def test_the_contactors_close_in_order_and_open_when_the_pack_goes_silent(tmp_path):
    with vcan_buses(PACK_BUS, INVERTER_BUS), Rig.with_daemon(tmp_path, CONFIG, INVERTER_BUS, LimitsWitness) as rig:
        assert steps_until({"negative", "main"})[-5:] == [
            set(),
            {"negative"},
            {"negative", "precharge"},
            {"negative", "precharge", "main"},
            {"negative", "main"},
        ]
        wait_for("limits for the inverter", lambda: rig.bus.heard and all(rig.bus.heard[-1]))

        rig.change('device_faults.leaf = "silent"')
        assert steps_until(set())[-1] == set()
        rig.fault("node_lost")
        wait_for("zero limits", lambda: rig.bus.heard[-1] == (0, 0))
