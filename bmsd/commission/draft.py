"""The config that `bmsd scan` drafts for the nodes and devices that it found, with blanks for the owner to fill in."""

import json
from collections.abc import Sequence
from typing import Any

from bmsd.commission.scan import FoundNode
from bmsd.commission.snippets import BALANCER, GPIO_LINES
from bmsd.config.devices import DEVICES
from bmsd.config.load import parse
from bmsd.config.root import Can, Config, Poll
from bmsd.devices.plan import BusPlan
from bmsd.devices.third_party.sighting import Sighting
from bmsd.errors import UserError

BLANKS = 'chemistry = ""             # fill this in\ncapacity_ah = 0            # and this\n'
NO_CELLS = "cells = 0                  # and this: nothing that measures cells was heard"
RELAYS = """\
# The relays: fill in their GPIO lines, and take the # from the next four lines.
# [packs.main.gpio]
# charge = {charge}
# discharge = {discharge}
# heartbeat = {heartbeat}""".format(**GPIO_LINES)
LEAF_RELAYS = """\
# The pack's three relays: fill in their GPIO lines and your precharge time, and take the # from the next nine lines.
# [packs.main.relays]
# wiring = "main"
# negative = true
# precharge_s = 3
# [packs.main.gpio]
# negative = {negative}
# precharge = {precharge}
# main = {main}
# heartbeat = {heartbeat}""".format(**GPIO_LINES)
CHARGING = "[packs.main.charging]\ncurrent_a = 1              # raise this to what the cells and the charger can take"
CHARGER_BITRATE = 250_000  # Most chargers use this.
HEXADECIMAL_KEYS = {("lem-cab", "id"), ("elcon", "address")}


def config_text(found: list[FoundNode], can: Can | None, devices: Sequence[Sighting] = ()) -> str:
    """One pack, with the cell nodes in the order of their IDs and then the devices. `can` is None for a capture."""
    cell_nodes = [node for node in found if node.kind == "Cell"]
    pack_nodes = [node for node in found if node.kind == "Pack"]
    cells = sum(node.identity["CellCount"] for node in cell_nodes)
    cells += sum(device.cells for device in devices if device not in _further_packs(devices))
    lines = [f"cells = {cells}" if cells else NO_CELLS]
    if cell_nodes:
        entry = "  {{ id = {id}, cells = {CellCount}, temperatures = {TemperatureCount} }},"
        lines += ["# Check that this is their order from the negative end.", "nodes = ["]
        lines += [*(entry.format(id=node.id, **node.identity) for node in cell_nodes), "]"]
    if pack_nodes:
        lines += [f"pack_node = {pack_nodes[0].id}"]
    elif not devices:
        lines += ["# No pack node: add one, or a gpio table."]
    lines += ["# There are several pack nodes: split this into as many packs."] * (len(pack_nodes) > 1)
    if not all(node.identity.get("RegulatesBleed") for node in cell_nodes):
        lines += ["", "[packs.main.balancing]", BALANCER.format("resistor")]
    lines += ["", "[packs.main.sensors]", *_sensor_lines(cell_nodes, pack_nodes, devices)]

    needs_relays = devices and not pack_nodes and not any(map(_protects_itself, devices))
    lines += ["", LEAF_RELAYS if has_leaf(devices) else RELAYS] if needs_relays else []
    lines += [*_device_lines(devices), *_bus_lines(devices, can)]
    text = f"[packs.main]\n{BLANKS}" + "\n".join(lines) + "\n"
    return text + _period_or_problem(text) if cells else text


def _sensor_lines(cell_nodes: list[FoundNode], pack_nodes: list[FoundNode], devices: Sequence[Sighting]) -> list[str]:
    sensors = pack_nodes[0].sensors if pack_nodes else set()
    lines = [f"{sensor} = true" for sensor in sorted(sensors - {"current"})]
    if any(map(_measures_current, devices)):
        lines.append('current = "device"')
    elif "current" not in sensors:
        meter = next((node.id for node in cell_nodes if "current" in node.sensors), None)
        lines += ['current = "cell-node"', f"current_node = {meter}"] if meter else ['current = "none"']
        lines += ["# Take that line out if you add a current sensor."] * bool(devices and not meter)
    return lines


