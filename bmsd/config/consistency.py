"""Checks that span more than one table of a pack."""

from itertools import accumulate

from bmsd.config.base import require
from bmsd.config.custom_device import Dbc
from bmsd.config.devices import Boards, BoughtBattery, Elcon
from bmsd.config.hardware import MAX_NODE_ID, RELAYS
from bmsd.config.outputs import output_key
from bmsd.config.pack import Pack


def consistent(pack: Pack) -> Pack:
    _check_devices(pack)
    _check_hardware(pack)
    _check_strings(pack)
    _check_vehicle(pack)
    _check_outputs(pack)
    _check_targets(pack)
    _check_equipment(pack)
    return pack


def _check_devices(pack: Pack) -> None:
    sensors, relays = pack.sensors, pack.relays
    remedy = "no device of this pack measures the current; list one, or leave this out"
    require(sensors.current != "device" or pack.devices_for("current"), "sensors.current", remedy)
    remedy = "a pack can have one charger; remove the other"
    require(sum(isinstance(device, Elcon) for device in pack.devices) <= 1, "devices", remedy)
    remedy = "the charger needs set points; add this table, with current_a"
    require(pack.charging or not pack.has_elcon, "charging", remedy)
    remedy = "this would spread one sample of a slow device over several, and trip on it; leave it out"
    is_on_nodes = not pack.devices_for("cells") and not pack.devices_for("temperatures")
    require(is_on_nodes or not sensors.trimmed_mean, "sensors.trimmed_mean", remedy)
    for device in pack.devices:
        if isinstance(device, BoughtBattery):
            remedy = f"a {device.driver} is a whole pack; give each battery a [packs.NAME] table of its own"
            require(len(pack.devices_for("cells")) == 1 and not pack.nodes, "devices", remedy)
            remedy = "batteries that report as one count as one string; leave this out, and add up their capacity_ah"
            require(pack.strings == 1, "strings", remedy)
    remedy = "this battery reports no single cells to calibrate; remove it"
    require(not (pack.hides_cells and pack.calibration), "calibration", remedy)
    if relays.wiring == "none":
        remedy = "only a pack whose own BMS has switches (jk, daly or pylontech) may do without relays"
        require(pack.protects_itself, "relays.wiring", remedy)
        has_lines = not pack.gpio.lines.keys().isdisjoint(RELAYS)
        has_relay_keys = relays.precharge_s or relays.negative or sensors.relay_feedback or has_lines
        require(not has_relay_keys, "relays.wiring", "this pack has precharge, feedback or GPIO relays; remove them")


