"""Outputs by rule."""

import asyncio
import csv
import io

import pytest
from pydantic import ValidationError

from tests.support import PACK_TOML, Bench, closed_loop, config_of

HEATER = {"signal": "lowest_temperature_c", "on_below": 3, "off_above": 8}
BUZZER = {"signal": "alarm", "on_above": 0.5, "off_below": 0, "runs_in_faults": True}
NOT_HOT = {"only_if": [{"signal": "highest_temperature_c", "below": 30}]}


def heated(seconds=3, cold_c=1.0, **keys):
    bench = Bench(outputs={"heater": HEATER | keys}, poll={"period_ms": 200})
    bench.run(seconds, temperature_c=[cold_c, 10.0])
    return bench


def is_on(decision):
    return "outputs.heater" in decision.outputs


def is_off(decision):
    return not is_on(decision)


def why(bench):
    return bench.controller.control.rule_outputs[0].why


def test_it_switches_at_its_two_levels_after_a_second():
    bench = heated(cold_c=3.0)
    assert (is_on(bench.decision), why(bench)) == (False, "lowest_temperature_c is 3, and it turns on below 3")
    assert bench.seconds_until(is_on, temperature_c=[2.9, 10.0]) == 1
    assert is_on(bench.run(60, temperature_c=[7.9, 10.0]))
    assert why(bench) == "lowest_temperature_c is 7.9, and it runs until that rises to 8"
    assert bench.seconds_until(is_off, temperature_c=[8.1, 10.0]) == 1
    assert is_off(bench.run(60, temperature_c=[3.1, 10.0]))
    assert [event.text.partition(":")[0] for event in bench.events if event.kind == "output"] == [
        "heater turned on",
        "heater turned off",
    ]


def test_one_sample_switches_nothing():
    bench = heated(cold_c=10.0)
    assert is_off(bench.step(temperature_c=[1.0, 10.0]))
    assert all(is_off(bench.step(temperature_c=[10.0, 10.0])) for _ in range(20))


@pytest.mark.parametrize(("cold_c", "fault"), [(-5.0, "charge_under_temperature"), (-25.0, "under_temperature")])
def test_it_runs_in_the_cold_that_it_is_there_to_cure(cold_c, fault):
    bench = heated(cold_c=cold_c)
    assert (is_on(bench.decision), fault in bench.faults) == (True, True)


def test_any_other_fault_turns_it_off_with_the_relays_and_overrides_its_minimum_time():
    bench = heated(min_run_s=600)
    bench.values["current_a"] = -9.0
    bench.step()
    switching = bench.controller.switch(bench.readings(), bench.now_s)
    assert switching.outputs == {"charge", "alarm"}
    bench.controller.regulate(switching)
    assert why(bench) == "discharge_over_current is active"


def test_a_buzzer_runs_in_a_fault():
    bench = Bench(outputs={"buzzer": BUZZER})
    assert "outputs.buzzer" not in bench.run(2).outputs
    assert "outputs.buzzer" in bench.run(3, temperature_c=[70.0]).outputs
    assert "outputs.buzzer" not in bench.run(8, temperature_c=[25.0]).outputs


@pytest.mark.parametrize("runs_in_faults", [False, True])
def test_an_unknown_signal_turns_it_off_but_one_lost_sample_does_not(runs_in_faults):
    bench = heated(min_run_s=600, runs_in_faults=runs_in_faults)
    assert is_on(bench.step(temperature_c=[1.0, None]))
    bench.run(1, temperature_c=[1.0, 10.0])
    assert bench.seconds_until(is_off, temperature_c=[1.0, None]) <= 0.5
    assert is_off(bench.run(60))


def test_it_waits_for_every_reading_at_the_start():
    bench = Bench(outputs={"heater": HEATER})
    assert is_off(bench.run(10, temperature_c=[1.0], cell_v=[None, 3.6, 3.6, 3.6]))


def test_a_failed_condition_stops_it_at_once_and_it_cannot_chatter():
    bench = heated(min_run_s=600, **NOT_HOT)
    assert is_off(bench.step(temperature_c=[1.0, 30.0]))
    assert why(bench) == "highest_temperature_c is 30, and it runs only below 30"
    assert bench.seconds_until(is_on, temperature_c=[1.0, 29.0]) == pytest.approx(5, abs=0.21)


def test_a_condition_at_its_edge_backs_the_restarts_off():
    bench = heated(**NOT_HOT)
    for delay_s in (5, 10, 20):
        bench.step(temperature_c=[1.0, 30.0])
        assert bench.seconds_until(is_on, temperature_c=[1.0, 29.0]) == pytest.approx(delay_s, abs=0.21)


def test_an_interruption_does_not_start_the_maximum_time_afresh():
    bench = heated(1.2, max_run_s=20, **NOT_HOT)
    bench.run(12)
    bench.step(temperature_c=[1.0, 30.0])
    bench.seconds_until(is_on, temperature_c=[1.0, 29.0])
    assert bench.seconds_until(is_off) == pytest.approx(8, abs=0.5)


