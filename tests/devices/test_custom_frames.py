"""Frames of the user's own design. The Orion's are from the capture in erikhedb/WE-EV-CAN-Dashboard."""

import asyncio
import json
import re
import struct
import tomllib
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest

from bmsd.config.load import load_config
from bmsd.core.controller import PackState
from bmsd.core.types import BOTH, Estimate, PowerLimits
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from tests import lab
from tests.devices.rig import Desk, outlander, text_of
from tests.support import PACK_TOML, closed_loop, config_of, eventually

MANUAL = (Path(__file__).parents[2] / "docs/hardware.md").read_text()
ORION_TOML = re.search(r"### Frames of your own design.*?```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
[ORION] = tomllib.loads(ORION_TOML)["packs"]["main"]["devices"]
RECORDED = ["6B0#00000B08A10162CF", "6B1#00120004141100F4"]
RECORDED_PINS = {"PinsHigh": 1, "PinsLow": 2, "ReadyPower": 1}

DBC = """VERSION ""
BS_:
BU_: Dash

BO_ 1792 Own: 8 Dash
 SG_ Value : 0|16@1- (0.1,0) [0|0] "A" Dash
 SG_ Count : 16|2@1+ (1,0) [0|0] "" Dash
 SG_ Heat : 24|8@1+ (1,-40) [0|0] "degC" Dash

BO_ 1793 Paged: 2 Dash
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Dash
 SG_ First m0 : 8|8@1+ (1,0) [0|0] "" Dash
"""


class Sender(Desk):
    """Hands the driver a pack's state, which is at first that of the recorded Orion."""

    def __init__(self, device, **pack):
        super().__init__(device, **pack)
        [self.driver] = self.drivers
        self.values = {"current_a": 0.0, "string_v": 282.4, "soc_pct": 80.5, "temperature_c": [20, 17]}
        self.values |= {"limits": PowerLimits(4, 18), "allowed": {"charge"}}

    def follow(self, after_s=0.1, **changes):
        self.now_s += after_s
        self.values |= changes
        decision = SimpleNamespace(**self.values, estimate=Estimate(self.values["soc_pct"]))
        state = PackState(self.config.packs["main"], None, decision, None, decision.allowed)
        self.driver.follow({"main": state}, self.now_s)

    def second(self, after_s=0.1, **changes):
        """The frames of one second with these values."""
        self.follow(after_s, **changes)
        ticks = [each for each in self.driver.transmissions for _ in range(round(1 / each.period_s))]
        return [text_of(*frame) for each in ticks for frame in each.frames()]

    def warnings(self):
        readings = SimpleNamespace(cell_v=[], temperature_c=[], repeated=frozenset(), findings={})
        self.driver.report({"main": readings}, self.now_s)
        return [str(subject) for subject in readings.findings.get("device_alarm", ())]


@pytest.fixture
def own(tmp_path):
    def device(send, old="", new="", **keys):
        (tmp_path / "own.dbc").write_text(DBC.replace(old, new), encoding="utf-8")
        return {"driver": "dbc", "dbc": str(tmp_path / "own.dbc"), "send": send, "send_period_ms": 1000} | keys

    return device


def recorded_orion():
    return Sender(ORION | {"send": ORION["send"] | RECORDED_PINS})


def test_given_the_real_orions_values_our_frames_are_its_frames():
    assert recorded_orion().second() == RECORDED


@pytest.mark.lab
def test_every_frame_of_the_capture_is_ours_given_its_values():
    capture = lab.DATA / "can/orion/default_and_351.txt"
    expected = json.loads(capture.with_suffix(".json").read_text())["expected"]
    status, limits = expected["0x6B0"], expected["0x6B1"]
    ours = recorded_orion().second(
        current_a=-status["current_a"],
        string_v=status["pack_voltage_v"],
        soc_pct=status["soc_percent"],
        limits=PowerLimits(limits["charge_limit_a"], limits["discharge_limit_a"]),
        temperature_c=[limits["lowest_temperature_c"], limits["highest_temperature_c"]],
    )
    theirs = [f"{line[1:4]}#{line[5:21]}" for line in capture.read_text().split() if line[:4] in ("t6B0", "t6B1")]
    assert (len(theirs), set(theirs)) == (expected["checksum_good"], set(ours))


@pytest.mark.parametrize(("current_a", "status"), [(-123.4, "04D20B08A1000345"), (12.3, "FF850B08A10003F3")])
def test_discharging_is_positive_frost_is_signed_and_limits_are_rounded_down(current_a, status):
    changes = {"limits": PowerLimits(4.9996, 300.9), "temperature_c": [-3, -17.6], "allowed": BOTH}
    assert Sender(ORION).second(current_a=current_a, **changes) == [f"6B0#{status}", "6B1#012C0004FDEE00D5"]


@pytest.mark.parametrize(
    ("source", "unit", "changes", "raw"),
    [
        ("current_a", "mA", {"current_a": -1.2345}, -12345),
        ("power_w", "kW", {"current_a": 10}, 28),
        ("lowest_temperature_c", "°F", {"temperature_c": [-20]}, -40),
        ("highest_temperature_c", "K", {"temperature_c": [26.85]}, 3000),
        ("-discharge_limit_a", "A", {"limits": PowerLimits(1, 2.39)}, -23),
        ("charge_limit_a", "A", {"limits": PowerLimits(0.1 + 0.7, 0)}, 8),
        ("charge_limit_a", "A", {"limits": PowerLimits()}, 0),
        ("charge_limit_v", "V", {"limits": PowerLimits(charge_v=16.49)}, 164),
        ("discharge_limit_v", "V", {"limits": PowerLimits(discharge_v=12.01)}, 121),
        (-2.5, "A", {}, -25),
    ],
)
def test_units_signs_and_rounding(own, source, unit, changes, raw):
    sender = Sender(own({"Value": source}, '"A"', f'"{unit}"'), capacity_ah=1)
    assert sender.second(**changes) == [text_of(0x700, struct.pack("<h6x", raw))]


def test_a_counter_counts_frames_and_rolls_over(own):
    sender = Sender(own({"Own": {"Count": "counter", "Value": "charge_limit_a"}}))
    assert [int(sender.second()[0][8:10]) for _ in range(6)] == [0, 1, 2, 3, 0, 1]


@pytest.mark.parametrize("lost_c", [None, 216], ids=["unknown", "too large"])
def test_a_frame_with_no_limit_stops_for_want_of_a_value(own, lost_c):
    sender, good = Sender(own({"Heat": "highest_temperature_c"})), ["700#0000003C00000000"]
    assert sender.second() == sender.second(temperature_c=[lost_c]) == good
    assert sender.second(after_s=0.5) == []
    assert sender.warnings() == [
        "the frame Own is not sent, because highest_temperature_c is unknown or does not fit Heat"
    ]
    assert (sender.second(temperature_c=[20]), sender.warnings()) == (good, [])


def test_no_reading_is_sent_where_the_dbc_has_it_and_the_limit_stands(own):
    send = {"Heat": "highest_temperature_c", "Value": "charge_limit_a"}
    sender = Sender(
        own(send, '"" Dash\n SG_ First m0 : 8|8@1+ (1,0) [0|0] "" Dash', '"" Dash\nVAL_ 1792 Heat 255 "NoReading";')
    )
    assert sender.second(temperature_c=[None]) == sender.second(after_s=9) == ["700#280000FF00000000"]


def test_a_frame_with_a_limit_rides_out_one_lost_sample_and_then_goes_on_with_zero():
    sender = recorded_orion()
    assert sender.second() == sender.second(temperature_c=[None, 17]) == RECORDED
    assert sender.second(limits=PowerLimits(0, 18))[1] == "6B1#00120000141100F0"
    assert sender.second(after_s=0.5) == sender.second() == [RECORDED[0], "6B1#00000000141100DE"]
    assert "Limits allows no current, because highest_temperature_c is unknown" in sender.warnings()[0]


def test_a_value_that_was_never_known_delays_the_zero_limit_only_briefly():
    sender = Sender(ORION)
    assert sender.turn_off() == sender.second(temperature_c=[None], string_v=None, allowed=set()) == []
    assert sender.second(after_s=0.6) == ["6B0#00000000A1000059", "6B1#00000000000000B9"]
    assert sender.warnings() == []


async def test_the_real_master_keeps_the_period_sends_a_fall_at_once_and_ends_with_zero():
    async with closed_loop(capacity_ah=100, devices=[ORION]) as rig:
        heard, link = [], rig.wire.attach()
        link.on_frame = lambda frame_id, data: frame_id == 0x6B1 and heard.append((rig.loop.time(), data[:4]))
        link.maintain()
        await eventually(lambda: len(heard) > 5 and all(struct.unpack(">HH", heard[-1][1])))
        assert [later[0] - each[0] for each, later in pairwise(heard)] == pytest.approx([1] * (len(heard) - 1))

        falls_s = []
        rig.control_loop.observers.append(lambda _: rig.decision.limits.charge_a or falls_s.append(rig.loop.time()))
        rig.set(cell_reads_v={1: 4.3})
        await eventually(lambda: heard[-1][1][2:] == bytes(2))
        assert heard[-1][0] - falls_s[0] < 0.025
        assert heard[-1][1][:2] != bytes(2)

        rig.master_task.cancel()
        stopped_s = rig.loop.time()
        await asyncio.sleep(3)
        assert (heard[-1][1], heard[-1][0] < stopped_s + 0.05) == (bytes(4), True)


@pytest.mark.parametrize(
    ("send", "old", "new", "complaint"),
    [
        ({"Own.Valu": 1}, "", "", "did you mean Own.Value?"),
        ({"Value": "-curent_a"}, "", "", "did you mean current_a?"),
        ({"Value": "7"}, "", "", "use a number with no quotes, or one of charge_allowed"),
        ({"Value": "voltage_v"}, "", "", "is in 'A', which is no unit of voltage_v"),
        ({"Count": "-alarm"}, "", "", "has no sign"),
        ({"Value": 1, "Own.Value": 2}, "", "", "filled twice"),
        ({"Count": 4}, "", "", "cannot hold 4; use 0 to 3, in steps of 1"),
        ({"Value": 0.15}, "", "", "cannot hold 0.15"),
        ({"Count": "orion_checksum"}, "", "", "make it an unsigned byte"),
        ({"Value": "counter"}, "", "", "cannot hold a counter"),
        ({"First": 1}, "", "", "no multiplexer"),
        ({"Value": 1}, "Own: 8", "Own: 12", "up to 8 bytes"),
        ({"Value": "current_a"}, "16@1-", "16@1+", "current_a can reach -5 A, but Own.Value holds only 0 to 6553.5"),
        ({"Value": "-charge_limit_a"}, "16@1-", "16@1+", "charge_limit_a can reach"),
        ({"Value": "charge_limit_a"}, "- (0.1,0)", "+ (0.1,1)", "charge_limit_a can reach 0 A"),
        ({"Heat": "lowest_temperature_c"}, "(1,-40)", "(1,0)", "can reach -20 °C"),
        ({"Count": "soc_pct"}, "", "", "soc_pct can reach 100 %"),
    ],
)
def test_what_cannot_be_sent_is_refused_in_words(own, send, old, new, complaint):
    with pytest.raises(UserError, match=re.escape(complaint)):
        BusPlan(config_of(devices=[own(send, old, new)]))


def test_a_period_is_needed_and_must_leave_room_on_the_bus(own):
    with pytest.raises(UserError, match="Own has no GenMsgCycleTime of 10 to 10,000 ms"):
        Desk(own({"Value": 1}, send_period_ms=None))
    with pytest.raises(UserError, match=r"need 27% of .*send_period_ms"):
        Desk(ORION | {"send_period_ms": 10}, can={"bitrate": 100_000})


def test_a_message_is_not_both_read_and_sent(own):
    with pytest.raises(UserError, match="Own is both read and sent"):
        Desk(own({"Count": 1}, current="Value"))


def test_the_ids_take_part_in_the_clash_check():
    with pytest.raises(UserError, match="both use ID 0x6b1"):
        BusPlan(config_of(devices=[{"driver": "outlander", "boards": [11], "cells": [4]}, ORION]))


def test_a_reload_is_refused_if_its_limits_do_not_fit():
    with pytest.raises(UserError, match="current_a can reach -4000 A"):
        Sender(ORION).driver.check_limits(config_of(limits={"discharge_max_a": 4000}))


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("send = 3", "write this as a table"),
        ("send.Status.Soc = true", "give Status.Soc a name in quotes"),
        ("send.Status.Soc = nan", "give Status.Soc a name in quotes"),
        ("send.Soc = 1\nsend_period_ms = 9", "use 10 or more"),
        ('send.Soc = 1\nerrors = ["Fault"]', "this device has no readings"),
        ('current = "Current"\nsend_period_ms = 100', "no send table"),
        ("", "or what to send"),
    ],
)
def test_wrong_keys_are_refused(tmp_path, keys, complaint):
    (tmp_path / "a.toml").write_text(f'{PACK_TOML}[[packs.main.devices]]\ndriver = "dbc"\ndbc = "orion"\n{keys}')
    with pytest.raises(UserError, match=complaint):
        load_config(tmp_path / "a.toml")


def test_check_and_convert_take_a_device_that_only_sends(bmsd, write):
    reader = PACK_TOML + '[[packs.main.devices]]\ndriver = "outlander"\nboards = [1]\ncells = [4]\n'
    frames = [frame for _ in range(20) for frame in (*outlander([3700] * 4), *RECORDED)]
    capture = write("can.log", "".join(f"({n / 100:.6f}) can0 {frame}\n" for n, frame in enumerate(frames)))
    plain, sending = write("plain.toml", reader), write("sending.toml", reader + ORION_TOML)
    status, out, _ = bmsd("check", "--config", sending)
    assert (status, "dbc on can0" in out) == (0, True)
    status, rows, _ = bmsd("convert", capture, "--config", sending)
    assert (status, rows) == bmsd("convert", capture, "--config", plain)[:2]
    assert "3.7,3.7,3.7,3.7" in rows
