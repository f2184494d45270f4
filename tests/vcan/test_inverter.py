"""Each dialect on vcan1, as candump shows it."""

import itertools
import statistics

import pytest

from tests.inverter_captures import BYD_IDENTITY, GROWATT, PYLONTECH_IDENTITY, PYLONTECH_READINGS, SUNGROW
from tests.vcan.rig import Bmsd, Process, Rig, only_in_the_vm, run, vcan_buses, wait_for

pytestmark = only_in_the_vm

CONFIG = """
[packs.main]
chemistry = "lfp"
cells = 16
capacity_ah = 100
nodes = [{{ id = 1, cells = 16 }}]
delays.missing_s = 2

[poll]
period_ms = 500
reply_timeout_ms = 150

[can]
channel = "vcan0"

[inverter]
dialect = "{dialect}"
channel = "vcan1"
"""
SMA = {0x351: 8, 0x355: 6, 0x356: 6, 0x35A: 8, 0x35E: 8, 0x35F: 6}
LENGTHS = {
    "pylontech": {0x351: 8, 0x355: 4, 0x356: 6, 0x359: 7, 0x35C: 2, 0x35E: 8},
    "sma": SMA,
    "victron": SMA | dict.fromkeys(range(0x372, 0x378), 8),
}


class Candump(Process):
    def _hear(self, line):
        time_text, _, frame = line.split()[:3]
        id_text, data = frame.split("#")
        if id_text != "305":
            self.heard.append((float(time_text.strip("()")), int(id_text, 16), len(data) // 2))


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inverter")
    (folder / "sim.toml").write_text(CONFIG.format(dialect="pylontech"))
    with vcan_buses("vcan1"), Rig(folder / "sim.toml", "vcan0", folder / "bmsd.sock") as rig:
        yield rig


@pytest.mark.parametrize("dialect", LENGTHS)
def test_a_dialects_ids_lengths_and_spacing(dialect, rig, tmp_path):
    expected, config = list(LENGTHS[dialect].items()), tmp_path / "bmsd.toml"
    config.write_text(CONFIG.format(dialect=dialect))
    with Bmsd("run", "--config", config, "--socket", rig.socket, "--state-dir", tmp_path) as rig.daemon:
        rig.status(
            lambda status: status["inverter"]["heartbeat_age_s"] is not None and status["inverter"]["charge_limit_a"]
        )
        with Candump("candump", "-L", "vcan1") as dump:
            wait_for("six rounds", lambda: len(dump.heard) > 6 * len(expected))
    starts = [index for index, (_, frame_id, _) in enumerate(dump.heard) if frame_id == 0x351]
    rounds = [dump.heard[start:end] for start, end in itertools.pairwise(starts)]
    assert statistics.mode(tuple(frame[1:] for frame in frames) for frames in rounds) == tuple(expected)
    assert statistics.median(b[0][0] - a[0][0] for a, b in itertools.pairwise(rounds)) == pytest.approx(1, abs=0.25)
    gaps_s = [b[0] - a[0] for frames in rounds for a, b in itertools.pairwise(frames)]
    assert 0.018 < statistics.median(gaps_s) < 0.06


@pytest.mark.parametrize(
    ("dialect", "capture", "expected"),
    [("byd", SUNGROW, BYD_IDENTITY), ("pylontech-hv", GROWATT, PYLONTECH_IDENTITY + PYLONTECH_READINGS)],
    ids=["sungrow", "growatt"],
)
def test_a_captured_inverter_is_answered(dialect, capture, expected, rig, tmp_path):
    """The simulated inverter speaks another dialect, so only the capture asks."""
    config = tmp_path / "bmsd.toml"
    config.write_text(CONFIG.format(dialect=dialect))
    with Bmsd("run", "--config", config, "--socket", rig.socket, "--state-dir", tmp_path) as rig.daemon:
        rig.status(lambda status: status["inverter"]["charge_limit_a"])
        with Candump("candump", "-L", "vcan1") as dump:

            def answers():
                return [frame_id for _, frame_id, _ in dump.heard if frame_id in expected]

            wait_for("candump to listen", lambda: run("cansend", "vcan1", "7FF#") or dump.heard)
            for _, frame in capture:
                run("cansend", "vcan1", frame)
            wait_for("the whole answer", lambda: len(answers()) >= len(expected))
    assert answers()[: len(expected)] == expected
