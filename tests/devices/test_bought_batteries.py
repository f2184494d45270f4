"""The Pylontech and Daly drivers, with typed frames.

The healthy frames are real: a US5000 stack's (setfirelabs.com), an Eco-Worthy's (finitor/power-system) and a Daly's
(from a user of mr-manuel/venus-os_dbus-serialbattery). The others follow the makers' documents.
"""

import math

import pytest

from bmsd.bus.traffic import Traffic
from bmsd.commission.draft import config_text
from bmsd.commission.recognise import third_party_devices_in
from bmsd.core.control.permits import Permits
from bmsd.core.controller import Controller
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER
from tests.devices.rig import Desk, frame

US5000 = ["351#1402C012C012C201", "355#58005E00", "356#7A13F2FE6B01", "359#0000000006504E", "35C#C000"]
ECO_WORTHY = ["351#4802D007D007C001", "355#1E00640000000000", "356#7914000071000000", "373#CA0CCF0C1B011C01"]
DALY = [
    "18904001#01070000753002BC",
    "18924001#3D023B01FFFFFFFF",
    "18934001#0001014500022858",
    "18944001#0802000000000040",
    "18954001#010CE00CDF0CDF00",
    "18954001#020CDE0CE00CDF00",
    "18954001#030CDE0CE00CDF00",
]


def desk_of(driver, cells, **pack):
    return Desk({"driver": driver}, chemistry="lfp", cells=cells, capacity_ah=600, **pack)


def permits_of(desk, *frames, after_s=0.1):
    return Permits(desk.cycle(*frames, after_s=after_s).permits)


def test_a_pylontech_gives_its_measurements_and_limits_but_no_cells():
    desk = desk_of("pylontech", 15)
    permits, readings = permits_of(desk, *US5000), desk.readings
    assert (readings.pack_v, readings.current_a, readings.temperature_c) == (49.86, -27.0, [36.3])
    assert (readings.device_soc_pct, readings.device_soh_pct, readings.cell_v) == (88, 94, [None] * 15)
    assert (permits.max_charge_v, permits.max_charge_a, permits.min_discharge_v) == (53.2, 480, 45)
    assert (permits.zero_limit, readings.findings, desk.sent) == (NEITHER, {}, ["305#0000000000000000"])


@pytest.mark.parametrize(
    ("text", "stops", "alarm"),
    [
        ("35C#4000", CHARGE, "allows no charge"),
        ("35C#8000", DISCHARGE, "allows no discharge"),
        ("351#14020000C012C201", CHARGE, "allows no charge"),
        ("351#0000C012C012C201", CHARGE, "allows no charge"),
        ("359#0200000006504E", CHARGE, "reports over-voltage"),
        ("359#8000000006504E", DISCHARGE, "reports discharge over-current"),
        ("359#0008000006504E", BOTH, "reports a system error"),
        ("359#0000080006504E", NEITHER, "warns of over-temperature"),
        ("35A#A99AAA02AAAAAA02", CHARGE, "reports too much cold to charge"),
        ("35A#0100000000000000", BOTH, "reports a fault of no stated kind"),
        ("35C#D000", NEITHER, "asks to be charged now"),
    ],
)
def test_what_a_pylontech_says_stops_a_direction_and_is_named(text, stops, alarm):
    desk = desk_of("pylontech", 15)
    permits = permits_of(desk, *US5000, text)
    assert (permits.zero_limit, permits.switched_off) == (stops, NEITHER)
    assert desk.found("device_alarm") == [f"the battery {alarm}"]
    assert permits.max_charge_v in (53.2, math.inf)


def test_a_negative_discharge_limit_counts_by_its_size():
    assert permits_of(desk_of("pylontech", 15), *US5000, "351#1402C01240EDC201").max_discharge_a == 480


@pytest.mark.parametrize("lost", US5000)
def test_each_frame_of_a_pylontech_goes_stale_by_itself(lost):
    desk = desk_of("pylontech", 15)
    desk.cycle(*US5000)
    permits = permits_of(desk, *(text for text in US5000 if text != lost), after_s=3.1)
    assert (permits.zero_limit, permits.max_charge_v) == (BOTH, 53.2)


@pytest.mark.parametrize(
    ("text", "extremes_v"),
    [
        ("373#CA0CCF0C1B011C01", (3.274, 3.279)),
        ("370#76006C00CF0CCA0C", (3.274, 3.279)),
        ("373#CA0CCF0C", None),
        ("370#" + b"Battery1".hex(), None),
    ],
)
def test_extremes_are_taken_only_from_frames_that_can_be_those(text, extremes_v):
    assert desk_of("pylontech", 16).cycle(*ECO_WORTHY[:3], text).cell_extremes_v == extremes_v


@pytest.mark.parametrize(("frames", "real", "given"), [(US5000, 15, 16), (ECO_WORTHY, 16, 15)])
def test_a_voltage_that_does_not_fit_the_number_of_cells_is_named(frames, real, given):
    desk = desk_of("pylontech", given)
    desk.cycle(*frames)
    assert f"that of {real} lfp cells, not {given}" in desk.found("device_alarm")[0]


