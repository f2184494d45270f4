"""Every row of the fault table, against the hazards in docs/faults.md and the words that people are shown."""

from typing import NamedTuple

import pytest

from bmsd.core.safety.faults import OTHER_WARNINGS, fault_table
from bmsd.core.safety.rules import Threshold, above, reaction_s
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Cause, Event, Fault
from tests.core.safety.timeline import INSTANT_S, Timeline
from tests.support import config_of

SENSORS = {"pack_voltage": True, "isolation": True}
FUSE = {"temperature": 2, "role": "fuse", "max_temperature_c": 90}
# At 10 °C and below it takes 0.98 A, which with the deadband is 1 A.
EQUIPPED = {
    "sensors": SENSORS | {"probes": [FUSE]},
    "limits": {"cold_charge": [{"temperature_c": 10, "c_rate": 0.98 / 2.5}]},
}


class Row(NamedTuple):
    name: str
    blocks: frozenset
    delay_s: float
    text: str
    latches_at: int | None = None
    release_delay_s: float = 5
    warns: bool = False
    allows_one_way: bool = False
    max_release_delay_s: float = 900


# fmt: off
FAULTS = [
    Row("cell_over_voltage", CHARGE, 0.2, "cell 1 reached 4.300 V, above 4.250 V", allows_one_way=True),
    Row("cell_under_voltage", DISCHARGE, 3, "cell 1 reached 2.900 V, below 3.000 V", allows_one_way=True),
    Row("cell_too_deep", BOTH, 5, "cell 1 reached 1.900 V, below 2.000 V: too deep to recharge safely", 1),
    Row("over_temperature", BOTH, 1, "temperature 1 reached 61.0 °C, above 60.0 °C"),
    Row("under_temperature", BOTH, 1, "temperature 1 reached -21.0 °C, below -20.0 °C"),
    Row("charge_over_temperature", CHARGE, 1, "temperature 1 reached 46.0 °C, above 45.0 °C", allows_one_way=True),
    Row("charge_under_temperature", CHARGE, 1, "temperature 1 reached -1.0 °C, below 0.0 °C", allows_one_way=True),
    Row("charge_over_current", CHARGE, 0.1, "current reached +3.00 A, beyond +2.50 A", release_delay_s=10),
    Row("discharge_over_current", DISCHARGE, 0.1, "current reached -6.00 A, beyond -5.00 A", release_delay_s=10),
    Row("cell_sum_mismatch", BOTH, 2, "pack voltage and the sum of the cells differ by 1.00 V, more than 0.30 V"),
    Row("low_isolation", BOTH, 2, "isolation fell to 400 ohm/V, below 500 ohm/V", 1),
    Row("late_cycle", BOTH, 0, "a cycle started 0.60 s late, more than 0.50 s", max_release_delay_s=5),
    Row("node_lost", BOTH, 0.5, "part 3 does not answer", warns=True, max_release_delay_s=60),
    Row("missing_reading", BOTH, 0.5, "part 3 has no reading", warns=True, max_release_delay_s=60),
    Row("implausible_reading", BOTH, 0.2, "part 3 reads 7, which cannot be true", warns=True),
    Row("loose_sense_wire", BOTH, 0.2, "part 3 moved in opposite directions: check the sense wire between them"),
    Row("interlock_open", BOTH, INSTANT_S, "the interlock or emergency stop is open", 1),
    Row("duplicate_node_id", BOTH, 0.5, "two nodes answer as part 3"),
    Row("wrong_protocol", BOTH, INSTANT_S, "part 3 speaks protocol version 7"),
    Row("firmware_too_old", BOTH, 0.5, "part 3: flash it with newer firmware"),
    Row("wrong_cell_count", BOTH, INSTANT_S, "part 3 has 7 cells, which is not what the config says"),
    Row("needs_calibration", BOTH, 0,
        "part 3 must be calibrated: measure, and run bmsd calibrate --config FILE --cell N --meter-v VOLTS"),
    Row("second_master", BOTH, 0.5, "another master is addressing this pack's nodes"),
    Row("outputs_dropped", BOTH, 0, "the pack node opened its relays after a restart or a command timeout",
        max_release_delay_s=5),
    Row("gpio_failed", BOTH, INSTANT_S, "part 3"),
    Row("charge_limit_ignored", CHARGE, 20, "the inverter goes on charging at 7.0 A against a zero limit"),
    Row("charge_timeout", CHARGE, 0, "a cell was still at 7.000 V when its precharge time ran out", 1),
    Row("relay_welded", BOTH, 1, "the part 3 stays closed when told to open", 1),
    Row("relay_stuck_open", BOTH, 1, "the part 3 stays open when told to close", 3),
    Row("current_while_open", BOTH, 5, "+7.00 A flows although its relay was told to open", 1),
    Row("current_reversed", BOTH, 1,
        "a cell went on to 7.000 V against the measured current: is the sensor backwards?", 1),
    Row("balancer_stuck", CHARGE, 2, "part 3 bleeds at 7 % when told not to"),
    Row("balancer_shorted", CHARGE, 2,
        "part 3 loses 7.00 A through a balancer that is off: its MOSFET has failed short"),
    Row("precharge_failed", DISCHARGE, 0, "precharge was not over in time: ", 3, 30),
    Row("part_over_temperature", BOTH, 1, "temperature 2 is at +1.0 °C from the limit of its part"),
    Row("cold_charge_over_current", CHARGE, 30, "the charge is 150 % of what cells this cold can take",
        release_delay_s=60, allows_one_way=True),
    Row("temperature_runaway", BOTH, 0, "part 3 climbs by 7 °C a minute", release_delay_s=300),
    Row("cell_overheated", BOTH, 10, "temperature 1 reached 81.0 °C, above 80.0 °C: more than the cells survive", 1),
    Row("cell_overcharged", CHARGE, 10.2,
        "cell 1 reached 4.500 V, above 4.350 V: more than the cells survive. Inspect it before it is charged again", 1,
        allows_one_way=True),
    Row("cell_self_heating", CHARGE, 0,
        "part 3 climbed to 7.0 °C faster than the current explains. Inspect that cell before it is charged again", 1,
        allows_one_way=True),
    Row("cell_sinking", CHARGE, 0,
        "part 3 fell 7.000 V, far more than the charge drawn explains. It may have an internal short. "
        "Inspect it before it is charged again", 1, allows_one_way=True),
    Row("charge_without_rise", CHARGE, 0,
        "part 3 took 7 % of its capacity and hardly rose, so the charge pauses to test its reading",
        release_delay_s=300, allows_one_way=True),
    Row("reading_stuck", CHARGE, 0,
        "part 3 . Check its reading with a meter, and the config's chemistry and capacity", 1, allows_one_way=True),
    Row("reading_stuck_on_discharge", DISCHARGE, 0,
        "part 3 stood still while the other cells fell 7.00 V, so it may empty unseen. "
        "Check its reading with a meter", 1),
    Row("stored_state_lost", BOTH, 0, "part 3", 1),
    Row("hidden_over_voltage", CHARGE, 1,
        "the pack rose 7.00 V more than its cells read: one reading is frozen or drifting", 1, allows_one_way=True),
]
WARNINGS = [  # name, delay, release delay, text
    ("accessory_lost", 0.5, 2, "part 3 is not working, so it is told to stop"),
    ("transfer_failed", 0, 2, "part 3 does not respond to the active balancer, and is left out"),
    ("balancer_open", 1, 60, "no current flows in the balancer of part 3: its bleed path is open"),
    ("node_restarted", 0, 60, "part 3 restarted"),
    ("load_side_live", 120, 2, "the load side stays at 7.0 V with the relays open: a charger, or a welded contact"),
    ("probe_failed", 0.5, 2, "part 3 has failed, and the pack runs on without it"),
    ("current_mismatch", 0, 60,
     "the cells' voltages contradict the current of +7.00 A: its sensor is dead, or backwards and needs "
     "sensors.flip_current"),
    ("current_offset_high", 0, 60,
     "the current reads +7.00 A with the relays open. A contact may be welded. If it is only the sensor's offset, "
     "set sensors.current_offset_max_a above it"),
    ("device_alarm", INSTANT_S, 2, "part 3"),
    ("key_off_while_driving", 0, 2,
     "the key input is off or lost while current flows. The pack opens once the current has stopped"),
    ("plugged_in_while_driving", 0, 2, ""),
    ("power_reduced", 2, 2, "the discharge limit is down to 7 A. The cells may be nearly empty, hot or cold"),
]
# fmt: on


