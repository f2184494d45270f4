"""The IVT-S and the LEM CAB."""

import asyncio

import pytest

from bmsd.core.types import BOTH, CURRENT, PACK_VOLTAGE
from tests.devices.rig import Desk, cab, cab24, fake_gpio, ivt, live, outlander
from tests.sim.hardware import ON_GPIO
from tests.support import config_of, eventually, names

IVT, CAB = {"driver": "ivt-s"}, {"driver": "lem-cab"}
CAB_24 = CAB | {"current_bits": 24}


def shunt(*devices, **pack):
    return Desk(*devices, **pack).primed(*(ivt(channel, 15, 0) for channel in range(4)))


@pytest.mark.parametrize(
    ("order", "text", "expected_v"), [("big", "522#0105000088B8", 35.0), ("little", "522#010300BC0500", 375.808)]
)
def test_the_shunts_byte_order_is_a_setting(order, text, expected_v):
    assert shunt(IVT | {"byte_order": order}).cycle(text).pack_v == expected_v


@pytest.mark.parametrize(("order", "text"), [("big", "521#0001FFFFFA24"), ("little", "521#000124FAFFFF")])
@pytest.mark.parametrize(("is_flipped", "expected_a"), [(False, -1.5), (True, 1.5)])
def test_the_current_is_signed_and_a_key_turns_it_round(order, text, is_flipped, expected_a):
    desk = shunt(IVT | {"byte_order": order}, sensors={"flip_current": is_flipped})
    assert desk.cycle(text).current_a == expected_a


def test_any_input_may_be_either_voltage():
    frames = ivt(1, 0, 1000), ivt(2, 0, 2000), ivt(3, 0, 3000)
    usual = shunt(IVT).cycle(*frames)
    moved = shunt(IVT | {"pack_voltage_input": 3, "load_voltage_input": 0}).cycle(*frames)
    assert (usual.pack_v, usual.load_v, moved.pack_v, moved.load_v) == (1, 2, 3, None)


def test_the_current_is_the_mean_of_a_cycles_frames_and_a_voltage_the_latest():
    frames = [ivt(channel, count, value) for channel in (0, 1) for count, value in enumerate([1000, 5000, 3300])]
    desk = shunt(IVT)
    readings = desk.cycle(*frames)
    assert (readings.current_a, readings.pack_v, readings.repeated) == (3.1, 3.3, set())
    assert (desk.cycle().current_a, CURRENT in desk.readings.repeated) == (3.1, True)
    assert desk.cycle(ivt(0, 3, 200)).current_a == 0.2
    assert Desk(IVT, as_sent=True).cycle(*frames).current_a == 3.3


@pytest.mark.parametrize(("flags", "expected_a"), [(0x10, 2.0), (0x20, None), (0x40, 2.0), (0x60, None), (0x80, None)])
def test_an_error_ends_the_reading_at_once_but_an_over_current_is_a_reading(flags, expected_a):
    desk = shunt(IVT)
    desk.cycle(ivt(0, 0, 1000))
    assert desk.cycle(ivt(0, 1, 2000, flags)).current_a == expected_a
    assert desk.cycle(ivt(0, 2, 3000)).current_a == 3


@pytest.mark.parametrize("text", ["521#0000000007D0", "521#0001000007D00000", "521#0101000007D0", "521#00010000"])
def test_a_stuck_counter_or_another_devices_frame_renews_nothing(text):
    desk = shunt(IVT)
    desk.cycle(ivt(0, 0, 1000))
    assert desk.cycle(text, after_s=0.5).current_a == 1
    assert desk.cycle(text, after_s=0.01).current_a is None
    assert desk.found("node_lost") == ["the IVT-S shunt"]


def test_each_reading_has_its_own_age_limit():
    desk = shunt(IVT | {"max_age_s": {"pack_voltage": 2}})
    desk.cycle(ivt(0, 0, 1000), ivt(1, 0, 14000))
    readings = desk.cycle(after_s=2)
    assert (readings.current_a, readings.pack_v, readings.findings) == (None, 14, {})
    assert desk.cycle(after_s=0.01).pack_v is None


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_shunt_that_serves_only_for_voltages_is_missed_if_one_is_declared(is_declared):
    desk = shunt(IVT, CAB, sensors={"pack_voltage": is_declared})
    assert desk.cycle(cab(1000)).current_a == 1
    assert desk.found("node_lost") == ["the IVT-S shunt"] * is_declared


def test_of_two_current_sensors_the_later_is_used_and_the_other_never_stands_in():
    assert shunt(IVT, CAB).cycle(ivt(0, 0, 1000)).current_a is None


@pytest.mark.parametrize(("keys", "expected"), [({}, [False, True]), ({"max_age_s": 2}, [True, False])])
def test_the_slower_of_the_cells_and_the_pack_voltage_paces_their_comparison(keys, expected):
    desk = shunt({"driver": "outlander", "cells": [4], "max_age_s": 1}, IVT | keys, sensors={"pack_voltage": True})
    desk.cycle(*outlander([3700] * 4), ivt(1, 0, 14800))
    turns = outlander([3700] * 4), [ivt(1, 1, 14800)]
    assert [PACK_VOLTAGE in desk.cycle(*frames).repeated for frames in turns] == expected


@pytest.mark.parametrize(
    ("text", "expected_a"),
    [
        ("3C2#7FFFFD7F00120532", -0.641),
        ("3C2#800186A0C8120532", 100.0),  # Only bit 0 is the flag.
        ("3C2#800186A083120532", None),  # over-current
        ("3C2#800186A0", None),
        ("3C1#800186A000120532", None),
    ],
)
def test_the_cab(text, expected_a):
    assert Desk(CAB).cycle(text).current_a == expected_a


