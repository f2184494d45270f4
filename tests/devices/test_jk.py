"""A JK BMS: slow, only listened to, and perhaps the pack's only switch."""

import asyncio

import pytest

from bmsd.core.types import BOTH, CHARGE, DISCHARGE
from bmsd.devices.plan import BusPlan
from tests.devices.rig import Desk, jk, live
from tests.support import config_of, names

JK = {"driver": "jk"}
GOOD_MV, HIGH_MV = [3700] * 4, [4300, 3700, 3700, 3700]


def slowly(cell_mv_at):
    """Cells every 1.5 s, and the rest every 0.1 s."""

    def says(beat):
        pack, cells, temperatures = jk(cell_mv_at(beat // 15))
        return [pack, temperatures] + [cells] * (beat % 15 == 0)

    return says


def test_its_readings_with_absent_cells_and_sensors():
    desk = Desk(JK, cells=6)
    cells = "18E028F4#E40CE50CE60CE70C", "18E128F4#E80C000000000000"
    readings = desk.cycle("2F4#3B02A00F63000000", *cells, "18F228F4#104B2D00FF500000")
    assert (readings.pack_v, readings.current_a) == (57.1, 0)
    assert readings.cell_v == [3.3, 3.301, 3.302, 3.303, 3.304, None]
    assert readings.temperature_c == [25, -5, None, None, 30]
    assert desk.cycle("2F4#3B023C0F63000000").current_a == -10


def test_its_address_is_added_to_every_id():
    desk = Desk(JK | {"address": 11})
    assert desk.cycle(*jk(GOOD_MV)).cell_v == [None] * 4
    readings = desk.cycle("2FF#3B02A00F63000000", "18E028FF#E40CE50CE60CE70C")
    assert (readings.pack_v, readings.cell_v[0]) == (57.1, 3.3)


def test_each_reading_lasts_three_of_its_intervals():
    desk = Desk(JK)
    desk.cycle(*jk(GOOD_MV))
    ages = []
    for after_s in (0.5, 0.25, 2.25, 0.25, 1.25, 0.25):
        readings = desk.cycle(after_s=after_s)
        ages.append(
            sum(value is not None for value in (readings.current_a, *readings.temperature_c[:1], readings.cell_v[0]))
        )
    assert ages == [3, 2, 2, 1, 1, 0]
    assert desk.found("node_lost") == ["the JK BMS"]


def test_a_run_time_that_stands_still_ends_its_readings_until_it_moves():
    desk = Desk(JK)
    for _ in range(9):
        desk.cycle("18F428F4#1000000000006400", *jk(GOOD_MV), after_s=1)
    assert (desk.readings.cell_v, desk.readings.current_a) == ([None] * 4, None)
    assert desk.cycle("18F428F4#1100000000006400", *jk(GOOD_MV)).cell_v == [3.7] * 4


def permits(readings):
    return [(permit.allowed, permit.is_enforced) for permit in readings.permits]


@pytest.mark.parametrize(
    ("byte", "allowed"), [("23", []), ("22", [DISCHARGE]), ("21", [CHARGE]), ("04", [DISCHARGE, CHARGE])]
)
def test_each_open_switch_is_a_permit(byte, allowed):
    """0x23 is what a real one sent with both closed."""
    desk = Desk(JK | {"address": 2})
    assert permits(desk.cycle(f"18F528F6#{byte}00000000000000")) == [(each, True) for each in allowed]
    assert bool(desk.found("device_alarm")) == bool(allowed)


def test_firmware_that_never_reports_its_switches_is_not_restricted():
    desk = Desk(JK)
    for _ in range(10):
        readings = desk.cycle(*jk(GOOD_MV), after_s=1)
        assert (readings.permits, readings.findings) == ((), {})


def test_an_old_report_of_an_open_switch_still_restricts_but_is_not_relied_on():
    desk = Desk(JK)
    desk.cycle("18F528F4#0200000000000000")
    assert permits(desk.cycle(after_s=1.5)) == [(DISCHARGE, True)]
    assert permits(desk.cycle()) == [(DISCHARGE, False)]
    assert permits(desk.cycle("18F528F4#0300000000000000")) == []


@pytest.mark.parametrize(("flip", "current_a", "is_shorted"), [(False, 2, True), (False, -2, False), (True, -2, True)])
def test_current_through_an_open_switch_in_two_reports_ends_the_trust_in_it(flip, current_a, is_shorted):
    desk, charge_open = Desk(JK, sensors={"flip_current": flip}), "18F528F4#0200000000000000"
    assert permits(desk.cycle(*jk(GOOD_MV, current_a), charge_open)) == [(DISCHARGE, True)]
    desk.cycle(*jk(GOOD_MV, current_a), charge_open)
    assert permits(desk.cycle(*jk(GOOD_MV), charge_open)) == [(DISCHARGE, not is_shorted)]


def test_a_current_from_before_the_switch_opened_does_not_show_a_short():
    desk, charge_open = Desk(JK), "18F528F4#0200000000000000"
    desk.cycle(*jk(GOOD_MV, 2), "18F528F4#0300000000000000")
    desk.cycle(charge_open)
    assert permits(desk.cycle(charge_open)) == [(DISCHARGE, True)]


@pytest.mark.parametrize(
    ("word", "text"),
    [
        ("01000000", "cell over-voltage"),
        ("0C000000", "cell under-voltage"),
        ("00240000", "discharge over-current, charge over-current"),
        ("00400000", "over-temperature"),
        ("00003100", "under-temperature, low state of charge"),
        ("00000020", "internal communication failure"),
    ],
)
def test_an_alarm_of_any_level_is_reported_until_its_frame_stops(word, text):
    desk = Desk(JK)
    desk.cycle(f"7F4#{word}00000000")
    desk.cycle(after_s=3)
    assert desk.found("device_alarm") == [f"the JK BMS at address 0 reports: {text}"]
    desk.cycle()
    assert desk.found("device_alarm") == []


def test_a_large_pack_needs_no_more_than_the_drivers_name():
    assert len(BusPlan(config_of(devices=[JK], chemistry="lfp", cells=16, capacity_ah=280)).drivers) == 1


async def test_one_slow_sample_never_trips_and_two_do_and_nothing_is_sent():
    async with live(config_of(devices=[JK]), slowly(lambda n: HIGH_MV if n in (2, 8, 9) else GOOD_MV)) as rig:
        await asyncio.sleep(13.4)
        assert (rig.ever_tripped, rig.outputs >= BOTH) == (set(), True)
        await asyncio.sleep(0.3)
        assert (names(rig.decision), rig.outputs & BOTH) == ({"cell_over_voltage"}, {"discharge"})
    assert rig.heard == []


async def test_with_no_relays_a_current_against_our_advice_is_no_weld():
    async with live(config_of(devices=[JK]), lambda _: jk(HIGH_MV, current_a=1)) as rig:
        await asyncio.sleep(10)
        assert rig.ever_tripped == {"cell_over_voltage"}
