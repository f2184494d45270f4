"""A vehicle's modes, with its key and plug on GPIO."""

import asyncio
import random

import pytest
from pydantic import ValidationError

from bmsd.config.root import Poll
from bmsd.core.controller import Controller
from bmsd.core.types import BOTH
from tests.support import Bench, closed_loop

LINES = ["heartbeat", "negative", "precharge", "main", "charge", "discharge", "alarm", "key", "plug"]
CAR = {
    "capacity_ah": 100,
    "relays": {"wiring": "main", "precharge_s": 1},
    "gpio": {name: line for line, name in enumerate(LINES)},
    "vehicle": {},
}
DRIVING = {"negative", "main", "charge", "discharge"}
CHARGING = {"negative", "main", "charge"}


def car(seconds=0, key_on=False, plugged_in=False, **pack):
    bench = Bench(open_loop=False, **CAR | pack)
    bench.run(seconds or 1, key_on=key_on, plugged_in=plugged_in)
    return bench


def mode(bench):
    return bench.controller.control.vehicle.mode


def warnings(bench):
    return {cause.name for cause in bench.decision.warnings}


def limits_a(bench):
    return bench.decision.limits.charge_a, bench.decision.limits.discharge_a


@pytest.mark.parametrize(
    ("key_on", "plugged_in", "expected", "outputs"),
    [
        (False, False, "off", set()),
        (True, False, "drive", DRIVING),
        (False, True, "charge", CHARGING),
        (True, True, "charge", CHARGING),
        (None, True, "charge", CHARGING),
        (None, False, "off", set()),
        (True, None, "off", set()),
    ],
)
def test_the_inputs_choose_the_mode_and_the_plug_wins(key_on, plugged_in, expected, outputs):
    bench = car(5, key_on, plugged_in)
    assert (mode(bench), bench.decision.outputs, warnings(bench)) == (expected, outputs, set())
    assert [limit_a > 0 for limit_a in limits_a(bench)] == [expected != "off", expected == "drive"]


def test_with_separate_relays_a_charge_leaves_the_motor_disconnected():
    assert car(5, True, True, relays={"precharge_s": 1}).decision.outputs == {"negative", "charge"}


def test_key_off_zeroes_the_limits_and_enables_before_the_contactors_open():
    bench = car(10, key_on=True)
    assert bench.seconds_until(lambda decision: decision.outputs != DRIVING, key_on=False) < 1
    assert (bench.decision.outputs, limits_a(bench)) == ({"negative", "main"}, (0, 0))
    assert bench.seconds_until(lambda decision: not decision.outputs) == pytest.approx(1, abs=0.11)
    assert bench.decision.why_open == {"main": "the key is off"}
    assert not [event for event in bench.events if event.kind in ("warning", "trip")]


@pytest.mark.parametrize(
    ("inputs", "warning"),
    [
        ({"key_on": False}, "key_off_while_driving"),
        ({"key_on": None}, "key_off_while_driving"),
        ({"plugged_in": True}, "plugged_in_while_driving"),
    ],
)
def test_a_lost_key_or_a_plug_signal_at_speed_warns_and_waits_for_the_current_to_stop(inputs, warning):
    bench = car(5, key_on=True)
    bench.run(1, current_a=-60.0)
    for current_a in (-60.0, 0.0, 30.0, -8.0):  # It accelerates, coasts for 4 s, brakes and cruises.
        bench.run(4, current_a=current_a, **inputs)
        assert bench.decision.outputs >= {"negative", "main", "discharge"}
        assert limits_a(bench)[1] > 100
    assert (warnings(bench), "alarm" in bench.decision.outputs) == ({warning}, True)
    assert bench.seconds_until(lambda decision: "main" not in decision.outputs, current_a=-2.0) == pytest.approx(
        6, abs=0.21
    )


def test_a_vehicle_that_pulls_away_while_it_is_switching_off_is_not_cut_off():
    bench = car(10, key_on=True)
    bench.seconds_until(lambda _: mode(bench) == "stopping", key_on=False)
    assert "main" in bench.run(30, current_a=-60.0).outputs
    assert "main" not in bench.run(0.2, current_a=0.0).outputs


def test_a_glitch_of_an_input_changes_nothing():
    bench = car(10, key_on=True)
    for inputs in ({"key_on": False}, {"plugged_in": True}):
        assert bench.run(0.4, **inputs).outputs == DRIVING
        assert bench.run(2, key_on=True, plugged_in=False).outputs == DRIVING


def test_plugging_in_straight_after_a_drive_bars_the_charge_until_the_drive_has_ended():
    bench = car(5, key_on=True)
    bench.run(1, current_a=-60.0)
    bench.run(1, current_a=0.0, plugged_in=True)
    assert (mode(bench), limits_a(bench)[0], warnings(bench)) == ("drive", 0, set())
    assert bench.run(10).outputs == CHARGING


