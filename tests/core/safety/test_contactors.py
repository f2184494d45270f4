import pytest

from bmsd.core.safety.contactors import State
from bmsd.core.safety.faults import fault_table
from bmsd.core.types import BOTH
from tests.support import ALL_SENSORS, Bench, config_of, names

LOW = [3.6, 2.9, 3.6, 3.6]
HIGH = [4.0, 4.3, 4.0, 4.0]
RELEASING_INTERLOCK = ALL_SENSORS | {"interlock_latches": False}


def bench_with(wiring="separate", precharge_s=None, sensors=ALL_SENSORS, **pack):
    return Bench(open_loop=False, relays={"wiring": wiring, "precharge_s": precharge_s}, sensors=sensors, **pack)


def relays(decision):
    return decision.outputs - {"fan", "alarm"}


def has(relay):
    return lambda decision: relay in decision.outputs


def lacks(relay):
    return lambda decision: relay not in decision.outputs


def test_precharge_ends_when_the_load_side_has_reached_95_percent_twice():
    bench = bench_with(precharge_s=3)
    assert relays(bench.run(1, load_v=0.949 * 14.4)) == {"precharge"}
    assert bench.decision.why_open == dict.fromkeys(BOTH, "precharging the load")
    assert [relays(bench.step(load_v=v)) for v in (14.4, 5.0, 13.7)] == [{"precharge"}] * 3
    assert [relays(bench.step()) for _ in range(3)] == [BOTH | {"precharge"}, BOTH | {"precharge"}, BOTH]


def test_precharge_goes_by_timer_where_the_load_side_is_not_measured():
    bench = bench_with("main", precharge_s=3, sensors={})
    assert bench.seconds_until(has("main")) == 3
    assert relays(bench.decision) == {"main", "precharge", "charge"}
    assert relays(bench.run(0.2)) == {"main", "charge", "discharge"}


@pytest.mark.parametrize("wiring", ["separate", "main"])
@pytest.mark.many_cycles
def test_precharge_into_a_short_times_out_cools_and_latches_after_three_tries(wiring):
    bench = bench_with(wiring, precharge_s=2)
    for cooling_s in (30, 60):
        assert bench.seconds_until(lacks("precharge"), load_v=0.0) == pytest.approx(2, abs=0.11)
        assert bench.faults == {"precharge_failed"}
        assert bench.seconds_until(has("precharge")) == cooling_s
    bench.seconds_until(lacks("precharge"))
    assert not any(relays(bench.step()) - {"charge"} for _ in range(1500))
    assert bench.decision.faults[0].latched


def test_a_welded_relay_latches_and_cannot_be_reset_until_it_is_seen_open():
    bench = bench_with()
    bench.run(1)
    welded = {"charge": True, "discharge": True}
    bench.seconds_until(lacks("charge"), cell_v=HIGH, contacts_closed=welded)
    assert bench.seconds_until(lacks("discharge")) == 1
    assert bench.decision.why_open["discharge"] == "the charge relay stays closed when told to open"
    bench.run(10, cell_v=[4.0] * 4)
    assert bench.controller.protection.reset()[0] == []
    bench.run(60, contacts_closed={"charge": False, "discharge": False})
    assert [cause.name for cause in bench.controller.protection.reset()[0]] == ["relay_welded"]


def test_nothing_closes_at_boot_beside_a_relay_that_is_already_welded():
    bench = bench_with(precharge_s=1)
    bench.run(5, contacts_closed={"charge": False, "discharge": False, "precharge": True})
    assert [(event.kind, event.name) for event in bench.events] == [("latch", "relay_welded")]


@pytest.mark.many_cycles
def test_a_relay_that_will_not_close_is_tried_three_times():
    bench = bench_with()
    bench.run(120, contacts_closed={"charge": False, "discharge": False})
    assert [event.kind for event in bench.events if event.name == "relay_stuck_open"] == [
        *["trip", "release"] * 2,
        "latch",
    ]


@pytest.mark.parametrize(
    ("cell_v", "current_a", "latches"),
    [(HIGH, 0.21, True), (HIGH, 0.2, False), (HIGH, -4.0, False), (LOW, -0.21, True), (LOW, 2.0, False)],
)
def test_current_through_an_open_relay_latches_but_current_through_the_other_does_not(cell_v, current_a, latches):
    bench = bench_with(sensors={})
    bench.run(4, cell_v=cell_v)
    assert "current_while_open" not in names(bench.run(5, current_a=current_a))
    assert ("current_while_open" in names(bench.step())) == latches


