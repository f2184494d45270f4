"""The status document: what `bmsd status --json` prints."""

from dataclasses import asdict, replace
from statistics import fmean

from bmsd import __version__
from bmsd.client import Json
from bmsd.config.live import LiveConfig
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.control.overrides import OPERATOR_HOLD
from bmsd.core.controller import Controller
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.outliers.document import figures_of_cell, summary_of_cells
from bmsd.core.safety.faults import OTHER_WARNINGS, fault_table
from bmsd.core.safety.gate import is_locked_out
from bmsd.core.safety.rules import Rule
from bmsd.core.types import BOTH, Cause, Decision, Readings
from bmsd.daemon.control_loop import ControlLoop
from bmsd.devices.driver import lacks_replies
from bmsd.devices.reaction import trips_within_s
from bmsd.signals import SIGNALS

HEALTHS = ("ok", "warning", "fault")
BANK_SUMS = ("power_w", "remaining_wh", "charged_wh", "discharged_wh")
RESTATED = ("needs_calibration", "device_alarm")  # Cells are calibrated one by one, and a device's alarms come and go.


def status_of(control_loop: ControlLoop, problems: dict[str, str], unix_s: float) -> Json:
    cycle, link, timing = control_loop.latest, control_loop.link, control_loop.timing
    assert cycle
    packs = {
        name: _pack_status(cycle.readings[name], cycle.decisions[name], control_loop.controllers[name])
        for name in control_loop.config.packs
    }
    for name, pack in packs.items():
        pack["reaction_s"] = control_loop.controllers[name].control.live.derived(_reaction_times_s)
        if timing.is_too_slow and lacks_replies(cycle.decisions[name]):
            pack["summary"] = timing.problem  # The core knows only which readings it lacks, not why.
    healths = [pack["health"] for pack in packs.values()] + ["warning"] * bool(problems)
    return {
        "version": __version__,
        "unix_s": round(unix_s, 3),
        "health": max(healths, key=HEALTHS.index),
        "warnings": [{"name": key, "text": problems[key], "remedy": OTHER_WARNINGS[key].remedy} for key in problems],
        "packs": packs,
        "bank": _bank(list(packs.values())) if len(packs) > 1 else None,
        "remote_control": control_loop.config.remote_control and control_loop.config.remote_control.model_dump(),
        "cycle": {
            "number": cycle.number,
            "period_s": control_loop.config.poll.period_s,
            "configured_period_s": control_loop.configured_poll.period_s,
            "lease_s": control_loop.config.poll.lease_s,
            "missed": control_loop.missed_cycles,
        },
        "bus": {
            "name": link.name,
            "retries": control_loop.poller.retries,
            "error_frames": link.error_frames,
            "unsent_frames": link.unsent_frames,
            "latency_s": round(timing.latency_s, 4) if timing.latency_s else None,
            "polls_in_flight": timing.in_flight,
        },
        "buses": [
            {"name": link.name, "error_frames": link.error_frames, "unsent_frames": link.unsent_frames}
            for link in control_loop.links
        ],
    }


def _bank(packs: list[Json]) -> Json:
    """All of the packs as one. A figure is unknown if any pack's is."""
    bank: Json = {}
    for name in BANK_SUMS:
        values = [pack[name] for pack in packs]
        bank[name] = None if None in values else round(sum(values), 3)
    socs_pct = [pack["soc_pct"] for pack in packs]
    weights_wh = [pack["nominal_wh"] for pack in packs]
    return bank | {"soc_pct": None if None in socs_pct else round(fmean(socs_pct, weights_wh), 2)}


def _reaction_times_s(live: LiveConfig) -> dict[str, float]:
    return {rule.name: trips_within_s(rule, live.pack, live.poll) for rule in timed_rules(live.pack, live.poll)}


def timed_rules(pack: Pack, poll: Poll) -> list[Rule]:
    """The faults whose reaction time is stated: each limit, each loss of readings, and the interlock if fitted."""
    is_fitted = {"interlock_open": pack.sensors.interlock, "string_mismatch": pack.strings > 1}
    return [rule for rule in fault_table(pack, poll) if is_fitted.get(rule.name, rule.threshold or rule.warns)]


