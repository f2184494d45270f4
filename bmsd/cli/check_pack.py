"""What `bmsd check` says of one pack: its faults, its devices and its notes."""

from bmsd.cli.check_installation import installation_lines
from bmsd.config.device import Device
from bmsd.config.limits import advised_limits
from bmsd.config.pack import Pack
from bmsd.config.root import Config
from bmsd.core.control.reasons import listing
from bmsd.core.safety.rules import Rule
from bmsd.core.safety.trimmed_mean import ADDED_PERIODS
from bmsd.daemon.status import timed_rules
from bmsd.devices.reaction import trips_within_s

TOUCH_SAFE_V = 60
HIGH_VOLTAGE = "  warning: this pack's voltage can kill, and its relays, fuse and isolation must be rated for it"
NO_NEGATIVE_FEEDBACK = "  note: with no relay_feedback, one welded contactor of the two can go unseen"
NO_SINGLE_CELLS = "  note: it reports no single cells, so these limits watch the mean cell, and any extremes it sends"
BUILT_IN_TABLE = (
    "  note: a node that does not regulate its bleed gets the built-in gate_table, at which most MOSFETs are fully on; "
    'set balancer = "resistor", or make a table with bmsd calibrate'
)
SOC_METHODS = {"kalman": "a Kalman filter", "coulomb": "coulomb counting", "voltage": "voltage alone"}
MAX_LISTED = 16
# By the end of a signal's name. The first that matches counts.
UNITS = {"_ohm_per_v": "ohm/V", "_v": "V", "_c": "°C", "_a": "A", "_pct": "%", "_s": "s"}


def pack_text(name: str, pack: Pack, config: Config) -> str:
    balancing, sensors, poll = pack.balancing, pack.sensors, config.poll
    unmeasured = {
        "inflow_a": sensors.current == "none",
        "outflow_a": sensors.current == "none",
        "cold_charge_pct": sensors.current == "none" or not pack.cold_charge[0],
        "part_excess_c": not sensors.probes,
        "sum_error_v": not sensors.pack_voltage,
        "isolation_ohm_per_v": not sensors.isolation,
    }
    rules = [rule for rule in timed_rules(pack, poll) if not unmeasured.get(rule.source)]
    shunts = f"cells at or above {pack.upper_limit_v:g} V"
    difference = f"from {balancing.threshold_mv:g} mV above the lowest cell down to {balancing.stop_mv:g} mV"
    bleeding = {
        "difference": difference,
        "highest": f"the highest cell, {difference}",
        "upper-limit": shunts,
        "active": f"{shunts}; otherwise charging a cell {balancing.threshold_mv:g} mV under the mean",
    }.get(balancing.strategy, balancing.strategy)
    if len(pack.unbleedable) == pack.all_cells:
        bleeding = "by bmsd is off, since no device is set to take its commands"
    sources = [f"{len(pack.cell_nodes)} nodes"] * bool(pack.cell_nodes) + [d.driver for d in pack.devices_for("cells")]
    low_target = (
        f"  note: a charge to {pack.target_v:g} V ends on the flat part of the curve, where cells are neither "
        f"balanced nor seen to be full; set cell_full_v above {pack.profile.full_v} V"
    )
    counted_by = f"{SOC_METHODS[pack.soc_method]}, with {'a fitted' if pack.model else 'the built-in'} cell model"
    if pack.counts_own_charge:
        counted_by = "its own BMS"
    filter_s = ADDED_PERIODS * poll.period_s * sensors.trimmed_mean
    filter_note = f"  the trimmed mean adds {filter_s:.3g} s to voltage and temperature trips, included above"
    return "\n".join(
        [
            f"{name}: {_shape_text(pack)} on {' and '.join(sources)}",
            f"  {'fault':26}{'stops':11}{'warning':>12}{'trip':>12}{'release':>12}{'within':>9}",
            *(_rule_text(rule, trips_within_s(rule, pack, poll)) for rule in rules),
            f"  charge to {pack.target_v:g} V a cell; state of charge by {counted_by}",
            *([NO_SINGLE_CELLS] if pack.hides_cells else []),
            *([low_target] if pack.profile.plateau and pack.target_v < (pack.profile.full_v or 0) else []),
            *_advice(pack),
            *_allowances(pack),
            *(line for device in pack.devices for line in _device_lines(device, pack, config)),
            *([NO_NEGATIVE_FEEDBACK] if pack.relays.negative and not sensors.relay_feedback else []),
            *([] if pack.relays.fitted else ["  no relays, so bmsd only advises"]),
            *([HIGH_VOLTAGE] if pack.devices and pack.cells * pack.limits.cell_max_v > TOUCH_SAFE_V else []),
            f"  fan above {pack.limits.fan_on_c:g} °C, if one is wired",
            f"  balancing {bleeding}",
            *_node_notes(pack),
            *installation_lines(pack),
            *([filter_note] if filter_s else []),
            *(["  no current sensor, so no over-current protection"] if sensors.current == "none" else []),
        ]
    )