def test_a_condition_on_an_unknown_signal_keeps_it_off():
    bench = heated(only_if=[{"signal": "ambient_c", "above": -40}])
    assert (is_on(bench.decision), why(bench)) == (False, "ambient_c is unknown")


def test_it_runs_for_its_minimum_time():
    bench = heated(1.2, min_run_s=30)
    assert bench.seconds_until(is_off, temperature_c=[9.0, 10.0]) == pytest.approx(30, abs=0.21)


@pytest.mark.parametrize(("keys", "rest_s"), [({}, 20), ({"rest_s": 7}, 7)])
def test_it_rests_after_its_maximum_time(keys, rest_s):
    bench = heated(1.2, max_run_s=20, **keys)
    for _ in range(2):
        assert bench.seconds_until(is_off) == pytest.approx(20, abs=0.21)
        assert bench.seconds_until(is_on) == pytest.approx(rest_s, abs=0.21)


def test_an_output_that_is_named_after_a_relay_cannot_close_it():
    bench = Bench(outputs={"charge": HEATER})
    assert bench.run(3, temperature_c=[-5.0]).outputs == {"discharge", "alarm", "outputs.charge"}


@pytest.mark.parametrize("wiring", [{"gpio": 24}, {"node_spare": True}])
async def test_it_is_a_lease_on_gpio_and_on_the_node(wiring):
    outputs = {"heater": HEATER | wiring}
    async with closed_loop(outputs=outputs, gpio={"heartbeat": 22}, sim={"ambient_c": 1}) as rig:

        def is_driven():
            return "outputs.heater" in rig.sim.gpio["main"].driven or "spare" in rig.plant.outputs

        await rig.until(is_driven, limit_s=3)
        rig.kill_master()
        await asyncio.sleep(1.3)
        assert not is_driven()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"a": HEATER | {"signal": "lowest_temp_c"}}, "did you mean lowest_temperature_c"),
        ({"a": HEATER | {"off_above": 3}}, "use more than on_below"),
        ({"a": BUZZER | {"off_below": 1}}, "use less than on_above"),
        ({"a": HEATER | {"on_above": 20}}, "give on_below with off_above"),
        ({"a": HEATER | {"only_if": [{"signal": "soc_pct"}]}}, "give above, below or both"),
        ({"a": HEATER | {"min_run_s": 9, "max_run_s": 8}}, "no more than max_run_s"),
        ({"a": HEATER | {"gpio": 24}}, "add a heartbeat line"),
        ({"a": HEATER | {"node_spare": True}, "b": BUZZER | {"node_spare": True}}, "one spare output"),
        ({"load shed": HEATER}, "no space"),
        ({"=1+1": HEATER}, "a letter or a digit"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(outputs, message):
    with pytest.raises(ValidationError, match=message):
        config_of(outputs=outputs)


def test_a_line_has_one_use():
    with pytest.raises(ValidationError, match=r"line 22 is already gpio\.heartbeat"):
        config_of(outputs={"a": HEATER | {"gpio": 22}}, gpio={"heartbeat": 22})


def test_replay_lists_the_outputs_that_are_on_in_a_last_column(bmsd, write):
    rule = 'signal = "lowest_temperature_c"\non_below = 3\noff_above = 8\n'
    config = write("a.toml", f"{PACK_TOML}[packs.main.outputs.heater]\n{rule}[packs.main.outputs.'a,\"b']\n{rule}")
    lines = [f"{time_s},0,3.6,3.6,3.6,3.6,{degrees}" for time_s, degrees in enumerate([5, 2, 2, 5, 9, 9])]
    log = write("a.csv", "\n".join(["time_s,current_a,cell1_v,cell2_v,cell3_v,cell4_v,temp1_c", *lines, ""]))
    rows = list(csv.reader(io.StringIO(bmsd("replay", log, "--config", config)[1])))
    assert [row[-1] for row in rows] == ["outputs", "", "", *['heater a,"b'] * 3, ""]


def test_a_log_with_no_temperature_turns_on_no_output_that_needs_one(bmsd, write):
    rule = 'signal = "highest_temperature_c"\non_above = 22\noff_below = 20\n'
    config = write("a.toml", f"{PACK_TOML}[packs.main.outputs.cooler]\n{rule}")
    lines = [f"{time_s},0,3.6,3.6,3.6,3.6" for time_s in range(5)]
    log = write("a.csv", "\n".join(["time_s,current_a,cell1_v,cell2_v,cell3_v,cell4_v", *lines, ""]))
    rows = csv.DictReader(io.StringIO(bmsd("replay", log, "--config", config)[1]))
    assert [row["outputs"] for row in rows] == [""] * 5


def test_check_lists_the_outputs_and_warns_of_a_generator_under_the_floor(bmsd, write):
    generator = '[packs.main.outputs.generator]\nsignal = "soc_pct"\non_below = 10\noff_above = 60\n'
    out = bmsd("check", "--config", write("a.toml", f"{PACK_TOML}soc_limits.min_pct = 15\n{generator}"))[1]
    assert "output generator: on with soc_pct below 10, off at 60, only published" in out
    assert "generator may never switch" in out
