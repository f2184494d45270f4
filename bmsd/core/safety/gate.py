"""The last check on every output. It can only turn things off, and checks the faults again for itself.

The outputs by rule, such as a heater, pass `fault_that_stops`. All others pass one of the `gate_` functions.
"""

from collections.abc import Mapping, Sequence, Set

from bmsd.core.safety.faults import LOCK_OUT
from bmsd.core.safety.measurements import Samples
from bmsd.core.types import BOTH, Directions, Fault, Setpoint, TransferState

Faults = Sequence[Fault]

COLD = ("under_temperature", "charge_under_temperature", "cold_charge_over_current")  # A heater cures these.


def is_locked_out(faults: Faults) -> bool:
    return any(fault.cause.name == LOCK_OUT for fault in faults)


def gate_outputs(
    wanted: Set[str], granted: Directions, faults: Faults, is_one_way_main: bool, is_common_port: bool = False
) -> frozenset[str]:
    """`is_one_way_main` says that the pack has one contactor, and that its faults let that serve one direction."""
    if is_locked_out(faults):
        return frozenset()
    directions = granted
    for fault in faults:
        directions -= fault.blocks
    permitted = {"fan", "alarm", *directions}
    if directions:
        permitted.add("negative")
    if "discharge" in directions or (directions and is_common_port):
        permitted.add("precharge")
    if directions == BOTH or (directions and is_one_way_main):
        permitted.update(("main", "precharge"))
    return frozenset(wanted & permitted)


def fault_that_stops(faults: Faults, runs_in_faults: bool) -> Fault | None:
    """The first fault that keeps an output by rule off, if there is one."""
    for fault in faults:
        if fault.cause.name == LOCK_OUT or not (runs_in_faults or fault.cause.name in COLD):
            return fault
    return None


def faults_allow_bleeding(faults: Faults) -> bool:
    """Bleeding is the cure for over-voltage, even beside an empty cell, where neither direction is open to cure it."""
    names = {fault.cause.name for fault in faults}
    return not names or names - {"cell_under_voltage"} == {"cell_over_voltage"}


def gate_bleed(wanted_pct: Mapping[int, int], cell_v: Samples, cell_min_v: float, faults: Faults) -> list[int]:
    """Nothing is bled on a missing cell, from a low cell, or under any fault but the one that bleeding cures."""
    levels_pct = [0] * len(cell_v)
    if not wanted_pct or None in cell_v or not faults_allow_bleeding(faults):
        return levels_pct
    for index, level_pct in wanted_pct.items():
        if (cell_v[index] or 0.0) > cell_min_v:
            levels_pct[index] = max(0, min(level_pct, 100))
    return levels_pct


def gate_transfer(
    wanted: TransferState, before: TransferState, seen: TransferState | None, faults: Faults
) -> TransferState:
    """For the active balancer, whose selector relays choose the cell that its source charges.

    The selector never moves while the source is on, judged by both the last command and the node's report.
    """
    if seen is None:
        return TransferState()
    if wanted.source_on:
        in_place = wanted.selector == before.selector == seen.selector
        is_healthy = all(fault.cause.name == "cell_under_voltage" for fault in faults)
        return wanted if in_place and is_healthy else TransferState()
    is_source_off = not before.source_on and not seen.source_on
    return TransferState(selector=wanted.selector if is_source_off else None)


def gate_charger(wanted: Setpoint | None, outputs: Set[str], maximum: Setpoint) -> Setpoint | None:
    if wanted is None or "charge" not in outputs:
        return None
    return Setpoint(min(wanted.voltage_v, maximum.voltage_v), min(wanted.current_a, maximum.current_a))