def cell(value_v):
    return {"cell_v": [value_v, 3.5, 3.5, 3.5], "pack_v": value_v + 10.5}


def degrees(value_c):
    return {"temperature_c": [value_c]}


def fuse(value_c):
    return {"temperature_c": [25.0, 90 + value_c]}


def cold_charge(value_pct):
    return {"temperature_c": [8.0], "current_a": value_pct / 100}


def amps(value_a):
    return {"current_a": value_a}


def sum_error(value_v):
    return {"pack_v": 14 + value_v}


def ohm_per_v(value):
    return {"isolation_ohm": 14 * value}


def late(value_s):
    return {"late_s": value_s}


# The reading, a value beyond the limit, and the levels at which it warns and is released
LEVELS = {
    "cell_over_voltage": (cell, 4.3, 4.23, 4.15),
    "cell_under_voltage": (cell, 2.9, 3.1, 3.2),
    "cell_too_deep": (cell, 1.9, None, 2.1),
    "over_temperature": (degrees, 61, 57, 55),
    "under_temperature": (degrees, -21, -17, -15),
    "charge_over_temperature": (degrees, 46, 43, 42),
    "charge_under_temperature": (degrees, -1, 2, 3),
    "charge_over_current": (amps, 3, 2.375, 2),
    "discharge_over_current": (amps, -6, -4.75, -4),
    "cell_sum_mismatch": (sum_error, 1, 0.225, 0.225),
    "low_isolation": (ohm_per_v, 400, 1000, 750),
    "late_cycle": (late, 0.6, 0.1, 0.1),
    "part_over_temperature": (fuse, 1, -3, -5),
    "cold_charge_over_current": (cold_charge, 150, None, 80),
    "cell_overheated": (degrees, 81, None, 75),
    "cell_overcharged": (cell, 4.5, None, 4.25),
}
LIMITS_WITHOUT_WARNING = {
    "cell_too_deep": 2.0,
    "cold_charge_over_current": 99.99,
    "cell_overheated": 80,
    "cell_overcharged": 4.35,
}


