"""The text of a first config. A default is only shown in a comment, so that it still follows other keys."""

import json
from itertools import groupby
from typing import Any

from bmsd.commission.installation import BOARDS, NODES, SHUNTS, WHOLE_PACKS, Installation
from bmsd.commission.snippets import BALANCER, GPIO_LINES
from bmsd.config.chemistry import chemistry_named
from bmsd.config.devices import DEVICES
from bmsd.config.hardware import Relays
from bmsd.config.limits import advised_limits, with_defaults
from bmsd.config.makes import MAKES
from bmsd.config.root import Can
from bmsd.core.control.vehicle import STOPPED_C_RATE
from bmsd.devices.third_party.sighting import COUNT_CELLS_NOTE, SIGN_NOTE

SURGE_FACTOR = 1.5
MAX_STOPPED_A = 100  # The most that vehicle.stopped_below_a may be.
MIN_PROBES_TO_SPARE_ONE = 4  # With this many temperature probes, one may fail without stopping the pack.
# A Leaf's cells are read only every 4 s, so they need room on both sides.
LEAF_LIMITS = {"cell_max_v": 4.15, "cell_full_v": 4.05, "cell_empty_v": 3.4, "cell_min_v": 3.1}
# A Leaf pack can give a car's power, which is far more than a house's wiring and fuse are made for.
LEAF_HOUSE_LIMITS = {"charge_max_a": 20, "discharge_max_a": 25}
# With a main contactor, these two outputs drive no relay.
VEHICLE_ENABLES = [
    "discharge = 5                 # the drive enable: wire it so that the motor stops when it is off",
    "charge = 6                    # the charger's enable",
]
VEHICLE_LAMP = "alarm = 13                    # a lamp on the dashboard"
HEARTBEAT = (
    f"heartbeat = {GPIO_LINES['heartbeat']}                # to a watchdog that cuts the coils' supply when it stops"
)

_HEAD = """\
# A line that starts with # shows a default or an example; remove the # to change it.
# `bmsd check --config FILE` prints the limits that will apply."""

_PACK = """\
[{pack}]
chemistry = "{site.chemistry}"
cells = {site.cells}
capacity_ah = {capacity_ah:.10g}
# A cell model from `bmsd fit` sharpens the state of charge: see docs/logs.md.
{hardware}

[{pack}.limits]
# Compare these with your cell's datasheet, and the currents with your wiring and fuse.
{limits}
# A motor's start may pass the discharge limit: this much for surge_s, and less for longer.
discharge_surge_a = {surge_a:g}
surge_s = 3

[{pack}.balancing]
# strategy = "difference"
# threshold_mv = 50
# at_rest = false
{balancer}

[{pack}.sensors]
{current}
# flip_current = false
{pack_voltage}
# load_voltage = false
# isolation = false
# interlock = false
interlock_latches = true      # an interlock that has opened waits for `bmsd reset`
# relay_feedback = false
temperatures_may_fail = {may_fail}     # so many failed probes are only a warning

{switching}"""

_OTHER_BALANCER = '# balancer = "mosfet"         # or "resistor", with resistor_ohm'

_EXAMPLES = """\
# An example of a ceiling and a floor, which act through the limits that an inverter or a charger is sent.
# [{pack}.soc_limits]
# max_pct = 90
# min_pct = {floor_pct}
# full_every_days = 14

# An example of a heater. It is off under any fault but cold, and while a temperature is unknown.
# [{pack}.outputs.heater]
# signal = "lowest_temperature_c"
# on_below = 3
# off_above = 8
# only_if = [{{ signal = "highest_temperature_c", below = 30 }}]
{heater_line}"""


