"""What each check finds, exactly, and at which value it begins to."""

import math

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.safety import actuators
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.trimmed_mean import TrimmedMean
from bmsd.core.safety.validation import Validator, without_nans
from bmsd.core.types import Finding, Readings, Subject
from tests.core.safety.timeline import Timeline
from tests.support import config_of

CURRENT = Subject("current")
HEALTHY = {"cell_v": [3.5] * 4, "temperature_c": [25.0], "current_a": 0.0}


def pack_with(relays=None, **sensors):
    return config_of(sensors={"current_deadband_a": 0.25} | sensors, relays=relays or {}).packs["main"]


def readings(**changes):
    return Readings(**HEALTHY | changes)


def validated(pack, **changes):
    return Validator(LiveConfig(pack)).step(readings(**changes), 0.1)


def measurements_of(**changes):
    return validated(pack_with(), **changes)[0]


def test_a_contact_is_judged_only_when_it_is_seen_to_differ_from_its_command():
    pack, seen = pack_with(relay_feedback=True), readings(contacts_closed={"charge": True, "discharge": False})
    assert actuators.check_contacts(pack, seen, {"charge"}) == []
    assert actuators.check_contacts(pack, seen, {"discharge"}) == [
        Finding("relay_welded", Subject("charge relay")),
        Finding("relay_stuck_open", Subject("discharge relay")),
    ]
    assert actuators.check_contacts(pack, readings(), {"discharge"}) == []


def test_a_disarmed_node_has_dropped_its_outputs_only_if_a_relay_was_commanded():
    pack, disarmed = pack_with(), readings(outputs_armed=False)
    assert actuators.check_contacts(pack, disarmed, {"charge"}) == [Finding("outputs_dropped", Subject("pack node"))]
    assert actuators.check_contacts(pack, disarmed, {"fan"}) == []


@pytest.mark.parametrize(
    ("current_a", "commanded", "is_stray"),
    [
        (0.2, set(), False),
        (0.21, {"discharge"}, True),
        (0.21, {"charge"}, False),
        (-0.2, set(), False),
        (-0.21, {"charge"}, True),
        (-0.21, {"discharge"}, False),
        (-0.21, {"precharge"}, False),
        (None, set(), False),
    ],
)
def test_a_current_is_stray_beyond_ten_deadbands(current_a, commanded, is_stray):
    found = actuators.check_stray_current(pack_with(current_deadband_a=0.02), current_a, commanded)
    assert found == ([Finding("current_while_open", CURRENT, current_a)] if is_stray else [])


@pytest.mark.parametrize(
    ("load_v", "commanded", "is_measured", "is_live"),
    [
        (14.27, set(), True, True),
        (13.73, {"fan"}, True, True),
        (14.29, set(), True, False),
        (13.71, set(), True, False),
        (None, set(), True, False),
        (14.0, {"charge"}, True, False),
        (14.0, set(), False, False),
    ],
)
def test_an_open_load_side_is_live_within_two_percent_of_the_pack(load_v, commanded, is_measured, is_live):
    pack = pack_with(load_voltage=is_measured)
    found = actuators.check_load_side(pack, readings(load_v=load_v), measurements_of(), commanded)
    assert found == ([Finding("load_side_live", Subject("load voltage"), load_v)] if is_live else [])


def test_a_load_side_has_no_share_of_an_unknown_pack():
    assert actuators.load_voltage_fraction(readings(load_v=14.0), measurements_of(cell_v=[None, 3.5, 3.5, 3.5])) == 0


def test_a_cell_that_bleeds_unasked_is_named():
    found = actuators.check_bleed(readings(bleed_pct=[0, 40, 60, 0]), Equipment(bleeding=[1]))
    assert found == [Finding("balancer_stuck", Subject("cell", 3), 60)]