def health_of(decision: Decision) -> str:
    if decision.faults:
        return "fault"
    # Standing by for another pack, or pausing to balance, is nothing wrong. An operator's hold needs remembering.
    is_routine = all(why in decision.holds.values() and why != OPERATOR_HOLD for why in decision.why_open.values())
    return "ok" if is_routine and not decision.warnings else "warning"


def summary_of(decision: Decision) -> str:
    """One line: the worst thing that is wrong, or that nothing is."""
    texts = [
        *(fault.cause.text + (" (latched)" if fault.latched else "") for fault in decision.faults),
        *decision.why_open.values(),
        *(cause.text for cause in decision.warnings),
    ]
    return texts[0] if texts else "all cells and sensors are within limits"


def _restated(decision: Decision, readings: Readings) -> Decision:
    """A cause is worded as it begins, but the subjects of a few change while they are active."""

    def restated(cause: Cause) -> Cause:
        subject = "; ".join(map(str, readings.findings.get(cause.name, ()))) if cause.name in RESTATED else ""
        return replace(cause, subject=subject, text=cause.text.replace(cause.subject, subject, 1)) if subject else cause

    faults = [replace(fault, cause=restated(fault.cause)) for fault in decision.faults]
    texts = {fault.cause.text: restated(fault.cause).text for fault in decision.faults}
    why_open = {relay: texts.get(why, why) for relay, why in decision.why_open.items()}
    return replace(decision, faults=faults, warnings=list(map(restated, decision.warnings)), why_open=why_open)


def _pack_status(readings: Readings, decision: Decision, controller: Controller) -> Json:
    decision = _restated(decision, readings)
    pack, estimator = controller.pack, controller.estimator
    state = controller.state(readings, decision)
    remedies = {rule.name: rule.remedy for rule in (*controller.protection.rules, *OTHER_WARNINGS.values())}
    applied = [entry for entry in pack.calibration if entry.is_for(readings.serials)]
    calibration = {entry.cell: {"gain": entry.gain, "offset_mv": entry.offset_mv} for entry in applied}
    balancing = set(decision.balancing)
    applied_pct = readings.bleed_pct or [0] * pack.all_cells
    healths = _cell_healths(estimator)
    if pack.hides_cells:
        healths = [dict.fromkeys(health) for health in healths]
    diagnosis = controller.estimation.outliers.diagnosis
    without_relays = "; it has no relay, and is still live" if is_locked_out(decision.faults) else "; bmsd only advises"
    return {
        "health": health_of(decision),
        "summary": summary_of(decision) + ("" if pack.relays.fitted else without_relays),
        "chemistry": pack.chemistry,
        "strings": pack.strings,
        "nominal_wh": round(pack.cells * pack.profile.nominal_v * pack.capacity_ah, 3),
        **{signal.name: signal.value(state) for signal in SIGNALS},
        "learned": _learned(estimator),
        "cells": [
            {"cell": number, "voltage_v": _rounded(value, 4), "balancing": number in balancing, "bleed_pct": level_pct}
            | healths[number - 1]
            | figures_of_cell(diagnosis, number - 1)
            | calibration.get(number, {"gain": 1, "offset_mv": 0})
            | {"serial": readings.serials.get(number), "bleed_a": readings.bleed_a.get(number - 1)}
            for number, (value, level_pct) in enumerate(zip(decision.cell_v, applied_pct, strict=True), 1)
        ],
        "reports_cells": not pack.hides_cells,
        "cell_health": summary_of_cells(diagnosis),
        "temperatures_c": [c for number, c in enumerate(readings.temperature_c, 1) if number != pack.sensors.ambient],
        "temperature_roles": _temperature_roles(pack),
        "orders": controller.orders.listing(),
        "remote_orders": controller.control.remote.listing(),
        "locked_out": is_locked_out(decision.faults),
        "outputs": {each.name: {"on": each.is_on, "why": each.why} for each in controller.control.rule_outputs},
        "soc_limits": _soc_limits(controller),
        **_equipment_status(readings, decision, controller),
        "only_advises": not pack.relays.fitted,
        "permits": [
            {"blocks": sorted(BOTH - permit.allowed), "enforced": permit.is_enforced, "text": permit.reason}
            for permit in readings.permits
        ],
        "relays": {
            relay: {
                "command": _position(relay in decision.outputs),
                "feedback": _position(readings.contacts_closed.get(relay) if pack.sensors.relay_feedback else None),
                "why_open": decision.why_open.get(relay),
            }
            for relay in pack.relays.fitted
        },
        "faults": [
            asdict(fault.cause)
            | {"blocks": sorted(fault.blocks), "latched": fault.latched, "remedy": remedies[fault.cause.name]}
            for fault in decision.faults
        ],
        "warnings": [asdict(cause) | {"remedy": remedies[cause.name]} for cause in decision.warnings],
        "waiting_for": list(decision.waiting_for),
        "limits": pack.limits.model_dump(),
    }