def test_precharge_current_is_not_stray_current():
    bench = bench_with(precharge_s=10)
    bench.step()
    assert bench.run(5, current_a=-0.7).faults == []


@pytest.mark.many_cycles
def test_charge_left_on_the_loads_capacitors_is_not_a_weld():
    bench = bench_with("main", precharge_s=1, sensors=RELEASING_INTERLOCK)
    bench.run(2, load_v=14.4)
    assert (names(bench.run(120, interlock_closed=False)), bench.decision.warnings) == ({"interlock_open"}, [])
    assert [cause.name for cause in bench.run(1).warnings] == ["load_side_live"]
    assert bench.run(3, load_v=14.0).warnings == []
    assert bench.run(200, interlock_closed=True, load_v=14.4).outputs == {"main", "charge", "discharge"}
    assert bench.decision.warnings == []


def test_relays_that_the_node_dropped_are_sequenced_again_from_the_start():
    bench = bench_with(precharge_s=1)
    assert bench.step(load_v=14.4, outputs_armed=False).faults == []
    bench.run(2, outputs_armed=True)
    assert relays(bench.step(outputs_armed=False)) == set()
    assert bench.seconds_until(relays, outputs_armed=True) == 5
    assert relays(bench.decision) == {"precharge"}


@pytest.mark.many_cycles
def test_one_contactor_opens_on_under_voltage_and_looks_for_a_charger_ever_more_rarely():
    bench = bench_with("main", poll={"period_ms": 1500})
    bench.run(3)
    assert bench.seconds_until(lacks("main"), cell_v=LOW, current_a=-1.0) == 3
    waits_s = []
    for _ in range(7):
        waits_s.append(round(bench.seconds_until(has("main"), current_a=0.0)))
        assert relays(bench.decision) == {"main", "charge"}
        assert ["main" in bench.step(current_a=-0.101).outputs for _ in range(2)] == [True, False]  # still loaded
    assert waits_s == pytest.approx([60, 120, 240, 480, 960, 1800, 1800], abs=2)


@pytest.mark.many_cycles
def test_one_contactor_stays_closed_for_a_charger_and_recovers():
    bench = bench_with("main", precharge_s=1)
    bench.seconds_until(has("precharge"), cell_v=LOW)
    assert relays(bench.run(0.5, current_a=-0.5)) == {"precharge", "charge"}
    bench.seconds_until(has("main"), current_a=0.0, load_v=13.7)
    bench.run(9, current_a=-0.1)  # its standby draw, while it starts
    assert relays(bench.run(60, current_a=0.021)) == {"main", "charge"}
    assert relays(bench.run(6, cell_v=[3.6, 3.3, 3.6, 3.6])) == {"main", "charge", "discharge"}


@pytest.mark.many_cycles
def test_one_contactor_does_not_stay_closed_on_a_drain_too_small_to_measure():
    bench = bench_with("main")
    bench.seconds_until(has("main"), cell_v=LOW)
    assert bench.seconds_until(lacks("main"), current_a=0.02) == pytest.approx(90, abs=0.11)


def test_one_contactor_keeps_a_cold_house_lit_until_something_tries_to_charge():
    bench = bench_with("main")
    bench.step()
    assert relays(bench.run(30, temperature_c=[-5.0], current_a=0.02)) == {"main", "discharge"}
    assert all("main" in bench.step(current_a=current_a).outputs for current_a in (None, 2.0, -1.0, 0.021))
    assert relays(bench.step()) == set()


def test_one_contactor_forgets_its_back_off_after_a_minute_closed():
    bench = bench_with("main", poll={"period_ms": 1000})
    waits_s = []
    for closed_s in (55, 65, 2):
        waits_s.append(bench.seconds_until(has("main"), temperature_c=[-5.0], current_a=0.0))
        bench.run(closed_s)
        assert bench.seconds_until(lacks("main"), current_a=0.05) == 1
    assert waits_s == pytest.approx([60, 120, 60], abs=1)


@pytest.mark.parametrize(
    ("cell_v", "current_a", "within_v", "beyond_v"), [(4.26, -1.0, 4.279, 4.281), (2.99, 1.0, 2.891, 2.889)]
)
def test_one_contactor_notices_a_current_sensor_that_is_backwards(cell_v, current_a, within_v, beyond_v):
    bench = bench_with("main")
    bench.step()
    bench.run(4, cell_v=[cell_v] * 4, current_a=current_a)
    bench.step(cell_v=[None] * 4)
    assert "main" in bench.run(20, cell_v=[within_v] * 4).outputs
    assert bench.seconds_until(lacks("main"), cell_v=[beyond_v] * 4) == 1
    assert [cause.name for cause in bench.controller.protection.latches] == ["current_reversed"]


