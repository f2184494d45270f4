"""A pack's charger, outputs, orders and other equipment in the status document: as figures, and as rows of text."""

from collections.abc import Iterator

from bmsd.client import Json
from bmsd.core.controller import Controller, PackState
from bmsd.core.safety.gate import is_locked_out
from bmsd.daemon.activity_status import amps, flow_of

DAY_S = 86_400
NEEDS_CURRENT = ("precharge", "constant current")  # In the later stages, the current may rightly be zero.
Row = tuple[str, str, str, str]  # Its kind, its title, its level and its text.


def equipment_status(state: PackState, controller: Controller) -> Json:
    readings, control = state.readings, controller.control
    cycler, transfer, vehicle = control.cycler, control.transfer, control.vehicle
    status: Json = {
        "orders": control.overrides.listing(),
        "remote_orders": control.remote.listing(),
        "locked_out": is_locked_out(state.decision.faults),
        "outputs": {each.name: {"on": each.is_on, "why": each.why} for each in control.rule_outputs},
        "soc_limits": _soc_limits(controller),
        "charger": _charger(state, controller),
        "vehicle": vehicle and {"mode": vehicle.mode, "key_on": readings.key_on, "plugged_in": readings.plugged_in},
        "cycle_capacities_ah": list(cycler.capacities_ah) if cycler else [],
        "transfer": transfer
        and {
            "stage": transfer.stage,
            "cell": None if transfer.cell is None else transfer.cell + 1,
            "current_a": readings.transfer and readings.transfer.current_a,
        },
    }
    is_live = bool(control.cannot_disconnect or flow_of(state, controller)) or not state.pack.relays.fitted
    rows = [dict(zip(("kind", "title", "level", "text"), row, strict=True)) for row in _rows(status, state, is_live)]
    return status | {"installation": rows}


def _soc_limits(controller: Controller) -> Json:
    limiter, settings = controller.control.soc_limiter, controller.pack.soc_limits
    has_full_charges = settings.max_pct < 100 and settings.full_every_days
    due_in_days = max(0.0, settings.full_every_days - controller.estimator.since_full_s / DAY_S)
    return {
        "max_pct": settings.max_pct,
        "min_pct": settings.min_pct,
        "ceiling_pct": limiter.ceiling_pct,
        "is_lifted": limiter.is_lifted,
        "full_charge_in_days": round(due_in_days, 2) if has_full_charges else None,
        "by_voltage": limiter.goes_by_voltage,
        "reached": [permit.reason for permit in limiter.permits],
    }


def _charger(state: PackState, controller: Controller) -> Json | None:
    """`stage` is where bmsd's own charge control has got to. `state` is what happens."""
    if not (charger := controller.charger):
        return None
    setpoint, is_charging = state.decision.charger, flow_of(state, controller) == "charge"
    lost = [str(each) for each in state.readings.findings.get("accessory_lost", ()) if "charger" in str(each)]
    is_heard = not lost or (state.pack.has_elcon and "silent" not in lost[0])
    if not state.pack.charging:
        word, level, text = _stage_behind_inverter(state, charger.stage, is_charging)
    elif lost:
        vehicle = controller.control.vehicle
        word, level = "not working" if is_heard else "not heard", "warning"
        text = f"{word}: {lost[0]}" if is_heard else word
        if vehicle and vehicle.mode != "charge":
            level, text = "ok", f"{text}, as is normal until the vehicle is plugged in"
    else:
        word, level, text = _stage_of_charger(state, charger.stage, is_charging)
    return {
        "stage": charger.stage,
        "voltage_v": setpoint and round(setpoint.voltage_v, 3),
        "current_a": setpoint and round(setpoint.current_a, 3),
        "heard": is_heard if state.pack.charging else None,
        "state": word,
        "level": level,
        "text": text,
    }