def _shape_text(pack: Pack) -> str:
    cells = f"{pack.cells} {pack.chemistry} cells"
    if pack.strings == 1:
        return f"{cells} of {pack.capacity_ah:g} Ah"
    return f"{pack.strings} strings of {cells} in parallel, {pack.capacity_ah:g} Ah in all,"


def _advice(pack: Pack) -> list[str]:
    advised = advised_limits(pack.profile, pack.capacity_ah)
    if not advised or advised.keys() & pack.limits.model_fields_set:
        return []
    settings = " and ".join(f"{key} = {value:g}" for key, value in advised.items())
    return [f"  note: {pack.profile.advice.why}; set your datasheet's limits, or {settings}"]


def _node_notes(pack: Pack) -> list[str]:
    balancing, lines = pack.balancing, []
    has_built_in_table = balancing.balancer == "mosfet" and "gate_table" not in balancing.model_fields_set
    if pack.cell_nodes and has_built_in_table and balancing.strategy != "off":
        lines.append(BUILT_IN_TABLE)
    if unbound := sorted(each.cell for each in pack.calibration if each.cell <= pack.node_cells and not each.serial):
        lines.append(
            f"  note: the calibration of cell {listing(unbound, MAX_LISTED)} has no serial, "
            "so a replacement board would inherit it; run bmsd calibrate again"
        )
    return lines


def _allowances(pack: Pack) -> list[str]:
    limits, sensors, lines = pack.limits, pack.sensors, []
    for direction, surge_a in (("charge", limits.charge_surge_a), ("discharge", limits.discharge_surge_a)):
        if surge_a:
            lines.append(
                f"  a {direction} surge of {surge_a:g} A may last {limits.surge_s:g} s, and a smaller one longer"
            )
    cold_charge = zip(*pack.cold_charge, strict=True)
    if points := [f"{current_a:.3g} A at {cold_c:g} °C" for cold_c, current_a in cold_charge]:
        lines.append(f"  100 % of cold_charge_over_current is {', '.join(points)}")
    for probe in sensors.probes:
        lines.append(f"  temperature {probe.temperature} ({probe.role}) may reach {probe.max_temperature_c:g} °C")
    if sensors.temperatures_may_fail:
        lines.append(f"  {sensors.temperatures_may_fail} of {pack.temperatures} temperatures may fail")
    return lines


def _device_lines(device: Device, pack: Pack, config: Config) -> list[str]:
    bus = config.bus(device.bus)
    kinds = [kind for kind in device.supplies if pack.reads(kind, device) and pack.needs(kind)]
    ages = [f"{kind.replace('_', ' ')} for {device.age_limit_s(kind):g} s" for kind in kinds]
    believed = f": a reading stays valid: {', '.join(ages)}" if ages else ""
    lines = [f"  {device.driver} on {bus.channel} at {bus.bitrate / 1000:g} kbit/s{believed}"]
    if device.BITRATE not in (None, bus.bitrate):
        lines.append(f"  note: a {device.driver} usually runs at {device.BITRATE}; check this bus's bitrate")
    if device.may_bleed:
        lines.append(f"  note: these boards may go on bleeding if bmsd dies, but not under {pack.safe_bleed_v:g} V")
    return lines


def _rule_text(rule: Rule, within_s: float) -> str:
    level = rule.threshold
    values = (level.warning, level.trip, level.release) if level else (None, None, None)
    unit = next((unit for ending, unit in UNITS.items() if rule.source.endswith(ending)), "")
    cells = ["" if value is None else f"{value:.5g} {unit}" for value in values]
    if rule.latch_after == 1:
        cells[2] = "latches"
    stops = "both" if len(rule.blocks) == 2 else min(rule.blocks, default="nothing")
    levels = "".join(cell.rjust(12) for cell in cells)
    return f"  {rule.name:26}{stops:11}{levels}{within_s:7.3g} s"