def evidence(name):
    if name not in LEVELS:
        return {"findings": {name: {"part 3": 7.0}}}
    reading, beyond, _, _ = LEVELS[name]
    return reading(beyond)


def test_every_row_is_here():
    """Two rows have test files of their own."""
    config = config_of()
    table = fault_table(config.packs["main"], config.poll)
    assert {rule.name for rule in table} == {row[0] for row in FAULTS + WARNINGS} | {"string_mismatch", "locked_out"}
    assert {rule.name for rule in table if rule.blocks == NEITHER} == {row[0] for row in WARNINGS}


def test_a_finding_that_has_no_row_changes_nothing():
    assert Timeline().hold(60, **evidence("no_such_row")).outputs == BOTH


def test_margins_are_rounded_to_six_places_and_none_means_no_warning():
    assert above("cell_v", 1, warning=1 / 3, hysteresis=2 / 3) == Threshold("cell_v", 1, 0.666667, 0.333333)
    assert above("cell_v", 1, warning=0, hysteresis=0.5).warning is None


@pytest.mark.parametrize("row", FAULTS, ids=lambda row: row.name)
def test_a_fault_trips_in_its_time_backs_off_and_latches_only_if_it_is_damage(row):
    line = Timeline(**EQUIPPED)
    for trip in range(1, (row.latches_at or 10) + 1):
        line.step(**evidence(row.name)).takes(row.delay_s, lambda: row.name in line.faults)
        fault, is_last = line.faults[row.name], trip == row.latches_at
        assert (fault.cause.text, fault.blocks, fault.latched) == (row.text, row.blocks, is_last)
        assert Event("latch" if is_last else "trip", row.name, row.text, fault.cause) in line.events
        assert line.protection.allows_one_way is row.allows_one_way
        assert line.outputs - {"fan"} == BOTH - row.blocks | {"alarm"}
        line.step(**line.healthy)
        if not is_last:
            line.takes(
                min(row.release_delay_s * 2 ** (trip - 1), row.max_release_delay_s), lambda: row.name not in line.faults
            )
            assert Event("release", row.name, f"cleared (was: {row.text})", fault.cause) in line.events
    assert line.after(10_000).faults.get(row.name) == (fault if row.latches_at else None)


