"""The inverter's part of the status document."""

import math

from bmsd.client import Json
from bmsd.core.types import BOTH, CHARGE, Directions
from bmsd.daemon.control_loop import ControlLoop, Cycle

LIMITS = ("charge_limit_v", "charge_limit_a", "discharge_limit_a", "discharge_limit_v")


def inverter_status(control_loop: ControlLoop, cycle: Cycle, now_s: float) -> Json | None:
    if not (inverter := control_loop.inverter):
        return None
    state, age_s = inverter.state, now_s - inverter.heard_s
    # A pack on its own keeps no other from working, and its faults say enough.
    blocking = inverter.battery.blocked_by(cycle.decisions) if len(cycle.decisions) > 1 else {}
    return {
        "dialect": inverter.battery.settings.dialect,
        "heartbeat_age_s": round(age_s, 1) if age_s < math.inf else None,
        **{name: state and round(getattr(state, name), 2) for name in LIMITS},
        "blocked_by": list(filter(None, (_blocking(control_loop, cycle, *each) for each in blocking.items()))),
    }


def _blocking(control_loop: ControlLoop, cycle: Cycle, name: str, directions: Directions) -> Json | None:
    """Why this pack holds a limit at zero for all of the packs, and how to run without it."""
    control = control_loop.controllers[name].control
    how = "is still connected"
    if control.cannot_disconnect:
        how = "has a welded relay" if control.pack.relays.fitted else "has no relay"
    reasons = [why for relay, why in cycle.decisions[name].why_open.items() if relay == "main" or relay in directions]
    if not (directions == CHARGE and control.charger and control.charger.is_full):
        reasons += [permit.reason for permit in cycle.readings[name].permits if directions - permit.allowed]
    if not reasons:
        return None  # It is full, or at its ceiling or its floor, which is nothing wrong.
    limits = "both limits are" if directions == BOTH else f"the {min(directions)} limit is"
    text = (
        f"{limits} zero for all packs, because pack {name} must stop ({reasons[0]}) and {how}. "
        f"To run without it, open its breaker, remove pack {name} from the config, and restart bmsd"
    )
    return {"pack": name, "blocks": sorted(directions), "text": text}