def _soc_limits(controller: Controller) -> Json:
    limiter, settings = controller.control.soc_limiter, controller.pack.soc_limits
    has_full_charges = settings.max_pct < 100 and settings.full_every_days
    due_in_days = max(0.0, settings.full_every_days - controller.estimator.since_full_s / 86_400)
    return {
        "max_pct": settings.max_pct,
        "min_pct": settings.min_pct,
        "ceiling_pct": limiter.ceiling_pct,
        "is_lifted": limiter.is_lifted,
        "full_charge_in_days": round(due_in_days, 2) if has_full_charges else None,
        "by_voltage": limiter.goes_by_voltage,
        "reached": [permit.reason for permit in limiter.permits],
    }


def _temperature_roles(pack: Pack) -> list[str]:
    """What each sensor is on, from sensor 1. `temperatures_c` has the same order, without the ambient sensor."""
    roles: dict[int, str] = {probe.temperature: probe.role for probe in pack.sensors.probes}
    if pack.sensors.ambient:
        roles[pack.sensors.ambient] = "ambient"
    return [roles.get(number, "cell") for number in range(1, pack.temperatures + 1)]


def _equipment_status(readings: Readings, decision: Decision, controller: Controller) -> Json:
    charger, cycler, transfer, setpoint = controller.charger, controller.cycler, controller.transfer, decision.charger
    vehicle = controller.control.vehicle
    return {
        "charger": charger
        and {
            "stage": charger.stage,
            "voltage_v": setpoint and round(setpoint.voltage_v, 3),
            "current_a": setpoint and round(setpoint.current_a, 3),
        },
        "vehicle": vehicle and {"mode": vehicle.mode, "key_on": readings.key_on, "plugged_in": readings.plugged_in},
        "cycle_capacities_ah": list(cycler.capacities_ah) if cycler else [],
        "transfer": transfer
        and {
            "stage": transfer.stage,
            "cell": None if transfer.cell is None else transfer.cell + 1,
            "current_a": readings.transfer and readings.transfer.current_a,
        },
    }


def _learned(estimator: Estimator) -> Json:
    """What the pack's own life has taught, beside the figures of each cell."""
    tracker = estimator.tracker
    is_measured = tracker.cells.median_fraction() is not None
    return {
        "current_offset_uncertainty_a": _rounded(estimator.current_offset_uncertainty_a, 4),
        "usual_capacity_ah": round(tracker.median_ah, 3) if is_measured else None,
        "resistance_factor": _rounded(tracker.resistances.median_factor, 2),
        "curve": [{"soc_pct": round(100 * soc), "ocv_v": round(v, 4)} for soc, v in tracker.voltage.own_curve()],
    }


def _cell_healths(estimator: Estimator) -> list[Json]:
    tracker = estimator.tracker
    return [
        {
            "soc_pct": round(100 * max(0.0, min(1.0, soc)), 2) if estimator.is_started else None,
            "resistance_mohm": _rounded(ohm and 1000 * ohm, 3),
            "soh_pct": _rounded(tracker.resistances.soh_pct(ohm), 1),
            "measured_capacity_ah": _rounded(capacity.ah, 4),
        }
        for soc, capacity, ohm in zip(tracker.socs, tracker.cells.capacities, tracker.resistances.ohm, strict=True)
    ]


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)


def _position(closed: bool | None) -> str | None:
    return None if closed is None else "closed" if closed else "open"