@pytest.mark.parametrize("row", [row for row in FAULTS if row.name not in LEVELS], ids=lambda row: row.name)
def test_only_a_doubtful_reading_warns_before_it_trips(row):
    line = Timeline().step(**evidence(row.name))
    assert line.warnings == {}
    assert list(line.step().warnings) == ([row.name] if row.warns else [])


@pytest.mark.parametrize(("name", "delay_s", "release_delay_s", "text"), WARNINGS, ids=[row[0] for row in WARNINGS])
def test_a_warning_stops_nothing_and_never_backs_off(name, delay_s, release_delay_s, text):
    line, cause = Timeline(), Cause(name, "part 3", 7.0, None, text)
    for _ in range(6):
        line.step(**evidence(name)).takes(delay_s, lambda: line.warnings)
        assert (line.events, line.outputs) == ([Event("warning", name, text, cause)], BOTH)
        assert line.step().events == []
        line.step(findings={}).takes(release_delay_s, lambda: not line.warnings)
        assert line.events == [Event("clear", name, f"cleared (was: {text})", cause)]


@pytest.mark.parametrize("name", LEVELS)
def test_a_level_warns_and_is_released_at_its_margins(name):
    reading, beyond, warning, release = LEVELS[name]
    hair = 1e-5 if beyond > release else -1e-5
    line = Timeline(**EQUIPPED)
    if warning:
        assert name not in line.hold(6, **reading(warning - hair)).warnings
        assert line.hold(6, **reading(warning + hair)).warnings[name].limit == warning
    else:
        assert name not in line.hold(60, **reading(LIMITS_WITHOUT_WARNING[name])).warnings
    assert name in line.hold(60, **reading(beyond)).faults
    line.hold(60, **reading(release + hair)).protection.reset()
    assert name in line.step().faults
    line.hold(60, **reading(release - hair)).protection.reset()
    assert name not in line.step().faults


def test_a_warning_ends_two_seconds_after_a_fifth_of_its_margin_is_won_back():
    line = Timeline()
    for _ in range(6):
        line.hold(1, **amps(2.4))
        assert list(line.hold(60, **amps(2.3501)).warnings) == ["charge_over_current"]
        line.step(**amps(2.35)).takes(2, lambda: not line.warnings)


def test_the_sum_of_many_cells_may_be_two_percent_off():
    line = Timeline(cells=10, sensors=SENSORS).hold(2, pack_v=36.0)
    assert line.faults["cell_sum_mismatch"].cause.limit == pytest.approx(0.02 * 10 * 3.6)


def test_cells_are_not_called_overheated_within_ten_degrees_of_a_raised_limit():
    line = Timeline(limits={"max_temperature_c": 75}).hold(10, **degrees(86))
    assert line.faults["cell_overheated"].cause.limit == 85


