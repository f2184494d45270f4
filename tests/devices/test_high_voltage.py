"""The frames of the byd, pylontech-hv and simpbms dialects, and what `check` says of their settings."""

from dataclasses import replace

import pytest

from bmsd.bus.link import EXTENDED_ID
from bmsd.config.inverter import Inverter
from bmsd.core.control.battery import BatteryState
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER
from bmsd.devices.inverters.registry import dialect_for
from tests import lab
from tests.devices.test_ranges import inverter, pack
from tests.inverter_captures import PYLONTECH_READINGS

# The battery that answered a Growatt, as reported to ai-republic/bms-to-inverter.
REAL = BatteryState(
    charge_limit_v=234.9,
    discharge_limit_v=179.2,
    charge_limit_a=50,
    discharge_limit_a=50,
    capacity_ah=50,
    series_cells=64,
    nominal_v=204.8,
    cell_max_v=3.67,
    soc_pct=24,
    soh_pct=100,
    voltage_v=211.1,
    current_a=0.0,
    cells_v=((3.295, 1, 8), (3.3, 1, 14)),
    each_cell_v=[3.298] * 64,
    temperatures_c=((16.0, 1, 25), (19.0, 1, 3)),
    mean_temperature_c=17.0,
    packs_online=1,
)
UNEQUAL = replace(REAL, charge_limit_a=10, discharge_limit_a=25.6)
UNKNOWN = BatteryState(234.9, 179.2, capacity_ah=50, series_cells=64, nominal_v=204.8, cell_max_v=3.67, barred=BOTH)


def dialect(name, /, **settings):
    return dialect_for(Inverter(dialect=name, channel="can1", **settings))


def as_hex(frames):
    return {frame_id & ~EXTENDED_ID: data.hex().upper() for frame_id, data in frames}


def polled(state, wanted=0, **settings):
    return as_hex(dialect("pylontech-hv", **settings).reply(EXTENDED_ID | 0x4200, bytes([wanted]), state, False))


def sent(name, state, **settings):
    return as_hex(dialect(name, **settings).round(state, 0.0, False))


def test_the_real_pylontech_batterys_values_give_its_frames():
    assert list(polled(REAL).items())[:4] == [
        (0x4210, "3F08307592041864"),
        (0x4220, "2D09000724772477"),
        (0x4230, "E40CDF0C0E000800"),
        (0x4240, "A604880403001900"),
    ]


@pytest.mark.lab
def test_they_equal_the_capture_itself():
    lines = (lab.DATA / "can/pylontech_hv/growatt_sph_poll.log").read_text().splitlines()
    assert [line.split()[2] for line in lines[3:]] == [f"{i:08X}#{data}" for i, data in polled(REAL).items()][:4]


def test_pylontechs_identity_is_that_of_a_real_sc0500_unless_it_is_set():
    sc0500 = replace(REAL, series_cells=45, nominal_v=144, each_cell_v=())
    assert polled(sc0500, 2) == {
        0x7310: "0100020101020000",
        0x7320: "2D00030F90003200",
        0x7330: b"PYLONTEC".hex().upper(),
        0x7340: "4800000000000000",
    }
    layout = {"modules": 4, "cells_per_module": 30, "nominal_v": 384, "capacity_ah": 37}
    assert polled(sc0500, 2, layout=layout)[0x7320] == "7800041E80012500"


def test_pylontechs_variants():
    moving = replace(UNEQUAL, current_a=5.0)
    usual = polled(moving)
    assert (list(usual), usual[0x4210][4:8], usual[0x4220][8:]) == (PYLONTECH_READINGS, "6275", "94753076")
    other = polled(moving, address=1, discharge_limit_is_negative=True, charging_is_positive=False, name="Deye")
    assert (other[0x4211][4:8], other[0x4221][8:], other[0x42E1][:8]) == ("FE74", "94753074", b"Deye".hex())


def test_16_full_nmc_cells_would_overflow_a_module_so_it_has_12():
    car = replace(REAL, series_cells=96, cell_max_v=4.2, each_cell_v=[4.2] * 84 + [4.0] * 12)
    assert (polled(car, 2)[0x7320][:8], polled(car)[0x4260]) == ("6000080C", "E0C480BB07000800")


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, "0300000000000000"),
        ({"current_a": 5.0, "needs_charge": True}, "0900000000000000"),
        ({"current_a": -5.0, "warnings": {"cell_under_voltage"}}, "0200000001000000"),
        ({"alarms": {"charge_under_temperature", "discharge_over_current"}}, "0300000000001002"),
        ({"alarms": {"node_lost", "relay_welded", "low_isolation"}}, "030000A400000000"),
        ({"alarms": {"cell_sinking"}, "one_way": {"cell_sinking"}}, "0300000000000000"),
    ],
)
def test_pylontechs_status(changes, status):
    assert polled(replace(REAL, **changes))[0x4250] == status


def test_a_request_to_stay_closed_is_refused():
    answer = dialect("pylontech-hv", address=1).reply(EXTENDED_ID | 0x8241, b"\xaa", REAL, False)
    assert answer == [(EXTENDED_ID | 0x8251, bytes(8))]