def _stage_of_charger(state: PackState, stage: str, is_charging: bool) -> tuple[str, str, str]:
    """The state, its level and its text."""
    setpoint, current_a = state.decision.charger, state.decision.current_a
    if setpoint is None and is_charging:  # A vehicle's braking or a pack in parallel may be the source.
        return "told to stop", "ok", f"told to stop, while the pack takes {amps(current_a or 0.0)}"
    if setpoint is None:
        why = "the charge reached full" if stage == "done" else "told not to charge this pack"  # It may serve another.
        return "done" if stage == "done" else "off", "ok", why
    told = f"{setpoint.voltage_v:.2f} V and {amps(setpoint.current_a)}"
    if not is_charging and (stage in NEEDS_CURRENT or _is_drawn_on(state)):
        seen = "" if current_a is None else ", but no charge reaches the pack"
        return "told to charge", "ok", f"told to give {told}{seen}"
    return stage, "ok", f"{stage}, set to {told}"


def _stage_behind_inverter(state: PackState, stage: str, is_charging: bool) -> tuple[str, str, str]:
    """The state, its level and its text. The inverter decides when to charge."""
    if stage in ("float", "done"):
        return "full", "ok", "the last charge reached full"
    if is_charging and "charge" in state.allowed and stage != "start":
        return stage, "ok", stage
    return "idle", "ok", "no charge is being led"


def _is_drawn_on(state: PackState) -> bool:
    return (state.decision.current_a or 0.0) < -state.pack.deadband_a


def _rows(status: Json, state: PackState, is_live: bool) -> Iterator[Row]:
    if not state.pack.relays.fitted:
        yield "no_relays", "no relays", "ok", "bmsd only advises, and cannot stop a current"
    if status["locked_out"]:
        yield "lock_out", "lock-out", "fault", "until bmsd manual unlock" + "; the pack is still live" * is_live
    if vehicle := status["vehicle"]:
        key = {True: "on", False: "off", None: "unknown"}[vehicle["key_on"]]
        plug = {True: "in", False: "out", None: "unknown"}[vehicle["plugged_in"]]
        yield "vehicle", "vehicle", "ok", f"{vehicle['mode']} mode: key {key}, plug {plug}"
    if (charger := status["charger"]) and charger["state"] != "idle":
        yield "charger", "charger" if state.pack.charging else "charge stage", charger["level"], charger["text"]
    if text := _soc_limits_text(status["soc_limits"]):
        yield "soc_limits", "charge limits", "ok", text
    if state.decision.estimate.full_charge_due:
        yield "full_charge_due", "full charge due", "ok", "only that can make the state of charge sure again"
    for name, output in status["outputs"].items():
        yield "output", name, "ok", f"{'on' if output['on'] else 'off'}: {output['why']}"
    for key, title in (("orders", "order"), ("remote_orders", "remote order")):
        for order in status[key]:
            yield "order", title, "ok", f"{order['text']}; ends in {order['left_s']:.0f} s"
    if transfer := status["transfer"]:
        yield "active_balancer", "active balancer", *_active_balancer(transfer)
    if capacities_ah := status["cycle_capacities_ah"]:
        yield "test_cycles", "test cycles", "ok", f"{', '.join(f'{ah:.4g}' for ah in capacities_ah)} Ah"


def _active_balancer(transfer: Json) -> tuple[str, str]:
    if transfer["current_a"] is None:
        return "warning", "not heard"
    serving = f"cell {transfer['cell']}: {transfer['stage']}, {amps(transfer['current_a'])}"
    return "ok", serving if transfer["cell"] else "idle"


def _soc_limits_text(limits: Json) -> str:
    if limits["reached"]:
        return "; ".join(limits["reached"])
    parts = [f"floor {limits['min_pct']:g} %"] if limits["min_pct"] else []
    if limits["ceiling_pct"]:
        parts.append(f"ceiling {limits['ceiling_pct']:g} %")
    if limits["is_lifted"]:
        parts.append(f"the ceiling of {limits['max_pct']:g} % is lifted for a full charge")
    elif limits["full_charge_in_days"] is not None:
        parts.append(f"a full charge in {limits['full_charge_in_days']:.1f} days")
    if parts and limits["by_voltage"]:
        parts.append("going by the rested voltage")
    return ", ".join(parts)