def _period_or_problem(text: str) -> str:
    """Tries the config with its blanks filled in."""
    filled = text.replace(BLANKS, 'chemistry = "nmc"\ncapacity_ah = 100\n')
    for relays in (RELAYS, LEAF_RELAYS):
        filled = filled.replace(relays, relays.replace("\n# ", "\n"))
    try:
        plan = BusPlan(parse(Config, filled, "this config"))
    except UserError as error:
        return "".join(f"\n# {line}" for line in str(error).splitlines()) + "\n"
    return f"\n[poll]\nperiod_ms = {max(Poll().period_ms, plan.shortest_period_ms)}\n"


def _bus_names(devices: Sequence[Sighting]) -> dict[str, str | None]:
    """For each channel. The first is that of `[can]`, which has no name."""
    channels = dict.fromkeys(device.channel for device in devices)
    return {channel: f"bus{number}" if number > 1 else None for number, channel in enumerate(channels, 1)}


def table_of(device: Sighting, devices: Sequence[Sighting]) -> dict[str, Any]:
    bus = _bus_names(devices)[device.channel]
    return {"driver": device.driver} | device.keys | ({"bus": bus} if bus else {})


def _further_packs(devices: Sequence[Sighting]) -> list[Sighting]:
    """A whole BMS measures a whole string, so each after the first is another pack."""
    return [device for device in devices if _protects_itself(device) or device.driver == "leaf"][1:]


def _protects_itself(device: Sighting) -> bool:
    return DEVICES[device.driver].PROTECTS_ITSELF


def _measures_current(device: Sighting) -> bool:
    return "current" in DEVICES[device.driver].EVERY_S


def has_leaf(devices: Sequence[Sighting]) -> bool:
    return any(device.driver == "leaf" for device in devices)


def _device_lines(devices: Sequence[Sighting]) -> list[str]:
    further, lines = _further_packs(devices), []
    for device in devices:
        if device not in further:
            lines += _table_lines("main", device, devices)
    if any(device.driver == "elcon" for device in devices):
        lines += ["", CHARGING]
    for number, device in enumerate(further, 2):
        lines += ["", f"[packs.pack{number}]", f"{BLANKS}cells = {device.cells}"]
        lines += _table_lines(f"pack{number}", device, devices)
    return lines


def _table_lines(pack: str, device: Sighting, devices: Sequence[Sighting]) -> list[str]:
    lines = ["", *(f"# {note}" for note in device.notes), f"[[packs.{pack}.devices]]"]
    for key, value in table_of(device, devices).items():
        lines.append(f"{key} = 0x{value:X}" if (device.driver, key) in HEXADECIMAL_KEYS else _setting(key, value))
    return lines


def _bus_lines(devices: Sequence[Sighting], live: Can | None) -> list[str]:
    """`live` is the bus that was scanned, and None for a capture."""
    lines = []
    for channel, name in (_bus_names(devices) or {"": None}).items():
        # Most loggers only number their channels.
        can = live or Can(channel=f"can{channel}" if channel.isdecimal() else channel or Can().channel)
        settings = can.model_dump(mode="json", exclude_defaults=True) | {"channel": can.channel}
        lines += ["", f"[buses.{name}]" if name else "[can]"]
        lines += [] if live else ["# Check that this is the channel's name on the machine that runs bmsd."]
        lines += [_setting(key, value) for key, value in settings.items()]
        on_it = [device for device in devices if device.channel == channel]
        if on_it and "bitrate" not in settings:
            lines.append(_bitrate_line(on_it, can))
    return lines


def _bitrate_line(devices: list[Sighting], can: Can) -> str:
    """Neither a capture nor a SocketCAN socket tells the rate."""
    if "bitrate" in can.model_fields_set:
        return _setting("bitrate", can.bitrate)
    if usual := [rate for device in devices if (rate := DEVICES[device.driver].BITRATE)]:
        return f"bitrate = {usual[0]}           # as the maker sets it"
    guess = CHARGER_BITRATE if can.interface == "socketcan" else can.bitrate
    return f"bitrate = {guess}           # check this: these chargers come with 250000 or 500000"


def _setting(key: str, value: Any) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"