def starter_config(site: Installation, period_ms: int, ids_clash: bool = False) -> str:
    """If their IDs clash with those of bmsd's nodes, the third-party devices get a bus of their own."""
    buses = _buses(site, ids_clash)
    names = ["main"] if site.pack_count == 1 else [f"pack{n + 1}" for n in range(site.pack_count)]
    parts = [_HEAD, *(_pack(site, f"packs.{name}", index, buses[index]) for index, name in enumerate(names))]
    if site.pack_count > 1:
        parts.append('[sharing]\nmode = "parallel"')
    parts += [f"[poll]\nperiod_ms = {period_ms}", *_bus_tables(site, buses)]
    if make := MAKES.get(site.inverter):
        settings = {"dialect": make.dialect, "channel": f"can{max(buses) + 1}"} | (make.keys or {})
        parts.append("\n".join(["[inverter]", f"# It has a bus of its own. {make.note}".strip(), *_settings(settings)]))
    return "\n\n".join(parts) + "\n"


def _buses(site: Installation, ids_clash: bool) -> list[int]:
    """The number of the bus of each pack's third-party devices. Bus 0 is that of `[can]`, and has any nodes."""
    if site.device not in WHOLE_PACKS:
        return [int(ids_clash)]
    suits_nodes = Can().bitrate == DEVICES[site.device].BITRATE and site.device != "pylontech" and not ids_clash
    first = int(site.has_pack_node and not suits_nodes)
    # JKs share a bus, since each one's address is set in its app. Any other whole pack gets a bus of its own.
    return [first if site.device == "jk" else first + index for index in range(site.pack_count)]


def _bus_tables(site: Installation, buses: list[int]) -> list[str]:
    tables = []
    for number in sorted({0, *buses}):
        lines = [f"[buses.can{number}]" if number else "[can]", 'interface = "socketcan"', f'channel = "can{number}"']
        if site.device != NODES and number in buses:
            lines.append(
                f"bitrate = {DEVICES[site.device].BITRATE or Can().bitrate}              # as the maker sets it"
            )
        tables.append("\n".join(lines))
    return tables


def _pack(site: Installation, pack: str, index: int, bus: int) -> str:
    capacity_ah = site.capacity_ah * site.pack_strings
    profile = chemistry_named(site.chemistry)
    advised = advised_limits(profile, capacity_ah)
    if site.device == "leaf" and site.chemistry in ("nmc", "lmo"):
        advised |= LEAF_LIMITS
    if site.device == "leaf" and not site.vehicle:
        usual = with_defaults(advised, profile, capacity_ah)
        advised |= {key: min(limit_a, usual[key]) for key, limit_a in LEAF_HOUSE_LIMITS.items()}
    limits = with_defaults(advised, profile, capacity_ah)
    boards = 0 if site.device in WHOLE_PACKS else len(site.board_cells) * site.strings
    text = _PACK.format(
        pack=pack,
        site=site,
        capacity_ah=capacity_ah,
        hardware="\n".join(_hardware(site, index, bus)),
        limits="\n".join(f"{'' if key in advised else '# '}{key} = {value:g}" for key, value in limits.items()),
        surge_a=SURGE_FACTOR * limits["discharge_max_a"],
        balancer=BALANCER.format(site.balancer) if site.balancer else _OTHER_BALANCER,
        current=_current(site),
        pack_voltage="pack_voltage = true" if site.device == "leaf" else "# pack_voltage = false",
        may_fail=int(boards >= MIN_PROBES_TO_SPARE_ONE),
        switching="\n".join(_switching(site, pack)),
    )
    floor_pct = 0 if site.vehicle else 10  # A floor would cut a drive with no warning.
    examples = _EXAMPLES.format(pack=pack, floor_pct=floor_pct, heater_line=_heater_line(site, pack))
    return text if index else f"{text}\n\n{examples}"


