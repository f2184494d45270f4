import itertools

import pytest

from bmsd.core.gate import gate_bleed, gate_outputs
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Cause, Fault

EVERYTHING = {"charge", "discharge", "main", "precharge", "fan", "alarm", "something new"}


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
            expected = wanted & (relays | {"fan", "alarm"})
            assert gate_outputs(wanted, directions, [], may_probe) == expected
            assert gate_outputs(wanted, BOTH, [fault(BOTH - directions)], may_probe) == expected


def test_the_gate_keeps_levels_in_range_and_off_low_cells():
    wanted = {0: 150, 1: -5, 2: 60, 3: 60}
    assert gate_bleed(wanted, [4.0, 4.0, 3.0, 3.001, 4.0], 3.0, []) == [100, 0, 0, 60, 0]


def test_the_gate_lets_nothing_bleed_on_a_missing_cell_or_any_fault_but_over_voltage():
    assert gate_bleed({0: 60}, [4.0, None], 3.0, []) == [0, 0]
    assert gate_bleed({0: 60}, [4.0, 4.0], 3.0, [fault(CHARGE, "cell_over_voltage")]) == [60, 0]
    assert gate_bleed({0: 60}, [4.0, 4.0], 3.0, [fault(CHARGE, "cell_over_voltage"), fault(CHARGE)]) == [0, 0]