def test_with_nothing_known_only_the_zero_limits_and_the_flags_are_sent():
    answer = polled(UNKNOWN)
    assert (list(answer), answer[0x4220][8:], answer[0x4280][:4]) == (
        [0x4220, 0x4250, 0x4280, 0x4290],
        "30753075",
        "AAAA",
    )
    assert sent("byd", UNKNOWN) == {0x110: "092D070000000000", 0x190: "0000030000000000"}
    assert sent("simpbms", UNKNOWN) == {0x351: "2D09000000000007"}


def test_byds_frames_are_those_of_can_service_with_the_discharge_limit_first():
    values = {"charge_limit_v": 233.6, "discharge_limit_v": 160, "soc_pct": 97.4, "capacity_ah": 25, "voltage_v": 212.1}
    hvs = replace(UNEQUAL, **values, temperatures_c=((18.0, 1, 1), (19.0, 1, 2)), mean_temperature_c=18.0)
    assert sent("byd", hvs) == {
        0x110: "0920064001000064",
        0x150: "260C271000F400FA",  # 24.35 Ah remain, which can-service rounds down.
        0x1D0: "0849000000B40308",
        0x210: "00BE00B400000000",
        0x190: "0000030000000000",
    }
    assert sent("byd", replace(hvs, current_a=-2.5))[0x1D0][4:8] == "FFE7"
    identity = [data for _, data in dialect("byd").reply(0x151, b"\x01", hvs, False)]
    assert [data.hex() for data in identity[:2]] == ["0329006600330209", "063710d900000000"]
    assert identity[2:] == [b"\0BYD\0\0\0\0", b"\0Battery", b"\1-Box Pr", b"\2emium H", b"\3VS\0\0\0\0\0"]


@pytest.mark.parametrize(
    ("barred", "charge_a", "true_pct", "sent_pct"),
    [
        (NEITHER, 10, 40, 40),
        (CHARGE, 0, 40, 100),
        (CHARGE, 0, 0, 100),
        (DISCHARGE, 10, 40, 0),
        (DISCHARGE, 0, 40, 40),  # The contactor has yet to close.
        (BOTH, 0, 40, 40),
        (BOTH, 0, 0.3, 1),
    ],
)
def test_the_override_never_sends_empty_with_no_charge_allowed(barred, charge_a, true_pct, sent_pct):
    state = replace(UNEQUAL, barred=barred, charge_limit_a=charge_a, soc_pct=true_pct)
    assert int(sent("byd", state)[0x150][:4], 16) == 100 * sent_pct
    assert int(polled(state, soc_override=True)[0x4210][12:14], 16) == sent_pct
    assert int(sent("byd", state, soc_override=False)[0x150][:4], 16) == 100 * true_pct
    assert int(polled(state)[0x4210][12:14], 16) == round(true_pct)


def test_simpbms_sends_an_unsigned_voltage_in_either_scale():
    car = replace(UNEQUAL, voltage_v=360.0, current_a=-27.0)
    assert sent("simpbms", car) == {
        0x351: "2D09640000010007",
        0x355: "18006400F0000000",
        0x356: "A08CF2FEAA000000",
        0x373: "DF0CE40C21012401",
    }
    assert sent("simpbms", car, voltage_step_v=0.1, charging_is_positive=False)[0x356][:8] == "100E0E01"


def on_can0(name):
    return inverter(name).replace("can1", "can0")


CAR = pack(96, chemistry="nmc")
CHECKS = [
    *((CAR + inverter(name), 0, f"inverter: {name} on can1") for name in ("byd", "pylontech-hv", "simpbms")),
    (CAR + on_can0("simpbms"), 0, "is valid"),
    (pack(96, more='devices = [{ driver = "elcon" }]\ncharging.current_a = 10') + inverter("simpbms"), 0, "is valid"),
    (CAR + on_can0("byd"), 1, "give it its own bus"),
    (CAR + on_can0("pylontech-hv"), 1, "give it its own bus"),
    (CAR + inverter("byd") + "address = 0", 1, "which is for pylontech-hv"),
    (CAR + inverter("simpbms") + "soc_override = true", 1, "which is for byd, pylontech-hv"),
    (CAR + inverter("pylontech-hv") + 'name = "Büd"', 1, "ASCII"),
    (CAR + inverter("simpbms") + "voltage_step_v = 1", 1, "use 0.01 or 0.1"),
    (CAR + inverter("victron"), 1, 'Use "byd" or "pylontech-hv"'),
    (pack(24) + inverter("victron"), 0, 'Use "byd" or "pylontech-hv"'),
    (pack(16) + inverter("byd"), 0, "is for high-voltage inverters"),
    (pack(192) + inverter("simpbms"), 1, "ends at 655.35 V; set inverter.voltage_step_v = 0.1"),
    (pack(192) + inverter("simpbms") + "voltage_step_v = 0.1", 0, "a ZombieVerter reads"),
    (pack(96, capacity_ah=1600) + inverter("pylontech-hv"), 1, "ends at 3000 A"),
]


@pytest.mark.parametrize(("text", "status", "says"), CHECKS, ids=[says for *_, says in CHECKS])
def test_check(text, status, says, bmsd, write):
    exit_status, out, err = bmsd("check", "--config", write("a.toml", text))
    assert (exit_status, says in out + err) == (status, True), err