@pytest.mark.parametrize(
    ("pack", "cell_v", "latches"),
    [
        ({"chemistry": "lfp"}, 3.75, []),
        ({"chemistry": "lfp"}, 4.3, ["cell_overcharged"]),
        ({"chemistry": "lead-acid-2v"}, 2.9, []),
    ],
)
def test_a_cell_that_was_grossly_overcharged_is_not_charged_again_unless_it_only_gasses(pack, cell_v, latches):
    rested_v = config_of(**pack).packs["main"].profile.nominal_v
    line = Timeline(healthy_v=rested_v, **pack).hold(60, cell_v=[rested_v, cell_v, rested_v, rested_v])
    assert "cell_over_voltage" in line.faults
    assert list(line.hold(3600, **line.healthy).faults) == latches


@pytest.mark.parametrize(("latches", "outputs"), [(True, {"alarm"}), (False, BOTH)])
def test_an_emergency_stop_that_is_pulled_out_waits_for_a_reset_unless_the_config_says_otherwise(latches, outputs):
    line = Timeline(sensors={"interlock": True, "interlock_latches": latches}).hold(20, interlock_closed=False)
    line.protection.reset()
    assert line.step().outputs == {"alarm"}
    assert line.hold(600, interlock_closed=True).step().outputs == outputs
    line.protection.reset()
    assert line.step().outputs == BOTH


def test_an_interlock_that_is_not_yet_reported_at_start_up_has_not_opened():
    line = Timeline({"interlock_closed": None}, sensors={"interlock": True}).hold(60)
    assert (line.outputs, line.faults, line.protection.waiting_for) == (NEITHER, {}, ["interlock"])
    assert line.step(interlock_closed=True).outputs == BOTH


def test_a_slow_poll_stretches_what_counts_in_periods():
    line = Timeline(poll={"period_ms": 1000})
    line.step(**evidence("node_lost")).takes(2, lambda: line.faults)
    line = Timeline(poll={"period_ms": 1000})
    line.step(**evidence("balancer_stuck")).takes(10, lambda: line.faults)


@pytest.mark.parametrize(
    ("name", "period_s", "within_s"),
    [
        ("late_cycle", 0.1, 0.1),
        ("interlock_open", 0.1, 0.2),
        ("cell_over_voltage", 0.1, 0.3),
        ("cell_under_voltage", 0.1, 3.1),
        ("cell_under_voltage", 2.0, 4.0),
    ],
)
def test_the_reaction_time_is_the_delay_in_whole_periods_plus_one(name, period_s, within_s):
    config = config_of()
    rule = next(rule for rule in fault_table(config.packs["main"], config.poll) if rule.name == name)
    assert reaction_s(rule, period_s) == pytest.approx(within_s)


def test_the_fan_follows_a_wish():
    line = Timeline()
    line.wants_fan = True
    assert line.step().outputs == BOTH | {"fan"}


def test_a_fault_names_the_worst_cell_and_counts_the_rest():
    line = Timeline().hold(3, cell_v=[2.9, 2.5, 3.0, 2.8])
    cause = Cause("cell_under_voltage", "cell 2", 2.5, 3.0, "cell 2 reached 2.500 V, below 3.000 V (and 2 more)")
    assert line.protection.faults == [Fault(cause, DISCHARGE, latched=False)]


def test_no_two_alarms_share_a_name():
    config = config_of()
    table = [*fault_table(config.packs["main"], config.poll), *OTHER_WARNINGS.values()]
    assert len({rule.name for rule in table}) == len(table)


def test_a_shorted_balancer_is_named_only_once_any_lost_command_has_timed_out():
    line = Timeline(poll={"period_ms": 500})  # The lease is five periods.
    line.step(**evidence("balancer_shorted")).takes(2 * 2.5, lambda: line.faults)
