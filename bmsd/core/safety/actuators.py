"""Actuator diagnostics, such as contactor feedback. Each compares this cycle's readings with the last commands."""

from collections.abc import Collection, Sequence, Set
from typing import NamedTuple

from bmsd.config.hardware import RELAYS
from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Measurements
from bmsd.core.types import CURRENT, LOAD_VOLTAGE, Finding, Readings, Subject, relay_subject

LIMIT_IGNORED_DEADBANDS = 5
LIVE_FRACTION = 0.02


class Equipment(NamedTuple):
    """The last commands to the balancers and the charger, which are controlled outside this folder."""

    bleeding: Collection[int] = ()  # The indexes of the cells that were told to bleed.
    inverter_limit_a: float | None = None  # The charge current limit, if there is an inverter.
    has_charge_timed_out: bool = False  # A deeply discharged cell did not recover in its time.
    left_out: Collection[int] = ()  # The indexes of the cells that the active balancer gave up on.
    findings: Sequence[Finding] = ()  # The warnings of a vehicle.


def check_contacts(pack: Pack, readings: Readings, commanded: Set[str]) -> list[Finding]:
    findings = []
    if pack.sensors.relay_feedback:
        for relay in pack.relays.fitted:
            is_closed = readings.contacts_closed.get(relay)
            if is_closed is True and relay not in commanded:
                findings.append(Finding("relay_welded", relay_subject(relay)))
            if is_closed is False and relay in commanded:
                findings.append(Finding("relay_stuck_open", relay_subject(relay)))
    if readings.outputs_armed is False and not commanded.isdisjoint(RELAYS):
        findings.append(Finding("outputs_dropped", Subject("pack node")))
    return findings


def check_stray_current(pack: Pack, current_a: float | None, commanded: Set[str]) -> list[Finding]:
    """`current_a` is the sensor's own reading, so that no learned offset can hide a weld."""
    if current_a is None or pack.sensors.current == "none" or abs(current_a) <= pack.max_offset_a:
        return []
    path = pack.relays.charge_path if current_a > 0 else pack.relays.load_path
    if path in commanded or "precharge" in commanded:
        return []
    return [Finding("current_while_open", CURRENT, current_a)]


def load_voltage_fraction(readings: Readings, measured: Measurements) -> float:
    """The load side's voltage over the pack's. Unless both are known it is 0, which closes nothing."""
    if readings.load_v is None or not measured.string_v:
        return 0.0
    return readings.load_v / measured.string_v


def check_load_side(pack: Pack, readings: Readings, measured: Measurements, commanded: Set[str]) -> list[Finding]:
    """A live load side may be a weld, or only the load's capacitors. So it raises a warning and no fault."""
    is_open = commanded.isdisjoint(pack.relays.carrying)
    if pack.sensors.load_voltage and is_open and abs(load_voltage_fraction(readings, measured) - 1) < LIVE_FRACTION:
        return [Finding("load_side_live", LOAD_VOLTAGE, readings.load_v)]
    return []


def check_bleed(readings: Readings, equipment: Equipment) -> list[Finding]:
    findings = []
    for index, level_pct in enumerate(readings.bleed_pct):
        if level_pct and index not in equipment.bleeding:
            findings.append(Finding("balancer_stuck", Subject("cell", index + 1), level_pct))
    return findings


def check_equipment(pack: Pack, measured: Measurements, equipment: Equipment) -> list[Finding]:
    findings = [Finding("transfer_failed", Subject("cell", index + 1)) for index in equipment.left_out]
    findings += equipment.findings
    limit_a, current_a = equipment.inverter_limit_a, measured.current_a
    was_told_to_stop = limit_a is not None and limit_a <= pack.deadband_a
    if was_told_to_stop and current_a is not None and current_a > LIMIT_IGNORED_DEADBANDS * pack.deadband_a:
        findings.append(Finding("charge_limit_ignored", CURRENT, current_a))
    if equipment.has_charge_timed_out:
        findings.append(Finding("charge_timeout", Subject("charger"), measured.cells.low or 0.0))
    return findings