@pytest.mark.parametrize(
    ("limit_a", "current_a", "is_ignored"),
    [(0.25, 1.26, True), (0.26, 9.0, False), (0.0, 1.25, False), (None, 9.0, False), (0.0, None, False)],
)
def test_a_zero_limit_is_ignored_beyond_five_deadbands(limit_a, current_a, is_ignored):
    found = actuators.check_equipment(
        pack_with(), measurements_of(current_a=current_a), Equipment(inverter_limit_a=limit_a)
    )
    assert found == ([Finding("charge_limit_ignored", CURRENT, current_a)] if is_ignored else [])


@pytest.mark.parametrize(("cell_v", "lowest_v"), [([3.5, 2.5, 3.5, 3.5], 2.5), ([None] * 4, 0.0)])
def test_what_the_charger_and_the_active_balancer_gave_up_on_is_reported(cell_v, lowest_v):
    equipment = Equipment(has_charge_timed_out=True, left_out=[2])
    assert actuators.check_equipment(pack_with(), measurements_of(cell_v=cell_v), equipment) == [
        Finding("transfer_failed", Subject("cell", 3)),
        Finding("charge_timeout", Subject("charger"), lowest_v),
    ]


def test_the_ends_of_the_plausible_range_are_believed():
    assert validated(pack_with(), temperature_c=[-50])[0].temperatures.values == [-50]
    measured, findings = validated(pack_with(), cell_v=[0.5, 5.0, 0.499, 5.001], temperature_c=[25, 140, -50.1, 140.1])
    assert measured.cells.values == measured.unfiltered_v == [0.5, 5.0, None, None]
    assert (measured.temperatures.values, measured.string_v) == ([25, 140, None, None], None)
    assert set(findings) == {
        Finding("implausible_reading", Subject("cell", 3), 0.499),
        Finding("implausible_reading", Subject("cell", 4), 5.001),
        Finding("implausible_reading", Subject("temperature", 3), -50.1),
        Finding("implausible_reading", Subject("temperature", 4), 140.1),
    }


def test_a_reading_is_not_missing_if_its_whole_node_is_lost():
    lost = {"findings": {"node_lost": {"node 1": None}}, "unreachable": {"cell 1"}}
    measured, findings = validated(pack_with(), cell_v=[None, None, 3.5, 3.5], **lost)
    assert findings == [Finding("node_lost", Subject("node", 1)), Finding("missing_reading", Subject("cell", 2))]
    assert measured.unknown == {Subject("cell", 1), Subject("cell", 2)}


@pytest.mark.parametrize(
    ("ambient", "read_c", "judged_c"),
    [
        (1, [20], [20]),
        (1, [999, 30], [None, 30]),
        (2, [20, 30], [20, None]),
        (3, [20, 30], [20, 30]),
        (3, [20, 30, None], [20, 30, None]),
    ],
)
def test_the_air_is_left_out_unless_it_is_the_only_temperature(ambient, read_c, judged_c):
    measured, findings = validated(pack_with(ambient=ambient), temperature_c=read_c)
    assert (measured.temperatures.values, findings) == (judged_c, [])


def test_a_current_sensor_that_is_not_declared_is_neither_believed_nor_missed():
    pack = config_of(sensors={"current": "none"}).packs["main"]
    assert validated(pack, current_a=9.0)[0].current_a is None
    assert validated(pack, current_a=None)[1] == []
    assert actuators.check_stray_current(pack, 9.0, set()) == []


def test_an_open_interlock_is_named():
    _, findings = validated(pack_with(interlock=True), interlock_closed=False)
    assert findings == [Finding("interlock_open", Subject("interlock"))]


def test_the_packs_own_signals_name_their_sensors():
    measured, _ = validated(pack_with(pack_voltage=True, isolation=True), pack_v=13.5, isolation_ohm=7000, late_s=0.25)
    named = {str(s.subjects[0]): s.values[0] for s in measured.quantities.values() if len(s.subjects) == 1}
    assert named == {"cycle": 0.25, "current": 0, "pack voltage": 0.5, "isolation": 500, "temperature 1": 25}


