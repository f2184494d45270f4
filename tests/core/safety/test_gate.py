import itertools

import pytest

from bmsd.core.safety.gate import gate_bleed, gate_charger, gate_outputs, gate_transfer
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Cause, Fault, Setpoint, TransferState

EVERYTHING = {"charge", "discharge", "main", "precharge", "negative", "fan", "alarm", "something new"}


def fault(blocks, name="a fault"):
    return Fault(Cause(name, "", None, None, ""), blocks, latched=False)


@pytest.mark.parametrize(
    ("directions", "may_probe", "relays"),
    [
        (NEITHER, False, set()),
        (NEITHER, True, set()),
        (CHARGE, False, {"charge"}),
        (CHARGE, True, {"charge", "main", "precharge"}),
        (DISCHARGE, False, {"discharge", "precharge"}),
        (DISCHARGE, True, {"discharge", "main", "precharge"}),
        (BOTH, False, {"charge", "discharge", "main", "precharge"}),
    ],
)
def test_the_gate_passes_only_what_is_both_wanted_and_permitted(directions, may_probe, relays):
    for count in range(len(EVERYTHING) + 1):
        for wanted in map(set, itertools.combinations(EVERYTHING, count)):
            expected = wanted & (relays | {"fan", "alarm"} | ({"negative"} if directions else set()))
            assert gate_outputs(wanted, directions, [], may_probe) == expected
            assert gate_outputs(wanted, BOTH, [fault(BOTH - directions)], may_probe) == expected


def test_the_gate_keeps_levels_in_range_and_off_low_cells():
    wanted = {0: 150, 1: -5, 2: 60, 3: 60}
    assert gate_bleed(wanted, [4.0, 4.0, 3.0, 3.001, 4.0], 3.0, []) == [100, 0, 0, 60, 0]


def test_the_gate_lets_nothing_bleed_on_a_missing_cell_or_any_fault_but_over_voltage():
    assert gate_bleed({0: 60}, [4.0, None], 3.0, []) == [0, 0]
    assert gate_bleed({0: 60}, [4.0, 4.0], 3.0, [fault(CHARGE, "cell_over_voltage")]) == [60, 0]
    assert gate_bleed({0: 60}, [4.0, 4.0], 3.0, [fault(CHARGE, "cell_over_voltage"), fault(CHARGE)]) == [0, 0]


def test_the_gate_lets_a_full_cell_bleed_beside_an_empty_one_only_while_it_is_over_its_limit():
    high, low = fault(CHARGE, "cell_over_voltage"), fault(DISCHARGE, "cell_under_voltage")
    assert gate_bleed({0: 60, 1: 60}, [4.3, 2.9], 3.0, [high, low]) == [60, 0]
    assert gate_bleed({0: 60, 1: 60}, [4.1, 2.9], 3.0, [low]) == [0, 0]


STATES = [TransferState(on, selector) for on in (False, True) for selector in (None, 1, 2)]


@pytest.mark.parametrize("faults", [[], [fault(DISCHARGE, "cell_under_voltage")], [fault(CHARGE)]])
def test_the_source_and_the_selector_exclude_each_other(faults):
    for wanted, before, seen in itertools.product(STATES, STATES, [None, *STATES]):
        passed = gate_transfer(wanted, before, seen, faults)
        in_place = seen is not None and wanted.selector == before.selector == seen.selector
        is_dead = seen is not None and not (before.source_on or seen.source_on)
        if wanted.source_on:
            assert passed == (wanted if in_place and faults != [fault(CHARGE)] else TransferState())
        else:
            assert passed == (wanted if is_dead else TransferState())


def test_a_charger_runs_only_through_a_closed_relay_and_within_the_trips():
    most = Setpoint(17, 2.5)
    assert gate_charger(Setpoint(16.8, 1), {"charge"}, most) == Setpoint(16.8, 1)
    assert gate_charger(Setpoint(20, 9), {"charge"}, most) == most
    assert gate_charger(Setpoint(16.8, 1), {"discharge"}, most) is gate_charger(None, {"charge"}, most) is None


def test_the_gate_bleeds_no_cell_at_zero_volts_however_low_the_limit():
    assert gate_bleed({0: 60}, [0.0], 0.9, []) == [0]