@pytest.mark.parametrize(
    ("frames", "subject"), [(["373#CA0C740E1B011C01"], "the highest cell"), (["356#701700007100"], "the mean cell")]
)
def test_an_over_voltage_needs_two_samples_and_names_no_numbered_cell(frames, subject):
    desk = desk_of("pylontech", 16)
    controller = Controller(desk.config.packs["main"], desk.config.poll)

    def faults_after_a_round(*more):
        for tenth in range(10):
            decision = controller.step(desk.cycle(*([] if tenth else [*ECO_WORTHY[:3], *more])), desk.now_s)
        assert decision.cell_v == [None] * 16
        return [(fault.cause.name, fault.cause.subject) for fault in decision.faults]

    assert faults_after_a_round() == faults_after_a_round(*frames) == []
    assert faults_after_a_round(*frames) == [("cell_over_voltage", subject)]


def test_a_daly_is_read_and_only_ever_asked():
    desk = desk_of("daly", 8)
    readings = desk.cycle(*DALY)
    assert readings.cell_v == [3.296, 3.295, 3.295, 3.294, 3.296, 3.295, 3.294, 3.296]
    assert (readings.pack_v, readings.current_a, readings.temperature_c) == (26.3, 0, [21, 19])
    assert (readings.device_soc_pct, readings.permits, readings.findings) == (70, (), {})
    assert desk.sent == [f"18{item}0140#0000000000000000" for item in (90, 92, 93, 94, 95, 98)]


@pytest.mark.parametrize("frames", [DALY[:5] + DALY[6:], [*DALY[:4], "18954001#000CE00CDF0CDF00", *DALY[4:]]])
def test_a_daly_set_with_a_gap_or_counted_from_zero_gives_no_cells(frames):
    assert desk_of("daly", 8).cycle(*frames).cell_v == [None] * 8


@pytest.mark.parametrize("cells", [7, 9])
def test_a_daly_with_another_number_of_cells_stops_and_its_spare_slot_is_no_cell(cells):
    desk = desk_of("daly", cells)
    assert permits_of(desk, *DALY).zero_limit == BOTH
    assert f"has 8 cells, not {cells}" in desk.found("device_alarm")[0]
    assert not any(desk.readings.cell_v[8:])


@pytest.mark.parametrize(
    ("frames", "stops", "enforced"),
    [
        (["18934001#0000014500022858"], CHARGE, CHARGE),
        (["18934001#0000014500022858", "18984001#0000000010000000"], CHARGE, NEITHER),
        (["18984001#0100000000000000"], NEITHER, NEITHER),
        (["18984001#0800000000000000"], DISCHARGE, NEITHER),
        (["18984001#0000000000000400"], BOTH, NEITHER),
    ],
    ids=["switch open", "switch stuck on", "warning", "cell low", "short circuit"],
)
def test_a_dalys_switches_and_trips(frames, stops, enforced):
    desk = desk_of("daly", 8)
    permits = permits_of(desk, *DALY, *frames)
    assert (permits.zero_limit, permits.switched_off, len(desk.found("device_alarm"))) == (stops, enforced, 1)


DALY_DRAWING_100_A = "18904001#01070000714802BC"
DALY_DISCHARGING, DALY_DISCHARGE_OPEN = "18934001#0201014500022858", "18934001#0001004500022858"


def test_a_dalys_current_from_before_its_switch_opened_does_not_show_a_short():
    desk = desk_of("daly", 8)
    desk.cycle(*DALY[1:], DALY_DRAWING_100_A, DALY_DISCHARGING)
    for _ in range(2):  # It leaves the request for its current unanswered.
        desk.cycle(DALY_DISCHARGE_OPEN, after_s=1)
    assert permits_of(desk, DALY[0], DALY_DISCHARGE_OPEN, after_s=1).switched_off == DISCHARGE


def test_a_dalys_shorted_switch_is_found_although_some_currents_are_lost():
    desk = desk_of("daly", 8)
    desk.cycle(*DALY)
    for currents in ([DALY_DRAWING_100_A], [], [DALY_DRAWING_100_A]):
        permits = permits_of(desk, *currents, DALY_DISCHARGE_OPEN, after_s=1)
    assert (permits.zero_limit, permits.switched_off) == (DISCHARGE, NEITHER)


def test_a_dalys_current_from_before_a_reversal_does_not_show_a_wrong_sign():
    desk = desk_of("daly", 8)
    desk.cycle(*DALY[1:], DALY_DRAWING_100_A, DALY_DISCHARGING)
    for _ in range(3):
        desk.cycle("18934001#0101014500022858", after_s=1)  # charging
    assert desk.found("device_alarm") == []


@pytest.mark.parametrize("is_flipped", [False, True])
def test_a_dalys_current_is_checked_against_its_state(is_flipped):
    desk = desk_of("daly", 8, sensors={"flip_current": is_flipped})
    for _ in range(3):
        assert not desk.cycle().findings.get("device_alarm")
        desk.cycle(*DALY, "18904001#01070000765C02BC", "18934001#0201014500022858")  # 30 A, discharging
    assert ("flip_current" in "".join(desk.found("device_alarm"))) != is_flipped


@pytest.mark.parametrize(
    ("frames", "driver", "cells"), [(US5000, "pylontech", 15), (ECO_WORTHY, "pylontech", 16), (DALY, "daly", 8)]
)
def test_scan_drafts_a_pack_with_no_relays(frames, driver, cells):
    traffic = Traffic()
    for text in frames:
        traffic.add(math.nan, "can0", *frame(text))
    devices = third_party_devices_in(traffic)
    assert [(device.driver, device.cells) for device in devices] == [(driver, cells)]
    text = config_text([], None, devices)
    assert "[poll]" in text
    assert "gpio" not in text