def _hardware(site: Installation, index: int, bus: int) -> list[str]:
    lines = []
    if site.pack_strings > 1:
        lines.append(f"strings = {site.strings}                   # in parallel; capacity_ah is of them all")
    devices: list[dict[str, Any]] = []
    if site.device == NODES:
        lines += ["# Cell nodes, from the negative end of the string.", f"nodes = [{', '.join(_nodes(site))}]"]
    elif model := BOARDS.get(site.device):
        cells = site.board_cells * site.strings
        addresses = model.USUAL_BOARDS if len(cells) <= len(model.USUAL_BOARDS) else model.ADDRESSES
        devices.append({"driver": site.device, "boards": list(addresses[: len(cells)]), "cells": cells})
        lines.append("# The boards, from the negative end, and the cells on each. `bmsd scan` finds their addresses.")
        lines.append(f"# {COUNT_CELLS_NOTE}")
    else:
        address = {"address": index} if site.device == "jk" and site.pack_count > 1 else {}
        devices.append({"driver": site.device} | address)
    if site.current_sensor in SHUNTS:
        devices.append({"driver": site.current_sensor})
    if devices:
        place = {"bus": f"can{bus}"} if bus else {}
        lines += ["devices = [", *(f"  {_inline(device | place)}," for device in devices), "]"]
    if site.has_pack_node:
        lines.append(f"pack_node = {index + 1}" if site.pack_count > 1 else "# pack_node = 1")
    return lines


def _nodes(site: Installation) -> list[str]:
    groups, first_id = [], 1
    for cells, alike in groupby(site.board_cells * site.strings):
        count = len(list(alike))
        groups.append(_inline({"id": first_id, "count": count, "cells": cells, "temperatures": 1}))
        first_id += count
    return groups


def _current(site: Installation) -> str:
    if site.current_sensor == "pack-node":
        return '# current = "pack-node"       # or "cell-node", or "none"'
    if site.current_sensor == "none":
        return 'current = "none"'
    return f"# The current is the {site.current_sensor or site.device}'s." + f" {SIGN_NOTE}" * bool(site.current_sensor)


def _switching(site: Installation, pack: str) -> list[str]:
    lines = [f"[{pack}.relays]"]
    if site.relays == "none":
        return [*lines, 'wiring = "none"               # bmsd only sends limits; the pack has its own switches']
    is_separate = site.contactors == "separate"
    keys: dict[str, Any] = {"wiring": "separate" if is_separate else "main"}
    if site.contactors == "both-poles":
        keys["negative"] = True
    if site.precharge_s:
        keys["precharge_s"] = site.precharge_s
    if site.precharge_s and is_separate and site.inverter in MAKES and not site.vehicle:
        keys["common_port"] = True  # An inverter charges and draws through the same terminals.
    lines += _settings(keys)
    if not site.precharge_s:
        lines.append("# precharge_s = 3             # only if there is a precharge relay")
    if is_separate and "common_port" not in keys:
        lines.append("# common_port = false         # true if one device both charges and draws")
    if site.vehicle:
        lines += ["", f"[{pack}.vehicle]", _stopped_below_line(site), "# stopped_for_s = 5"]
    if site.relays == "gpio":
        roles = [*Relays.model_construct(**keys).fitted, *(("key", "plug") if site.vehicle else ())]
        lines += ["", f"[{pack}.gpio]", "# Wire these lines, or change the numbers to those that you have wired."]
        lines += [*_settings({role: GPIO_LINES[role] for role in roles}), HEARTBEAT]
        if site.vehicle:
            lines += [VEHICLE_LAMP] if is_separate else [*VEHICLE_ENABLES, VEHICLE_LAMP]
        if not site.precharge_s:
            lines.append(f"# precharge = {GPIO_LINES['precharge']}              # with precharge_s")
    return lines


def _stopped_below_line(site: Installation) -> str:
    usual_a = min(MAX_STOPPED_A, STOPPED_C_RATE * site.capacity_ah * site.pack_strings)
    return f"# stopped_below_a = {usual_a:<9g} # set it above what the DC-DC converter and the heater draw"


def _heater_line(site: Installation, pack: str) -> str:
    number = 26 if site.vehicle else 24  # A vehicle's key has line 24.
    line = f"# gpio = {number}" + "                   # or node_spare = true, on the pack node" * site.has_pack_node
    return line if site.relays == "gpio" else f"{line}\n# [{pack}.gpio]\n# {HEARTBEAT}"


def _settings(keys: dict[str, Any]) -> list[str]:
    return [f"{key} = {json.dumps(value)}" for key, value in keys.items()]


def _inline(keys: dict[str, Any]) -> str:
    return f"{{ {', '.join(_settings(keys))} }}"