def test_a_charger_that_ignores_the_zero_limit_is_cut_off_after_unplugging():
    bench = car(5, plugged_in=True)
    waited_s = bench.seconds_until(lambda decision: "main" not in decision.outputs, current_a=20.0, plugged_in=False)
    assert waited_s == pytest.approx(0.5 + 5, abs=0.35)  # The debounce, and `current_stop_s`.


def test_driving_off_while_plugged_in_opens_the_contactors_until_the_key_is_off():
    bench = car(5, key_on=True, plugged_in=True)
    assert bench.seconds_until(lambda decision: "main" not in decision.outputs, current_a=-30.0) <= 0.6
    assert not bench.run(60, current_a=0.0).outputs
    assert warnings(bench) == {"plugged_in_while_driving"}
    assert bench.run(5, key_on=False).outputs == CHARGING


def test_key_off_and_the_plug_together_end_a_drive_whatever_a_heater_draws():
    bench = car(5, key_on=True)
    bench.run(1, current_a=-10.0)
    assert "discharge" not in bench.run(6, key_on=False, plugged_in=True).outputs
    bench.seconds_until(lambda decision: "main" not in decision.outputs, limit_s=6)
    assert bench.run(5, current_a=0.0).outputs == CHARGING


def test_a_heater_may_run_during_a_charge_with_the_key_off():
    assert car(5, plugged_in=True).run(10, current_a=-10.0).outputs == CHARGING


def test_an_empty_vehicle_charges_as_soon_as_it_is_plugged_in():
    bench = car()
    bench.run(100, cell_v=[2.9] * 4)
    assert bench.seconds_until(lambda decision: "main" in decision.outputs, plugged_in=True) < 3


def test_a_fault_still_opens_a_driving_vehicle_at_once():
    bench = car(5, key_on=True)
    assert bench.seconds_until(lambda decision: "main" not in decision.outputs, current_a=-300.0) == 0.1


def test_an_on_board_charger_is_missed_only_while_plugged_in():
    lost = {"accessory_lost": {"the elcon charger": None}}
    for plugged_in in (False, True):
        bench = car(5, key_on=True, plugged_in=plugged_in)
        bench.run(2, findings=lost)
        assert warnings(bench) == ({"accessory_lost"} if plugged_in else set())


def test_a_recording_is_replayed_with_no_key():
    assert Bench(**CAR).run(1).allowed == BOTH


@pytest.mark.parametrize("seed", range(10))
def test_whatever_the_inputs_do_no_drive_is_cut_under_load_or_begins_while_plugged_in(seed):
    dice, bench = random.Random(seed), car()
    inputs, current_a, was = {}, 0.0, "off"
    for _ in range(1500):
        if dice.random() < 0.03:
            inputs = {name: dice.choice([True, True, False, False, None]) for name in ("key_on", "plugged_in")}
        if dice.random() < 0.03:
            current_a = dice.choice([0.0, 0.0, -50.0, 20.0])
        was_closed, last_mode = "main" in bench.decision.outputs, mode(bench)
        bench.step(current_a=current_a * was_closed, **inputs)
        was = last_mode if last_mode != "stopping" else was
        is_parked = inputs == {"key_on": False, "plugged_in": True}
        if was == "drive" and was_closed and current_a < 0 and not is_parked:
            assert "main" in bench.decision.outputs
        if mode(bench) == "drive" and last_mode != "drive":
            assert (inputs["key_on"], inputs["plugged_in"]) == (True, False)
        assert "discharge" not in bench.decision.outputs or mode(bench) == "drive"


async def test_a_drive_towards_empty_warns_and_derates_long_before_anything_opens():
    sim = {"soc_pct": [8], "key_on": True, "precharge_ohm": 1}
    async with closed_loop(**CAR, sensors={"current": "cell-node"}, poll={"period_ms": 500}, sim=sim) as rig:
        await rig.closed()
        for _ in range(600):  # The motor controller follows the limit.
            rig.set(load_a=min(100.0, rig.decision.limits.discharge_a))
            await asyncio.sleep(0.5)
        assert rig.trips == []
        assert "power_reduced" in {cause.name for cause in rig.decision.warnings}
        assert -50 < rig.plant.current_a < -1
        assert rig.plant.outputs == DRIVING | {"alarm"}


def test_braking_against_a_zero_charge_limit_does_not_open_a_drive():
    bench = Bench(open_loop=False, **CAR)
    bench.controller = Controller(bench.pack, Poll(), has_inverter=True)
    bench.run(5, key_on=True, plugged_in=False)
    bench.run(1, current_a=15.0)
    assert "main" in bench.run(25, plugged_in=True).outputs


def test_a_floor_is_refused():
    with pytest.raises(ValidationError, match="cut the drive with no warning"):
        car(soc_limits={"min_pct": 10})
