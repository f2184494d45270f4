"""What a pack and its relays are doing, in words. The measured current and the feedback outrank every command."""

from bmsd.client import Json
from bmsd.core.control.welds import CARRIED_BY, WELDS
from bmsd.core.controller import Controller, PackState
from bmsd.core.types import BOTH, relay_subject
from bmsd.daemon.headlines import present_reason, unusual_stops, without_claim
from bmsd.daemon.limit_reasons import limit_a, what_binds_current

DOING = {"charge": "charging", "discharge": "discharging"}
OVER_LIMIT_FACTOR = 1.1  # A current that follows its limit a little late is not remarked on.


def amps(current_a: float) -> str:
    return f"{abs(current_a):.{1 if abs(current_a) >= 10 else 2}f} A"


def flow_of(state: PackState, controller: Controller) -> str | None:
    """The direction in which a current is measured, if any is."""
    pack, current_a = state.pack, state.decision.current_a
    if current_a is None or abs(current_a) <= pack.deadband_a:
        return None
    direction = "charge" if current_a > 0 else "discharge"
    # Behind an open relay, a sensor that has drifted a little is no sign of a current.
    paths = (_path(state, direction), "precharge")
    may_conduct = any(relay in state.decision.outputs or _feedback(state, relay) for relay in paths)
    may_conduct = may_conduct or direction in controller.control.cannot_disconnect
    return direction if may_conduct or abs(current_a) > pack.usual_offset_a else None


def activity_of(state: PackState, controller: Controller) -> Json:
    pack, current_a, direction = state.pack, state.decision.current_a, flow_of(state, controller)
    if current_a is None:
        is_measured = pack.sensors.current != "none"
        text = "The current is not known" if is_measured else "The current is not measured"
        return {"state": "unknown", "level": "warning" if is_measured else "ok", "text": text}
    if direction is None:
        return {"state": "resting", "level": "ok", "text": "At rest"}
    level, text = "ok", f"{DOING[direction].capitalize()} at {amps(current_a)}"
    advised_a = limit_a(state, direction)
    if direction not in state.allowed:
        level = _level_of_stop(state, direction)
        text += ", although that is not allowed" + ("" if pack.relays.fitted else ". bmsd has no relay to stop it")
    elif advised_a is not None and abs(current_a) > OVER_LIMIT_FACTOR * advised_a + pack.deadband_a:
        text += f", more than the {amps(advised_a)} advised"
    return {"state": DOING[direction], "level": level, "text": text}


def directions_of(state: PackState, controller: Controller) -> Json:
    return {direction: _direction(state, controller, direction) for direction in sorted(BOTH)}


def _direction(state: PackState, controller: Controller, direction: str) -> Json:
    reason = what_binds_current(state, controller, direction)
    if direction in state.allowed:
        value_a = limit_a(state, direction)
        text = "allowed" if value_a is None else f"up to {amps(value_a)}: {reason}"
        if waits_for_relay(state, direction):
            text = f"allowed, and waits for the {_path(state, direction)} relay"
        return {"state": "allowed", "level": "ok", "text": text}
    if flow_of(state, controller) == direction:
        text = f"still flowing, but not allowed: {reason}"
        return {"state": "still flowing", "level": _level_of_stop(state, direction), "text": text}
    is_routine = not state.decision.faults and not unusual_stops(state.decision)
    level = "ok" if is_routine else _level_of_stop(state, direction)
    return {"state": "not allowed", "level": level, "text": f"not allowed: {reason}"}


def waits_for_relay(state: PackState, direction: str) -> bool:
    """For a direction that is allowed."""
    return bool(state.pack.relays.fitted) and _path(state, direction) not in state.decision.outputs


def _level_of_stop(state: PackState, direction: str) -> str:
    return "fault" if any(direction in fault.blocks for fault in state.decision.faults) else "warning"


def relay_status(state: PackState, controller: Controller) -> Json:
    relays = {}
    for relay in state.pack.relays.fitted:
        is_commanded, why_open = relay in state.decision.outputs, state.decision.why_open.get(relay)
        word, level, text = _told_to_close(state, relay) if is_commanded else _told_to_open(state, controller, relay)
        relays[relay] = {
            "command": _position(is_commanded),
            "feedback": _position(_feedback(state, relay)),
            "why_open": why_open if word == "open" or why_open is None else without_claim(why_open),
            "state": word,
            "level": level,
            "text": text,
        }
    return relays


def _told_to_close(state: PackState, relay: str) -> tuple[str, str, str]:
    """The state, its level and its text."""
    is_closed = _feedback(state, relay)
    if is_closed is False:
        return "told to close", "warning", "told to close, but its contact reads open"
    if _lacks_feedback(state, relay):
        return "told to close", "warning", "told to close, but its contact has no reading"
    return "closed", "ok", "closed, and its contact confirms it" if is_closed else "closed"


def _told_to_open(state: PackState, controller: Controller, relay: str) -> tuple[str, str, str]:
    """The state, its level and its text."""
    decision, is_closed, carried = state.decision, _feedback(state, relay), CARRIED_BY.get(relay, BOTH)
    faults = {fault.cause.name: fault.cause.subject for fault in decision.faults}
    has_weld, subject = not faults.keys().isdisjoint(WELDS), str(relay_subject(relay))
    if is_closed:
        text = "told to open, but its contact reads closed"
        return ("welded", "fault", f"welded: {text}") if has_weld else ("told to open", "warning", text)
    # The precharge relay is in parallel with another, so a current shows nothing about either while it is closed.
    is_bypassed = relay == "precharge" or (relay != "negative" and "precharge" in decision.outputs)
    if not is_bypassed and flow_of(state, controller) in carried:
        text = f"told to open, but {amps(decision.current_a or 0.0)} flows"
        return ("welded", "fault", f"probably welded: {text}") if has_weld else ("told to open", "warning", text)
    if is_closed is None and relay != "precharge" and carried & controller.control.cannot_disconnect:
        return "told to open", "fault", "told to open, but it may be welded"
    if _lacks_feedback(state, relay):
        return "told to open", "warning", "told to open, but its contact has no reading"
    if faults.get("relay_stuck_open") == subject:
        return "stuck open", "fault", "open, and it did not close when told to"
    if (why := decision.why_open.get(relay)) is None:  # The precharge relay and the negative contactor have no reason.
        return "open", "ok", "open, as is normal outside a precharge" if relay == "precharge" else "open"
    level = "warning" if why in unusual_stops(decision) else "ok"
    return "open", level, f"open: {present_reason(why, decision, controller)}"


def _path(state: PackState, direction: str) -> str:
    return state.pack.relays.charge_path if direction == "charge" else state.pack.relays.load_path


def _feedback(state: PackState, relay: str) -> bool | None:
    return state.readings.contacts_closed.get(relay) if state.pack.sensors.relay_feedback else None


def _lacks_feedback(state: PackState, relay: str) -> bool:
    pack = state.pack
    return pack.sensors.relay_feedback and relay in pack.relays.contactors and _feedback(state, relay) is None


def _position(is_closed: bool | None) -> str | None:
    return None if is_closed is None else "closed" if is_closed else "open"
