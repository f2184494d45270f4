from dataclasses import replace

import pytest

from bmsd.config.inverter import Inverter
from bmsd.core.control.battery import BatteryState
from bmsd.devices.inverters.registry import dialect_for

COLD = {"charge_under_temperature"}
STATE = BatteryState(
    charge_limit_v=53.2,
    discharge_limit_v=46.0,
    charge_limit_a=370,
    discharge_limit_a=370,
    capacity_ah=500,
    soc_pct=26,
    soh_pct=100,
    voltage_v=48.66,
    current_a=0.0,
    cells_v=((3.241, 1, 7), (3.3, 10, 16)),
    temperatures_c=((20.0, 2, 1), (33.0, 1, 4)),
    packs_online=10,
)


def frames(dialect, settings=None, **changes):
    encoder = dialect_for(Inverter(dialect=dialect, channel="can1", **settings or {}))
    return {frame_id: data.hex().upper() for frame_id, data in encoder.frames(replace(STATE, **changes))}


def test_frames_captured_from_real_pylontech_packs_are_reproduced():
    """From OpenDTU-OnBattery pull request 1213 and setfirelabs.com."""
    assert frames("pylontech") == {
        0x351: "1402740E740ECC01",
        0x355: "1A006400",
        0x356: "021300004A01",
        0x359: "000000000A504E",
        0x35C: "C000",
        0x35E: "50594C4F4E202020",
    }
    warm = ((20.0, 1, 1), (36.3, 1, 2))
    assert frames("pylontech", voltage_v=49.86, current_a=-27.0, temperatures_c=warm)[0x356] == "7A13F2FE6B01"


def test_sma_gets_only_its_own_frames_and_victron_gets_more():
    sma, victron = frames("sma"), frames("victron")
    assert list(sma) == [0x351, 0x355, 0x356, 0x35A, 0x35E, 0x35F]
    assert (sma[0x355], sma[0x35A], sma[0x35F]) == ("1A006400280A", "AAAAAA02AAAAAA02", "00000100F401")
    assert list(victron) == [*sma, *range(0x372, 0x378)]
    assert (victron[0x372], victron[0x373]) == ("0A00000000000000", "A90CE40C25013201")
    names = [bytes.fromhex(victron[frame_id]).rstrip(b"\0") for frame_id in range(0x374, 0x378)]
    assert names == [b"P1C7", b"P10C16", b"P2T1", b"P1T4"]


@pytest.mark.parametrize(
    ("fault", "bits"),
    [
        ("cell_over_voltage", "0200"),
        ("cell_under_voltage", "0400"),
        ("over_temperature", "0800"),
        ("under_temperature", "1000"),
        ("discharge_over_current", "8000"),
        ("charge_over_current", "0001"),
        ("node_lost", "0008"),
        ("missing_reading", "0008"),
        ("cell_overcharged", "0200"),
        ("cell_self_heating", "0800"),
    ],
)
def test_every_pylontech_bit(fault, bits):
    assert frames("pylontech", alarms={fault})[0x359][:8] == bits + "0000"
    assert frames("pylontech", warnings={fault})[0x359][:8] == "0000" + bits


@pytest.mark.parametrize(
    "name", ["probe_failed", "node_restarted", "accessory_lost", "device_alarm", "stored_state_lost", "added later"]
)
def test_with_no_flag_of_its_own_an_alarm_is_a_system_error_and_a_warning_is_no_communication_failure(name):
    assert frames("pylontech", alarms={name})[0x359][:8] == "00080000"
    assert frames("pylontech", warnings={name})[0x359][:8] == "00000000"


@pytest.mark.parametrize("dialect", ["pylontech", "victron", "sma"])
def test_a_failing_cell_is_not_the_inverters_business(dialect):
    assert frames(dialect, warnings={"self_discharge", "low_capacity", "high_resistance"}) == frames(dialect)


def test_pylontech_is_only_warned_of_a_cold_that_stops_nothing_but_the_charge():
    sent = frames("pylontech", alarms=COLD, one_way=COLD, charge_limit_a=0)
    assert (sent[0x359][:8], sent[0x35C]) == ("00001000", "4000")


def test_a_one_way_fault_stays_an_alarm_for_victron_and_where_pylontech_has_a_flag_for_it():
    empty = {"cell_under_voltage"}
    assert frames("pylontech", alarms=empty, one_way=empty)[0x359][:8] == "04000000"
    assert frames("victron", alarms=COLD, one_way=COLD)[0x35A] == "AA9AAA02AAAAAA02"


