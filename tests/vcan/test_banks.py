"""Two JK banks with no relays on vcan0, and what the inverter is told on vcan1, as candump shows it."""

import struct

from tests.vcan.rig import Bmsd, Process, only_in_the_vm, status_of, vcan_buses, wait_for

pytestmark = only_in_the_vm

BANK = """
[packs.{name}]
chemistry = "lfp"
cells = 4
capacity_ah = 100
devices = [{{ driver = "jk", address = {address}, max_age_s = {{ current = 3, pack_voltage = 3 }} }}]
delays = {{ missing_s = 2, release_s = 1 }}
"""
SITE = """
[sharing]
mode = "parallel"

[poll]
period_ms = 1000

[can]
channel = "vcan0"

[inverter]
dialect = "pylontech"
channel = "vcan1"
"""
BANK_A, BANK_B = BANK.format(name="a", address=0), BANK.format(name="b", address=1)


class ChargeLimits(Process):
    def _hear(self, line):
        frame_id, data = line.split()[2].split("#")
        if frame_id == "351":
            self.heard.append(struct.unpack_from("<h", bytes.fromhex(data), 2)[0] / 10)


def test_one_cold_hot_or_silent_jk_bank_zeroes_the_charge_limit(tmp_path):
    def config(name, text):
        (tmp_path / name).write_text(text)
        return "--config", tmp_path / name, "--socket", tmp_path / "bmsd.sock"

    def is_blocked_by_b_alone(status, fault):
        packs, blocking = status["packs"], [each["pack"] for each in status["inverter"]["blocked_by"]]
        return blocking == ["b"] and not packs["a"]["faults"] and fault in [f["name"] for f in packs["b"]["faults"]]

    # Each bank has its own simulator, since a line of input changes every pack of one. Neither plays the inverter.
    bus = '[poll]\nperiod_ms = 500\n[can]\nchannel = "vcan0"\n'
    with (
        vcan_buses("vcan1"),
        ChargeLimits("candump", "-L", "vcan1") as limits,
        Bmsd("sim", *config("a.toml", BANK_A + bus)) as bank_a,
        Bmsd("sim", *config("b.toml", BANK_B + bus)) as bank_b,
    ):
        bank_a.says("simulating")
        bank_b.says("simulating")
        with Bmsd("run", *config("bmsd.toml", BANK_A + BANK_B + SITE), "--state-dir", tmp_path) as daemon:
            for key, trouble, fault in [
                ("sensor_reads_c", "{ 1 = -5 }", "charge_under_temperature"),
                ("device_faults", '{ jk = "silent" }', "node_lost"),
                ("sensor_reads_c", "{ 1 = 70 }", "over_temperature"),  # It is last because it may latch.
            ]:
                wait_for("a charge limit", lambda: limits.heard and limits.heard[-1] > 0)
                bank_b.popen.stdin.write(f"{key} = {trouble}\n")
                status_of(daemon, tmp_path / "bmsd.sock", lambda each, f=fault: is_blocked_by_b_alone(each, f))
                since = limits.mark() + 1  # One frame may have been on its way.
                wait_for("three rounds", lambda since=since: len(limits.heard) >= since + 3)
                assert set(limits.heard[since:]) == {0}
                bank_b.popen.stdin.write(f"{key} = {{}}\n")
