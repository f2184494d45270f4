"""The safety rules, checked against the raw readings by an oracle that knows only the documented numbers."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.core.controller import Controller
from bmsd.core.system import System
from bmsd.core.types import Readings, TransferState
from tests.support import ALL_SENSORS, Bench, shipped

pytestmark = pytest.mark.many_cycles


def mostly(usual, *others):
    return st.one_of(st.just(usual), st.just(usual), st.sampled_from([None, *others[1:]]), others[0])


CHANGES = st.one_of(
    st.just({"cell_v": [3.7, 3.8, 3.7, 3.7], "temperature_c": [25.0], "interlock_closed": True, "findings": {}}),
    st.fixed_dictionaries({"cell_v": st.lists(mostly(3.7, st.floats(0, 6), 4.26, 2.9, 1.9), min_size=4, max_size=4)}),
    st.fixed_dictionaries(
        {"temperature_c": st.lists(mostly(25.0, st.floats(-60, 150), 46, -1), min_size=1, max_size=1)}
    ),
    st.fixed_dictionaries({"current_a": mostly(0.0, st.floats(-8, 4), 0.1, -0.1)}),
    st.fixed_dictionaries({"load_v": mostly(15.0, st.floats(0, 20))}),
    st.fixed_dictionaries({"interlock_closed": mostly(True, st.booleans())}),
    st.sampled_from([{"findings": {name: {"node 1": 1.0}}} for name in ("node_lost", "second_master")]),
)
OVERRIDES = st.sampled_from(
    [None, None, ("hold-charge", None), ("hold-discharge", None), ("bleed", 1), ("balance", None)]
)
SCRIPTS = st.lists(
    st.tuples(CHANGES, st.sampled_from([1, 2, 3, 7, 35, 70]), st.booleans(), OVERRIDES), min_size=5, max_size=25
)


def excursions(values):
    """What is wrong in one sample, as (subject, directions it must stop, samples that it may take)."""
    both, wrong = ("charge", "discharge"), set()
    for number, value in enumerate(values["cell_v"]):
        tests = [(value is None, both, 6)] if value is None else [(value > 4.25, ("charge",), 3)]
        tests += [(value is not None and value < 3.0, ("discharge",), 31)]
        wrong |= {(f"cell {number} {samples}", stops, samples) for holds, stops, samples in tests if holds}
    temperature_c, current_a = values["temperature_c"][0], values["current_a"]
    tests = {
        "no temperature": (temperature_c is None, both, 6),
        "no current": (current_a is None, both, 6),
        "interlock": (values["interlock_closed"] is False, both, 2),
        "bus": (values.get("findings") and str(values["findings"]), both, 6),
        "hot": (temperature_c is not None and temperature_c > 60, both, 11),
        "cold": (temperature_c is not None and temperature_c < -20, both, 11),
        "warm": (temperature_c is not None and temperature_c > 45, ("charge",), 11),
        "frost": (temperature_c is not None and temperature_c < 0, ("charge",), 11),
        "inflow": ((current_a or 0) > 2.5, ("charge",), 2),
        "outflow": ((current_a or 0) < -5, ("discharge",), 2),
    }
    return wrong | {(f"{name} {holds}", stops, samples) for name, (holds, stops, samples) in tests.items() if holds}


@given(SCRIPTS, st.sampled_from(["separate", "main"]), st.sampled_from([None, 0.5]))
def test_no_sequence_of_readings_and_resets_breaks_a_rule(script, wiring, precharge_s):
    bench = Bench(open_loop=False, sensors=ALL_SENSORS, relays={"wiring": wiring, "precharge_s": precharge_s})
    before, streaks, feed = bench.run(1, load_v=15.0), Counter(), bench.pack.relays.carrying[-1]
    through_main_a = [0]
    for change, samples, reset, order in script:
        if order:
            bench.controller.orders.give(*order, 2)
        latched = {cause.name for cause in bench.controller.protection.latches}
        if reset:
            latched -= {cause.name for cause in bench.controller.protection.reset()[0]}
        for _ in range(samples):
            decision, values = bench.step(**change), bench.values
            wrong = excursions(values)
            through_main_a.append(values["current_a"] if "main" in before.outputs else 0)
            streaks = Counter({key: streaks[key] + 1 for key in wrong})
            newly_allowed, closed = decision.allowed - before.allowed, decision.outputs - before.outputs

            for (_, stops, limit), count in streaks.items():
                assert newly_allowed.isdisjoint(stops), "a current may not start during an excursion"
                assert count < limit or decision.allowed.isdisjoint(stops), "a sustained excursion must trip"
            for direction, sign in (("charge", 1), ("discharge", -1)):
                if direction not in decision.allowed:
                    assert direction not in decision.outputs
                    flowing = all(sign * (current_a or 0) > 0.1 for current_a in through_main_a[-2:])
                    assert not (flowing and "main" in decision.outputs), "one contactor must stop a blocked current"
            assert decision.allowed or decision.outputs <= {"fan", "alarm"}
            assert not (precharge_s and feed in closed) or "precharge" in before.outputs
            assert latched <= bench.faults
            for relay in (before.outputs - decision.outputs).intersection(bench.pack.relays.carrying):
                assert any(
                    e.kind == "open" and e.name == relay and (e.cause or "operator" in e.text) for e in decision.events
                )
            if any(decision.bleed_pct):
                assert (values["current_a"] or 0) >= -0.02
                assert all(samples == 3 for _, _, samples in wrong), "only over-voltage leaves the bleed on"
            before = decision


@given(st.lists(st.tuples(CHANGES, st.integers(3, 12)), min_size=1, max_size=20))
def test_isolated_samples_never_trip(spikes):
    bench = Bench(open_loop=False, sensors=ALL_SENSORS)
    bench.run(1)
    healthy = bench.values | {"findings": {}}
    for change, gap in spikes:
        bench.step(**change)
        assert bench.run(gap / 10, **healthy).allowed == {"charge", "discharge"}
    assert not [event for event in bench.events if event.kind in ("trip", "latch")]


@given(
    st.lists(st.tuples(st.sampled_from(["battery", "supercap"]), st.integers(0, 7), st.integers(1, 30)), max_size=25)
)
def test_no_faults_or_orders_join_two_stores(script):
    """Relays here follow three cycles late, and may weld or go unreported."""
    system, now_s = System(shipped("hybrid")), 0.0
    healthy = {"battery": [3.7] * 3, "supercap": [2.0]}
    sent = {name: [frozenset()] * 3 for name in healthy}
    troubles = dict.fromkeys(healthy, 0)
    contacts = dict.fromkeys(healthy, frozenset())
    for name, new_trouble, samples in script:
        troubles[name] = new_trouble
        if order := {5: ("hold-discharge", None), 6: ("hold-charge", None), 7: ("cycle", 1)}.get(troubles[name]):
            system.controllers[name].orders.give(*order, 3)
        for _ in range(samples):
            readings = {}
            for pack, trouble in troubles.items():
                contacts[pack] = sent[pack].pop(0) | (contacts[pack] if trouble == 1 else frozenset())
                seen = {} if trouble == 2 else {relay: relay in contacts[pack] for relay in ("charge", "discharge")}
                cell_v = [value * (0.48 if trouble == 3 else 1) for value in healthy[pack]]
                readings[pack] = Readings(cell_v, [90.0 if trouble == 4 else 25.0], 0.0, contacts_closed=seen)
            assert not contacts["battery"] & contacts["supercap"] & {"charge", "discharge"}
            decisions, now_s = system.step(readings, now_s), now_s + 0.1
            for pack, decision in decisions.items():
                sent[pack].append(decision.outputs)
                assert decision.charger is None or decision.charger.voltage_v < 1.4 * sum(healthy[pack])
            assert not all(decision.charger for decision in decisions.values())


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5), st.sampled_from([1, 2, 5, 130])), max_size=15))
def test_no_readings_or_faults_move_the_selector_under_power(script):
    """The node here obeys two cycles late, may miss commands, and starts with its source on."""
    config = shipped("lead-acid-active")
    controller, now_s = Controller(config.packs["main"], config.poll), 0.0
    node, on_the_way = TransferState(True, 4, 1.0), [TransferState(True, 4, 1.0)]
    for low, trouble, samples in script:
        for _ in range(samples):
            cell_v = [11.9 if index == low else 12.5 for index in range(4)]
            seen = None if trouble == 1 else node
            readings = Readings(cell_v, [90.0 if trouble == 2 else 25.0] * 5, 0.0, transfer=seen)
            on_the_way.append(controller.step(readings, now_s).transfer)
            command, now_s = on_the_way.pop(0), now_s + 0.25
            if trouble != 3:
                selector = node.selector if command.selector is None else command.selector
                assert selector == node.selector or not (node.source_on or command.source_on)
                node = TransferState(command.source_on, selector, command.current_a)
