"""How soon each fault really trips, given how seldom the pack's devices report."""

import math
from typing import get_args

from bmsd.config.device import Device, Kind
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.safety.protection import ABSENCES
from bmsd.core.safety.rules import Rule, reaction_s
from bmsd.core.safety.trimmed_mean import ADDED_PERIODS
from bmsd.devices.third_party.boards import BURST_S, unpolled_s

FILTERED_SIGNALS = ("cell_v", "deep_discharge_v", "temperature_c")  # The trimmed mean filters these.
# The kinds of reading that each rule's source is computed from.
READINGS_BY_SOURCE: dict[str, tuple[Kind, ...]] = {
    "cell_v": ("cells",),
    "deep_discharge_v": ("cells",),
    "temperature_c": ("temperatures",),
    "confirmed_temperature_c": ("temperatures",),
    "part_excess_c": ("temperatures",),
    "inflow_a": ("current",),
    "outflow_a": ("current",),
    "cold_charge_pct": ("current", "temperatures"),
    "sum_error_v": ("cells", "pack_voltage"),
    "isolation_ohm_per_v": ("isolation",),
    "interlock_open": ("interlock",),
    "implausible_reading": ("cells", "temperatures"),
    **dict.fromkeys(ABSENCES, get_args(Kind)),
}


def trips_within_s(rule: Rule, pack: Pack, poll: Poll) -> float:
    """The longest from a fault's onset to the cycle that trips."""
    times_s = [reaction_s(rule, poll.period_s)]
    for kind in filter(pack.needs, READINGS_BY_SOURCE.get(rule.source, ())):
        times_s += [_trips_through_device_s(device, kind, rule, poll) for device in pack.devices_for(kind)]
    is_filtered = pack.sensors.trimmed_mean and rule.source in FILTERED_SIGNALS
    return round(max(times_s) + ADDED_PERIODS * poll.period_s * is_filtered, 3)


def _trips_through_device_s(device: Device, kind: Kind, rule: Rule, poll: Poll) -> float:
    """The longest time to the trip, if the fault shows in this device's readings of that kind."""
    period_s, every_s = poll.period_s, device.every_s(kind)
    usual_s = reaction_s(rule, period_s)
    # A bleed spoils only the cells, and their frames still come.
    unmeasured_s = BURST_S + poll.lease_s if device.may_bleed and kind == "cells" and rule.name != "node_lost" else 0.0
    if rule.name in ABSENCES:
        grace_s = unpolled_s(poll.lease_s) if device.IS_POLLED else 0.0
        return device.age_limit_s(kind) + device.ANSWER_S + grace_s + unmeasured_s + usual_s
    if every_s <= period_s:
        return unmeasured_s + period_s + usual_s  # A sample may be a cycle old when it is read.
    samples = 1 + math.ceil(round(usual_s / every_s, 6))
    return unmeasured_s + samples * every_s + device.ANSWER_S + period_s