def _check_hardware(pack: Pack) -> None:
    on_devices = sum(device.cell_count for device in pack.devices)
    remedy = f"a bus has at most {MAX_NODE_ID} nodes; list larger ones: nodes = [{{ id = 1, count = 32, cells = 16 }}]"
    require(pack.nodes or on_devices or pack.all_cells <= MAX_NODE_ID, "cells", remedy)
    measured = sum(node.cells for node in pack.cell_nodes) + on_devices
    kind = "device" if on_devices else "node"
    remedy = f"the {kind}s listed measure {measured} cells; {_how_to_agree(pack, measured, kind)}"
    require(measured == pack.all_cells, "cells", remedy)
    require(pack.temperatures, f"{kind}s", f"give at least one {kind} a temperature")
    remedy = 'one contactor needs a current sensor to tell the directions apart; add one, or use "separate"'
    require(pack.relays.wiring != "main" or pack.sensors.current != "none", "relays.wiring", remedy)
    require(
        pack.sensors.current_node in (None, pack.current_node)
        and (pack.cell_nodes or pack.sensors.current != "cell-node")
        and pack.current_node in (None, *(node.id for node in pack.cell_nodes)),
        "sensors.current_node",
        'name one of the cell nodes of this pack, and set current = "cell-node"',
    )
    for line in pack.gpio.lines:
        if line in ("key", "plug"):
            require(pack.vehicle, f"gpio.{line}", "this input would be ignored; add a vehicle table, even an empty one")
        if line.startswith("negative"):
            require(pack.relays.negative, f"gpio.{line}", "this line would be ignored; set relays.negative = true")
        sensor = "relay_feedback" if line.endswith("_feedback") else line
        remedy = f"this input would be ignored; set {sensor} = true under sensors"
        require(getattr(pack.sensors, sensor, True), f"gpio.{line}", remedy)
    smaller_limit_a = min(pack.limits.charge_max_a, pack.limits.discharge_max_a)
    require(
        (pack.sensors.current_deadband_a or pack.capacity_ah / 200) < smaller_limit_a,
        "sensors.current_deadband_a",
        f"{pack.deadband_a:g} A counts as rest, which is more than a current limit ({smaller_limit_a:g} A); "
        "give the limits in amps, not C, or lower this key",
    )
    sensors = pack.temperatures
    remedy = f"give the number of one of the pack's {sensors} temperature sensors, and leave one for the cells"
    require(pack.sensors.ambient is None or 1 < sensors >= pack.sensors.ambient, "sensors.ambient", remedy)
    _check_probes(pack)
    remedy = f"use less than the smaller current limit ({smaller_limit_a:g} A)"
    require((pack.sensors.current_offset_max_a or 0) < smaller_limit_a, "sensors.current_offset_max_a", remedy)
    is_precharged = pack.relays.wiring == "separate" and pack.relays.precharge_s
    remedy = "this needs separate relays and precharge_s; set those under relays, or remove this"
    require(is_precharged or not pack.relays.common_port, "relays.common_port", remedy)
    cells = [entry.cell for entry in pack.calibration]
    remedy = f"name cells 1 to {pack.all_cells}, each at most once"
    require(len(set(cells)) == len(cells) and max(cells, default=1) <= pack.all_cells, "calibration", remedy)
    remedy = "only bmsd's own nodes have a serial; remove it from the entries of other cells"
    require(all(entry.cell <= pack.node_cells for entry in pack.calibration if entry.serial), "calibration", remedy)


def _how_to_agree(pack: Pack, measured: int, kind: str) -> str:
    strings, left_over = divmod(measured, pack.cells)
    is_one_string = len(pack.devices_for("cells")) == 1 and not isinstance(pack.devices_for("cells")[0], Boards | Dbc)
    if strings > 1 and not left_over and not is_one_string:
        return (
            f"if they are {strings} strings of {pack.cells} in parallel, set strings = {strings}. "
            "Raise cells only if they are all in series, because it sets the pack's voltage"
        )
    if pack.strings > 1:
        return f"{pack.strings} strings of {pack.cells} need {pack.all_cells}"
    return f"set cells = {measured} if that is right, or else correct the {kind}s"


def _check_strings(pack: Pack) -> None:
    if pack.strings == 1:
        return
    require(not pack.transfer, "strings", "an active balancer serves one string; remove the transfer table")
    # The cells of a board are in series. Only a DBC can describe several strings as one device.
    boards = [node.cells for node in pack.cell_nodes]
    for device in pack.devices_for("cells"):
        own = [1] * device.cell_count if isinstance(device, Dbc) else [device.cell_count]
        boards += device.board_cells if isinstance(device, Boards) else own
    ends = set(accumulate(boards))
    for end in range(pack.cells, pack.all_cells, pack.cells):
        remedy = f"one board would have both cell {end} and cell {end + 1}, which are in different strings"
        require(end in ends, "strings", f"{remedy}; list the boards string by string, each with its number of cells")


def _check_vehicle(pack: Pack) -> None:
    if vehicle := pack.vehicle:
        remedy = "a vehicle needs relays, and a current sensor to tell when it has stopped"
        require(pack.relays.fitted and pack.sensors.current != "none", "vehicle", remedy)
        remedy = "a floor would cut the drive with no warning; raise limits.cell_empty_v, towards which it derates"
        require(not pack.soc_limits.min_pct, "soc_limits.min_pct", remedy)
        remedy = f"use at least what counts as rest ({pack.deadband_a:g} A), and less than discharge_max_a"
        stopped_a = vehicle.stopped_below_a
        is_sound = stopped_a is None or pack.deadband_a <= stopped_a < pack.limits.discharge_max_a
        require(is_sound, "vehicle.stopped_below_a", remedy)