def test_the_cab_may_have_another_id_and_is_timed_by_its_arrivals():
    desk = Desk(CAB | {"id": 0x3C1})
    for _ in range(10):
        assert (desk.cycle("3C1#800003E800000000").current_a, desk.readings.repeated) == (1, set())
    assert desk.cycle(after_s=0.51).current_a is None
    assert (desk.found("node_lost"), desk.sent, desk.turn_off()) == (["the CAB current sensor"], [], [])


def test_an_error_on_some_other_channel_is_a_warning_for_as_long_as_it_is_sent():
    desk = shunt(IVT)
    readings = desk.cycle(ivt(0, 0, 2000, 0x40), ivt(1, 0, 14000, 0x40))
    assert (readings.current_a, readings.pack_v) == (2, 14)
    [alarm] = desk.found("device_alarm")
    assert "IVT-S shunt reports a measurement error" in alarm
    assert desk.cycle(ivt(0, 1, 2000), ivt(1, 1, 14000)).findings == {}
    desk.cycle(ivt(0, 2, 2000, 0x40))
    assert "device_alarm" not in desk.cycle(after_s=0.6).findings


@pytest.mark.parametrize(
    ("current_ma", "flags", "is_flipped", "expected_a"),
    [
        (30_000, 0x20, False, 30),
        (-30_000, 0x20, False, None),  # inside the limit, where the flag may hide a greater current
        (-30_000, 0x60, True, 30),
        (-50_000, 0x30, False, -50),
        (-(2**31), 0x20, False, -400),
        (30_000, 0xA0, False, None),
    ],
)
def test_a_flagged_current_is_believed_only_beyond_the_limit(current_ma, flags, is_flipped, expected_a):
    desk = shunt(IVT, limits={"charge_max_a": 20, "discharge_max_a": 40}, sensors={"flip_current": is_flipped})
    assert desk.cycle(ivt(0, 0, current_ma, flags)).current_a == expected_a


@pytest.mark.parametrize("flags", [0, 0x20, 0x70])
async def test_a_current_out_of_range_trips_as_soon_as_any_over_current(flags, monkeypatch):
    relays, loop = fake_gpio(monkeypatch), asyncio.get_running_loop()
    config = config_of(devices=[{"driver": "outlander", "cells": [4]}, IVT], gpio=ON_GPIO)
    async with live(config, lambda beat: [*outlander([3700] * 4), ivt(0, beat, 0)], beat_s=0.02) as rig:
        await eventually(lambda: relays == BOTH)
        rig.says = lambda beat: [*outlander([3700] * 4), ivt(0, beat, -900_000, flags)]
        began_s = loop.time()
        await eventually(lambda: "discharge" not in relays)
        assert loop.time() - began_s <= 0.3  # what `check` promises
        assert set(names(rig.decision)) == {"discharge_over_current"}
        await asyncio.sleep(20)
        # Only a sound reading shows that the current flows on through an open relay.
        assert (relays, "current_while_open" in rig.ever_tripped) == (set(), not flags)


@pytest.mark.parametrize(("device", "frame_at"), [(IVT, lambda n: ivt(0, n, 1000)), (CAB_24, lambda n: cab24(n, 1000))])
def test_a_sensor_is_believed_only_once_its_counter_moves_at_the_start_and_after_a_silence(device, frame_at):
    desk = Desk(device)
    assert [desk.cycle(frame_at(n)).current_a for n in (7, 7, 7, 8)] == [None, None, None, 1]
    desk.cycle(after_s=1)
    assert [desk.cycle(frame_at(n)).current_a for n in (0, 0, 1)] == [None, None, 1]
    assert Desk(device, as_sent=True).cycle(frame_at(7)).current_a == 1


@pytest.mark.parametrize(
    ("text", "expected_a"),
    [
        (cab24(1, 0), 0),
        (cab24(1, -641), -0.641),
        (cab24(1, 1_500_000), 1500),
        (cab24(1, 1000, status=0b01), None),
        (cab24(1, 1000, status=0b10), None),
        (cab24(1, 1000)[:-2] + "00", None),
        (cab24(1, 1000)[:-2], None),
        (cab(1000), None),
    ],
)
def test_the_cab_with_24_bits(text, expected_a):
    assert Desk(CAB_24).primed(cab24(0, 0)).cycle(text).current_a == expected_a


def test_a_cabs_complaint_about_its_supply_is_a_warning():
    desk = Desk(CAB_24).primed(cab24(0, 0))
    assert desk.cycle(cab24(1, 1000, status=0b1100)).current_a == 1
    assert desk.found("device_alarm") == [
        "the CAB current sensor reports the supply status 3: check its supply voltage"
    ]


async def test_a_pack_runs_on_under_the_shunts_warning(monkeypatch):
    relays = fake_gpio(monkeypatch)
    config = config_of(devices=[{"driver": "outlander", "cells": [4]}, IVT], gpio=ON_GPIO)
    async with live(config, lambda beat: [*outlander([3700] * 4), ivt(0, beat, 0, 0x40)]) as rig:
        await asyncio.sleep(10)
        [warning] = rig.decision.warnings
        assert (warning.name, relays, rig.ever_tripped) == ("device_alarm", BOTH, set())
        assert warning.text.startswith("the IVT-S shunt reports a measurement error")
