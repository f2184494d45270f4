"""Two batteries that speak Pylontech, on vcan0 and vcan2, and what one inverter is told on vcan1."""

import struct

from tests.vcan.rig import Bmsd, Process, only_in_the_vm, vcan_buses, wait_for

pytestmark = only_in_the_vm

BATTERY = """
[packs.{name}]
chemistry = "lfp"
cells = 15
capacity_ah = {ah}
devices = [{{ driver = "pylontech", bus = "{name}", max_age_s = 6 }}]
sim = {{ soc_pct = [{soc_pct}] }}

[buses.{name}]
channel = "{channel}"
"""
A = BATTERY.format(name="a", ah=100, soc_pct=80, channel="vcan0")
B = BATTERY.format(name="b", ah=300, soc_pct=40, channel="vcan2")
POLL = "[poll]\nperiod_ms = 1000\n"
SITE = '[sharing]\nmode = "parallel"\n[inverter]\ndialect = "pylontech"\nchannel = "vcan1"\n'


class LastFrames(Process):
    def _hear(self, line):
        _, channel, frame = line.split()[:3]
        frame_id, data = frame.split("#")
        self.heard.append(((channel, frame_id), bytes.fromhex(data)))

    def words(self, channel, frame_id):
        data = dict(self.heard).get((channel, frame_id), b"")
        return struct.unpack_from(f"<{len(data) // 2}H", data)


def test_two_pylontech_batteries_on_two_buses_feed_one_inverter(tmp_path):
    def config(name, text):
        (tmp_path / name).write_text(text + POLL)
        return "--config", tmp_path / name, "--socket", tmp_path / "bmsd.sock"

    with (
        vcan_buses("vcan1", "vcan2"),
        LastFrames("candump", "-L", "any") as bus,
        Bmsd("sim", *config("a.toml", A)) as battery_a,
        Bmsd("sim", *config("b.toml", B)) as battery_b,
    ):
        battery_a.says("simulating")
        battery_b.says("simulating")
        with Bmsd("run", *config("bmsd.toml", A + B + SITE), "--state-dir", tmp_path):
            wait_for("both limits", lambda: min(bus.words("vcan1", "351"), default=0) > 0)
            wait_for("the charge, weighted by capacity", lambda: bus.words("vcan1", "355")[:1] == (50,))
            assert bus.words("vcan1", "351")[::3] == (528, 450)  # The batteries' own voltage limits.
            wait_for("heartbeats", lambda: bus.words("vcan0", "305") == bus.words("vcan2", "305") == (0,) * 4)

            battery_b.popen.stdin.write('device_faults = { pylontech = "silent" }\n')
            wait_for("zero limits", lambda: bus.words("vcan1", "351") == (528, 0, 0, 450))