def _check_outputs(pack: Pack) -> None:
    users = {line: f"gpio.{name}" for name, line in pack.gpio.lines.items()}
    for name, output in pack.outputs.items():
        if output.gpio is None:
            continue
        key = output_key(name)
        user = users.setdefault(output.gpio, key)
        require(user == key, f"{key}.gpio", f"line {output.gpio} is already {user}; give each its own")
        remedy = "a hung computer would hold this output on; add a heartbeat line under gpio, for an external watchdog"
        require(pack.gpio.heartbeat is not None, f"{key}.gpio", remedy)
    on_node = [name for name, output in pack.outputs.items() if output.node_spare]
    require(len(on_node) <= 1, "outputs", f"the pack node has one spare output, not enough for {', '.join(on_node)}")


def _check_probes(pack: Pack) -> None:
    sensors = pack.sensors
    elsewhere = [probe.temperature for probe in sensors.probes]
    if sensors.ambient:
        elsewhere.append(sensors.ambient)
    on_cells = pack.temperatures - len(elsewhere)
    is_sound = len(set(elsewhere)) == len(elsewhere) and max(elsewhere, default=1) <= pack.temperatures and on_cells > 0
    remedy = f"use temperature numbers 1 to {pack.temperatures}, each at most once, and leave one for the cells"
    require(is_sound, "sensors.probes", remedy)
    remedy = f"the cells have {on_cells} temperatures, and one must work; use {on_cells - 1} or less"
    require(sensors.temperatures_may_fail < on_cells, "sensors.temperatures_may_fail", remedy)


def _check_targets(pack: Pack) -> None:
    limits = pack.limits
    remedy = f"use more than the empty voltage ({pack.floor_v:g}) and less than cell_max_v ({limits.cell_max_v:g})"
    is_given = limits.cell_full_v is not None
    require(not is_given or pack.floor_v < (limits.cell_full_v or 0) < limits.cell_max_v, "limits.cell_full_v", remedy)
    remedy = f"use more than cell_min_v ({limits.cell_min_v:g}) and less than the full voltage ({pack.target_v:g})"
    is_given = limits.cell_empty_v is not None
    is_between = limits.cell_min_v < (limits.cell_empty_v or 0) < pack.target_v
    require(not is_given or is_between, "limits.cell_empty_v", remedy)
    # Our own charger stops at the full voltage, so a threshold above that would never be reached.
    highest_v = pack.target_v if pack.charging else limits.cell_max_v
    remedy = f"use more than cell_min_v ({limits.cell_min_v:g}) and at most {highest_v:g}, which a charge can reach"
    upper_v = pack.balancing.upper_limit_v
    require(upper_v is None or limits.cell_min_v < upper_v <= highest_v, "balancing.upper_limit_v", remedy)


def _check_equipment(pack: Pack) -> None:
    charging, transfer = pack.charging, pack.transfer
    remedy = 'strategy = "active" under balancing and a transfer table go together; give both or neither'
    require((pack.balancing.strategy == "active") == bool(transfer), "transfer", remedy)
    is_separate = pack.relays.wiring == "separate"
    remedy = "this needs separate relays; remove it"
    require(is_separate or not pack.balancing.pause_charge, "balancing.pause_charge", remedy)
    for key, equipment in (("transfer", transfer), ("charging", charging)):
        remedy = f"use less than charge_max_a ({pack.limits.charge_max_a:g})"
        require(not equipment or equipment.current_a < pack.limits.charge_max_a, f"{key}.current_a", remedy)
    if transfer:
        require(len(transfer.selector) == pack.cells, "transfer.selector", f"give {pack.cells} patterns, one a cell")
    if charging:
        remedy = f"a {pack.chemistry} charge cannot be ended by voltage; use a charger made for these cells"
        require(pack.profile.charge_ends_by_voltage, "charging", remedy)
        remedy = "this needs separate relays and a current sensor; fit those, or remove this table"
        require((is_separate or pack.has_elcon) and pack.sensors.current != "none", "charging", remedy)
        require((charging.tail_a or 0) < charging.current_a, "charging.tail_a", "use less than current_a")
