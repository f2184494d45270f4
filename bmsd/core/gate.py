"""The last step for every output. It can only turn things off, and takes nothing on trust."""

from collections.abc import Mapping, Sequence, Set

from bmsd.core.types import BOTH, Directions, Fault, Setpoint, TransferState


def gate_outputs(wanted: Set[str], allowed: Directions, faults: Sequence[Fault], may_probe: bool) -> frozenset[str]:
    directions = allowed.difference(*(fault.blocks for fault in faults))
    one_way = bool(directions) and may_probe
    permitted = {
        "charge": "charge" in directions,
        "discharge": "discharge" in directions,
        "main": directions == BOTH or one_way,
        "precharge": "discharge" in directions or one_way,
        "fan": True,
        "alarm": True,
    }
    return frozenset(output for output in wanted if permitted.get(output))


def gate_bleed(
    wanted_pct: Mapping[int, int], cell_v: Sequence[float | None], cell_min_v: float, faults: Sequence[Fault]
) -> list[int]:
    levels_pct = [0] * len(cell_v)
    if None in cell_v or any(fault.cause.name != "cell_over_voltage" for fault in faults):
        return levels_pct
    for index, level_pct in wanted_pct.items():
        if (cell_v[index] or 0.0) > cell_min_v:
            levels_pct[index] = max(0, min(level_pct, 100))
    return levels_pct


def gate_transfer(
    wanted: TransferState, before: TransferState, seen: TransferState | None, faults: Sequence[Fault]
) -> TransferState:
    """The source and the selector exclude each other, judged by both the last command and the node's report."""
    if seen is None:
        return TransferState()
    if wanted.source_on:
        in_place = wanted.selector == before.selector == seen.selector
        is_healthy = all(fault.cause.name == "cell_under_voltage" for fault in faults)
        return wanted if in_place and is_healthy else TransferState()
    is_dead = not before.source_on and not seen.source_on
    return TransferState(selector=wanted.selector if is_dead else None)


def gate_charger(wanted: Setpoint | None, outputs: Set[str], most: Setpoint) -> Setpoint | None:
    if wanted is None or "charge" not in outputs:
        return None
    return Setpoint(min(wanted.voltage_v, most.voltage_v), min(wanted.current_a, most.current_a))