@pytest.mark.parametrize("wiring", ["separate", "main"])
def test_precharge_does_not_go_on_to_close_while_a_reading_is_in_doubt(wiring):
    bench = bench_with(wiring, precharge_s=1, sensors={})
    bench.run(0.9)
    assert relays(bench.run(0.4, cell_v=[None] * 4)) == {"precharge"} | ({"charge"} if wiring == "main" else set())
    assert bench.pack.relays.carrying[-1] in bench.step(cell_v=[3.6] * 4).outputs


def test_one_contactor_does_not_probe_while_a_reading_is_in_doubt():
    bench = bench_with("main")
    bench.step()
    bench.seconds_until(lacks("main"), cell_v=LOW)
    bench.run(59.8)
    assert "main" not in bench.run(0.4, temperature_c=[None]).outputs
    assert "main" in bench.step(temperature_c=[25.0]).outputs


def test_one_contactor_never_probes_into_an_over_current():
    bench = bench_with("main", delays={"release_s": 600})
    bench.run(1)
    bench.run(0.2, current_a=-50.0)
    assert not any("main" in bench.step(current_a=0.0).outputs for _ in range(700))


def test_one_contactor_gives_up_a_precharge_that_a_fault_interrupts():
    bench = bench_with("main", precharge_s=5)
    bench.run(1)
    assert relays(bench.run(0.3, cell_v=HIGH)) == set()


EVERY_FAULT = [rule for rule in fault_table(config_of().packs["main"], config_of().poll) if rule.blocks]
EVERY_RULE_APPLIES = {
    "sensors": ALL_SENSORS | {"probes": [{"temperature": 2, "role": "fuse", "max_temperature_c": 90}]},
    "limits": {"cold_charge": [{"temperature_c": 10, "c_rate": 0.01}]},
}
BEYOND = {
    "cell_v": lambda value: {"cell_v": [value] * 4},
    "temperature_c": lambda value: {"temperature_c": [value]},
    "confirmed_temperature_c": lambda value: {"temperature_c": [value, value]},
    "deep_discharge_v": lambda value: {"cell_v": [value] * 4},
    "part_excess_c": lambda value: {"temperature_c": [25.0, 90 + value]},
    "inflow_a": lambda value: {"current_a": value},
    "outflow_a": lambda value: {"current_a": value},
    "cold_charge_pct": lambda _: {"temperature_c": [5.0, 25.0]},
    "late_s": lambda value: {"late_s": value},
    "sum_error_v": lambda value: {"pack_v": 14.4 + value},
    "string_error_v": lambda value: {"cell_v": [3.6 + value / 4] * 4 + [3.6] * 4, "pack_v": 14.4 + value / 2},
    "isolation_ohm_per_v": lambda value: {"isolation_ohm": 14.4 * value},
}


@pytest.mark.parametrize("wiring", ["separate", "main"])
@pytest.mark.parametrize("state", State)
@pytest.mark.parametrize("rule", EVERY_FAULT, ids=lambda rule: rule.name)
@pytest.mark.many_cycles
def test_every_fault_is_honoured_in_every_contactor_state(rule, state, wiring, monkeypatch):
    monkeypatch.setattr("bmsd.core.safety.contactors.OVERLAP_S", 50 if state is State.CLOSING else 0.2)
    strings = 2 if rule.name == "string_mismatch" else 1
    bench = bench_with(wiring, precharge_s=60, strings=strings, **EVERY_RULE_APPLIES)
    setup = {State.OPEN: {"interlock_closed": False}, State.PRECHARGING: {}}.get(state, {"load_v": 14.4})
    bench.run(1, **setup)
    assert bench.controller.contactors.state is state

    if rule.threshold:
        change = BEYOND[rule.threshold.quantity](rule.threshold.trip + 0.01 * rule.threshold.sign)
    else:
        change = {"findings": {rule.name: {"a part": 1.0}}}
    if rule.allows_one_way:  # One contactor opens on the current that the fault forbids.
        change["current_a"] = 0.3 if "charge" in rule.blocks else -0.3
        bench.step(current_a=change["current_a"])
    bench.seconds_until(lambda decision: rule.name in names(decision), limit_s=max(rule.delay_s, 0) + 0.25, **change)
    forbidden = (
        set(rule.blocks) | {"main"} | ({"precharge"} if "discharge" in rule.blocks or wiring == "main" else set())
    )
    for _ in range(20):
        assert not bench.decision.outputs & forbidden
        assert ("alarm" in bench.decision.outputs) is (rule.name != "locked_out")
        bench.step()


