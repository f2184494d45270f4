"""What binds each of a pack's limits, in words. It compares each limit with the things that could have set it."""

import math

from bmsd.core.control.limit import CURRENT_FRACTION, DERATE_K, UNESTIMATED_FRACTION
from bmsd.core.controller import Controller, PackState
from bmsd.core.curves import extremes, interpolate
from bmsd.core.safety.current import cold_charge_a
from bmsd.core.types import Permit
from bmsd.daemon.headlines import fault_title, present_reason, without_claim

SAME_FRACTION = 0.02  # A limit is a median of three cycles, so it may differ this much from what sets it.


def limit_a(state: PackState, direction: str) -> float | None:
    return state.decision.limits.charge_a if direction == "charge" else state.decision.limits.discharge_a


def why_not_allowed(state: PackState, controller: Controller, direction: str) -> str:
    decision = state.decision
    reasons = [fault_title(fault, controller) for fault in decision.faults if direction in fault.blocks]
    if direction in controller.protection.allowed:
        reasons += [permit.reason for permit in _permits(controller) if direction not in permit.allowed]
    reasons += [present_reason(why, decision, controller) for why in decision.why_open.values()]
    return without_claim(reasons[0]) if reasons else "waiting for a full set of readings within limits"


def what_binds_current(state: PackState, controller: Controller, direction: str) -> str:
    value_a = limit_a(state, direction)
    if direction not in state.allowed or value_a is None:
        return why_not_allowed(state, controller, direction)
    for permit in _permits(controller):
        if (permit.max_charge_a if direction == "charge" else permit.max_discharge_a) <= value_a:
            return permit.reason
    room_a = controller.limiter.room_a[direction]
    is_rising = value_a < (1 - SAME_FRACTION) * room_a
    bound_a, reason = min(_bounds_a(state, controller, direction), key=lambda bound: bound[0])
    if room_a >= (1 - SAME_FRACTION) * bound_a:
        return f"rising gradually to {room_a:.1f} A" if is_rising else reason
    if direction == "charge":
        # Under a load the cells read low, and the limiter adds back a drop that errs high until it is measured.
        is_loaded = (state.decision.current_a or 0.0) < -state.pack.deadband_a
        allowance = ", allowing for its rebound after this load" if is_loaded else ""
        return f"keeps the highest cell under {controller.limiter.target_v:.2f} V{allowance}"
    return f"keeps the lowest cell over {state.pack.floor_v:.2f} V"


def what_binds_charge_voltage(state: PackState, controller: Controller) -> str:
    value_v, target_v = state.decision.limits.charge_v or 0.0, controller.limiter.target_v
    for permit in _permits(controller):
        if permit.max_charge_v <= value_v:
            return permit.reason
    if math.isclose(value_v, state.pack.cells * target_v, rel_tol=1e-3):
        return f"{state.pack.cells} cells at {target_v:.2f} V"
    return f"keeps the highest cell under {target_v:.2f} V"


def what_binds_discharge_voltage(state: PackState, controller: Controller) -> tuple[float, str]:
    """The limit, and the reason for it."""
    pack = state.pack
    bounds_v = [(pack.cells * pack.floor_v, f"{pack.cells} cells at {pack.floor_v:.2f} V")]
    return max(bounds_v + [(permit.min_discharge_v, permit.reason) for permit in _permits(controller)])


def _bounds_a(state: PackState, controller: Controller, direction: str) -> list[tuple[float, str]]:
    """What the rating and the temperatures allow, as in `Limiter`. Any lower limit is for a cell's voltage."""
    limits = state.pack.limits
    rating_a, min_c, max_c = {
        "charge": (limits.charge_max_a, limits.charge_min_temperature_c, limits.charge_max_temperature_c),
        "discharge": (limits.discharge_max_a, limits.min_temperature_c, limits.max_temperature_c),
    }[direction]
    has_failed = bool(controller.estimation.failure)
    fraction = CURRENT_FRACTION * (UNESTIMATED_FRACTION if has_failed else 1)
    rated_a = fraction * rating_a
    bounds = [(rated_a, f"{100 * fraction:.0f} % of {direction}_max_a" + ", since the estimate failed" * has_failed)]
    cold_c, hot_c = extremes(state.decision.temperature_c)
    if cold_c is None or hot_c is None:
        return bounds
    cold_a = interpolate(DERATE_K, (0.0, rated_a), cold_c - min_c)
    if direction == "charge":
        cold_a = min(cold_a, fraction * cold_charge_a(state.pack, cold_c))
    hot_a = interpolate(DERATE_K, (0.0, rated_a), max_c - hot_c)
    return [
        *bounds,
        (cold_a, f"the coldest cell is at {cold_c:.1f} °C"),
        (hot_a, f"the hottest cell is at {hot_c:.1f} °C"),
    ]


def _permits(controller: Controller) -> list[Permit]:
    return list(controller.control.permits.given)
