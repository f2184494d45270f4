import pytest

from bmsd.core.safety.gate import fault_that_stops
from bmsd.core.types import BOTH, Cause, Event, Fault
from tests.core.safety.timeline import Timeline

TEXT = "an operator has locked the pack out for service"
CAUSE = Cause("locked_out", "pack", None, None, TEXT)


def fault(name):
    return Fault(Cause(name, "", None, None, ""), BOTH, latched=False)


def test_a_lock_out_turns_everything_off_until_it_is_unlocked_and_no_reset_ends_it():
    line = Timeline()
    line.wants_fan = True
    assert line.protection.lock_out() == [Event("latch", "locked_out", TEXT, CAUSE)]
    assert line.protection.lock_out() == []
    assert line.step().outputs == set()
    assert line.after(1e6).protection.reset() == ([], [CAUSE])
    assert line.step().outputs == set()
    assert line.protection.unlock() == [Event("reset", "locked_out", "an operator has ended the lock-out", CAUSE)]
    assert line.protection.unlock() == []
    assert line.step().outputs == BOTH | {"fan"}


def test_unlocking_ends_no_other_latch():
    line = Timeline().step(findings={"stored_state_lost": {"it": None}}).step(findings={})
    line.protection.lock_out()
    line.protection.unlock()
    assert list(line.step().faults) == ["stored_state_lost"]


@pytest.mark.parametrize(
    ("name", "stops", "stops_one_that_runs_in_faults"),
    [
        ("under_temperature", False, False),
        ("charge_under_temperature", False, False),
        ("cold_charge_over_current", False, False),
        ("over_temperature", True, False),
        ("cell_under_voltage", True, False),
        ("locked_out", True, True),
    ],
)
def test_which_faults_stop_an_output_by_rule(name, stops, stops_one_that_runs_in_faults):
    faults = [fault("under_temperature"), fault(name)]
    assert fault_that_stops(faults, False) == (faults[1] if stops else None)
    assert fault_that_stops(faults, True) == (faults[1] if stops_one_that_runs_in_faults else None)


def test_the_table_lists_it_as_a_latch():
    assert Timeline().step(findings={"locked_out": {"pack": None}}).faults["locked_out"].latched
