"""The inverter's part of the status document."""

import math
from collections.abc import Mapping

from bmsd.client import Json
from bmsd.core.control.battery import Battery, BatteryState
from bmsd.core.controller import Controller, PackState
from bmsd.core.types import BOTH, CHARGE, Directions
from bmsd.daemon.activity_status import waits_for_relay
from bmsd.daemon.control_loop import ControlLoop, Cycle
from bmsd.daemon.headlines import present_reason, without_claim
from bmsd.daemon.limit_reasons import what_binds_charge_voltage, what_binds_current, what_binds_discharge_voltage
from bmsd.devices.inverters.dialect import Dialect
from bmsd.devices.inverters.registry import DIALECTS

LIMITS = {
    "charge_limit_a": ("Charge current", "A"),
    "charge_limit_v": ("Charge voltage", "V"),
    "discharge_limit_a": ("Discharge current", "A"),
    "discharge_limit_v": ("Discharge voltage", "V"),
}
Packs = Mapping[str, tuple[PackState, Controller]]


def inverter_status(control_loop: ControlLoop, cycle: Cycle, now_s: float) -> Json | None:
    if not (inverter := control_loop.inverter):
        return None
    state, age_s = inverter.state, now_s - inverter.heard_s
    # A pack on its own keeps no other from working, and its faults say enough.
    blocking = inverter.battery.blocked_by(cycle.decisions) if len(cycle.decisions) > 1 else {}
    packs = {
        name: (controller.state(cycle.readings[name], cycle.decisions[name]), controller)
        for name, controller in control_loop.controllers.items()
    }
    values = {name: state and round(getattr(state, name), 2) for name in LIMITS}
    reasons = _what_binds(inverter.battery, state, packs) if state else dict.fromkeys(LIMITS, "none has been sent yet")
    problem = control_loop.inverter_link.problem or inverter.problem
    return {
        "dialect": inverter.battery.settings.dialect,
        "heartbeat_age_s": round(age_s, 1) if age_s < math.inf else None,
        **values,
        "blocked_by": list(filter(None, (_blocking(control_loop, cycle, *each) for each in blocking.items()))),
        **_hearing(age_s, DIALECTS[inverter.battery.settings.dialect]),
        "level": "warning" if problem else "ok",
        "limits": [
            {"name": name, "title": title, "value": values[name], "unit": unit, "bound_by": reasons[name]}
            for name, (title, unit) in LIMITS.items()
        ],
    }


def _hearing(age_s: float, dialect: type[Dialect]) -> Json:
    if not dialect.heard:
        return {"heard": None, "text": "this kind never answers, so nothing shows that it gets these limits"}
    if age_s == math.inf:
        return {"heard": None, "text": "never heard, so nothing shows that it gets these limits"}
    if age_s > dialect.silent_after_s:
        return {"heard": False, "text": f"not heard for {age_s:.0f} s, so it may not get these limits"}
    return {"heard": True, "text": f"heard {age_s:.0f} s ago"}


def _what_binds(battery: Battery, told: BatteryState, packs: Packs) -> dict[str, str]:
    return {
        "charge_limit_a": _what_binds_current(battery, told, packs, "charge"),
        "charge_limit_v": _what_binds_charge_voltage(told, packs),
        "discharge_limit_a": _what_binds_current(battery, told, packs, "discharge"),
        "discharge_limit_v": max(what_binds_discharge_voltage(*pack) for pack in packs.values())[1],
    }


def _what_binds_current(battery: Battery, told: BatteryState, packs: Packs, direction: str) -> str:
    told_a = told.charge_limit_a if direction == "charge" else told.discharge_limit_a
    if told_a == battery.settings.max_current_a:
        return "the inverter's max_current_a"
    blocking = [name for name, directions in told.blocked_by.items() if direction in directions]
    names_by_reason: dict[str, list[str]] = {}
    for name in blocking or packs:
        state, controller = packs[name]
        reason = what_binds_current(state, controller, direction)
        if direction in state.allowed and waits_for_relay(state, direction):
            reason = "the pack is not connected yet"
        elif direction in state.allowed & told.barred and battery.bars and battery.bars.room_a[direction] > 0:
            reason = "there was no room, and the limit stays at zero for a while"
        names_by_reason.setdefault(reason, []).append(name)
    if [len(names) for names in names_by_reason.values()] == [len(packs)]:
        return next(iter(names_by_reason))
    return "; ".join(f"{', '.join(names)}: {reason}" for reason, names in names_by_reason.items())


def _what_binds_charge_voltage(told: BatteryState, packs: Packs) -> str:
    for state, controller in packs.values():
        if math.isclose(state.decision.limits.charge_v or 0.0, told.charge_limit_v, rel_tol=1e-3):
            return what_binds_charge_voltage(state, controller)
    if not told.packs_online:
        return "a resting voltage, while no pack may be used"
    if any(controller.charger and controller.charger.is_full for _, controller in packs.values()):
        return "the float voltage, since the charge has finished"
    return what_binds_charge_voltage(
        *min(packs.values(), key=lambda pack: pack[0].decision.limits.charge_v or math.inf)
    )


def _blocking(control_loop: ControlLoop, cycle: Cycle, name: str, directions: Directions) -> Json | None:
    """Why this pack holds a limit at zero for all of the packs, and how to run without it."""
    controller, decision = control_loop.controllers[name], cycle.decisions[name]
    control = controller.control
    how = "is still connected"
    if control.cannot_disconnect:
        how = "has a welded relay" if control.pack.relays.fitted else "has no relay"
    reasons = [why for relay, why in decision.why_open.items() if relay == "main" or relay in directions]
    if not (directions == CHARGE and control.charger and control.charger.is_full):
        reasons += [permit.reason for permit in cycle.readings[name].permits if directions - permit.allowed]
    if not reasons:
        return None  # It is full, or at its ceiling or its floor, which is nothing wrong.
    reason = without_claim(present_reason(reasons[0], decision, controller))
    limits = "both limits are" if directions == BOTH else f"the {min(directions)} limit is"
    text = (
        f"{limits} zero for all packs, because pack {name} must stop ({reason}) and {how}. "
        f"To run without it, open its breaker, remove pack {name} from the config, and restart bmsd"
    )
    return {"pack": name, "blocks": sorted(directions), "text": text}