def test_sma_gets_a_warning_and_a_true_zero_for_a_one_way_fault_whatever_the_least_current():
    sent = frames("sma", {"least_current_a": 1}, alarms=COLD, one_way=COLD, charge_limit_a=0, packs_online=0)
    assert (sent[0x35A], sent[0x351][4:8]) == ("AAAAAA02A99AAA02", "0000")


@pytest.mark.parametrize(
    ("dialect", "empty_v", "tenths"), [("sma", 49.6, 480), ("sma", 43.7, 437), ("sma", 40, 410), ("victron", 49.6, 496)]
)
def test_smas_discharge_voltage_limit_stays_within_what_it_takes(dialect, empty_v, tenths):
    assert bytes.fromhex(frames(dialect, discharge_limit_v=empty_v)[0x351])[6:] == tenths.to_bytes(2, "little")


@pytest.mark.parametrize("dialect", ["sma", "victron"])
@pytest.mark.parametrize(
    ("field", "fault"),
    list(
        enumerate(
            [
                "cell_over_voltage",
                "cell_under_voltage",
                "over_temperature",
                "under_temperature",
                "charge_over_temperature",
                "charge_under_temperature",
                "discharge_over_current",
                "charge_over_current",
                "relay_welded",
                "low_isolation",
                "node_lost",
                "balancer_stuck",
            ],
            start=1,
        )
    ),
)
def test_every_two_bit_flag_raises_with_1_and_clears_with_2(dialect, field, fault):
    def fields(**changes):
        word = int.from_bytes(bytes.fromhex(frames(dialect, **changes)[0x35A]), "little")
        return [[word >> (half + 2 * place) & 3 for place in range(13)] for half in (0, 32)]

    def raising(*places):
        return [1 if place in places else 2 for place in range(13)]

    assert fields(alarms={fault}) == [raising(field), raising()]
    assert fields(alarms={fault}, packs_online=0) == [raising(0, field), raising()]
    assert fields(warnings={fault}) == [raising(), raising(0, field)]


@pytest.mark.parametrize(
    ("changes", "bits"),
    [
        ({"charge_limit_a": 0.09}, "40"),
        ({"discharge_limit_a": 0}, "80"),
        ({"needs_charge": True}, "F0"),
        ({"needs_charge": True, "alarms": {"cell_under_voltage"}}, "F0"),
        ({"wants_full_charge": True}, "C8"),
    ],
)
def test_every_pylontech_request(changes, bits):
    assert frames("pylontech", **changes)[0x35C] == bits + "00"


def test_frames_can_be_padded_to_eight_bytes():
    short, padded = frames("pylontech"), frames("pylontech", {"pad_frames": True})
    assert padded == {frame_id: data.ljust(16, "0") for frame_id, data in short.items()} != short


def test_current_limits_round_down():
    assert frames("pylontech", charge_limit_a=3276.7, discharge_limit_a=0.19)[0x351][4:12] == "FF7F0100"


@pytest.mark.parametrize(("changes", "signal"), [({"voltage_v": 365}, "Voltage"), ({"current_a": -3277}, "Current")])
def test_a_value_that_does_not_fit_is_never_clamped(changes, signal):
    encoder = dialect_for(Inverter(dialect="pylontech", channel="can1"))
    sent = dict(encoder.frames(replace(STATE, **changes)))
    assert (list(sent), encoder.out_of_range) == ([0x351, 0x355, 0x359, 0x35C, 0x35E], [signal])


def test_the_options_for_the_currents_sign_and_for_inverters_that_ignore_zero():
    sent = frames("pylontech", {"charging_is_positive": False, "least_current_a": 0.1}, current_a=27, charge_limit_a=0)
    assert (sent[0x356][4:8], sent[0x351][4:8], sent[0x35C]) == ("F2FE", "0100", "4000")


def test_smas_voltage_limit_follows_the_pack_down_and_rises_only_with_a_rebound():
    encoder = dialect_for(Inverter(dialect="sma", channel="can1"))
    steps = [(56.8, 56.75), (54.4, 56.75), (54.4, 55.51), (54.4, 55.9), (54.4, 53.0), (56.8, 53.0)]
    sent = [
        encoder.frames(replace(STATE, charge_limit_v=limit_v, voltage_v=v, current_a=1))[0][1] for limit_v, v in steps
    ]
    assert [int.from_bytes(data[:2], "little") for data in sent] == [568, 568, 556, 556, 544, 568]
    for voltage_v, current_a in [(53.0, -50), (55.0, 0)]:
        frame = encoder.frames(replace(STATE, charge_limit_v=54.4, voltage_v=voltage_v, current_a=current_a))[0][1]
    assert int.from_bytes(frame[:2], "little") == 550