def test_isolation_is_reckoned_against_one_volt_at_least():
    pack = config_of(cells=1, sensors={"isolation": True}).packs["main"]
    measured, _ = validated(pack, cell_v=[0.5], isolation_ohm=400)
    assert measured.quantities["isolation_ohm_per_v"].low == 400


def test_the_trimmed_mean_is_a_median_until_it_is_full_and_then_the_mean_of_the_middle_nine_to_six_places():
    trimmed = TrimmedMean()
    filtered = [trimmed.step([value])[0] for value in [-9] * 3 + [0] * 8 + [1] + [9] * 3]
    assert filtered[-2:] == [0, 0.111111]


def test_cells_and_temperatures_are_filtered_apart():
    validator = Validator(LiveConfig(pack_with(trimmed_mean=True)))
    validator.step(readings(), 0.1)
    measured, _ = validator.step(readings(cell_v=[4.0] * 4, temperature_c=[35.0]), 0.1)
    assert (measured.cells.values, measured.unfiltered_v, measured.temperatures.values) == (
        [3.75] * 4,
        [4.0] * 4,
        [30.0],
    )


def test_cells_that_are_all_unknown_keep_their_names_and_have_no_extremes():
    cells = measurements_of(cell_v=[None] * 4).cells
    assert ([subject.number for subject in cells.subjects], cells.low, cells.high) == ([1, 2, 3, 4], None, None)


@pytest.mark.parametrize(
    ("change", "name", "subject"),
    [
        ({"current_a": math.nan}, "missing_reading", "current"),
        ({"pack_v": math.nan}, "missing_reading", "pack voltage"),
        ({"load_v": math.nan}, "missing_reading", "load voltage"),
        ({"isolation_ohm": math.nan}, "missing_reading", "isolation"),
        ({"cell_v": [3.5, math.nan, 3.5, 3.5]}, "implausible_reading", "cell 2"),
        ({"temperature_c": [math.nan]}, "implausible_reading", "temperature 1"),
    ],
)
def test_a_reading_that_is_not_a_number_stops_the_pack(change, name, subject):
    line = Timeline(sensors={"pack_voltage": True, "load_voltage": True, "isolation": True}).hold(1, **change)
    assert (line.faults[name].cause.subject, line.outputs) == (subject, {"alarm"})


def test_a_nan_leaves_the_other_readings_as_they_are():
    others = {"pack_v": 14.0, "load_v": 0.0, "isolation_ohm": 1e6}
    assert without_nans(readings(current_a=math.nan, **others)) == readings(current_a=None, **others)


@pytest.mark.parametrize(
    ("last_pack_v", "current_a", "error_v"),
    [(14.0, 0, 1.0), (14.0, -2, 0), (13.25, -2, 0.75), (16.0, -2, 0), (None, -2, 1.0)],
)
def test_cells_that_are_a_sample_behind_a_load_step_are_no_sum_error(last_pack_v, current_a, error_v):
    validator = Validator(LiveConfig(pack_with(pack_voltage=True)))
    validator.step(Readings([3.5] * 4, [25.0], 0.0, pack_v=last_pack_v), 0.1)
    measured, _ = validator.step(Readings([3.5] * 4, [25.0], current_a, pack_v=13.0), 0.1)
    assert measured.quantities["sum_error_v"].high == error_v


@pytest.mark.parametrize(("pack_v", "error_v"), [(14.0, 0), (13.0, 0), (13.25, 0.25), (14.5, 0.5), (12.0, 1.0)])
def test_the_pack_voltage_may_agree_with_the_cells_before_or_after_their_bleed_correction(pack_v, error_v):
    validator = Validator(LiveConfig(pack_with(pack_voltage=True)))
    for _ in range(3):
        validator.step(Readings([3.5] * 4, [25.0], 0.0, pack_v=14.0), 0.1)
    bleeding = Readings([3.25] * 4, [25.0], 0.0, bleed_pct=[50] * 4, pack_v=pack_v)
    measured, _ = validator.step(bleeding, 0.1)
    assert measured.string_v == 14.0
    assert measured.quantities["sum_error_v"].high == error_v
