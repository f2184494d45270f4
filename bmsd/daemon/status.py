"""The status document: what `bmsd status --json` prints."""

from collections.abc import Mapping
from dataclasses import replace

from bmsd import __version__
from bmsd.client import Json
from bmsd.config.live import LiveConfig
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.controller import Controller
from bmsd.core.safety.faults import fault_table
from bmsd.core.safety.gate import is_locked_out
from bmsd.core.safety.rules import Rule
from bmsd.core.types import BOTH, Cause, Decision, Readings
from bmsd.daemon.activity_status import activity_of, directions_of, relay_status
from bmsd.daemon.alarm_status import AlarmStatus
from bmsd.daemon.bank_status import bank_status
from bmsd.daemon.cell_status import cell_status
from bmsd.daemon.control_loop import ControlLoop
from bmsd.daemon.energy_today import NOT_COUNTED
from bmsd.daemon.equipment_status import equipment_status
from bmsd.daemon.headlines import (
    ALL_IS_WELL,
    capitalised,
    daemon_title,
    headline_of,
    title_of,
    unusual_stops,
    without_claim,
)
from bmsd.daemon.places import places_in
from bmsd.devices.driver import lacks_replies
from bmsd.devices.reaction import trips_within_s
from bmsd.signals import SIGNALS

HEALTHS = ("ok", "warning", "fault")
RESTATED = ("needs_calibration", "device_alarm")  # Cells are calibrated one by one, and a device's alarms come and go.


def status_of(
    control_loop: ControlLoop,
    problems: dict[str, str],
    unix_s: float,
    today: Mapping[str, Json] | None = None,
    alarms: AlarmStatus | None = None,
) -> Json:
    """`today` has each pack's energy since midnight."""
    alarms = alarms or AlarmStatus()
    cycle, link, timing = control_loop.latest, control_loop.link, control_loop.timing
    assert cycle
    packs = {
        name: _pack_status(name, cycle.readings[name], cycle.decisions[name], control_loop.controllers[name], alarms)
        for name in control_loop.config.packs
    }
    for name, pack in packs.items():
        pack["reaction_s"] = control_loop.controllers[name].control.live.derived(_reaction_times_s)
        pack |= (today or {}).get(name, NOT_COUNTED)
        if timing.is_too_slow and lacks_replies(cycle.decisions[name]):
            # The core knows only which readings it lacks, not why.
            pack["summary"], pack["headline"] = timing.problem, capitalised(timing.problem or "")
        _name_alarms(pack, control_loop.controllers[name])
    healths = [pack["health"] for pack in packs.values()] + ["warning"] * bool(problems)
    status: Json = {
        "version": __version__,
        "unix_s": round(unix_s, 3),
        "health": max(healths, key=HEALTHS.index),
        "warnings": [alarms.of_daemon(name, text) for name, text in problems.items()],
        "packs": packs,
        "bank": bank_status(control_loop.config, list(packs.values())) if len(packs) > 1 else None,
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
    for warning in status["warnings"]:
        warning |= {"title": daemon_title(warning["name"]), "place": None}
    return status | {"headline": _headline(packs, problems)}


def _name_alarms(pack: Json, controller: Controller) -> None:
    places = controller.control.live.derived(places_in)
    for kind, is_fault in (("faults", True), ("warnings", False)):
        for alarm in pack[kind]:
            alarm["title"] = capitalised(title_of(alarm["name"], alarm["subject"], is_fault, controller))
            alarm["place"] = places.of(alarm["subject"])


def _headline(packs: dict[str, Json], problems: dict[str, str]) -> str:
    """Of the whole installation: the worst pack's, unless only the daemon has a problem."""
    name, worst = max(packs.items(), key=lambda item: HEALTHS.index(item[1]["health"]))
    if worst["health"] == "ok" and problems:
        return capitalised(next(iter(problems.values())))
    return f"{name}: {worst['headline']}" if len(packs) > 1 and worst["health"] != "ok" else str(worst["headline"])


def _reaction_times_s(live: LiveConfig) -> dict[str, float]:
    return {rule.name: trips_within_s(rule, live.pack, live.poll) for rule in timed_rules(live.pack, live.poll)}


def timed_rules(pack: Pack, poll: Poll) -> list[Rule]:
    """The faults whose reaction time is stated: each limit, each loss of readings, and the interlock if fitted."""
    is_fitted = {"interlock_open": pack.sensors.interlock, "string_mismatch": pack.strings > 1}
    return [rule for rule in fault_table(pack, poll) if is_fitted.get(rule.name, rule.threshold or rule.warns)]


def health_of(decision: Decision) -> str:
    if decision.faults:
        return "fault"
    return "warning" if unusual_stops(decision) or decision.warnings else "ok"


def summary_of(decision: Decision) -> str:
    """One line: the worst thing that is wrong, or that nothing is."""
    texts = [
        *(fault.cause.text + (" (latched)" if fault.latched else "") for fault in decision.faults),
        *map(without_claim, decision.why_open.values()),
        *(cause.text for cause in decision.warnings),
    ]
    return texts[0] if texts else ALL_IS_WELL


def _restated(decision: Decision, readings: Readings) -> Decision:
    """A cause is worded as it begins, but the subjects of a few change while they are active."""

    def restated(cause: Cause) -> Cause:
        subject = "; ".join(map(str, readings.findings.get(cause.name, ()))) if cause.name in RESTATED else ""
        return replace(cause, subject=subject, text=cause.text.replace(cause.subject, subject, 1)) if subject else cause

    faults = [replace(fault, cause=restated(fault.cause)) for fault in decision.faults]
    texts = {fault.cause.text: restated(fault.cause).text for fault in decision.faults}
    why_open = {relay: texts.get(why, why) for relay, why in decision.why_open.items()}
    return replace(decision, faults=faults, warnings=list(map(restated, decision.warnings)), why_open=why_open)


def _pack_status(
    name: str, readings: Readings, decision: Decision, controller: Controller, alarms: AlarmStatus
) -> Json:
    decision = _restated(decision, readings)
    pack = controller.pack
    state = controller.state(readings, decision)
    without_relays = "; it has no relay, and is still live" if is_locked_out(decision.faults) else "; bmsd only advises"
    return {
        "health": health_of(decision),
        "summary": summary_of(decision) + ("" if pack.relays.fitted else without_relays),
        "headline": headline_of(decision, controller),
        "activity": activity_of(state, controller),
        "directions": directions_of(state, controller),
        "chemistry": pack.chemistry,
        "strings": pack.strings,
        "nominal_wh": round(pack.cells * pack.profile.nominal_v * pack.capacity_ah, 3),
        **{signal.name: signal.value(state) for signal in SIGNALS},
        **cell_status(readings, decision, controller),
        **equipment_status(state, controller),
        "only_advises": not pack.relays.fitted,
        "permits": [
            {"blocks": sorted(BOTH - permit.allowed), "enforced": permit.is_enforced, "text": permit.reason}
            for permit in readings.permits
        ],
        "relays": relay_status(state, controller),
        "faults": [alarms.of_fault(name, fault, controller, readings, decision) for fault in decision.faults],
        "warnings": [alarms.of_warning(name, cause, controller, readings, decision) for cause in decision.warnings],
        "waiting_for": list(decision.waiting_for),
        "limits": pack.limits.model_dump(),
    }
