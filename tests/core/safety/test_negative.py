"""A negative contactor, and what permits do to a single contactor."""

import pytest

from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Permit
from tests.core.safety.timeline import Timeline
from tests.support import Bench

LOW = [3.6, 2.9, 3.6, 3.6]
FEEDBACK = {"relay_feedback": True}


def bench_with(wiring="main", sensors=FEEDBACK, negative=True, **relays):
    relays = {"wiring": wiring, "precharge_s": 1, "negative": negative} | relays
    return Bench(open_loop=False, relays=relays, sensors=sensors)


def changes(bench, seconds, **readings):
    """Each change of the outputs, with its time from now."""
    seen, began_s = [], bench.now_s
    for _ in range(round(seconds / bench.period_s)):
        at_s, outputs = round(bench.now_s - began_s, 1), set(bench.step(**readings).outputs)
        if not seen or seen[-1][1] != outputs:
            seen.append((at_s, outputs))
    return seen


def test_one_contactor_closes_in_the_order_negative_precharge_positive():
    assert changes(bench_with(), 3) == [
        (0, {"negative"}),
        (0.5, {"negative", "precharge", "charge"}),
        (1.5, {"negative", "precharge", "main", "charge"}),
        (1.7, {"negative", "main", "charge", "discharge"}),
    ]


@pytest.mark.parametrize("common_port", [False, True])
def test_separate_relays_both_wait_for_the_negative(common_port):
    assert changes(bench_with("separate", common_port=common_port), 3) == [
        (0, {"negative"}),
        (0.5, {"negative", "precharge"}),
        (1.5, {"negative", "precharge", *BOTH}),
        (1.7, {"negative", *BOTH}),
    ]


def test_the_wait_for_the_negative_is_explained_as_precharge():
    assert bench_with().run(0.3).why_open == {"main": "precharging the load"}


@pytest.mark.parametrize("wiring", ["main", "separate"])
def test_a_fault_opens_the_negative_too_and_the_sequence_then_starts_afresh(wiring):
    bench = bench_with(wiring)
    bench.run(3)
    assert changes(bench, 2, temperature_c=[65.0])[-1] == (1, {"fan", "alarm"})
    bench.seconds_until(lambda decision: "negative" in decision.outputs, temperature_c=[25.0])
    assert bench.seconds_until(lambda decision: "precharge" in decision.outputs) == 0.4


def test_the_negative_stays_closed_for_the_direction_that_is_still_allowed():
    bench = bench_with("separate")
    bench.run(3)
    assert bench.run(4, cell_v=LOW).outputs == {"negative", "charge", "alarm"}


def test_a_prefailed_fault_neither_opens_a_closed_negative_nor_restarts_the_sequence():
    bench = bench_with()
    bench.run(3)
    assert changes(bench, 2, cell_v=LOW) == [(0, {"negative", "main", *BOTH})]


def test_the_negative_does_not_close_while_a_fault_is_prefailed():
    bench = bench_with()
    bench.run(1, permits=(Permit(NEITHER, "held"),))
    assert changes(bench, 2, permits=(), cell_v=LOW) == [(0, set())]


def test_a_negative_that_does_not_close_keeps_the_positive_side_open():
    stuck = {"main": False, "negative": False}
    bench = bench_with()
    assert changes(bench, 3, contacts_closed=stuck) == [(0, {"negative"}), (1.1, {"alarm"})]
    assert bench.decision.faults[0].cause.text == "the negative relay stays open when told to close"


def test_a_welded_negative_latches_although_the_positive_opened():
    bench = bench_with()
    bench.run(3)
    bench.run(2, permits=(Permit(NEITHER, "held"),), contacts_closed={"main": False, "negative": True})
    [fault] = bench.decision.faults
    assert (fault.cause.name, fault.cause.subject, fault.latched) == ("relay_welded", "negative relay", True)


def test_declared_feedback_is_needed_of_the_negative_too():
    assert bench_with().run(1, contacts_closed={"main": False}).waiting_for == ["negative relay"]


def test_a_current_through_the_negative_alone_shows_a_welded_positive_without_feedback():
    bench = bench_with(sensors={})
    bench.step()
    assert changes(bench, 6, current_a=-1.0) == [(0, {"negative"}), (5, {"alarm"})]
    assert bench.faults == {"current_while_open"}


def test_an_empty_pack_retries_for_a_charger_through_the_negative():
    bench = bench_with()
    bench.run(3)
    bench.seconds_until(lambda decision: "negative" not in decision.outputs, cell_v=LOW)
    assert bench.seconds_until(lambda decision: "negative" in decision.outputs) == pytest.approx(60, abs=0.11)
    assert bench.seconds_until(lambda decision: "main" in decision.outputs) == pytest.approx(1.4)


def test_an_empty_pack_looks_for_a_charger_as_soon_as_a_permit_lets_it_and_then_backs_off():
    bench = bench_with(negative=False)
    bench.run(10, cell_v=LOW, permits=(Permit(NEITHER, "the key is off"),))
    assert "precharge" in bench.step(permits=()).outputs
    bench.run(2)
    bench.seconds_until(lambda decision: "main" not in decision.outputs, current_a=-1.0)
    waited_s = bench.seconds_until(lambda decision: "precharge" in decision.outputs, current_a=0.0)
    assert waited_s == pytest.approx(120, abs=0.11)


@pytest.mark.parametrize("allowed", [CHARGE, DISCHARGE, NEITHER])
def test_a_zero_limit_turns_off_an_enable_signal_but_opens_no_relay(allowed):
    permits = (Permit(allowed, "its own BMS", opens_relays=False),)
    assert bench_with(negative=False).run(3, permits=permits).outputs == {"main", *allowed}
    assert bench_with("separate", negative=False).run(3, permits=permits).outputs == BOTH


def test_control_may_ask_for_the_alarm_with_no_fault():
    line = Timeline()
    assert line.safety.switch(line.measured, (), False, line.now_s, wants_alarm=True) == BOTH | {"alarm"}