@pytest.mark.many_cycles
def test_one_contactor_does_not_probe_if_any_of_its_faults_forbids_it():
    bench = bench_with("main", delays={"release_s": 600})
    bench.step()
    bench.run(0.3, cell_v=HIGH, current_a=50.0)
    assert not any("main" in bench.step(current_a=0.0).outputs for _ in range(700))


def test_one_contactor_needs_proof_of_current_if_any_of_its_faults_is_a_voltage():
    bench = bench_with("main")
    bench.step()
    bench.run(2, temperature_c=[-5.0])
    assert bench.seconds_until(lacks("main"), cell_v=HIGH) < 10.3


def test_a_load_side_that_was_live_before_precharge_is_still_judged_twice_during_it():
    bench = bench_with(precharge_s=3, sensors=RELEASING_INTERLOCK)
    bench.run(1, load_v=14.4, interlock_closed=False)
    bench.seconds_until(has("precharge"), interlock_closed=True)
    assert bench.seconds_until(has("discharge")) == 0.1


def test_a_precharge_that_matches_just_as_its_time_runs_out_has_not_failed():
    bench = bench_with(precharge_s=1)
    bench.run(1)
    assert relays(bench.run(0.4, load_v=14.4)) == BOTH


def test_a_doubt_does_not_keep_a_precharge_going_once_discharge_is_forbidden_or_keep_it_on_once_closed():
    bench = bench_with(precharge_s=1, sensors={})
    bench.run(1.1)
    assert relays(bench.run(0.3, temperature_c=[None])) == BOTH
    bench = bench_with(precharge_s=5, sensors={})
    bench.step()
    assert relays(bench.run(0.2, current_a=-9.0, temperature_c=[None])) == {"charge"}
    assert bench.controller.contactors.state is State.OPEN


@pytest.mark.parametrize(("wiring", "closes"), [("separate", True), ("main", False)])
@pytest.mark.parametrize("doubt", [{"temperature_c": [50.0]}, {"cell_v": LOW}])
def test_only_a_doubt_about_what_a_relay_carries_holds_up_its_precharge(wiring, closes, doubt):
    bench = bench_with(wiring, precharge_s=1, sensors={})
    bench.run(0.8)
    assert (bench.pack.relays.carrying[-1] in bench.run(0.5, **doubt).outputs) == (closes and "cell_v" not in doubt)


def test_a_precharge_relay_needs_no_feedback_contact():
    bench = bench_with(precharge_s=5)
    bench.step()
    assert bench.run(3, contacts_closed={"charge": False, "discharge": False}).faults == []


@pytest.mark.many_cycles
def test_one_contactor_tolerates_a_standby_draw_only_while_a_charger_starts():
    bench = bench_with("main")
    bench.seconds_until(has("main"), cell_v=LOW)
    bench.run(11, current_a=1.0)
    assert bench.seconds_until(lacks("main"), current_a=-0.05) == 0.1


@pytest.mark.many_cycles
def test_one_contactor_is_open_for_good_when_two_faults_block_one_direction_each():
    bench = bench_with("main", precharge_s=1, sensors={})
    bench.run(2)
    bench.run(4, cell_v=[2.9, 2.9, 2.9, 2.9], temperature_c=[50.0])
    for _ in range(700):
        bench.step()
        assert bench.controller.contactors.state is State.OPEN


def test_a_cell_that_was_already_far_under_its_limit_is_no_evidence_against_the_current_sensor():
    bench = bench_with("main")
    bench.step()
    assert names(bench.run(10, cell_v=[2.5] * 4, current_a=1.0)) == {"cell_under_voltage"}
    assert "current_reversed" in names(bench.run(2, cell_v=[2.39] * 4))


def test_a_lasting_doubt_cannot_keep_the_precharge_resistor_on():
    bench = bench_with(precharge_s=1, sensors={})
    bench.run(0.5)
    assert bench.seconds_until(lacks("precharge"), cell_v=LOW) == 1
    assert bench.faults == {"precharge_failed"}
